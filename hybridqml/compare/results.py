"""What one run measured, for each kind of task, and a method's row in a report."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import median_high
from types import NoneType, UnionType
from typing import Any, ClassVar, Self, get_args, get_origin, get_type_hints

Plain = str | int | float | None  # a varied value, as a report holds it


class Result:
    """What the runs of all tasks share. A subclass is a dataclass that sets these attributes."""

    _kind: ClassVar[str]  # its name in a saved report
    _columns: ClassVar[str]  # of the table, in order
    _figure: ClassVar[tuple[str, str, str]]  # the field that ranks runs, and its range's columns
    _curves: ClassVar[tuple[str, ...]]  # what is plotted along x, the loss, the rate, and others
    _labels: ClassVar[tuple[str, str]]  # of the loss and the rate

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"values": {}} | state)  # an older pickle has none

    def _tuning_costs(self, tried: list[Any]) -> dict[str, int]:
        """Return the fields that change once this run has won among those."""
        return {}

    @classmethod
    def _load(cls, saved: dict[str, Any]) -> Self:
        """Return a saved run, or raise a `TypeError` or a `ValueError` that names the damage."""
        hints = get_type_hints(cls)
        for name, value in dict(saved).items():
            if not _is_a(value, hints.get(name, NoneType)):
                raise TypeError(f"a run's {name} is {value!r:.40}")
        lengths = {len(saved.get(name, ())) for name in cls._curves}
        if len(lengths) > 1 or min(lengths) < 2:
            raise ValueError("a run's curves are cut short")
        return cls(**saved)

    @classmethod
    def _dtypes(cls) -> dict[str, str]:
        """Return pandas' types for the columns in which a run may have no value."""
        kinds = {int | None: "Int64", float | None: "float64"}
        dtypes = {name: kinds[hint] for name, hint in get_type_hints(cls).items() if hint in kinds}
        return dtypes | dict.fromkeys(cls._figure[1:], dtypes[cls._figure[0]])

    @classmethod
    def _summarise(cls, runs: list[Any]) -> dict[str, Any]:
        (figure, lowest, highest), curve = cls._figure, cls._curves[1]
        ranked = sorted(runs, key=lambda r: (or_infinity(vars(r)[figure]), vars(r)[curve][-1]))
        row = {name: vars(ranked[len(ranked) // 2])[name] for name in ("name", "status", "tuning")}
        row |= {lowest: vars(ranked[0])[figure], highest: vars(ranked[-1])[figure]}
        row |= {"runs": len(runs), "diverged": sum(run.status == "diverged" for run in runs)}
        return {
            column: row[column] if column in row else upper_median(vars(r)[column] for r in runs)
            for column in cls._columns.split()
        }


@dataclass(frozen=True)
class Run(Result):
    """One method's run for one seed.

    Attributes:
        name: The method.
        seed: The seed of its shots and batches.
        status: `"reached"`, `"not reached"`, `"stalled"` (the loss stopped moving) or `"diverged"`.
        steps: The steps to the target, or `None`.
        final_loss: The mean squared error at its last step, or `None` if that overflowed.
        circuits: The circuits that it ran.
        shots: Their shots in all.
        passes: The runs of HHL in its deepest circuit.
        seconds: Its time, simulation included and tuning not.
        tuning: How its settings were chosen.
        at_steps: The steps at which its curve was recorded.
        gaps: The loss above the optimum there, as a share of the starting gap.
        rates: The learning rate there.
        fallbacks: The measurements that gave way to a classical step. It is `None` for a run with
            circuits that was saved in format version 1, which did not count them.
        peak_gap: The highest gap at any step, or `None` if it was saved before format version 3.
        values: Its value for each key of `vary` that its method takes.
        backend: For a user's scheduler with circuits, the device, shots and noise that it used.
    """

    name: str
    seed: int
    status: str
    steps: int | None
    final_loss: float | None
    circuits: int
    shots: int
    passes: int
    seconds: float
    tuning: str
    at_steps: list[int]
    gaps: list[float]
    rates: list[float]
    fallbacks: int | None = None
    peak_gap: float | None = None
    values: dict[str, Plain] = field(default_factory=dict)
    backend: dict[str, Any] | None = None

    _kind, _figure = "least-squares", ("steps", "fewest_steps", "most_steps")
    _curves, _labels = ("at_steps", "gaps", "rates"), ("loss gap / starting gap", "|learning rate|")
    _columns = """name steps final_loss circuits shots seconds passes fewest_steps most_steps status
        runs diverged tuning fallbacks peak_gap"""

    def __post_init__(self) -> None:
        if self.fallbacks is None and not self.circuits:
            object.__setattr__(self, "fallbacks", 0)


@dataclass(frozen=True)
class NetworkRun(Result):
    """One method's training of a network, for one seed.

    Attributes:
        name: The method.
        seed: The seed of its first weights, batches and shots.
        status: `"finished"`, or `"diverged"` if its loss stopped being a number.
        held_out_loss: The loss after its last step, or `None` if it diverged.
        forward_passes: The batches that it trained on.
        extra_forward_passes: The batches that the scheduler ran again, to measure.
        measurements: How often the scheduler measured.
        fallbacks: The measurements at which it chose the rates classically.
        circuits: The circuits that it ran.
        shots: Their shots in all.
        seconds: Its time, simulation included, and tuning and evaluation not.
        tuning_runs: The whole trainings, over all seeds, from which its rate was chosen.
        tuning: How its rate was chosen.
        at_steps: The steps at which its curve was recorded.
        losses: The held-out loss there.
        rates: The learning rate there, as the geometric mean of the groups'.
        best_held_out_loss: The lowest of `losses`. If the last is far above it, the run overfits.
        best_step: The step at which that was.
        training_loss: The loss on the training rows after the last step, or `None` if it diverged
            or was saved before format version 3.
        values: Its value for each key of `vary` that its method takes.
        backend: For a user's scheduler with circuits, the device, shots and noise that it used.
    """

    name: str
    seed: int
    status: str
    held_out_loss: float | None
    forward_passes: int
    extra_forward_passes: int
    measurements: int
    fallbacks: int
    circuits: int
    shots: int
    seconds: float
    tuning_runs: int
    tuning: str
    at_steps: list[int]
    losses: list[float]
    rates: list[float]
    best_held_out_loss: float | None = None
    best_step: int | None = None
    training_loss: float | None = None
    values: dict[str, Plain] = field(default_factory=dict)
    backend: dict[str, Any] | None = None

    _kind, _figure = "network", ("held_out_loss", "lowest_loss", "highest_loss")
    _curves = "at_steps", "losses", "rates"
    _labels = "held-out loss", "learning rate, mean of groups"
    _columns = """name held_out_loss lowest_loss highest_loss tuning_runs forward_passes
        extra_forward_passes measurements fallbacks circuits shots seconds status runs diverged
        tuning best_held_out_loss best_step training_loss"""

    def __post_init__(self) -> None:
        best = min(zip(self.losses, self.at_steps, strict=True))
        vars(self).update(zip(("best_held_out_loss", "best_step"), best, strict=True))


@dataclass(frozen=True)
class CircuitRun(Result):
    """One method's training of a variational circuit, for one seed.

    Attributes:
        name: The method.
        seed: The seed of its first angles and its shots.
        status: `"finished"`, or `"diverged"` if its loss stopped being a number.
        final_loss: The QNode's exact value after the last step, or `None` if it diverged.
        error: That minus the race's `optimum`.
        circuits: All that this seed took: gradients, overlap tests, and every rate that was tried.
        shots: Their shots in all.
        run_circuits: Those of the reported run alone, with `run_shots`.
        run_shots: Their shots.
        test_circuits: Those among them that were overlap tests.
        measurements: How often the scheduler measured.
        fallbacks: The measurements that noise hid.
        seconds: Its time, simulation included, and tuning and evaluation not.
        tuning_runs: The whole trainings, over all seeds, from which its rate was chosen.
        tuning: How its rate was chosen.
        at_steps: The steps at which its curve was recorded.
        spent: The run's shots until then, or its circuits if the QNode has no shots.
        errors: The error there.
        rates: The learning rate there.
        values: Its value for each key of `vary` that its method takes.
        backend: For a user's scheduler with circuits, the device, shots and noise that it used.
    """

    name: str
    seed: int
    status: str
    final_loss: float | None
    error: float | None
    circuits: int
    shots: int
    run_circuits: int
    run_shots: int
    test_circuits: int
    measurements: int
    fallbacks: int
    seconds: float
    tuning_runs: int
    tuning: str
    at_steps: list[int]
    spent: list[int]
    errors: list[float]
    rates: list[float]
    values: dict[str, Plain] = field(default_factory=dict)
    backend: dict[str, Any] | None = None

    _kind, _figure = "circuit", ("final_loss", "lowest_loss", "highest_loss")
    _curves, _labels = ("spent", "errors", "rates", "at_steps"), ("loss − optimum", "learning rate")
    _columns = """name final_loss error lowest_loss highest_loss circuits shots run_circuits
        run_shots test_circuits tuning_runs measurements fallbacks seconds status runs diverged
        tuning"""

    def _tuning_costs(self, tried: list[Any]) -> dict[str, int]:
        own = [run for run in tried if run.seed == self.seed]
        return {cost: sum(getattr(run, cost) for run in own) for cost in ("circuits", "shots")}


KINDS: dict[str, type[Result]] = {kind._kind: kind for kind in (Run, NetworkRun, CircuitRun)}


def or_infinity(value: float | None) -> float:
    """Rank a run that has no value last."""
    return math.inf if value is None else value


def upper_median(values: Iterable[Any]) -> Any:
    """Return the upper median, or `None` if that run has no value."""
    middle = median_high(map(or_infinity, values))
    return None if middle == math.inf else middle


def label_of(name: str, values: dict[str, Plain]) -> str:
    """Return a method's name with its varied values, as in `mine, beta=0.3`."""
    return ", ".join([name, *(f"{key}={spelled(value)}" for key, value in values.items())])


def spelled(value: Plain) -> str:
    """Return a varied value as text, without the last digits of a sum such as 0.1 + 0.2."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _is_a(value: Any, hint: Any) -> bool:
    if hint is Any:
        return True
    if isinstance(hint, UnionType):
        return any(_is_a(value, each) for each in get_args(hint))
    if get_origin(hint) is dict:
        return isinstance(value, dict) and all(_is_a(v, get_args(hint)[1]) for v in value.values())
    if get_origin(hint) is list:
        return isinstance(value, list) and all(_is_a(each, get_args(hint)[0]) for each in value)
    return isinstance(value, hint) or (isinstance(value, int) and isinstance(0.0, hint))
