"""The simulators that this package sets up itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pennylane as qml

from hybridqml._inputs import Array
from hybridqml.backend.aer import DirectAerDevice
from hybridqml.backend.circuit import Circuit, off_the_record
from hybridqml.backend.options import AER
from hybridqml.backend.qiskit.mitigation import doubt_at
from hybridqml.backend.qiskit.noise import fidelity_under, noisy_basis
from hybridqml.backend.qiskit.translate import to_elementary
from hybridqml.backend.targets.target import Reading, Target

_SMALL_QUBITS = 16


class IdealSimulator(Target):
    """A state vector without noise."""

    is_ideal = True

    def device(self, qubits: int, seed: int = 0) -> Any:
        """Return a PennyLane device. Left unseeded, its own advance NumPy's global generator."""
        if self._backend.device == AER:
            return DirectAerDevice(qubits, None, seed)
        return qml.device(self._backend.device, wires=qubits, seed=seed)

    def is_exact(self, qubits: int) -> bool:
        """Return true."""
        return True

    def exact_all(self, circuits: Sequence[Circuit]) -> list[Array]:
        """Run the QNodes of small circuits as one job, which costs more than any one of them."""
        widest = max(circuit.qubits for circuit in circuits)
        if len(circuits) == 1 or self._backend.device != AER or widest > _SMALL_QUBITS:
            return super().exact_all(circuits)
        device = DirectAerDevice(widest)
        with off_the_record():
            qnodes = (qml.QNode(each.__call__, device, diff_method=None) for each in circuits)
            return device.probabilities([qnode.construct((), {}) for qnode in qnodes])


class NoisySimulator(Target):
    """`qiskit.aer` under a noise model, with every qubit next to every other and no mitigation."""

    is_noisy = True
    qubit_cost = 2

    def device(self, qubits: int, seed: int = 0) -> Any:
        """Return a PennyLane device."""
        return DirectAerDevice(qubits, self._backend.noise_model, seed)

    def is_exact(self, qubits: int) -> bool:
        """Return false."""
        return False

    def sample(
        self, circuits: Sequence[Circuit], shots: int, new_seed: Callable[[], int]
    ) -> list[Reading]:
        """Return readings whose doubt comes from the model's error rates."""
        doubts = [doubt_at(self._fidelity(circuit), is_mitigated=False) for circuit in circuits]
        readings = super().sample(circuits, shots, new_seed)
        return [replace(each, doubt=doubt) for each, doubt in zip(readings, doubts, strict=True)]

    def _fidelity(self, circuit: Circuit) -> float:
        model = self._backend.noise_model
        compiled = to_elementary(circuit.translated(), noisy_basis(model))
        return fidelity_under(model, compiled, circuit.measured)
