"""Finding out when an optimizer's step responds to its rate, by stepping a small copy of it.

Its class does not tell: a subclass or another library's optimizer may keep a rate of its own.
"""

from __future__ import annotations

import copy
import inspect
import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from hybridqml._random import same_random_numbers
from hybridqml.optim import rates
from hybridqml.optim.steps import Steps

_RATE, _TINY_RATE = 1e-3, 1e-9  # far apart, so that even a clipped step differs
_STEPS_BEFORE = 2  # some read the rate only when they create their state
_UNCHANGED = 0.01  # of the step
# Each tensor of the copy has at most this many entries along each axis.
_SIDE = 2


def delay_of(optimizer: Optimizer) -> float:
    """Return how many steps pass before a new rate takes effect: 0, 1, or infinity for more.

    One that cannot be copied or stepped safely is judged by the torch class that it extends. If
    that fails too, nothing speaks against it, and the delay is 0.
    """
    own = type(optimizer)
    base = next(kind for kind in own.__mro__ if kind.__module__.startswith("torch.optim"))
    attributes = {
        name: value
        for name, value in vars(optimizer).items()
        if name != "step" and not name.endswith("_hooks") and not isinstance(value, Steps)
    }
    candidates = [(base, Optimizer.__getstate__(optimizer))]
    # A function or a model that it holds could reach the real training.
    if not any(map(callable, attributes.values())):
        candidates.insert(0, (own, attributes))
    for kind, state in candidates:
        # Another library's optimizer may need inputs that the copy lacks, and may raise any error.
        with suppress(Exception):
            steady, changed = (_steps(kind, state, rate) for rate in (_RATE, _TINY_RATE))
            for delay, (one, other) in enumerate(zip(steady, changed, strict=True)):
                if not (one - other).norm() < _UNCHANGED * one.norm():
                    return delay
            return math.inf
    return 0


def _steps(kind: type[Optimizer], attributes: dict[str, Any], rate: float) -> list[Tensor]:
    """Return the two steps that a small copy takes after its rate was changed to this one."""
    optimizer = _small_copy(kind, attributes)
    groups = optimizer.param_groups
    weights = [weight for group in groups for weight in group["params"]]

    def closure() -> Tensor:
        for weight in weights:
            weight.grad = torch.ones_like(weight)
        return torch.stack([weight.detach().sum() for weight in weights]).sum()

    takes_closure = "closure" in inspect.signature(optimizer.step).parameters
    options: dict[str, Any] = {"closure": closure} if takes_closure else {}
    positions = []
    with same_random_numbers([]):
        for each in [_RATE] * _STEPS_BEFORE + [rate] * 2:
            for group in groups:
                rates.write(group, each)
            closure()
            optimizer.step(**options)
            positions.append(torch.cat([weight.detach().flatten() for weight in weights]))
    return list(torch.stack(positions).diff(dim=0)[-2:])


def _small_copy(kind: type[Optimizer], attributes: dict[str, Any]) -> Optimizer:
    """Copy an optimizer without its hooks, and with only a corner of each weight and its state."""
    corners: dict[int, Any] = {}
    for group in attributes["param_groups"]:
        for weight in group["params"]:
            shape = [_SIDE] * 2 if nn.parameter.is_lazy(weight) else weight.shape
            ones = torch.ones([min(side, _SIDE) for side in shape], dtype=_wide(weight))
            corners[id(weight)] = nn.Parameter(ones)
    for state in attributes["state"].values():
        for value in state.values() if isinstance(state, dict) else ():
            if torch.is_tensor(value) and value.ndim:
                corner = value.detach()[(slice(_SIDE),) * value.ndim]
                corners.setdefault(id(value), corner.to("cpu", _wide(value), copy=True))
    optimizer = object.__new__(kind)
    Optimizer.__setstate__(optimizer, copy.deepcopy(attributes, corners))
    return optimizer


def _wide(tensor: Tensor) -> torch.dtype:
    """Return its type, or float32 where a short step would be lost in rounding."""
    return torch.promote_types(tensor.dtype, torch.float32)
