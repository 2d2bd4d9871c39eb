"""The methods that `compare_optimizers` races by default."""

from __future__ import annotations

from collections.abc import Iterator

from torch.optim import SGD, Adam, Optimizer
from torch.optim.lr_scheduler import CosineAnnealingLR

from hybridqml.compare.optimizers.rivals import BlockDiagonalMetric, rotosolve, spsa
from hybridqml.compare.optimizers.task import BudgetStart
from hybridqml.compare.spec import Method
from hybridqml.compare.trainers import Driver, Stepper
from hybridqml.compare.training import START_RATE
from hybridqml.optim.natural.minimize import Descent
from hybridqml.optim.overlap.scheduler import QuantumOverlapLR

_RATES = (0.03, 0.1, 0.3)


def _minimize(start: BudgetStart) -> Stepper:
    run = Descent(
        start.circuit, start.angles, start.total_shots, start.steps, start.loss, start.seed
    )

    def steps() -> Iterator[None]:
        while run.can_step():
            run.step()
            if not run.can_step():
                run.finish()  # its last estimate is paid for too
            yield

    return Stepper(steps(), run.optimizer)


def _overlap(start: BudgetStart) -> Driver:
    optimizer = Adam([start.angles], lr=START_RATE)
    scheduler = QuantumOverlapLR(
        optimizer, start.circuit, total_steps=start.steps, backend=start.backend, synchronize=False
    )
    return Driver(optimizer, scheduler, (start.angles,))


def _constant(start: BudgetStart, lr: float) -> Driver:
    return Driver(Adam([start.angles], lr=lr))


def _adam(start: BudgetStart, lr: float) -> Driver:
    return _with_cosine(Adam([start.angles], lr=lr), start)


def _sgd(start: BudgetStart, lr: float, momentum: float) -> Driver:
    return _with_cosine(SGD([start.angles], lr=lr, momentum=momentum), start)


def _natural_gradient(start: BudgetStart, lr: float) -> Driver:
    driver = _with_cosine(SGD([start.angles], lr=lr), start)
    driver.before_step = BlockDiagonalMetric(start).precondition
    return driver


def _with_cosine(optimizer: Optimizer, start: BudgetStart) -> Driver:
    return Driver(optimizer, CosineAnnealingLR(optimizer, start.steps))


_BUILT_IN = [
    Method("minimize", _minimize, "untuned; HHL's circuits are exact", plans_shots=True),
    Method("quantum-overlap", _overlap, "untuned, with Adam", quantum=True),
    Method("best-constant", _constant, rates=_RATES),
    Method("adam", _adam, rates=_RATES),
    Method("sgd-momentum", _sgd, rates=_RATES, variants=[{"momentum": 0.5}, {"momentum": 0.9}]),
    Method("natural-gradient", _natural_gradient, rates=_RATES),
    # Its runs are long, so it tries only a cautious first step and Kandala's, in radians.
    Method("spsa", lambda start, lr: Stepper(spsa(start, lr)), rates=(0.1, 0.63), grows=False),
    Method("rotosolve", lambda start: Stepper(rotosolve(start))),
]
METHODS = {method.name: method for method in _BUILT_IN}
