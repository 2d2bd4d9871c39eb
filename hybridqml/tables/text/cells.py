"""What a cell of text means, alone and among its column's: a number, a gap, or text."""

from __future__ import annotations

import math
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache

import numpy as np
import pandas as pd

from hybridqml.tables.table import Table, retyped

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-", "--", "."}
_MISSING |= {"#null!", "#div/0!", "#value!", "#ref!", "#name?", "#num!"}  # Excel's errors
# Marks of a missing number that can be ordinary values in a column of text.
_WORDS_TOO = {"na", "none", "-", "--"}
_CODE = re.compile(r"[A-Z][A-Z\d]{1,4}")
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
        with suppress(ValueError):
            return complex(cell.replace("i", "j").replace(" ", "").replace("+-", "-"))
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
            if isinstance(cell, str) and tidy(cell).lower() in _WORDS_TOO:
                values[index] = tidy(cell)
    else:
        values = values.astype(complex if any(isinstance(v, complex) for v in values) else float)
    return pd.Series(values[codes], index=column.index, dtype=values.dtype)


def settled(column: pd.Series, decimal: str) -> pd.Series:
    """Return a whole column with numbers and gaps for the strings that stand for them."""
    if column.dtype.kind != "O":
        return column
    counts = column.value_counts(sort=False).to_dict()
    marks = [cell for cell in counts if isinstance(cell, str) and cell.lower() in _WORDS_TOO]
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


def as_written(table: Table, names: list[str]) -> pd.DataFrame:
    """Return columns as the file's text, with their gaps. So 007 is not 7, nor 250.10 250.1."""
    found = table.frame[names]
    cells = table.cells(names).loc[found.index] if table.cells and names else found
    texts = pd.DataFrame({name: _texts(cells[name]) for name in names}, found.index)
    return texts.mask(found.isna() | found.isin([np.inf, -np.inf]))


def _texts(column: pd.Series) -> pd.Series:
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    texts, first = [], dict[str, str]()
    for cell in np.asarray(cells, object if column.dtype.kind != "f" else None):
        text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
        text = text.removesuffix(".0") if isinstance(cell, float | np.floating) else text
        # Cells that look the same, such as two encodings of é, are one value.
        texts.append(first.setdefault(tidy(text), text.strip().rstrip(",; ")))
    return pd.Series(np.array(texts, object)[codes], column.index, object)
