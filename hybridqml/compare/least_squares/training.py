"""One run of a regression, which ends when it reaches the target."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch

from hybridqml._fingerprint import Fingerprint
from hybridqml._random import seeded
from hybridqml.backend import with_seed
from hybridqml.compare.least_squares.methods import RegressionStart
from hybridqml.compare.least_squares.task import TARGET, Regression
from hybridqml.compare.results import LEAST_SQUARES, Kind, Run
from hybridqml.compare.spec import RunSpec
from hybridqml.compare.trainers import Driver, Trainer
from hybridqml.compare.training import FIXED_LENGTH, train
from hybridqml.errors import muted

_DIVERGED = 1e12  # times the starting gap; methods that converge can rise by κ(X)² on the way
_STALLED_STEPS = 100
_CURVE_GROWTH = 1.01  # a curve keeps every step up to 100, then one per percent


@dataclass(frozen=True)
class RegressionTask:
    """A task as the engine runs it.

    Attributes:
        task: The regression.
        max_passes: For the quantum schedulers.
        inputs: A hash of all that `task` was made from, if runs are to be saved.
    """

    task: Regression
    max_passes: int | None
    inputs: str | None = None
    kind: ClassVar[Kind] = LEAST_SQUARES
    unrecorded_in_v1: ClassVar[str] = ""

    def try_out(self) -> object:
        """Return the rows that are trained on. They were checked when they were made."""
        return self.task.rows, self.task.targets, self.task.batch_size

    def fingerprint(self) -> Fingerprint:
        """Return the user's data, and not the rows that a factorisation made of it."""
        return Fingerprint([self.inputs, self.task.batch_size], {})

    def key(self, spec: RunSpec, backend: list[Any]) -> list[Any]:
        """Return what names a spec's run on disk."""
        facts = [spec.method.name, spec.seed, spec.steps, spec.settings]
        return [*facts, *backend, self.max_passes] if backend else facts

    def start(self, spec: RunSpec, variant: dict[str, float]) -> tuple[torch.Tensor, Driver]:
        """Return zero weights and the method that trains them."""
        # A bare tensor, because building a layer would draw from torch's global generator.
        weights = torch.zeros(self.task.unknowns, dtype=torch.float64, requires_grad=True)
        backend, values = with_seed(spec.backend, spec.seed), dict(spec.point.values)
        start = RegressionStart(
            weights, self.task, backend, self.max_passes, spec.seed, spec.steps, values
        )
        return weights, spec.method.build(start, **spec.settings, **variant)

    def run(self, spec: RunSpec) -> Run:
        """Train until the target is reached, the budget is spent, or the loss diverges."""
        own = (
            replace(self, task=replace(self.task, batch_size=None))
            if spec.method.full_batch
            else self
        )
        with ExitStack() as stack:
            if not spec.method.custom:
                stack.enter_context(muted())  # the status says that a run stalled
            if spec.method.takes_run or not spec.point.is_plain:
                stack.enter_context(seeded(spec.seed))  # a user's rule may draw random numbers
            runs = [_train(own, spec, variant) for variant in spec.method.variants]
        return min(runs, key=lambda run: (run.steps or math.inf, run.gaps[-1]))


class _GapCurve:
    """Follows the loss above the optimum, as a share of the starting gap."""

    advice: ClassVar = FIXED_LENGTH + "max_steps the same."

    def __init__(self, spec: RunSpec, task: Regression, weights: torch.Tensor, rate: float) -> None:
        self._spec, self._task, self._weights = spec, task, weights
        self.status, self.gap, self.peak, self._unchanged = "not reached", 1.0, 1.0, 0
        self.points = [(0, 1.0, rate)]

    def goes_on(self, step: int, trainer: Trainer) -> bool:
        with np.errstate(over="ignore", invalid="ignore"):
            gap = float(self._task.gap(self._weights.detach().numpy())) / self._task.start_gap
        self._unchanged = self._unchanged + 1 if gap == self.gap else 0
        self.gap, shown = gap, gap if gap < _DIVERGED else _DIVERGED
        self.peak = max(self.peak, shown)
        if gap <= TARGET:
            self.status = "reached"
        elif shown == _DIVERGED or not trainer.is_finite:
            self.status = "diverged"
        elif self._unchanged >= _STALLED_STEPS and not self._spec.method.custom:
            self.status = "stalled"
        is_last = self.status != "not reached" or step == self._spec.steps
        if is_last or step >= _CURVE_GROWTH * self.points[-1][0]:
            self.points.append((step, shown, trainer.rate if math.isfinite(trainer.rate) else 0.0))
        return not is_last


def _train(regression: RegressionTask, spec: RunSpec, variant: dict[str, float]) -> Run:
    task = regression.task
    rows, targets = _tensor(task.rows), _tensor(task.targets)
    weights, driver = regression.start(spec, variant)
    curve = _GapCurve(spec, task, weights, driver.rate)
    closures = (partial(_loss, rows[b], weights, targets[b]) for b in task.batches(spec.seed))
    with torch.enable_grad():
        seconds = train(spec, driver, closures, curve)
    loss_now = task.optimal_loss + curve.gap * task.start_gap
    at_steps, gaps, rates = map(list, zip(*curve.points, strict=True))
    return Run(
        **spec.facts(driver, **variant),
        status=curve.status,
        steps=at_steps[-1] if curve.status == "reached" else None,
        final_loss=loss_now if math.isfinite(loss_now) else None,
        circuits=driver.total("circuits"),
        shots=driver.total("shots"),
        passes=driver.total("passes", max),
        seconds=seconds,
        at_steps=at_steps,
        gaps=gaps,
        rates=rates,
        fallbacks=driver.total("fallback"),
        peak_gap=curve.peak,
    )


def _loss(rows: torch.Tensor, weights: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.mse_loss(rows @ weights, targets)


def _tensor(array: np.typing.NDArray[np.float64]) -> torch.Tensor:
    # Workers can receive read-only arrays, which torch will not share.
    return torch.from_numpy(array if array.flags.writeable else array.copy())
