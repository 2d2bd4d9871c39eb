"""The SWAP test between two vectors."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch

from hybridqml._inputs import (
    Array,
    ArrayLike,
    as_array,
    check_shape,
    qubits_for,
    result_dtype,
    shape_of,
)
from hybridqml.backend import Backend, Circuit, Sampler, check_backend
from hybridqml.circuits import overlap
from hybridqml.circuits.overlap import swap_circuit
from hybridqml.errors import InputError
from hybridqml.linalg import gradients
from hybridqml.linalg.batches import Operand, map_items
from hybridqml.linalg.readout import fidelity_of


def swap_test(a: ArrayLike, b: ArrayLike, *, backend: Backend | None = None) -> torch.Tensor:
    """Return |⟨a|b⟩|² of the normalised vectors, by a SWAP test (Buhrman et al., 2001).

    The result is differentiable with respect to torch inputs. Its gradient needs the sign of
    ⟨a|b⟩, which an interference test measures. Leading dimensions are a batch, and broadcast.

    Args:
        a: A non-zero real or complex vector, of up to 4,096 entries with the default backend.
        b: Another of the same length.
        backend: Where to run. With shots, the standard error is at most 1/√shots.

    Examples:
        >>> import hybridqml as hq
        >>> hq.swap_test([1, 0, 0], [1, 1, 0])
        tensor(0.5000, dtype=torch.float64)
    """
    for name, shape in (("a", shape_of(a)), ("b", shape_of(b))):
        if len(shape) > 1 and shape[-1] == 1:
            raise InputError(
                f"{name} has shape {shape}, but a vector is its last axis. Reshape it."
            )
    test = partial(_fidelity, check_backend(backend))
    return map_items(test, Operand(a, "a", 1), Operand(b, "b", 1))


def _fidelity(backend: Backend, a: ArrayLike, b: ArrayLike) -> torch.Tensor:
    sampler = Sampler(backend)
    longest = max(check_shape(a, "a", (1,))[0], check_shape(b, "b", (1,))[0])
    sampler.require(2 * _width(longest) + 1, "This SWAP test", "Use shorter vectors")
    first, second = overlap.unit_pair(a, b)
    value = fidelity_of(*sampler.run(swap_circuit(first, second)))
    if not gradients.needs_grad(a, b):
        return torch.tensor(value, dtype=result_dtype(a, b))
    one, other = (gradients.on_graph(v, as_array(v, "", (1,), allow_complex=True)) for v in (a, b))
    surrogate = gradients.fidelity(one, other, _signed_overlap(first, second, sampler))
    return gradients.with_gradient_of(surrogate, value).to(result_dtype(a, b))


def _signed_overlap(first: Array, second: Array, sampler: Sampler) -> complex:
    def measure(part: str) -> float:
        width = _width(len(first))
        gates = partial(overlap.overlap_test, first, second, 0, range(1, 1 + width), part=part)
        plus, minus = sampler.run(Circuit(gates, 1 + width, [0]))
        return float(plus - minus)

    if np.iscomplexobj(first) or np.iscomplexobj(second):
        return complex(measure("real"), measure("imaginary"))
    return measure("real")


def _width(entries: int) -> int:
    return max(qubits_for(entries), 1)
