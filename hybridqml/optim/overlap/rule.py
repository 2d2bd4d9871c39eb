"""From the optimizer's steps and the state's sensitivity to a rate.

    rate = turn · envelope / (sensitivity · longest)

so that the longest recent step would turn the state by `turn` radians. Vectors hold all trained
weights, and a direction is the optimizer's step per unit of rate.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hybridqml._inputs import Array
from hybridqml.optim.envelope import envelope

_TURN = 1.0  # radians
# The shape of the envelope. Its decay matters because only short steps average shot noise away.
_HOLD, _POWER = 0.3, 1.5
_FIRST_TURN = 0.2  # the first step only finds out whether the start is near a minimum
_NEAR = 0.4  # radians; a minimum that is nearer than this gets shorter steps
_STATIONARY = 6  # a start whose slope is this much less than the next is taken for a saddle
# The longest recent step is multiplied by this at each step, so the rate rises as the gradient
# falls.
_MEMORY = 0.95
# That length stays above this multiple of the jitter, so that noise alone cannot raise the rate.
_MARGIN = 20
_JITTER_WEIGHT = 0.2


@dataclass(frozen=True)
class Memory:
    """All that the rule knows.

    Attributes:
        sensitivity: The angle by which the state turns per unit of length, or 0 until measured.
        steps: The directions seen so far.
        longest: The longest recent direction, and `longest_ever` that of the whole run.
        jitter: The mean second difference of the directions.
        slope: How fast the loss fell along the last direction, where that began.
        to_minimum: The angle from the start to the minimum that the first step passed, if any.
        last: The last direction, and `previous` the one before it.
        travelled: The sum of all steps, which wrapping an angle does not change.
    """

    sensitivity: float = 0.0
    steps: int = 0
    longest: float = 0.0
    longest_ever: float = 0.0
    jitter: float = 0.0
    slope: float = 0.0
    to_minimum: float = _NEAR
    last: Array = field(default_factory=lambda: np.zeros(0))
    previous: Array = field(default_factory=lambda: np.zeros(0))
    travelled: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def full_rate(self) -> float:
        """The rate before any shortening."""
        return _TURN / (self.sensitivity * self.longest)

    def after(self, direction: Array, gradient: Array) -> Memory:
        """Take note of the optimizer's next direction, and of the gradient behind it."""
        last, previous, travelled = (
            np.pad(each, (0, len(direction)))[: len(direction)]  # weights can join or be frozen
            for each in (self.last, self.previous, self.travelled)
        )
        length, jitter = float(np.linalg.norm(direction)), self.jitter
        if self.steps >= 2:
            jitter += _JITTER_WEIGHT * (
                float(np.linalg.norm(direction - 2 * last + previous)) - jitter
            )
        ever, to_minimum = max(self.longest_ever, length), self.to_minimum
        if self.steps == 1 and 0 < (rise := float(gradient @ last)) < _STATIONARY * self.slope:
            to_minimum = _FIRST_TURN * self.slope / (self.slope + rise)
        longest = max(_MEMORY * self.longest, length, min(_MARGIN * jitter, ever))
        scalars = longest, ever, jitter, -float(gradient @ direction), to_minimum
        return Memory(self.sensitivity, self.steps + 1, *scalars, direction, last, travelled)

    def rate(self, step: int, total_steps: int | None) -> float:
        """Return the rate for the last direction."""
        if self.steps == 1:
            return self.full_rate * _FIRST_TURN / _TURN
        # Steps are kept short if the run began near a minimum, so that they do not jump out of it.
        # Once the weights have travelled far, the start was not near one, and the limit is lifted.
        reach = max(self.to_minimum, self.sensitivity * float(np.linalg.norm(self.travelled)) / 2)
        share = envelope(step, total_steps, _HOLD, _POWER)
        return self.full_rate * share * min(reach / _NEAR, 1.0) ** 2

    def moved(self, step: Array) -> Memory:
        """Take note of a step that was kept."""
        return replace(self, travelled=self.travelled + step)

    def to_lists(self) -> dict[str, Any]:
        """Return plain Python values."""
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_lists(cls, saved: dict[str, Any]) -> Memory:
        """Undo `to_lists`."""
        found: dict[str, Any] = {
            name: np.array(saved[name], float).ravel()
            if np.ndim(empty)
            else type(empty)(saved[name])
            for name, empty in vars(cls()).items()
        }
        return cls(**found)
