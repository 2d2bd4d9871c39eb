"""The SWAP-test rule of Hoffnagle's thesis."""

from __future__ import annotations

import copy
import hashlib
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from hybridqml._inputs import (
    Array,
    normalise,
    one_of,
    real_number,
    takes_one_argument,
    whole_number,
)
from hybridqml.backend import Backend, Circuit
from hybridqml.circuits import experiments
from hybridqml.errors import InputError, TooFewShotsError
from hybridqml.linalg import readout
from hybridqml.linalg.hhl.clock import MIN_CLOCK_QUBITS
from hybridqml.linalg.hhl.embedding import Embedding, embed_square
from hybridqml.linalg.hhl.inverter import ClockInverter, EmbeddedInverter
from hybridqml.linalg.hhl.textbook import TextbookInverter
from hybridqml.linalg.inverter import Design, Inverter
from hybridqml.linalg.results import Resources
from hybridqml.optim.history import DistanceHistory, Measurement
from hybridqml.optim.least_squares import LeastSquares, data_shape
from hybridqml.optim.problem import Problem, Quadratic
from hybridqml.optim.problem_scheduler import ProblemScheduler
from hybridqml.optim.progress import FreezeWatch
from hybridqml.optim.rates import pretending

_BETA = 0.3

# The estimate is `None` if too few shots were accepted.
_Distance = tuple[readout.Estimate[float] | None, Resources]


@dataclass(frozen=True)
class DistanceTest:
    """One test, as one parameter group sees it.

    Attributes:
        rate: The group's present learning rate.
        initial_rate: Its first one.
        distance: √(2 − 2|⟨w|w*⟩|) between the normalised weights and solution, from 0 to √2.
        standard_error: The shot noise of `distance`; zero for exact probabilities.
        step: How many times the scheduler has stepped.
    """

    rate: float
    initial_rate: float
    distance: float
    standard_error: float
    step: int


Rule: TypeAlias = Callable[[DistanceTest], float]


def hoffnagle(test: DistanceTest, beta: float) -> float:
    """Return the new rate by equation 3.9 of Hoffnagle (2023)."""
    return test.rate / (1 + (1 - test.distance / math.sqrt(2)) * beta)


def rate_by(rule: Rule, test: DistanceTest, min_lr: float) -> float:
    """Return the rule's rate, if it is one. It is not lowered past `min_lr`."""
    rate = real_number(rule(test), f"The rate that the rule returns for {test}")
    return max(rate, min(test.rate, min_lr))


