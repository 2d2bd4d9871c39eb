"""What the engine works with: methods, their jobs, and the task that runs them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from hybridqml.backend import Backend
from hybridqml.compare.results import Result


@dataclass(frozen=True)
class Driver:
    """An optimizer, with any scheduler.

    Attributes:
        advance: Steps the scheduler, given the step's loss and the function that computed it.
        before_step: Sets the optimizer once the gradient exists.
    """

    optimizer: Optimizer
    scheduler: LRScheduler | None = None
    advance: Callable[[Any, Any], None] | None = None
    before_step: Callable[[], None] | None = None

    def step(self, loss: Any, closure: Any = None) -> float:
        """Take one step from the present gradient, and return the first group's rate in it."""
        if self.before_step is not None:
            self.before_step()
        group = self.optimizer.param_groups[0]
        planned = float(group["lr"])
        self.optimizer.step()
        if self.advance is not None:
            self.advance(loss, closure)
        elif self.scheduler is not None:
            self.scheduler.step()
        return planned if group.get("measured_lr") is None else float(group["measured_lr"])

    def total(self, cost: str, of: Callable[[list[int]], int] = sum) -> int:
        """Add up one field of the scheduler's history, if it keeps one."""
        history = getattr(self.scheduler, "history", ())
        return of([0, *(getattr(entry, cost, 0) for entry in history)])


@dataclass(frozen=True)
class Method:
    """A way to train.

    Attributes:
        name: Its row in the report.
        build: Takes what its task starts a run from, and the settings, and returns a `Driver`.
        tuning: How its settings are chosen, with a `{field}` for each.
        tune: Takes the task, the step budget and a seed, and returns the settings.
        variants: Settings that are each tried in a real run, of which the best is reported.
        quantum: Whether it runs circuits.
        custom: Whether it is the user's code, about which nothing can be assumed.
        full_batch: Whether it needs every row at each step.
        revision: Raise this when its results change, so that no sweep resumes the old ones.
    """

    name: str
    build: Callable[..., Driver]
    tuning: str = "untuned"
    tune: Callable[[Any, int, int], dict[str, float]] | None = None
    variants: list[dict[str, Any]] = field(default_factory=lambda: [{}])
    quantum: bool = False
    custom: bool = False
    full_batch: bool = False
    revision: int = 0


@dataclass(frozen=True)
class Job:
    """Everything that decides a run, apart from the task."""

    method: Method
    settings: dict[str, float]
    seed: int
    backend: Backend
    steps: int


class Task(Protocol):
    """A kind of problem to race on. `result` is the class of its runs."""

    result: ClassVar[type[Result]]

    def fingerprint(self) -> object:
        """Return what tells it from any other task, and refuse it if it cannot be run."""

    def key(self, job: Job, backend: list[Any]) -> list[Any]:
        """Return what names a job's run on disk. `backend` holds the facts of the job's."""

    def run(self, job: Job) -> Any:
        """Train once."""
