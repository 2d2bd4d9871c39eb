"""A compiled circuit with its errors written out, as rotations and channels alone.

A mid-circuit result is held on a *record*: a qubit that is always 0 or 1, and is used again once
nothing needs that result. So any number of rounds takes only a few.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Choi, Operator

from hybridqml._inputs import Array
from hybridqml.backend.engines.compiled import Compiled
from hybridqml.backend.internals import gate_errors
from hybridqml.backend.program.dynamic import REJECTED, Bit
from hybridqml.backend.qiskit import noise

PAULIS = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
_ROTATIONS = {name: name[1:].upper() for name in ("rx", "ry", "rz", "rxx", "ryy", "rzz")}
_ROTATIONS |= {"p": "Z", "u1": "Z"}  # a density matrix has no global phase
_KETS = np.eye(2)
_DEPHASING = np.array([np.diag(ket) for ket in _KETS])
_RESET = np.array([np.outer(_KETS[0], ket) for ket in _KETS])
_COPY = np.eye(4)[None, [0, 1, 3, 2]]
_NEGLIGIBLE = 1e-15


class Rotation(NamedTuple):
    """exp(−i · angle · word / 2). The angle is linear in the compiled circuit's columns."""

    word: str
    qubits: tuple[int, ...]
    angle: Any


class Channel(NamedTuple):
    """Kraus operators, in which the first qubit is the most significant."""

    operators: Array
    qubits: tuple[int, ...]


class _Condition(NamedTuple):
    """Some records, and whether the gate runs at each of their values."""

    records: tuple[int, ...]
    holds: Array


class Channels:
    """The body and the tails of a compiled circuit, on qubits and then records numbered from 0.

    Attributes:
        read: For each basis, each wire's qubit or record, and the chance of [read, true] there.
    """

    def __init__(self, compiled: Compiled, model: Any) -> None:
        self._compiled, self._model = compiled, model
        self.place_of = {qubit: place for place, qubit in enumerate(compiled.used)}
        self.qubits, self.records = len(self.place_of), 0
        self._record_of: dict[int, int] = {}
        self._free: list[int] = []
        self._kept: dict[Any, Array] = {}
        self.body = list(self._body())
        self.tails: list[list[Rotation | Channel]] = []
        self.read: list[list[tuple[int, Array]]] = []
        for tail, wires in zip(compiled.tails, compiled.read, strict=True):
            steps, read = list(self._gates(tail, range(tail.num_qubits), None)), []
            for wire in wires:
                if isinstance(wire, Bit):
                    read.append((self._record_of[wire.index], np.eye(2)))
                else:
                    steps += self._errors("measure", (wire,))
                    read.append((self.place_of[wire], noise.confusion_of(model, wire)))
            self.tails.append(steps)
            self.read.append(read)

    def _body(self) -> Iterator[Rotation | Channel]:
        body, last_use = self._compiled.body, dict[int, int]()
        for position, step in enumerate(body.data if body.num_clbits else []):
            last_use |= dict.fromkeys((body.find_bit(bit).index for bit in step.clbits), position)
        ends = (wire for wires in self._compiled.read for wire in wires if isinstance(wire, Bit))
        last_use |= {bit.index: len(body.data) for bit in ends}
        for position, step in enumerate(body.data):
            qubits = [body.find_bit(qubit).index for qubit in step.qubits]
            bits = [body.find_bit(bit).index for bit in step.clbits]
            if step.name == "measure":
                yield from self._measure(qubits[0], bits[0], last_use[bits[0]] > position)
            elif step.name == "if_else":
                values = product((0, 1), repeat=len(bits))
                rows = (dict(zip(step.clbits, row, strict=True)) for row in values)
                holds = np.array([_evaluated(step.operation.condition, row) for row in rows])
                condition = _Condition(tuple(self._record_of[bit] for bit in bits), holds)
                yield from self._gates(step.operation.blocks[0], qubits, condition)
            else:
                yield from self._gate(step.operation, tuple(qubits), None)
            for bit in bits:
                if last_use[bit] == position and bit in self._record_of:
                    self._free.append(self._record_of.pop(bit))
                    yield Channel(_RESET, (self._free[-1],))

    def _measure(self, qubit: int, bit: int, is_used: bool) -> Iterator[Channel]:
        yield from self._errors("measure", (qubit,))
        wanted = self._compiled.postselected.get(bit)
        if not is_used and wanted is None:
            yield Channel(_DEPHASING, (self.place_of[qubit],))
            return
        record = self._record_for(bit)
        yield Channel(_COPY, (self.place_of[qubit], record))
        yield Channel(_classical(noise.confusion_of(self._model, qubit)), (record,))
        if wanted is not None:
            after = [2 * value + (flag or value != wanted) for value in (0, 1) for flag in (0, 1)]
            flag = self._record_for(REJECTED.index)
            yield Channel(_classical(np.eye(4)[after].T), (record, flag))

    def _record_for(self, bit: int) -> int:
        if bit not in self._record_of:
            if not self._free:
                self._free.append(self.qubits + self.records)
                self.records += 1
            self._record_of[bit] = self._free.pop()
        return self._record_of[bit]

    def _gates(
        self, circuit: QuantumCircuit, qubits: Sequence[int], condition: _Condition | None
    ) -> Iterator[Rotation | Channel]:
        for step in circuit.data:
            own = tuple(qubits[circuit.find_bit(qubit).index] for qubit in step.qubits)
            yield from self._gate(step.operation, own, condition)

    def _gate(
        self, gate: Any, qubits: tuple[int, ...], condition: _Condition | None
    ) -> Iterator[Rotation | Channel]:
        for step in (*self._ideal(gate, qubits), *self._errors(gate.name, qubits)):
            if condition is None:
                yield step
            elif isinstance(step, Channel):
                yield _conditioned(step, condition)
            else:  # a flip about another axis makes the second half undo the first, or add to it
                other = PAULIS["Z" if step.word[0] == "X" else "X"]
                flip = _conditioned(Channel(other[None], step.qubits[:1]), condition)
                half = step.angle / 2
                yield from (step._replace(angle=half), flip, step._replace(angle=-half), flip)

    def _ideal(self, gate: Any, qubits: tuple[int, ...]) -> list[Rotation | Channel]:
        if gate.name == "barrier" and gate.label not in self._compiled.channels:
            return []
        places = tuple(self.place_of[qubit] for qubit in qubits)
        if gate.name == "barrier":
            return [Channel(self._compiled.channels[gate.label], places)]
        if gate.name == "reset":
            return [Channel(_RESET, places)]
        if not gate.is_parameterized():
            if (key := (gate.name, *gate.params)) not in self._kept:
                self._kept[key] = Operator(gate).data[None]
            return [Channel(self._kept[key], places[::-1])]
        if gate.name in _ROTATIONS:
            return [Rotation(_ROTATIONS[gate.name], places, gate.params[0])]
        tilt, after, before = [np.pi / 2, *gate.params] if gate.name == "u2" else gate.params
        return [Rotation(w, places, a) for w, a in zip("ZYZ", (before, tilt, after), strict=True)]

    def _errors(self, name: str, qubits: tuple[int, ...]) -> list[Channel]:
        local, usual = gate_errors(self._model, name) if self._model else ({}, None)
        if (error := local.get(qubits, usual)) is None:
            return []
        if id(error) not in self._kept:
            self._kept[id(error)] = _operators_of(error)
        return [Channel(self._kept[id(error)], tuple(self.place_of[q] for q in qubits[::-1]))]


