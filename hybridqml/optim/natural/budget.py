"""Spreading a total of shots over the steps of a run and its last estimate."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.measurements import ExpectationMP, ProbabilityMP
from torch import Tensor

from hybridqml._fingerprint import digest
from hybridqml.backend import off_the_record
from hybridqml.backend.device.costs import (
    calibration_shots,
    can_plan,
    recalibrate,
    runs_per_circuit,
    shots_of,
)
from hybridqml.backend.device.device import Device
from hybridqml.backend.device.plan import plan
from hybridqml.errors import InputError, TooFewShotsError, warn_accuracy
from hybridqml.optim.natural.optimizer import MOST_TESTS, TESTS_SHARE, USUAL_TESTS

# The last step gets this many times the shots of the first.
_GROWTH = 3.0
_LAST_SHARE = 0.05
# The final estimate is split into this many batches, whose spread gives its standard error.
_BATCHES, _FEWEST_BATCHES = 60, 10


class Budget:
    """Knows what a value and a gradient cost, and counts what the device runs.

    Attributes:
        total: The shots that may be spent, or `None` for an exact run.
        spent: The shots so far, from the number that an earlier call has spent.
        price: A hash of the gates, and the circuits of their value and of their gradient. Finding
            it can cost shots, so an earlier call's is used again.
    """

    def __init__(
        self,
        energy: qml.QNode,
        angles: Tensor,
        loss: Callable[[Any], Tensor],
        total: int | None,
        steps: int,
        options: Mapping[str, Any],
        spent: int = 0,
        price: Sequence[Any] = (),
    ) -> None:
        self._energy, self._angles, self._loss, self._options = energy, angles, loss, options
        self.device, self.spent, self.price = energy.device, spent, price
        self.total = total
        if self.total is None and not shots_of(energy):
            return
        self._weights = np.geomspace(1, _GROWTH, steps)
        self._price()
        self._calibration = calibration_shots(self.device)
        if self.total is None:
            self.total = steps * (shots_of(energy) or 1) * self._circuits
        # The circuit and its tests may each need a calibration, at the start and at any step.
        least_last = _FEWEST_BATCHES * (self._value + self._calibration)
        least_steps = steps * (self._step + self._tests) + 4 * self._calibration
        least = math.ceil(self.spent - spent + least_steps + least_last)
        if self.total < least:
            raise InputError(
                f"total_shots={self.total:,} is too few for {steps:,} steps of "
                f"{self._circuits:,} circuits. Pass at least {least:,}, or fewer steps."
            )
        self._last = max(least_last, min(_LAST_SHARE * self.total, self.total - least + least_last))

    def has_room(self) -> bool:
        """Return whether a step at the present angles can be paid for."""
        if self.total is None:
            return True
        self._price()
        return self._left() >= self._step + self._tests

    def shots_for(self, step: int) -> int | None:
        """Return the shots of each of a step's circuits."""
        if self.total is None:
            return None
        later = (len(self._weights) - step) * (self._step + self._tests)
        share = max(self._left() - later, 0) * self._weights[step] / self._weights[step:].sum()
        return 1 + int(share / self._step)

    def output_at(self, shots: int | list[int] | None) -> Any:
        """Return the QNode's output, with its graph."""
        return qml.set_shots(self._energy, shots)(self._angles)

    @torch.no_grad()
    def last_estimate(self) -> tuple[float, float]:
        """Spend the rest on the loss. Return it, and its error from the spread of batches."""
        if self.total is None:
            return self._loss(self.output_at(None)).item(), 0.0
        self._price()
        shots = (self.total - self.spent - _FEWEST_BATCHES * self._calibration) // self._value
        try:
            if shots >= _FEWEST_BATCHES:
                with self.counting():
                    return self._estimate(shots)
        except TooFewShotsError:
            pass
        warn_accuracy("Too few shots were left for a last estimate. Raise total_shots.")
        return math.nan, math.nan

    def _estimate(self, shots: int) -> tuple[float, float]:
        if self._calibration:  # each batch has its own, so that their spread includes its noise
            return _jackknife(self._loss, self._batches(shots, _FEWEST_BATCHES))
        tape = self._tape()
        are_means = all(isinstance(m, ExpectationMP | ProbabilityMP) for m in tape.measurements)
        if are_means and all(getattr(op, "postselect", None) is None for op in tape.operations):
            return _jackknife(self._loss, self._batches(shots, _BATCHES))
        # A variance or a ratio is biased in a small batch, so its value comes from a large one.
        batches = self._batches(shots // 2, min(_FEWEST_BATCHES, shots // 4))  # one shot has none
        losses = [self._loss(each).item() for each in batches]
        error = float(np.std(losses, ddof=1)) / math.sqrt(len(losses))
        return self._loss(self.output_at(shots // 2)).item(), error

    def _batches(self, shots: int, most: int) -> list[Any]:
        count = min(most, shots)
        if isinstance(self.device, Device) and not self._calibration:
            return list(self.output_at([shots // count] * count))
        outputs = []  # other devices' shot vectors cannot be relied on
        for _ in range(count):
            recalibrate(self.device)
            outputs.append(self.output_at(shots // count))
        return outputs

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Add the device's shots to `spent`. A tracker of the user's sees them too."""
        users = self.device.tracker
        tracker = users if users.active else qml.Tracker(self.device)
        before, was_active, tracker.active = tracker.totals.get("shots", 0), users.active, True
        try:
            yield
        finally:
            self.spent += tracker.totals.get("shots", 0) - before
            self.device.tracker, tracker.active = users, was_active

    def _left(self) -> float:
        return (self.total or 0) - self.spent - self._last - 2 * self._calibration + 1e-6

    def _tape(self) -> Any:
        with off_the_record():
            return qml.tape.make_qscript(self._energy.func)(self._angles)

    def _price(self) -> None:
        """Find a step's cost at one shot a circuit. It changes if the angles decide the gates."""
        gates = digest([f"{type(each).__name__} {each.wires}" for each in self._tape().circuit])
        if gates not in self.price:
            self.price = gates, *self._count_circuits()
        self._value, gradient = map(int, self.price[1:])
        self._circuits, options = self._value + gradient, self._options
        tests = USUAL_TESTS if options.get("tests") is None else options["tests"]
        if options.get("backend") is not None or not tests:
            self._step, self._tests = float(self._circuits), 0
        else:  # each test gets one shot at least
            self._step = self._value + (1 + TESTS_SHARE) * gradient
            most = MOST_TESTS if "lr" in options else tests
            self._tests = (1 + most) * runs_per_circuit(self.device)

    @torch.enable_grad()
    def _count_circuits(self) -> tuple[int, int]:
        """Return those of a value and of a gradient. Another device shows them at one shot each."""
        if can_plan(self._energy):
            cost = plan(qml.set_shots(self._energy, 1))(self._angles)
            calibrations = 2 if cost.value.shots > cost.value.executions else 0
            return cost.value.executions - calibrations, cost.gradient.executions
        before = self.spent
        with self.counting():
            outputs = qml.pytrees.flatten(self.output_at(1))[0]
        of_value = self.spent - before
        # Not through the loss: its slope may be zero at one shot, and PennyLane then runs nothing.
        if sums := [each.sum() for each in outputs if getattr(each, "requires_grad", False)]:
            with self.counting():
                torch.autograd.grad(sums, self._angles, allow_unused=True)
        if not of_value:
            raise InputError(f"{self.device.name} does not count its shots. Use hq.Device.")
        return of_value, self.spent - before - of_value


def _jackknife(loss: Callable[[Any], Tensor], outputs: list[Any]) -> tuple[float, float]:
    """Return the loss of the outputs' mean, and its standard error."""
    structure, count = qml.pytrees.flatten(outputs[0])[1], len(outputs)
    leaves = zip(*(qml.pytrees.flatten(each)[0] for each in outputs), strict=True)
    stacks = [torch.stack(list(map(torch.as_tensor, each))) for each in leaves]

    def loss_of(kept: Tensor) -> float:
        means = [stack[kept].mean(dim=0) for stack in stacks]
        return loss(qml.pytrees.unflatten(means, structure)).item()

    without_one = [loss_of(torch.arange(count) != left_out) for left_out in range(count)]
    return loss_of(torch.arange(count)), float(np.std(without_one) * math.sqrt(count - 1))
