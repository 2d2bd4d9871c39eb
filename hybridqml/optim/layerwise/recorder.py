"""Keeping what is needed to retrace one step."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import SGD, Adafactor, Optimizer

from hybridqml.optim.layerwise.replay import LastCall
from hybridqml.optim.steps import Closure

# A group's first step is cut to this share of its size.
_FIRST_SHARE = 1e-3
_LEAST_SIZE = 2.5  # a small layer, or one that starts at zero, has further to go than its norm
# A gradient of this many times the last measured one is a surge. Unstable SGD soon has one.
_SURGE = 2.0


@dataclass(frozen=True)
class Move:
    """One group's step.

    Attributes:
        weights: Its parameters.
        changes: What the optimizer added to each. Wrapping or clipping them later leaves this.
        rate: The rate that the step was taken at.
        length: The step's length.
        size: The group's norm before the step, and `first_size` that at its first step.
        gradient: The length of its gradient.
        is_first: Whether this is that first step.
    """

    weights: list[Tensor]
    changes: list[Tensor]
    rate: float
    length: float
    size: float
    first_size: float
    gradient: float
    is_first: bool


@dataclass(frozen=True)
class _Origin:
    """A group's trained weights, with copies from before the step, and the step's rate."""

    weights: list[Tensor]
    copies: list[Tensor]
    rate: float

    @classmethod
    def of(cls, group: dict[str, Any], optimizer: Optimizer) -> _Origin:
        weights, rate = _trained(group), float(group["lr"])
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
class RecordedStep:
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
        sizes: Each group's size when it first moved, or 0.
    """

    def __init__(self, model: nn.Module | None) -> None:
        self.steps, self.due, self.gradient = 0, 1, 0.0
        self.sizes: list[float] = []
        self._model, self._is_awaited = model, True
        self._step: RecordedStep | None = None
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

    def take(self, closure: Closure | None) -> RecordedStep | None:
        """Hand over the recorded step, with the user's closure if there is one."""
        step, self._step, self._is_awaited = self._step, None, True
        if step is None:
            return None
        if closure := closure or step.closure:
            self._stop_watching()  # the model's calls are not needed
        elif self._model is not None:
            closure = self._last_call.closure(self._model)
        return replace(step, closure=closure)

    def before(self, optimizer: Optimizer, closure: Closure | None) -> None:
        """Copy the weights, if this step is due or may turn out to be."""
        self._pending = self._step = None
        groups = optimizer.param_groups
        self.sizes = (self.sizes + [0.0] * len(groups))[: len(groups)]
        is_new = any(not size and _trained(g) for size, g in zip(self.sizes, groups, strict=True))
        is_watched = self._is_awaited and (is_new or isinstance(optimizer, SGD))
        if is_watched or self.steps + 1 >= self.due:
            self._pending = [_Origin.of(group, optimizer) for group in groups], closure

    def after(self, optimizer: Optimizer) -> None:
        """Count the step, and size it up if it was recorded."""
        pending, self._pending = self._pending, None
        # Under GradScaler, a fused optimizer is called even for a step that it skips.
        if getattr(optimizer, "found_inf", 0):
            return
        # A step that the scheduler did not ask for, as after a hand-over, is left as it is.
        self.steps, is_ours, self._is_awaited = self.steps + 1, self._is_awaited, False
        if pending is None:
            return
        origins, closure = pending
        gradients = np.array([origin.gradient() for origin in origins])
        last, gradient = self.gradient, math.hypot(*gradients)
        # Only SGD's step grows with its gradient. A surge is clipped, and measured at once.
        is_surge = is_ours and isinstance(optimizer, SGD) and 0 < _SURGE * last < gradient < np.inf
        is_new = np.equal(self.sizes, 0) & [origin.rate > 0 for origin in origins]
        if not (is_surge or gradients[is_new].any() or self.steps >= self.due):
            return
        sizes = np.array([max(_norm(origin.copies), _LEAST_SIZE) for origin in origins])
        lengths = np.array([origin.length() for origin in origins])
        kept, is_first = (
            np.full(len(sizes), last / gradient if is_surge else 1.0),
            is_new & (lengths > 0),
        )
        # A new group's rate has not been measured yet, so shorten its first step. One large step
        # can leave a network's units dead.
        if (
            is_ours
            and _FIRST_SHARE
            < (longest := max(lengths[is_first] / sizes[is_first], default=0))
            < np.inf
        ):
            kept[is_first] = _FIRST_SHARE / longest
        self.sizes = np.where(is_first, sizes, self.sizes).tolist()
        self.gradient = gradient if math.isfinite(gradient) else last
        facts = kept * lengths, sizes, np.maximum(self.sizes, _LEAST_SIZE), gradients, is_first
        moves = [
            Move(origin.weights, origin.changes(share), share * origin.rate, *rest)
            for origin, share, *rest in zip(origins, kept.tolist(), *facts, strict=True)
        ]
        self._step = RecordedStep(moves, closure)


def _trained(group: dict[str, Any]) -> list[Tensor]:
    return [t for t in group["params"] if t.requires_grad and not nn.parameter.is_lazy(t)]


def _norm(tensors: Iterable[Tensor]) -> float:
    wide = (t.to(torch.promote_types(t.dtype, torch.float32)) for t in tensors)
    return math.hypot(*(float(torch.linalg.vector_norm(tensor)) for tensor in wide))
