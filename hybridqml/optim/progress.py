"""Noticing that a scheduler is holding training back. These checks are classical, and only warn."""

from __future__ import annotations

import math

import numpy as np

from hybridqml._inputs import Array
from hybridqml.errors import warn_accuracy
from hybridqml.optim.problem import USE_LAYERWISE, Quadratic

# A gap to the optimum below this share of the loss gets no warning.
_FAR = 0.05
# A problem whose optimum is zero counts as solved at this share of the first loss.
_SOLVED = 1e-7
_NEAR_ZERO = 1e-3  # the same, for a rule that is not meant to converge exactly
_FROZEN = 1 / 3  # of the first rate
# The steps before the first check. While the loss falls steeply, every run would seem to lag.
_GRACE = 48
# The fewest steps to compare. Under Craig's method the loss can rise for several in a row.
_WINDOW = 20
_STEPS_PER_UNKNOWN = 4


class FreezeWatch:
    """Warns once a shrunken rate is what keeps the loss above its optimum.

    Progress is taken to be in proportion to the rates summed over the optimizer's steps. The rate
    is to blame if the sum that it has lost would have mattered, or the sum to come is too small.
    """

    def __init__(self) -> None:
        self._steps = self._seen_at = 0
        self._travelled = 0.0  # the rates so far, in steps at the first rate
        self._share = 1.0
        self._first: float | None = None
        self._last = math.inf, 0.0
        self._warned = False

    def count_step(self, share: float) -> None:
        """Take note of one step of the optimizer, taken at this share of the first rate."""
        self._steps, self._share = self._steps + 1, share
        self._travelled += share

    @property
    def is_due(self) -> bool:
        """Whether the loss should be looked at again."""
        due = max(self._seen_at * 1.25, self._seen_at + 8) if self._seen_at else 1
        return not self._warned and self._steps >= due

    def observe(self, quadratic: Quadratic | None) -> None:
        """Take note of the loss."""
        self._seen_at = self._steps
        if quadratic is None:
            return
        loss, (last_loss, last_travelled) = quadratic.loss, self._last
        self._first, self._last = self._first or loss, (loss, self._travelled)
        share = self._share
        if self._steps < _GRACE or not 0 < share < 1:
            return
        gain = _possible_gain(quadratic)
        # If the optimum is zero, even a harmless lag is a large share of the loss.
        is_consistent = loss - gain < _SOLVED * self._first
        if is_consistent and loss < _NEAR_ZERO * self._first:
            return
        pace = (last_loss - loss) / (self._travelled - last_travelled or math.inf)
        behind = min(pace * (self._steps - self._travelled), gain)
        is_frozen = share < _FROZEN and gain > _FAR * loss and pace * share * self._steps < gain
        if is_frozen or (behind > _FAR * loss and not is_consistent):
            self._warned = True
            warn_accuracy(
                f"The rate is down to {share:.0%} and is holding training back: the loss "
                f"is {loss:.4g} where {loss - gain:.4g} can be reached. QuantumAdaptiveLR can only "
                "shrink it. Start from a larger one, lower beta, raise every, or set min_lr. "
                f"{USE_LAYERWISE}"
            )


class StallWatch:
    """Warns once the loss has stopped falling, far above what one Newton step would reach."""

    def __init__(self) -> None:
        self._losses: list[float] = []
        self._first = self._best = math.inf
        self._warned = False

    def observe(self, quadratic: Quadratic) -> None:
        """Take note of one step."""
        self._first = quadratic.loss if self._first == math.inf else self._first
        self._losses.append(quadratic.loss)
        if len(self._losses) < max(_WINDOW, _STEPS_PER_UNKNOWN * quadratic.matrix.shape[1]):
            return
        before, self._best, self._losses = self._best, min(self._best, *self._losses), []
        if self._warned or self._best < _SOLVED * self._first:
            return
        reachable = quadratic.loss - _possible_gain(quadratic)
        gap = self._best - reachable
        if gap > _FAR * self._best and before - self._best < gap / 2:
            self._warned = True
            warn_accuracy(
                f"Training has stalled at a loss of {self._best:.4g} where {reachable:.4g} can be "
                "reached, because the problem is ill-conditioned. "
                f"Standardise the features, or use float64 and full batches. {USE_LAYERWISE}"
            )


def _possible_gain(quadratic: Quadratic) -> float:
    """Return how much an undamped Newton step would lower the loss."""
    matrix, gradient = _undamped(quadratic), quadratic.matrix.T @ quadratic.residual
    units = np.linalg.norm(matrix, axis=0).clip(1e-150)[:, None]
    inverse = np.linalg.pinv(matrix / units.T, rcond=8 * quadratic.precision) / units
    step = -inverse @ (inverse.T @ gradient)
    if quadratic.loss_after is None:
        return -float(np.vdot(step, gradient)) / 2
    return max(quadratic.loss - quadratic.loss_after(step), 0.0)


def _undamped(quadratic: Quadratic) -> Array:
    matrix = quadratic.matrix
    if quadratic.loss_after is None:
        return matrix
    size = matrix.shape[1]  # the last rows hold the damping and the weight decay
    decay = (np.diag(matrix[-size:]) ** 2 - np.ravel(quadratic.damping)).clip(0)
    return np.vstack([matrix[:-size], np.diag(np.sqrt(decay))])
