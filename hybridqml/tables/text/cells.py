"""What one cell of text means: a number, a gap, or text."""

from __future__ import annotations

import math
import re
import unicodedata
from functools import lru_cache

import numpy as np
import pandas as pd

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-", "--", "."}
_MISSING |= {"#null!", "#div/0!", "#value!", "#ref!", "#name?", "#num!"}  # Excel's errors
# Marks of a missing number that can be ordinary values in a column of text.
WORDS_TOO = {"na", "none", "-", "--"}
_TRUTH = {"true": 1.0, "false": 0.0}
_INVISIBLE = str.maketrans({"−": "-", "–": "-", "\u200b": None, "\ufeff": None})
_FULL_WIDTH = str.maketrans("．，＋－", ".,+-")  # Python reads such digits by itself
_DEBIT = re.compile(r"\((.+)\)|(.+)-")
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}(?:[\s'’]\d{3})+(?:[.,]\d*)?")
_PLAIN = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:\{other}\d{{3}})+(?:\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_CURRENCY = r"[A-Z]{0,2}\$|[¢£¥\u20a0-\u20bf]|USD|EUR|GBP|CHF|JPY"
_AMOUNT = re.compile(
    rf"([+-]?)\s?(?:({_CURRENCY})\s*)?([+-]?[\d.,](?:[\d.,'’\s]*\d)?)\s*({_CURRENCY}|%)?"
)


def tidy(cell: str) -> str:
    """Strip the padding, look-alike characters and spare delimiters that editors leave."""
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE).strip().rstrip(",; "))


def is_missing(cell: str) -> bool:
    """Return whether a tidy cell marks a missing value."""
    return cell.lower() in _MISSING


def signed(cell: str) -> str:
    """Return (5) or 5-, as ledgers write a negative number, with a minus sign before it."""
    return f"-{found[1] or found[2]}" if (found := _DEBIT.fullmatch(cell)) else cell


def split_unit(cell: str) -> tuple[str, str]:
    """Return an amount's number, and its currency or "%". Any other cell has the unit ""."""
    found = _AMOUNT.fullmatch(signed(cell))
    if not found or bool(found[2]) == bool(found[4]):
        return cell, ""
    return found[1] + found[3], found[2] or found[4]


def to_number(cell: str, decimal: str, allow_complex: bool = False) -> float | complex | None:
    """Return a tidy cell's value, NaN if it is missing, or `None` if it is text."""
    if is_missing(cell):
        return math.nan
    if cell.lower() in _TRUTH:
        return _TRUTH[cell.lower()]
    cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
    thousands = "," if decimal == "." else "."
    if _SPACED_THOUSANDS.fullmatch(cell):
        cell = re.sub(r"[\s'’]", "", cell)
    elif _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(thousands, "")
    if thousands in cell:
        return None
    cell = cell.replace(decimal, ".")
    if _PLAIN.fullmatch(cell):
        return float(cell)
    if allow_complex and re.search(r"[\d.][ij]\)?$", cell):
        try:
            return complex(cell.replace("i", "j").replace(" ", "").replace("+-", "-"))
        except ValueError:
            return None
    return None


def is_number(cell: str) -> bool:
    """Return whether a tidy cell is a number or an amount, under either decimal mark."""
    return bool(marks_that_read(cell))


@lru_cache(maxsize=2**14)  # finding the layout asks about each cell many times
def marks_that_read(cell: str) -> str:
    """Return the decimal marks under which a tidy cell is a number or an amount."""
    if cell.isdecimal():
        return ".,"
    bare = split_unit(cell)[0]
    marks = "" if is_missing(bare) else ".,"
    return "".join(mark for mark in marks if to_number(bare, mark, True) is not None)


def to_values(column: pd.Series, decimal: str, allow_complex: bool = False) -> pd.Series:
    """Return part of a column as numbers, with strings for what only the whole can settle."""
    if column.dtype.kind in "biuf":
        return column.astype(float)

    def value(cell: object) -> object:
        number = to_number(tidy(cell), decimal, allow_complex) if isinstance(cell, str) else cell
        return tidy(str(cell)) if number is None else number

    codes, cells = pd.factorize(column, use_na_sentinel=False)
    values = np.array([value(cell) for cell in cells], dtype=object)
    if any(isinstance(item, str) for item in values) or pd.isna(values).all():
        for index, cell in enumerate(cells):
            if isinstance(cell, str) and tidy(cell).lower() in WORDS_TOO:
                values[index] = tidy(cell)
    else:
        values = values.astype(complex if any(isinstance(v, complex) for v in values) else float)
    return pd.Series(values[codes], index=column.index, dtype=values.dtype)
