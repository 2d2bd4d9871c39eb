"""Noticing that a scheduler's problem is not the loss that is being trained."""

from __future__ import annotations

import numpy as np

from hybridqml._inputs import Array, normalise
from hybridqml.errors import warn_accuracy
from hybridqml.optim.problem import USE_LAYERWISE, Quadratic

_STUCK_STEPS = 3
# A smaller share of the gradient's natural scale is ignored. It is well above the rounding of half
# precision.
_SIZEABLE = 0.01
_BATCHES = 32
# A mismatch must be this many standard errors, so that chance alone never causes a warning.
_CLEAR_ERRORS = 8.0


class MismatchWatch:
    """Warns once the gradient being trained on is clearly not the problem's.

    With full batches, training gets stuck on it. A mini-batch's gradient always differs from the
    problem's, but not on average.
    """

    _window: tuple[tuple[Array, Array], ...] = ()
    warned = False

    def __init__(self) -> None:
        self._last_gradient = np.zeros(0)
        self._stuck = 0

    def observe(self, quadratic: Quadratic, gradient: Array, scale: float) -> None:
        """Take note of one step's gradient. `scale` is the matrix's largest singular value."""
        if self.warned:
            return
        if self._last_gradient.shape != gradient.shape:
            self._last_gradient, self._window = np.zeros_like(gradient), ()
        expected = quadratic.matrix.T @ quadratic.residual
        rounding = _SIZEABLE * scale**2 * normalise(quadratic.weights)[1]
        if self._is_stuck(gradient, expected, rounding) or self._is_off(
            gradient, expected, rounding
        ):
            self.warned = True
            warn_accuracy(
                "The gradient is not that of the scheduler's problem, so the problem is not the "
                "loss being trained, and the scheduler steers to the wrong weights. Give it the "
                "same X, y and reduction, and shuffle the batches; for a frozen bias outside the "
                f"optimizer, pass LeastSquares(..., model=layer). {USE_LAYERWISE}"
            )

    def _is_stuck(self, gradient: Array, expected: Array, rounding: float) -> bool:
        last, self._last_gradient = self._last_gradient, gradient
        (direction, size), (wanted, wanted_size) = normalise(gradient), normalise(expected)
        # A scaled or clipped loss changes the gradient's length, and not its direction.
        is_turned = np.vdot(direction, wanted) < 0.9
        is_stuck = (
            normalise(gradient - last)[1] < 0.01 * size
            and (is_turned or wanted_size < 0.01 * size)
            and max(size, wanted_size) > rounding
        )
        self._stuck = self._stuck + 1 if is_stuck else 0
        return self._stuck == _STUCK_STEPS

    def _is_off(self, gradient: Array, expected: Array, rounding: float) -> bool:
        """Return whether a window of gradients has a mean that no multiple of the problem's has."""
        self._window += ((gradient.ravel(), expected.ravel()),)
        if len(self._window) < _BATCHES:
            return False
        (found, wanted), self._window = np.array(self._window).transpose(1, 0, 2), ()
        (found, size), wanted = normalise(found), normalise(wanted)[0]
        errors = found - np.vdot(found, wanted) * wanted
        mean, noise = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(_BATCHES)
        is_clear = np.abs(mean) > _CLEAR_ERRORS * noise
        return bool(np.linalg.norm(mean[is_clear]) * size > rounding / 10)
