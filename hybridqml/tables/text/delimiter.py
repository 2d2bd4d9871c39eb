"""What separates the cells of a line, and what marks the decimals. A comma can do either."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from hybridqml.errors import InputError
from hybridqml.tables.options import WHITESPACE
from hybridqml.tables.problems import Fault, TableError
from hybridqml.tables.text.cells import (
    is_missing,
    is_number,
    marks_that_read,
    split_unit,
    to_number,
)
from hybridqml.tables.text.rows import split_rows
from hybridqml.tables.words import SHORT_DATE

NO_DELIMITER = "\x1f"

_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE, NO_DELIMITER)  # earlier ones win a tie
_JUDGED_LINES = 200
_OTHER = {".": ",", ",": "."}


def detect_delimiter(lines: list[str], decimal: str | None) -> str:
    """Return the delimiter that makes the most even table, with the most numbers in it."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return declared[1]
    lines = [line for line in lines if not re.match(r"[#%]\s", line)] or lines
    scores = {delimiter: _score(lines[:_JUDGED_LINES], delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if not scores[best][0]:
        return _between_words(lines[:_JUDGED_LINES])
    if not scores[best][1]:
        return NO_DELIMITER
    if best == "," and _could_be_one_column(lines):
        first = next(row for row in split_rows(lines, ",") if any(row))
        if decimal == "," or (len(first) == 1 and decimal is None):
            return NO_DELIMITER
    return best


def _between_words(lines: list[str]) -> str:
    """Return a delimiter that nearly every line of a table without numbers has equally often."""
    filled = [line for line in lines if line.strip()]
    for delimiter in _DELIMITERS[:4] if filled else ():
        width, even = Counter(map(len, split_rows(filled, delimiter))).most_common(1)[0]
        if width > 1 and even >= 0.9 * len(filled):
            return delimiter
    return NO_DELIMITER


def _score(lines: list[str], delimiter: str) -> tuple[float, bool]:
    """Return how many rows of numbers come out clean and even, and whether they have columns."""
    rows = [row for row in split_rows(lines, delimiter) if any(map(is_number, row))]
    if not rows:
        return 0.0, False
    width, even = Counter(map(len, rows)).most_common(1)[0]
    if width == 1 and any(re.search(r"\d,\s*$", line) for line in lines):
        return 0.0, False  # spare commas follow cells, so "1,2," is no decimal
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


def detect_decimal(columns: Iterable[Sequence[str]], delimiter: str) -> str:
    """Return the mark. Evidence is a cell that only one mark can read, in a column of numbers."""
    # Spreadsheets write semicolons exactly where the decimal mark is a comma.
    usual = "," if delimiter == ";" else "."
    evidence: dict[str, str] = {}
    doubtful: dict[str, list[str]] = {}
    for column in columns:
        marks = {cell: marks_that_read(cell) for cell in dict.fromkeys(column)}
        numbers = [cell for cell in column if marks[cell]]
        is_text = 2 * len(numbers) < sum(not is_missing(cell) for cell in column)
        if is_text or all(map(SHORT_DATE.fullmatch, numbers)):
            continue
        for cell in dict.fromkeys(numbers):
            if len(marks[cell]) == 1:
                evidence.setdefault(marks[cell], cell)
            elif found := re.search("[.,]", cell):
                # Dollars and pounds are grouped by commas, so $604,000 leaves no doubt.
                is_grouped = usual == "." and split_unit(cell)[1] in ("$", "£")
                doubtful.setdefault("." if is_grouped else found[0], numbers)
    if len(evidence) == 2:
        raise InputError(
            f"it mixes decimal points ({evidence['.']}) and decimal commas ({evidence[',']}). "
            "Use one of them throughout, or pass --decimal to read the others as text."
        )
    if evidence:
        return next(iter(evidence))
    if _OTHER[usual] in doubtful:
        raise _decimals_or_thousands(doubtful[_OTHER[usual]], _OTHER[usual], delimiter)
    return usual if doubtful else "."


def _decimals_or_thousands(column: list[str], mark: str, delimiter: str) -> TableError:
    """Return the doubt about a column in which three digits follow every `mark`."""
    cells = [split_unit(cell)[0] for cell in column]
    example = next(cell for cell in cells if mark in cell)
    plain = [len(bare) for cell in cells if (bare := cell.lstrip("+-")).isdecimal()]
    # Beside 870, 12.480 is grouped: with three decimals the other would be 870.000.
    digits = max(plain, default=0)
    is_grouped = digits == 3 or (digits < 3 and delimiter == ",")
    readings = (f"--decimal {each} for {to_number(example, each, True):.15g}" for each in ".,")
    text = f"in {example}, the {mark!r} could mark decimals or thousands. Pass "
    fix = {"decimal": _OTHER[mark] if is_grouped else mark}
    return TableError(Fault(f"{text}{', or '.join(readings)}.", fix, is_toss_up=not is_grouped))
