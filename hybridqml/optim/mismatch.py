"""Noticing that a scheduler's problem is not the loss that is being trained."""

from __future__ import annotations

import numpy as np

from hybridqml._inputs import Array, normalise
from hybridqml.errors import warn_accuracy
from hybridqml.optim.problem import Quadratic

_STUCK_STEPS = 3
_SIZEABLE = 0.01  # of the gradient's natural scale; well above even half precision's rounding


class MismatchWatch:
    """Warns once training is stuck with a real gradient that is not the problem's.

    A mini-batch's gradient also differs from the problem's, but it changes from step to step.
    """

    def __init__(self) -> None:
        self._last_gradient = np.zeros(0)
        self._stuck = 0

    def observe(self, quadratic: Quadratic, gradient: Array, scale: float) -> None:
        """Take note of one step's gradient. `scale` is the matrix's largest singular value."""
        last, self._last_gradient = self._last_gradient, gradient
        direction, size = normalise(gradient)
        expected, expected_size = normalise(quadratic.matrix.T @ quadratic.residual)
        # A scaled or clipped loss changes the gradient's length, and not its direction.
        is_turned = np.vdot(direction, expected) < 0.9
        rounding = _SIZEABLE * scale**2 * normalise(quadratic.weights)[1]
        is_stuck = (
            last.shape == gradient.shape
            and normalise(gradient - last)[1] < 0.01 * size
            and (is_turned or expected_size < 0.01 * size)
            and max(size, expected_size) > rounding
        )
        self._stuck = self._stuck + 1 if is_stuck else 0
        if self._stuck == _STUCK_STEPS:
            warn_accuracy(
                "Training has stalled, and its gradient is not that of the scheduler's problem, so "
                "the problem is not the loss being trained. Give it the same X, y and reduction; "
                "for a frozen bias outside the optimizer, pass LeastSquares(..., model=layer)."
            )
