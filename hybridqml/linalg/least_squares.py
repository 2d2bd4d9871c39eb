"""Least squares by HHL, and the quality of the fit (Wiebe, Braun and Lloyd, 2012)."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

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
)
from hybridqml.backend import Backend, Sampler, warn_if_untrusted
from hybridqml.errors import InputError
from hybridqml.linalg.gradients import on_graph
from hybridqml.linalg.hhl.embedding import check_unknowns
from hybridqml.linalg.readout import fidelity_of
from hybridqml.linalg.results import Resources, Solution
from hybridqml.linalg.shortest.solver import LeastErrorSolver
from hybridqml.linalg.swap import swap_circuit
from hybridqml.linalg.triangle import triangle_of


def lstsq(
    X: ArrayLike,
    y: ArrayLike,
    *,
    ridge: float = 0.0,
    tol: float = 1e-3,
    backend: Backend | None = None,
    amplify: bool = False,
) -> Solution:
    """Return the shortest x that minimises ‖Xx − y‖² + ridge · ‖x‖², by HHL.

    X may be tall, wide or rank-deficient. No intercept is added; append a column of ones for one.
    The result's `fit_quality` is |⟨y|Xx⟩| of the normalised vectors, from a SWAP test, and
    2 · (1 − fit_quality) bounds the relative squared residual of a fit without ridge. `x` is
    differentiable with respect to torch inputs.

    Args:
        X: A real or complex matrix, with up to 512 columns.
        y: A vector with one entry per row of X, or a matrix of such columns.
        ridge: The penalty on ‖x‖². It also lowers the condition number.
        tol: See `HHL`.
        backend: See `HHL`.
        amplify: See `HHL`.

    Examples:
        >>> import hybridqml as hq
        >>> fit = hq.lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 6])
        >>> fit.x.round(decimals=2), fit.fit_quality.round(decimals=3)
        (tensor([0.5000, 2.5000], dtype=torch.float64), tensor(0.9820, dtype=torch.float64))
    """
    (rows, unknowns), targets = check_shape(X, "X", (2,)), check_shape(y, "y", (1, 2))
    check_unknowns(unknowns, "X")
    if targets[0] != rows:
        raise InputError(f"X has {rows} rows but y has {targets[0]}. They must match.")
    ridge = real_number(ridge, "ridge")
    features = as_array(X, "X", (2,), allow_complex=True)
    values = as_array(y, "y", (1, 2), allow_complex=True)

    matrix, rhs = on_graph(X, features), on_graph(y, values)
    if ridge:
        matrix = torch.cat([matrix, math.sqrt(ridge) * torch.eye(unknowns, dtype=matrix.dtype)])
        rhs = torch.cat([rhs, rhs.new_zeros(unknowns, *targets[1:])])
    solver = _PseudoSolver(matrix, X, y, tol=tol, backend=backend, amplify=amplify)
    solution = solver.solve(rhs)

    x = solution.x.numpy(force=True).reshape(unknowns, -1)
    sampler = Sampler(backend)
    pairs = zip(values.reshape(rows, -1).T, x.T, strict=True)
    qualities, costs = zip(
        *(measure_fit_quality(features, *pair, sampler) for pair in pairs), strict=True
    )
    quality = torch.tensor(qualities, dtype=solution.x.dtype.to_real()).reshape(targets[1:])
    return replace(solution, fit_quality=quality, resources=sum(costs, solution.resources))


class _PseudoSolver(LeastErrorSolver):
    """HHL that takes a singular matrix, and keeps the precision of the inputs it was made from."""

    def __init__(
        self,
        matrix: torch.Tensor,
        X: ArrayLike,
        y: ArrayLike,
        *,
        tol: float,
        backend: Backend | None,
        amplify: bool,
    ) -> None:
        self._originals = X, y
        super().__init__(matrix, tol=tol, backend=backend, amplify=amplify)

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
