"""One training for a fixed number of steps."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from statistics import geometric_mean
from typing import Any

import numpy as np
from torch.optim import Optimizer

from hybridqml._progress import progress_bar
from hybridqml.backend import Backend
from hybridqml.compare.job import Driver, Job
from hybridqml.compare.own import RunSetup, naming_failures

START_RATE = 1e-3  # of a scheduler that measures its own


@dataclass(frozen=True)
class Start:
    """What a method is built from. `optimizer` makes one for what is `trained`, from a rate."""

    trained: Any
    optimizer: Callable[[float], Optimizer]
    steps: int
    backend: Backend
    seed: int = 0
    values: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, job: Job, trained: Any, optimizer: Callable[[float], Optimizer]) -> Start:
        """Return a job's start, on a backend with the job's seed."""
        backend = job.backend._reseeded(job.seed)
        return cls(trained, optimizer, job.steps, backend, job.seed, dict(job.point.values))

    def setup(self, **trained: Any) -> RunSetup:
        """Return what a user's function is told of the run."""
        return RunSetup(self.backend, self.seed, self.steps, self.values, **trained)


def train(
    job: Job,
    driver: Driver,
    closures: Iterable[Callable[[], Any]],
    judge: Callable[[], float],
    points: int,
) -> dict[str, Any]:
    """Train until the steps are over or the loss is no number, and return the fields of the run.

    Args:
        job: What is run.
        driver: Its optimizer and scheduler.
        closures: For each step, what computes its loss.
        judge: Returns the loss that counts.
        points: How many times it is called after the start, at even intervals.
    """
    recorded = set(np.ceil(np.linspace(0, job.steps, points + 1)).astype(int).tolist())
    curve, seconds, is_finite = [(0, judge(), _mean_rate(driver.optimizer))], 0.0, True
    steps = zip(range(1, job.steps + 1), closures, strict=False)
    with progress_bar(job.method.name, job.steps, "step", steps) as bar:
        for step, closure in bar:
            rate, began = _mean_rate(driver.optimizer), time.perf_counter()
            with naming_failures(job.method, step, "steps"):
                is_finite = train_on(closure, driver)
            rate = driver.optimizer.param_groups[0].get("measured_lr") or rate  # chosen in the step
            seconds += time.perf_counter() - began
            if step in recorded or not is_finite:
                is_finite &= math.isfinite(loss := judge())
                curve.append((step, loss if is_finite else curve[-1][1], rate))
            if not is_finite:
                break
    return dict(
        zip(("at_steps", "losses", "rates"), map(list, zip(*curve, strict=True)), strict=True)
    ) | {
        **job.facts(driver),
        "status": "finished" if is_finite else "diverged",
        "measurements": len(driver.history),
        "fallbacks": driver.total("fallback"),
        "circuits": driver.total("circuits"),
        "shots": driver.total("shots"),
        "seconds": seconds,
        "tuning_runs": 0,
    }


def train_on(closure: Callable[[], Any], driver: Driver) -> bool:
    """Take one step, and return whether its loss was a number."""
    driver.optimizer.zero_grad()
    loss = closure()
    if not loss.isfinite():
        return False
    loss.backward()
    driver.step(loss, closure)
    return True


def _mean_rate(optimizer: Optimizer) -> float:
    rates = [float(group["lr"]) for group in optimizer.param_groups]
    return geometric_mean(rates) if all(0 < rate < math.inf for rate in rates) else 0.0
