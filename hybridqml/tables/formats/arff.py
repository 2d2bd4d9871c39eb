"""Weka's ARFF, dense or sparse."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from itertools import islice

import arff
import pandas as pd

from hybridqml.tables.table import Table, all_retyped, check_size, numbered, read_as
from hybridqml.tables.text.cells import is_number, split_unit, to_values
from hybridqml.tables.text.names import distinct

_CHUNK_CELLS = 1_000_000
_ATTRIBUTE = re.compile(r"""(?i)@attribute\s+("[^"]*"|'(?:[^'\\]|\\.)*'|[^\s{]+)\s*(.+)""")


def is_arff(head: str) -> bool:
    """Return whether the first line that is no comment declares a relation."""
    lines = (line.strip() for line in head.splitlines())
    return next((x for x in lines if x and x[0] != "%"), "").lower().startswith("@relation")


def read_arff(text: io.TextIOBase, table: Table) -> pd.DataFrame:
    """Return the attributes as columns. Nominal values that are all numbers count as numbers."""
    table.cells = lambda names: _columns(text, names)[names]
    return all_retyped(_columns(text, []))


def _columns(text: io.TextIOBase, as_text: list[str]) -> pd.DataFrame:
    text.seek(0)
    with read_as("valid ARFF"):
        content = arff.load(_with_plain_types(text), return_type=arff.DENSE_GEN)
        names, kinds = zip(*content["attributes"], strict=True)
        kind_of, parts, rows = dict(zip(distinct(names), kinds, strict=True)), [], 0
        while chunk := list(islice(content["data"], _CHUNK_CELLS // len(names) + 1)):
            check_size(rows := rows + len(chunk), len(names))
            cells = pd.DataFrame(chunk, columns=list(kind_of), dtype=object)
            values = {name: _values(cells[name], kind) for name, kind in kind_of.items()}
            parts.append(cells[as_text] if as_text else pd.DataFrame(values))
    return numbered(pd.concat(parts) if parts else pd.DataFrame())


def _values(cells: pd.Series, kind: str | list[str]) -> pd.Series:
    if isinstance(kind, list) and any(split_unit(v)[1] or not is_number(v) for v in map(str, kind)):
        return cells.where(cells.notna(), float("nan"))  # a declared "NA" is no gap
    try:
        return pd.to_numeric(cells).astype(float)
    except (ValueError, OverflowError):
        values = to_values(cells.where(cells.notna(), ""), ".")
        return values.mask(values.isin(["NA", "na"]))


def _with_plain_types(text: io.TextIOBase) -> Iterator[str]:
    """Declare numbers and dates as strings. The library cuts integers, and knows no dates."""
    for line in map(str.strip, text):
        if line.lower().startswith("@relation"):
            yield "@relation table"
        elif found := _ATTRIBUTE.fullmatch(line):
            name, kind = found.groups()
            if kind.startswith("{") != ("}" in kind) or kind.lower().startswith("relational"):
                raise ValueError(f"the type of {name} is not supported")
            yield f"@attribute {name} {kind[: kind.rfind('}') + 1] or 'string'}"
        else:
            yield line
