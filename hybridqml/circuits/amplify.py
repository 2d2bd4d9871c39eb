"""Amplitude amplification (Brassard, Høyer, Mosca and Tapp, 2002)."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

from hybridqml.circuits.gates import Wires, negate_where, undo


def amplify(
    gates: Callable[[], object], good: Mapping[int, int], wires: Wires, passes: int
) -> None:
    """Run `gates` an odd number of times, forwards and back, to raise the `good` pattern.

    A probability of sin²θ becomes sin²(passes · θ). The state within the pattern is unchanged.
    """
    gates()
    for _ in range(passes // 2):
        negate_where(good)
        undo(gates)()
        negate_where(dict.fromkeys(wires, 0))
        gates()


def angle_of(probability: float) -> float:
    """Return the θ from 0 to π/2 with sin²θ = probability."""
    return math.asin(math.sqrt(min(max(probability, 0.0), 1.0)))


def odd_below(passes: float) -> int:
    """Return the largest odd number up to `passes`, and at least 1."""
    return max(1, 2 * math.floor((passes - 1) / 2) + 1)
