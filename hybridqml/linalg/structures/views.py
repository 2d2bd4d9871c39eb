"""A view of a parameter that outlasts a step, a cast or a copy of that parameter."""

from __future__ import annotations

from typing import Any

import torch

from hybridqml.errors import InputError


class View:
    """A tensor, and its place in the trained tensor that it is a view of, if any.

    Attributes:
        base: That trained tensor, or else the tensor itself.
    """

    def __init__(self, tensor: torch.Tensor) -> None:
        base = tensor._base
        self.base = base if base is not None and base.requires_grad else tensor
        self._tensor: torch.Tensor | None = tensor
        self._place = None if self.base is tensor else _place_of(tensor, self.base)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the view behind, since torch would copy it apart from its base."""
        return vars(self) if self._tensor is self.base else vars(self) | {"_tensor": None}

    def now(self) -> torch.Tensor:
        """Return the tensor with its base's present values, attached to that base."""
        base, tensor = self.base, self._tensor
        if tensor is not None and (tensor is base or _is_usable(tensor, base)):
            return tensor
        if self._place is None or self._place[0] != base.shape:
            raise InputError(
                "A holds a view of a parameter that has been replaced, cast or copied since, and "
                "this view cannot be made again. Build A and its solver anew in each forward pass."
            )
        shape, strides, size, steps, offset, is_conjugate = self._place
        if base.stride() != strides:
            base = base.new_empty_strided(shape, strides).copy_(base)
        view = base.as_strided(size, steps, base.storage_offset() + offset)
        return view.conj() if is_conjugate else view


def is_outdated(view: torch.Tensor) -> bool:
    """Return whether torch refuses a view, as it does one of several once their base is stepped."""
    try:
        view.grad_fn  # noqa: B018
    except RuntimeError:
        return True
    return False


def _is_usable(view: torch.Tensor, base: torch.Tensor) -> bool:
    if not _shares_memory(view, base) or is_outdated(view):
        return False
    return bool(view.ndim or view.grad_fn)  # an operator may have been built under no_grad


def _shares_memory(view: torch.Tensor, base: torch.Tensor) -> bool:
    return view.untyped_storage().data_ptr() == base.untyped_storage().data_ptr()


def _place_of(view: torch.Tensor, base: torch.Tensor) -> tuple[Any, ...] | None:
    """Return the layouts of both, or `None` if they do not say which entries the view holds."""
    if view.is_complex() != base.is_complex():
        return None
    if _shares_memory(view, base):
        strides, start = base.stride(), base.storage_offset()
    elif base.shape == (view.untyped_storage().nbytes() // view.element_size(),):
        strides, start = (1,), 0  # a vector that filled the memory which it has since left
    else:
        return None
    offset, is_conjugate = view.storage_offset() - start, view.is_conj() != base.is_conj()
    return base.shape, strides, view.shape, view.stride(), offset, is_conjugate
