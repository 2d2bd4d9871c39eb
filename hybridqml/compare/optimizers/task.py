"""One run on a budget of shots: how many steps it can pay for, and what it has spent."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, ClassVar, NamedTuple

import pennylane as qml
import torch
from torch import Tensor

from hybridqml._fingerprint import Fingerprint
from hybridqml._random import seeded
from hybridqml.backend import Backend, with_seed
from hybridqml.compare.circuits.objective import Objective
from hybridqml.compare.results import OPTIMIZERS, Kind, OptimizerRun
from hybridqml.compare.spec import RunSpec
from hybridqml.compare.trainers import Trainer
from hybridqml.compare.training import train
from hybridqml.errors import InputError, muted

_CURVE_POINTS = 50
_TRIAL_STEPS = 4  # the first may calibrate, and the scheduler tests at one of the other three
_FEWEST_STEPS = 5  # so that what is left after the last whole step is under a sixth
_SHARE_IF_FIXED = 0.9  # of the budget, for a function whose number of calls may vary a little


class NotApplicableError(InputError):
    """A method cannot run on this circuit or budget. The message is a reason, not a sentence."""


@dataclass(frozen=True)
class BudgetStart:
    """What a method is built from.

    Attributes:
        angles: The tensor that it trains.
        circuit: The run's QNode, at the run's shots for each circuit.
        loss: The user's, or `None` if the QNode returns the loss.
        steps: As many of its own as the budget should pay for.
        gradients: How many gradients the budget pays for.
        backend: Where a scheduler's tests run, at the same shots.
    """

    angles: Tensor
    circuit: qml.QNode
    loss: Callable[[Any], Tensor] | None
    steps: int
    gradients: int
    total_shots: int
    backend: Backend
    seed: int

    def cost(self, angles: Any) -> Any:
        """Measure the loss."""
        if self.loss is None:
            return self.circuit(angles)
        return self.loss(self.circuit(torch.as_tensor(angles)))


class _Cost(NamedTuple):
    shots: int = 0
    circuits: int = 0
    jobs: int = 0
    fallbacks: int = 0


@dataclass(frozen=True)
class BudgetTask:
    """Minimise an objective until a spec's `total_shots` are spent."""

    objective: Objective
    loss: Callable[[Any], Tensor] | None
    gradients: int

    kind: ClassVar[Kind] = OPTIMIZERS
    unrecorded_in_v1: ClassVar[str] = ""

    def try_out(self) -> object:
        """Refuse an objective that cannot be raced."""
        return self.objective.try_out()[1]

    def fingerprint(self) -> Fingerprint:
        """Return the objective's."""
        return self.objective.fingerprint()

    def key(self, spec: RunSpec, backend: list[Any]) -> list[Any]:
        """Return what names a spec's run on disk."""
        return [self.gradients, spec.method.name, spec.settings, spec.seed, spec.steps, *backend]

    def planned(self, spec: RunSpec) -> RunSpec:
        """Return the spec with as many steps as its budget pays for.

        A method whose steps are so dear that only a few would fit gets fewer shots a circuit.
        """
        total, shots = spec.point.values["total_shots"], spec.settings["shots"]
        if spec.method.plans_shots:
            with muted(), self._started(spec) as (start, trainer, _):
                trainer.step(lambda: start.cost(start.angles))
            return spec
        while shots >= 1:
            spec = replace(spec, settings=spec.settings | {"shots": shots})
            setup, step = self.costs_of(spec)
            if not step:  # it stops by itself, so its shots are fitted to the budget
                shots = max(int(shots * _SHARE_IF_FIXED * total / setup), 1)
                return replace(spec, settings=spec.settings | {"shots": shots})
            if (steps := int((total - setup) // step)) >= _FEWEST_STEPS:
                return replace(spec, steps=steps)
            shots //= 2
        raise NotApplicableError(f"{total:,} shots do not pay for {_FEWEST_STEPS} of its steps")

    def costs_of(self, spec: RunSpec) -> tuple[float, float]:
        """Take a few steps, which no run counts. Return the shots of setting up, and of a step.

        If the method ends within those, all its shots count as setting up.
        """
        with muted(), self._started(spec) as (start, trainer, tracker):
            spent = [_cost_of(tracker, trainer).shots]
            while len(spent) <= _TRIAL_STEPS and trainer.step(lambda: start.cost(start.angles)):
                spent.append(_cost_of(tracker, trainer).shots)
                if not start.angles.isfinite().all():
                    break
        if not spent[-1]:
            raise InputError(
                f"{start.circuit.device.name} counted no shots for {spec.method.name!r}. A method "
                "must run the circuit that the race gives it, on a device that has a tracker."
            )
        if len(spent) <= _TRIAL_STEPS:
            return spent[-1], 0
        step = (spent[-1] - spent[1]) / (_TRIAL_STEPS - 1) or spent[-1]
        return max(spent[1] - step, 0), step

    def run(self, spec: RunSpec) -> OptimizerRun:
        """Train once."""
        # Tuning tries rates that fail, and the table counts fallbacks. Only users' code may warn.
        with nullcontext() if spec.method.custom else muted(), self._started(spec) as started:
            start, trainer, tracker = started
            curve = _ErrorCurve(self.objective, start, tracker)
            # A user's method may get cheaper as it goes, and takes a shot a step at least.
            most = start.total_shots if spec.method.custom else spec.steps
            seconds = train(spec, trainer, repeat(lambda: start.cost(start.angles), most), curve)
            at_steps, spent, losses = curve.finish()
        errors = [loss - self.objective.optimum for loss in losses]
        return OptimizerRun(
            **spec.facts(trainer),
            status="finished" if curve.is_finite else "diverged",
            final_loss=losses[-1] if curve.is_finite else None,
            error=errors[-1] if curve.is_finite else None,
            steps=at_steps[-1],
            run_shots=curve.cost.shots,
            run_circuits=curve.cost.circuits,
            jobs=curve.cost.jobs,
            fallbacks=curve.cost.fallbacks,
            seconds=seconds,
            at_steps=at_steps,
            spent=spent,
            errors=errors,
        )

    @contextmanager
    def _started(self, spec: RunSpec) -> Iterator[tuple[BudgetStart, Trainer, qml.Tracker]]:
        settings = dict(spec.settings)
        backend = with_seed(spec.backend, spec.seed)
        backend.shots = int(settings.pop("shots"))
        circuit = qml.set_shots(self.objective.circuit_for(spec.seed), backend.shots)
        tracker = _Totals(circuit.device)
        with seeded(spec.seed), torch.enable_grad(), tracker:
            angles, total = self.objective.new_angles(), spec.point.values["total_shots"]
            start = BudgetStart(
                angles, circuit, self.loss, spec.steps, self.gradients, total, backend, spec.seed
            )
            yield start, spec.method.build(start, **settings), tracker


class _Totals(qml.Tracker):
    """Keeps no history, which would hold every result of a long run."""

    def update(self, **counts: Any) -> None:
        super().update(**counts)
        self.history.clear()


def _cost_of(tracker: qml.Tracker, trainer: Trainer) -> _Cost:
    """Add a scheduler's tests, which run on a backend of their own, to what the device has run."""
    names = "shots", "executions", "batches", "vjp_batches"
    shots, circuits, values, gradients = (int(tracker.totals.get(name, 0)) for name in names)
    return _Cost(
        shots + trainer.total("shots"),
        circuits + trainer.total("circuits"),
        values + gradients + len(trainer.history),
        trainer.total("fallback") + trainer.optimizer_fallbacks,
    )


class _ErrorCurve:
    """Judges a run at even shares of its budget. A step that passes the budget does not count."""

    advice: ClassVar = "{name!r} failed at step {step} ({error}). run.steps gives the run's length."

    def __init__(self, objective: Objective, start: BudgetStart, tracker: qml.Tracker) -> None:
        self._objective, self._start, self._tracker = objective, start, tracker
        self.cost, self.is_finite, self._step_costs = _Cost(), True, set[int]()
        self._step, self._angles = 0, start.angles.detach().clone()
        self._points: list[tuple[int, int, float]] = []
        self._record()

    def goes_on(self, step: int, trainer: Trainer) -> bool:
        cost, total = _cost_of(self._tracker, trainer), self._start.total_shots
        if cost.shots > total and step == 1:
            raise InputError(
                f"A method spent {cost.shots:,} shots of its {total:,} before it gave any angles. "
                "Yield them after each step, and the race will stop it in time."
            )
        if cost.shots > total:
            return False
        if step > 1:  # the first may have calibrated
            self._step_costs.add(cost.shots - self.cost.shots)
        self._step, self.cost, self._angles = step, cost, self._start.angles.detach().clone()
        self.is_finite = trainer.is_finite and bool(self._angles.isfinite().all())
        if _CURVE_POINTS * cost.shots // total > _CURVE_POINTS * self._points[-1][1] // total:
            self._record()
        return self.is_finite and cost.shots + min(self._step_costs, default=0) <= total

    def finish(self) -> list[list[Any]]:
        """Return the recorded steps, shots and losses."""
        if len(self._points) == 1 or self._points[-1][0] < self._step:
            self._record()
        return list(map(list, zip(*self._points, strict=True)))

    def _record(self) -> None:
        self._tracker.active = False  # judging is no part of training
        loss = self._objective.exact(self._angles) if self.is_finite else math.nan
        self._tracker.active, self.is_finite = True, math.isfinite(loss)
        self._points.append(
            (self._step, self.cost.shots, loss if self.is_finite else self._points[-1][2])
        )
