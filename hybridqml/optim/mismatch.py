"""Noticing that a scheduler's problem is not the loss that is being trained."""

from __future__ import annotations

import numpy as np

from hybridqml._inputs import Array, normalise
from hybridqml.errors import warn_accuracy
from hybridqml.optim.problem import Quadratic

_STUCK_STEPS = 3
_SIZEABLE = 0.01  # of the gradient's natural scale; well above even half precision's rounding


class MismatchWatch:
    """Warns once training is stuck at the problem's solution with a real gradient left.

    A mini-batch's gradient also outlives the problem's, but it changes from step to step.
    """

    def __init__(self) -> None:
        self._last_gradient = np.zeros(0)
        self._stuck = 0

    def observe(self, quadratic: Quadratic, gradient: Array, scale: float) -> None:
        """Take note of one step's gradient. `scale` is the matrix's largest singular value."""
        last, self._last_gradient = self._last_gradient, gradient
        size, expected = (
            normalise(gradient)[1],
            normalise(quadratic.matrix.T @ quadratic.residual)[1],
        )
        is_stuck = (
            last.shape == gradient.shape
            and max(normalise(gradient - last)[1], expected) < 0.01 * size
            and size > _SIZEABLE * scale**2 * normalise(quadratic.weights)[1]
        )
        self._stuck = self._stuck + 1 if is_stuck else 0
        if self._stuck == _STUCK_STEPS:
            warn_accuracy(
                "The weights solve the scheduler's problem, but the gradient is far from zero, so "
                "the problem is not the loss being trained. Give it the same X, y and reduction; "
                "for a frozen bias outside the optimizer, pass LeastSquares(..., model=layer)."
            )
