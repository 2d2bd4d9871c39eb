"""One method, one seed, one torch loop."""

from __future__ import annotations

import math
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch

from hybridqml._progress import progress_bar
from hybridqml._random import seeded
from hybridqml.compare.fingerprint import Fingerprint
from hybridqml.compare.job import Driver, Job
from hybridqml.compare.least_squares.methods import Start
from hybridqml.compare.least_squares.task import TARGET, Task
from hybridqml.compare.own import naming_failures
from hybridqml.compare.results import Result, Run
from hybridqml.errors import muted

_DIVERGED = 1e12  # times the starting gap; methods that converge can rise by κ(X)² on the way
_STALLED_STEPS = 100
_CURVE_GROWTH = 1.01  # a curve keeps every step up to 100, then one per percent


@dataclass(frozen=True)
class Regression:
    """A task as the engine runs it.

    Attributes:
        task: The regression.
        max_passes: For the quantum schedulers.
        inputs: A hash of all that `task` was made from, if runs are to be saved.
    """

    task: Task
    max_passes: int | None
    inputs: str | None = None
    result: ClassVar[type[Result]] = Run
    unrecorded_in_v1: ClassVar[str] = ""

    def try_out(self) -> object:
        """Return the rows that are trained on. They were checked when they were made."""
        return self.task.rows, self.task.targets, self.task.batch_size

    def fingerprint(self) -> Fingerprint:
        """Return the user's data, and not the rows that a factorisation made of it."""
        return Fingerprint([self.inputs, self.task.batch_size], {})

    def key(self, job: Job, backend: list[Any]) -> list[Any]:
        """Return what names a job's run on disk."""
        facts = [job.method.name, job.seed, job.steps, job.settings]
        return [*facts, *backend, self.max_passes] if backend else facts

    def start(self, job: Job, variant: dict[str, float]) -> tuple[torch.Tensor, Driver]:
        """Return zero weights and the method that trains them."""
        # A bare tensor, because building a layer would draw from torch's global generator.
        weights = torch.zeros(self.task.unknowns, dtype=torch.float64, requires_grad=True)
        backend, values = job.backend._reseeded(job.seed), dict(job.point.values)
        start = Start(weights, self.task, backend, self.max_passes, job.seed, job.steps, values)
        return weights, job.method.build(start, **job.settings, **variant)

    def run(self, job: Job) -> Run:
        """Train until the target is reached, the budget is spent, or the loss diverges."""
        own = (
            replace(self, task=replace(self.task, batch_size=None))
            if job.method.full_batch
            else self
        )
        with ExitStack() as stack:
            if not job.method.custom:
                stack.enter_context(muted())  # the status says that a run stalled
            if job.method.takes_run or not job.point.is_plain:
                stack.enter_context(seeded(job.seed))  # a user's rule may draw random numbers
            runs = [_train(own, job, variant) for variant in job.method.variants]
        return min(runs, key=lambda run: (run.steps or math.inf, run.gaps[-1]))


def _train(regression: Regression, job: Job, variant: dict[str, float]) -> Run:
    task = regression.task
    rows, targets = _tensor(task.rows), _tensor(task.targets)
    began, start_gap = time.perf_counter(), task.start_gap
    weights, driver = regression.start(job, variant)
    curve = [(0, 1.0, float(driver.optimizer.param_groups[0]["lr"]))]
    status, gap, peak, unchanged = "not reached", 1.0, 1.0, 0
    steps = zip(range(1, job.steps + 1), task.batches(job.seed), strict=False)
    with torch.enable_grad(), progress_bar(job.method.name, job.steps, "step", steps) as bar:
        for step, batch in bar:
            driver.optimizer.zero_grad()
            closure = partial(_loss, rows[batch], weights, targets[batch])
            loss = closure()
            loss.backward()
            with naming_failures(job.method, step, "max_steps"):
                rate = driver.step(loss, closure)
            with np.errstate(over="ignore", invalid="ignore"):
                gap, before = float(task.gap(weights.detach().numpy())) / start_gap, gap
            peak = max(peak, gap if gap < _DIVERGED else _DIVERGED)
            unchanged = unchanged + 1 if gap == before else 0
            if gap <= TARGET:
                status = "reached"
            elif not gap < _DIVERGED:
                status = "diverged"
            elif unchanged >= _STALLED_STEPS and not job.method.custom:
                status = "stalled"
            is_last = status != "not reached" or step == job.steps
            if is_last or step >= _CURVE_GROWTH * curve[-1][0]:
                curve.append((step, gap if gap < _DIVERGED else _DIVERGED, rate))
            if is_last:
                break
    loss_now = task.optimal_loss + gap * start_gap
    at_steps, gaps, rates = map(list, zip(*curve, strict=True))
    return Run(
        **job.facts(driver, **variant),
        status=status,
        steps=step if status == "reached" else None,
        final_loss=loss_now if math.isfinite(loss_now) else None,
        circuits=driver.total("circuits"),
        shots=driver.total("shots"),
        passes=driver.total("passes", max),
        seconds=time.perf_counter() - began,
        at_steps=at_steps,
        gaps=gaps,
        rates=[rate if math.isfinite(rate) else 0.0 for rate in rates],
        fallbacks=driver.total("fallback"),
        peak_gap=peak,
    )


def _loss(rows: torch.Tensor, weights: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.mse_loss(rows @ weights, targets)


def _tensor(array: np.typing.NDArray[np.float64]) -> torch.Tensor:
    # Workers can receive read-only arrays, which torch will not share.
    return torch.from_numpy(array if array.flags.writeable else array.copy())
