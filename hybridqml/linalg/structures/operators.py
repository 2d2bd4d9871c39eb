"""The operators of PennyLane and Qiskit: their wires, and their words or their matrix."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any, cast

import pennylane as qml
import torch
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp

from hybridqml._inputs import ArrayLike, check_entries
from hybridqml.errors import InputError, warn_accuracy
from hybridqml.linalg.structures.views import View, is_outdated

_PENNYLANE = (qml.operation.Operator, qml.pauli.PauliSentence)
_DROPS = "qml.dot drops a coefficient that is exactly 1, and this sum may have lost one"
_USE_HAMILTONIAN = "Use qml.Hamiltonian(c, terms), or index c, as in c[0] * term."


def is_pauli_sum(value: ArrayLike) -> bool:
    """Return whether this is a sum of Pauli words, from either library."""
    if isinstance(value, _PENNYLANE):
        return value.pauli_rep is not None
    return isinstance(value, SparsePauliOp | Pauli)


def qubits_of(value: ArrayLike, name: str) -> int | None:
    """Return the qubits that an operator acts on, or `None` for anything else."""
    if not isinstance(value, (*_PENNYLANE, SparsePauliOp, Pauli)):
        return None
    if not (qubits := len(value.wires) if isinstance(value, _PENNYLANE) else value.num_qubits):
        raise InputError(f"{name} acts on no wires. Name one, as in qml.Identity(0).")
    return int(qubits)


def wires_of(value: ArrayLike) -> list[Any]:
    """Return a PennyLane operator's wires in order: numbers, then text, then any other labels."""

    def place(wire: Any) -> tuple[int, Any]:
        if isinstance(wire, numbers.Real):
            return 0, wire
        return (1, wire) if isinstance(wire, str) else (2, repr(wire))

    return sorted(value.wires, key=place) if isinstance(value, _PENNYLANE) else []


def as_matrix(value: ArrayLike, name: str) -> ArrayLike:
    """Return the matrix of an operator that is no Pauli sum, and anything else as it is."""
    if isinstance(value, Operator):
        return value.data if value.data.imag.any() else value.data.real
    if is_pauli_sum(value) or (qubits := qubits_of(value, name)) is None:
        return value
    check_entries((2**qubits,) * 2, name)
    try:
        with qml.QueuingManager.stop_recording(), torch.enable_grad():
            matrix = qml.matrix(current(value), wire_order=wires_of(value))
    except qml.exceptions.OperatorPropertyUndefined:
        raise InputError(f"{name} has no matrix. Pass a Pauli sum, or a matrix.") from None
    if torch.is_tensor(matrix) and matrix.requires_grad:  # its imaginary part may leave zero
        return matrix
    return matrix if qml.math.any(qml.math.imag(matrix + 0j) != 0) else qml.math.real(matrix)


def on_wires(M: ArrayLike, labels: Sequence[Any], size: int) -> ArrayLike:
    """Return an observable on all of A's wires, if it has labels.

    A without labels has wires 0, 1, …, unless the observable has just as many of its own.
    """
    if not (own := wires_of(M)):
        return M
    if not labels and 2 ** len(own) == size:
        return M
    labels = labels or range(size.bit_length() - 1)
    if foreign := [wire for wire in own if wire not in labels]:
        raise InputError(f"M acts on wires {foreign}, but A has {list(labels)}. Use A's wires.")
    if not (missing := [wire for wire in labels if wire not in own]):
        return M
    with qml.QueuingManager.stop_recording():
        M = M.operation() if isinstance(M, qml.pauli.PauliSentence) else M
        return qml.prod(current(M), qml.Identity(missing))


@torch.enable_grad()
def words_of(operator: Any) -> list[tuple[str, Any]]:
    """Return each word, such as "XIZ", with its coefficient. A tensor keeps its gradient."""
    if not isinstance(operator, _PENNYLANE):
        return list(SparsePauliOp(operator).to_list())
    wires, terms = wires_of(operator), current(operator).pauli_rep.items()
    return [("".join(word.get(wire, "I") for wire in wires), factor) for word, factor in terms]


