"""Where a table sits in its file: below any title and header."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

from hybridqml.errors import InputError
from hybridqml.tables.options import ReadOptions
from hybridqml.tables.problems import doubt
from hybridqml.tables.text.cells import is_missing, is_number
from hybridqml.tables.text.header import COMMENTS, cell_of, is_numbered_header, is_title

_RULE = re.compile(r"(#|%|//)[#%/=*_ -]*")  # a comment that says nothing


@dataclass(frozen=True)
class Layout:
    """`first` counts the rows above the data. A column without a name has `""`."""

    first: int
    width: int
    names: list[str] | None


class _Body:
    """The columns of the data, judged from rows that lie well below any title."""

    def __init__(self, rows: list[list[str]]) -> None:
        self.width = Counter(map(len, rows)).most_common(1)[0][0]
        columns = {index: [cell_of(row, index) for row in rows] for index in range(self.width)}
        self.used = [index for index, cells in columns.items() if any(cells)] or [0]
        self.numeric = [i for i in self.used if 2 * sum(map(is_number, columns[i])) >= len(rows)]

    def width_under(self, names: list[str]) -> int:
        """Return the width without the empty last cells that these names do not reach."""
        return min(self.width, max(self.used[-1] + 1, len(names) - (names[0] in COMMENTS)))

    def could_be_data(self, row: list[str]) -> bool:
        cells = [cell_of(row, column) for column in self.numeric or self.used]
        return any(map(is_number, cells)) or all(cell and is_missing(cell) for cell in cells)

    def could_be_header(self, row: list[str]) -> bool:
        # A saved index has no name: pandas leaves its cell empty, and R leaves it out.
        named = sum(bool(cell_of(row, column)) for column in self.used)
        lacks_one = named == len(self.used) - 1 and (len(row) >= self.width or named > 1)
        return named == len(self.used) or lacks_one

    def is_data(self, row: list[str], following: list[str]) -> bool:
        """Tell data, however faulty, from a title that happens to hold a number."""
        if row[0] in COMMENTS or not self.could_be_data(row):
            return False
        numbers = sum(is_number(cell_of(row, column)) for column in self.numeric)
        if 2 * numbers > len(self.numeric):
            return True
        if self.could_be_header(following) and not self.could_be_data(following):
            return False
        if self.has_only_gaps(row) or all(is_number(c) or is_missing(c) for c in row):
            return True
        return sum(map(bool, row)) == len(self.used) and not row[0].startswith("#")

    def has_only_gaps(self, row: list[str]) -> bool:
        """Return whether a full-width row has no fault but missing numbers."""
        cells = [cell_of(row, column) for column in self.numeric]
        is_clean = all(is_number(cell) or is_missing(cell) for cell in cells)
        return len(row) >= self.width and bool(cells) and is_clean


def detect_layout(
    rows: list[list[str]], is_quoted: bool, options: ReadOptions, notes: list[str]
) -> Layout:
    """Find the header and the data among the first rows, below any title."""
    filled = [
        index for index, row in enumerate(rows) if any(row) and not _RULE.fullmatch("".join(row))
    ]
    plain = [index for index in filled if rows[index][0] not in COMMENTS]
    numbered = [index for index in plain if any(map(is_number, rows[index]))]
    if not numbered and len(plain) > 1 and not options.is_matrix:
        return _of_words(rows, plain, options, notes)
    if not numbered:
        raise InputError(
            "it has no rows of numbers. Check the file."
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
    data = [rows[index] for index in filled if index >= start]

    # Names in a comment may have other comments below them.
    for index in reversed(above):
        if not rows[index][0].startswith(COMMENTS) or rows[index][0] in COMMENTS:
            break
        if len(rows[index]) > 1 and len(rows[index]) == body.width_under(rows[index]):
            above.append(above.pop(above.index(index)))
            break

    is_pair = options.header is not False and len(above) > 1 and above[-2] == above[-1] - 1
    if is_pair and _has_units_in(rows[above[-2]], rows[above[-1]]):
        notes.append(f"skipped row {above.pop() + options.skip_rows + 1}, taking it for units.")

    header, last = None, rows[above[-1]] if above else []
    is_r_vector = is_quoted and (len(last), body.width) == (1, 2) and data[0][0] == "1"
    if (
        last
        and (is_r_vector or body.could_be_header(last))
        and not is_title(last, data, body.width_under(last), is_quoted, options)
    ):
        header = above.pop()
        if options.header is False and last[0] not in COMMENTS and len(last) >= body.width:
            start, header = header, None
        elif above[-1:] == [header - 1] and _is_second_header(rows[header - 1], last):
            number = header + options.skip_rows
            raise doubt(
                f"rows {number} and {number + 1} both look like a header. "
                "Delete one, or pass --skip-rows.",
                skip_rows=number,
            )
    elif options.header or (
        options.header is None
        and is_numbered_header(
            data[0],
            data[1:],
            body.numeric,
            options.skip_rows + start + 1,
            options.is_matrix and len(data) == body.width,
        )
    ):
        header, start = start, start + 1
    if above:
        notes.append(f"skipped {len(above)} row(s) of text above the table.")
    if header is None:
        return Layout(start, body.width, None)
    if rows[header][0] not in COMMENTS and any(
        rows[header][max(map(len, rows[header + 1 :]), default=0) :]
    ):
        number = header + options.skip_rows + 1
        raise doubt(
            f"row {number} has more names than the rows below have cells. "
            "Quote names that hold a space or the delimiter, or pass --skip-rows.",
            # Skipping would take rows of the other file too.
            **({"header": False} if options.is_matrix else {"skip_rows": number}),
        )
    width = body.width if rows[header][0] in COMMENTS else max(body.width, len(rows[header]))
    names = _names(rows[header], width)
    if len(names) == len(body.used) - 1 == body.used[-1]:
        notes.append(
            "the header is one name short, so the first column gets none, as in R's files. If "
            f"another lacks its name, add it, or pass --skip-rows {options.skip_rows + start}."
        )
        names = ["", *names]
    return Layout(start, width, [*names, *[""] * width][:width])


def _of_words(
    rows: list[list[str]], filled: list[int], options: ReadOptions, notes: list[str]
) -> Layout:
    """Lay out a table without numbers. Names show only by not coming again in their columns."""
    width = Counter(len(rows[index]) for index in filled).most_common(1)[0][0]
    first, *rest = (index for index in filled if len(rows[index]) == width)
    if width == 1:
        raise InputError("it has no rows of numbers, and no columns. Check the file.")
    recurring = sum(any(rows[i][k] == cell for i in rest) for k, cell in enumerate(rows[first]))
    has_header = 2 * recurring <= width if options.header is None else options.header
    if options.header is None:
        notes.append(f"took its first row for {'names' if has_header else 'data'}; see --header.")
    return Layout(first + has_header, width, rows[first] if has_header else None)


def _has_units_in(names: list[str], row: list[str]) -> bool:
    """Return whether every column has a name, and some of them a word below it."""
    return len(names) == len(row) > 2 and all(names) and not all(row) and names[0][0] != "#"


def _is_second_header(row: list[str], header: list[str]) -> bool:
    """Return whether a row fills the header's columns. A title often fills two by chance."""
    same_cells = [bool(cell) for cell in row] == [bool(cell) for cell in header]
    return same_cells and sum(map(bool, row)) > 2 and not row[0].startswith("#")


def _names(header: list[str], width: int) -> list[str]:
    names = (
        [header[0].removeprefix("#").strip(), *header[1:]]
        if header[0][:2] in ("#", "# ")
        else header
    )
    return names[1:] if header[0] in COMMENTS and len(names) > width else names
