"""The hard cases of a header: a title that looks like one, and one that looks like data."""

from __future__ import annotations

import math
import re

import numpy as np

from hybridqml.tables.options import ReadOptions
from hybridqml.tables.problems import TableError, doubt
from hybridqml.tables.text.cells import is_missing, is_number, split_unit, to_number

COMMENTS = ("#", "%", "//")

_ROWS_TO_JUDGE = 5
_YEARS = range(1700, 2201)


def cell_of(row: list[str], column: int) -> str:
    """Return a cell, which is empty past the row's end."""
    return row[column] if column < len(row) else ""


def is_title(
    row: list[str], data: list[list[str]], width: int, is_quoted: bool, options: ReadOptions
) -> bool:
    """Return whether the words above the data are not its names.

    With one name too few, they would make the first column a row index, which is left out.
    """
    is_comment = row[0] in COMMENTS
    names = len(row) - is_comment
    if options.header or names == width:
        return False
    is_caption = options.header is False or row[-1].endswith(("=", ":"))
    if names > width:
        return is_comment or is_caption
    first = [_value(cell_of(each, 0)) for each in data]
    counts_rows = first[0] in (0, 1) and bool((np.diff(first) == 1).all())
    is_square = options.is_matrix and len(data) == width
    if is_comment:  # "#" can also name a column of row numbers
        return not (row[0] == "#" and names == width - 1 and counts_rows and not options.is_matrix)
    if is_quoted or np.isnan(first).all():
        return False
    could_be_index = len(set(first)) == len(first) and all(v >= 0 and v % 1 == 0 for v in first)
    if is_caption or is_square or not could_be_index:
        return True
    if counts_rows and not (options.is_matrix and first[0]):
        return False
    raise doubt(
        f"{' '.join(row)[:40]!r} could be a title, or name all columns but a row index. Pass "
        "--no-header for a title, or else --header.",
        header=False,
    )


def is_numbered_header(
    row: list[str], below: list[list[str]], numeric: list[int], number: int, is_square: bool
) -> bool:
    """Return whether a first row with numbers in it surely names the columns. Raise if it might."""
    cells = row[1:] if not row[0] else row
    numbers = [cell for cell in cells if is_number(cell)]
    if not (below and numbers):
        return False
    if all(cell.endswith("%") for cell in numbers) and "%" not in "".join(map("".join, below)):
        return True  # percentiles, above plain numbers
    has_word = any(not (is_number(cell := cell_of(row, c)) or is_missing(cell)) for c in numeric)
    if numbers != [str(index) for index in range(len(numbers))]:
        has_years = not is_square and _are_years(row) and not all(map(_are_years, below))
        if has_word or has_years or _stands_apart(row, below, numeric):
            raise _header_or_data(row, number, is_square)
        return False
    if not row[0] or any(cell_of(row, c) and not is_number(row[c]) for c in numeric):
        return cells[: len(numbers)] == numbers
    if len(numbers) < 2 or len(below) < max(len(numbers), 3):
        return False
    if len(numbers) > 2 and all(re.search("[.,]", "".join(other)) for other in below):
        return True
    if len(numbers) == 2 and not all(re.search("[.,]", cell_of(other, 0)) for other in below):
        return False
    raise _header_or_data(row, number, is_square)


def _are_years(row: list[str]) -> bool:
    """Return whether a row's numbers are two or more years in order."""
    years = [_value(cell) for cell in row if is_number(cell)]
    steps = np.diff(years) if all(year in _YEARS for year in years) else np.zeros(0)
    return bool(len(steps) and ((steps > 0).all() or (steps < 0).all()))


def _stands_apart(row: list[str], below: list[list[str]], numeric: list[int]) -> bool:
    """Return whether a row rises, as years or wavelengths do, far outside its columns' values."""
    names, outliers = [], 0
    for column in numeric:
        name, *values = (_value(cell_of(each, column)) for each in (row, *below))
        values = [value for value in values if not math.isnan(value)]
        if math.isnan(name) or len(values) < _ROWS_TO_JUDGE:
            continue
        low, high = min(values), max(values)
        names.append(name)
        outliers += not 2 * low - high <= name <= 2 * high - low
    return outliers > max(len(names) / 2, 1) and names == sorted(set(names))


def _value(cell: str) -> float:
    number = to_number(split_unit(cell)[0].replace(",", "."), ".")
    return math.nan if number is None else number.real


def _header_or_data(row: list[str], number: int, is_square: bool) -> TableError:
    return doubt(
        f"row {number} ({', '.join(row[:4])}, …) could be column numbers or data. "
        "Pass --header or --no-header.",
        header=not is_square,
    )
