"""CSV and its kin. pandas parses the cells, once the layout is known."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hybridqml._progress import progress_bar
from hybridqml.errors import InputError
from hybridqml.tables.options import WHITESPACE, ReadOptions
from hybridqml.tables.table import Table, check_size
from hybridqml.tables.text.cells import tidy, to_values
from hybridqml.tables.text.decimal_mark import detect_decimal
from hybridqml.tables.text.delimiter import detect_delimiter, split_rows
from hybridqml.tables.text.layout import Layout, detect_layout
from hybridqml.tables.text.meaning import settle
from hybridqml.tables.text.names import name_columns
from hybridqml.tables.text.wrapped import detect_wrapping

_SAMPLE_LINES = 500
_SAMPLE_CHARACTERS = 2**20
_CHUNK_CELLS = 1_000_000
# What MATLAB and Octave can write, and would pass for a title.
_NOT_THE_ENTRIES = re.compile(
    r"^ *\d\.\d+e[+-]\d+ +\*$|^# type: (diagonal|sparse|permutation).*|^(?: *-?\d+/\d+)+ *$",
    re.MULTILINE,
)
_OPEN_QUOTE = "a quotation mark is never closed. Close or remove it."


def read_delimited(text: io.TextIOBase, table: Table, options: ReadOptions) -> pd.DataFrame:
    """Return the rows of data, under their names."""
    lines, rows_in_all = _sample(text, options.skip_rows)
    delimiter = options.delimiter or detect_delimiter(
        lines, options.decimal or options.likely_decimal
    )
    rows = split_rows(lines, delimiter)
    if wrapping := detect_wrapping(rows):
        check_size(rows_in_all / len(wrapping.widths), sum(wrapping.widths))
        table.notes.append(f"joined every {len(wrapping.widths)} lines into one record.")
        text = wrapping.joined(_from_line(text, 0), delimiter, options.skip_rows)
        lines, rows_in_all = _sample(text, options.skip_rows)
        rows = split_rows(lines, delimiter)
    if re.match('"?sep=', lines[0]):
        rows[0] = []
    is_quoted = any(line.startswith('"') for line in lines[len(lines) // 2 + 1 :])
    layout = detect_layout(rows, is_quoted, options, table.notes)
    check_size(rows_in_all, layout.width)
    first = options.skip_rows + layout.first
    # pandas would cut the first row short, however long it is.
    if any(cell for row in rows[layout.first :][:1] for cell in row[layout.width :]):
        raise _too_wide(first + 1, layout.width)
    above = options.skip_rows + _lines_of(layout.first, lines, delimiter)
    marked = _marked_columns(_from_line(text, above), delimiter)
    decimal = options.decimal or detect_decimal(marked, delimiter)
    has_points = any("." in cell for column in marked for cell in column)
    table.likely_decimal = decimal if delimiter == "," or has_points else ","

    chunks = _chunks(_from_line(text, above), delimiter, decimal, layout.width, first)
    frame = _assemble(chunks, layout, decimal, options.is_matrix)
    settle(frame, decimal, table.notes)
    if not wrapping and (blank := frame.index[-1] - frame.index[0] + 1 - len(frame)):
        table.notes.append(f"skipped {blank:,} blank row(s).")
    return name_columns(frame, layout.names is not None, table.notes)


def _sample(text: io.TextIOBase, skipped: int) -> tuple[list[str], float]:
    """Return the first lines, and a low estimate of a long file's rows."""
    head = text.read(_SAMPLE_CHARACTERS)
    is_whole = not text.read(1)
    lines = io.StringIO(head).readlines()[skipped : None if is_whole else -1][:_SAMPLE_LINES]
    if not lines:
        raise InputError("it is empty." if is_whole else "its lines are too long for a table.")
    if is_whole and head.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*\Z', head, re.MULTILINE):
        raise InputError(_OPEN_QUOTE)
    if found := _NOT_THE_ENTRIES.search("".join(lines)):
        raise InputError(
            f"the line {found[0].strip()!r} shows that it does not list plain entries. Save the "
            "full matrix as decimals, with writematrix or dlmwrite."
        )
    if is_whole or not hasattr(text, "name"):
        return lines, 0
    samples = Path(text.name).stat().st_size / len(head.encode(text.encoding, "replace"))
    return lines, 0.9 * samples * head.count("\n")


