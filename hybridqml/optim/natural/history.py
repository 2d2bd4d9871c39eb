"""`QuantumNaturalGradient`'s record of its steps."""

from __future__ import annotations

from dataclasses import dataclass

from hybridqml.optim.history import BaseHistory


@dataclass(frozen=True)
class NaturalStep:
    """One step.

    Attributes:
        step: How many steps had been taken, with this one.
        value: The step's length in the damped metric, where 1 turns the state by about a radian.
        standard_error: Its error from the solver's shots; zero for exact probabilities.
        rate: The factor on the natural gradient, in the group with the largest one.
        shots: The shots of the overlap tests and the solver.
        circuits: The circuits that they were spread over.
        fallback: Whether a classical solve stood in for HHL, or noise hid the tests.
    """

    step: int
    value: float
    standard_error: float
    rate: float
    shots: int
    circuits: int
    fallback: bool


class NaturalHistory(BaseHistory[NaturalStep]):
    """A list of `NaturalStep`s, oldest first, with `to_frame()` and `plot()`."""

    _entry, _value_label = NaturalStep, "length of the step"
