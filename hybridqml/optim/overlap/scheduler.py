"""The scheduler for variational circuits."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
import torch
from torch import Tensor
from torch.optim import Optimizer

from hybridqml._inputs import one_of, whole_number
from hybridqml.backend import Backend, Sampler
from hybridqml.errors import InputError, warn_accuracy
from hybridqml.optim import rates
from hybridqml.optim.geometry import overlaps
from hybridqml.optim.geometry.circuit import Arguments, TrainedCircuit
from hybridqml.optim.history import BaseHistory
from hybridqml.optim.overlap import sensitivity
from hybridqml.optim.overlap.rule import Memory
from hybridqml.optim.overlap.trial import Trial, flat, trained, unflat
from hybridqml.optim.scheduler import QuantumScheduler
from hybridqml.optim.steps import Steps

_LOST_IN_ROUNDING = 1e3  # how much higher the next trial's rate is, if a gradient moved nothing


@dataclass(frozen=True)
class OverlapMeasurement:
    """One measurement of how fast the state turns.

    Attributes:
        step: How many times the scheduler had stepped.
        value: The angle between the states before and after a trial move, in radians.
        standard_error: Its shot noise; zero for exact probabilities.
        length: The length of that move, in the weights.
        rate: The rate that follows for the step just taken, of the group with the largest one.
        method: `"swap"` or `"inversion"`, whichever ran.
        shots: The shots spent; zero for exact probabilities.
        circuits: The circuits that they were spread over.
        fallback: Whether noise hid the angle. The last one then stood, or at first a guess.
    """

    step: int
    value: float
    standard_error: float
    length: float
    rate: float
    method: str
    shots: int
    circuits: int
    fallback: bool


class OverlapHistory(BaseHistory[OverlapMeasurement]):
    """A list of `OverlapMeasurement`s, oldest first, with `to_frame()` and `plot()`."""

    _entry, _value_label = OverlapMeasurement, "angle between states, in radians"


class QuantumOverlapLR(QuantumScheduler):
    """Set the rate by how far a step turns the circuit's state, which a SWAP test measures.

    The angle between two states is arccos |⟨ψ|φ⟩|. With k the angle per unit of length along the
    optimizer's step, and ℓ the length of its longest recent step at a rate of 1,

        lr = envelope / (k · ℓ)

    so no step turns the state by more than about one radian, whatever the loss's scale or noise.
    Each step is rescaled to that rate once the optimizer has taken it, so your own `lr` only sets
    the ratios of the groups. A step that momentum points uphill is not taken. The first is short,
    and if it passes a minimum, as from Hartree–Fock, the others are shortened too.

    It never evaluates the loss. It cannot tell what a classical layer does, so for a hybrid model
    use `QuantumLayerwiseLR`. Noise that hides the angle gets a warning. So does a step that is
    dropped because it is not finite, and an argument that has lost its graph.

    You may wrap or clip the angles after `optimizer.step()`. That step is only a trial, so an
    optimizer's own record of the weights, such as ASGD's average, holds trial weights. A step that
    overflows the optimizer's state is undone, state included. A start where the exact gradient is
    zero stays there, as with any optimizer.

    Args:
        optimizer: Any whose step is proportional to its rate, such as Adam, SGD or Adagrad.
        circuit: A QNode or a `TorchLayer`, on any device.
        total_steps: How often the scheduler will be stepped. The envelope falls to zero over the
            last 70% of them. Without it, the envelope falls as one over the root of the step.
        every: The steps between tests.
        method: `"swap"`, or `"inversion"`, which runs one circuit and undoes the other on half the
            qubits. `"auto"` takes the first for up to seven wires without noise.
        backend: Where the tests run. The default gives exact probabilities on `qiskit.aer`.
        last_epoch: As for torch's schedulers.
        synchronize: Under `torch.distributed`, measure on rank 0 and share the result.

    Attributes:
        history: The `OverlapMeasurement`s so far, with `to_frame()` and `plot()`.

    Examples:
        >>> import pennylane as qml, torch, hybridqml as hq
        >>> @qml.qnode(qml.device("hybridqml.aer"))
        ... def energy(angles):
        ...     qml.RX(angles[0], 0)
        ...     qml.RY(angles[1], 0)
        ...     return qml.expval(qml.Z(0))
        >>> angles = torch.tensor([0.01, 0.02], requires_grad=True)
        >>> optimizer = torch.optim.SGD([angles])
        >>> scheduler = hq.QuantumOverlapLR(optimizer, energy, total_steps=20)
        >>> for _ in range(20):
        ...     optimizer.zero_grad()
        ...     energy(angles).backward()
        ...     optimizer.step()
        ...     scheduler.step(angles)
        >>> round(energy(angles).item(), 3)
        -1.0
    """

    _rule, _format_version, _history_kind = "overlap", 1, OverlapHistory
    history: OverlapHistory
    _most_delay = 1  # the optimizer only gives the direction
    _reached_in_training: Sequence[bool] = ()
    _warned_of_lost_graph = False

    def __init__(
        self,
        optimizer: Optimizer,
        circuit: qml.QNode | qml.qnn.TorchLayer,
        *,
        total_steps: int | None = None,
        every: int = 3,
        method: str = "auto",
        backend: Backend | None = None,
        last_epoch: int = -1,
        synchronize: bool = True,
    ) -> None:
        self._total_steps = (
            None if total_steps is None else whole_number(total_steps, "total_steps")
        )
        self.every, self._method = (
            whole_number(every, "every"),
            one_of(method, "method", overlaps.METHODS),
        )
        self._circuit, self._memory = TrainedCircuit(circuit), Memory()
        self._trial: Trial | None = None
        self._trial_rate, self._is_due, self._plain_steps = 1.0, False, 0
        self._given: Arguments = (), {}
        self._reached: list[bool] = []
        self._last_test: tuple[Any, ...] | None = None
        super().__init__(
            optimizer, Sampler(backend), synchronize=synchronize, last_epoch=last_epoch
        )
        self._circuit.watch()
        rates.begin_steering(self.optimizer)

    def step(self, *args: Any, **kwargs: Any) -> None:
        """Test if it is time to, after `optimizer.step()`. If this raises, nothing has changed.

        Pass the QNode's arguments, or a layer's inputs. Without any, the last ones are used: those
        given here, or those that the layer was called with. A QNode of one argument gets the
        optimizer's only tensor.
        """
        self._given = args, kwargs
        try:
            self._step_or_undo()
            self._circuit.arguments = self._given if any(self._given) else self._circuit.arguments
        finally:
            self._given = (), {}

    @torch.compiler.disable
    def get_lr(self) -> list[float | Tensor]:
        """Arm the next step, and return the rates of the last."""
        self._rates()
        self._warn_past_the_end(self._total_steps)
        if self._is_due:
            self._measure()
        if self._plain_steps > self.last_epoch + 1 > 1:
            self._warn_of_rare_steps(self._plain_steps + self._memory.steps)
        Steps.of(self.optimizer).arm(self)
        return [rates.show(group) for group in self.optimizer.param_groups]

    def circuit(self) -> qml.QNode:
        """Return the last test as a QNode without arguments, for `qml.draw`."""
        if self._last_test is None:
            raise InputError("No test has run yet. Step the optimizer and the scheduler first.")
        return copy.copy(self._sampler).qnode(overlaps.circuit_of(*self._last_test))

    def _accept(self, closure: object, arguments: tuple[Any, ...]) -> None:
        if arguments:
            self._circuit.arguments = arguments, {}

    def _before_step(self, closure: object) -> None:
        self._trial, self._is_due = None, False

    def _steer_step(self, undo: ExitStack) -> None:
        if vars(self.optimizer).get("found_inf"):  # a fused optimizer is about to skip the step
            return
        self._check_optimizer()
        groups, ratios = self.optimizer.param_groups, self._ratios()
        for group, ratio in zip(groups, ratios, strict=True):
            undo.callback(rates.override(group, self._trial_rate * ratio))
        self._trial = Trial.before(self.optimizer, ratios)

    def _after_step(self) -> None:
        trial, self._trial = self._trial, None
        if trial is None:
            if self._is_in_charge:
                self._plain_steps += 1
            return
        direction = trial.take_back()
        if not np.isfinite(direction).all() or trial.has_overflowed(self.optimizer):
            trial.restore_state(self.optimizer)
            warn_accuracy(
                "The optimizer's step or its state was not finite, so QuantumOverlapLR undid the "
                "step. Scale the loss down or clip the gradient. If every step is undone, build "
                "the optimizer anew."
            )
            return
        if not direction.any():
            may_rise = trial.gradient.any() and not self._memory.steps and self._trial_rate < 1e20
            # Some optimizers start with zero steps at any rate, and a huge one ruins their state.
            if may_rise and trial.is_near_rounding(self.optimizer, _LOST_IN_ROUNDING):
                self._trial_rate *= _LOST_IN_ROUNDING
            return
        memory = self._memory if self._memory.sensitivity else Memory()
        self._memory = memory.after(direction, trial.gradient)
        self._is_due = (self._memory.steps - 1) % self.every == 0
        if self._is_due:  # now, before the QNode is called again to log the loss
            weights = [weight for weight, _, _ in trial.weights]
            self._reached_in_training = self._circuit.last_reached_by(weights)
        if self._memory.sensitivity:  # the first step waits for its test
            self._move(self._memory.rate(self.last_epoch, self._total_steps))

    def _move(self, rate: float) -> None:
        """Take the last direction at this rate, unless it points uphill."""
        memory, groups = self._memory, self.optimizer.param_groups
        shares = [rates.rescale(g, rate / self._trial_rate) for g in groups]
        # An optimizer that takes its rate a step late gives true directions only at a steady one.
        if memory.sensitivity and not self._delay:
            self._trial_rate = memory.full_rate
        if memory.slope >= 0:
            weights = [(w, s) for g, s in zip(groups, shares, strict=True) for w in trained(g)]
            steps = unflat(rate * memory.last, [weight for weight, _ in weights])
            steps = [step * share for step, (_, share) in zip(steps, weights, strict=True)]
            with torch.no_grad():
                for (weight, _), step in zip(weights, steps, strict=True):
                    weight.add_(step.to(weight))
            self._memory = memory.moved(flat(steps))

    def _measure(self) -> None:
        memory, weights = self._memory, [w for g in self.optimizer.param_groups for w in trained(g)]
        was_due = len(memory.last) == sum(weight.numel() for weight in weights)
        found = self._once(partial(self._test, weights)) if was_due else None
        self._is_due = False
        if found is None:
            # The direction changes no gate, but it may still change another weight, such as a bias.
            if was_due and not memory.sensitivity:
                self._move(max(map(float, self.base_lrs)))
            return
        self._memory = replace(memory, sensitivity=found.sensitivity)
        angle, rate = found.angle, self._memory.rate(self.last_epoch - 1, self._total_steps)
        if not memory.sensitivity:
            self._move(rate)
        error = (angle.plus(1) - angle.plus(-1)) / 2 if self._sampler.shots else 0.0
        reading = angle.plus(0), error, found.length, rate, angle.method
        is_first_hidden = found.is_hidden and not any(entry.fallback for entry in self.history)
        spent = angle.shots, angle.circuits, found.is_hidden
        self.history.append(OverlapMeasurement(self.last_epoch, *reading, *spent))
        self._last_test = angle.method, *found.gates
        if is_first_hidden:
            warn_accuracy(
                "Noise hides the angle of a step from the overlap test, so the rate rests on an "
                "earlier test or a guess. Give the scheduler's backend more shots, or less noise."
            )

    def _test(self, weights: list[Tensor]) -> sensitivity.Finding | None:
        arguments = self._circuit.call(self._given, weights, "scheduler.step(angles, inputs)")
        directions = unflat(self._memory.last, weights)
        if len(self._reached) != len(weights) or self._out_of_reach(directions):
            reached = [self._circuit.is_reached_by(arguments, weight) for weight in weights]
            if not any(reached):
                raise InputError(
                    "None of the optimizer's tensors reaches a gate of the circuit. Give "
                    "scheduler.step those, or what you compute from them after optimizer.step()."
                )
            self._reached = reached
            self._warn_of_lost_graph([weights[index] for index in self._out_of_reach(directions)])
        # Other weights, such as a bias, count as if they turned the state as fast as these do.
        pairs = zip(weights, directions, self._reached, strict=True)
        parts = [(weight, part) for weight, part, is_reached in pairs if is_reached]
        size = float(np.linalg.norm(flat([part for _, part in parts]))) or np.inf

        def rows_back(length: float) -> overlaps.Rows:
            moves = [(weight, (-length / size * part).to(weight)) for weight, part in parts]
            return self._circuit.rows(arguments, moves)

        return sensitivity.update(self._memory.sensitivity, rows_back, self._angle, self._sampler)

    def _out_of_reach(self, directions: list[Tensor]) -> list[int]:
        """Return the places of the moving weights that reach a gate in training, but in no test."""
        facts = zip(directions, self._reached_in_training, self._reached, strict=False)
        return [
            index
            for index, (direction, in_training, in_test) in enumerate(facts)
            if in_training and not in_test and direction.any()
        ]

    def _warn_of_lost_graph(self, weights: list[Tensor]) -> None:
        if not weights or self._warned_of_lost_graph:
            return
        self._warned_of_lost_graph = True
        names = [
            f"param_groups[{number}]['params'][{place}] of shape {tuple(weight.shape)}"
            for number, group in enumerate(self.optimizer.param_groups)
            for place, weight in enumerate(group["params"])
            if weight in set(weights)
        ]
        warn_accuracy(
            f"The circuit is trained through {' and '.join(names)}, which QuantumOverlapLR cannot "
            "follow to any gate, so the rate may be far off. Compute the arguments of "
            "scheduler.step anew after optimizer.step(), outside torch.no_grad() and without "
            "detach(). If classical layers feed the circuit, use QuantumLayerwiseLR."
        )

    def _angle(self, before: overlaps.Rows, after: overlaps.Rows) -> overlaps.Angle:
        return overlaps.measure(self._sampler, self._method, before, after)

    def _check_task(self) -> None:
        self._require_proportional_steps()

    def _rule_state(self) -> dict[str, Any]:
        return {
            "total_steps": self._total_steps,
            "every": self.every,
            "armed": self in Steps.of(self.optimizer).armed,
            "due": self._is_due,
            "trial_rate": self._trial_rate,
            "memory": self._memory.to_lists(),
        }

    def _load_rule_state(self, state: dict[str, Any]) -> None:
        memory, every = Memory.from_lists(state["memory"]), whole_number(state["every"], "every")
        saved_steps = state["total_steps"] and whole_number(state["total_steps"], "total_steps")
        armed, due, rate = bool(state["armed"]), bool(state["due"]), float(state["trial_rate"])
        self._memory, self.every, self._is_due, self._trial_rate = memory, every, due, rate
        self._total_steps = self._total_steps or saved_steps
        Steps.of(self.optimizer).arm(self, armed)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_armed": self in Steps.of(self.optimizer).armed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_subject" in state:  # the name of `_circuit` in older pickles
            state = dict(state)
            state["_circuit"] = state.pop("_subject")
        super().__setstate__(state)
        Steps.of(self.optimizer).arm(self, vars(self).pop("_armed"))
