"""What a scheduler needs from a training problem: a least-squares model of its loss."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch

from hybridqml._inputs import Array, ArrayLike
from hybridqml.errors import InputError, LimitError
from hybridqml.linalg.hhl.embedding import MAX_UNKNOWNS

USE_LAYERWISE = "QuantumLayerwiseLR takes any model, loss and optimizer, and needs no problem."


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
        loss: The loss at w.
        precision: The rounding unit of the data.
        pack: Gathers one tensor per trained parameter into the shape of δ.
        key: Equal for models that share their matrix; `None` if none do.
        loss_after: For a model that is not exact, the true loss after a step δ.
        damping: The curvature that was added to each unknown, beyond the loss's own.
    """

    matrix: Array
    residual: Array
    loss: float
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


def linearise(problem: Problem, slots: Sequence[Slot], caution: float) -> Quadratic:
    """Return a problem's model at the present weights. `caution` scales any damping."""
    return problem._linearise(slots, caution)


def to_array(tensor: torch.Tensor) -> Array:
    """Return a tensor's values in float64."""
    return tensor.detach().to_dense().to("cpu", torch.float64).numpy()


def check_size(unknowns: int, name: str) -> None:
    """Refuse a problem that is too large. This needs its shape alone."""
    if unknowns > MAX_UNKNOWNS:
        raise LimitError(
            f"{name} has {unknowns:,} unknowns, past the limit of {MAX_UNKNOWNS} that can be "
            f"simulated. Train fewer. {USE_LAYERWISE}"
        )


def batches_of(loader: ArrayLike) -> Iterator[tuple[ArrayLike, ArrayLike]]:
    """Yield a loader's (X, y) pairs."""
    advice = "Pass X and y, or a loader of (X, y) batches."
    if isinstance(loader, torch.utils.data.Dataset) and not isinstance(loader, Iterable):
        raise InputError("A Dataset yields single rows. Wrap it in a DataLoader.")
    if hasattr(loader, "shape") or not isinstance(loader, Iterable):
        raise InputError(f"y is missing. {advice}")
    for batch in loader:
        if not isinstance(batch, list | tuple) or len(batch) != 2:
            raise InputError(f"A batch is not an (X, y) pair. {advice}")
        yield batch[0], batch[1]
