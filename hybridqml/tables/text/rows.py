"""From lines to rows. In a table made for a printer, one row may take several lines."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hybridqml.errors import InputError
from hybridqml.tables.options import WHITESPACE
from hybridqml.tables.table import check_size
from hybridqml.tables.text.cells import is_number, tidy

_MAX_LINES = 8
_MIN_RECORDS = 3
_REGULAR = 0.8  # of the lines; a damaged file must not pass for one with gaps
_COMMENTS = ("#", "%", "//")
# Nothing, a comment that says nothing, a ruled line, or Markdown's fence.
_BLANK = re.compile(r"|(#|%|//)[#%/=*_ -]*|[-=_]{3,}|```\w*")


@dataclass(frozen=True)
class Row:
    """The tidy cells of a row that is not blank, and its number in the file."""

    number: int
    cells: list[str]

    @property
    def is_marked(self) -> bool:
        """Whether it begins like a comment. So can a name, such as "% fat"."""
        return self.cells[0].startswith(_COMMENTS)

    @property
    def is_comment(self) -> bool:
        """Whether the mark of a comment has a cell to itself, as it does between spaces."""
        return self.cells[0] in _COMMENTS

    @property
    def words(self) -> list[str]:
        """The cells, without the mark of a comment."""
        first = re.sub(r"^# +", "", self.cells[0])
        return self.cells[1:] if self.is_comment else [first, *self.cells[1:]]

    def cell(self, column: int) -> str:
        """Return a cell, which is empty past the row's end."""
        return self.cells[column] if column < len(self.cells) else ""


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Yield the tidy cells of each record, and take no more lines than that needs."""
    if delimiter == WHITESPACE:
        lines, delimiter = (re.sub(r"[ \t]+", " ", line.strip(" \t\n")) for line in lines), " "
    try:
        for record in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
            yield [tidy(cell) for cell in record]
    except csv.Error as error:
        raise InputError(f"it is not a table ({error}). Check its quotation marks.") from error


def filled_rows(lines: list[str], delimiter: str, skipped: int) -> list[Row]:
    """Return the rows that hold something. Excel's line that declares the delimiter does not."""
    records = enumerate(split_rows(lines, delimiter), start=skipped + 1)
    rows = [Row(number, cells) for number, cells in records if not is_blank(cells)]
    return rows[1:] if re.match('"?sep=', lines[0]) else rows


def is_blank(cells: Iterable[str]) -> bool:
    """Return whether a row's tidy cells are all empty, or mere decoration."""
    return all(map(_BLANK.fullmatch, cells))


def unwrapped(
    text: io.TextIOBase, rows: list[Row], delimiter: str, notes: list[str]
) -> io.StringIO | None:
    """Return the text with each record on its last line, so that row numbers still hold."""
    if (wrapping := _wrapping_of(rows)) is None:
        return None
    first, widths = wrapping
    notes.append(f"joined every {len(widths)} lines into one record.")
    joined, parts = io.StringIO(), list[str]()
    separator = " " if delimiter == WHITESPACE else delimiter
    text.seek(0)
    for number, line in enumerate(text, start=1):
        check_size(number // len(widths), sum(widths))
        if number < first or is_blank(cells := next(split_rows([line], delimiter))):
            joined.write(line)
            continue
        if (found := _width(cells)) != widths[len(parts)]:
            raise InputError(
                f"its records take {len(widths)} lines each, but row {number} has {found} "
                f"cells where {widths[len(parts)]} are due. Fix that row."
            )
        parts.append(line.rstrip().removesuffix(separator))
        if len(parts) == len(widths):
            joined.write(separator.join(parts))
            parts = []
        joined.write("\n")
    if parts:
        raise InputError("its last record lacks a line. Complete or remove it.")
    joined.seek(0)
    return joined


def _wrapping_of(rows: list[Row]) -> tuple[int, list[int]] | None:
    """Return the first row and the cells in each line of a record, if those differ and repeat."""
    widths = np.array([_width(row.cells) for row in rows])
    counts = (sum(map(is_number, row.cells)) for row in rows)
    start = next((k for k, count in enumerate(counts) if 2 * count > widths[k]), len(rows))
    body = widths[start:]
    if len({len(row.cells) for row in rows[start:]}) == 1:
        return None  # an empty last cell is then a gap
    for lines in range(2, min(_MAX_LINES, len(body) // _MIN_RECORDS) + 1):
        pattern = body[:lines].tolist()
        if len(set(pattern)) > 1 and _repeats(body, lines):
            has_wrapped_header = widths[max(start - lines, 0) : start].tolist() == pattern
            # Under a header that fits the long lines, slightly shorter ones are rows with gaps.
            has_gaps = start and widths[start - 1] == max(pattern) < 2 * min(pattern)
            if has_gaps and not has_wrapped_header:
                return None
            first = start - lines if has_wrapped_header else start
            return rows[first].number, pattern
    return None


def _repeats(widths: np.ndarray, period: int) -> bool:
    """Return whether the narrowest lines come once per period, as gaps would not."""
    narrow = np.flatnonzero(widths == widths[:period].min())
    is_enough = len(narrow) >= max(_MIN_RECORDS, _REGULAR * (len(widths) // period))
    return bool(is_enough and np.mean(np.diff(narrow) == period) >= _REGULAR)


def _width(row: list[str]) -> int:
    return len(row) - 1 if row[-1:] == [""] else len(row)
