"""How fast the state turns as the weights move along the optimizer's direction."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from hybridqml.backend import Sampler
from hybridqml.optim.geometry.overlaps import Angle, Rows, guess

# The trial angle in radians. It is large enough to measure with 1,000 shots, and too small to wrap
# round.
_TRIAL, _NOISY_TRIAL, _FEW_SHOTS = 0.25, 0.5, 500
_GUESSING_LENGTH = 1e-2
_FIRST_TRIES = 4
_MOST_CHANGE = 4.0  # one test lowers the estimate by at most this factor
# The sensitivity is at least this share of the guess. Otherwise the rate would grow without limit
# along a direction that leaves the state as it is.
_SENSITIVITY_FLOOR = 1e-3


@dataclass(frozen=True)
class Finding:
    """The new sensitivity, and the last test: its angle, its move's length and its gates."""

    sensitivity: float
    angle: Angle
    length: float
    is_hidden: bool
    gates: tuple[list[object], list[object]]


def update(
    known: float,
    rows_back: Callable[[float], Rows],
    test: Callable[[Rows, Rows], Angle],
    on: Sampler,
) -> Finding | None:
    """Test a move that should turn the state by a trial angle, unless it changes no gate.

    Args:
        known: The last sensitivity, or 0.
        rows_back: Returns the gates at so long a move back along the direction.
        test: Measures the angle between two of those.
        on: Where it does so.
    """
    is_clean = not on.target.is_noisy and (on.shots or math.inf) >= _FEW_SHOTS
    trial, after = _TRIAL if is_clean else _NOISY_TRIAL, rows_back(0.0)
    expected = known or guess(rows_back(_GUESSING_LENGTH), after) / _GUESSING_LENGTH
    if not expected:
        return None
    circuits = shots = 0
    for _ in range(1 if known else _FIRST_TRIES):
        before = rows_back(length := trial / expected)
        angle = test(before, after)
        circuits, shots = circuits + angle.circuits, shots + angle.shots
        # An angle within its noise of zero still bounds the sensitivity, unless noise hides more.
        seen = angle.plus(0) if angle.plus(-2) else min(angle.plus(2), trial)
        is_hidden = not angle.plus(-2) and seen == trial
        expected = (
            max(seen, trial / _MOST_CHANGE, _SENSITIVITY_FLOOR * guess(before, after)) / length
        )
        if 1 / 2 < seen / trial < 2:
            break
    sensitivity = math.sqrt(known * expected) if known else expected
    angle = replace(angle, circuits=circuits, shots=shots)
    return Finding(sensitivity, angle, length, is_hidden, (before[0], after[0]))
