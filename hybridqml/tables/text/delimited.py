"""CSV and its kin. pandas parses the cells, once the layout is known."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from hybridqml._progress import progress_bar
from hybridqml.errors import InputError
from hybridqml.tables.footer import without_repeated_headers
from hybridqml.tables.options import WHITESPACE, ReadOptions
from hybridqml.tables.table import Table, check_size
from hybridqml.tables.text.cells import settled, tidy, to_values
from hybridqml.tables.text.delimiter import detect_decimal, detect_delimiter
from hybridqml.tables.text.layout import TextLayout, detect_layout
from hybridqml.tables.text.names import name_columns
from hybridqml.tables.text.rows import filled_rows, is_blank, split_rows, unwrapped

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
    lines = _sample(text, options.skip_rows)
    decimal = options.decimal or options.likely_decimal
    delimiter = options.delimiter or detect_delimiter(lines, decimal)
    rows = filled_rows(lines, delimiter, options.skip_rows)
    if joined := unwrapped(text, rows, delimiter, table.notes):
        text, lines = joined, _sample(joined, options.skip_rows)
        rows = filled_rows(lines, delimiter, options.skip_rows)
    is_quoted = any(line.startswith('"') for line in lines[len(lines) // 2 + 1 :])
    layout = detect_layout(rows, is_quoted, options, table.notes)
    check_size(_least_rows(text), layout.width)

    at_data = partial(_at_data, text, delimiter, options.skip_rows, layout.first)
    marked = _marked_columns(at_data(), delimiter)
    decimal = options.decimal or detect_decimal(marked, delimiter)
    has_points = any("." in cell for column in marked for cell in column)
    table.likely_decimal = decimal if delimiter == "," or has_points else ","

    # Extra columns reveal a row that is too long. Without them pandas would cut it short silently,
    # especially if it is the first.
    columns = max(layout.width, len(next(split_rows(at_data(), delimiter), []))) + 1
    # pandas 2 also cuts a row that begins a chunk, so one that outruns them is looked for here.
    if delimiter != WHITESPACE and any(line.count(delimiter) >= columns for line in at_data()):
        for number, cells in enumerate(split_rows(at_data(), delimiter), layout.first + 1):
            if not is_blank(cells[layout.width :]):
                raise _too_wide(number, layout.width)
    chunks = partial(_chunks, at_data, delimiter, decimal, columns, layout)
    frame = _values_of(chunks([]), decimal, options.is_matrix)
    if len(frame) and not joined and (blank := frame.index[-1] - frame.index[0] + 1 - len(frame)):
        table.notes.append(f"skipped {blank:,} blank row(s).")
    if layout.names and len(frame):
        header = to_values(pd.Series(layout.names, dtype=object), decimal)
        frame = without_repeated_headers(frame, header, table.notes)
    if frame.empty:
        raise InputError("it has a header but no rows. Check the file.")
    frame = pd.DataFrame({k: settled(column, decimal) for k, column in frame.items()}, copy=False)
    places = name_columns(frame, layout.names, table.notes)

    def as_text(names: list[str]) -> pd.DataFrame:
        wanted = [places[name] for name in names]
        return pd.concat(chunk[wanted] for chunk in chunks(wanted)).set_axis(names, axis=1)

    table.cells = as_text  # a second pass costs less than keeping the text of every number
    return pd.DataFrame({name: frame[place] for name, place in places.items()}, copy=False)


def _sample(text: io.TextIOBase, skipped: int) -> list[str]:
    """Return the first lines, if they could be a table's."""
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
    return lines


def _least_rows(text: io.TextIOBase) -> float:
    """Return a low estimate of a long file's rows, so that it can be refused unread."""
    text.seek(0)
    if len(head := text.read(_SAMPLE_CHARACTERS)) < _SAMPLE_CHARACTERS or not hasattr(text, "name"):
        return 1
    samples = Path(text.name).stat().st_size / len(head.encode(text.encoding, "replace"))
    return max(0.9 * samples * head.count("\n"), 1)


def _at_data(text: io.TextIOBase, delimiter: str, skipped: int, first: int) -> io.TextIOBase:
    """Move to the first row of data. A quoted name can hold line breaks, so rows are not lines."""
    text.seek(0)
    for _ in chain(islice(text, skipped), islice(split_rows(text, delimiter), first - skipped)):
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
    at_data: Any, delimiter: str, decimal: str, columns: int, layout: TextLayout, as_text: list[int]
) -> Iterator[pd.DataFrame]:
    """Yield the rows that are not blank, numbered as in the file."""
    width = layout.width
    try:
        for chunk in pd.read_csv(
            at_data(),
            dtype=dict.fromkeys(as_text, object),
            sep=r"\s+" if delimiter == WHITESPACE else delimiter,
            decimal=decimal if decimal != delimiter else ".",
            names=range(columns),
            index_col=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
            chunksize=max(_CHUNK_CELLS // columns, 1),
        ):
            check_size(chunk.index.stop, width)
            chunk.index += layout.first + 1
            chunk = _without_blank_rows(chunk)
            if len(spare := _without_blank_rows(chunk.iloc[:, width:])):
                raise _too_wide(spare.index[0], width)
            chunk = chunk.iloc[:, :width]
            # Between spaces, nothing shows which of a short row's cells is the empty one.
            if delimiter == WHITESPACE and (is_short := chunk.iloc[:, -1].isna()).any():
                chunk = chunk.astype(object)
                chunk.loc[is_short] = "NA"
            yield chunk
    except pd.errors.ParserError as error:
        if found := re.search(r"fields in line (\d+)", str(error)):
            raise _too_wide(layout.first + int(found[1]), width) from error
        raise InputError(_OPEN_QUOTE) from error


def _without_blank_rows(chunk: pd.DataFrame) -> pd.DataFrame:
    chunk = chunk.dropna(how="all")
    wordy = chunk[chunk.select_dtypes("number").isna().all(axis=1)]
    rows = zip(wordy.index, wordy.to_numpy(object, na_value=""), strict=True)
    return chunk.drop([n for n, cells in rows if is_blank(tidy(str(cell)) for cell in cells)])


def _values_of(chunks: Iterator[pd.DataFrame], decimal: str, allow_complex: bool) -> pd.DataFrame:
    parts = []
    with progress_bar("Reading", None, "row") as bar:
        for chunk in chunks:
            values = {c: to_values(chunk[c], decimal, allow_complex) for c in chunk}
            parts.append(pd.DataFrame(values))
            bar.update(len(chunk))
    return pd.concat(parts) if parts else pd.DataFrame()
