"""Keeping a solver in step with a matrix that is being trained."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, Self, TypeVar, cast

import torch

from hybridqml._inputs import ArrayLike
from hybridqml.linalg.structures.operators import current, is_pauli_sum, wires_of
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

    @abstractmethod
    def _prepare(self, A: ArrayLike) -> None:
        """Plan the circuits for A's present values."""

    def _adopt(self, A: ArrayLike) -> None:
        with torch.enable_grad():
            tensors = tensors_in(A := current(A))
        self._source, self._shape, self._wires = None, matrix_shape(A, "A"), wires_of(A)
        self._dtype_witness = torch.empty(0, dtype=tensors[0].dtype) if tensors else None
        self._words = structure_of(A, "A") if tensors and is_pauli_sum(A) else None
        self._prepare(A)
        if tensors:
            self._is_followed |= any(each.requires_grad for each in tensors)
            self._source = A
            self._values = [each.detach().clone() for each in tensors if self._is_followed]

    def _follow(self) -> None:
        """Prepare again if a trained A has changed. It compares values: `.data` leaves no mark."""
        tensors = tensors_in(source := self._source)
        if not tensors or not (self._is_followed or any(each.requires_grad for each in tensors)):
            return
        if len(tensors) != len(self._values) or not all(map(_is_same, tensors, self._values)):
            fresh = copy.copy(self)
            fresh._adopt(source)
            vars(self).update(vars(fresh))

    def _frozen(self) -> Self:
        """Return a solver that stays with the present matrix, as a backward pass needs."""
        frozen = copy.copy(self)
        frozen._source, frozen._values = None, ()
        return frozen


def _is_same(tensor: torch.Tensor, kept: torch.Tensor) -> bool:
    is_alike = (tensor.dtype, tensor.device) == (kept.dtype, kept.device)
    return is_alike and torch.equal(tensor.detach().to_dense(), kept.to_dense())
