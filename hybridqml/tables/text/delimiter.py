"""What separates the cells of a line."""

from __future__ import annotations

import re
from collections import Counter

from hybridqml.tables.options import WHITESPACE
from hybridqml.tables.text.cells import is_number
from hybridqml.tables.text.rows import split_rows

NO_DELIMITER = "\x1f"

_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE, NO_DELIMITER)  # earlier ones win a tie
_JUDGED_LINES = 200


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
