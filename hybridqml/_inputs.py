"""Checks and conversions for everything that users pass in."""

from __future__ import annotations

import inspect
import math
import numbers
import sys
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from hybridqml.errors import InputError, LimitError, argument

if TYPE_CHECKING:
    import torch

Array: TypeAlias = NDArray[Any]
# A list, NumPy array, torch tensor, SciPy sparse matrix, pandas object, or Qiskit state or circuit.
ArrayLike: TypeAlias = Any

MAX_ENTRIES = 2**27  # 1 GiB of float64
_GATE_ROUNDING = 1e-14
_KINDS = {0: "a scalar", 1: "a vector", 2: "a matrix"}


def shape_of(value: ArrayLike) -> tuple[int, ...]:
    """Return the shape without copying, so that limits are checked before memory is spent."""
    if hasattr(value, "shape"):
        return tuple(value.shape)
    if _is_statevector(value):
        return (int(value.dim),)
    if _is_circuit(value):
        return (2**value.num_qubits,)
    if isinstance(value, list | tuple | range):
        return (len(value), *shape_of(value[0])) if value else (0,)
    return ()


def _is_statevector(value: ArrayLike) -> bool:
    qiskit = sys.modules.get("qiskit.quantum_info")  # if it is not loaded, this is not its class
    return qiskit is not None and isinstance(value, qiskit.Statevector)


def _is_circuit(value: ArrayLike) -> bool:
    qiskit = sys.modules.get("qiskit.circuit")
    return qiskit is not None and isinstance(value, qiskit.QuantumCircuit | qiskit.Instruction)


def _amplitudes(circuit: Any, name: str) -> Array:
    """Return the state that a Qiskit circuit or gate makes of |0…0⟩, in Qiskit's order."""
    from qiskit import QuantumCircuit
    from qiskit.exceptions import QiskitError
    from qiskit.quantum_info import Statevector

    if not isinstance(circuit, QuantumCircuit):
        gate, circuit = circuit, QuantumCircuit(circuit.num_qubits, circuit.num_clbits)
        circuit.append(gate, circuit.qubits, circuit.clbits)
    if circuit.parameters:
        raise InputError(f"{name} has parameters without values. Call its assign_parameters.")
    _require_one_state(circuit, list(range(circuit.num_qubits)), set(), name)
    try:
        state = Statevector(circuit).data
    except QiskitError as error:
        raise InputError(f"{name} prepares no state ({error}). Use unitary gates.") from error
    # Rounding in the gates' phases must not make a real problem complex.
    return np.asarray(state if np.abs(state.imag).max() > _GATE_ROUNDING else state.real)


def _require_one_state(circuit: Any, qubits: list[int], used: set[int], name: str) -> None:
    """Refuse a measurement, or a reset of a qubit in use. Qiskit would draw one outcome of it."""
    from qiskit.circuit import Gate

    for step in circuit.data:
        own = [qubits[circuit.find_bit(qubit).index] for qubit in step.qubits]
        if step.name == "measure" or (step.name == "reset" and used.intersection(own)):
            raise InputError(
                f"{name} has a {step.name} instruction, so it prepares no single state. Remove it"
                + (", as remove_final_measurements() does." if step.name == "measure" else ".")
            )
        if not isinstance(step.operation, Gate) and getattr(step.operation, "definition", None):
            _require_one_state(step.operation.definition, own, used, name)
        elif step.name not in ("reset", "barrier", "delay"):
            used.update(own)


def check_shape(value: ArrayLike, name: str, ndim: Collection[int]) -> tuple[int, ...]:
    """Return the shape of a non-empty input that has one of the given numbers of axes."""
    shape = shape_of(value)
    if len(shape) not in ndim:
        wanted = " or ".join(_KINDS[axes] for axes in ndim)
        found = f"has shape {shape}" if shape else f"is of type {type(value).__name__}"
        advice = "Reshape it" if shape else "Pass its numbers as a list, an array or a tensor"
        if _is_circuit(value):
            found, advice = "is a circuit", "Pass qiskit.quantum_info.Operator(circuit).data"
        raise InputError(f"{name} must be {wanted}, but it {found}. {advice}.")
    if 0 in shape:
        raise InputError(f"{name} is empty (shape {shape}). Pass at least one row and column.")
    return shape


def check_entries(shape: tuple[int, ...], name: str) -> None:
    """Refuse an input whose dense copy would be too large."""
    if math.prod(shape) > MAX_ENTRIES:
        raise LimitError(
            f"{name} has shape {shape}, past the limit of {MAX_ENTRIES:,} entries. "
            "Use fewer rows or columns."
        )


def as_array(
    value: ArrayLike,
    name: str,
    ndim: Collection[int],
    *,
    allow_complex: bool = False,
    first_row: int = 0,
) -> Array:
    """Return a finite float64 or complex128 copy. `first_row` offsets the rows in messages."""
    check_entries(check_shape(value, name, ndim), name)
    array = as_numbers(value, name)
    if np.iscomplexobj(array) and not allow_complex:
        raise InputError(f"{name} is complex, but must be real. Pass {name}.real if you mean it.")
    finite = np.isfinite(array)
    if not finite.all():
        where = np.argwhere(~finite)[0]
        kind = "NaN" if np.isnan(array[tuple(where)]) else "an infinite value"
        where[:1] += first_row
        raise InputError(
            f"{name} holds {kind} at index {where.tolist()}. Every value must be finite: "
            "remove or fill in that entry."
        )
    return array


