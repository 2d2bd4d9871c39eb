"""Weka's ARFF, dense or sparse."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from itertools import islice

import arff
import pandas as pd

from hybridqml.tables.table import all_retyped, check_size, numbered, read_as
from hybridqml.tables.text.cells import is_number, split_unit, to_values
from hybridqml.tables.text.names import distinct

_CHUNK_CELLS = 1_000_000
_ATTRIBUTE = re.compile(
    r"""@attribute\s+("[^"]*"|'(?:[^'\\]|\\.)*'|[^\s{]+)\s*(.+)""", re.IGNORECASE
)


def is_arff(head: str) -> bool:
    """Return whether the first line that is no comment declares a relation."""
    lines = (line.strip() for line in head.splitlines())
    return next((x for x in lines if x and x[0] != "%"), "").lower().startswith("@relation")


def read_arff(text: io.TextIOBase) -> pd.DataFrame:
    """Return the attributes as columns. Nominal values that are all numbers count as numbers."""
    with read_as("valid ARFF"):
        content = arff.load(_with_plain_types(text), return_type=arff.DENSE_GEN)
        attributes, parts, rows = content["attributes"], [], 0
        while chunk := list(islice(content["data"], _CHUNK_CELLS // len(attributes) + 1)):
            check_size(rows := rows + len(chunk), len(attributes))
            cells = pd.DataFrame(chunk, dtype=object)
            parts.append(pd.DataFrame({i: _values(cells[i], attributes[i][1]) for i in cells}))
    frame = numbered(pd.concat(parts) if parts else pd.DataFrame())
    return all_retyped(frame).set_axis(distinct(name for name, _ in attributes), axis=1)


def _values(cells: pd.Series, kind: str | list[str]) -> pd.Series:
    if isinstance(kind, list) and not all(
        is_number(v) and not split_unit(v)[1] for v in map(str, kind)
    ):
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