def parts_of(value: ArrayLike) -> list[torch.Tensor]:
    """Return the tensors that an operator holds, or a tensor itself."""
    if isinstance(value, qml.pauli.PauliSentence):
        return [*filter(torch.is_tensor, value.values())]
    held = value.data if isinstance(value, qml.operation.Operator) else [value]
    return [*filter(torch.is_tensor, held)]


def with_parts(value: ArrayLike, parts: Iterable[torch.Tensor]) -> ArrayLike:
    """Return the same operator with other tensors, in the order of `parts_of`."""
    waiting = iter(parts)

    def replaced(held: Any) -> Any:
        return next(waiting) if torch.is_tensor(held) else held

    if isinstance(value, qml.pauli.PauliSentence):
        return qml.pauli.PauliSentence({word: replaced(held) for word, held in value.items()})
    if not isinstance(value, qml.operation.Operator):
        return replaced(value)
    with qml.QueuingManager.stop_recording():
        return qml.ops.functions.bind_new_parameters(value, [*map(replaced, value.data)])


@torch.enable_grad()
def current(operator: Any) -> Any:
    """Build a trained operator again, since it keeps its words as they first were."""
    if not any(each.requires_grad for each in parts_of(operator)):
        return operator
    operator = with_ones(operator)
    return with_parts(operator, [View(each).now() for each in parts_of(operator)])


def with_ones(operator: Any) -> Any:
    """Put back a trained coefficient that `qml.dot` dropped for being 1, or refuse the operator.

    A sum that was written by hand from an unpacked tensor looks just the same, hence the warning.
    """
    if (vector := _vector_with_gaps(operator)) is None:
        return operator
    terms = list(operator) if type(operator) is qml.ops.Sum else []
    held = [each.scalar if _is_unpacked(each) else None for each in terms]
    if vector.shape != (len(terms),) or not all(
        vector[at] == 1 if each is None else _is_entry(each, vector, at)
        for at, each in enumerate(held)
    ):
        raise InputError(f"{_DROPS}, so it could not be trained. {_USE_HAMILTONIAN}")
    warn_accuracy(
        f"{_DROPS}. Terms {[at for at, each in enumerate(held) if each is None]} are trained by "
        f"those entries of your tensor, which is wrong if they are constants. {_USE_HAMILTONIAN}"
    )
    with qml.QueuingManager.stop_recording():
        bare = (t if each is None else t.base for t, each in zip(terms, held, strict=True))
        return qml.sum(*(qml.s_prod(vector[at], term) for at, term in enumerate(bare)))


def _vector_with_gaps(operator: Any) -> torch.Tensor | None:
    """Return a trained tensor of which `qml.dot` may have dropped entries, anywhere inside."""
    if not isinstance(operator, qml.ops.op_math.CompositeOp | qml.ops.op_math.SymbolicOp):
        return None
    terms = getattr(operator, "operands", None) or [operator.base]
    scalars = [each.scalar for each in terms if _is_unpacked(each)]
    for vector in {each._base for each in scalars} if type(operator) is qml.ops.Sum else ():
        own = [each for each in scalars if each._base is vector]
        if len(own) >= min(len(terms), vector.numel()):
            continue
        # Once the tensor has been stepped, its values no longer show what was 1.
        if is_outdated(own[0]) or ((vector == 1).any() and all(each != 1 for each in own)):
            return cast(torch.Tensor, vector)
    return next((found for found in map(_vector_with_gaps, terms) if found is not None), None)


def _is_unpacked(term: Any) -> bool:
    """Return whether a term's coefficient came from a loop over a trained tensor."""
    scalar = term.scalar if isinstance(term, qml.ops.SProd) else None
    if not (isinstance(scalar, torch.Tensor) and scalar.requires_grad and scalar._base is not None):
        return False
    return is_outdated(scalar) or type(scalar.grad_fn).__name__.startswith("Unbind")


def _is_entry(scalar: torch.Tensor, vector: torch.Tensor, index: int) -> bool:
    is_there = scalar._base is vector and scalar.data_ptr() == vector[index].data_ptr()
    return is_there and not is_outdated(scalar)