def as_numbers(value: ArrayLike, name: str) -> Array:
    """Return a float64 or complex128 copy of any shape."""
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
        _refuse_transforms(value, name)
        wide = torch.complex128 if value.is_complex() else torch.float64
        return value.detach().to_dense().to("cpu", wide, copy=True).numpy(force=True)
    if _is_statevector(value):
        value = value.data if value.data.imag.any() else value.data.real
    if _is_circuit(value):
        value = _amplitudes(value, name)
    if isinstance(value, list | tuple) and value and _is_circuit(value[0]):
        value = [as_numbers(item, name) for item in value]
    if scipy.sparse.issparse(value):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Remove or fill in those entries.")
    try:
        array = np.asarray(value)
        if array.dtype == object and not any(isinstance(item, str) for item in array.flat):
            array = np.real_if_close(array.astype(np.complex128), tol=1e-300)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"{name} is not a rectangular array of numbers ({error}). "
            "Give every row the same length, fill in missing values, and join tensors with "
            "torch.stack."
        ) from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} holds text or dates. Encode them as numbers, or leave them out.")
    # Widening first keeps the norm of small integers from overflowing.
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, order="C")


def _refuse_transforms(tensor: torch.Tensor, name: str) -> None:
    import torch

    if torch.func.debug_unwrap(tensor) is not tensor:
        raise InputError(
            f"{name} comes from torch.vmap or torch.func, which cannot run circuits. Pass a batch "
            "as leading dimensions, and use backward or torch.autograd.grad."
        )
    if (
        tensor.layout == torch.strided
        and torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    ):
        raise InputError(
            f"{name} has a forward-mode tangent, which a circuit would drop. Use backward or "
            "torch.autograd.grad."
        )


def refuse_gradient(value: ArrayLike, name: str, advice: str = "Detach it") -> None:
    """Refuse an argument that autograd is recording, where no gradient would reach it."""
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
        _refuse_transforms(value, name)
        if value.requires_grad and torch.is_grad_enabled():
            raise InputError(f"{name} requires a gradient, but none can reach it. {advice}.")


def dtypes_of(value: ArrayLike) -> list[Any]:
    """Return each column's dtype for a table, and otherwise the one dtype, or `None`."""
    return list(value.dtypes) if hasattr(value, "columns") else [getattr(value, "dtype", None)]


def precision_of(value: ArrayLike) -> float:
    """Return the rounding unit of an input, which decides what counts as a dependent column."""
    names = [str(dtype).lower() for dtype in dtypes_of(value)]
    narrow = any(name.endswith(("float32", "float16", "complex64")) for name in names)
    # In a mixed table, the coarser unit would discard real differences between float64 columns.
    narrow &= not any(name.endswith(("float64", "complex128")) for name in names)
    return float(np.finfo(np.float32).eps if narrow else np.finfo(np.float64).eps)


def result_dtype(*inputs: ArrayLike, is_complex: bool = False) -> torch.dtype:
    """Return single precision if every floating torch input has it, and double otherwise."""
    import torch  # the device for users' circuits loads this module, and needs no torch

    floating = [
        value
        for value in inputs
        if isinstance(value, torch.Tensor) and (value.is_floating_point() or value.is_complex())
    ]
    single = bool(floating) and all(precision_of(value) > 1e-10 for value in floating)
    real = torch.float32 if single else torch.float64
    return real.to_complex() if is_complex else real


def whole_number(value: object, name: str, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(
            _named(name) + f" must be a whole number of at least {minimum}, not {value!r}."
        )
    return int(value)


def shot_count(value: object, name: str) -> int:
    """Return a whole number of shots, which may be written as 1e7."""
    is_whole = isinstance(value, float) and value.is_integer()
    return whole_number(int(value) if is_whole else value, name)  # type: ignore[call-overload]


def real_number(value: Any, name: str, low: float = 0.0, high: float = math.inf) -> float:
    """Return `value` as a finite float from `low` to `high`."""
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
        _refuse_transforms(value, name)
        value = value.detach()
    scalar = isinstance(value, numbers.Real) or (hasattr(value, "item") and not shape_of(value))
    if not (scalar and math.isfinite(value) and low <= value <= high):
        span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(_named(name) + f" must be a finite number {span}, not {value!r}.")
    return float(value)


def one_of(value: str, name: str, options: Collection[str]) -> str:
    """Return `value` if it is among the options."""
    if not isinstance(value, str) or value not in options:
        raise InputError(
            _named(name) + f" must be one of {', '.join(map(repr, options))}, not {value!r}."
        )
    return value


def _named(name: str) -> str:
    return argument(name) if name.isidentifier() else name


def takes_one_argument(function: Any) -> bool:
    """Return whether a user's function can be called as we will call it."""
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    return True


def normalise(array: Array) -> tuple[Array, float]:
    """Return the unit vector and the norm, without overflow. Zero stays zero."""
    largest = float(np.abs(array).max())
    if largest < np.finfo(np.float64).tiny:
        return np.zeros_like(array), 0.0
    scaled = array / largest
    norm = float(np.linalg.norm(scaled))
    return scaled / norm, largest * norm


def standardize_columns(data: Array, centre: bool) -> Array:
    """Scale each column in place, and return how many times centring magnified its rounding."""
    magnified = np.ones(data.shape[1])
    for index, column in enumerate(data.T):
        size = np.abs(column).max()
        if centre:
            # The mean of a constant column can differ from it by rounding.
            column -= column[0] if column.min() == column.max() else column.mean()
        if spread := np.abs(column).max():
            column /= spread
            column /= np.sqrt(column @ column / len(column))
            magnified[index] = max(size / spread, 1)
    return magnified


def qubits_for(size: int) -> int:
    """Return the number of qubits that index `size` entries."""
    return (size - 1).bit_length()
