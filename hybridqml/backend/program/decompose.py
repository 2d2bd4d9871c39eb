"""Breaking any operation into gates whose angles can be bound, fixed matrices, and states."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse
from pennylane.pauli import PauliSentence, PauliWord

from hybridqml.backend.program.amplitudes import walsh_transform
from hybridqml.backend.program.dynamic import Marker, qubits_among
from hybridqml.backend.program.frameworks import ROUNDING, is_finite, is_real, to_numpy
from hybridqml.backend.program.gates import shift_rules
from hybridqml.backend.program.observables import has_batch, sentence_of
from hybridqml.backend.program.refusal import not_supported
from hybridqml.backend.qiskit.translate import TABLE_GATES

_MOST_WIRES_AS_MATRIX = 8
_NEGLIGIBLE = 1e-14
_STATES = qml.StatePrep, qml.MottonenStatePreparation
_FERMIONIC = qml.FermionicSingleExcitation, qml.FermionicDoubleExcitation


def elementary(
    operations: Iterable[Any], used: set[Any], is_trained: Callable[[Any], bool] = lambda _: False
) -> Iterator[Any]:
    """Decompose operations as far as the device needs. `used` collects the wires that left |0⟩."""
    for op in operations:
        if isinstance(op, _STATES) and used.isdisjoint(op.wires):
            yield _state_of(op, is_trained)
        elif isinstance(op, Marker):
            yield op
        elif isinstance(op, qml.operation.Channel):
            if any(map(is_trained, op.data)):
                raise not_supported(
                    f"The gradient by the strength of {op.name}",
                    "Detach it, or give the QNode diff_method='finite-diff' and "
                    "gradient_kwargs={'h': 0.05}. Shots and rounding swamp a shorter step.",
                )
            yield op
        elif isinstance(op, qml.ops.Controlled) and not op.control_wires:
            yield from elementary([op.base], used, is_trained)  # PennyLane's way never ends
        elif shift_rules(op) is not None:
            yield op
        elif isinstance(op, _FERMIONIC):
            yield from _excitation(op)
        elif (wrapped := _wrapped_parts(op, is_trained)) is not None:
            yield from elementary(wrapped, used, is_trained)
        elif (rotations := _pauli_rotations(op, is_trained)) is not None:
            yield from rotations
        elif _is_matrix(op, is_trained):
            yield _matrix_gate(op, is_trained)
        elif op.has_decomposition:
            yield from elementary(_decomposition(op, is_trained), used, is_trained)
        else:
            raise not_supported(op.name, "It has neither a matrix nor a decomposition.")
        used.update(() if isinstance(op, qml.Barrier | qml.Snapshot) else op.wires)


def with_wide_barriers(operations: Sequence[Any]) -> list[Any]:
    """Return the gates without barriers that are only drawn. One without wires gets them all."""
    if not any(isinstance(op, qml.Barrier) for op in operations):
        return list(operations)
    wires = qubits_among(qml.wires.Wires.all_wires([op.wires for op in operations]))
    return [
        qml.Barrier(op.wires or wires) if isinstance(op, qml.Barrier) else op
        for op in operations
        if not (isinstance(op, qml.Barrier) and (op.only_visual or not wires))
    ]


def _excitation(op: Any) -> list[Any]:
    """Return a fermionic excitation as one qubit excitation, whose sign the wires between flip.

    PennyLane's decomposition has up to eight rotations to shift, and several times the gates.
    """
    if isinstance(op, qml.FermionicSingleExcitation):
        ends, between = [op.wires[0], op.wires[-1]], op.wires[1:-1]
        gate = qml.SingleExcitation(-op.data[0], ends)
    else:
        pairs = op.hyperparameters["wires1"], op.hyperparameters["wires2"]
        ends = [wires[end] for wires in pairs for end in (0, -1)]
        between = [wire for wires in pairs for wire in wires[1:-1]]
        gate = qml.DoubleExcitation(op.data[0], ends)
    signs = [qml.CZ([wire, ends[0]]) for wire in between]
    return [*signs, gate, *reversed(signs)]


def _wrapped_parts(op: Any, is_trained: Callable[[Any], bool]) -> list[Any] | None:
    """Return an adjoint or a controlled gate by way of its base's parts, if it has any.

    PennyLane's own way fails for exponentials, and can go through a matrix, which loses the
    gradient at an angle of zero.
    """
    is_adjoint = isinstance(op, qml.ops.Adjoint)
    is_controlled = type(op) in (qml.ops.Controlled, qml.ops.ControlledOp)
    if not (is_adjoint or is_controlled) or not op.data or op.base.name in TABLE_GATES:
        return None
    if is_controlled and isinstance(op.base, qml.RX | qml.RY | qml.RZ):
        # A flip about another axis makes the second half undo the first, or add to it.
        (angle,), target, rotation = op.data, op.base.wires, type(op.base)
        flip = qml.ctrl(qml.X(target), op.control_wires, op.control_values)
        flips = [qml.H(target), flip, qml.H(target)] if rotation is qml.RX else [flip]
        return [rotation(angle / 2, target), *flips, rotation(-angle / 2, target), *flips]
    if shift_rules(op.base) is None:
        parts = list(elementary([op.base], set(op.wires), is_trained))
    elif is_controlled and op.work_wires:
        parts = [op.base]
    elif op.base.has_decomposition and not isinstance(op.base, qml.GlobalPhase):
        parts = op.base.decomposition()
    else:
        return None
    if is_adjoint:
        return [qml.adjoint(part, lazy=False) for part in reversed(parts)]
    return [qml.ctrl(part, op.control_wires, op.control_values) for part in parts]


def _pauli_rotations(op: Any, is_trained: Callable[[Any], bool]) -> list[Any] | None:
    """Return an exponential, or a gate that has only a generator, as rotations if it can be."""
    if isinstance(op, qml.ops.Exp):  # its own decomposition fails for torch's tensors
        factor, generator = op.coeff, op.base
    elif not op.has_decomposition and op.has_generator and len(op.data) == 1:
        factor, generator = 1j * op.data[0], op.generator()
    else:
        return None
    terms = sentence_of(generator)
    angles = {word: 2j * factor * coefficient for word, coefficient in terms.items()}
    is_unitary = all(map(is_real, angles.values()))
    if not (is_unitary and all(a.commutes_with(b) for a, b in combinations(terms, 2))):
        is_fixed = not any(map(is_trained, generator.data)) and not has_batch(generator)
        if is_unitary and is_fixed and len(op.wires) <= _MOST_WIRES_AS_MATRIX:
            return _in_eigenbasis(factor, terms, op.wires)
        if op.batch_size is not None:  # PennyLane can neither split this batch nor decompose it
            raise not_supported(
                f"A batch in {op.name} of these terms", "Use qml.TrotterProduct, or single rows."
            )
        return None
    return _rotations(angles)


def _in_eigenbasis(factor: Any, terms: PauliSentence, wires: Any) -> list[Any]:
    """Return exp(factor · terms) as rotations about products of Z, between two fixed matrices."""
    numbers = {word: complex(to_numpy(value)) for word, value in terms.items()}
    unit = max(numbers.values(), key=abs)  # dividing by it leaves a Hermitian sum
    hermitian = PauliSentence({word: (value / unit).real for word, value in numbers.items()})
    eigenvalues, vectors = np.linalg.eigh(hermitian.to_mat(wires))
    coefficients = walsh_transform(eigenvalues) / len(eigenvalues)
    angles = {
        PauliWord(dict(zip(wires, letters, strict=True))): 2j * unit * coefficient * factor
        for letters, coefficient in zip(product("IZ", repeat=len(wires)), coefficients, strict=True)
        if abs(coefficient) > _NEGLIGIBLE
    }
    into, back = (qml.QubitUnitary(m.astype(complex), wires) for m in (vectors.conj().T, vectors))
    return [into, *_rotations(angles), back]


def _rotations(angles: dict[PauliWord, Any]) -> list[Any]:
    return [
        qml.PauliRot(qml.math.real(angle), "".join(word.values()), list(word))
        if word
        else qml.GlobalPhase(qml.math.real(angle) / 2)
        for word, angle in angles.items()
    ]


def _state_of(op: Any, is_trained: Callable[[Any], bool]) -> Any:
    state = op.data[0].toarray().ravel() if scipy.sparse.issparse(op.data[0]) else op.data[0]
    values = to_numpy(state)
    if not (np.abs(np.linalg.norm(values, axis=-1) - 1) < ROUNDING).all():
        raise not_supported(f"{op.name} of a vector whose norm is not 1", "Pass normalize=True.")
    if not is_trained(state):
        state = values if values.imag.any() else values.real
    return qml.StatePrep(state, op.wires)


def _decomposition(op: Any, is_trained: Callable[[Any], bool]) -> list[Any]:
    """Return PennyLane's decomposition, unless it would be stale or lose a gradient."""
    if isinstance(op, qml.ApproxTimeEvolution | qml.CommutingEvolution):
        kept = op.hyperparameters["hamiltonian"]
        # Its cached Pauli words miss coefficients that were changed in place, so build it anew.
        if isinstance(kept, qml.ops.LinearCombination):
            time = op.data[-1 if isinstance(op, qml.ApproxTimeEvolution) else 0]
            fresh = qml.Hamiltonian(kept.coeffs, kept.ops)
            op = qml.ApproxTimeEvolution(fresh, time, op.hyperparameters.get("n", 1))
    if isinstance(op, _STATES) and is_trained(op.data[0]) and not to_numpy(op.data[0]).all():
        raise not_supported(
            f"The gradient of {op.name} at an amplitude of zero, unless it starts from |0⟩,",
            "Prepare it first, on wires of its own, or detach it.",
        )
    gates = op.decomposition()
    gates = list(gates) if isinstance(gates, list | tuple) else [gates]  # as a power of `Exp` gives
    has_slope = any(map(is_trained, op.data)) and not isinstance(op, qml.BasisState)
    if has_slope and gates and not any(is_trained(each) for g in gates for each in g.data):
        raise not_supported(
            f"The gradient of {op.name}, which its decomposition loses,",
            "Detach its parameters, or train the angles of elementary gates.",
        )
    is_trained_fable = isinstance(op, qml.FABLE) and is_trained(op.data[0])
    if is_trained_fable and sum(g.name == "RY" for g in gates) < 2 ** (len(op.wires) - 1):
        raise not_supported(
            "The gradient of FABLE where it leaves out rotations", "Start from random entries."
        )
    return gates


