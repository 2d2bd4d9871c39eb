"""Leading dimensions as a batch, which broadcasts as in `torch.linalg`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch

from hybridqml._inputs import (
    Array,
    ArrayLike,
    as_numbers,
    check_entries,
    check_shape,
    refuse_gradient,
    shape_of,
)
from hybridqml.backend import together
from hybridqml.errors import HybridQMLError, InputError
from hybridqml.linalg import gradients
from hybridqml.linalg.following import frozen
from hybridqml.linalg.results import Resources, Solution
from hybridqml.linalg.solver import Solver, backward_of, warm_up
from hybridqml.linalg.structures.reading import tensors_in

Result = TypeVar("Result")
Index: TypeAlias = tuple[int, ...]


class Operand:
    """An argument whose last `axes` axes are one item, and whose others are the batch.

    Attributes:
        batch: The shape of those others.
    """

    def __init__(self, value: ArrayLike, name: str, axes: int) -> None:
        shape = shape_of(value)
        self.name, self.batch = name, shape[: max(len(shape) - axes, 0)]
        if self.batch:
            check_entries(check_shape(value, name, [len(shape)]), name)
            is_array = isinstance(value, torch.Tensor | np.ndarray)
            value = value if is_array else as_numbers(value, name)
            value = value.to_dense() if isinstance(value, torch.Tensor) else value
        self.value = value

    def place(self, index: Index) -> Index:
        """Return which of its items an index of the whole batch means."""
        own = index[len(index) - len(self.batch) :]
        return tuple(at % size for at, size in zip(own, self.batch, strict=True))

    def __getitem__(self, index: Index) -> ArrayLike:
        return self.value[self.place(index)] if self.batch else self.value

    @torch.no_grad()
    def plain(self, index: Index) -> ArrayLike:
        """Return an item off the graph, or its solver would copy the whole batch to follow it."""
        refuse_gradient(item := self[index], self.name)  # a tangent, which detaching would drop
        return item.detach() if isinstance(item, torch.Tensor) else item


def batch_of(*operands: Operand) -> Index:
    """Return the shape that the operands' batches broadcast to."""
    try:
        return np.broadcast_shapes(*(each.batch for each in operands))
    except ValueError:
        found = ", ".join(f"{each.name} has {each.batch}" for each in operands if each.batch)
        raise InputError(
            f"The batch dimensions do not broadcast: {found}. Give them one size, or size 1."
        ) from None


def for_each(batch: Index, function: Callable[[Index], Result]) -> list[Result]:
    """Call a function with every index, running all their circuits together."""

    def named(index: Index) -> Result:
        try:
            return function(index)
        except HybridQMLError as error:
            error.args = (f"In item {list(index)} of the batch: " + error.args[0],)
            raise

    return together([partial(named, at) for at in np.ndindex(batch)]) if batch else [function(())]


def map_items(function: Callable[..., torch.Tensor], *operands: Operand) -> torch.Tensor:
    """Return a function of single items, over the whole batch."""
    batch = batch_of(*operands)
    return _stacked(for_each(batch, lambda at: function(*(o[at] for o in operands))), batch)


def right_side(b: ArrayLike, name: str, A: Operand) -> Operand:
    """Return b as vectors if it is one, or has one for each matrix. Otherwise it has columns."""
    is_vectors = len(shape_of(b)) <= 1 or shape_of(b) == shape_of(A.value)[:-1]
    return Operand(b, name, 1 if is_vectors else 2)


def solve_all(prepare: Callable[..., Solver], b: Operand, *matrix: Operand) -> Solution:
    """Solve every system, forward and backward.

    Args:
        prepare: Returns the solver for one item of each operand in `matrix`.
        b: The right-hand sides.
        matrix: A, and any ridge. Each distinct matrix is prepared once.
    """
    batch, matrices = batch_of(*matrix, b), batch_of(*matrix)
    with torch.no_grad():
        prepared = for_each(matrices, lambda at: frozen(prepare(*(o.plain(at) for o in matrix))))
        distinct: Any = np.array(prepared, object).reshape(matrices)
        solvers: Any = np.broadcast_to(distinct, batch)
        # Systems that share a matrix would otherwise each repeat this work.
        if math.prod(matrices) < math.prod(batch):
            for_each(matrices, lambda at: warm_up(distinct[at]))
        found = for_each(batch, lambda at: solvers[at].solve(b[at]))
    solution, inputs = _joined(found, batch), [b, *matrix]
    tensors = [next(iter(tensors_in(each.value)), None) for each in inputs]
    if not any(wanted := list(map(gradients.needs_grad, tensors))):
        return solution
    x = as_numbers(solution.x, "x")
    backward = {at: backward_of(solvers[at], b[at], x[at], wanted) for at in np.ndindex(batch)}

    def pull_back(gradient: Array) -> list[Array | None]:
        parts = for_each(batch, lambda at: backward[at](gradient[at]))
        return [
            _summed([each[slot] for each in parts], operand, batch) if wanted[slot] else None
            for slot, operand in enumerate(inputs)
        ]

    measured = gradients.measured(x, pull_back, *tensors)
    return replace(solution, x=measured.to(solution.x.dtype))


def _summed(parts: Sequence[Any], operand: Operand, batch: Index) -> Array:
    """Add up the gradients of an item that several systems share."""
    total = np.zeros((*operand.batch, *np.shape(parts[0])), np.result_type(*parts))
    for index, part in zip(np.ndindex(batch), parts, strict=True):
        total[operand.place(index)] += part
    return total


def _stacked(parts: Sequence[torch.Tensor], batch: Index) -> torch.Tensor:
    return torch.stack(list(parts)).reshape((*batch, *parts[0].shape))


def _joined(solutions: Sequence[Solution], batch: Index) -> Solution:
    tensors: dict[str, Any] = {
        name: _stacked([getattr(each, name) for each in solutions], batch)
        for name, value in vars(solutions[0]).items()
        if isinstance(value, torch.Tensor)
    }
    return Solution(
        error_bound=max(each.error_bound for each in solutions),
        resources=sum((each.resources for each in solutions), Resources()),
        classical_factor=any(each.classical_factor for each in solutions),
        method=" and ".join(sorted({each.method for each in solutions})),
        **tensors,
    )
