"""A tape as a shape, which is translated once, and a table with a row of angles per circuit."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pennylane as qml
from qiskit import QuantumCircuit

from hybridqml._inputs import Array
from hybridqml.backend.program.amplitudes import tree_angles, tree_gates
from hybridqml.backend.program.frameworks import is_real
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

    def translated(
        self, columns: Sequence[Any], qubit_of: Mapping[Any, int], *, native: bool
    ) -> QuantumCircuit:
        """Return the gates as a Qiskit circuit, with these symbols for the columns of `angles`."""
        circuit = QuantumCircuit(max(qubit_of.values()) + 1)
        append_all(circuit, self._symbolic(columns, qubit_of), native=native)
        return circuit

    def _symbolic(self, columns: Sequence[Any], qubit_of: Mapping[Any, int]) -> Iterator[Any]:
        for gate, (start, stop) in zip(self.gates, pairwise(self.starts), strict=True):
            own = columns[start:stop]
            if isinstance(gate, qml.StatePrep):
                qubits = [qubit_of[wire] for wire in gate.wires]
                yield from tree_gates(iter(own), qubits, np.iscomplexobj(gate.data[0]))
            elif gate.name in TABLE_GATES:
                yield gate.map_wires(qubit_of)
            else:
                yield with_data(gate.map_wires(qubit_of), own)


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
    if (kind := kind_of(gate)) is None:
        raise not_supported(f"{gate.name} without preprocessing", "Use a QNode or qml.execute.")
    if len(gate.data) < 2:
        return kind, np.reshape(gate.data[0], (-1, 1)) if gate.data else np.empty((1, 0))
    return kind, np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, gate.data)))
