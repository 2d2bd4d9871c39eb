"""From PennyLane operations to a Qiskit circuit, without the plugin's circuit and DAG per gate."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from types import SimpleNamespace
from typing import Any

import numpy as np
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Instruction, ParameterExpression, library
from qiskit.transpiler.passes import UnitarySynthesis

from hybridqml._inputs import Array
from hybridqml.backend.internals import Diagonal, Repeated, append_unchecked

OWN_GATES = {
    "Barrier",
    "ControlledPhase",
    "MultiControlledX",
    "MultiplexedRY",
    "Negation",
    "Phases",
    "Recurring",
}

TABLE_GATES = {"QubitUnitary", "Phases", "MultiplexedRY"}  # their one parameter is an array

_DENSE_CONTROLS = 4
_MERGED_PHASES = 9  # their diagonal takes Aer less time than two of them


def to_elementary(
    circuit: QuantumCircuit, basis: list[str], optimize: bool = True
) -> QuantumCircuit:
    """Transpile to `basis`. Higher optimisation levels resynthesise blocks, and can panic."""
    if not optimize and "unitary" in circuit.count_ops():
        # Given a choice of two-qubit gates, Qiskit makes it anew in each run.
        circuit = UnitarySynthesis(["u3", "cx"], min_qubits=2)(circuit)
    return transpile(
        circuit,
        basis_gates=[*basis, "if_else"] if circuit.num_clbits else basis,
        optimization_level=int(optimize),
        seed_transpiler=0,
        qubits_initially_zero=False,
    )


def append_all(circuit: QuantumCircuit, operations: Iterable[Any], *, native: bool) -> None:
    """Append PennyLane operations, as Aer's own instructions or as gates Qiskit can decompose."""
    # A control on 0 needs an X on each side. Those between two such gates are left out.
    inverted: set[int] = set()
    for operation in _with_merged_phases(operations) if native else operations:
        wires = list(operation.wires)
        values = zip(wires, operation.hyperparameters.get("control_values", ()), strict=False)
        has_pattern = operation.name in ("MultiControlledX", "Negation")
        wanted = {wire for wire, value in values if has_pattern and not value}
        for wire in sorted(wanted ^ inverted.intersection(wires)):
            circuit.x(wire)
            inverted ^= {wire}
        _append(circuit, operation, wires, native)
    for wire in sorted(inverted):
        circuit.x(wire)


def _with_merged_phases(operations: Iterable[Any]) -> Iterator[Any]:
    """Join the controlled phases on one target, which are most of a Fourier transform's gates."""

    def target_of(operation: Any) -> int | None:
        return operation.wires[1] if operation.name == "ControlledPhase" else None

    for target, run in groupby(operations, target_of):
        if target is None:
            yield from run
            continue
        while phases := list(islice(run, _MERGED_PHASES)):
            wires = list({wire for each in phases for wire in each.wires})
            table = np.zeros([2] * len(wires))
            for each in phases:
                table[tuple(1 if w in each.wires else slice(None) for w in wires)] += each.data[0]
            yield SimpleNamespace(
                name="Phases", wires=wires, data=[table.ravel()], hyperparameters={}
            )


def _append(circuit: QuantumCircuit, operation: Any, wires: list[int], native: bool) -> None:
    name, data = operation.name, operation.data
    # Qiskit's matrices and tables count the first qubit as the least significant.
    if name == "QubitUnitary":
        _append_unitary(circuit, data[0], wires[::-1])
    elif name == "Phases":
        _append_phases(circuit, data[0], wires[::-1], native)
    elif name == "MultiplexedRY":
        _append_multiplexed_ry(circuit, data[0], wires[::-1], native)
    elif name == "MultiControlledX":
        circuit.mcx(wires[:-1], wires[-1])
    elif name == "Negation":
        _append_negation(circuit, wires, native)
    elif name == "Recurring":
        _append_recurring(circuit, operation, native)
    elif name == "Barrier":
        if not native:
            circuit.barrier(wires)
    elif name == "ControlledPhase":
        circuit.cp(float(data[0]), *wires)
    elif name == "GlobalPhase":
        circuit.global_phase -= _angle(data[0])
    elif name == "Identity":
        circuit.id(wires)
    elif name in QISKIT_OPERATION_MAP:
        circuit.append(QISKIT_OPERATION_MAP[name](*map(_angle, data)), wires)
    else:
        append_all(circuit, operation.decomposition(), native=native)


def _angle(value: Any) -> Any:
    return value if isinstance(value, ParameterExpression) else float(value)


def _append_recurring(circuit: QuantumCircuit, operation: Any, native: bool) -> None:
    memo, key = operation.hyperparameters["memo"], (native, circuit.num_qubits)
    if key not in memo:
        part = QuantumCircuit(circuit.num_qubits)
        append_all(part, operation.decomposition(), native=native)
        memo[key] = Repeated(part)
    if native:
        circuit.global_phase += memo[key].part.global_phase
        append_unchecked(circuit, memo[key], [0])
    else:
        circuit.compose(memo[key].part, inplace=True, copy=False)


def _append_negation(circuit: QuantumCircuit, wires: list[int], native: bool) -> None:
    if len(wires) == 1:
        circuit.z(wires[0])
    elif native:
        circuit.append(Instruction("mcz", len(wires), 0, []), wires, copy=False)
    else:
        circuit.h(wires[-1])
        circuit.mcx(wires[:-1], wires[-1])
        circuit.h(wires[-1])


def _append_unitary(circuit: QuantumCircuit, matrix: Array, qubits: list[int]) -> None:
    if len(qubits) == 1 and matrix[0, 1] == matrix[1, 0] == 0:
        _append_phases(circuit, np.angle(np.diagonal(matrix)), qubits, native=False)
    else:
        append_unchecked(circuit, library.UnitaryGate(matrix, check_input=False), qubits)


def _append_phases(circuit: QuantumCircuit, angles: Array, qubits: list[int], native: bool) -> None:
    if len(qubits) == 1:  # Aer is wrong for diag(±i, 1), as a matrix or as a diagonal
        circuit.global_phase += float(angles[0])
        circuit.p(float(angles[1] - angles[0]), qubits[0])
        return
    entries = np.exp(1j * angles)
    gate = Diagonal(entries) if native else library.DiagonalGate(entries.tolist())
    append_unchecked(circuit, gate, qubits)


def _append_multiplexed_ry(
    circuit: QuantumCircuit, angles: Array, qubits: list[int], native: bool
) -> None:
    target = qubits[0]
    if not native:
        circuit.append(library.UCRYGate(angles.tolist()), qubits)
    elif len(qubits) == 1:
        circuit.ry(float(angles[0]), target)
    elif len(qubits) - 1 <= _DENSE_CONTROLS:
        blocks, even = np.diag(np.cos(angles / 2).repeat(2)), 2 * np.arange(len(angles))
        blocks[even + 1, even], blocks[even, even + 1] = np.sin(angles / 2), -np.sin(angles / 2)
        append_unchecked(circuit, library.UnitaryGate(blocks, check_input=False), qubits)
    else:
        # RY is RZ seen from the Y axis, and a multiplexed RZ is one diagonal.
        circuit.sx(target)
        _append_phases(circuit, np.outer(angles, [-0.5, 0.5]).ravel(), qubits, native)
        circuit.sxdg(target)