def _operators_of(error: Any) -> Array:
    """Return an error's Kraus operators. Qiskit's own drop those that weigh under 1e-8."""
    weights, vectors = np.linalg.eigh(Choi(error.to_quantumchannel()).data)
    kept, size = weights > _NEGLIGIBLE, 2**error.num_qubits
    return (vectors[:, kept] * np.sqrt(weights[kept])).T.reshape(-1, size, size).swapaxes(1, 2)


def _classical(chances: Array) -> Array:
    """Return the Kraus operators that turn each value into another with the chance [new, old]."""
    kets = np.eye(len(chances))
    pairs = zip(*np.nonzero(chances), strict=True)
    return np.array(
        [chances[new, old] ** 0.5 * np.outer(kets[new], kets[old]) for new, old in pairs]
    )


def _conditioned(channel: Channel, condition: _Condition) -> Channel:
    holds, identity = condition.holds.astype(float), np.eye(channel.operators.shape[1])
    operators = [np.kron(np.diag(holds), each) for each in channel.operators]
    operators.append(np.kron(np.diag(1 - holds), identity))
    return Channel(np.array(operators), condition.records + channel.qubits)


def _evaluated(condition: Any, values: dict[Any, int]) -> bool:
    """Evaluate one of the conditions that `Shape.translated` writes."""
    if isinstance(condition, tuple):
        return bool(values[condition[0]] == condition[1])
    if isinstance(condition, expr.Var):
        return bool(values[condition.var])
    if isinstance(condition, expr.Unary):
        return not _evaluated(condition.operand, values)
    join = all if condition.op == expr.Binary.Op.LOGIC_AND else any
    return join(_evaluated(side, values) for side in (condition.left, condition.right))
