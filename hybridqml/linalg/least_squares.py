"""Least squares by HHL, and the quality of the fit (Wiebe, Braun and Lloyd, 2012)."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from hybridqml._inputs import (
    Array,
    ArrayLike,
    as_array,
    check_shape,
    normalise,
    precision_of,
    real_number,
    refuse_gradient,
)
from hybridqml.backend import Backend, Sampler, check_backend, warn_if_untrusted
from hybridqml.circuits.overlap import swap_circuit
from hybridqml.errors import InputError
from hybridqml.linalg.batches import Operand, right_side, solve_all
from hybridqml.linalg.hhl.embedding import check_unknowns
from hybridqml.linalg.hhl.solver import HHL
from hybridqml.linalg.readout import fidelity_of
from hybridqml.linalg.results import Resources, Solution
from hybridqml.linalg.shortest import inverter_for
from hybridqml.linalg.structures.operators import parts_of
from hybridqml.linalg.structures.reading import as_dense, matrix_shape
from hybridqml.linalg.triangle import triangle_of


def lstsq(
    X: ArrayLike,
    y: ArrayLike,
    *,
    ridge: ArrayLike = 0.0,
    tol: float = 1e-3,
    backend: Backend | None = None,
    amplify: bool = False,
) -> Solution:
    """Return the shortest x that minimises ‖Xx − y‖² + ridge · ‖x‖², by HHL.

    X may be tall, wide or rank-deficient. No intercept is added; append a column of ones for one.
    The result's `fit_quality` is |⟨y|Xx⟩| of the normalised vectors, from a SWAP test, and
    2 · (1 − fit_quality) bounds the relative squared residual of a fit without ridge. `x` is
    differentiable in X, y and the ridge. Leading dimensions are a batch, as in `solve`.

    Args:
        X: A real or complex matrix, with up to 512 columns.
        y: A vector with one entry per row of X, or a matrix of such columns.
        ridge: The penalty on ‖x‖². It also lowers the condition number. A batch may have one each.
        tol: See `HHL`.
        backend: See `HHL`.
        amplify: See `HHL`.

    Examples:
        >>> import hybridqml as hq
        >>> fit = hq.lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 6])
        >>> fit.x.round(decimals=2), fit.fit_quality.round(decimals=3)
        (tensor([0.5000, 2.5000], dtype=torch.float64), tensor(0.9820, dtype=torch.float64))
    """
    prepare = partial(_RidgeSolver, y=y, tol=tol, backend=check_backend(backend), amplify=amplify)
    for part in () if torch.is_tensor(X) else parts_of(X):
        refuse_gradient(part, "A coefficient of X", "Pass its matrix")
    matrices = Operand(X, "X", 2)
    return solve_all(prepare, right_side(y, "y", matrices), matrices, Operand(ridge, "ridge", 0))


class _RidgeSolver(HHL):
    """HHL on X, singular or not, with the ridge as further rows. It keeps the inputs' precision."""

    def __init__(self, X: ArrayLike, ridge: ArrayLike, y: ArrayLike, **options: Any) -> None:
        unknowns = matrix_shape(X, "X")[1]
        check_unknowns(unknowns, "X")
        self._originals, ridge = (X, y), real_number(ridge, "ridge")
        self._features = as_dense(X, "X")
        penalty = math.sqrt(ridge) * np.eye(unknowns if ridge else 0, unknowns)
        self._choose_inverter = inverter_for
        super().__init__(np.vstack([self._features, penalty]), **options)

    def solve(self, b: ArrayLike) -> Solution:
        solution, (rows, unknowns) = super().solve(b), self._features.shape
        y, sampler = self._right_side(b)[:rows], Sampler(self._sampler.backend)
        x = solution.x.numpy(force=True).reshape(unknowns, -1)
        pairs = zip(y.reshape(rows, -1).T, x.T, strict=True)
        qualities, costs = zip(
            *(measure_fit_quality(self._features, *pair, sampler) for pair in pairs), strict=True
        )
        quality = torch.tensor(qualities, dtype=solution.x.dtype.to_real()).reshape(y.shape[1:])
        return replace(solution, fit_quality=quality, resources=sum(costs, solution.resources))

    def _right_side(self, b: ArrayLike, ndim: tuple[int, ...] = (1, 2)) -> Array:
        rows, (given, *columns) = len(self._features), check_shape(b, "y", ndim)
        if given != rows:
            raise InputError(f"X has {rows} rows but y has {given}. They must match.")
        y = as_array(b, "y", ndim, allow_complex=True)
        return np.concatenate([y, np.zeros((self._shape[0] - rows, *columns))])

    def _pull_back(self, *arguments: Any) -> list[Array | None]:
        *of_rows, for_ridge = super()._pull_back(*arguments)
        return [
            *(None if each is None else each[: len(self._features)] for each in of_rows),
            for_ridge,
        ]

    @property
    def _is_least_squares(self) -> bool:
        return True

    def _precision_of(self, A: ArrayLike) -> float:
        return precision_of(self._originals[0])

    def _dtype_sources(self, *inputs: ArrayLike) -> tuple[ArrayLike, ...]:
        return self._originals


def measure_fit_quality(X: Array, y: Array, x: Array, sampler: Sampler) -> tuple[float, Resources]:
    """Return |⟨y|Xx⟩| of the normalised vectors by a SWAP test, and its cost."""
    # Rotating the rows keeps every inner product, and fits any number of them on a few qubits.
    rotated = triangle_of(np.column_stack([X, normalise(y)[0]]))
    (target, size), (fitted, fit) = normalise(rotated[:, -1]), normalise(rotated[:, :-1] @ x)
    if size == 0 or fit == 0:
        return float(size == 0), Resources()
    circuit = swap_circuit(target, fitted)
    (reading,), count = sampler.read([circuit]), partial(sampler.tally, circuit)
    warn_if_untrusted(reading.doubt)
    cost = Resources(circuit.qubits, 0, reading.circuits, reading.spent, 0, count)
    return math.sqrt(fidelity_of(*reading.frequencies)), cost
