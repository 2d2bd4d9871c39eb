"""Where a table sits in its file: the delimiter, the header and the first row of data."""

from __future__ import annotations

import csv
import re
from collections import Counter
from dataclasses import dataclass

from hybridqml.data.cells import is_missing, is_number, tidy
from hybridqml.data.options import WHITESPACE, ReadOptions
from hybridqml.errors import InputError

NO_DELIMITER = "\x1f"

_JUDGED_LINES = 200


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

    def score(delimiter: str) -> tuple[float, bool]:
        rows = [row for row in split_rows(lines[:_JUDGED_LINES], delimiter) if any(row)]
        rows = [row for row in rows if any(map(is_number, row))]
        if not rows:
            return 0.0, False
        width, even = Counter(map(len, rows)).most_common(1)[0]
        # A wrong delimiter leaves the right one inside the cells, between numbers.
        cells = [cell for row in rows for cell in row if cell]
        mixed = sum(
            not is_number(cell) and bool(re.search(r"[;\t|]|\d,|,\d", cell)) for cell in cells
        )
        spaced = sum(
            len(parts := c.split()) > 1 and all(map(is_number, parts)) and not is_number(c)
            for c in cells
        )
        return even * (1 - (mixed + spaced) / len(cells)), width > 1

    candidates = ["\t", ";", ",", "|", WHITESPACE, NO_DELIMITER]
    best = max(candidates, key=score)
    has_columns = score(best)[1]
    if best == "," and has_columns and _could_be_one_column(lines):
        header = next(row for row in split_rows(lines, ",") if any(row))
        if decimal == "," or (len(header) == 1 and decimal != "."):
            return NO_DELIMITER
    return best if has_columns else _text_only_delimiter(lines, score(best)[0])


def _could_be_one_column(lines: list[str]) -> bool:
    body = [line.strip() for line in lines if re.match(r"\s*[+-]?\d", line)]
    return bool(body) and all(re.fullmatch(r"[+-]?\d+(,\d+(e[+-]?\d+)?)?", x, re.I) for x in body)


def _text_only_delimiter(lines: list[str], numeric_rows: float) -> str:
    if numeric_rows:
        return NO_DELIMITER
    return max("\t;,", key=lambda delimiter: sum(delimiter in line for line in lines))


def detect_layout(rows: list[list[str]], options: ReadOptions, notes: list[str]) -> Layout:
    """Find the header and the data among the first rows, below any title."""
    filled = [index for index, row in enumerate(rows) if any(row)]
    with_numbers = [index for index in filled if any(map(is_number, rows[index]))]
    if not with_numbers:
        raise InputError(
            f"it {'has no rows of numbers' if filled else 'is empty'}. Check the file."
        )
    body = [rows[index] for index in with_numbers[len(with_numbers) // 4 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    used = [c for c in range(width) if any(_cell(row, c) for row in body)]
    numeric = [c for c in used if 2 * sum(is_number(_cell(row, c)) for row in body) >= len(body)]

    def is_data(row: list[str]) -> bool:
        cells = [_cell(row, column) for column in numeric or used]
        gaps = sum(map(is_missing, filter(None, cells)))
        return any(map(is_number, cells)) or gaps == len(cells)

    def is_full(row: list[str]) -> bool:
        named = sum(bool(_cell(row, column)) for column in used)
        return named >= len(used) or (named == len(used) - 1 and (len(row) >= width or named > 1))

    # A title can hold a number too, but it is ragged or has words where the numbers belong.
    def is_title(index: int) -> bool:
        later = [rows[i] for i in filled if i > index][:3]
        has_words = any(not is_number(cell) and not is_missing(cell) for cell in rows[index])
        ragged = sum(map(bool, rows[index])) != len(used)
        return has_words and (
            ragged
            or rows[index][0].startswith("#")
            or any(not is_data(r) and is_full(r) for r in later[:1])
        )

    start = next(
        (
            i
            for i in filled
            if is_data(rows[i]) and not (is_title(i) and not _reads_as_data(rows[i], numeric))
        ),
        with_numbers[0],
    )
    above = [index for index in filled if index < start]
    below = [rows[index] for index in filled if index > start]
    header = None
    if above and is_full(rows[above[-1]]):
        header = above.pop()
        if options.header is False:
            start, header = header, None
        elif (
            above
            and above[-1] == header - 1
            and len(used) > 2
            and _is_heading(rows[above[-1]], rows[header])
        ):
            raise InputError(
                f"rows {above[-1] + options.skip_rows + 1} and {header + options.skip_rows + 1} "
                "both look like a header. Delete one, or pass --skip-rows."
            )
    elif options.header or (
        options.header is None and _is_numbered_header(rows[start], below, numeric)
    ):
        header, start = start, start + 1
    if above:
        notes.append(f"skipped {len(above)} row(s) of text above the table.")
    width = max(
        [width, *(len(rows[i]) for i in filled if i == header and not rows[i][0].startswith("#"))]
    )
    return Layout(start, width, None if header is None else _names(rows[header], width, len(used)))


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _reads_as_data(row: list[str], numeric: list[int]) -> bool:
    return 2 * sum(is_number(_cell(row, column)) for column in numeric) > len(numeric)


def _is_heading(row: list[str], header: list[str]) -> bool:
    """Return whether a row fills the same columns as the header, in terms as short."""
    return [bool(cell) for cell in row] == [bool(cell) for cell in header] and not row[
        0
    ].startswith("#")


def _is_numbered_header(row: list[str], below: list[list[str]], numeric: list[int]) -> bool:
    """Return whether a row is pandas' header for unnamed columns: 0, 1, 2 and so on."""
    cells = row[1:] if not row[0] else row
    numbers = [cell for cell in cells if is_number(cell)]
    if not below or numbers != [str(index) for index in range(len(numbers))]:
        return False
    if not row[0] or any(_cell(row, c) and not is_number(row[c]) for c in numeric):
        return cells[: len(numbers)] == numbers
    if len(numbers) < 2 or len(below) < max(len(numbers), 3):
        return False
    if len(numbers) > 2 and all(re.search("[.,]", "".join(other)) for other in below):
        return True
    if len(numbers) == 2 and not all(re.search("[.,]", _cell(other, 0)) for other in below):
        return False
    raise InputError(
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
