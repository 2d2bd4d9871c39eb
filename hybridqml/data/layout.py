"""Where a table sits in its file: the delimiter, the header and the first row of data."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass

from hybridqml.data.cells import is_missing, is_number, tidy, to_number
from hybridqml.data.options import WHITESPACE, ReadOptions
from hybridqml.errors import InputError

NO_DELIMITER = "\x1f"

_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE, NO_DELIMITER)  # earlier ones win a tie
_JUDGED_LINES = 200
_ROWS_TO_JUDGE = 5


@dataclass(frozen=True)
class Layout:
    """`first` counts the rows above the data. A column without a name has `""`."""

    first: int
    width: int
    names: list[str] | None


def split_rows(lines: list[str], delimiter: str) -> list[list[str]]:
    """Return the tidy cells of each record."""
    if delimiter == WHITESPACE:
        lines, delimiter = [re.sub(r"[ \t]+", " ", line.strip(" \t\n")) for line in lines], " "
    try:
        records = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"it is not a table ({error}). Check its quotation marks.") from error
    return [[tidy(cell) for cell in record] for record in records]


def detect_delimiter(lines: list[str], decimal: str | None) -> str:
    """Return the delimiter that makes the most even table, with the most numbers in it."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return declared[1]
    scores = {delimiter: _score(lines[:_JUDGED_LINES], delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if not scores[best][1]:
        return NO_DELIMITER
    if best == "," and _could_be_one_column(lines):
        first = next(row for row in split_rows(lines, ",") if any(row))
        if decimal == "," or (len(first) == 1 and decimal is None):
            return NO_DELIMITER
    return best


def _score(lines: list[str], delimiter: str) -> tuple[float, bool]:
    """Return how many rows of numbers come out clean and even, and whether they have columns."""
    rows = [row for row in split_rows(lines, delimiter) if any(map(is_number, row))]
    if not rows:
        return 0.0, False
    width, even = Counter(map(len, rows)).most_common(1)[0]
    cells = [cell for row in rows for cell in row if cell]
    return even * (1 - sum(map(_hides_a_delimiter, cells)) / len(cells)), width > 1


def _hides_a_delimiter(cell: str) -> bool:
    parts = cell.split()
    joins_numbers = len(parts) > 1 and all(map(is_number, parts))
    return not is_number(cell) and (joins_numbers or bool(re.search(r"[;\t|]|\d,|,\d", cell)))


def _could_be_one_column(lines: list[str]) -> bool:
    body = [line.strip() for line in lines if re.match(r"\s*[+-]?\d", line)]
    if 2 * len(body) < sum(bool(re.search(r"\d", line)) for line in lines):
        return False
    return bool(body) and all(re.fullmatch(r"[+-]?\d+(,\d+(e[+-]?\d+)?)?", x, re.I) for x in body)


class _Body:
    """The columns of the data, judged from rows that lie well below any title."""

    def __init__(self, rows: list[list[str]]) -> None:
        self.width = Counter(map(len, rows)).most_common(1)[0][0]
        columns = {index: [_cell(row, index) for row in rows] for index in range(self.width)}
        self.used = [index for index, cells in columns.items() if any(cells)]
        self.numeric = [i for i in self.used if 2 * sum(map(is_number, columns[i])) >= len(rows)]

    def could_be_data(self, row: list[str]) -> bool:
        cells = [_cell(row, column) for column in self.numeric or self.used]
        return any(map(is_number, cells)) or all(cell and is_missing(cell) for cell in cells)

    def could_be_header(self, row: list[str]) -> bool:
        # A saved index has no name: pandas leaves its cell empty, and R leaves it out.
        named = sum(bool(_cell(row, column)) for column in self.used)
        lacks_one = named == len(self.used) - 1 and (len(row) >= self.width or named > 1)
        return named == len(self.used) or lacks_one

    def is_data(self, row: list[str], following: list[str]) -> bool:
        """Tell data, however faulty, from a title that happens to hold a number."""
        if not self.could_be_data(row):
            return False
        numbers = sum(is_number(_cell(row, column)) for column in self.numeric)
        if 2 * numbers > len(self.numeric):
            return True
        if self.could_be_header(following) and not self.could_be_data(following):
            return False
        if self.has_only_gaps(row) or all(is_number(c) or is_missing(c) for c in row):
            return True
        return sum(map(bool, row)) == len(self.used) and not row[0].startswith("#")

    def has_only_gaps(self, row: list[str]) -> bool:
        """Return whether a full-width row has no fault but missing numbers."""
        cells = [_cell(row, column) for column in self.numeric]
        is_clean = all(is_number(cell) or is_missing(cell) for cell in cells)
        return len(row) >= self.width and bool(cells) and is_clean


def detect_layout(rows: list[list[str]], options: ReadOptions, notes: list[str]) -> Layout:
    """Find the header and the data among the first rows, below any title."""
    filled = [index for index, row in enumerate(rows) if any(row)]
    numbered = [index for index in filled if any(map(is_number, rows[index]))]
    if not numbered:
        raise InputError(
            "it has no rows of numbers. Write the features as numbers, such as 1 for yes."
            if filled
            else "it is empty. Check the file."
        )
    body = _Body([rows[index] for index in numbered[len(numbered) // 4 :]])
    pairs = zip(filled, [*filled[1:], filled[-1]], strict=True)
    start = next((i for i, after in pairs if body.is_data(rows[i], rows[after])), numbered[0])
    above = [index for index in filled if index < start]
    # Under a header, a row with a label and no numbers is data with gaps.
    for count in range(len(above) - 1, 0, -1):
        if not body.has_only_gaps(rows[above[count]]):
            break
        if body.could_be_header(row := rows[above[count - 1]]) and not body.has_only_gaps(row):
            start, above = above[count], above[:count]
            break
    below = [rows[index] for index in filled if index > start]

    header = None
    if above and body.could_be_header(rows[above[-1]]):
        header = above.pop()
        if options.header is False:
            start, header = header, None
        elif above[-1:] == [header - 1] and _is_second_header(rows[header - 1], rows[header]):
            number = header + options.skip_rows
            raise InputError(
                f"rows {number} and {number + 1} both look like a header. "
                "Delete one, or pass --skip-rows."
            )
    elif options.header or (
        options.header is None and _is_numbered_header(rows[start], below, body.numeric)
    ):
        header, start = start, start + 1
    if above:
        notes.append(f"skipped {len(above)} row(s) of text above the table.")
    if header is None:
        return Layout(start, body.width, None)
    if rows[header][0] != "#" and any(rows[header][max(map(len, rows[header + 1 :]), default=0) :]):
        raise InputError(
            f"row {header + options.skip_rows + 1} has more names than the rows below have cells. "
            "Quote names that hold a space or the delimiter, or pass --skip-rows."
        )
    width = body.width if rows[header][0] == "#" else max(body.width, len(rows[header]))
    return Layout(start, width, _names(rows[header], width, len(body.used)))


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _is_second_header(row: list[str], header: list[str]) -> bool:
    """Return whether a row fills the header's columns. A title often fills two by chance."""
    same_cells = [bool(cell) for cell in row] == [bool(cell) for cell in header]
    return same_cells and sum(map(bool, row)) > 2 and not row[0].startswith("#")


def _is_numbered_header(row: list[str], below: list[list[str]], numeric: list[int]) -> bool:
    """Return whether a row is pandas' header for unnamed columns: 0, 1, 2 and so on."""
    cells = row[1:] if not row[0] else row
    numbers = [cell for cell in cells if is_number(cell)]
    if not (below and numbers):
        return False
    if numbers != [str(index) for index in range(len(numbers))]:
        if _stands_apart(row, below, numeric):
            raise _header_or_data(row)
        return False
    if not row[0] or any(_cell(row, c) and not is_number(row[c]) for c in numeric):
        return cells[: len(numbers)] == numbers
    if len(numbers) < 2 or len(below) < max(len(numbers), 3):
        return False
    if len(numbers) > 2 and all(re.search("[.,]", "".join(other)) for other in below):
        return True
    if len(numbers) == 2 and not all(re.search("[.,]", _cell(other, 0)) for other in below):
        return False
    raise _header_or_data(row)


def _stands_apart(row: list[str], below: list[list[str]], numeric: list[int]) -> bool:
    """Return whether a row rises, as years or wavelengths do, far outside its columns' values."""
    names, outliers = [], 0
    for column in numeric:
        name, *values = (_value(_cell(each, column)) for each in (row, *below))
        values = [value for value in values if not math.isnan(value)]
        if math.isnan(name) or len(values) < _ROWS_TO_JUDGE:
            continue
        low, high = min(values), max(values)
        names.append(name)
        outliers += not 2 * low - high <= name <= 2 * high - low
    return outliers > max(len(names) / 2, 1) and names == sorted(set(names))


def _value(cell: str) -> float:
    number = to_number(cell.replace(",", "."), ".")
    return math.nan if number is None else number.real


def _header_or_data(row: list[str]) -> InputError:
    return InputError(
        f"its first row ({', '.join(row[:4])}, …) could be column numbers or data. "
        "Pass --header or --no-header."
    )


def _names(header: list[str], width: int, used: int) -> list[str]:
    names = (
        [header[0].removeprefix("#").strip(), *header[1:]]
        if header[0][:2] in ("#", "# ")
        else header
    )
    if header[0] == "#" and len(names) > width:
        names = names[1:]
    # R leaves out the name of the row labels.
    if len(names) == width - 1 and used == width:
        names = ["", *names]
    return [*names, *[""] * width][:width]
