"""The first rows of a file, as the layout is judged from them."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from hybridqml.errors import InputError
from hybridqml.tables.options import WHITESPACE
from hybridqml.tables.text.cells import tidy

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
