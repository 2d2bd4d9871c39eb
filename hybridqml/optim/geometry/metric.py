"""The Fubini–Study metric G, followed from step to step by overlap tests.

It is held in units of D, the diagonal that the gates alone suggest, and starts as D.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hybridqml._inputs import Array
from hybridqml.backend.options import Spent

# Returns the fidelity of θ − x/2 with θ + x/2 for each row x, each one's shots, and the cost. It
# gives no fidelities if noise hides them.
Tests = Callable[[Array], tuple[Array | None, float, Spent]]

# The length of a test's move. It is large enough to measure with few shots, and too small to wrap
# round.
_LENGTH = 0.6
_EXACT_LENGTH = 0.02
# The expected change in an entry of G since the last tests, relative to G + shift.
_DRIFT = 0.1
_RIDGE = 1e-8


def updated(
    metric: Array,
    shift: float,
    count: int,
    is_exact: bool,
    run: Tests,
    generator: np.random.Generator,
) -> tuple[Array | None, Spent]:
    """Return the metric after so many tests in random directions, or `None` if noise hid them.

    A test along x has a fidelity near exp(−xᵀGx). A ridge regression fits the tests' surprises, in
    the coordinates where G + shift is the identity.
    """
    values, vectors = np.linalg.eigh(metric)
    roots, length = np.sqrt(values.clip(0) + shift), _EXACT_LENGTH if is_exact else _LENGTH
    directions = generator.normal(size=(count, len(metric)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # The eigenvectors are applied on both sides, so that their arbitrary signs cancel.
    moves = length * directions @ (vectors / roots) @ vectors.T
    fidelities, shots, spent = run(moves)
    if fidelities is None:
        return None, spent
    expected = np.exp(-np.vecdot(moves @ metric, moves))
    surprises = (1 - fidelities / expected) / length**2
    variances = np.maximum(1 / expected - 1, 1 / shots) / shots / length**4
    kernel = (directions @ directions.T) ** 2 + np.diag(variances / _DRIFT**2 + _RIDGE)
    duals = directions @ (vectors * roots) @ vectors.T
    values, vectors = np.linalg.eigh(metric + duals.T * np.linalg.solve(kernel, surprises) @ duals)
    return vectors * values.clip(0) @ vectors.T, spent
