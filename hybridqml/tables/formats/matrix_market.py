"""Matrix Market. SciPy reads it, but takes much that is damaged in silence, so we check first."""

from __future__ import annotations

import io
import re
from array import array
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.io

from hybridqml.errors import LimitError
from hybridqml.tables.table import MAX_CELLS, check_size, read_as

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_DIAGONALS = {"symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read_matrix_market(text: io.TextIOBase) -> Any:
    """Return a NumPy array, or a sparse one for the coordinate format."""
    lines = (line.strip() for line in text)
    # SciPy would cut 1.5 down to 1 in a file that claims integers.
    banner = re.sub(r"(?i)\b(unsigned-)?integer\b", "real", next(filter(None, lines)))
    rows = (line.split() for line in lines if line and not line.startswith("%"))
    kind = banner.lower().split()
    with read_as("valid Matrix Market"):
        size = [int(cell) for cell in next(rows, [])]
        _check_shape(kind, size)
        content = io.StringIO(f"{banner}\n{' '.join(map(str, size))}\n")
        content.seek(0, io.SEEK_END)
        content.writelines(_checked_entries(kind, size, rows))
        content.seek(0)
        return scipy.io.mmread(content, spmatrix=False)


def _check_shape(kind: list[str], size: list[int]) -> None:
    numbers = 3 if "coordinate" in kind else 2
    if len(size) != numbers or min(size[:2]) < 1:
        raise ValueError("its size line is missing, or gives no rows or columns")
    if kind[-1] in _DIAGONALS and size[0] != size[1]:
        raise ValueError(f"a {kind[-1]} matrix must be square")
    if "coordinate" not in kind:
        check_size(*size)
    elif max(size) > MAX_CELLS:
        raise LimitError(f"it is past the limit of {MAX_CELLS:,} rows or entries. Use fewer.")


def _checked_entries(
    kind: list[str], size: list[int], entries: Iterable[list[str]]
) -> Iterator[str]:
    is_listed, side = "coordinate" in kind, _DIAGONALS.get(kind[-1])
    width = 3 if is_listed else 1  # a row, a column and a value, or the value alone
    if "complex" in kind:
        width += 1
    if "pattern" in kind:
        width -= 1
    triangle = size[0] * (size[0] + side) // 2 if side else size[0] * size[1]
    expected, count = size[2] if is_listed else triangle, 0
    below, above = array("q"), array("q")
    for count, entry in enumerate(entries, start=1):
        if len(entry) != width:
            raise ValueError(f"each entry's line must have {width} number(s)")
        if not all(map(_NUMBER.fullmatch, entry)):
            raise ValueError(f"{' '.join(entry)!r} is not a plain number")
        if count > expected:
            raise ValueError(f"it has more than the {expected:,} entries of its size line")
        if is_listed:
            row, column = int(entry[0]), int(entry[1])
            if side and row != column:
                place = max(row, column) * (size[0] + 1) + min(row, column)
                (below if row > column else above).append(place)
        yield " ".join(cell.removeprefix("+") for cell in entry) + "\n"
    if count != expected:
        raise ValueError(f"it has {count:,} entries where its size line needs {expected:,}")
    if np.isin(below, above).any():
        raise ValueError(f"it lists both triangles, so it must say general, not {kind[-1]}")
