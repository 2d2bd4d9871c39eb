"""A table's column names, and the columns that hold no data."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pandas as pd

from hybridqml.tables.table import is_whole


def name_columns(frame: pd.DataFrame, header: list[str] | None, notes: list[str]) -> dict[str, int]:
    """Return each column's name and place, but not those of empty margins or a saved index."""
    names = header or [""] * frame.shape[1]
    kept = [i for i, name in enumerate(names) if name or frame[i].notna().any()] or [0]
    if empty := len(names) - len(kept):
        notes.append(f"left out {empty} empty column(s) without a name.")
    while header and len(kept) > 1 and _is_saved_index(names[kept[0]], frame[kept[0]]):
        notes.append("left out the first column, a saved row index.")
        del kept[0]
    return dict(zip(distinct(names[i] for i in kept), kept, strict=True))


def distinct(given: Iterable[str]) -> list[str]:
    """Return the names, with a column's number in those that are empty or repeated."""
    names: list[str] = []
    for index, name in enumerate(given, start=1):
        name = " ".join(name.split()) or f"column {index}"
        while name in names:
            name = f"{name} (column {index})"
        names.append(name)
    return names


def _is_saved_index(name: str, column: pd.Series) -> bool:
    if name.lower() == "index":
        rises = is_whole(column) and column.is_unique and column.is_monotonic_increasing
        return rises and len(column) > 3
    if not name:
        return is_whole(column) or column.dtype.kind not in "fc"
    return bool(re.fullmatch(r"Unnamed: 0(\.\d+)?", name))
