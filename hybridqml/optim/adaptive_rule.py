"""What a rule of `QuantumAdaptiveLR` is given, and the thesis's rule."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from hybridqml._inputs import real_number


@dataclass(frozen=True)
class DistanceTest:
    """One test, as one parameter group sees it.

    Attributes:
        rate: The group's present learning rate.
        initial_rate: Its first one.
        distance: √(2 − 2|⟨w|w*⟩|) between the normalised weights and solution, from 0 to √2.
        standard_error: The shot noise of `distance`; zero for exact probabilities.
        step: How many times the scheduler has stepped.
    """

    rate: float
    initial_rate: float
    distance: float
    standard_error: float
    step: int


Rule: TypeAlias = Callable[[DistanceTest], float]


def hoffnagle(test: DistanceTest, beta: float) -> float:
    """Return the new rate by equation 3.9 of Hoffnagle (2023)."""
    return test.rate / (1 + (1 - test.distance / math.sqrt(2)) * beta)


def rate_by(rule: Rule, test: DistanceTest, min_lr: float) -> float:
    """Return the rule's rate, if it is one. It is not lowered past `min_lr`."""
    rate = real_number(rule(test), f"The rate that the rule returns for {test}")
    return max(rate, min(test.rate, min_lr))
