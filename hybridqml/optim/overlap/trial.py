"""The optimizer's step as a trial: it shows a direction, and is then taken back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from hybridqml._inputs import Array
from hybridqml.optim.rates import Group


@dataclass(frozen=True)
class Trial:
    """The weights as they were, each with the rate of 1's share of its step, and the gradient."""

    weights: list[tuple[Tensor, Tensor, float]]
    gradient: Array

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
        return cls(weights, flat(gradients))

    @torch.no_grad()
    def take_back(self) -> Array:
        """Undo the step, and return it per unit of rate."""
        steps = [(new.double() - old.double()) * per_rate for new, old, per_rate in self.weights]
        for weight, old, _ in self.weights:
            weight.copy_(old)
        return flat(steps)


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
