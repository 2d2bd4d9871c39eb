"""Reducing any number of rows to a triangle with the same least squares, and finding the rank."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.linalg

from hybridqml._inputs import Array

MAX_CONDITION = 1e5  # the largest that HHL takes

_CHUNK_ROWS = 4096
_EPSILON = float(np.finfo(np.float64).eps)
# A part of a column above this share of its norm cannot be float64 rounding.
_SURELY_REAL = 1e-12


def triangle_of(blocks: Array | Iterable[Array]) -> Array:
    """Return R of the stacked blocks' QR: at most one row per column, and the same RᵀR.

    Only a few thousand rows are held at a time.
    """
    held: list[Array] = []
    waiting = 0
    for block in [blocks] if isinstance(blocks, np.ndarray) else blocks:
        if waiting >= _CHUNK_ROWS:
            held, waiting = [_reduced(held)], 0
        held.append(block)
        waiting += len(block)
    return _reduced(held)


def _reduced(blocks: list[Array]) -> Array:
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def chunks_of(rows: int, size: int = _CHUNK_ROWS) -> Iterator[slice]:
    """Yield the slices that cover this many rows."""
    return (slice(start, start + size) for start in range(0, rows, size))


def numerical_rank(matrix: Array, singular_values: Array, precision: float | Array) -> int:
    """Return the rank of data that was rounded to `precision`, which may be given per column."""
    rounding = 8 * matrix.shape[1] * _EPSILON
    rank = int((singular_values > rounding * singular_values[0]).sum())
    if rank and singular_values[-1] * MAX_CONDITION < singular_values[0]:
        matrix = triangle_of(matrix)  # the same norms and singular values, from few rows
        if singular_values[rank - 1] * MAX_CONDITION < singular_values[0]:
            rank = min(rank, scaled_rank(matrix, precision, rounding))
        # A large unit or offset, as in a timestamp, can push a real column below the rounding.
        rank = max(rank, scaled_rank(matrix, np.maximum(precision, _SURELY_REAL), rounding))
    return rank


def scaled_rank(matrix: Array, precision: float | Array, empty: float = _EPSILON / 4) -> int:
    """Return the rank with unit columns, where a small unit is not mistaken for dependence."""
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms <= empty * norms.max()] = np.inf
    tolerance = np.maximum(4 * precision, 8 * matrix.shape[1] * _EPSILON)
    largest = scipy.linalg.svdvals(matrix / norms)[0]
    return int((scipy.linalg.svdvals(matrix / (norms * tolerance)) > largest).sum())
