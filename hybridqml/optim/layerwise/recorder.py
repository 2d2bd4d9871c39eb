"""Keeping what is needed to retrace one step."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import SGD, Adafactor, Optimizer

from hybridqml.optim.layerwise.replay import LastCall
from hybridqml.optim.steps import Closure

SMALL_STEP = 1e-3  # of a group's size: harmless, yet well above float32's rounding

_SURGE = 3.0  # times the usual gradient; SGD past its stability limit gets there in a few steps


@dataclass
class Move:
    """One group's step.

    Attributes:
        weights: Its parameters.
        trials: Copies of them, at first as they were before the step.
        rate: The rate that the step was taken at.
        share: The step's length over the group's size.
        position: Where the copies are, from 0 before the step to 1 after it.
    """

    weights: list[Tensor]
    trials: list[Tensor]
    rate: float
    share: float = 0.0
    position: float = 0.0

    @property
    def size(self) -> float:
        """The group's norm, or if it starts at zero, about what torch would have given it."""
        floor = math.sqrt(sum(len(t) if t.ndim > 1 else 1 for t in self.trials) / 3)
        return max(_norm(self.trials), floor)

    @torch.no_grad()
    def size_up(self, size: float) -> None:
        """Set `share`, once the optimizer has stepped."""
        length = _norm(w - trial for w, trial in zip(self.weights, self.trials, strict=True))
        self.share = length / size if length else 0.0

    @torch.no_grad()
    def shorten(self, factor: float) -> None:
        """Take back most of the real step, as if its rate had been `factor` times as large."""
        for weight, trial in zip(self.weights, self.trials, strict=True):
            weight.lerp_(trial, 1 - factor)
        self.rate, self.share = self.rate * factor, self.share * factor

    @torch.no_grad()
    def go_to(self, position: float) -> None:
        """Slide the copies along the step, in place. They must never stop at 1, the far anchor."""
        if position != self.position:
            for weight, trial in zip(self.weights, self.trials, strict=True):
                trial.lerp_(weight, (position - self.position) / (1 - self.position))
        self.position = position


@dataclass(frozen=True)
class Step:
    """Each group's move, and the means to run the batch again, if the hooks saw any."""

    moves: list[Move]
    closure: Closure | None


class Recorder:
    """Records the optimizer's latest step while one is wanted.

    Attributes:
        steps: The optimizer's steps so far, while the scheduler was in charge.
        due: The count of steps from which they are recorded.
        calm: The usual length of SGD's gradient, at recorded steps.
        sizes: Each group's size when it first moved, or 0. Long steps inflate the weights before a
            normalisation, and must not earn longer ones by that.
    """

    def __init__(self, model: nn.Module | None) -> None:
        self.steps, self.due, self.calm = 0, 1, 0.0
        self.sizes: list[float] = []
        self._model = model
        self._step: Step | None = None
        self._pending: Step | None = None
        self._last_call = LastCall()
        self._stop_watching: Callable[[], object] = lambda: None
        if model is not None:
            handle = model.register_forward_pre_hook(self._last_call, with_kwargs=True)
            self._stop_watching = weakref.finalize(self, handle.remove)

    @property
    def state(self) -> tuple[int, int, float, list[float]]:
        """What a checkpoint must keep."""
        return self.steps, self.due, self.calm, list(self.sizes)

    @state.setter
    def state(self, saved: tuple[int, int, float, list[float]]) -> None:
        self.steps, self.due, self.calm, self.sizes = saved

    def take(self, closure: Closure | None) -> Step | None:
        """Hand over the recorded step, with the user's closure if there is one."""
        step, self._step = self._step, None
        if step is None:
            return None
        if closure := closure or step.closure:
            self._stop_watching()  # the model's calls are not needed
        elif self._model is not None:
            closure = self._last_call.closure(self._model)
        return Step(step.moves, closure)

    def before(self, optimizer: Optimizer, closure: Closure | None) -> None:
        """Copy the weights, if this step is due."""
        self._pending = self._step = None
        if self.steps + 1 >= self.due:
            moves = [_move_of(group, optimizer) for group in optimizer.param_groups]
            self._pending = Step(moves, closure)

    def after(self, optimizer: Optimizer) -> None:
        """Count the step, and size it up if it was recorded."""
        step, self._pending = self._pending, None
        # Under GradScaler, a fused optimizer is called even for a step that it skips.
        if getattr(optimizer, "found_inf", 0):
            return
        self.steps += 1
        if isinstance(optimizer, SGD):
            self._watch_gradient(optimizer, is_recorded=step is not None)
        if step is None:
            return
        self.sizes += [0.0] * (len(step.moves) - len(self.sizes))
        for index, move in enumerate(step.moves):
            size = move.size
            self.sizes[index] = self.sizes[index] or size
            # A bare cost function's angles may have far to go from a small start.
            move.size_up(size if self._model is None else min(size, self.sizes[index]))
        longest = max(move.share for move in step.moves)
        # Nothing has vouched for the user's rate yet, and one large step can kill a network.
        if self.steps == 1 and SMALL_STEP < longest < math.inf:
            for move in step.moves:
                move.shorten(SMALL_STEP / longest)
        self._step = step

    def _watch_gradient(self, optimizer: Optimizer, is_recorded: bool) -> None:
        """Measure sooner after a surge. Only SGD's step grows with its gradient."""
        tensors = (tensor for group in optimizer.param_groups for tensor in group["params"])
        length = _norm(t.grad.to_dense() for t in tensors if t.grad is not None)
        if is_recorded and math.isfinite(length):
            self.calm = max(length, self.calm / 2)
        elif length > _SURGE * self.calm:
            self.due = self.steps + 1


def _move_of(group: dict[str, Any], optimizer: Optimizer) -> Move:
    weights, rate = [t for t in group["params"] if t.requires_grad], float(group["lr"])
    if isinstance(optimizer, Adafactor) and weights:  # it caps its rate at 1/√step
        rate = min(rate, (float(optimizer.state.get(weights[0], {}).get("step", 0)) + 1) ** -0.5)
    return Move(weights, [tensor.detach().clone() for tensor in weights], rate)


def _norm(tensors: Iterable[Tensor]) -> float:
    wide = (t.to(torch.promote_types(t.dtype, torch.float32)) for t in tensors)
    return math.hypot(*(float(torch.linalg.vector_norm(tensor)) for tensor in wide))
