"""What a column holds: measurements or categories, or something that only passes for them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping

import numpy as np
import pandas as pd

from hybridqml.tables.problems import listed
from hybridqml.tables.table import counts_rows, is_text, is_whole

FEW_VALUES = 20

_DAY, _MONTH, _YEAR = r"(0?[1-9]|[12]\d|3[01])", r"(0[1-9]|1[0-2])", r"(19|20)\d\d"
SHORT_DATE = re.compile(rf"({_DAY}|{_YEAR})[-/.]{_MONTH}\.?|{_MONTH}[-/.]{_YEAR}")
LEVEL = re.compile(r"(?i)(?=.*\d).*([<>≤≥+]|\d-\d|[a-z]{2})")  # a range: 3+, <0.5, 5-9, over 65
WITH_UNITS = "numbers with a unit that is unknown, or not the same throughout"

_DATE = re.compile(r"\d{1,4}[-/.:]\d\d?[-/.:]\d{1,4}")
_AMOUNT = re.compile(r"-?([$€£¥] ?-?[\d.,]+\w?|[\d.,]+ ?[%$€£¥]|\d+[.,]\d+ ?[^\W\d]+)")
_MOST_CATEGORIES = 100
_ROWS_PER_CATEGORY = 10
_MIN_LEVELS = 5  # among fewer, any value can lie far from the others
_MOST_CODES = 3
_NINES = re.compile(r"-?9{2,}(\.9+)?")
_OWNERS = "user|customer|patient|subject|sample|record|item|order|product"  # but not ac-id or pa-id
_KEY = re.compile(rf"(?i:(.*[\W_]|{_OWNERS})?(id|identifier))|.*[a-z]I[dD]")
_MAYBE_KEY = re.compile(r"(?i)(.*[\W_])?(index|idx|no|nr|num|number|code|key|serial|row|#)\.?")


def other_than_categories(column: pd.Series) -> str | None:
    """Return what a column holds, if it is not a set of categories."""
    values = [str(value) for value in column.dropna().unique()]
    sample = values[:FEW_VALUES]
    if all(map(_DATE.match, sample)):
        return "dates"
    if 2 * sum(bool(_AMOUNT.fullmatch(value)) for value in sample) > len(sample):
        return WITH_UNITS
    return "too many values" if len(values) > max(FEW_VALUES, len(column) / 2) else None


def is_worth_encoding(column: pd.Series) -> bool:
    """Return whether to advise a feature for each value. Surnames recur, but too seldom."""
    most = max(FEW_VALUES, min(_MOST_CATEGORIES, len(column) / _ROWS_PER_CATEGORY))
    are_dates = all(SHORT_DATE.fullmatch(str(value)) for value in column.dropna().unique())
    return column.nunique() <= most and not are_dates


def look_alikes(column: pd.Series) -> tuple[str, str] | None:
    """Return two values that differ only in case, width, padding zeros or a last full stop."""
    seen: dict[str, str] = {}
    for value in map(str, column.dropna().unique()):
        key = unicodedata.normalize("NFKC", value).casefold().rstrip(".")
        key = re.sub(r"^[+0]+(?=\d)|\.0+$", "", key)
        if seen.setdefault(key, value) != value:
            return seen[key], value
    return None


def is_mostly_numbers(column: pd.Series) -> bool:
    """Return whether fewer than half of a column's values are text."""
    return bool(is_text(column).sum() < column.notna().sum() / 2)


def is_graded(column: pd.Series) -> bool:
    """Return whether a column has a few values that recur, as in 1, 2 and 3+. All are levels."""
    return column.nunique() <= min(FEW_VALUES, column.count() / 2)


def is_identifier(column: pd.Series) -> bool:
    """Return whether whole numbers or words are named like a key, or tell the rows apart."""
    if len(column := column.dropna()) <= 3 or not (is_whole(column) or is_text(column).all()):
        return False
    name, values = str(column.name), column.nunique()
    if _KEY.fullmatch(name):
        return values > 2
    if _MAYBE_KEY.fullmatch(name):
        return values >= 0.9 * len(column)
    return counts_rows(column) if is_whole(column) else column.is_unique


def notes_on_codes(columns: Mapping[str, pd.Series], advice: str) -> list[str]:
    """Return a note on each number that seems to mark a gap. `advice` has {} for the number."""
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
            f"missing value, {advice.format(f'{code:.15g}')}."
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
