"""A variational circuit to minimise, with every circuit and shot counted."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any, ClassVar

import numpy as np
import pennylane as qml
import torch
from torch.optim import Optimizer

from hybridqml._random import seeded
from hybridqml.backend import off_the_record
from hybridqml.backend.device.plan import sends_jobs
from hybridqml.compare.circuits.fingerprint import (
    cost_of_a_gradient,
    gates_of,
    settings_of,
    sketch_of_values,
)
from hybridqml.compare.fingerprint import Fingerprint, Sketch, printed, sketch_of_steps
from hybridqml.compare.job import Driver, Job, Method
from hybridqml.compare.own import SchedulerFactory, drive
from hybridqml.compare.results import CircuitRun, Result
from hybridqml.compare.training import START_RATE, Start, train
from hybridqml.compare.vary import arguments_among, keys_of
from hybridqml.errors import InputError
from hybridqml.optim.overlap.scheduler import QuantumOverlapLR

_CURVE_POINTS = 50


def _overlap(start: Start, lr: float) -> Driver:
    (angles, energy), optimizer = start.trained, start.optimizer(lr)
    options: dict[str, Any] = {"total_steps": start.steps} | arguments_among(start.values)
    scheduler = QuantumOverlapLR(
        optimizer, energy, backend=start.backend, synchronize=False, **options
    )
    return Driver(optimizer, scheduler, (angles,))


@dataclass(frozen=True)
class CircuitTask:
    """Minimise `energy(make_angles())`, and judge the result by the same QNode without shots."""

    make_angles: Callable[[], Any]
    energy: qml.QNode
    optimizer: Callable[..., Optimizer]
    optimum: float

    result: ClassVar[type[Result]] = CircuitRun
    unrecorded_in_v1: ClassVar[str] = "the QNode's gradient method, options and transforms"
    measured: ClassVar = Method(
        "quantum-overlap", _overlap, quantum=True, revision=1, keys=keys_of(QuantumOverlapLR)
    )
    grid: ClassVar = 0.003, 0.3

    @staticmethod
    def own(factory: SchedulerFactory, start: Start, lr: float) -> Driver:
        """Build a user's scheduler."""
        angles, energy = start.trained
        return drive(factory, start.optimizer(lr), start.setup(circuit=energy), angles)

    def fingerprint(self) -> Fingerprint:
        """Return the QNode's settings, gates and cost, with its values and the first angles."""
        numbers: list[Any] = []
        settings = settings_of(self.energy, numbers)
        with seeded(0), torch.enable_grad():
            angles = self._new_angles()
            gates, computed = gates_of(self.energy, angles + 0.1)
            computed["angles"] = Sketch.of([angles], torch.float32)
            computed["values"] = sketch_of_values(self._judge, angles)
            trial = self._for_run(0)
            if trial.device is self.energy.device:  # its seeded shots are left for the runs
                with suppress(TypeError):
                    trial.device = copy.deepcopy(trial.device)
            cost = cost_of_a_gradient(trial, angles + 0.1)
            optimizer = self.optimizer([angles], lr=START_RATE)
            computed["steps"] = sketch_of_steps(optimizer)
        computed |= {"settings": Sketch.of(numbers), "optimum": Sketch.of([self.optimum])}
        given = [settings, gates, cost, str(angles.dtype), angles.shape, printed(optimizer)]
        return Fingerprint(given, computed)

    def try_out(self) -> object:
        """Try the user's code before any time is spent, and return what it does."""
        if not isinstance(self.energy, qml.QNode):
            raise InputError(
                f"Without X and y, the loss must be a QNode, not {type(self.energy).__name__}."
            )
        if sends_jobs(self.energy.device):
            raise InputError(
                "A race is judged by the QNode's exact value, which hardware cannot give. Race on "
                "a snapshot, such as hq.Device(backend='torino'), and train the winner on hardware."
            )
        with seeded(0):
            angles = self._new_angles()
            if np.shape(value := self._judge(angles + 0.1)) or not np.isfinite(value):
                raise InputError(f"The QNode must return one finite number, not {value}.")
            with off_the_record():
                tape = qml.tape.make_qscript(self.energy.func)(angles.detach())
        facts = self.energy.device.name, repr(self.energy.shots), self.optimum, value
        return [*facts, repr(list(tape)), repr(self.optimizer([angles], lr=START_RATE))]

    def key(self, job: Job, backend: list[Any]) -> list[Any]:
        """Return what names a job's run on disk."""
        return [job.method.name, job.settings["lr"], job.seed, job.steps, *backend]

    def start(self, job: Job, energy: qml.QNode | None = None) -> tuple[torch.Tensor, Driver]:
        """Return new angles, and the method that trains them on a run's copy of the QNode."""
        angles = self._new_angles()
        optimizer = lambda rate: self.optimizer([angles], lr=rate)  # noqa: E731
        start = Start.of(job, (angles, energy or self.energy), optimizer)
        return angles, job.method.build(start, **job.settings)

    def run(self, job: Job) -> CircuitRun:
        """Train once."""
        energy = self._for_run(job.seed)
        tracker = qml.Tracker(energy.device, persistent=True)
        spent: list[tuple[int, int]] = []

        def judge() -> float:
            circuits, shots = (tracker.totals.get(name, 0) for name in ("executions", "shots"))
            spent.append((circuits + driver.total("circuits"), shots + driver.total("shots")))
            tracker.active = False  # judging is no part of training
            value = self._judge(angles)
            tracker.active = True
            return float(value)

        with seeded(job.seed), torch.enable_grad(), tracker:
            angles, driver = self.start(job, energy)
            found = train(job, driver, repeat(partial(energy, angles)), judge, _CURVE_POINTS)
        losses, (circuits, shots) = found.pop("losses"), spent[-1]
        is_finite, tests = found["status"] == "finished", found["circuits"]
        found.update(circuits=circuits, shots=shots)
        return CircuitRun(
            final_loss=losses[-1] if is_finite else None,
            error=losses[-1] - self.optimum if is_finite else None,
            run_circuits=circuits,
            run_shots=shots,
            test_circuits=tests,
            spent=[each[bool(self.energy.shots)] for each in spent],
            errors=[loss - self.optimum for loss in losses],
            **found,
        )

    def _for_run(self, seed: int) -> qml.QNode:
        # QNode.update would drop a setting that was assigned after the QNode was made.
        energy = copy.copy(self.energy)
        if hasattr(energy.device, "_reseeded"):  # its shots then follow the seed, in any worker
            energy.device = energy.device._reseeded(seed)
        return energy

    def _new_angles(self) -> torch.Tensor:
        angles = self.make_angles()
        if not (isinstance(angles, torch.Tensor) and angles.is_floating_point()):
            raise InputError(
                "Without X and y, the first argument must return a torch tensor of floats, as "
                f"lambda: torch.rand(4) does, not {angles!r:.40}."
            )
        return angles.detach().clone().requires_grad_()

    @torch.no_grad()
    def _judge(self, angles: torch.Tensor) -> Any:
        return np.asarray(qml.set_shots(self.energy, None)(angles)).tolist()
