"""A scheduler's record of its measurements."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Entry = TypeVar("Entry")

_MEASURED = ("rate", "value", "standard_error")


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


class BaseHistory(list[Entry]):
    """A list of measurements, oldest first. Their rates and values may be dicts, by group."""

    _entry: ClassVar[type[Any]]
    _value_label: ClassVar = "length of w − w* along the step"
    _is_by_group: ClassVar = False

    def __repr__(self) -> str:
        return (
            f"{self._summary()}\n{self.to_frame().to_string(max_rows=10)}"
            if self
            else self._summary()
        )

    def _repr_html_(self) -> str:
        return f"<p>{self._summary()}</p>{self.to_frame().to_html(max_rows=10)}"

    def _summary(self) -> str:
        circuits, shots, fallbacks = (
            sum(getattr(entry, name) for entry in self)
            for name in ("circuits", "shots", "fallback")
        )
        return (
            f"{len(self):,} measurements: {circuits:,} circuits, {shots:,} shots, {fallbacks:,} "
            f"classical fallbacks. The value is the {self._value_label}."
        )

    def to_frame(self) -> pd.DataFrame:
        """Return one row per measurement. With groups, `frame["rate"]` has a column for each."""
        import pandas as pd

        columns: dict[tuple[str, str], Any] = {}
        for field in (each.name for each in fields(self._entry)):
            if field not in _MEASURED:
                columns[field, ""] = [getattr(entry, field) for entry in self]
                continue
            for name in self._groups():
                columns[field, name] = pd.Series(self._series(field, name), dtype=float)
        frame = pd.DataFrame(columns).astype({("fallback", ""): bool})
        return frame if self._is_by_group else frame.droplevel(1, axis="columns")

    def plot(self) -> Figure:
        """Plot each rate, and each measured value with bars of two standard errors."""
        from hybridqml._plotting import literal, new_figure, scale_to_fit

        figure, (rates, values) = new_figure(rows=2, size=(8.5, 5.6))
        frame = self.to_frame()
        for name in self._groups():
            rate, value, error = (self._series(field, name) for field in _MEASURED)
            rates.plot(frame.step, rate, marker=".", drawstyle="steps-post", label=literal(name))
            values.errorbar(frame.step, value, [2 * each for each in error], fmt=".", capsize=2)
        if frame.fallback.any():
            classical = frame[frame.fallback]
            highest = classical[["rate"]].max(axis=1)
            rates.plot(classical.step, highest, "kx", label="classical fallback")
        rates.set(ylabel="learning rate")
        values.set(xlabel="step", ylabel=f"{self._value_label}\n± 2 standard errors")
        for axes, field in ((rates, "rate"), (values, "value")):
            scale_to_fit(axes, [v for name in self._groups() for v in self._series(field, name)])
        if rates.get_legend_handles_labels()[1]:
            figure.legend(loc="outside right center", frameon=False)
        return figure

    def _groups(self) -> list[str]:
        entries: list[Any] = self
        return [*dict.fromkeys(n for e in entries for n in e.rate)] if self._is_by_group else [""]

    def _series(self, field: str, name: str) -> list[float]:
        values = (getattr(entry, field) for entry in self)
        picked = (value.get(name) if self._is_by_group else value for value in values)
        return [math.nan if value is None else value for value in picked]


class History(BaseHistory[Measurement]):
    """A list of `Measurement`s, oldest first, with `to_frame()` and `plot()`."""

    _entry = Measurement


class DistanceHistory(History):
    """The same, for `QuantumAdaptiveLR`."""

    _value_label = "distance to the solution"


def history_from(kind: type[BaseHistory[Any]], entries: list[dict[str, Any]]) -> Any:
    """Return a history of this kind, from the entries in a checkpoint."""
    return kind(kind._entry(**entry) for entry in entries)