class QuantumAdaptiveLR(ProblemScheduler):
    """Shrink the rate as the weights turn towards the solution, by a SWAP test after HHL.

    After steps 1, 1 + `every`, 1 + 2 · `every`, …, the test gives the distance
    d = √(2 − 2|⟨w|w*⟩|) between the normalised weights and solution, and

        lr ← lr / (1 + (1 − d/√2) · β)

    This is equation 3.9 of Hoffnagle (2023). It can only shrink the rate,
    so a well-tuned constant rate overtakes it; `QuantumPolyakLR` is the rule that wins.
    It warns if the shrunken rate is holding training back.
    Weights that are zero, not finite or unchanged since the last test are not measured. If too few
    shots are accepted, the rate stays and `history` records a fallback.

    Args:
        optimizer: Any torch optimizer whose step follows its rate. Rprop's does not.
        problem: A `LeastSquares` or a `GaussNewton` for the loss being trained.
        beta: β, how strongly a small distance shrinks the rate.
        every: The number of steps between tests.
        min_lr: The rate is never shrunk below this.
        backend: Where to run. The default gives exact probabilities on `qiskit.aer`.
        last_epoch: As for torch's schedulers.
        hand_over: A function from the optimizer to a classical scheduler, such as
            `functools.partial(ExponentialLR, gamma=0.99)`. Once the distance is too small to
            resolve, measuring stops and that scheduler carries on from the present rate.
        tol: HHL's relative error: by default 1e-4, or 1e-2 under a noise model.
        max_passes: The most runs of HHL that amplitude amplification may put in one circuit: by
            default 10,001 on an ideal simulator, and 1 (none) elsewhere.
        synchronize: Under `torch.distributed`, measure on rank 0 and share the result. Switch it
            off if the ranks train separate models.
        method: `"swap"`, or `"tomography"`, which the thesis proposes for distances too small for
            the SWAP test. It reads the whole solution twice, and compares classically.
        rule: Your own function, in place of that equation. It is called for each group with a test
            that has `rate`, `initial_rate`, `distance`, `standard_error` and `step`, and returns
            the new rate. To resume from a checkpoint, pass it again.
        clock_qubits: Force the size of HHL's clock, whatever error that leaves.
        textbook: Run the thesis's HHL, with a Hadamard clock of that size and a rotation by 1/bin.
            A square system that is not symmetric is dilated, as there. A shot is accepted on the
            ancilla alone. The thesis does not cover more rows, a bias or weight decay, so
            for those the square factor is inverted.

    Attributes:
        history: The `Measurement`s so far, with `to_frame()` and `plot()`.

    Examples:
        >>> import torch, hybridqml as hq
        >>> X, y = torch.tensor([[2.0, 0.0], [0.0, 1.0]]), torch.tensor([2.0, 1.0])
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = torch.optim.SGD([w], lr=0.2)
        >>> scheduler = hq.QuantumAdaptiveLR(optimizer, hq.LeastSquares(X, y))
        >>> torch.nn.functional.mse_loss(X @ w, y).backward()
        >>> optimizer.step()
        >>> scheduler.step()
        >>> round(scheduler.history[0].value, 2), round(scheduler.get_last_lr()[0], 3)
        (0.53, 0.169)
    """

    _rule, _format_version, _registers = "adaptive", 1, 2
    _history_kind = DistanceHistory
    # A rate is kept for many steps, so the optimizer may take it one step late.
    _most_delay = 1
    _method, _is_textbook = "swap", False
    _own_rule: Rule | None = None
    _clock: int | None = None
    _own_share = 1.0  # what the tests since this scheduler was built have left of the rate

    def __init__(
        self,
        optimizer: Optimizer,
        problem: Problem,
        *,
        beta: float = _BETA,
        every: int = 10,
        min_lr: float = 0.0,
        backend: Backend | None = None,
        last_epoch: int = -1,
        hand_over: Callable[[Optimizer], LRScheduler] | None = None,
        tol: float | None = None,
        max_passes: int | None = None,
        synchronize: bool = True,
        method: str = "swap",
        rule: Rule | None = None,
        clock_qubits: int | None = None,
        textbook: bool = False,
    ) -> None:
        if rule is not None and not takes_one_argument(rule):
            raise InputError(
                "rule must be a function from a test to a rate, such as lambda test: "
                "test.initial_rate * test.distance."
            )
        if rule is not None and beta != _BETA:
            raise InputError(
                "beta belongs to the default rule. Use it inside your own, or drop one."
            )
        if textbook and clock_qubits is None:
            raise InputError("The textbook HHL cannot choose its clock. Pass clock_qubits.")
        if clock_qubits is not None:
            self._clock = whole_number(clock_qubits, "clock_qubits", MIN_CLOCK_QUBITS)
        self._own_rule, self._is_textbook = rule, bool(textbook)
        self._method = one_of(method, "method", readout.DISTANCE_METHODS)
        self.beta = real_number(beta, "beta")
        self.every = whole_number(every, "every")
        self.min_lr = real_number(min_lr, "min_lr")
        if hand_over is not None and not takes_one_argument(hand_over):
            raise InputError(
                "hand_over must be a function from the optimizer to a scheduler, such as "
                "functools.partial(ExponentialLR, gamma=0.99)."
            )
        self._hand_over = hand_over
        self._successor: LRScheduler | None = None
        self._served_epoch = last_epoch
        self._measured_weights = ""
        self._freeze = FreezeWatch()
        super().__init__(
            optimizer,
            problem,
            backend,
            tol,
            max_passes,
            synchronize=synchronize,
            last_epoch=last_epoch,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_freeze": FreezeWatch()} | state)

    @torch.compiler.disable
    def get_lr(self) -> list[float | torch.Tensor]:
        """Return the next rates, after a test if one is due."""
        # Trainers may ask more than once for an epoch, and the rule must act only once.
        is_new = self.last_epoch != self._served_epoch and not self._is_initial
        rates = self._rates()
        if is_new and self._successor is not None:
            self._successor.step()
            rates = self._rates()
        elif is_new and self.last_epoch >= 1 and (self.last_epoch - 1) % self.every == 0:
            rates = self._test_and_shrink(rates)
        self._served_epoch = self.last_epoch
        return list(rates)

    def circuit(self) -> qml.QNode:
        """Return HHL and the SWAP test against the present weights, as a QNode for `qml.draw`."""
        return copy.copy(self._sampler).qnode(self._whole_circuit())

    def qasm(self, version: int = 2) -> str:
        """Return `circuit()` as OpenQASM 2 or 3."""
        return self._sampler.qasm(self._whole_circuit(), version)

    def step(self, epoch: int | None = None) -> None:
        """Update the rates, after `optimizer.step()`. If your rule raises, the rates stay."""
        self._step_or_undo(epoch)

    def _get_closed_form_lr(self) -> list[float | torch.Tensor]:
        """Start from the full rate when `SequentialLR` reaches this scheduler."""
        rates = self.get_lr()
        return list(self.base_lrs) if self.last_epoch == 0 else rates

    def _after_step(self) -> None:
        """Watch from the optimizer's side, because a successor inherits the shrunken rate."""
        groups = self.optimizer.param_groups
        share = max(float(group["lr"]) for group in groups) / (max(self.base_lrs) or math.inf)
        # The warning about a frozen run counts only this rule's decay, and not that of other
        # schedulers.
        self._freeze.count_step(min(max(float(share), self._own_share), 1.0))
        if self._freeze.is_due:
            self._freeze.observe(self._linearise(self._slots(lambda t: t.requires_grad)))

    def _test_and_shrink(self, rates: list[float]) -> list[float]:
        measurement, digest = self._once(partial(self._measure, rates))
        if measurement is None:
            self._measured_weights = digest
            return rates
        if measurement.value is not None and measurement.standard_error is not None:
            highest, distance = max(rates), (measurement.value, measurement.standard_error)
            rule = self._own_rule or partial(hoffnagle, beta=self.beta)
            rates = [
                rate_by(
                    rule, DistanceTest(rate, float(first), *distance, self.last_epoch), self.min_lr
                )
                for rate, first in zip(rates, self.base_lrs, strict=True)
            ]
            share = max(rates) / highest if highest else 1.0
            resolution = max(2 * measurement.standard_error, self._tol)
            if self._hand_over is not None and measurement.value <= resolution:
                self._successor, rates = self._start_successor(rates)
            self._own_share *= share
        self.history.append(replace(measurement, rate=max(rates)))
        self._measured_weights = digest
        return rates

    def _measure(self, rates: list[float]) -> tuple[Measurement | None, str]:
        quadratic = self._linearise(self._slots(lambda tensor: tensor.requires_grad))
        if quadratic is None:
            return None, self._measured_weights
        weights = quadratic.weights
        digest = hashlib.sha256(weights.tobytes()).hexdigest()
        if digest == self._measured_weights or not weights.any():
            return None, digest
        inverter, targets = self._inverter(quadratic), _targets(quadratic)
        if not inverter.rows.load(targets).any():
            return None, digest
        if self._method == "swap":
            outcome = inverter.run_amplified(self._swap_test(inverter, quadratic), self._max_passes)
            is_enough, spent = outcome.count >= readout.MIN_ACCEPTED, outcome.resources
            found = readout.distance_of(outcome) if is_enough else None
        else:
            found, spent = self._by_tomography(inverter, quadratic.matrix, targets, weights)
        value, error = (found.value, found.error) if found else (None, None)
        cost, rate = (spent.shots, spent.circuits, spent.passes), max(rates)
        return Measurement(self.last_epoch, value, error, rate, *cost, value is None), digest

    def _swap_test(self, inverter: Inverter, quadratic: Quadratic) -> Design:
        state = normalise(inverter.rows.load(_targets(quadratic)))[0]
        point = normalise(inverter.columns.place(quadratic.weights))[0]
        if not (state.any() and point.any()):
            raise InputError("The weights or the solution are zero, so no test can compare them.")
        design = partial(experiments.swap, state=state, point=point)
        if not self._is_textbook:
            return design
        return lambda block: replace(design(block), accept={experiments.ANCILLA: 1})

    def _whole_circuit(self) -> Circuit:
        if (quadratic := self._linearise(self._slots(lambda t: t.requires_grad))) is None:
            raise InputError("The weights are not finite, so no test can compare them.")
        inverter = self._inverter(quadratic)
        return self._swap_test(inverter, quadratic)(inverter.block).circuit()

    def _embedding_of(self, quadratic: Quadratic) -> Embedding:
        """Take a square system as the thesis does: whole if it is symmetric, and else dilated."""
        problem, shape = self._problem, quadratic.matrix.shape
        if self._is_textbook and isinstance(problem, LeastSquares):
            with suppress(InputError):  # a singular system has only a best fit
                if shape[0] == shape[1] and shape == data_shape(problem):
                    return embed_square(quadratic.matrix, quadratic.precision)
        return super()._embedding_of(quadratic)

    def _inverter_of(self, embedding: Embedding) -> EmbeddedInverter:
        if self._clock is None:
            return super()._inverter_of(embedding)
        if self._is_textbook:
            return TextbookInverter(embedding, self._sampler, self._clock)
        return ClockInverter(embedding, self._sampler, self._tol, self._clock)

    def _by_tomography(
        self, inverter: Inverter, matrix: Array, targets: Array, weights: Array
    ) -> _Distance:
        def read(rhs: Array) -> readout.Estimate[Array]:
            return readout.read_vector(inverter, self._max_passes, rhs)[0]

        try:
            found = readout.distance_by_tomography(read, matrix.dot, targets, weights)
        except TooFewShotsError:
            return None, Resources(circuits=1, shots=self._sampler.shots or 0, passes=1)
        return found, found.resources

    def _start_successor(self, rates: list[float]) -> tuple[LRScheduler, list[float]]:
        """Build the classical scheduler on top of `rates`, and return it with its first rates."""
        if self._hand_over is None:
            raise InputError("The checkpoint was saved after a hand-over. Pass the same hand_over.")
        with pretending(self.optimizer.param_groups, rates):
            successor = self._hand_over(self.optimizer)
            rates = self._rates()
        if not isinstance(successor, LRScheduler) or isinstance(successor, ReduceLROnPlateau):
            raise InputError("hand_over must return a torch scheduler that steps without a metric.")
        return successor, rates

    def _rule_state(self) -> dict[str, Any]:
        return {
            "beta": self.beta,
            "every": self.every,
            "min_lr": self.min_lr,
            "served_epoch": self._served_epoch,
            "measured_weights": self._measured_weights,
            "successor": None if self._successor is None else self._successor.state_dict(),
        } | ({"has_own_rule": True} if self._own_rule else {})

    def _load_rule_state(self, state: dict[str, Any]) -> None:
        if state.get("has_own_rule") and self._own_rule is None:
            raise InputError(
                "The checkpoint was saved under a rule of your own. Pass the same rule."
            )
        settings = float(state["beta"]), int(state["every"]), float(state["min_lr"])
        progress = int(state["served_epoch"]), str(state["measured_weights"])
        successor = None
        if state["successor"] is not None:
            # Building a scheduler writes to the groups, which may be loaded already.
            saved = [dict(group) for group in self.optimizer.param_groups]
            try:
                successor = self._start_successor(self._rates())[0]
            finally:
                for group, entries in zip(self.optimizer.param_groups, saved, strict=True):
                    group.update(entries)
            successor.load_state_dict(state["successor"])
        self.beta, self.every, self.min_lr = settings
        self._served_epoch, self._measured_weights = progress
        self._successor = successor


def _targets(quadratic: Quadratic) -> Array:
    """Return the right-hand side whose solution is w*."""
    return np.asarray(quadratic.matrix @ quadratic.weights - quadratic.residual)
