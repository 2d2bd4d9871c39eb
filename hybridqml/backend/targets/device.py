"""A Qiskit backend: a snapshot, a simulator or real hardware."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator

from hybridqml._inputs import Array
from hybridqml.backend.circuit import Circuit, off_the_record
from hybridqml.backend.device import device as front
from hybridqml.backend.options import Backend, job_runner
from hybridqml.backend.qiskit import mitigation, routing
from hybridqml.backend.qiskit.placement import place
from hybridqml.backend.qiskit.routing import with_measurements
from hybridqml.backend.qiskit.snapshots import is_simulated
from hybridqml.backend.qiskit.translate import append_all
from hybridqml.backend.qiskit.vendors import Pub
from hybridqml.backend.targets.target import Reading, Target
from hybridqml.errors import LimitError

_HOPELESS = 0.01  # the chance of a shot without an error
_ROUTING_OVERHEAD = 1.8  # errors per two-qubit gate, with the swaps and the gates between


class QiskitTarget(Target):
    """Routes circuits, sends them as jobs, and mitigates their errors."""

    is_routed = True

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend)
        self._qiskit: BackendV2 = backend.device
        self._runner = job_runner(backend)
        self.is_noisy = makes_errors(self._qiskit)
        self.qubit_cost = 2 if self.is_noisy and is_simulated(self._qiskit) else 1

    @property
    def name(self) -> str:
        """What to call it in a report."""
        return self._qiskit.name + ("" if self._backend.mitigate else ", unmitigated")

    @property
    def qubit_limit(self) -> int:
        """The widest circuit that it may run. Outcomes are tabulated, even for hardware."""
        return min(super().qubit_limit, routing.connected_qubits(self._qiskit))

    def shortage(self, qubits: int) -> tuple[str, str]:
        """Return why a circuit is too wide, and a way out to end a sentence with."""
        usable = routing.connected_qubits(self._qiskit)
        if qubits <= usable:
            return super().shortage(qubits)
        which = " that work and are connected" if usable < self._qiskit.num_qubits else ""
        return f"and {self._qiskit.name} has {usable}{which}", ", or use a larger device"

    def device(self, qubits: int, seed: int = 0) -> Any:
        """Return a PennyLane device."""
        return front.Device(
            qubits, seed=seed, backend=self._backend, mitigate=self._backend.mitigate
        )

    def is_exact(self, qubits: int) -> bool:
        """Return false."""
        return False

    def compiled(self, circuit: Circuit) -> QuantumCircuit:
        """Return the circuit in the device's gates, on its qubits, with its measurements."""
        return self._route(circuit, circuit.translated())

    def doubt_after(self, two_qubit_gates: int) -> float:
        """Return the doubt to expect of a circuit, before it is routed."""
        errors = _ROUTING_OVERHEAD * two_qubit_gates * routing.good_gate_error(self._qiskit)
        return mitigation.doubt_at(math.exp(-errors), self._backend.mitigate)

    def sample(
        self, circuits: Sequence[Circuit], shots: int, new_seed: Callable[[], int]
    ) -> list[Reading]:
        """Run the circuits' QNodes as one batch."""
        device = self.device(max(circuit.qubits for circuit in circuits), seed := new_seed())
        with off_the_record():
            qnodes = (qml.QNode(c.__call__, device, diff_method=None) for c in circuits)
            tapes = [qml.set_shots(qnode, shots).construct((), {}) for qnode in qnodes]
            translated = [
                (c, _translated(t, c.qubits)) for t, c in zip(tapes, circuits, strict=True)
            ]
        # A job can wait for hours, so it must not hold PennyLane's lock.
        return self._read(translated, shots, seed)

    def _read(
        self, circuits: list[tuple[Circuit, QuantumCircuit]], shots: int, seed: int
    ) -> list[Reading]:
        routed = [self._routed(*pair) for pair in circuits]
        fidelities = [routing.fidelity(circuit, self._qiskit) for circuit in routed]
        # Too few shots are only samples, and give no frequencies that could be corrected.
        if not (self.is_noisy and self._backend.mitigate and shots >= mitigation.MIN_SHOTS):
            doubts = (mitigation.doubt_at(each, is_mitigated=False) for each in fidelities)
            found = self._frequencies(routed, shots, seed)
            return [Reading(f, shots, d, 1, shots) for f, d in zip(found, doubts, strict=True)]
        plan = mitigation.MitigationPlan(routed, fidelities, self._qiskit)
        corrected = plan.correct(self._frequencies(plan.circuits, shots, seed), shots)
        counts = plan.circuits_per_reading
        return [Reading(*each, n, n * shots) for each, n in zip(corrected, counts, strict=True)]

    def _frequencies(self, circuits: list[QuantumCircuit], shots: int, seed: int) -> list[Array]:
        found = self._runner.run([Pub(circuit, shots) for circuit in circuits], seed).counts
        totals = [
            np.bincount(
                [int(bits, 2) for bits in counts], [*counts.values()], 2**circuit.num_clbits
            )
            for circuit, (counts,) in zip(circuits, found, strict=True)
        ]
        return [total / total.sum() for total in totals]

    def _route(
        self, circuit: Circuit, gates: QuantumCircuit, check: Callable[[float], None] | None = None
    ) -> QuantumCircuit:
        if not circuit.keeps_gates:
            return routing.route(gates, circuit.measured, self._qiskit, check)
        placement = place(gates, circuit.measured, self._qiskit)
        return with_measurements(placement.circuit, [placement.qubits[q] for q in circuit.measured])

    def _routed(self, circuit: Circuit, gates: QuantumCircuit) -> QuantumCircuit:
        facts = list(circuit.measured), circuit.keeps_gates
        (routed,) = self._runner.routed(
            facts, [gates], lambda: [self._route(circuit, gates, self._require_hope)]
        )
        self._require_hope(routing.fidelity(routed, self._qiskit))
        return routed

    def _require_hope(self, fidelity: float) -> None:
        if fidelity < _HOPELESS:
            raise LimitError(
                f"This circuit is too long for {self._qiskit.name}: under {_HOPELESS:.0%} of its "
                "shots would be free of errors, so it was not sent. Use a smaller problem, a "
                "looser tol or a better device."
            )


def makes_errors(backend: Any) -> bool:
    """Return whether a Qiskit backend is anything but a simulator without noise."""
    if isinstance(backend, AerSimulator):
        return not (backend.options.noise_model is None or backend.options.noise_model.is_ideal())
    return not isinstance(backend, BasicSimulator)


def _translated(tape: Any, qubits: int) -> QuantumCircuit:
    circuit = QuantumCircuit(qubits)
    append_all(circuit, tape.operations, native=False)
    return circuit
