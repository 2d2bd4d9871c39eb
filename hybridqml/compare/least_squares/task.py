"""The regression that every method is run on, and the classical facts that judge them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hybridqml._inputs import (
    Array,
    ArrayLike,
    as_array,
    check_shape,
    precision_of,
    standardize_columns,
)
from hybridqml.errors import InputError
from hybridqml.linalg.hhl.embedding import check_unknowns
from hybridqml.linalg.triangle import chunks_of, numerical_rank, triangle_of

TARGET = 1e-6  # of the starting loss gap


@dataclass(frozen=True)
class Regression:
    """Minimise the mean of (rows · w − targets)², from w = 0.

    Attributes:
        rows: The data. For full batches it is replaced by a few rows with the same loss.
        targets: One value per row.
        batch_size: Rows per step, or `None` for all.
        factor: With `projected`, the loss is ‖factor · w − projected‖² + optimal_loss.
        projected: The targets, in the basis of `factor`'s rows.
        optimal_loss: The lowest loss.
        samples: The rows of the original data.
        features: Its columns, without the intercept.
    """

    rows: Array
    targets: Array
    batch_size: int | None
    factor: Array
    projected: Array
    optimal_loss: float
    samples: int
    features: int

    @property
    def unknowns(self) -> int:
        """The number of weights."""
        return self.factor.shape[1]

    @property
    def curvatures(self) -> Array:
        """The Hessian's non-zero eigenvalues, largest first."""
        return 2 * (self.factor**2).sum(axis=1)

    @property
    def start_gap(self) -> float:
        """The loss above the optimum at w = 0."""
        return float(self.projected @ self.projected)

    def gap(self, weights: Array) -> Array:
        """Return the loss above the optimum, for one weight vector or for rows of them."""
        return ((weights @ self.factor.T - self.projected) ** 2).sum(axis=-1)

    def batches(self, seed: int) -> Iterator[Array | slice]:
        """Yield the rows of each step, reshuffled for every pass over the data."""
        generator = np.random.default_rng(seed)
        while True:
            if self.batch_size is None:
                yield slice(None)
                continue
            order = generator.permutation(len(self.rows))
            # A short last batch would be noisier than the rest, so it is left out.
            for start in range(0, len(order) - self.batch_size + 1, self.batch_size):
                yield order[start : start + self.batch_size]


def make_regression(
    X: ArrayLike, y: ArrayLike, *, standardize: bool, intercept: bool, batch_size: int | None
) -> Regression:
    """Check the data, and find its optimum."""
    (samples, features), shape = check_shape(X, "X", (2,)), check_shape(y, "y", (1, 2))
    check_unknowns(features + intercept, "The model")
    if shape[0] != samples:
        raise InputError(f"X has {samples} rows but y has {shape[0]}. They must match.")
    if shape[1:] not in ((), (1,)):
        raise InputError(f"y has {shape[1]} columns. Compare on one target at a time.")
    data, values = as_array(X, "X", (2,)), as_array(y, "y", (1, 2)).ravel()
    sizes = max(data.max(), -data.min()), np.abs(values).max()
    if max(sizes) > 1e100:
        raise InputError("The data holds values above 1e100, whose loss overflows. Rescale it.")
    precision = np.full(features + intercept, precision_of(X))
    if standardize:
        # Centring without an intercept would change the optimum.
        precision[:features] *= standardize_columns(data, centre=intercept)

    def block(part: slice) -> Array:
        return np.column_stack(
            [data[part], np.ones((len(data[part]), int(intercept))), values[part]]
        )

    triangle = triangle_of(map(block, chunks_of(samples))) / np.sqrt(samples)

    left, factor = _decompose(triangle[:, :-1], precision)
    explained = left.T @ triangle[:, -1]
    if np.linalg.norm(explained) <= 1e-12 * np.linalg.norm(triangle[:, -1]):
        raise InputError(
            "Zero weights already fit the target best, so there is nothing to train. "
            "Choose another target."
        )
    optimal_loss = float(((triangle[:, -1] - left @ explained) ** 2).sum())
    if batch_size is not None and batch_size < samples:
        used = block(slice(None))
    else:
        batch_size = None
        unexplained = np.append(np.zeros(factor.shape[1]), np.sqrt(optimal_loss))
        used = np.vstack([np.column_stack([factor, explained]), unexplained])
        used *= np.sqrt(len(used))
    rows, targets = used[:, :-1], used[:, -1]
    return Regression(rows, targets, batch_size, factor, explained, optimal_loss, samples, features)


def _decompose(matrix: Array, precision: Array) -> tuple[Array, Array]:
    """Return U and ΣVᵀ without the null space, which is found whatever the columns' units."""
    basis, values, _ = np.linalg.svd(matrix, full_matrices=False)
    rank = numerical_rank(matrix, values, precision)
    # A real direction below the rounding of the largest is found only with unit columns.
    if rank and values[rank - 1] <= max(matrix.shape) * np.finfo(float).eps * values[0]:
        norms = np.linalg.norm(matrix, axis=0)
        basis = np.linalg.svd(matrix / np.where(norms, norms, 1), full_matrices=False)[0]
    basis = basis[:, :rank]
    left, singular_values, right = np.linalg.svd(basis.T @ matrix, full_matrices=False)
    return basis @ left, singular_values.clip(1e-150)[:, None] * right
