"""What was read, in a few lines. A person sees in them what no rule can."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hybridqml._files import printable
from hybridqml.tables.problems import listed
from hybridqml.tables.table import Table, is_gap, is_whole, retyped

_MOST_LINES = 12
_LONGEST_NAME = 30
_LONGEST_VALUE = 16

Columns = Mapping[str, pd.Series]


def of_whole(table: Table) -> list[str]:
    """Return the summary of a table from which no columns were chosen, such as a matrix."""
    rows, width = (table.frame if table.sparse is None else table.sparse).shape
    heading = f"Read {table.source}: {_counted(rows, 'row')}, {_counted(width, 'column')}."
    columns = dict(table.frame.items())
    if table.sparse is not None:
        columns = {"listed entries": pd.Series(table.sparse.data)} if table.sparse.nnz else {}
    most = 1 if all(name.startswith("column ") for name in columns) else _MOST_LINES
    return [heading, *_describe(columns, slice(None), {}, most)]


def of_chosen(
    table: Table, columns: Columns, rows: pd.Series, features: int, roles: Mapping[str, str]
) -> list[str]:
    """Return the summary of some columns and rows. `roles` has the columns that are no feature."""
    facts = [f"{rows.sum():,} of {_counted(len(rows), 'row')}", _counted(features, "feature")]
    facts += [f"{role} {name!r}" for name, role in roles.items()]
    return [f"Read {table.source}: {', '.join(facts)}.", *_describe(columns, rows, roles)]


def _describe(
    columns: Columns, rows: Any, roles: Mapping[str, str], most: int = _MOST_LINES
) -> list[str]:
    """Return a line for each column, or for `most` of them and one for the rest.

    Kinds and ranges are those of the `rows` that are kept, and gaps are counted in all rows.
    """
    gaps = {name: int(is_gap(column).sum()) for name, column in columns.items()}
    # Where not all fit, those that are likeliest to surprise come first.
    ranked = sorted(columns, key=lambda n: (n not in roles, columns[n].dtype != "O", not gaps[n]))
    shown = set(ranked if len(ranked) <= most else ranked[: max(most - 1, 0)])
    lines = [["column", "kind", "range", "gaps"]]
    for name in filter(shown.__contains__, columns):
        role = f" ({roles[name]})" if name in roles else ""
        title = printable(_cut(name, _LONGEST_NAME)) + role
        lines.append([title, *_content([columns[name]], rows), f"{gaps[name]:,}"])
    if rest := [name for name in columns if name not in shown]:
        title = f"{len(rest):,} more" if shown else f"all {len(rest):,}"
        content = _content([columns[name] for name in rest], rows)
        lines.append([title, *content, f"{sum(gaps[name] for name in rest):,}"])
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    return ["  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _content(columns: Sequence[pd.Series], rows: Any) -> tuple[str, str]:
    """Return the kind and the range that the columns have together."""
    kinds, ends, values = set(), [], []
    for column in (retyped(each[rows].dropna()) for each in columns):
        if column.empty:
            kinds.add("empty")
        elif column.dtype.kind == "O":
            kinds.add("text")
            values = [_cut(str(value), _LONGEST_VALUE) for value in column.unique()]
        elif column.dtype.kind == "c":
            kinds.add("complex (sizes)")
            ends += [column.abs().min(), column.abs().max()]
        else:
            kinds.add("whole numbers" if is_whole(column) else "numbers")
            ends += [column.min(), column.max()]
    kind = ", ".join(sorted(kinds - {"whole numbers"} if "numbers" in kinds else kinds))
    if ends:
        return kind, f"{_shown(np.min(ends))} to {_shown(np.max(ends))}"
    if values and len(columns) == 1:
        return kind, f"{_counted(len(values), 'value')}: {listed(values, 3)}"
    return kind, ""


def _shown(number: float) -> str:
    return f"{number:z.0f}" if 1e5 <= abs(number) < 1e12 else f"{number:z.6g}"


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"