def _lines_of(records: int, lines: list[str], delimiter: str) -> int:
    """Return the lines that the first records take. A quoted name can hold line breaks."""
    count = records
    while count < len(lines) and len(split_rows([*lines[:count], "end"], delimiter)) <= records:
        count += 1
    return count


def _from_line(text: io.TextIOBase, skipped: int) -> io.TextIOBase:
    text.seek(0)
    for _ in islice(text, skipped):
        pass
    return text


def _marked_columns(lines: Iterable[str], delimiter: str) -> list[tuple[str, ...]]:
    """Return the columns of the first lines, and of the first that could show the decimal mark."""
    marks, lines = '."' if delimiter == "," else ".,", iter(lines)
    marked = (line for line in lines if marks[0] in line or marks[1] in line)
    sample = [*islice(lines, _SAMPLE_LINES // 10), *islice(marked, _SAMPLE_LINES)]
    rows = (row for line in sample for row in split_rows([line], delimiter))
    return list(zip_longest(*rows, fillvalue=""))


def _too_wide(row: int, width: int) -> InputError:
    return InputError(f"row {row} has more than the table's {width} cells. Fix that row.")


def _chunks(
    text: Any, delimiter: str, decimal: str, width: int, first: int
) -> Iterator[pd.DataFrame]:
    try:
        # One spare column shows a row that is too long, which pandas might cut short in silence.
        for chunk in pd.read_csv(
            _WithSpareColumn(text, delimiter, width),
            sep=r"\s+" if delimiter == WHITESPACE else delimiter,
            decimal=decimal if decimal != delimiter else ".",
            header=0,
            index_col=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
            chunksize=max(_CHUNK_CELLS // width, 1),
        ):
            chunk.index += first + 1
            spare = chunk.iloc[:, width:].dropna(how="all")
            if len(spare := spare[spare.map(_is_filled).any(axis=1)]):
                raise _too_wide(spare.index[0], width)
            chunk = chunk.iloc[:, :width]
            # Between spaces, nothing shows which of a short row's cells is the empty one.
            is_short = chunk.iloc[:, 0].notna() & chunk.iloc[:, -1].isna()
            if delimiter == WHITESPACE and is_short.any():
                chunk = chunk.astype(object)
                chunk.loc[is_short] = "NA"
            yield chunk
    except pd.errors.ParserError as error:
        if found := re.search(r"fields in line (\d+)", str(error)):
            raise _too_wide(first + int(found[1]) - 1, width) from error
        raise InputError(_OPEN_QUOTE) from error


def _is_filled(cell: object) -> bool:
    return bool(tidy(cell)) if isinstance(cell, str) else not pd.isna(cell)


class _WithSpareColumn:
    """A file with a made-up header, one cell wider than the table."""

    def __init__(self, text: Any, delimiter: str, width: int) -> None:
        separator = " " if delimiter == WHITESPACE else delimiter
        self._text, self._header = text, separator.join(map(str, range(width + 1))) + "\n"

    def read(self, size: int = -1) -> str:
        header, self._header = self._header, ""
        return header + self._text.read(size)

    def __iter__(self) -> Iterator[str]:
        return iter(self._text)


def _assemble(
    chunks: Iterator[pd.DataFrame], layout: Layout, decimal: str, allow_complex: bool
) -> pd.DataFrame:
    parts, rows = [], 0
    with progress_bar("Reading", None, "row") as bar:
        for chunk in chunks:
            kept = chunk[np.any([_filled(chunk[column]) for column in chunk], axis=0)]
            parts.append(
                pd.DataFrame({c: to_values(kept[c], decimal, allow_complex) for c in kept})
            )
            check_size(rows := rows + len(chunk), layout.width)
            bar.update(len(chunk))
    if not any(map(len, parts)):
        raise InputError("it has a header but no rows. Check the file.")
    frame = pd.concat(parts)
    frame.columns = layout.names or [""] * layout.width
    return frame


def _filled(column: pd.Series) -> pd.Series:
    return column.notna() if column.dtype.kind in "biuf" else column.map(_is_filled).astype(bool)
