"""A user's QNode, with its first angles and its loss: what both races on circuits minimise."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from hybridqml._fingerprint import Fingerprint, Sketch
from hybridqml._random import seeded
from hybridqml.backend import off_the_record
from hybridqml.backend.device.device import reseeded
from hybridqml.backend.device.plan import sends_jobs
from hybridqml.errors import InputError
from hybridqml.optim.fingerprint import gates_of, settings_of, sketch_of_values


@dataclass(frozen=True)
class Objective:
    """`loss(energy(make_angles()))`. Its exact value, less the `optimum`, judges a run."""

    make_angles: Callable[[], Any]
    energy: qml.QNode
    optimum: float
    loss: Callable[[Any], Any] = lambda output: output

    def new_angles(self) -> Tensor:
        """Return first angles to train."""
        angles = self.make_angles()
        if isinstance(angles, np.ndarray | list | tuple):
            angles = torch.tensor(np.asarray(angles, dtype=float))
        if not (isinstance(angles, Tensor) and angles.is_floating_point()):
            raise InputError(
                "For a QNode, the first argument must return a torch tensor of floats, as "
                f"lambda: torch.rand(4) does, or a NumPy array, not {angles!r:.40}."
            )
        return angles.detach().clone().requires_grad_()

    def circuit_for(self, seed: int) -> qml.QNode:
        """Return a run's copy of the QNode, whose shots follow the seed in any worker."""
        energy = copy.copy(self.energy)
        energy.device = reseeded(energy.device, seed)
        return energy

    @torch.no_grad()
    def exact(self, angles: Tensor) -> Any:
        """Return the loss without shots."""
        return np.asarray(self.loss(qml.set_shots(self.energy, None)(angles))).tolist()

    def try_out(self) -> tuple[Tensor, list[Any]]:
        """Refuse what cannot be raced. Return first angles, and what the QNode does there."""
        if sends_jobs(self.energy.device):
            raise InputError(
                "A race is judged by the QNode's exact value, which hardware cannot give. Race on "
                "a snapshot, such as hq.Device(backend='torino'), and train the winner on hardware."
            )
        with seeded(0):
            angles = self.new_angles()
            if np.shape(value := self.exact(angles + 0.1)) or not np.isfinite(value):
                raise InputError(f"The QNode must return one finite number, not {value}.")
            with off_the_record():
                tape = qml.tape.make_qscript(self.energy.func)(angles.detach())
        facts = self.energy.device.name, repr(self.energy.shots), self.optimum, value
        return angles, [*facts, repr(list(tape))]

    def fingerprint(self) -> Fingerprint:
        """Return the QNode's settings, gates and cost, with its values and the first angles."""
        numbers: list[Any] = []
        settings = settings_of(self.energy, numbers)
        with seeded(0), torch.enable_grad():
            angles = self.new_angles()
            with off_the_record():
                gates, computed = gates_of(qml.tape.make_qscript(self.energy.func)(angles + 0.1))
            computed["angles"] = Sketch.of([angles], torch.float32)
            computed["values"] = sketch_of_values(self.exact, angles)
            trial = self.circuit_for(0)
            if trial.device is self.energy.device:  # its seeded shots are left for the runs
                with suppress(TypeError):
                    trial.device = copy.deepcopy(trial.device)
            # The cost of a gradient shows how terms are grouped, among other things.
            with qml.Tracker(trial.device) as tracker:
                self.loss(trial(angles + 0.1)).backward()
        cost = [int(tracker.totals.get(name, 0)) for name in ("executions", "shots")]
        computed |= {"settings": Sketch.of(numbers), "optimum": Sketch.of([self.optimum])}
        return Fingerprint([settings, gates, cost, str(angles.dtype), angles.shape], computed)
