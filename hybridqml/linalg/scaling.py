"""Equilibration, for a matrix that is ill-conditioned through its units.

The circuit solves (R A C) y = R b, and x = C y. C can magnify an error that is small in y, so y is
refined: the circuit solves again for each residual. LAPACK's expert drivers do both.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from hybridqml._inputs import Array, normalise
from hybridqml.errors import warn_accuracy
from hybridqml.linalg.readout import Column, Estimate
from hybridqml.linalg.results import Resources
from hybridqml.linalg.triangle import numerical_rank, triangle_of

_ROUGH_SWEEPS, _FINE_SWEEPS = 12, 1000
_FINE_WORK = 10**9
_BALANCED = 0.003
_MAX_ROUNDS = 64
_EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Scaling:
    """R A C, and the diagonals of R and C. They are powers of two, so nothing is rounded.

    A sparse `matrix` comes with `floor`, a bound under its singular values.
    """

    matrix: Any
    rows: Array
    columns: Array
    floor: float = 0.0

    def adjoint(self) -> Scaling:
        """Return the scaling of A†."""
        return Scaling(self.matrix.conj().T, self.columns, self.rows, self.floor)

    def refine(self, solve: Callable[[Array], Column], rhs: Array, tol: float) -> Column:
        """Return x, given the circuit's solver for the scaled matrix."""
        rhs, widest = self.rows * rhs, float(self.columns.max())
        first = last = solve(rhs)
        y, cost, size = first.x.value, Resources(), _norm(first.x.value)
        classical_factor = first.classical_factor
        for _ in range(_MAX_ROUNDS):
            # The error is that of the last correction. Once that correction is smaller than x in
            # any units, x is as accurate as a solve without scaling, in its shot noise too.
            if 2 * widest * size <= (1 - first.error_bound) * _norm(self.columns * y):
                break
            last = solve(rhs - self.matrix @ y)
            y, cost = y + last.x.value, cost + last.x.resources
            classical_factor |= last.classical_factor
            size, before = _norm(last.x.value), size
            if size >= before:
                break
        x = self.columns * y
        error = widest * size * first.error_bound / max(1 - first.error_bound, _EPSILON)
        error += _norm(self.columns * self._rounding(y, rhs))
        bound = error / (_norm(x) - error) if error < _norm(x) else math.inf if error else 0.0
        if bound > max(tol, first.error_bound):
            warn_accuracy(
                f"A's units differ so much that x is only known to a relative error of {bound:.2g}."
                " Scale its columns to similar sizes, or with shots use more of them."
            )
        bias = None if last.x.bias is None else self.columns * last.x.bias
        estimate = Estimate(x, self.columns * last.x.error, first.x.resources + cost, bias)
        return replace(first, x=estimate, error_bound=bound, classical_factor=classical_factor)

    def _rounding(self, y: Array, rhs: Array) -> Array:
        """Return a bound on each entry's error from the rounding of a residual."""
        residual = 2 * _EPSILON * (abs(self.matrix) @ np.abs(y) + np.abs(rhs))
        if self.floor:
            return np.full(len(y), _norm(residual) / self.floor / math.sqrt(len(y)))
        return np.asarray(np.abs(np.linalg.pinv(self.matrix)) @ residual)


def equilibrate(matrix: Any, precision: float, least_squares: bool) -> Scaling | None:
    """Return a scaling that leaves x unchanged, or `None` if none would help."""
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    if not least_squares:
        rows, columns = _balance(abs(matrix))
    # Scaling rows would change the best fit, and scaling columns the shortest one.
    elif _has_independent_columns(matrix, precision):
        columns = 1 / _lengths(matrix)
    elif _has_independent_columns(matrix.T, precision):
        rows = 1 / _lengths(matrix.T)
    rows[:], columns[:] = (2.0 ** np.round(np.log2(scales)) for scales in (rows, columns))
    if np.ptp(rows) == 0 and np.ptp(columns) == 0:
        return None
    return Scaling(_scaled(matrix, rows, columns), rows, columns)


def _scaled(matrix: Any, rows: Array, columns: Array) -> Any:
    product = matrix * rows[:, None] * columns
    return product.tocsr() if scipy.sparse.issparse(product) else product


def _balance(sizes: Any) -> tuple[Array, Array]:
    """Bring every row and column to length 1 (Ruiz, 2001). A symmetric matrix stays symmetric."""
    rows = columns = left = right = np.ones(sizes.shape[0])
    is_symmetric = (abs(sizes - sizes.T) - 1e-6 * sizes).max() <= 0
    for _ in range(_ROUGH_SWEEPS):  # by their largest entries, whose squares could overflow
        by_row, by_column = (_or_one(_largest(sizes, axis)) ** -0.5 for axis in (1, 0))
        sizes = _scaled(sizes, by_row, by_column)
        rows, columns = rows * by_row, columns * by_column
    squares = sizes**2
    for _ in range(min(_FINE_SWEEPS, _FINE_WORK // (sizes.size or 1))):
        across, down = _or_one(left * (squares @ right)), _or_one(right * (left @ squares))
        spread = np.abs(np.log([across, down])).max()
        # Scales only run away for a pattern of zeros that is singular whatever the entries.
        if spread < _BALANCED or max(left.max(), right.max()) > 1e60:
            break
        left, right = left / np.sqrt(across), right / np.sqrt(down)
    rows, columns = rows * np.sqrt(left), columns * np.sqrt(right)
    return rows, rows if is_symmetric else columns


def _largest(sizes: Any, axis: int) -> Array:
    found = sizes.max(axis=axis)
    return np.ravel(found.toarray() if scipy.sparse.issparse(found) else found)


def _has_independent_columns(matrix: Array, precision: float) -> bool:
    if len(matrix) < (count := int(matrix.any(axis=0).sum())):
        return False
    scaled = triangle_of(matrix / _lengths(matrix))
    return numerical_rank(scaled, scipy.linalg.svdvals(scaled), precision) == count


def _lengths(matrix: Array) -> Array:
    return _or_one(np.array([_norm(column) for column in matrix.T]))


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 1e-300, sizes, 1.0)


def _norm(vector: Array) -> float:
    return normalise(vector)[1]
