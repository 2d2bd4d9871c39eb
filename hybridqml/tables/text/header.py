"""The hard cases of a header: a title that looks like one, and one that looks like data."""

from __future__ import annotations

import math
import re

import numpy as np

from hybridqml.tables.options import ReadOptions
from hybridqml.tables.problems import doubt
from hybridqml.tables.table import counts_rows
from hybridqml.tables.text.cells import is_missing, is_number, signed, split_unit, to_number
from hybridqml.tables.text.rows import Row

_ROWS_TO_JUDGE = 5
_YEARS = range(1700, 2201)


def is_title(row: Row, data: list[Row], width: int, is_quoted: bool, options: ReadOptions) -> bool:
    """Return whether the words above the data are not its names.

    With one name too few, they would make the first column a row index, which is left out.
    """
    names = len(row.words)
    if options.header or names == width:
        return False
    is_caption = options.header is False or row.cells[-1].endswith(("=", ":"))
    if names > width:
        return row.is_comment or is_caption
    first = [_value(each.cell(0)) for each in data]
    if row.is_comment:  # "#" can also name a column of row numbers
        is_name = row.cells[0] == "#" and names == width - 1 and not options.is_matrix
        return not (is_name and counts_rows(first))
    if is_quoted or np.isnan(first).all():
        return False
    could_be_index = len(set(first)) == len(first) and all(v >= 0 and v % 1 == 0 for v in first)
    if is_caption or (options.is_matrix and len(data) == width) or not could_be_index:
        return True
    if counts_rows(first) and not (options.is_matrix and first[0]):
        return False
    raise doubt(
        f"{' '.join(row.cells)[:40]!r} could be a title, or name all columns but a row index. Pass "
        "--no-header for a title, or else --header.",
        header=False,
    )


def is_numbered_header(
    data: list[Row], numeric: list[int], width: int, options: ReadOptions
) -> bool:
    """Return whether a first row with numbers in it surely names the columns. Raise if it might."""
    row, *below = data
    cells = row.cells if row.cells[0] else row.cells[1:]
    numbers = [cell for cell in cells if is_number(cell)]
    if not (below and numbers):
        return False
    texts = ["".join(other.cells) for other in below]
    if all(cell.endswith("%") for cell in numbers) and "%" not in "".join(texts):
        return True  # percentiles, above plain numbers
    is_square = options.is_matrix and len(data) == width
    words = [cell for column in numeric if not is_number(cell := signed(row.cell(column)))]
    if numbers != [str(index) for index in range(len(numbers))]:  # as pandas numbers its columns
        has_years = not is_square and _are_years(row) and not all(map(_are_years, below))
        has_name = not all(map(is_missing, words))
        is_doubtful = has_name or has_years or _stands_apart(row, below, numeric)
    elif not row.cells[0] or any(words):
        return cells[: len(numbers)] == numbers
    elif len(below) < max(len(numbers), 3):
        return False
    elif len(numbers) > 2:
        if all(re.search("[.,]", text) for text in texts):
            return True
        is_doubtful = True
    else:
        is_doubtful = len(numbers) == 2 and all(re.search("[.,]", each.cell(0)) for each in below)
    if is_doubtful:
        raise doubt(
            f"row {row.number} ({', '.join(row.cells[:4])}, …) could be column numbers or data. "
            "Pass --header or --no-header.",
            header=not is_square,
        )
    return False


def _are_years(row: Row) -> bool:
    """Return whether a row's numbers are two or more years in order."""
    years = [_value(cell) for cell in row.cells if is_number(cell)]
    steps = np.diff(years) if all(year in _YEARS for year in years) else np.zeros(0)
    return bool(len(steps) and ((steps > 0).all() or (steps < 0).all()))


def _stands_apart(row: Row, below: list[Row], numeric: list[int]) -> bool:
    """Return whether a row rises, as years or wavelengths do, far outside its columns' values."""
    names, outliers = [], 0
    for column in numeric:
        name, *values = (_value(each.cell(column)) for each in (row, *below))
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
