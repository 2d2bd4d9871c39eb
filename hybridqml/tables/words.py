"""What a column of text holds: categories, or something that only passes for them."""

from __future__ import annotations

import re
import unicodedata

import pandas as pd

FEW_VALUES = 20

_DAY, _MONTH, _YEAR = r"(0?[1-9]|[12]\d|3[01])", r"(0[1-9]|1[0-2])", r"(19|20)\d\d"
SHORT_DATE = re.compile(rf"({_DAY}|{_YEAR})[-/.]{_MONTH}\.?|{_MONTH}[-/.]{_YEAR}")
WITH_UNITS = "numbers with a unit that is unknown, or not the same throughout"

_DATE = re.compile(r"\d{1,4}[-/.:]\d\d?[-/.:]\d{1,4}")
_AMOUNT = re.compile(r"-?([$€£¥] ?-?[\d.,]+\w?|[\d.,]+ ?[%$€£¥]|\d+[.,]\d+ ?[^\W\d]+)")
_MOST_CATEGORIES = 100
_ROWS_PER_CATEGORY = 10


def other_than_categories(column: pd.Series) -> str | None:
    """Return what a column holds, if it is not a set of categories."""
    values = [str(value) for value in column.dropna().unique()]
    sample = values[:FEW_VALUES]
    if all(map(_DATE.match, sample)):
        return "dates"
    if 2 * sum(bool(_AMOUNT.fullmatch(value)) for value in sample) > len(sample):
        return WITH_UNITS
    return "too many values" if len(values) > max(FEW_VALUES, len(column) / 2) else None


def is_worth_encoding(column: pd.Series) -> bool:
    """Return whether to advise a feature for each value. Surnames recur, but too seldom."""
    most = max(FEW_VALUES, min(_MOST_CATEGORIES, len(column) / _ROWS_PER_CATEGORY))
    are_dates = all(SHORT_DATE.fullmatch(str(value)) for value in column.dropna().unique())
    return column.nunique() <= most and not are_dates


def look_alikes(column: pd.Series) -> tuple[str, str] | None:
    """Return two values that differ only in case, width or a last full stop."""
    seen: dict[str, str] = {}
    for value in map(str, column.dropna().unique()):
        key = unicodedata.normalize("NFKC", value).casefold().rstrip(".")
        if seen.setdefault(key, value) != value:
            return seen[key], value
    return None
