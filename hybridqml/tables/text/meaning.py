"""Cells whose meaning depends on the rest of their column: amounts, and words such as NA."""

from __future__ import annotations

import math
import re

import pandas as pd

from hybridqml.tables.problems import listed
from hybridqml.tables.table import retyped
from hybridqml.tables.text.cells import WORDS_TOO, split_unit, to_number
from hybridqml.tables.text.names import distinct

_CODE = re.compile(r"[A-Z][A-Z\d]{1,4}")
_DEBIT = re.compile(r"\((\d.*)\)|(\d.*)-")  # negative numbers, as ledgers write them
_HOW = {"%": "5% is read as 0.05", "": "(5) and 5- are read as -5"}


def settle(frame: pd.DataFrame, decimal: str, notes: list[str]) -> None:
    """Give such cells their values in place, and say so once for all columns that are alike."""
    said: dict[str, list[str]] = {}
    for index, name in enumerate(distinct(frame.columns)):
        if (column := frame.iloc[:, index]).dtype.kind == "O":
            values, note = _meanings(column, decimal)
            column = column.mask(column.isin(list(values)), column.map(values))
            frame.isetitem(index, retyped(column))
            said.setdefault(note, []).append(name)
    notes += [f"in {listed(names)}, {note}" for note, names in said.items() if note]


def _meanings(column: pd.Series, decimal: str) -> tuple[dict[str, float], str]:
    """Return the numbers and gaps that a column's strings stand for, and a note."""
    counts = column.value_counts(sort=False).to_dict()
    marks = [cell for cell in counts if isinstance(cell, str) and cell.lower() in WORDS_TOO]
    words = [cell for cell in counts if isinstance(cell, str) and cell not in marks]
    plain = [cell for cell in counts if not isinstance(cell, str)]
    amounts, unit = _amounts(words, decimal, has_numbers=bool(plain))
    others = sum(counts[word] for word in words if word not in amounts)
    # Beside 12%, a plain 15 could be 15% or 1500%.
    if (unit == "%" and any(plain)) or 2 * others > sum(counts.values()):
        amounts = {}
    if amounts or not words:
        how = _HOW.get(unit, f"amounts in {unit} are read as numbers")
        return amounts | dict.fromkeys(marks, math.nan), f"{how}." if amounts else ""
    gaps = {mark: math.nan for mark in marks if mark.lower() == "na"}
    if "NA" in gaps and _are_codes(words):
        del gaps["NA"]
        return gaps, "'NA' is a category like the other codes; --missing NA makes it a gap."
    return gaps, ""


def _amounts(words: list[str], decimal: str, has_numbers: bool) -> tuple[dict[str, float], str]:
    """Return the amounts' values and their unit. Amounts in several units cannot be compared."""
    amounts, units = {}, set()
    for word in words:
        debit = _DEBIT.fullmatch(word) if has_numbers else None
        bare, unit = split_unit(f"-{debit[1] or debit[2]}" if debit else word)
        if (unit or debit) and (value := to_number(bare, decimal)) is not None:
            amounts[word] = value.real / (100 if unit == "%" else 1)
            units.add(unit)
    return (amounts, max(units, default="")) if len(units - {""}) <= 1 else ({}, "")


def _are_codes(words: list[str]) -> bool:
    """Return whether NA would be at home among them, as beside EU and APAC, but not YES and NO."""
    has_twin = any(re.fullmatch("(?!NO|OK)[A-Z]{2}", word) for word in words)
    return has_twin and 2 * sum(bool(_CODE.fullmatch(word)) for word in words) >= len(words)
