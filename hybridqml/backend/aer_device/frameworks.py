"""Telling torch's and autograd's values from NumPy's, without loading torch."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse
from autograd.tracer import isbox

from hybridqml.backend.aer_device.refusal import not_supported


def is_differentiated(value: Any) -> bool:
    """Return whether a derivative is being taken. `pennylane.numpy` marks every array trainable."""
    torch = sys.modules.get("torch")  # if it is not loaded, this is not its tensor
    if torch is None or not isinstance(value, torch.Tensor):
        return bool(isbox(value))
    if torch.autograd.forward_ad.unpack_dual(value).tangent is not None:
        raise not_supported("A forward-mode derivative", "Use backward().")
    return bool(value.requires_grad and torch.is_grad_enabled())


def is_numpy(value: Any) -> bool:
    """Return whether it belongs to no framework."""
    return type(value) in (np.ndarray, float, int) or qml.math.get_interface(value) == "numpy"


def to_numpy(value: Any) -> Any:
    """Return the values in double precision, apart from any framework."""
    if scipy.sparse.issparse(value):
        return value
    if hasattr(value, "detach"):
        wide = value.detach().cdouble() if value.is_complex() else value.detach().double()
        return wide.numpy(force=True).copy()  # the user may write to it before the backward pass
    array = np.asarray(qml.math.to_numpy(value))
    return array.astype(complex if np.iscomplexobj(array) else float)
