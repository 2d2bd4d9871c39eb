"""A tape as a shape, which is translated once, and a table with a row of angles per circuit."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import reduce
from itertools import groupby
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Channel
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit.classical import expr

from hybridqml._inputs import Array
from hybridqml.backend.program.amplitudes import tree_angles, tree_gates
from hybridqml.backend.program.dynamic import If, Marker, Measure
from hybridqml.backend.program.frameworks import ROUNDING, is_real
from hybridqml.backend.program.gates import kind_of, with_data
from hybridqml.backend.program.refusal import not_supported
from hybridqml.backend.qiskit.translate import TABLE_GATES, append_all


@dataclass(frozen=True)
class Shape:
    """Gates, which equal any others that differ only in their angles and amplitudes.

    Attributes:
        starts: Each gate's first column in the table, and then the number of columns. A state has
            a column for each amplitude's real part, and then for each imaginary part if it has any.
    """

    key: Hashable
    gates: Sequence[Any] = field(compare=False)
    starts: Sequence[int] = field(compare=False)

    def amplitudes(self, table: Array, index: int) -> Array:
        """Return the normalised amplitudes that one `StatePrep` has in each row."""
        states = table[:, self.starts[index] : self.starts[index + 1]]
        if states.shape[1] > (length := 2 ** len(self.gates[index].wires)):
            states = states[:, :length] + 1j * states[:, length:]
        norms = np.linalg.norm(states, axis=1, keepdims=True)
        # A shift can cancel a state. That circuit has no weight, so any state will do.
        return np.where(norms > 0, states, np.eye(1, length)) / np.where(norms > 0, norms, 1)

    def angles(self, table: Array) -> Array:
        """Return the table with the angles of each state's tree in place of its amplitudes."""
        table = table.copy()
        for index, gate in enumerate(self.gates):
            if isinstance(gate, qml.StatePrep):
                angles, start = tree_angles(self.amplitudes(table, index)), self.starts[index]
                table[:, start : start + angles.shape[1]] = angles
        return table

    def changed_by(self, column: int) -> range:
        """Return the columns of `angles` that depend on one of the table's."""
        index = int(np.searchsorted(self.starts, column, "right")) - 1
        is_state = isinstance(self.gates[index], qml.StatePrep)
        return range(*self.starts[index : index + 2]) if is_state else range(column, column + 1)

    def channels(self) -> dict[str, Array]:
        """Return each channel's Kraus operators, by the label of its barrier in `translated`."""
        return {
            f"channel {index}": _operators_of(gate)
            for index, gate in enumerate(self.gates)
            if isinstance(gate, Channel)
        }

    def translated(
        self, columns: Sequence[Any], qubit_of: Mapping[Any, int], *, native: bool
    ) -> QuantumCircuit:
        """Return the gates as a Qiskit circuit, with these symbols for the columns of `angles`.

        No device has channels, so a labelled barrier takes each through the transpiler.
        """
        circuit = QuantumCircuit(max(qubit_of.values()) + 1)
        if bits := sum(isinstance(gate, Measure) for gate in self.gates):
            circuit.add_register(ClassicalRegister(bits, "mid"))
        with ExitStack() as condition:
            for is_gate, run in groupby(enumerate(self.gates), lambda pair: is_unitary(pair[1])):
                if is_gate:
                    gates = (
                        g for index, _ in run for g in self._symbolic(index, columns, qubit_of)
                    )
                    append_all(circuit, gates, native=native)
                    continue
                for index, gate in run:
                    qubits, settings = [qubit_of[w] for w in gate.wires], gate.hyperparameters
                    if isinstance(gate, Channel):
                        circuit.barrier(*qubits, label=f"channel {index}")
                    elif isinstance(gate, Measure):
                        circuit.measure(qubits[0], settings["bit"])
                        if settings["reset"]:
                            circuit.reset(qubits[0])
                    elif isinstance(gate, If):
                        condition.enter_context(circuit.if_test(_condition(circuit, **settings)))
                    else:
                        condition.close()
        return circuit

    def _symbolic(
        self, index: int, columns: Sequence[Any], qubit_of: Mapping[Any, int]
    ) -> Iterable[Any]:
        gate, own = self.gates[index], columns[self.starts[index] : self.starts[index + 1]]
        if isinstance(gate, qml.StatePrep):
            qubits = [qubit_of[wire] for wire in gate.wires]
            return tree_gates(iter(own), qubits, np.iscomplexobj(gate.data[0]))
        placed = gate.map_wires(qubit_of)
        return [placed if gate.name in TABLE_GATES else with_data(placed, own)]


