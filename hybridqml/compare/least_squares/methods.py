"""The methods that can be compared, each as a torch optimizer and whatever steers it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch.optim import SGD, Adam
from torch.optim.lr_scheduler import CosineAnnealingLR, StepLR

from hybridqml._inputs import Array
from hybridqml.backend import Backend
from hybridqml.compare.least_squares import tuning
from hybridqml.compare.least_squares.task import Regression
from hybridqml.compare.own import RunSetup, SchedulerFactory, drive
from hybridqml.compare.spec import Method, Point
from hybridqml.compare.trainers import Driver
from hybridqml.compare.vary import arguments_among, keys_of
from hybridqml.optim.adaptive import QuantumAdaptiveLR
from hybridqml.optim.least_squares import LeastSquares
from hybridqml.optim.polyak import QuantumPolyakLR

_THESIS: dict[str, Any] = {"beta": 0.3, "every": 10}


@dataclass(frozen=True)
class RegressionStart:
    """What a method is built from."""

    weights: torch.Tensor
    task: Regression
    backend: Backend
    max_passes: int | None
    seed: int
    steps: int
    values: dict[str, Any]

    @property
    def problem(self) -> LeastSquares:
        """The regression, as a scheduler takes it."""
        return LeastSquares(self.task.factor, self.task.projected)


def _polyak(start: RegressionStart, lr: float | None = None) -> Driver:
    optimizer = SGD([start.weights], lr=lr or 1 / float(start.task.curvatures[0]), momentum=0.9)
    return Driver(optimizer, QuantumPolyakLR(optimizer, **_quantum_arguments(start)))


def _adaptive(start: RegressionStart, lr: float) -> Driver:
    optimizer = SGD([start.weights], lr=lr)
    return Driver(optimizer, QuantumAdaptiveLR(optimizer, **_THESIS | _quantum_arguments(start)))


def _quantum_arguments(start: RegressionStart) -> dict[str, Any]:
    return {
        "problem": start.problem,
        "backend": start.backend,
        "max_passes": start.max_passes,
        "synchronize": False,
    } | arguments_among(start.values)


def _constant(start: RegressionStart, lr: float, momentum: float = 0.0) -> Driver:
    return Driver(SGD([start.weights], lr=lr, momentum=momentum))


def _step_decay(start: RegressionStart, lr: float, period: float) -> Driver:
    optimizer = SGD([start.weights], lr=lr)
    return Driver(optimizer, StepLR(optimizer, int(period), gamma=0.5))


def _cosine(start: RegressionStart, lr: float, period: float) -> Driver:
    optimizer = SGD([start.weights], lr=lr)
    return Driver(optimizer, CosineAnnealingLR(optimizer, int(period)))


def _adam(start: RegressionStart, lr: float, beta1: float) -> Driver:
    return Driver(Adam([start.weights], lr=lr, betas=(beta1, 0.999)))


def own(factory: SchedulerFactory, start: RegressionStart, lr: float) -> Driver:
    """Return SGD under one of the user's schedulers."""
    run = RunSetup(start.backend, start.seed, start.steps, start.values, start.problem)
    return drive(factory, SGD([start.weights], lr=lr), run)


class _LineSearch:
    """Sets each step of SGD to the minimum of the full loss along the gradient."""

    def __init__(self, start: RegressionStart) -> None:
        self.weights, self.task = start.weights, start.task
        self.optimizer = SGD([start.weights], lr=0.0)
        self.group = self.optimizer.param_groups[0]
        self.previous: tuple[Array, Array] | None = None

    def __call__(self) -> None:
        assert self.weights.grad is not None
        weights, gradient = self.weights.detach().numpy().copy(), self.weights.grad.numpy().copy()
        self.group["lr"] = self.rate(weights, gradient)
        self.previous = weights, gradient

    def rate(self, weights: Array, direction: Array) -> float:
        image = self.task.factor @ direction
        return _ratio(image @ (self.task.factor @ weights - self.task.projected), image @ image)


class _BarzilaiBorwein(_LineSearch):
    def __init__(self, start: RegressionStart, formula: int, first_step: str) -> None:
        super().__init__(start)
        self.formula, self.first_step = formula, first_step

    def rate(self, weights: Array, direction: Array) -> float:
        if self.previous is None:
            exact = self.first_step == "exact"
            return super().rate(weights, direction) if exact else _ratio(1, self.task.curvatures[0])
        moved, changed = weights - self.previous[0], direction - self.previous[1]
        probe = moved if self.formula == 1 else changed
        return _ratio(probe @ moved, probe @ changed)


