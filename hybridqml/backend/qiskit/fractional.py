"""Keeping the angle of IBM's RZZ gate between 0 and π/2, for every row of a PUB."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Parameter, ParameterVector
from qiskit.circuit.library import RXGate, RZGate, RZZGate

from hybridqml._inputs import Array
from hybridqml.backend.qiskit.binding import LinearMap


class InRange:
    """A circuit whose RZZ gates take any angle through three parameters of their own.

    RZZ(θ + π) is RZZ(θ) with a Z on both qubits, and RZZ(−θ) is RZZ(θ) between two X on one.
    """

    def __init__(self, source: QuantumCircuit, columns: int, folds: bool) -> None:
        steps = list(_out_of_range(source)) if folds else []
        own = iter(ParameterVector("zz", 3 * len(steps)))
        self.circuit = _folded(source, own) if steps else source
        used: Sequence[Parameter] = list(source.parameters)
        self._used = [each.index for each in used]
        self._angles = LinearMap([step.params[0] for step in steps], used)
        self._order = [
            each.index + (columns if each.vector.name == "zz" else 0)
            for each in self.circuit.parameters
        ]

    def values(self, table: Array) -> Array:
        """Return the values of the circuit's parameters, in their order."""
        angles = self._angles(table[:, self._used])
        halves = np.round(angles / np.pi)
        rest = angles - np.pi * halves
        own = np.stack(
            [np.abs(rest), np.where(rest < 0, np.pi, 0.0), np.pi * (halves % 2)], axis=-1
        )
        return np.hstack([table, own.reshape(len(table), -1)])[:, self._order]


def _out_of_range(circuit: QuantumCircuit) -> Iterator[CircuitInstruction]:
    for step in circuit.data:
        if _needs_folding(step):
            yield step
        elif step.is_control_flow():
            for block in step.operation.blocks:
                yield from _out_of_range(block)


def _folded(source: QuantumCircuit, own: Iterator[Parameter]) -> QuantumCircuit:
    circuit = source.copy_empty_like()
    for step in source.data:
        if _needs_folding(step):
            angle, flip, turn = next(own), RXGate(next(own)), RZGate(next(own))
            first, second = step.qubits
            circuit.append(flip, [first])
            circuit.append(RZZGate(angle), [first, second])
            circuit.append(flip, [first])
            circuit.append(turn, [first])
            circuit.append(turn, [second])
        elif step.is_control_flow():
            blocks = [_folded(block, own) for block in step.operation.blocks]
            circuit.append(step.operation.replace_blocks(blocks), step.qubits, step.clbits)
        else:
            circuit.append(step, copy=False)
    return circuit


def _needs_folding(step: CircuitInstruction) -> bool:
    return bool(
        step.name == "rzz" and (step.is_parameterized() or not 0 <= step.params[0] <= np.pi / 2)
    )
