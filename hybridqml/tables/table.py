"""What every format is read into, and how large that may be."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from hybridqml.errors import HybridQMLError, InputError, LimitError

MAX_BYTES = 2**30  # unpacked
MAX_CELLS = 50_000_000
MAX_COLUMNS = 4096


@dataclass
class Table:
    """Columns of numbers, with NaN for gaps and strings for text, indexed by the file's rows."""

    source: str
    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    summary: list[str] = field(default_factory=list)  # of the rows and columns that were chosen
    likely_decimal: str | None = None
    is_bundled: bool = False
    has_label: bool = False  # its last column is known not to be a feature
    sparse: Any = None  # in place of `frame`, for a square matrix that the file lists by entry
    # Returns the named columns as the file has them, before any cell was read as a number.
    cells: Callable[[list[str]], pd.DataFrame] | None = None


def check_bytes(size: int, limit: int = MAX_BYTES) -> None:
    """Refuse content that is too large."""
    if size > limit:
        raise LimitError(f"it is past the limit of {limit >> 20:,} MiB once unpacked. Shorten it.")


def check_size(rows: float, columns: int) -> None:
    """Refuse a table that is too large."""
    if rows * columns > MAX_CELLS or columns > MAX_COLUMNS:
        raise LimitError(
            f"about {rows:,.0f} rows of {columns:,} columns are past the limit of {MAX_CELLS:,} "
            f"cells or {MAX_COLUMNS:,} columns. Use fewer rows or columns."
        )


@contextmanager
def read_as(kind: str) -> Iterator[None]:
    """Turn a library's complaint into ours. They have no common base class for a damaged file."""
    try:
        yield
    except (HybridQMLError, UnicodeError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"it is not {kind} ({reason}). Save it again.") from error


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """Number the rows, and any unnamed columns, from 1."""
    if frame.empty:
        raise InputError("it has no rows. Check the file.")
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return frame.rename(columns=lambda c: c if isinstance(c, str) else f"column {c + 1}")


def is_text(column: pd.Series) -> pd.Series:
    """Return which cells are neither a number nor a gap."""
    if column.dtype.kind in "biufc":
        return pd.Series(False, column.index)
    return column.map(lambda cell: isinstance(cell, str)).astype(bool)


def is_gap(column: pd.Series) -> pd.Series:
    """Return which cells are missing or infinite."""
    if column.dtype.kind in "fc":
        return ~np.isfinite(column)
    return column.isna() | column.isin([np.inf, -np.inf])


def is_whole(column: pd.Series) -> bool:
    """Return whether a column holds whole numbers, and nothing else."""
    return column.dtype.kind == "f" and bool((column == column.round()).all())


def counts_rows(values: Any) -> bool:
    """Return whether numbers go up in ones from 0 or 1."""
    values = np.asarray(values)
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def retyped(column: pd.Series) -> pd.Series:
    """Return a column as floats, if no text is left in it."""
    if column.dtype.kind in "fc" or is_text(column).any():
        return column
    return column.astype(complex if any(isinstance(c, complex) for c in column) else float)


def all_retyped(frame: pd.DataFrame, gaps: Sequence[object] = ()) -> pd.DataFrame:
    """Do that for every column, once rows have been taken out, or the cells that mark `gaps`."""
    return pd.DataFrame({name: retyped(c.mask(c.isin(gaps))) for name, c in frame.items()})


def from_typed(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Return a frame of any dtypes as the table's: numbers, NaN and strings."""
    columns, frame = {}, numbered(frame)
    table.cells = frame.__getitem__
    for name, column in frame.items():
        if column.dtype.kind in "biufc":
            columns[name] = column.astype(complex if column.dtype.kind == "c" else float)
        else:
            cells = column.astype(object).where(column.notna(), float("nan"))
            columns[name] = retyped(cells.map(_plain).astype(object))
            with suppress(ValueError):  # numbers that were stored as text
                columns[name] = pd.to_numeric(columns[name]).astype(float)
    return pd.DataFrame(columns, copy=False)


def _plain(cell: Any) -> float | str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return float(cell) if isinstance(cell, int | float | Decimal) else str(cell)