class _ConjugateGradients(_LineSearch):
    def rate(self, weights: Array, direction: Array) -> float:
        self.group["momentum"] = 1.0  # any momentum starts SGD's buffer
        if self.previous is not None:
            self.group["momentum"] = _ratio(
                direction @ direction, self.previous[1] @ self.previous[1]
            )
            buffer = self.optimizer.state[self.weights]["momentum_buffer"].numpy()
            direction = direction + self.group["momentum"] * buffer
        return super().rate(weights, direction)


class _Craig(_LineSearch):
    """`QuantumPolyakLR`'s step without a circuit. On full batches ⟨v, w − w*⟩ is twice the gap."""

    def rate(self, weights: Array, direction: Array) -> float:
        self.group["momentum"] = 1.0
        if self.previous is not None:
            buffer = self.optimizer.state[self.weights]["momentum_buffer"].numpy()
            # At a momentum of exactly 0, SGD would leave its buffer stale.
            self.group["momentum"] = _ratio(-buffer @ direction, buffer @ buffer) or 1e-30
            direction = direction + self.group["momentum"] * buffer
        return _ratio(2 * self.task.gap(weights), direction @ direction)


def _steered(kind: Callable[..., _LineSearch], start: RegressionStart, **settings: Any) -> Driver:
    rule = kind(start, **settings)
    return Driver(rule.optimizer, before_step=rule)


def _ratio(top: Any, bottom: Any) -> float:
    return float(top / bottom) if bottom else 0.0


_BUILT_IN = [
    Method(
        "quantum-polyak",
        _polyak,
        "untuned, with momentum",
        quantum=True,
        keys=keys_of(QuantumPolyakLR),
        tuning_at_lr="given: first rate {lr:g}, with momentum",
    ),
    Method(
        "quantum-adaptive",
        _adaptive,
        "β {beta:g} every {every} steps; searched: first rate {lr:.4g}",
        tuning.tune_adaptive,
        quantum=True,
        keys=keys_of(QuantumAdaptiveLR),
        defaults=_THESIS,
        tuning_at_lr="β {beta:g} every {every} steps; given: first rate {lr:g}",
    ),
    Method("best-constant", _constant, "searched: rate {lr:.4g}", tuning.tune_constant),
    Method(
        "best-momentum",
        _constant,
        "searched: rate {lr:.4g}, momentum {momentum:.4g}",
        tuning.tune_momentum,
    ),
    Method(
        "step-decay",
        _step_decay,
        "searched: rate {lr:.4g}, halved every {period:.0f} steps",
        tuning.tune_step_decay,
        keys=("lr",),
        tuning_at_lr="given: rate {lr:g}; halved every {period:.0f} steps, as at its best rate",
    ),
    Method(
        "cosine",
        _cosine,
        "searched: swings between {lr:.4g} and 0, {period:.0f} steps each way",
        tuning.tune_cosine,
        keys=("lr",),
        tuning_at_lr="given: rate {lr:g}; {period:.0f} steps each way, as at its best rate",
    ),
    Method(
        "adam",
        _adam,
        "searched: rate {lr:.4g}, β₁ {beta1:.4g}",
        tuning.tune_adam,
        keys=("lr",),
        tuning_at_lr="given: rate {lr:g}; β₁ {beta1:.4g}, as at its best rate",
    ),
    Method("line-search", partial(_steered, _LineSearch), "untuned: exact, on the full loss"),
    Method(
        "barzilai-borwein",
        partial(_steered, _BarzilaiBorwein),
        "best of four: formula {formula}, first step {first_step}",
        variants=[{"formula": n, "first_step": s} for n in (1, 2) for s in ("1/L", "exact")],
    ),
    Method(
        "craig",
        partial(_steered, _Craig),
        "untuned, always on full batches, given the optimal loss",
        full_batch=True,
    ),
    Method(
        "conjugate-gradients",
        partial(_steered, _ConjugateGradients),
        "untuned, always on full batches",
        full_batch=True,
    ),
]
METHODS = {method.name: method for method in _BUILT_IN}


def at_point(method: Method, point: Point) -> Method:
    """Return a method whose row does not speak of β where a user's rule stands in for it."""
    if method.custom or point.values.get("rule") is None:
        return method
    return replace(
        method,
        tuning="given rule every {every} steps; first rate {lr:.4g}, searched for the thesis's",
        tuning_at_lr="given rule every {every} steps; given: first rate {lr:g}",
    )


def at_rate(rate: float) -> Method:
    """Return SGD at one of the user's rates."""
    return Method(f"constant-{rate!r}", _constant, "given: rate {lr:g}", variants=[{"lr": rate}])
