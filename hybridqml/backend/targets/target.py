"""What every target offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from qiskit import QuantumCircuit

from hybridqml._inputs import Array
from hybridqml._progress import while_waiting
from hybridqml.backend.circuit import Circuit, off_the_record
from hybridqml.backend.options import Backend
from hybridqml.backend.qiskit.simulator import too_wide
from hybridqml.errors import InputError, argument

RAISE_THE_LIMIT = argument("max_qubits", words=", or raise Backend(max_qubits=...)")

_SLOW_QUBITS = 20


@dataclass(frozen=True)
class Reading:
    """The outcome of one circuit.

    Attributes:
        frequencies: Each outcome's share of the shots, after any mitigation.
        shots: As many shots as would give them this much noise; `None` for exact probabilities.
        doubt: The share by which gate and read-out errors may still have changed a signal in them.
        circuits: How many circuits it took, with those that mitigate.
        spent: Their shots in all.
    """

    frequencies: Array
    shots: int | None
    doubt: float = 0.0
    circuits: int = 1
    spent: int = 0


class Target(ABC):
    """Runs a backend's circuits.

    Attributes:
        is_ideal: It is a noiseless simulator of ours, the only place where shortcuts are valid.
        is_noisy: Its gates or its read-out make errors.
        is_routed: Circuits are fitted to a device's qubits and gates.
        qubit_cost: 2 if it simulates a density matrix, and otherwise 1.
    """

    is_ideal = is_noisy = is_routed = False
    qubit_cost = 1

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    @property
    def name(self) -> str:
        """What to call it in a report."""
        return getattr(self._backend.device, "__qualname__", None) or str(self._backend.device)

    @property
    def qubit_limit(self) -> int:
        """The widest circuit that it may run."""
        return self._backend.max_qubits // self.qubit_cost

    def shortage(self, qubits: int) -> tuple[str, str]:
        """Return why a circuit is too wide, and a way out to end a sentence with."""
        return too_wide(qubits, self.qubit_limit, self.qubit_cost), RAISE_THE_LIMIT

    @abstractmethod
    def device(self, qubits: int, seed: int = 0) -> Any:
        """Return a PennyLane device."""

    @abstractmethod
    def is_exact(self, qubits: int) -> bool:
        """Return whether it gives probabilities. If not, it can only sample."""

    def draws_own_shots(self, qubits: int) -> bool:
        """Return whether shots must come from the device, and not from its probabilities."""
        return not self.is_exact(qubits)

    def compiled(self, circuit: Circuit) -> QuantumCircuit:
        """Return the gates that are counted and exported."""
        return circuit.elementary()

    def doubt_after(self, two_qubit_gates: int) -> float:
        """Return the doubt to expect of a circuit, before it is routed."""
        return 0.0

    def qnode(self, circuit: Circuit, seed: int = 0) -> qml.QNode:
        """Return the circuit as a QNode without shots."""
        return qml.QNode(circuit.__call__, self.device(circuit.qubits, seed), diff_method=None)

    def exact(self, circuit: Circuit) -> Array:
        """Return each outcome's probability."""
        if not self.is_exact(circuit.qubits):
            raise InputError(
                "This device can only sample. Pass Backend(shots=...), or build it with "
                "method='statevector' for exact probabilities."
            )
        return self._evaluate(self.qnode(circuit), circuit.qubits)

    def exact_all(self, circuits: Sequence[Circuit]) -> list[Array]:
        """Return the same for several circuits."""
        return [self.exact(circuit) for circuit in circuits]

    def sample(
        self, circuits: Sequence[Circuit], shots: int, new_seed: Callable[[], int]
    ) -> list[Reading]:
        """Have the device draw the shots. A fixed seed would return the same counts every time."""
        qnodes = ((qml.set_shots(self.qnode(c, new_seed()), shots), c.qubits) for c in circuits)
        return [Reading(self._evaluate(*pair), shots, spent=shots) for pair in qnodes]

    def _evaluate(self, qnode: qml.QNode, qubits: int) -> Array:
        is_slow = qubits * self.qubit_cost >= _SLOW_QUBITS
        waiting = while_waiting(f"Simulating {qubits} qubits") if is_slow else nullcontext()
        with off_the_record(), waiting:
            return np.asarray(qnode(), dtype=np.float64)
