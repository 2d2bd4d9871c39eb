"""Cells whose meaning depends on the rest of their column: amounts, and words such as NA."""

from __future__ import annotations

import math
import re

import pandas as pd

from hybridqml.tables.table import retyped
from hybridqml.tables.text.cells import WORDS_TOO, signed, split_unit, to_number

_CODE = re.compile(r"[A-Z][A-Z\d]{1,4}")


def settled(column: pd.Series, decimal: str) -> pd.Series:
    """Return a whole column with numbers and gaps for the strings that stand for them."""
    if column.dtype.kind != "O":
        return column
    counts = column.value_counts(sort=False).to_dict()
    marks = [cell for cell in counts if isinstance(cell, str) and cell.lower() in WORDS_TOO]
    words = [cell for cell in counts if isinstance(cell, str) and cell not in marks]
    values = _amounts(words, [cell for cell in counts if not isinstance(cell, str)], decimal)
    if 2 * sum(counts[word] for word in words if word not in values) > sum(counts.values()):
        values = {}
    if words and not values:  # a column of text
        marks = [m for m in marks if m.lower() == "na" and not (m == "NA" and _are_codes(words))]
    values |= dict.fromkeys(marks, math.nan)
    return retyped(column.mask(column.isin(list(values)), column.map(values)))


def _amounts(words: list[str], plain: list[float], decimal: str) -> dict[str, float]:
    """Return the values of the words that are amounts, if all the column's can be compared."""
    amounts, units = {}, set()
    for word in words:
        bare, unit = split_unit(signed(word))
        # With no plain numbers beside them, (1) and (2) are more likely labels.
        if (unit or plain) and (value := to_number(bare, decimal)) is not None:
            amounts[word] = value.real / (100 if unit == "%" else 1)
            units.add(unit)
    # Beside 12%, a plain 15 could be 15% or 1500%.
    return {} if len(units - {""}) > 1 or ("%" in units and any(plain)) else amounts


def _are_codes(words: list[str]) -> bool:
    """Return whether NA would be at home among them, as beside EU and APAC, but not YES and NO."""
    has_twin = any(re.fullmatch("(?!NO|OK)[A-Z]{2}", word) for word in words)
    return has_twin and 2 * sum(bool(_CODE.fullmatch(word)) for word in words) >= len(words)
