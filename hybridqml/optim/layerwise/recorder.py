"""Keeping what is needed to retrace one step."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import SGD, Adafactor, Optimizer

from hybridqml.optim.layerwise.replay import LastCall
from hybridqml.optim.steps import Closure

_FIRST_SHARE = 1e-3  # of a group's size: a first step this short is harmless
_LEAST_SIZE = 2.0  # a small layer, or one that starts at zero, has further to go than its norm
_SURGE = 2.0  # times the last measured gradient; SGD past its stability limit soon gets there


@dataclass(frozen=True)
class Move:
    """One group's step.

    Attributes:
        weights: Its parameters.
        changes: What the optimizer added to each. Wrapping or clipping them later leaves this.
        rate: The rate that the step was taken at.
        length: The step's length.
        size: The group's norm before the step, and `first_size` that at its first recorded step.
        gradient: The length of its gradient.
    """

    weights: list[Tensor]
    changes: list[Tensor]
    rate: float
    length: float
    size: float
    first_size: float
    gradient: float


@dataclass(frozen=True)
class _Origin:
    """A group's trained weights, with copies from before the step, and the step's rate."""

    weights: list[Tensor]
    copies: list[Tensor]
    rate: float

    @classmethod
    def of(cls, group: dict[str, Any], optimizer: Optimizer) -> _Origin:
        weights, rate = [t for t in group["params"] if t.requires_grad], float(group["lr"])
        if isinstance(optimizer, Adafactor) and weights:  # it caps its rate at 1/√step
            taken = float(optimizer.state.get(weights[0], {}).get("step", 0))
            rate = min(rate, (taken + 1) ** -0.5)
        return cls(weights, [tensor.detach().clone() for tensor in weights], rate)

    def gradient(self) -> float:
        return _norm(t.grad.to_dense() for t in self.weights if t.grad is not None)

    @torch.no_grad()
    def length(self) -> float:
        return _norm(new - old for new, old in zip(self.weights, self.copies, strict=True))

    @torch.no_grad()
    def changes(self, kept: float) -> list[Tensor]:
        """Keep this share of the real step, and return it in the copies' memory."""
        for weight, copy in zip(self.weights, self.copies, strict=True):
            change = (weight - copy).mul_(kept)
            if kept < 1:
                torch.add(copy, change, out=weight)
            copy.copy_(change)
        return self.copies


@dataclass(frozen=True)
class Step:
    """Each group's move, and the means to run the batch again, if the hooks saw any."""

    moves: list[Move]
    closure: Closure | None

    @property
    def gradient(self) -> float:
        """The length of the whole gradient."""
        return math.hypot(*(move.gradient for move in self.moves))


class Recorder:
    """Records the optimizer's latest step while one is wanted.

    Attributes:
        steps: The optimizer's steps so far, while the scheduler was in charge.
        due: The count of steps from which they are recorded.
        gradient: The gradient's length at the last recorded step.
        sizes: Each group's size when it was first recorded, or 0.
    """

    def __init__(self, model: nn.Module | None) -> None:
        self.steps, self.due, self.gradient = 0, 1, 0.0
        self.sizes: list[float] = []
        self._model = model
        self._step: Step | None = None
        self._pending: tuple[list[_Origin], Closure | None] | None = None
        self._last_call = LastCall()
        self._stop_watching: Callable[[], object] = lambda: None
        if model is not None:
            handle = model.register_forward_pre_hook(self._last_call, with_kwargs=True)
            self._stop_watching = weakref.finalize(self, handle.remove)

    @property
    def state(self) -> tuple[int, int, float, list[float]]:
        """What a checkpoint must keep."""
        return self.steps, self.due, self.gradient, list(self.sizes)

    @state.setter
    def state(self, saved: tuple[int, int, float, list[float]]) -> None:
        self.steps, self.due, self.gradient, self.sizes = saved

    def take(self, closure: Closure | None) -> Step | None:
        """Hand over the recorded step, with the user's closure if there is one."""
        step, self._step = self._step, None
        if step is None:
            return None
        if closure := closure or step.closure:
            self._stop_watching()  # the model's calls are not needed
        elif self._model is not None:
            closure = self._last_call.closure(self._model)
        return replace(step, closure=closure)

    def before(self, optimizer: Optimizer, closure: Closure | None) -> None:
        """Copy the weights, if this step is due. Any step of SGD may turn out to be."""
        self._pending = self._step = None
        if self.steps + 1 >= self.due or isinstance(optimizer, SGD):
            self._pending = [_Origin.of(g, optimizer) for g in optimizer.param_groups], closure

    def after(self, optimizer: Optimizer) -> None:
        """Count the step, and size it up if it was recorded."""
        pending, self._pending = self._pending, None
        # Under GradScaler, a fused optimizer is called even for a step that it skips.
        if getattr(optimizer, "found_inf", 0):
            return
        self.steps += 1
        if pending is None:
            return
        origins, closure = pending
        gradients = [origin.gradient() for origin in origins]
        last, gradient = self.gradient, math.hypot(*gradients)
        # Only SGD's step grows with its gradient. A surge is clipped, and measured at once.
        is_surge = isinstance(optimizer, SGD) and 0 < _SURGE * last < gradient < math.inf
        if is_surge or self.steps >= self.due:
            self.gradient = gradient if math.isfinite(gradient) else last
            self._step = Step(
                self._moves(origins, gradients, last / gradient if is_surge else 1), closure
            )

    def _moves(self, origins: list[_Origin], gradients: list[float], kept: float) -> list[Move]:
        sizes = [max(_norm(each.copies), _LEAST_SIZE) for each in origins]
        lengths = [each.length() for each in origins]
        self.sizes = [
            max(first or size, _LEAST_SIZE)
            for first, size in zip_longest(self.sizes[: len(sizes)], sizes)
        ]
        longest = max(length / size for length, size in zip(lengths, sizes, strict=True))
        # Nothing has vouched for the user's rate yet, and one large step can kill a network.
        if self.steps == 1 and _FIRST_SHARE < longest < math.inf:
            kept = _FIRST_SHARE / longest
        return [
            Move(each.weights, each.changes(kept), kept * each.rate, kept * length, *rest)
            for each, length, *rest in zip(
                origins, lengths, sizes, self.sizes, gradients, strict=True
            )
        ]


def _norm(tensors: Iterable[Tensor]) -> float:
    wide = (t.to(torch.promote_types(t.dtype, torch.float32)) for t in tensors)
    return math.hypot(*(float(torch.linalg.vector_norm(tensor)) for tensor in wide))
