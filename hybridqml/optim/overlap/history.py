"""`QuantumOverlapLR`'s record of its measurements."""

from __future__ import annotations

from dataclasses import dataclass

from hybridqml.optim.history import BaseHistory


@dataclass(frozen=True)
class OverlapMeasurement:
    """One measurement of how fast the state turns.

    Attributes:
        step: How many times the scheduler had stepped.
        value: The angle between the states before and after a trial move, in radians.
        standard_error: Its shot noise; zero for exact probabilities.
        length: The length of that move, in the weights.
        rate: The rate that follows for the step just taken, of the group with the largest one.
        method: `"swap"` or `"inversion"`, whichever ran.
        shots: The shots spent; zero for exact probabilities.
        circuits: The circuits that they were spread over.
        fallback: Whether noise hid the angle. The last one then stood, or at first a guess.
    """

    step: int
    value: float
    standard_error: float
    length: float
    rate: float
    method: str
    shots: int
    circuits: int
    fallback: bool


class OverlapHistory(BaseHistory[OverlapMeasurement]):
    """A list of `OverlapMeasurement`s, oldest first, with `to_frame()` and `plot()`."""

    _entry, _value_label = OverlapMeasurement, "angle between states, in radians"
