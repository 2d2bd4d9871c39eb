"""What a scheduler needs from a training problem: a least-squares model of its loss."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch

from hybridqml._inputs import Array


@dataclass(frozen=True, eq=False)
class Slot:
    """One of an optimizer's parameters."""

    tensor: torch.Tensor
    group: int
    decay: float
    trained: bool

    def constant(self, value: float) -> torch.Tensor:
        """Return `value` in the parameter's shape."""
        return torch.full(self.tensor.shape, value, dtype=torch.float64)


Pack: TypeAlias = Callable[[Callable[[Slot], torch.Tensor]], Array]


@dataclass(frozen=True)
class Quadratic:
    """loss(w + δ) ≈ ½‖matrix · δ + residual‖² + a constant, so matrix⁺ · residual = w − w*.

    Attributes:
        matrix: One column per unknown.
        residual: One column per output.
        precision: The rounding unit of the data.
        pack: Gathers one tensor per trained parameter into the shape of δ.
        key: Equal for models that share their matrix; `None` if none do.
        loss_after: For a model that is not exact, the true loss after a step δ.
        damping: The curvature that was added to each unknown, beyond the loss's own.
    """

    matrix: Array
    residual: Array
    precision: float
    pack: Pack
    key: Hashable = None
    loss_after: Callable[[Array], float] | None = None
    damping: Array | float = 0.0

    @property
    def weights(self) -> Array:
        """The trained parameters, in the shape of δ."""
        return self.pack(lambda slot: slot.tensor)


class Problem(ABC):
    """A loss that a scheduler can measure."""

    @abstractmethod
    def _linearise(self, slots: Sequence[Slot], caution: float) -> Quadratic:
        """Return the model at the present weights. `caution` scales any damping."""


def to_array(tensor: torch.Tensor) -> Array:
    """Return a tensor's values in float64."""
    return tensor.detach().to_dense().to("cpu", torch.float64).numpy()
