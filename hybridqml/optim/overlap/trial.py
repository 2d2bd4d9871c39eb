"""The optimizer's step as a trial: it shows a direction, and is then taken back."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from hybridqml._inputs import Array
from hybridqml.optim.rates import Group
from hybridqml.optim.steps import is_finite


@dataclass(frozen=True)
class Trial:
    """What a step began with.

    Attributes:
        weights: Each with its copy, and the factor that turns its step into one at a rate of 1.
        gradient: The gradient of them all.
        states: A copy of the optimizer's state for each.
    """

    weights: list[tuple[Tensor, Tensor, float]]
    gradient: Array
    states: list[dict[str, Any]]

    @classmethod
    def before(cls, optimizer: Optimizer, ratios: Sequence[float]) -> Trial:
        """Begin one, once the gradient exists and the groups hold the trial's rates."""
        weights, gradients = [], []
        scale = float(vars(optimizer).get("grad_scale") or 1)  # a fused optimizer unscales later
        for group, ratio in zip(optimizer.param_groups, ratios, strict=True):
            factor = (-1 if group.get("maximize") else 1) / scale
            for weight in trained(group):
                weights.append(
                    (weight, weight.detach().clone(), ratio / (float(group["lr"]) or np.inf))
                )
                gradient = (
                    torch.zeros_like(weight) if weight.grad is None else weight.grad.to_dense()
                )
                gradients.append(factor * gradient.double())
        states = [
            {name: _copy_of(value) for name, value in optimizer.state.get(weight, {}).items()}
            for weight, _, _ in weights
        ]
        return cls(weights, flat(gradients), states)

    @torch.no_grad()
    def take_back(self) -> Array:
        """Undo the step, and return it per unit of rate."""
        steps = [(new.double() - old.double()) * per_rate for new, old, per_rate in self.weights]
        for weight, old, _ in self.weights:
            weight.copy_(old)
        return flat(steps)

    def is_near_rounding(self, optimizer: Optimizer, margin: float) -> bool:
        """Return whether a plain gradient step, made `margin` times shorter, would move nothing."""
        rates = [float(group["lr"]) for group in optimizer.param_groups for _ in trained(group)]
        weights = [old for _, old, _ in self.weights]
        parts = zip(weights, rates, unflat(self.gradient / margin, weights), strict=True)
        return all(old.equal(old - (rate * gradient).to(old)) for old, rate, gradient in parts)

    def has_overflowed(self, optimizer: Optimizer) -> bool:
        """Return whether the optimizer's state is no longer finite, which would end all steps."""
        states = (optimizer.state.get(weight, {}) for weight, _, _ in self.weights)
        return not all(is_finite(v) for each in states for v in each.values() if torch.is_tensor(v))

    def restore_state(self, optimizer: Optimizer) -> None:
        """Make the optimizer forget the step."""
        for (weight, _, _), state in zip(self.weights, self.states, strict=True):
            optimizer.state.pop(weight, None)
            if state:
                optimizer.state[weight] = state


def _copy_of(value: Any) -> Any:
    return value.detach().clone() if torch.is_tensor(value) else copy.copy(value)


def trained(group: Group) -> list[Tensor]:
    """Return a group's weights that are not frozen."""
    return [weight for weight in group["params"] if weight.requires_grad]


def flat(tensors: Sequence[Tensor]) -> Array:
    """Return the tensors in one vector."""
    return np.concatenate([np.zeros(0), *(each.numpy(force=True).ravel() for each in tensors)])


def unflat(vector: Array, like: Sequence[Tensor]) -> list[Tensor]:
    """Undo `flat`."""
    parts = torch.from_numpy(vector).split([each.numel() for each in like])
    return [part.view(each.shape) for part, each in zip(parts, like, strict=True)]
