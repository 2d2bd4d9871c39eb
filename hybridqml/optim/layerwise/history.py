"""`QuantumLayerwiseLR`'s record of its measurements."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

from hybridqml._inputs import Array
from hybridqml.linalg.readout import Estimate
from hybridqml.optim.history import BaseHistory


@dataclass(frozen=True)
class LayerMeasurement:
    """One measurement of the groups' rates. Each dict is keyed by the groups' names.

    Attributes:
        step: How many times the scheduler had stepped.
        rate: The new learning rates.
        value: The solution that the circuits gave, for the groups that the step moved. The rates
            move toward it, and decay over the run. It is empty if the circuits gave none.
        standard_error: The shot noise of `value` and any bias; zero for exact probabilities.
        forward_passes: How many times the batch was run again.
        shots: The shots spent; zero for exact probabilities.
        circuits: The circuits that they were spread over.
        passes: The runs of the HHL block in the deepest of those circuits.
        fallback: Whether the rates were chosen classically instead.
    """

    step: int
    rate: dict[str, float]
    value: dict[str, float]
    standard_error: dict[str, float]
    forward_passes: int
    shots: int
    circuits: int
    passes: int
    fallback: bool

    @classmethod
    def _of(
        cls,
        step: int,
        rates: dict[str, float],
        moved: Array,
        solution: Estimate[Array] | None,
        forward_passes: int,
    ) -> LayerMeasurement:
        if solution is None:
            return cls(step, rates, {}, {}, forward_passes, 0, 0, 0, True)
        value, error = (
            dict(zip(compress(rates, moved), part.tolist(), strict=False))
            for part in (solution.value, solution.error)
        )
        cost = solution.resources
        spent = cost.shots, cost.circuits, cost.passes
        return cls(step, rates, value, error, forward_passes, *spent, not value)


class LayerHistory(BaseHistory[LayerMeasurement]):
    """A list of `LayerMeasurement`s, oldest first, with `to_frame()` and `plot()`."""

    _entry, _value_label, _is_by_group = LayerMeasurement, "rate that HHL gave", True
