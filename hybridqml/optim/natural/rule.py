"""How far to step along the natural gradient, and which of the last angles to average.

Lengths are in the damped metric M, where 1 turns the state by about a radian.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hybridqml._inputs import Array

# The rate is this number divided by the curvature. With a momentum of 0.5, up to 3 is stable.
_GAIN = 2.0
_FIRST_LENGTH = 0.3  # there is no curvature yet
_SHORTEST_LENGTH = 0.1  # a shorter step's change of gradient is mostly shot noise
# Earlier estimates of the curvature are weighted by this factor at each step.
_MEMORY = 0.7
_HELD = 0.5  # the share of the run before the rate falls
# At least this share of the run's last angles is averaged.
_LEAST_AVERAGED = 0.2
_SETTLED = 0.7  # von Neumann's ratio: near 2 for angles that only jitter, and near 0 if they drift


@dataclass(frozen=True)
class Curvature:
    """The ratio of the gradient's change to the step's length, from decaying sums of squares."""

    changes: float = 0.0
    lengths: float = 0.0

    def wants(self, length: float, has_shots: bool) -> bool:
        """Return whether a step of this length says anything."""
        return length > (_SHORTEST_LENGTH if has_shots and self.lengths else 0)

    def after(self, squared_change: float, length: float) -> Curvature:
        """Return it with one more step's evidence."""
        changes = _MEMORY * self.changes + max(squared_change, 0)
        return replace(self, changes=changes, lengths=_MEMORY * self.lengths + length**2)

    def rate(self, slope: float, step: int, total_steps: int | None) -> float:
        """Return the rate for a natural gradient whose length is `slope`."""
        if not self.changes:
            return _FIRST_LENGTH / slope
        if total_steps is None:
            envelope = 1 / math.sqrt(1 + step / 10)
        else:
            envelope = min(max(1 - step / total_steps, 0) / (1 - _HELD), 1)
        return _GAIN * envelope * math.sqrt(self.lengths / self.changes)


def settled_mean(angles: Array, shots: Array, units: Array) -> Array:
    """Return the mean, weighted by shots, of the longest tail that has stopped drifting."""
    scaled = angles * units
    moves = np.square(np.diff(scaled, axis=0)).sum(axis=1)
    first = len(angles) - max(round(_LEAST_AVERAGED * len(angles)), 1)
    for start in range(first - 1, 0, -1):
        if (
            moves[start:].sum()
            > _SETTLED * np.square(scaled[start:] - scaled[start:].mean(0)).sum()
        ):
            first = start
    return np.average(angles[first:], axis=0, weights=shots[first:])
