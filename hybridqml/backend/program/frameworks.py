"""Telling torch's and autograd's values from NumPy's, without loading torch."""

from __future__ import annotations

import copy
import sys
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse
from autograd.extend import defvjp, primitive
from autograd.tracer import isbox

from hybridqml.backend.internals import is_traced_twice
from hybridqml.backend.program.refusal import not_supported, second_derivative

ROUNDING = 1e-4  # of what was computed in float32


def is_differentiated(value: Any) -> bool:
    """Return whether a derivative is being taken. `pennylane.numpy` marks every array trainable."""
    torch = sys.modules.get("torch")  # if it is not loaded, this is not its tensor
    if torch is None or not isinstance(value, torch.Tensor):
        return bool(isbox(value))
    if torch.autograd.forward_ad.unpack_dual(value).tangent is not None:
        raise not_supported("A forward-mode derivative", "Use backward().")
    return bool(value.requires_grad and torch.is_grad_enabled())


def differentiable_once(results: Any) -> Any:
    """Return the results, such that autograd refuses to differentiate their gradient.

    Its own depth of tracing cannot tell, since that stays too high after any error.
    """
    if isinstance(results, tuple | list):
        return type(results)(map(differentiable_once, results))
    if is_traced_twice(results):
        raise second_derivative()
    return _same(results) if isbox(results) else results


def _untraced(cotangent: Any) -> Any:
    """PennyLane would strip an outer trace from a cotangent, and so lose a mixed derivative."""
    if isbox(cotangent):
        raise second_derivative()
    return tuple(map(_untraced, cotangent)) if isinstance(cotangent, tuple) else cotangent


_same = primitive(lambda results: results)
defvjp(_same, lambda *_: _untraced)


def is_numpy(value: Any) -> bool:
    """Return whether it belongs to no framework."""
    return type(value) in (np.ndarray, float, int) or qml.math.get_interface(value) == "numpy"


def to_numpy(value: Any) -> Any:
    """Return the values in double precision, apart from any framework."""
    if scipy.sparse.issparse(value):
        return value
    if hasattr(value, "detach"):
        wide = value.detach().cdouble() if value.is_complex() else value.detach().double()
        try:
            return wide.numpy(force=True).copy()  # the user may write to it before backward()
        except RuntimeError as error:
            raise not_supported(
                "A tensor without data, as in torch.func and torch.vmap,",
                "Pass a batch, and use backward().",
            ) from error
    array = np.asarray(qml.math.to_numpy(value))
    return array.astype(complex if np.iscomplexobj(array) else float)


def is_real(value: Any) -> bool:
    """Return whether any imaginary part is only rounding."""
    values = value if isinstance(value, np.ndarray | float | complex) else to_numpy(value)
    if not np.iscomplexobj(values):
        return True
    return not (np.abs(np.imag(values)) > ROUNDING * np.maximum(np.abs(values), 1)).any()


def is_finite(value: Any) -> bool:
    """Return whether an array, dense or sparse, is free of NaN and infinities."""
    return bool(np.isfinite(value.data if scipy.sparse.issparse(value) else to_numpy(value)).all())


def with_interface(qnode: Any, interface: str) -> Any:
    """Return a copy of a QNode. Its own `update` would drop a device that was assigned to it."""
    fresh = copy.copy(qnode)
    fresh.interface = interface
    return fresh
