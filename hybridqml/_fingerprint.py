"""What tells one problem from another, on any processor.

The user's inputs are compared exactly. The last bits of a computed number depend on the processor
and on the libraries' builds, so those are compared within a tolerance.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from hybridqml._inputs import Array

_SKETCH_SIZE = 32


@dataclass(frozen=True)
class Sketch:
    """A short random projection of computed numbers, which keeps their relative distances."""

    values: list[float]
    tolerance: float

    @classmethod
    def of(cls, arrays: Iterable[Any], least: torch.dtype = torch.float64) -> Sketch:
        """Sketch numbers, arrays or tensors. The last third of their digits may differ.

        Args:
            arrays: The numbers.
            least: A precision that they may have passed through, if it is lower than their own.
        """
        generator, sums = np.random.default_rng(0), np.zeros(_SKETCH_SIZE)
        epsilon, count = torch.finfo(least).eps, 0
        for array in arrays:
            tensor = array.detach() if torch.is_tensor(array) else torch.tensor(np.array(array))
            if tensor.is_floating_point() or tensor.is_complex():
                epsilon = max(epsilon, torch.finfo(tensor.dtype).eps)
            numbers = _real_numbers(tensor)
            numbers *= generator.uniform(1, 2, len(numbers))
            places = np.arange(count, count + len(numbers)) % _SKETCH_SIZE
            sums += np.bincount(places, numbers, _SKETCH_SIZE)
            count += len(numbers)
        return cls(sums[:count].tolist(), epsilon ** (2 / 3))

    def matches(self, saved: list[float]) -> bool:
        """Return whether a saved sketch is of the same numbers."""
        if len(saved) != len(self.values):
            return False
        distance = np.abs(np.subtract(saved, self.values)).max(initial=0)
        return bool(distance <= self.tolerance * np.abs(self.values).max(initial=0))


@dataclass(frozen=True)
class Fingerprint:
    """A problem's `given` inputs, as plain values and arrays, and what is `computed` from them."""

    given: Any
    computed: dict[str, Sketch]


def values_of(sketches: Mapping[str, Sketch]) -> dict[str, list[float]]:
    """Return named sketches in the form that is saved."""
    return {name: sketch.values for name, sketch in sketches.items()}


def all_match(sketches: Mapping[str, Sketch], saved: Mapping[str, list[float]]) -> bool:
    """Return whether each sketch matches the saved one of its name."""
    return all(sketch.matches(saved[name]) for name, sketch in sketches.items())


def digest(given: Any) -> str:
    """Return a hash of plain values and arrays, which depends on their contents alone."""
    return hashlib.sha256(json.dumps(given, default=_array_digest).encode()).hexdigest()[:32]


def outline(value: Any, numbers: list[Any]) -> Any:
    """Return a setting as plain values, and move its floats and arrays to `numbers`.

    A function is known by its name, and any other object by its class's.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind not in "biufc":
        return outline(value.tolist(), numbers)
    if isinstance(value, float | complex | np.ndarray | Tensor):
        numbers.append(value)
        return {"shape": list(np.shape(value))}
    if isinstance(value, Mapping):
        return {str(key): outline(value[key], numbers) for key in sorted(value, key=str)}
    if isinstance(value, list | tuple | range):
        return [outline(each, numbers) for each in value]
    if isinstance(value, partial):
        return outline([value.func, value.args, value.keywords], numbers)
    return getattr(value, "__name__", type(value).__name__)


def printed(value: Any) -> str:
    """Return how an object prints, without addresses, which differ in every process."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def sketch_of_steps(optimizer: Optimizer) -> Sketch:
    """Sketch the weights after two steps along made-up gradients.

    Real ones will not do: Adam turns a gradient that is only rounding error into a whole step.
    """
    weights = [weight for group in optimizer.param_groups for weight in group["params"]]
    generator = np.random.default_rng(0)
    for _ in range(2):
        for weight in weights:
            gradient = torch.tensor(generator.uniform(0.5, 1.5, weight.shape)).to(weight)
            is_sparse = weight.grad is not None and weight.grad.is_sparse
            weight.grad = gradient.to_sparse(1) if is_sparse else gradient
        optimizer.step()
    return Sketch.of(weights, torch.float32)


def _real_numbers(tensor: Tensor) -> Array:
    """Return a flat copy in double precision. An infinite entry would hide all the others."""
    tensor = tensor.cpu().to_dense().resolve_conj()
    tensor = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    return tensor.double().flatten().nan_to_num(0.0, 1.0, -1.0).numpy()


def _array_digest(array: Array) -> list[Any]:
    content = hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()
    return [str(array.dtype), array.shape, content]
