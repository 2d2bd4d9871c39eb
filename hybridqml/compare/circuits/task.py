"""A variational circuit to minimise, with every circuit and shot counted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any, ClassVar

import pennylane as qml
import torch
from torch.optim import Optimizer

from hybridqml._fingerprint import Fingerprint, printed, sketch_of_steps
from hybridqml._random import seeded
from hybridqml.compare.circuits.objective import Objective
from hybridqml.compare.own import SchedulerFactory, drive
from hybridqml.compare.results import CIRCUITS, CircuitRun, Kind
from hybridqml.compare.spec import Method, RunSpec
from hybridqml.compare.trainers import Driver
from hybridqml.compare.training import START_RATE, LossCurve, Start, train
from hybridqml.compare.vary import arguments_among, keys_of
from hybridqml.optim.overlap.scheduler import QuantumOverlapLR

_CURVE_POINTS = 50


def overlap(start: Start, lr: float) -> Driver:
    """Build `QuantumOverlapLR`."""
    (angles, energy), optimizer = start.trained, start.optimizer(lr)
    options: dict[str, Any] = {"total_steps": start.steps} | arguments_among(start.values)
    scheduler = QuantumOverlapLR(
        optimizer, energy, backend=start.backend, synchronize=False, **options
    )
    return Driver(optimizer, scheduler, (angles,))


@dataclass(frozen=True)
class CircuitTask:
    """Minimise an objective for a fixed number of steps, under one kind of optimizer."""

    objective: Objective
    optimizer: Callable[..., Optimizer]

    kind: ClassVar[Kind] = CIRCUITS
    unrecorded_in_v1: ClassVar[str] = "the QNode's gradient method, options and transforms"
    measured: ClassVar = Method(
        "quantum-overlap", overlap, quantum=True, revision=1, keys=keys_of(QuantumOverlapLR)
    )
    grid: ClassVar = 0.003, 0.3

    @staticmethod
    def own(factory: SchedulerFactory, start: Start, lr: float) -> Driver:
        """Build a user's scheduler."""
        angles, energy = start.trained
        return drive(factory, start.optimizer(lr), start.setup(circuit=energy), angles)

    def fingerprint(self) -> Fingerprint:
        """Return the objective's, with the optimizer and its first steps."""
        found = self.objective.fingerprint()
        with seeded(0), torch.enable_grad():
            optimizer = self.optimizer([self.objective.new_angles()], lr=START_RATE)
            steps = {"steps": sketch_of_steps(optimizer)}
        return Fingerprint([*found.given, printed(optimizer)], found.computed | steps)

    def try_out(self) -> object:
        """Try the user's code before any time is spent, and return what it does."""
        angles, facts = self.objective.try_out()
        return [*facts, repr(self.optimizer([angles], lr=START_RATE))]

    def key(self, spec: RunSpec, backend: list[Any]) -> list[Any]:
        """Return what names a spec's run on disk."""
        return [spec.method.name, spec.settings["lr"], spec.seed, spec.steps, *backend]

    def start(self, spec: RunSpec, energy: qml.QNode | None = None) -> tuple[torch.Tensor, Driver]:
        """Return new angles, and the method that trains them on a run's copy of the QNode."""
        angles = self.objective.new_angles()
        optimizer = lambda rate: self.optimizer([angles], lr=rate)  # noqa: E731
        start = Start.of(spec, (angles, energy or self.objective.energy), optimizer)
        return angles, spec.method.build(start, **spec.settings)

    def run(self, spec: RunSpec) -> CircuitRun:
        """Train once."""
        energy = self.objective.circuit_for(spec.seed)
        tracker = qml.Tracker(energy.device, persistent=True)
        spent: list[tuple[int, int]] = []

        def judge() -> float:
            circuits, shots = (tracker.totals.get(name, 0) for name in ("executions", "shots"))
            spent.append((circuits + driver.total("circuits"), shots + driver.total("shots")))
            tracker.active = False  # judging is no part of training
            value = self.objective.exact(angles)
            tracker.active = True
            return float(value)

        with seeded(spec.seed), torch.enable_grad(), tracker:
            angles, driver = self.start(spec, energy)
            curve = LossCurve(spec, driver, judge, _CURVE_POINTS)
            seconds = train(spec, driver, repeat(partial(energy, angles)), curve)
        found = curve.fields(driver)
        losses, (circuits, shots) = found.pop("losses"), spent[-1]
        is_finite, tests = found["status"] == "finished", found["circuits"]
        found.update(circuits=circuits, shots=shots)
        return CircuitRun(
            final_loss=losses[-1] if is_finite else None,
            error=losses[-1] - self.objective.optimum if is_finite else None,
            run_circuits=circuits,
            run_shots=shots,
            test_circuits=tests,
            spent=[each[bool(energy.shots)] for each in spent],
            errors=[loss - self.objective.optimum for loss in losses],
            seconds=seconds,
            **found,
        )
