"""What one run measured, for each kind of task."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import median_high
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

Plain = str | int | float | None  # a varied value, as a report holds it


class Result:
    """What the runs of all tasks share."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"values": {}} | state)  # an older pickle has none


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


@dataclass(frozen=True)
class OptimizerRun(Result):
    """One method's run on a budget of shots, for one seed.

    Attributes:
        name: The method.
        seed: The seed of its first angles and its shots.
        status: `"finished"`, or `"diverged"` if its loss stopped being a number.
        final_loss: The exact loss after the last step, or `None` if it diverged.
        error: That minus the race's `optimum`.
        steps: Those that the budget paid for.
        run_shots: Its shots, with overlap tests and calibrations.
        run_circuits: The circuits that those were spread over.
        jobs: The batches of circuits, each of which waits for the one before it.
        fallbacks: The measurements that noise hid, or that gave way to a classical solve.
        seconds: Its time, simulation included, and tuning and evaluation not.
        tuning: How its settings were chosen.
        at_steps: The steps at which its curve was recorded.
        spent: Its shots until then.
        errors: The error there.
        values: Its budget, as `total_shots`.
        tuning_runs: The whole trainings, over all seeds, from which its rate was chosen.
        tuning_shots: Their shots in all.
        tuning_circuits: Their circuits.
        tuning_jobs: Their jobs.
        backend: For a user's scheduler with circuits, the device, shots and noise that it used.
    """

    name: str
    seed: int
    status: str
    final_loss: float | None
    error: float | None
    steps: int
    run_shots: int
    run_circuits: int
    jobs: int
    fallbacks: int
    seconds: float
    tuning: str
    at_steps: list[int]
    spent: list[int]
    errors: list[float]
    values: dict[str, Plain]
    tuning_runs: int = 0
    tuning_shots: int = 0
    tuning_circuits: int = 0
    tuning_jobs: int = 0
    backend: dict[str, Any] | None = None


@dataclass(frozen=True)
class Kind:
    """How one class of run is saved, tabulated and plotted.

    Attributes:
        name: Its name in a saved report.
        run: The class.
        columns: Those of the table, in order.
        ranked_by: The field that ranks runs, and the columns of its range.
        curves: What is plotted along x, the loss, and any others.
        labels: Those of the plots' y axes.
        format_version: That of its reports. It is as low as it can be, so older releases read them.
        unprinted: The columns that a printed report leaves out.
    """

    name: str
    run: type[Any]
    columns: str
    ranked_by: tuple[str, str, str]
    curves: tuple[str, ...]
    labels: tuple[str, ...]
    format_version: int = 4
    unprinted: str = "tuning"

    def load(self, saved: dict[str, Any]) -> Any:
        """Return a saved run, or raise a `TypeError` or a `ValueError` that names the damage."""
        hints = get_type_hints(self.run)
        for name, value in dict(saved).items():
            if not _is_a(value, hints.get(name, NoneType)):
                raise TypeError(f"a run's {name} is {value!r:.40}")
        lengths = {len(saved.get(name, ())) for name in self.curves}
        if len(lengths) > 1 or min(lengths) < 2:
            raise ValueError("a run's curves are cut short")
        return self.run(**saved)


LEAST_SQUARES = Kind(
    "least-squares",
    Run,
    """name steps final_loss circuits shots seconds passes fewest_steps most_steps status runs
    diverged tuning fallbacks peak_gap""",
    ("steps", "fewest_steps", "most_steps"),
    ("at_steps", "gaps", "rates"),
    ("loss gap / starting gap", "|learning rate|"),
)
NETWORKS = Kind(
    "network",
    NetworkRun,
    """name held_out_loss lowest_loss highest_loss tuning_runs forward_passes extra_forward_passes
    measurements fallbacks circuits shots seconds status runs diverged tuning best_held_out_loss
    best_step training_loss""",
    ("held_out_loss", "lowest_loss", "highest_loss"),
    ("at_steps", "losses", "rates"),
    ("held-out loss", "learning rate, mean of groups"),
)
CIRCUITS = Kind(
    "circuit",
    CircuitRun,
    """name final_loss error lowest_loss highest_loss circuits shots run_circuits run_shots
    test_circuits tuning_runs measurements fallbacks seconds status runs diverged tuning""",
    ("final_loss", "lowest_loss", "highest_loss"),
    ("spent", "errors", "rates", "at_steps"),
    ("loss − optimum", "learning rate"),
)
OPTIMIZERS = Kind(
    "optimizers",
    OptimizerRun,
    """name error lowest_error highest_error final_loss steps run_shots run_circuits jobs
    tuning_runs tuning_shots tuning_circuits tuning_jobs fallbacks seconds status runs diverged
    tuning""",
    ("error", "lowest_error", "highest_error"),
    ("spent", "errors", "at_steps"),
    ("loss − optimum",),
    format_version=5,
    unprinted="""final_loss run_circuits jobs tuning_runs tuning_circuits tuning_jobs seconds status
    runs tuning""",
)
KINDS = {kind.name: kind for kind in (LEAST_SQUARES, NETWORKS, CIRCUITS, OPTIMIZERS)}


def kind_of(run: Result) -> Kind:
    """Return a run's kind."""
    return next(kind for kind in KINDS.values() if isinstance(run, kind.run))


def tuning_costs(winner: Result, tried: list[Any]) -> dict[str, int]:
    """Return the fields that change once a run has won among those."""
    costs = {"tuning_runs": len(tried)}
    if isinstance(winner, CircuitRun):
        own = [run for run in tried if run.seed == winner.seed]
        costs |= {cost: sum(vars(run)[cost] for run in own) for cost in ("circuits", "shots")}
    elif isinstance(winner, OptimizerRun):
        for cost in ("run_shots", "run_circuits", "jobs"):
            costs["tuning_" + cost.removeprefix("run_")] = sum(vars(run)[cost] for run in tried)
    return costs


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
