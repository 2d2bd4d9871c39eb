"""A table's column names, and the columns that hold no data."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pandas as pd

from hybridqml.tables.table import is_whole


def name_columns(frame: pd.DataFrame, has_header: bool, notes: list[str]) -> pd.DataFrame:
    """Drop empty margins and a saved index, and number the columns that have no name."""
    keep = [bool(name) or frame.iloc[:, i].notna().any() for i, name in enumerate(frame.columns)]
    if any(keep) and not all(keep):
        notes.append(f"left out {keep.count(False)} empty column(s) without a name.")
        frame = frame.loc[:, keep]
    while has_header and frame.shape[1] > 1 and _is_saved_index(frame.iloc[:, 0]):
        notes.append("left out the first column, a saved row index.")
        frame = frame.iloc[:, 1:]
    return frame.set_axis(distinct(frame.columns), axis=1)


def distinct(given: Iterable[str]) -> list[str]:
    """Return the names, with a column's number in those that are empty or repeated."""
    names: list[str] = []
    for index, name in enumerate(given, start=1):
        name = " ".join(name.split()) or f"column {index}"
        while name in names:
            name = f"{name} (column {index})"
        names.append(name)
    return names


def _is_saved_index(column: pd.Series) -> bool:
    name = str(column.name)
    if name.lower() == "index":
        rises = is_whole(column) and column.is_unique and column.is_monotonic_increasing
        return rises and len(column) > 3
    if not name:
        return is_whole(column) or column.dtype.kind not in "fc"
    return bool(re.fullmatch(r"Unnamed: 0(\.\d+)?", name))