def _is_matrix(op: Any, is_trained: Callable[[Any], bool]) -> bool:
    """Return whether a gate is best run as the matrix or the table that it holds."""
    if op.name in TABLE_GATES or not op.has_decomposition:
        return bool(op.name in TABLE_GATES or op.has_matrix or op.has_sparse_matrix)
    if any(map(is_trained, op.data)):
        return getattr(op, "base", op).name in TABLE_GATES  # its decomposition has poles
    holds_matrix = any(qml.math.ndim(each) > 1 for each in op.data)
    return holds_matrix and op.has_matrix and len(op.wires) <= _MOST_WIRES_AS_MATRIX


def _dense(op: Any) -> Any:
    return op.matrix() if op.has_matrix else op.sparse_matrix().toarray()


def _matrix_gate(op: Any, is_trained: Callable[[Any], bool]) -> Any:
    if not all(map(is_finite, op.data)):
        raise not_supported(f"NaN or an infinite value in {op.name}", "Check the inputs.")
    if op.name in TABLE_GATES and not isinstance(op, qml.QubitUnitary):
        return op
    # Some matrices cannot even be computed from trained values.
    if any(map(is_trained, op.data)) or is_trained(matrix := _dense(op)):
        raise not_supported(
            f"The gradient of {op.name}'s matrix",
            "Detach it, or train angles, as in qml.SpecialUnitary or qml.TrotterProduct.",
        )
    matrix = to_numpy(matrix)
    error = np.abs(matrix @ matrix.conj().swapaxes(-1, -2) - np.eye(matrix.shape[-1]))
    if not (error < ROUNDING).all():
        raise not_supported(
            f"{op.name} with a matrix that is not unitary",
            "Check the matrix. If qml.metric_tensor made it, use qml.adjoint_metric_tensor.",
        )
    return qml.QubitUnitary(matrix.astype(complex), op.wires)
