"""Backward passes made of circuits.

Differentiating a state preparation gives NaN at a zero amplitude, so no gradient passes through
one. The derivative of a solve is more solves, and that of a fidelity is a signed overlap.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch

from hybridqml._inputs import Array, ArrayLike, as_numbers
from hybridqml.errors import InputError
from hybridqml.linalg.structures.structure import Structure

PullBack: TypeAlias = Callable[[Array], Sequence[Array | None]]


def needs_grad(*inputs: ArrayLike) -> bool:
    """Return whether autograd is recording any of the inputs."""
    return torch.is_grad_enabled() and any(
        isinstance(value, torch.Tensor) and value.requires_grad for value in inputs
    )


def on_graph(value: ArrayLike, checked: Array) -> torch.Tensor:
    """Return a checked input as a tensor, attached to the original if that needs a gradient."""
    copy = torch.from_numpy(checked)
    return value.to_dense().to("cpu", copy.dtype, copy=True) if needs_grad(value) else copy


def with_gradient_of(surrogate: torch.Tensor, measured: complex) -> torch.Tensor:
    """Return the measured value, with the surrogate's derivative."""
    return measured + (surrogate - surrogate.detach())


def inner(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """Return ⟨a|b⟩ over all entries, whatever the dtypes."""
    return (a.conj() * b).sum()


def quadratic_form(x: torch.Tensor, M: Structure, tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Return something with the derivative of ⟨x|M|x⟩, by x and by any tensor that M is made of."""
    fixed = x.numpy(force=True)
    right, left = (torch.from_numpy(M.times(fixed, adjoint)) for adjoint in (False, True))
    form = inner(x, right) + inner(left, x)
    for tensor in filter(needs_grad, tensors):
        slopes = torch.from_numpy(M.pull_back(fixed[:, None], fixed[:, None]))
        form = form + inner(slopes, tensor.to_dense().cpu())
    return form


def fidelity(a: torch.Tensor, b: torch.Tensor, overlap: complex) -> torch.Tensor:
    """Return |⟨a|b⟩|² of the normalised vectors, differentiable about a measured `overlap`."""
    a, b = (vector / vector.detach().abs().max() for vector in (a, b))
    a, b = (vector / torch.linalg.vector_norm(vector.detach()) for vector in (a, b))
    product = with_gradient_of(inner(a, b), overlap)
    return inner(product, product).real / (inner(a, a).real * inner(b, b).real)


def measured(value: Array, pull_back: PullBack, *inputs: ArrayLike) -> torch.Tensor:
    """Return a measured value, whose gradient `pull_back` turns into each input's."""
    if not needs_grad(*inputs):
        return torch.from_numpy(value)
    tensors = (each.to_dense() if needs_grad(each) else None for each in inputs)
    attached: torch.Tensor = _Measured.apply(value, pull_back, *tensors)
    return attached


class _Measured(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Array, pull_back: PullBack, *inputs: Any) -> torch.Tensor:
        ctx.pull_back = pull_back
        ctx.kinds = [None if each is None else each.new_empty(0) for each in inputs]
        return torch.from_numpy(value.copy())

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise InputError("A solve has first derivatives only. Leave out create_graph=True.")
        found = (
            None
            if kind is None
            else torch.tensor(part if kind.is_complex() else np.real(part)).to(kind)
            for kind, part in zip(
                ctx.kinds, ctx.pull_back(as_numbers(gradient, "A gradient")), strict=False
            )
        )
        return None, None, *found
