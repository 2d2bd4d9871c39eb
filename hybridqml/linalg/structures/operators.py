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
        with qml.QueuingManager.stop_recording():
            matrix = qml.matrix(value, wire_order=wires_of(value))
    except qml.exceptions.OperatorPropertyUndefined:
        raise InputError(f"{name} has no matrix. Pass a Pauli sum, or a matrix.") from None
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


def words_of(operator: Any) -> list[tuple[str, Any]]:
    """Return each word, such as "XIZ", with its coefficient. A tensor keeps its gradient."""
    if not isinstance(operator, _PENNYLANE):
        return list(SparsePauliOp(operator).to_list())
    wires, terms = wires_of(operator), current(operator).pauli_rep.items()
    return [("".join(word.get(wire, "I") for wire in wires), factor) for word, factor in terms]


def has_tensors(value: ArrayLike) -> bool:
    """Return whether this is a PennyLane operator that holds torch tensors."""
    if isinstance(value, qml.pauli.PauliSentence):
        return any(map(torch.is_tensor, value.values()))
    return isinstance(value, qml.operation.Operator) and any(map(torch.is_tensor, value.data))


def current(operator: Any) -> Any:
    """Build an operator again from its tensors, since it keeps its words as they first were."""
    if not (has_tensors(operator) and isinstance(operator, qml.operation.Operator)):
        return operator
    with qml.QueuingManager.stop_recording():
        operator = _with_ones(operator)
        return qml.ops.functions.bind_new_parameters(operator, [*map(_fresh, operator.data)])


def _fresh(value: Any) -> Any:
    """Return a view anew. torch refuses one of several, once a step has changed their base."""
    if not torch.is_tensor(value) or value._base is None:
        return value
    return value._base.as_strided(value.shape, value.stride(), value.storage_offset())


def _with_ones(operator: Any) -> Any:
    """Undo how `qml.dot(c, terms)` drops an entry of c that is 1, and with it its gradient."""
    if type(operator) is not qml.ops.Sum:
        return operator
    scalars = {i: each.scalar for i, each in enumerate(operator) if isinstance(each, qml.ops.SProd)}
    vector = next((each._base for each in scalars.values() if torch.is_tensor(each)), None)
    if vector is None or vector.shape != (len(operator),):
        return operator
    is_each_in_place = all(
        torch.is_tensor(each) and each._base is vector and each.data_ptr() == vector[i].data_ptr()
        for i, each in scalars.items()
    )
    if not is_each_in_place or any(vector[i] != 1 for i in range(len(vector)) if i not in scalars):
        return operator
    terms = (each.base if i in scalars else each for i, each in enumerate(operator))
    return qml.sum(*(qml.s_prod(vector[index], term) for index, term in enumerate(terms)))
