"""Keeping a solver in step with a matrix that is being trained."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, Self, TypeVar, cast

import torch

from hybridqml._inputs import ArrayLike
from hybridqml.errors import InputError
from hybridqml.linalg.structures.operators import current, is_pauli_sum, parts_of, wires_of
from hybridqml.linalg.structures.reading import matrix_shape, structure_of, tensors_in

Value = TypeVar("Value")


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


class Follower(ABC):
    """Prepares a matrix. One that requires a gradient is prepared again whenever it has changed."""

    _source: ArrayLike = None  # A itself, if it holds tensors
    _values: Sequence[torch.Tensor] = ()  # theirs, when it was last prepared
    _is_followed = False
    _upstream: Sequence[tuple[torch.Tensor, int]] = ()  # what A was computed from, and its version

    @abstractmethod
    def _prepare(self, A: ArrayLike) -> None:
        """Plan the circuits for A's present values."""

    def _adopt(self, A: ArrayLike) -> None:
        with torch.enable_grad():
            tensors = tensors_in(A := current(A))
        self._source, self._shape, self._wires = None, matrix_shape(A, "A"), wires_of(A)
        is_typed = tensors and (torch.is_tensor(A) or tensors[0].requires_grad)
        self._dtype_witness = torch.empty(0, dtype=tensors[0].dtype) if is_typed else None
        self._words = structure_of(A, "A") if tensors and is_pauli_sum(A) else None
        self._prepare(A)
        if tensors:
            self._is_followed |= any(each.requires_grad for each in tensors)
            self._source, self._upstream = A, [(each, each._version) for each in _leaves_behind(A)]
            self._values = [each.detach().clone() for each in tensors if self._is_followed]

    def _follow(self) -> None:
        """Prepare again if a trained A has changed. It compares values: `.data` leaves no mark."""
        if any(leaf._version != version for leaf, version in self._upstream):
            raise InputError(
                "A was computed from a parameter that has changed since, so it is out of date. "
                "Build the solver anew in each forward pass, or detach A to keep it as it was."
            )
        tensors = tensors_in(source := self._source)
        if not tensors or not (self._is_followed or any(each.requires_grad for each in tensors)):
            return
        if len(tensors) != len(self._values) or not all(map(_is_same, tensors, self._values)):
            fresh = copy.copy(self)
            fresh._adopt(source)
            vars(self).update(vars(fresh))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_upstream": ()}  # a copy's tensors count their versions anew

    def _frozen(self) -> Self:
        """Return a solver that stays with the present matrix, as a backward pass needs."""
        frozen = copy.copy(self)
        frozen._source, frozen._values = None, ()
        return frozen


def _leaves_behind(A: ArrayLike) -> list[torch.Tensor]:
    """Return the parameters that A's tensors were computed from. A mere view follows by itself."""
    waiting = [(each if each._base is None else each._base).grad_fn for each in parts_of(A)]
    seen: set[Any] = set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


def _is_same(tensor: torch.Tensor, kept: torch.Tensor) -> bool:
    is_alike = (tensor.dtype, tensor.device) == (kept.dtype, kept.device)
    return is_alike and torch.equal(tensor.detach().to_dense(), kept.to_dense())
