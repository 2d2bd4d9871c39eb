"""A whole circuit, and what it is in elementary gates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pennylane as qml
from qiskit import QuantumCircuit

from hybridqml.backend.qiskit.translate import append_all, to_elementary


@contextmanager
def off_the_record() -> Iterator[None]:
    """Build or run gates that must land on no one's tape, and keep other threads out meanwhile.

    PennyLane has one stack of tapes per process. Entering a queue takes its lock, which
    `stop_recording` alone does not.
    """
    with qml.queuing.AnnotatedQueue(), qml.QueuingManager.stop_recording():
        yield


@dataclass(frozen=True)
class Circuit:
    """A quantum function on wires `0..qubits-1`, and the wires that are read at its end.

    If the gates are a user's, `keeps_gates` stops routing from cancelling any on two qubits.
    """

    gates: Callable[[], object]
    qubits: int
    measured: Sequence[int]
    keeps_gates: bool = False

    def __call__(self) -> Any:
        """Queue the gates and the measurement."""
        self.gates()
        return qml.probs(wires=list(self.measured))

    def translated(self) -> QuantumCircuit:
        """Return the gates as a Qiskit circuit, with wire i on qubit i."""
        circuit = QuantumCircuit(self.qubits)
        with off_the_record():
            append_all(circuit, qml.tape.make_qscript(self.gates)().operations, native=False)
        return circuit

    def elementary(self) -> QuantumCircuit:
        """Return the same in U3 and CNOT gates."""
        return to_elementary(self.translated(), ["u3", "cx"])
