"""Spreading a total of shots over the steps of a run and its last estimate."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from hybridqml._inputs import whole_number
from hybridqml.backend.device.costs import calibration_shots, can_plan, runs_per_circuit, shots_of
from hybridqml.backend.device.plan import plan
from hybridqml.errors import InputError
from hybridqml.optim.natural.optimizer import MOST_TESTS, TESTS_SHARE, USUAL_TESTS

_GROWTH = 3.0  # of a step's shots over the run
_LAST_SHARE = 0.05
_BATCHES, _FEWEST_BATCHES = 60, 10  # of the last estimate, whose spread gives its error


class Budget:
    """Knows what a value and a gradient cost, and counts what the device runs.

    Attributes:
        total: The shots that may be spent, or `None` for an exact run.
    """

    def __init__(
        self,
        energy: qml.QNode,
        angles: Tensor,
        loss: Callable[[Any], Tensor],
        total: int | None,
        steps: int,
        options: Mapping[str, Any],
    ) -> None:
        self._energy, self._angles, self._loss = energy, angles, loss
        self.device, self.spent = energy.device, 0
        self.total = None if total is None else whole_number(total, "total_shots")
        if self.total is None and not shots_of(energy):
            return
        self._value, gradient = self._circuits()
        tests = USUAL_TESTS if options.get("tests") is None else options["tests"]
        if options.get("backend") is not None or not tests:
            self._step, self._tests = float(self._value + gradient), 0
        else:  # each test gets one shot at least
            self._step = self._value + (1 + TESTS_SHARE) * gradient
            self._tests = (1 + (MOST_TESTS if "lr" in options else tests)) * runs_per_circuit(
                self.device
            )
        # The circuit and its tests may each need a calibration at any step.
        self._spare = 2 * calibration_shots(self.device)
        if self.total is None:
            self.total = steps * (shots_of(energy) or 1) * round(self._value + gradient)
        self._weights = np.geomspace(1, _GROWTH, steps)
        least_steps, least_last = steps * (self._step + self._tests), _FEWEST_BATCHES * self._value
        least = math.ceil(self.spent + 2 * self._spare + least_steps + least_last)
        if self.total < least:
            raise InputError(
                f"total_shots={self.total:,} is too few for {steps:,} steps of "
                f"{self._value + gradient:,} circuits. Pass at least {least:,}, or fewer steps."
            )
        self._last = max(least_last, min(_LAST_SHARE * self.total, self.total - least + least_last))

    def has_room(self) -> bool:
        """Return whether another step can be paid for, after any that broke off."""
        return self.total is None or self._left() >= self._step + self._tests

    def shots_for(self, step: int) -> int | None:
        """Return the shots of each of a step's circuits."""
        if self.total is None:
            return None
        later = (len(self._weights) - step) * (self._step + self._tests)
        share = max(self._left() - later, 0) * self._weights[step] / self._weights[step:].sum()
        return 1 + int(share / self._step)

    def loss_at(self, shots: int | None) -> Tensor:
        """Return the loss, with its graph."""
        return self._loss(qml.set_shots(self._energy, shots)(self._angles))

    @torch.no_grad()
    def last_estimate(self) -> tuple[float, float]:
        """Spend the rest on the loss, and return it with its error, by a jackknife over batches."""
        if self.total is None:
            return self.loss_at(None).item(), 0.0
        shots = (self.total - self.spent - self._spare // 2) // self._value
        if (batches := min(_BATCHES, shots)) < 2:
            return math.nan, math.nan
        outputs = qml.set_shots(self._energy, [shots // batches] * batches)(self._angles)
        structure = qml.pytrees.flatten(outputs[0])[1]
        leaves = zip(*(qml.pytrees.flatten(each)[0] for each in outputs), strict=True)
        stacks = [torch.stack(list(map(torch.as_tensor, each))) for each in leaves]

        def loss_of(kept: Tensor) -> float:
            means = [stack[kept].mean(dim=0) for stack in stacks]
            return self._loss(qml.pytrees.unflatten(means, structure)).item()

        without_one = [loss_of(torch.arange(batches) != left_out) for left_out in range(batches)]
        return loss_of(torch.arange(batches)), float(np.std(without_one) * math.sqrt(batches - 1))

    @contextmanager
    def counting(self) -> Iterator[qml.Tracker]:
        """Add the device's shots to `spent`. A tracker of the user's sees them too."""
        users = self.device.tracker
        tracker = users if users.active else qml.Tracker(self.device)
        before, was_active, tracker.active = tracker.totals.get("shots", 0), users.active, True
        try:
            yield tracker
        finally:
            self.spent += tracker.totals.get("shots", 0) - before
            self.device.tracker, tracker.active = users, was_active

    def _left(self) -> float:
        return (self.total or 0) - self.spent - self._last - self._spare + 1e-6

    def _circuits(self) -> tuple[int, int]:
        """Return those of a value and of a gradient. Another device shows them at one shot each."""
        if can_plan(self._energy):
            with torch.enable_grad():
                cost = plan(qml.set_shots(self._energy, 1))(self._angles)
            calibrations = 2 * (cost.value.shots > cost.value.executions)
            return cost.value.executions - calibrations, cost.gradient.executions
        with self.counting(), torch.enable_grad():
            value = self.loss_at(1)
        of_value = self.spent
        with self.counting():
            torch.autograd.grad(value, self._angles)
        if not of_value:
            raise InputError(f"{self.device.name} does not count its shots. Use hq.Device.")
        return of_value, self.spent - of_value
