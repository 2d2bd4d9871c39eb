"""Where a table sits in its file: the data is found first, and then the header above it."""

from __future__ import annotations

import math
import re
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from hybridqml.errors import InputError
from hybridqml.tables.options import ReadOptions
from hybridqml.tables.problems import Fault, TableError, doubt
from hybridqml.tables.table import counts_rows
from hybridqml.tables.text.cells import is_missing, is_number, signed, split_unit, to_number
from hybridqml.tables.text.rows import Row

_ROWS_TO_JUDGE = 5
_YEARS = range(1700, 2201)


@dataclass(frozen=True)
class TextLayout:
    """`first` counts the file's rows above the data. A column without a name has `""`."""

    first: int
    width: int
    names: list[str] | None


class _Body:
    """The columns of the data, judged from rows that lie well below any title."""

    def __init__(self, rows: list[Row]) -> None:
        self.width = _usual_width(rows)
        columns = {index: [row.cell(index) for row in rows] for index in range(self.width)}
        self.used = [index for index, cells in columns.items() if any(cells)] or [0]
        self.numeric = [i for i in self.used if 2 * sum(map(is_number, columns[i])) >= len(rows)]

    def width_under(self, row: Row) -> int:
        """Return the width without empty last cells, unless the row is padded like a title."""
        is_padded = row.cells[self.used[-1] :][:1] == [""]
        return self.width if is_padded else min(self.width, max(self.used[-1] + 1, len(row.words)))

    def could_be_header(self, row: Row) -> bool:
        # A saved index has no name: pandas leaves its cell empty, and R leaves it out.
        named = sum(bool(row.cell(column)) for column in self.used)
        lacks_one = named == len(self.used) - 1 and (len(row.cells) >= self.width or named > 1)
        return named == len(self.used) or lacks_one

    def start_in(self, rows: list[Row]) -> int | None:
        """Return where the data begins: at its first sound row, or at a faulty one above that.

        A faulty row counts only below the last row of names. Above, it is a title with a number.
        """
        start, is_below_names = None, False
        for index, row in enumerate(rows):
            cells = [row.cell(column) for column in self.numeric or self.used]
            numbers, is_clean = sum(map(is_number, cells)), _are_numbers_or_gaps(cells)
            if not (numbers or is_clean) and self.could_be_header(row):
                start, is_below_names = None, True
            elif row.is_comment:
                continue
            elif 2 * numbers > len(self.numeric):
                return index if start is None else start
            elif start is None and (numbers or is_below_names or (is_clean and all(cells))):
                is_full = sum(map(bool, row.cells)) == len(self.used) and not row.is_marked
                has_gaps = is_clean and len(row.cells) >= self.width
                start = index if is_full or has_gaps or _are_numbers_or_gaps(row.cells) else None
        return start


