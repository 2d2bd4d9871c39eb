"""Numbers that may not be measurements. They stay as they are, and get a note."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from hybridqml.tables.problems import listed
from hybridqml.tables.table import counts_rows, is_whole

_MIN_LEVELS = 5  # among fewer, any value can lie far from the others
_MOST_CODES = 3
_NINES = re.compile(r"-?9{2,}(\.9+)?")
_OWNERS = "user|customer|patient|subject|sample|record|item|order|product"  # but not ac-id or pa-id
_KEY = re.compile(rf"(?i:(.*[\W_]|{_OWNERS})?(id|identifier))|.*[a-z]I[dD]")
_MAYBE_KEY = re.compile(r"(?i)(.*[\W_])?(index|idx|no|nr|num|number|code|key|serial|row|#)\.?")


def is_identifier(column: pd.Series) -> bool:
    """Return whether whole numbers are named like a key, or number the rows."""
    if len(column := column.dropna()) <= 3 or not is_whole(column):
        return False
    name, values = str(column.name), column.nunique()
    if _KEY.fullmatch(name):
        return values > 2
    if _MAYBE_KEY.fullmatch(name):
        return values >= 0.9 * len(column)
    return counts_rows(column)


def notes_on_codes(columns: Mapping[str, pd.Series]) -> list[str]:
    """Return a note on each number that seems to stand for a missing value."""
    numeric = {name: c.to_numpy() for name, c in columns.items() if c.dtype.kind == "f"}
    found: dict[float, list[str]] = {}
    for name, values in numeric.items():
        for code in _codes_in(values[np.isfinite(values)]):
            found.setdefault(code, []).append(name)
    notes = []
    for code in sorted(found, key=lambda code: -len(found[code]))[:_MOST_CODES]:
        others = [n for n, values in numeric.items() if n not in found[code] and code in values]
        notes.append(
            f"{code:.15g} lies far from the other values of {listed(found[code])}. If it marks a "
            f"missing value, pass --missing {code:.15g} --drop-missing."
            + (f" That would also take it out of {listed(others)}." if others else "")
        )
    return notes


def _codes_in(values: np.ndarray) -> list[float]:
    """Return the ends of the range that look made up, and stand apart from all other values."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) <= _MIN_LEVELS:
        return []
    # Both ends are left out of the range, for both may be codes. A few values say little about it.
    low, high = float(levels[1]), float(levels[-2])
    far = (high - low) * (0.5 if len(levels) > 20 else 3)
    # A negative value among counts or ages need not be far, only well apart.
    floor = min(low - 10 * float(np.median(np.diff(levels))), 0) if low >= 0 else -np.inf
    return [
        end
        for end, count in zip(levels[[0, -1]].tolist(), counts[[0, -1]], strict=True)
        if not max(low - far, floor) <= end <= high + far
        and (_NINES.fullmatch(f"{end:.15g}") or (end.is_integer() and count > 1))
    ]
