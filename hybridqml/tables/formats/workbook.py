"""Excel workbooks."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from hybridqml.errors import InputError, LimitError
from hybridqml.tables.options import ReadOptions
from hybridqml.tables.problems import doubt
from hybridqml.tables.table import MAX_CELLS, Table, check_bytes, check_size, read_as
from hybridqml.tables.text.cells import is_number, marks_that_read, tidy
from hybridqml.tables.text.delimited import read_delimited
from hybridqml.tables.text.delimiter import detect_decimal

_MAX_BYTES = 2**28

Sheet: TypeAlias = dict[int, tuple[Any, ...]]  # the filled rows, up to their last filled cells


def read_workbook(path: Path, table: Table, options: ReadOptions) -> pd.DataFrame:
    """Read a worksheet as tab-separated text, so that it gets the same scrutiny."""
    sheet = chosen_sheet(path, options)
    width, typed = max(map(len, sheet.values())), _typed_numbers(sheet, options.decimal)
    check_size(max(sheet) + 1, width)
    writer = csv.writer(content := io.StringIO(), delimiter="\t", lineterminator="\n")
    for index in range(max(sheet) + 1):
        row = [typed.get(cell, cell) for cell in sheet.get(index, ())]
        writer.writerow(row and row + [None] * (width - len(row)))
    content.seek(0)
    frame = read_delimited(content, table, replace(options, delimiter="\t", decimal="."))
    if (cells := table.cells) and (stored := {new: old for old, new in typed.items()}):
        table.cells = lambda names: cells(names).map(lambda cell: stored.get(cell, cell))
    return frame


def chosen_sheet(path: Path, options: ReadOptions) -> Sheet:
    """Return the sheet that the options name, or the only one with data."""
    with read_as("a readable .xlsx workbook"):
        sheets = {name: sheet for name, sheet in _sheets(path, options.sheet) if sheet}
    chosen = list(sheets)
    if len(chosen) > 1:
        chosen = [name for name in chosen if _numbers_in(sheets[name])]
    if len(chosen) != 1:
        text = f"name one sheet with --sheet. The sheets with data are: {list(sheets) or 'none'}."
        fullest = max(sheets, key=lambda name: _numbers_in(sheets[name]), default=None)
        raise InputError(text) if options.is_matrix else doubt(text, sheet=fullest)
    return sheets[chosen[0]]


def _sheets(path: Path, wanted: str | None) -> Iterator[tuple[str, Sheet]]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(entry.file_size for entry in archive.infolist()), _MAX_BYTES)
    with path.open("rb") as file:
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        if not (named := [s for s in sheets if not wanted or s.title.lower() == wanted.lower()]):
            titles = [sheet.title for sheet in sheets]
            raise InputError(f"it has no sheet {wanted!r}. Name one with --sheet: {titles}.")
        yield from ((sheet.title, _filled_rows(sheet)) for sheet in named)


def _filled_rows(worksheet: Any) -> Sheet:
    # One formatted cell far away makes the declared size vast, and every row would be padded to it.
    worksheet.reset_dimensions()
    sheet, visited = {}, 0
    for index, row in enumerate(worksheet.iter_rows(values_only=True)):
        if (visited := visited + len(row) + 8) > MAX_CELLS:
            raise LimitError("its cells lie too far apart. Copy the table to a new workbook.")
        filled = (len(row) - k for k, cell in enumerate(reversed(row)) if _is_filled(cell))
        if width := next(filled, 0):
            sheet[index] = row[:width]
    return sheet


def _is_filled(cell: Any) -> bool:
    return bool(tidy(cell)) if isinstance(cell, str) else cell is not None


def _numbers_in(sheet: Sheet) -> int:
    return sum(isinstance(cell, int | float) for row in sheet.values() for cell in row)


def _typed_numbers(sheet: Sheet, decimal: str | None) -> dict[str, str]:
    """Return the numbers that are stored as text, rewritten with a decimal point."""
    texts = {cell for row in sheet.values() for cell in row if isinstance(cell, str)}
    typed = {text for text in texts if re.search("[.,]", text) and is_number(tidy(text))}
    columns = zip_longest(*sheet.values()) if typed and not decimal else ()
    mark = decimal or detect_decimal(
        ([tidy(cell) for cell in column if cell in typed] for column in columns), "\t"
    )
    swapped = str.maketrans(".,", ",.") if mark == "," else {}
    return {text: text.translate(swapped) for text in typed if mark in marks_that_read(tidy(text))}
