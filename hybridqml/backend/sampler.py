"""Running circuits, and drawing their shots."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import pennylane as qml

from hybridqml._inputs import Array
from hybridqml.backend.circuit import Circuit
from hybridqml.backend.options import Backend, check_backend, next_stream, spend
from hybridqml.backend.qiskit.export import Tally, tally_of, to_qasm
from hybridqml.backend.qiskit.mitigation import UNTRUSTED
from hybridqml.backend.seeds import Stream, draw_counts
from hybridqml.backend.targets import target_of
from hybridqml.backend.targets.target import Reading, Target
from hybridqml.backend.together import submit
from hybridqml.errors import LimitError, warn_accuracy


class Sampler(Stream):
    """One stream of circuit runs on a backend."""

    def __init__(self, backend: Backend | None) -> None:
        backend = check_backend(backend)
        self.backend = backend
        self.shots = backend.shots
        super().__init__(backend.seed, next_stream(backend))

    @property
    def target(self) -> Target:
        """What the backend can do."""
        return target_of(self.backend)

    def require(self, qubits: int, subject: str, advice: str) -> None:
        """Refuse a circuit that is too wide, before anything is allocated for it."""
        if qubits > self.target.qubit_limit:
            reason, way_out = self.target.shortage(qubits)
            raise LimitError(f"{subject} needs {qubits} qubits {reason}. " + advice + way_out + ".")

    def read(self, circuits: Sequence[Circuit], shots: int | None = None) -> list[Reading]:
        """Run circuits as one batch, each with `shots` shots, by default the backend's."""
        shots, widest = shots or self.shots, max(circuit.qubits for circuit in circuits)
        self._require_width(widest)
        if shots and self.target.draws_own_shots(widest):
            sample = partial(self.target.sample, shots=shots, new_seed=self._new_seed)
            readings = submit((id(self.backend), shots), sample, circuits)
            spend(self.backend, sum(r.circuits for r in readings), sum(r.spent for r in readings))
            return readings
        exact = self.exact_all(circuits)
        return [Reading(self.draw(each, shots), shots, spent=shots or 0) for each in exact]

    def run(self, circuit: Circuit, shots: int | None = None) -> Array:
        """Return each outcome's frequency, for a result that has no place for its bias."""
        (reading,) = self.read([circuit], shots)
        warn_if_untrusted(reading.doubt)
        return reading.frequencies

    def exact(self, circuit: Circuit) -> Array:
        """Return each outcome's probability."""
        return self.exact_all([circuit])[0]

    def exact_all(self, circuits: Sequence[Circuit]) -> list[Array]:
        """Return the same for several circuits, which run as one batch."""
        self._require_width(max(circuit.qubits for circuit in circuits))
        return submit((id(self.backend), None), self.target.exact_all, circuits)

    def tally(self, circuit: Circuit) -> Tally:
        """Count the gates that the target would run."""
        return tally_of(self.target.compiled(circuit))

    def qasm(self, circuit: Circuit, version: int) -> str:
        """Return those gates as OpenQASM."""
        return to_qasm(self.target.compiled(circuit), version)

    def draw(self, probabilities: Array, shots: int | None = None) -> Array:
        """Return frequencies sampled from a simulator's exact outcome distribution."""
        shots = shots or self.shots
        spend(self.backend, 1, shots or 0)
        if shots is None:
            return probabilities
        counts = draw_counts(probabilities.ravel(), shots, self.generator())
        return counts.reshape(probabilities.shape) / shots

    def qnode(self, circuit: Circuit) -> qml.QNode:
        """Return the circuit as a QNode for users: exact, unless the device can only sample."""
        self._require_width(circuit.qubits)
        qnode = self.target.qnode(circuit, self._new_seed())
        return qnode if self.target.is_exact(circuit.qubits) else qml.set_shots(qnode, self.shots)

    def _require_width(self, qubits: int) -> None:
        self.require(qubits, "This circuit", "Use a smaller problem")

    def _new_seed(self) -> int:
        return int(self.generator().integers(2**31))


def warn_if_untrusted(doubt: float) -> None:
    """Warn if noise may have changed a result by this share, and that is too much."""
    if doubt > UNTRUSTED:
        warn_accuracy(
            f"Noise may have changed this result by over {UNTRUSTED:.0%}, so it is not to be "
            "trusted. Use a smaller or better conditioned problem, a looser tol, or less noise."
        )
