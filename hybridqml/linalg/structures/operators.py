"""The operators of PennyLane and Qiskit: their wires, and their words or their matrix."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import pennylane as qml
import torch
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp

from hybridqml._inputs import ArrayLike, check_entries
from hybridqml.errors import InputError

_PENNYLANE = (qml.operation.Operator, qml.pauli.PauliSentence)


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


@torch.enable_grad()
def current(operator: Any) -> Any:
    """Build a trained operator again, since it keeps its words as they first were."""
    is_trained = any(each.requires_grad for each in parts_of(operator))
    if not (is_trained and isinstance(operator, qml.operation.Operator)):
        return operator
    with qml.QueuingManager.stop_recording():
        operator = _with_ones(operator)
        return qml.ops.functions.bind_new_parameters(operator, [*map(_fresh, operator.data)])


def _fresh(value: Any) -> Any:
    """Return an entry's view anew. torch refuses one of several once a step changes their base."""
    base = value._base if torch.is_tensor(value) and not value.ndim else None
    if base is None or not base.requires_grad or base.dtype != value.dtype or value.is_conj():
        return value
    return base.as_strided((), (), value.storage_offset())


def _with_ones(operator: Any) -> Any:
    """Undo how `qml.dot(c, terms)` drops an entry of c that is 1, and with it its gradient."""
    terms = list(operator) if type(operator) is qml.ops.Sum else []
    scalars = {i: each.scalar for i, each in enumerate(terms) if isinstance(each, qml.ops.SProd)}
    if len(scalars) in (0, len(terms)) or not all(map(_is_unpacked, scalars.values(), scalars)):
        return operator
    if (vector := next(iter(scalars.values()))._base).ndim != 1:
        raise InputError(
            "qml.dot drops a coefficient that is exactly 1, so no gradient could reach it. Use "
            "qml.Hamiltonian(coefficients, terms)."
        )
    if len(vector) != len(terms) or any(
        vector[i] != 1 for i in set(range(len(terms))) - set(scalars)
    ):
        return operator
    bare = (each.base if i in scalars else each for i, each in enumerate(terms))
    return qml.sum(*(qml.s_prod(vector[index], term) for index, term in enumerate(bare)))


def _is_unpacked(scalar: Any, index: int) -> bool:
    """Return whether a loop over a trained tensor gave this scalar at this place."""
    try:
        return type(scalar.grad_fn).__name__.startswith("Unbind") and scalar.output_nr == index
    except (AttributeError, RuntimeError):  # a plain number, or a view that is out of date
        return False
