"""A scheduler's record of its measurements."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Measurement:
    """One measurement, and the rate that came of it.

    Attributes:
        step: How many times the scheduler had stepped.
        value: For `QuantumPolyakLR`, the signed length of w − w* along the step's direction. For
            `QuantumAdaptiveLR`, the SWAP distance, or `None` if too few shots were accepted.
        standard_error: The shot noise of `value`; zero for exact probabilities.
        rate: The new learning rate, of the group with the largest one.
        shots: The shots spent; zero for exact probabilities.
        circuits: The circuits that they were spread over.
        passes: The runs of the HHL block in the deepest of those circuits.
        fallback: Whether the measurement was set aside, and the rate chosen classically.
    """

    step: int
    value: float | None
    standard_error: float | None
    rate: float
    shots: int
    circuits: int
    passes: int
    fallback: bool


class History(list[Measurement]):
    """A list of `Measurement`s, oldest first."""

    def to_frame(self) -> pd.DataFrame:
        """Return one row per measurement."""
        import pandas as pd

        frame = pd.DataFrame(self, columns=[field.name for field in fields(Measurement)])
        return frame.astype({"value": float, "standard_error": float, "fallback": bool})

    def plot(self) -> Figure:
        """Plot the rate, and the measured value with bars of two standard errors."""
        from hybridqml._plotting import new_figure, scale_to_fit

        frame = self.to_frame()
        figure, (rates, values) = new_figure(rows=2)
        rates.plot(frame.step, frame.rate, marker=".")
        values.errorbar(frame.step, frame.value, 2 * frame.standard_error, fmt=".", capsize=2)
        if frame.fallback.any():
            classical = frame[frame.fallback]
            rates.plot(classical.step, classical.rate, "x", color="C3", label="classical fallback")
            rates.legend()
        rates.set(ylabel="learning rate")
        values.set(xlabel="step", ylabel="measured value ± 2 s.e.")
        scale_to_fit(rates, frame.rate)
        scale_to_fit(values, frame.value)
        return figure
