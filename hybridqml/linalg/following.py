"""Keeping a solver in step with a matrix that is being trained."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, TypeVar, cast

import torch

from hybridqml._inputs import ArrayLike
from hybridqml.errors import InputError
from hybridqml.linalg.structures.operators import (
    is_pauli_sum,
    parts_of,
    wires_of,
    with_ones,
    with_parts,
)
from hybridqml.linalg.structures.reading import matrix_shape, structure_of, tensors_in
from hybridqml.linalg.structures.structure import Structure
from hybridqml.linalg.structures.views import View

Value = TypeVar("Value")
AnyFollower = TypeVar("AnyFollower", bound="Follower")

_FIX = "Build the solver anew in each forward pass, or detach A to keep it as it was."


class Current(Generic[Value]):
    """A solver's attribute, which follows its matrix."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, solver: Follower | None, owner: type | None = None) -> Value:
        if solver is None:
            return cast(Value, self)
        solver._follow()
        return cast(Value, vars(solver)[self._name])

    def __set__(self, solver: Follower, value: Value) -> None:
        vars(solver)[self._name] = value


class _Source:
    """A matrix or an operator that holds tensors, kept so that it can be made again from them."""

    def __init__(self, A: ArrayLike) -> None:
        parts = parts_of(A)
        self._views = [View(each) for each in parts]
        # Keep only the operator's form. Tensors on an autograd graph could not be copied with it.
        self._form = with_parts(A, [torch.empty(0) if p is A else p.detach() for p in parts])
        self._bases = [*dict.fromkeys(view.base for view in self._views)]
        self._upstream = _leaves_behind(self._bases)

    def __getstate__(self) -> dict[str, Any]:
        if self._upstream:
            raise InputError(f"A was computed from a parameter, so no copy could follow it. {_FIX}")
        return vars(self)

    @property
    def is_trained(self) -> bool:
        """Whether any of its tensors requires a gradient."""
        return any(each.requires_grad for each in self._bases)

    @torch.enable_grad()
    def now(self) -> ArrayLike:
        """Return A with its parameters' present values."""
        return with_parts(self._form, [view.now() for view in self._views])

    def values(self) -> list[torch.Tensor]:
        """Return a copy of every tensor that A depends on."""
        return [each.detach().clone() for each in (*self._upstream, *self._bases)]

    def differs_from(self, values: Sequence[torch.Tensor]) -> bool:
        """Compare those tensors with earlier values, since `.data` leaves no other mark."""
        if not all(map(_is_same, self._upstream, values)):
            raise InputError(
                "A was computed from a parameter that has changed since, so it is out of date. "
                + _FIX
            )
        return not all(map(_is_same, self._bases, values[len(self._upstream) :]))


class Follower(ABC):
    """Prepares a matrix. One that requires a gradient is prepared again whenever it has changed.

    A backward pass uses the matrix of its own forward pass. In a copied or pickled module, the
    solver follows the copy's parameter. A matrix that was computed from a parameter cannot be
    followed, so its solver cannot be copied.
    """

    _source: _Source | None = None
    _values: Sequence[torch.Tensor] = ()  # the source's when last prepared, once it is trained
    _wires: Sequence[Any] = ()
    _words: Structure | None = None

    @abstractmethod
    def _prepare(self, A: ArrayLike) -> None:
        """Plan the circuits for A's present values."""

    def _adopt(self, A: ArrayLike) -> None:
        with torch.enable_grad():
            self._source = _Source(with_ones(A)) if parts_of(A) else None
        self._take(A)

    def _take(self, A: ArrayLike = None) -> None:
        """Prepare the source as it is now, or else this A."""
        A = self._source.now() if self._source else A
        with torch.enable_grad():
            tensors = tensors_in(A)
        self._shape, self._wires = matrix_shape(A, "A"), wires_of(A)
        is_typed = tensors and (torch.is_tensor(A) or tensors[0].requires_grad)
        self._dtype_witness = torch.empty(0, dtype=tensors[0].dtype) if is_typed else None
        self._words = structure_of(A, "A") if tensors and is_pauli_sum(A) else None
        if self._source and (self._values or self._source.is_trained):
            self._values = self._source.values()
        self._prepare(A)

    def _follow(self) -> None:
        """Prepare again if a trained A has changed."""
        source = self._source
        if source and (source.differs_from(self._values) if self._values else source.is_trained):
            fresh = copy.copy(self)
            fresh._take()
            vars(self).update(vars(fresh))

    @property
    def _needs_grad(self) -> bool:
        return bool(self._source and self._source.is_trained and torch.is_grad_enabled())


def frozen(solver: AnyFollower) -> AnyFollower:
    """Return a copy that stays with the present matrix, as a backward pass needs."""
    fixed = copy.copy(solver)
    fixed._source, fixed._values = None, ()
    return fixed


def _leaves_behind(tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """Return the parameters that these tensors were computed from."""
    waiting = [each.grad_fn for each in tensors]
    seen: set[Any] = set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


def _is_same(tensor: torch.Tensor, kept: torch.Tensor) -> bool:
    if (tensor.dtype, tensor.device, tensor.shape) != (kept.dtype, kept.device, kept.shape):
        return False
    now, then = tensor.detach().to_dense(), kept.to_dense()
    return torch.equal(now, then) or torch.allclose(now, then, rtol=0, atol=0, equal_nan=True)