def detect_layout(
    rows: list[Row], is_quoted: bool, options: ReadOptions, notes: list[str]
) -> TextLayout:
    """Find the header and the data among the first rows, below any title."""
    plain = [row for row in rows if not row.is_comment]
    numbered = [row for row in plain if any(map(is_number, row.cells))]
    if not numbered and len(plain) > 1 and not options.is_matrix:
        return _of_words(plain, options)
    if not numbered:
        raise InputError(f"it {'has no rows of numbers' if rows else 'is empty'}. Check the file.")
    body = _Body(numbered[len(numbered) // 4 :])
    if (start := body.start_in(rows)) is None:
        start = rows.index(numbered[0])
    above, data = rows[:start], rows[start:]
    first = data[0].number - 1

    header = _header_among(above, body, options)
    if header and _fits(header, data, body, is_quoted, options):
        above.remove(header)
        if options.header is False and not header.is_marked and len(header.cells) >= body.width:
            first, header = header.number - 1, None
        elif above and _is_second_header(above[-1], header):
            raise doubt(
                f"rows {above[-1].number} and {header.number} both look like a header. "
                "Delete one, or pass --skip-rows.",
                skip_rows=above[-1].number,
            )
    elif options.header or (options.header is None and _is_numbered_header(data, body, options)):
        header, first = data.pop(0), first + 1
    else:
        header = None
    if above:
        notes.append(f"skipped {len(above)} row(s) of text above the table.")
    if header is None:
        return TextLayout(first, body.width, None)
    widest = max((len(row.cells) for row in data), default=0)
    if not header.is_comment and any(header.cells[widest:]):
        raise doubt(
            f"row {header.number} has more names than the rows below have cells. "
            "Quote names that hold a space or the delimiter, or pass --skip-rows.",
            # Skipping would take rows of the other file too.
            **({"header": False} if options.is_matrix else {"skip_rows": header.number}),
        )
    return _under(header, first, body, notes)


def _header_among(above: list[Row], body: _Body, options: ReadOptions) -> Row | None:
    """Return the last row above the data, unless it only remarks on names further up."""
    if options.header is not False and len(above) > 1 and _are_units(above[-1], above[-2]):
        return above[-2]
    # Between spaces, the words of any comment could fit the columns by chance.
    for row in takewhile(lambda row: row.is_marked and not row.is_comment, reversed(above)):
        if len(row.cells) == body.width_under(row) > 1:
            return row
    return above[-1] if above else None


def _are_units(row: Row, names: Row) -> bool:
    """Return whether every column has a name, and some of them a word right below it."""
    is_below = row.number == names.number + 1 and len(row.cells) == len(names.cells) > 2
    return is_below and all(names.cells) and not all(row.cells) and names.cells[0][0] != "#"


def _fits(row: Row, data: list[Row], body: _Body, is_quoted: bool, options: ReadOptions) -> bool:
    """Return whether a row of words names the columns."""
    is_r_vector = is_quoted and (len(row.cells), body.width) == (1, 2) and data[0].cell(0) == "1"
    could_fit = is_r_vector or body.could_be_header(row)
    return could_fit and not _is_title(row, data, body.width_under(row), is_quoted, options)


def _is_second_header(row: Row, header: Row) -> bool:
    """Return whether the row right above fills the same columns. A title often fills two."""
    filled = [bool(cell) for cell in row.cells]
    is_twin = filled == [bool(cell) for cell in header.cells] and sum(filled) > 2
    return is_twin and row.number == header.number - 1 and not row.is_marked


def _under(header: Row, first: int, body: _Body, notes: list[str]) -> TextLayout:
    """Return the layout in which each of a header's names stands over its column."""
    width = body.width if header.is_comment else max(body.width, len(header.cells))
    names = header.words
    if header.is_comment and len(names) < width:  # the mark stands over the first column
        names = [header.cells[0].removeprefix("#"), *names]
    elif len(names) == len(body.used) - 1 == body.used[-1]:
        notes.append(
            "the header is one name short, so the first column gets none, as in R's files. If "
            f"another lacks its name, add it, or pass --skip-rows {first}."
        )
        names = ["", *names]
    return TextLayout(first, width, [*names, *[""] * width][:width])


def _of_words(rows: list[Row], options: ReadOptions) -> TextLayout:
    """Lay out a table without numbers. Names show only by not coming again in their columns."""
    if (width := _usual_width(rows)) == 1:
        raise InputError("it has no rows of numbers, and no columns. Check the file.")
    first, *rest = (row for row in rows if len(row.cells) == width)
    others = [row for row in rest if row.cells != first.cells]
    others = others if len(others) >= 0.8 * len(rest) else rest  # a header is repeated seldom
    recurring = sum(any(row.cell(k) == first.cell(k) for row in others) for k in range(width))
    if options.header is None and len(others) < len(rest) and 2 * recurring <= width:
        text = f"row {first.number} comes again, as a header or data. Pass --header or --no-header."
        raise TableError(Fault(text, {"header": True}, is_toss_up=True))
    has_header = 2 * recurring <= width if options.header is None else options.header
    if has_header:
        return TextLayout(first.number, width, first.cells)
    return TextLayout(first.number - 1, width, None)


def _usual_width(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def _are_numbers_or_gaps(cells: list[str]) -> bool:
    return all(is_number(cell) or is_missing(cell) for cell in cells)


def _is_title(row: Row, data: list[Row], width: int, is_quoted: bool, options: ReadOptions) -> bool:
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


def _is_numbered_header(data: list[Row], body: _Body, options: ReadOptions) -> bool:
    """Return whether a first row with numbers in it surely names the columns. Raise if it might."""
    row, *below = data
    cells = row.cells if row.cells[0] else row.cells[1:]
    numbers = [cell for cell in cells if is_number(cell)]
    if not (below and numbers):
        return False
    texts = ["".join(other.cells) for other in below]
    if all(cell.endswith("%") for cell in numbers) and "%" not in "".join(texts):
        return True  # percentiles, above plain numbers
    is_square = options.is_matrix and len(data) == body.width
    words = [cell for column in body.numeric if not is_number(cell := signed(row.cell(column)))]
    if numbers != [str(index) for index in range(len(numbers))]:  # as pandas numbers its columns
        has_years = not is_square and _are_years(row) and not all(map(_are_years, below))
        has_name = not all(map(is_missing, words))
        is_doubtful = has_name or has_years or _stands_apart(row, below, body.numeric)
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
        if not 2 * low - high <= name <= 2 * high - low:
            outliers += 1
    return outliers > max(len(names) / 2, 1) and names == sorted(set(names))


def _value(cell: str) -> float:
    number = to_number(split_unit(cell)[0].replace(",", "."), ".")
    return math.nan if number is None else number.real
