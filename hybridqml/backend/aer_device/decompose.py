"""Breaking any operation into gates whose angles can be bound, fixed matrices, and states."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse

from hybridqml.backend.aer_device.frameworks import to_numpy
from hybridqml.backend.aer_device.gates import shift_rules
from hybridqml.backend.aer_device.observables import sentence_of
from hybridqml.backend.aer_device.refusal import not_supported
from hybridqml.backend.translate import TABLE_GATES

_MOST_WIRES_AS_MATRIX = 8
_ROUNDING = 1e-4  # of a norm or a unitary that was computed in float32


def elementary(
    operations: Iterable[Any], used: set[Any], is_trained: Callable[[Any], bool] = lambda _: False
) -> Iterator[Any]:
    """Decompose operations as far as the device needs. `used` collects the wires that left |0⟩."""
    for op in operations:
        is_state = isinstance(op, qml.StatePrep | qml.MottonenStatePreparation)
        if is_state and used.isdisjoint(op.wires):
            yield _state_of(op, is_trained)
        elif shift_rules(op) is not None:
            yield op
        elif (rotations := _pauli_rotations(op)) is not None:
            yield from rotations
        elif _is_matrix(op, is_trained):
            yield _matrix_gate(op, is_trained)
        elif op.has_decomposition:
            yield from elementary(op.decomposition(), used, is_trained)
        elif isinstance(op, qml.operation.Channel):
            raise not_supported(f"The channel {op.name}", "Pass the noise as noise_model=.")
        else:
            raise not_supported(op.name, "It has neither a matrix nor a decomposition.")
        used.update(() if isinstance(op, qml.Barrier | qml.Snapshot) else op.wires)


def _pauli_rotations(op: Any) -> list[Any] | None:
    """Return an exponential, or a gate that has only a generator, if its terms commute."""
    if isinstance(op, qml.ops.Exp):  # its own decomposition fails for torch's tensors
        factor, generator = op.coeff, op.base
    elif not op.has_decomposition and op.has_generator and len(op.data) == 1:
        factor, generator = 1j * op.data[0], op.generator()
    else:
        return None
    terms = sentence_of(generator)
    angles = {word: 2j * factor * coefficient for word, coefficient in terms.items()}
    is_unitary = all(np.abs(to_numpy(each).imag).max() < _ROUNDING for each in angles.values())
    if not (is_unitary and all(a.commutes_with(b) for a, b in combinations(terms, 2))):
        return None
    return [
        qml.PauliRot(
            qml.math.real(angle), "".join(word.values()) or "I", list(word) or op.wires[:1]
        )
        for word, angle in angles.items()
    ]


def _state_of(op: Any, is_trained: Callable[[Any], bool]) -> Any:
    state = op.data[0].toarray().ravel() if scipy.sparse.issparse(op.data[0]) else op.data[0]
    values = to_numpy(state)
    if not (np.abs(np.linalg.norm(values, axis=-1) - 1) < _ROUNDING).all():
        raise not_supported(f"{op.name} of a vector whose norm is not 1", "Pass normalize=True.")
    if not is_trained(state):
        state = values if values.imag.any() else values.real
    return qml.StatePrep(state, op.wires)


def _is_matrix(op: Any, is_trained: Callable[[Any], bool]) -> bool:
    """Return whether a gate is best run as the matrix or the table that it holds."""
    if op.name in TABLE_GATES or not op.has_decomposition:
        return bool(op.name in TABLE_GATES or op.has_matrix or op.has_sparse_matrix)
    if any(map(is_trained, op.data)):
        return getattr(op, "base", op).name in TABLE_GATES  # its decomposition has poles
    holds_matrix = any(qml.math.ndim(each) > 1 for each in op.data)
    return holds_matrix and op.has_matrix and len(op.wires) <= _MOST_WIRES_AS_MATRIX


def _matrix_gate(op: Any, is_trained: Callable[[Any], bool]) -> Any:
    if op.name in TABLE_GATES and not isinstance(op, qml.QubitUnitary):
        return op
    matrix = op.matrix() if op.has_matrix else op.sparse_matrix().toarray()
    if is_trained(matrix):
        raise not_supported(
            f"The gradient of {op.name}'s matrix",
            "Detach it, or train angles, as in qml.SpecialUnitary or qml.TrotterProduct.",
        )
    matrix = to_numpy(matrix)
    if np.abs(matrix @ matrix.conj().swapaxes(-1, -2) - np.eye(matrix.shape[-1])).max() > _ROUNDING:
        raise not_supported(f"{op.name} with a matrix that is not unitary", "Check the matrix.")
    return qml.QubitUnitary(matrix.astype(complex), op.wires)
