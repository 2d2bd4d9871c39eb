"""Whether a point or a comma marks the decimals."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from hybridqml.errors import InputError
from hybridqml.tables.problems import Problem, TableError
from hybridqml.tables.text.cells import is_missing, marks_that_read, split_unit, to_number
from hybridqml.tables.words import SHORT_DATE

_OTHER = {".": ",", ",": "."}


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
            "Use one of them throughout, or pass --decimal and --drop the other columns."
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
    return TableError(Problem(f"{text}{', or '.join(readings)}.", fix, is_toss_up=not is_grouped))
