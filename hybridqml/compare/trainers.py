"""What the training loop steps: a torch optimizer with any scheduler, or a generator of steps."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import geometric_mean
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from hybridqml.backend import Backend
from hybridqml.optim.scheduler import backend_of
from hybridqml.optim.steps import Closure, offer, schedulers_of


class Trainer:
    """A method in the middle of a run.

    Attributes:
        rate: The learning rate of its last step, or 0 if it has none.
        is_finite: Whether its last loss was a number.
        optimizer: Its torch optimizer, if it has one.
    """

    rate, is_finite = 0.0, True
    optimizer: Any

    def step(self, closure: Closure) -> bool:
        """Take one step on the loss that `closure` computes. Return False if none was left."""
        raise NotImplementedError

    @property
    def history(self) -> list[Any]:
        """Its measurements."""
        return []

    @property
    def backend(self) -> Backend | None:
        """Where its scheduler's circuits run, if it has any."""
        return None

    @property
    def optimizer_fallbacks(self) -> int:
        """The classical fallbacks of an optimizer that has circuits of its own."""
        return sum(getattr(each, "fallback", 0) for each in getattr(self.optimizer, "history", ()))

    def total(self, cost: str, of: Callable[[list[int]], int] = sum) -> int:
        """Add up one field of the history."""
        return of([0, *(getattr(entry, cost, 0) for entry in self.history)])


@dataclass
class Driver(Trainer):
    """A torch optimizer, with any scheduler.

    Attributes:
        circuit_arguments: Those of the QNode that is trained, if one is.
        before_step: Sets the optimizer or the gradient, once that exists.
    """

    optimizer: Optimizer
    scheduler: LRScheduler | None = None
    circuit_arguments: tuple[Any, ...] = ()
    before_step: Callable[[], None] | None = None

    def __post_init__(self) -> None:
        self.rate = self._planned_rate()
        self._scheduler_needs = _required_by_step(self.scheduler)
        self._optimizer_needs = _required_by_step(self.optimizer)

    def step(self, closure: Closure) -> bool:
        """Take one step, unless the loss is no number."""

        def gradient() -> Any:
            self.optimizer.zero_grad()
            if (loss := closure()).isfinite():
                loss.backward()
            return loss

        if "closure" in self._optimizer_needs:  # as L-BFGS does
            loss: Any = self.optimizer.step(gradient)
        elif (loss := gradient()).isfinite():
            if self.before_step is not None:
                self.before_step()
            self.rate = self._planned_rate()
            self.optimizer.step()
        self.is_finite = bool(loss.isfinite())
        if self.scheduler is not None and self.is_finite:
            offer(self.optimizer, closure, self.circuit_arguments)
            if "metrics" in self._scheduler_needs:  # as a plateau's does
                self.scheduler.step(loss.item())
            else:
                self.scheduler.step(*(self.circuit_arguments if self._scheduler_needs else ()))
        if (measured := self.optimizer.param_groups[0].get("measured_lr")) is not None:
            self.rate = float(measured)
        return True

    @property
    def history(self) -> list[Any]:
        """The measurements of the scheduler, and of any of ours that it chains."""
        schedulers = dict.fromkeys([self.scheduler, *schedulers_of(self.optimizer)])
        return [entry for each in schedulers for entry in getattr(each, "history", ())]

    @property
    def backend(self) -> Backend | None:
        """Where the scheduler's circuits run, if it has any."""
        return next(map(backend_of, schedulers_of(self.optimizer)), None)

    def _planned_rate(self) -> float:
        rates = [float(group.get("lr") or 0) for group in self.optimizer.param_groups]
        if len(rates) == 1:
            return rates[0]
        return geometric_mean(rates) if all(0 < rate < math.inf for rate in rates) else 0.0


@dataclass
class Stepper(Trainer):
    """A generator that runs the circuit itself, moves the weights, and yields after each step."""

    steps: Iterator[Any]
    optimizer: Any = None

    def step(self, closure: Closure) -> bool:
        """Run it to its next `yield`."""
        return next(self.steps, StopIteration) is not StopIteration


def _required_by_step(stepped: object) -> set[str]:
    """Return the arguments that its `step` requires, or a `step` that it overrides."""
    steps = (vars(each)["step"] for each in type(stepped).__mro__ if "step" in vars(each))
    return {
        each.name
        for step in steps
        for each in list(inspect.signature(step).parameters.values())[1:]
        if each.default is each.empty and each.kind is each.POSITIONAL_OR_KEYWORD
    }