def is_unitary(gate: Any) -> bool:
    """Return whether it is a gate or a state, and neither a channel nor a marker."""
    return not isinstance(gate, Channel | Marker)


def _operators_of(channel: Any) -> Array:
    if isinstance(channel, qml.PauliError):  # PennyLane casts its Y to real numbers
        (chance,), word = channel.data, channel.hyperparameters["operators"]
        pauli = qml.pauli.PauliWord(dict(enumerate(word))).to_mat(range(len(word)))
        return np.array([(1 - chance) ** 0.5 * np.eye(len(pauli)), chance**0.5 * pauli], complex)
    operators = np.array(channel.kraus_matrices(), dtype=complex)
    total = (operators.conj().mT @ operators).sum(axis=0)
    if not (np.abs(total - np.eye(len(total))) < ROUNDING).all():
        raise not_supported(f"{channel.name} that does not keep the trace", "Check its strength.")
    return operators


def _condition(circuit: QuantumCircuit, bits: Sequence[int], patterns: Sequence[Any]) -> Any:
    clbits = [circuit.clbits[bit] for bit in bits]
    if len(clbits) == len(patterns) == 1:
        return clbits[0], patterns[0][0]

    def matches(pattern: Sequence[int]) -> Any:
        pairs = zip(clbits, pattern, strict=True)
        return reduce(expr.logic_and, (expr.lift(b) if v else expr.logic_not(b) for b, v in pairs))

    return reduce(expr.logic_or, map(matches, patterns))


def shape_and_table(gates: Sequence[Any], rows: int) -> tuple[Shape, Array]:
    """Split preprocessed gates into their shape, and `rows` rows of their angles."""
    keys, blocks, starts = [], [], [0]
    for gate in gates:
        kind, block = _kind_and_angles(gate)
        if block.dtype.kind == "c":
            if not is_real(block):
                raise not_supported(f"A complex angle in {gate.name}", "Pass a real one.")
            block = block.real
        keys.append((kind, gate.wires.labels))
        blocks.append(block)
        starts.append(starts[-1] + block.shape[1])
    table = np.empty((rows, starts[-1]))
    for start, block in zip(starts, blocks, strict=False):
        table[:, start : start + block.shape[1]] = block
    if not np.isfinite(table).all():
        column = np.argwhere(~np.isfinite(table))[0, 1]
        gate = gates[np.searchsorted(starts, column, "right") - 1]
        raise not_supported(
            f"NaN or an infinite value in {gate.name}", "Check the inputs, or lower the rate."
        )
    return Shape(tuple(keys), gates, starts), table


def _kind_and_angles(gate: Any) -> tuple[Hashable, Array]:
    if isinstance(gate, qml.StatePrep):
        states = np.atleast_2d(gate.data[0])
        is_complex = np.iscomplexobj(states)
        return ("state", is_complex), np.hstack(
            [states.real, states.imag]
        ) if is_complex else states
    if gate.name in TABLE_GATES:
        entries = np.ascontiguousarray(gate.data[0], dtype=complex)
        return (gate.name, hashlib.blake2b(entries.data).digest()), np.empty((1, 0))
    if isinstance(gate, Marker):
        return (gate.name, tuple(gate.hyperparameters.items())), np.empty((1, 0))
    if isinstance(gate, Channel):  # a user's class may keep state anywhere
        is_plain = type(gate).__module__ == "pennylane.ops.channel" and not any(gate.ndim_params)
        if is_plain and not gate.hyperparameters:
            return (type(gate), *map(float, gate.data)), np.empty((1, 0))
        return (Channel, hashlib.blake2b(_operators_of(gate).data).digest()), np.empty((1, 0))
    if (kind := kind_of(gate)) is None:
        raise not_supported(f"{gate.name} without preprocessing", "Use a QNode or qml.execute.")
    if len(gate.data) < 2:
        return kind, np.reshape(gate.data[0], (-1, 1)) if gate.data else np.empty((1, 0))
    return kind, np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, gate.data)))
