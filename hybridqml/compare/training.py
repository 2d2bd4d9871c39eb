"""The one training loop, and what a method starts it from."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np
from torch.optim import Optimizer

from hybridqml._progress import progress_bar
from hybridqml.backend import Backend, with_seed
from hybridqml.compare.own import RunSetup
from hybridqml.compare.spec import RunSpec
from hybridqml.compare.trainers import Trainer
from hybridqml.errors import InputError
from hybridqml.optim.steps import Closure

START_RATE = 1e-3  # of a scheduler that measures its own
FIXED_LENGTH = "Scheduler {name!r} failed at step {step} ({error}). If it has a fixed length, make "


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
    def of(cls, spec: RunSpec, trained: Any, optimizer: Callable[[float], Optimizer]) -> Start:
        """Return a spec's start, on a backend with the spec's seed."""
        backend = with_seed(spec.backend, spec.seed)
        return cls(trained, optimizer, spec.steps, backend, spec.seed, dict(spec.point.values))

    def setup(self, **trained: Any) -> RunSetup:
        """Return what a user's function is told of the run."""
        return RunSetup(self.backend, self.seed, self.steps, self.values, **trained)


class Monitor(Protocol):
    """Records a run's curve, and decides when it ends. `advice` is for a user's step that fails."""

    advice: ClassVar[str]

    def goes_on(self, step: int, trainer: Trainer) -> bool:
        """Look at the step just taken, and return whether to take another."""


def train(spec: RunSpec, trainer: Trainer, closures: Iterable[Closure], monitor: Monitor) -> float:
    """Take a step on each loss until the monitor ends the run. Return the steps' seconds."""
    seconds = 0.0
    with progress_bar(spec.method.name, spec.steps, "step", closures) as bar:
        for step, closure in enumerate(bar, 1):
            began = time.perf_counter()
            try:
                has_stepped = trainer.step(closure)
            except ValueError as error:
                if not spec.method.custom:
                    raise
                facts = {"name": spec.method.name, "step": step, "error": error}
                raise InputError(monitor.advice.format(**facts)) from error
            seconds += time.perf_counter() - began
            if not (has_stepped and monitor.goes_on(step, trainer)):
                break
    return seconds


class LossCurve:
    """Follows a run of a fixed length. `judge` is called first, and then at so many `points`."""

    advice: ClassVar = FIXED_LENGTH + "steps the same."

    def __init__(
        self, spec: RunSpec, trainer: Trainer, judge: Callable[[], float], points: int
    ) -> None:
        self._spec, self._judge, self._is_finite = spec, judge, True
        self._recorded = set(np.ceil(np.linspace(0, spec.steps, points + 1)).astype(int).tolist())
        self._curve = [(0, judge(), trainer.rate)]

    def goes_on(self, step: int, trainer: Trainer) -> bool:
        """Return whether steps are left, and the loss is still a number."""
        if step in self._recorded or not trainer.is_finite:
            self._is_finite = math.isfinite(loss := self._judge()) and trainer.is_finite
            rate = trainer.rate if math.isfinite(trainer.rate) else 0.0
            self._curve.append((step, loss if self._is_finite else self._curve[-1][1], rate))
        return self._is_finite and step < self._spec.steps

    def fields(self, trainer: Trainer) -> dict[str, Any]:
        """Return those of the finished run."""
        at_steps, losses, rates = map(list, zip(*self._curve, strict=True))
        return self._spec.facts(trainer) | {
            "at_steps": at_steps,
            "losses": losses,
            "rates": rates,
            "status": "finished" if self._is_finite else "diverged",
            "measurements": len(trainer.history),
            "fallbacks": trainer.total("fallback"),
            "circuits": trainer.total("circuits"),
            "shots": trainer.total("shots"),
            "tuning_runs": 0,
        }
