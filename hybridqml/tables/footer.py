"""Rows below the header that are no data: totals, means, remarks, and the header again."""

from __future__ import annotations

import re
from itertools import product

import numpy as np
import pandas as pd

from hybridqml.errors import InputError
from hybridqml.tables.options import ReadOptions
from hybridqml.tables.table import all_retyped, counts_rows, is_text
from hybridqml.tables.words import is_mostly_numbers

_MAX_ROWS = 12
_MIN_BODY = 3
# A match counts as a footer if a row of data would match with less than this probability.
_COINCIDENCE = 1e-4
_TOTAL = re.compile(r"(?i)(grand |column )?(totals?|sum|summe|gesamt|means?|averages?|avg)[:.]?")
_SUBTOTAL = re.compile(r"(?i)sub[ -]?totals?\b.*")
# These can be names too, as Max is, so they count only below a total.
_STATISTIC = re.compile(r"(?i)(count|n|median|min\w*|max\w*|std[ .]*(dev)?|sd|var\w*|\d+%)[:.]?")


def without_footer(frame: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Return the rows above the footer. A matrix keeps its rows, for one may be a sum by right."""
    count = options.skip_footer
    if count is None:
        frame = _without_subtotals(frame, notes)
        counts = range(min(_MAX_ROWS, len(frame) - _MIN_BODY), 0, -1)
        count = next((rows for rows in counts if _is_footer(frame, rows)), 0)
        if count and options.is_matrix:
            notes.append(f"kept the last {count} row(s), which may be totals; see --skip-footer.")
            return frame
        if count:
            notes.append(
                f"left out the last {count} row(s), which are totals, means or remarks; "
                "--skip-footer 0 keeps them."
            )
    if count >= len(frame):
        raise InputError(f"--skip-footer {count} leaves none of its {len(frame)} rows. Use less.")
    return all_retyped(frame[:-count]) if count else frame


def without_repeated_headers(
    frame: pd.DataFrame, header: pd.Series, notes: list[str]
) -> pd.DataFrame:
    """Return several tables with one header as one, without the titles and totals between them."""
    if (names := header.dropna()).empty or (not is_text(names).any() and counts_rows(names)):
        return frame  # pandas' column numbers can be data too
    repeats = np.ones(len(frame), bool)
    for place, name in names.items():
        cases = [name, str(name).lower(), str(name).upper(), str(name).title()]
        if not (repeats := repeats & frame[place].isin(cases).to_numpy()).any():
            return frame
    skipped, has_numbers = repeats.copy(), any(is_mostly_numbers(frame[k]) for k in frame)
    for row, step in product(np.flatnonzero(repeats), (-1, 1)):
        while 0 <= (row := row + step) < len(frame) and not skipped[row]:
            cells = frame.iloc[row]
            is_units = step == 1 and has_numbers and is_text(cells.dropna()).all()
            is_total = any(map(_TOTAL.fullmatch, cells[is_text(cells)]))
            if not (is_units or is_total or _is_remark(cells)):
                break
            skipped[row] = True
    notes.append(
        f"the header is repeated in row {frame.index[repeats][0]}, so joined the tables, and "
        f"skipped {skipped.sum():,} row(s) of headers, titles or totals between them."
    )
    return all_retyped(frame[~skipped])


def _without_subtotals(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    text = frame.select_dtypes(object)
    labels = [cell for name in text for cell in text[name].unique() if _SUBTOTAL.match(str(cell))]
    rows = text.isin(labels).any(axis=1)
    if not 0 < rows.sum() <= len(frame) / 2:
        return frame
    notes.append(f"left out {rows.sum():,} row(s) of subtotals; --skip-footer 0 keeps them.")
    return all_retyped(frame[~rows])


def _is_footer(frame: pd.DataFrame, rows: int) -> bool:
    body = frame.iloc[:-rows]
    first, *rest = (row for _, row in frame.iloc[-rows:].iterrows())
    is_count = bool(rest) and (first[~is_text(first)] == len(body)).all()  # as describe() begins
    if _sums_up(first, body) or (is_count and _sums_up(rest[0], body)):
        return True
    if (words := first[is_text(first)]).size != 1:
        return False
    column = body[words.index[0]]
    if _TOTAL.fullmatch(words.iloc[0]):
        is_start = not any(_TOTAL.fullmatch(str(cell)) for cell in column.unique())
    else:
        is_start = _is_remark(first) and not is_text(column).any()
    return is_start and all(_is_remark(row) or _is_labelled(row) for row in rest)


def _is_remark(row: pd.Series) -> bool:
    return bool(len(row) > 1 and row.notna().sum() == 1 and is_text(row).any())


def _is_labelled(row: pd.Series) -> bool:
    return any(_TOTAL.fullmatch(word) or _STATISTIC.fullmatch(word) for word in row[is_text(row)])


def _sums_up(row: pd.Series, body: pd.DataFrame) -> bool:
    """Return whether a row's numbers are their columns' sums or means, and hardly by chance."""
    chance, sums, matches, misses = 1.0, 0, 0, 0
    for name, value in row.items():
        if body[name].dtype.kind != "f" or isinstance(value, str) or not np.isfinite(value):
            continue
        values = body[name].to_numpy()
        values = values[np.isfinite(values)]
        is_index = str(name).lower() == "index" or (len(body) > 3 and counts_rows(body[name]))
        if len(values) < _MIN_BODY or not np.ptp(values) or is_index:
            continue
        with np.errstate(over="ignore", invalid="ignore"):
            total, mean, spread = values.sum(), values.mean(), values.std()
            slack = _last_digit(value.real) / 2 + 1e-6 * abs(value)
            is_sum = abs(value - total) <= slack + 1e-4 * abs(total) and abs(total - mean) > slack
            if is_sum or abs(value - mean) <= slack:
                range_of_data = max(spread, abs(total - mean) ** 2 / spread if is_sum else 0)
                if spread:
                    chance *= min(2 * slack / range_of_data, 1)
                if is_sum:
                    sums += 1
                matches += 1
            elif (misses := misses + 1) > len(row) / 3:
                return False
    # A designed experiment may end at its centre point, but its response is not the mean.
    return matches > 1 and misses <= sums // 2 and chance < _COINCIDENCE


def _last_digit(value: float) -> float:
    places = next((places for places in range(15) if round(value, places) == value), 15)
    return 10.0**-places
