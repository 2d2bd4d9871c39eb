"""A small file as numbered lines, for formats whose lines differ in kind: XYZ and edge lists."""

from __future__ import annotations

import csv
import re
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from hybridqml.errors import InputError
from hybridqml.tables import unpack
from hybridqml.tables.formats.workbook import chosen_sheet
from hybridqml.tables.options import WHITESPACE, ReadOptions
from hybridqml.tables.reader import about, magic_of, name_of
from hybridqml.tables.table import check_bytes
from hybridqml.tables.text.cells import tidy
from hybridqml.tables.text.encoding import detect_encoding
from hybridqml.tables.text.rows import is_blank

_MAX_BYTES = 2**23
_SHOWN = 60  # characters of a line, in a message
_ONE_QUOTED_CELL = re.compile(r'"((?:[^"]|"")*)"')


class Line(NamedTuple):
    """A line's number in the file, and its text without the padding that spreadsheets add."""

    number: int
    text: str

    def __str__(self) -> str:
        text = self.text if len(self.text) <= _SHOWN else self.text[:_SHOWN] + "…"
        return f"line {self.number:,} ({text!r})"

    @property
    def is_comment(self) -> bool:
        """Whether it begins with the mark of a comment."""
        return self.text.lstrip(' \t,;"').startswith(("#", "%", "//"))

    def cells(self, delimiter: str) -> list[str]:
        """Split the line. Cells lose their quotes and padding, and empty last ones are dropped."""
        text = re.sub(r"\s+#\s.*", "", self.text) if '"' not in self.text else self.text
        if delimiter == WHITESPACE:
            text, delimiter = re.sub(r"\s+", " ", text.strip()), " "
        try:
            record = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"{self} cannot be split ({error}). Check its quotes.") from error
        cells = [cell.strip() for cell in record]
        while cells and not tidy(cells[-1]):
            cells.pop()
        return cells


@dataclass
class Listing:
    """The lines of a file that are not blank, and notes on what the readers decided."""

    source: str
    lines: list[Line]
    delimiter: str | None  # if the user or the file names it
    notes: list[str] = field(default_factory=list)


def read_listing(source: str, options: ReadOptions, most: int | None = None) -> Listing:
    """Read text or a worksheet, packed or not. With `most`, only so many lines are read."""
    listing = Listing(name_of(source), [], options.delimiter)
    with about(listing.source), ExitStack() as files:
        path = unpack.unpacked(source, files)
        if most is None:
            check_bytes(path.stat().st_size, _MAX_BYTES)
        if magic_of(path).startswith(unpack.ZIP):
            texts = _worksheet_lines(path, options)
        else:
            encoding = detect_encoding(path, options.encoding, listing.notes)
            texts = dict(enumerate(islice(files.enter_context(path.open(encoding=encoding)), most)))
    for index, written in texts.items():
        text = _unpadded(written)
        if declared := re.fullmatch(r'"?sep=(.)"?', written.strip("\r\n")):
            listing.delimiter = listing.delimiter or declared[1]
        elif index >= options.skip_rows and not is_blank([text.strip()]):
            listing.lines.append(Line(index + 1, text))
    if options.skip_footer:
        del listing.lines[-options.skip_footer :]
    return listing


def _worksheet_lines(path: Path, options: ReadOptions) -> dict[int, str]:
    return {
        index: "\t".join("" if cell is None else str(cell) for cell in row)
        for index, row in chosen_sheet(path, options).items()
    }


def _unpadded(line: str) -> str:
    """Strip the empty cells at the end, and the quotes of a line that was saved as one cell."""
    text = line.replace("\ufeff", "").replace("\u200b", "")
    while (shorter := re.sub(r'(^|[,;\t])""$', "", text.rstrip().rstrip(",;\x1a"))) != text:
        text = shorter
    whole = _ONE_QUOTED_CELL.fullmatch(text)
    return whole[1].replace('""', '"') if whole else text
