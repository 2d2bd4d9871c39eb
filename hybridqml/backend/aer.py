"""The `qiskit.aer` device with a direct route from PennyLane operations to Aer.

The stock device builds a circuit and a DAG per gate, and transpiles against a target that Aer
rebuilds a hundred times per call. This subclass appends to one circuit, hands Aer the diagonal
and multi-controlled gates that it runs natively, and transpiles only when noise needs it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import pennylane as qml
from qiskit import QuantumCircuit

from hybridqml._inputs import Array
from hybridqml._progress import progress_bar
from hybridqml.backend.internals import PluginDevice
from hybridqml.backend.qiskit.noise import noisy_basis
from hybridqml.backend.qiskit.simulator import RowSimulator, Simulator, StateSimulator
from hybridqml.backend.qiskit.translate import OWN_GATES, append_all, to_elementary

# The most entries of gates' tables in one run. Each takes about 100 bytes on its way into Aer.
_HELD_ENTRIES = 2**21
_ENTRIES_PER_GATE = 32
_COPIES = 4  # a recurring table counts for more, so that a long circuit needs no more memory
_CACHED_QUBITS = 16  # past these, a gate costs a pass through memory


def _recurs(operation: Any) -> bool:
    return bool(operation.name == "Recurring")


class DirectAerDevice(PluginDevice):
    """`qiskit.aer`, with exact probabilities or under a noise model."""

    # Aer lacks the last two, and these circuits are not transpiled.
    operations = (PluginDevice.operations - {"StatePrep", "ISWAP", "CH"}) | OWN_GATES

    def __init__(self, wires: int, noise_model: Any = None, seed: int | None = None) -> None:
        self._noise_model = noise_model
        # Without "statevector" the device samples 1,024 shots unasked. With it, a noise model
        # gives every shot the same trajectory.
        method = "statevector" if noise_model is None else "density_matrix"
        simulator = Simulator(method=method, noise_model=noise_model, seed_simulator=seed)
        super().__init__(wires, backend=simulator)

    def map_wires(self, wires: Any) -> Any:
        """Skip PennyLane's cache, which would keep the last 128 devices alive with their states."""
        return wires.map(self.wire_map)

    def expand_fn(self, circuit: Any, max_expansion: int = 10) -> Any:
        """Decompose the gates. The stock device is slow to list those that it knows."""
        if any(each.obs is not None for each in circuit.measurements):
            return super().expand_fn(circuit, max_expansion)
        with qml.QueuingManager.stop_recording():
            return circuit.copy(operations=list(self._expanded(circuit.operations)))

    def probabilities(self, tapes: Sequence[Any]) -> list[Array]:
        """Return the exact result of tapes that end in `qml.probs`, from as few jobs as fit."""
        found: list[Array] = []
        waiting: list[QuantumCircuit] = []
        held = 0
        for tape in tapes:
            operations = list(self._expanded(tape.operations))
            entries = sum(map(self._entries_of, operations))
            runs_in_pieces = entries > _HELD_ENTRIES or any(map(_recurs, operations))
            if runs_in_pieces or entries + held > _HELD_ENTRIES:
                found, waiting, held = found + self._run_together(waiting), [], 0
            if runs_in_pieces:
                found.append(qml.execute([tape], self, diff_method=None)[0])
                continue
            waiting.append(circuit := QuantumCircuit(max(tape.wires) + 1))
            append_all(circuit, operations, native=True)
            circuit.save_probabilities(list(tape.measurements[0].wires)[::-1])
            held += entries + 2 ** len(tape.measurements[0].wires) // _ENTRIES_PER_GATE
        return found + self._run_together(waiting)

    def _run_together(self, circuits: list[QuantumCircuit]) -> list[Array]:
        saved = RowSimulator(method="statevector").saved(circuits, {}) if circuits else []
        return [each["probabilities"] for each in saved]

    def _expanded(self, operations: Sequence[Any]) -> Iterator[Any]:
        for operation in operations:
            if operation.name in self.operations:
                yield operation
            else:
                yield from self._expanded(operation.decomposition())

    def create_circuit_object(self, operations: Sequence[Any], **kwargs: Any) -> None:
        """Translate the operations, and end with the saved state or with measurements."""
        operations = [*operations, *kwargs.get("rotations", [])]
        if self._noise_model is not None:
            append_all(self.draft, operations, native=False)
            self.draft.measure(self.draft.qubits, self.draft.clbits)
            return
        operations = operations[self._start_narrow(operations) :]
        with progress_bar("Simulating", len(operations), "step") as bar:
            for index, batch in enumerate(self._batches(operations)):
                if index:
                    self._run_so_far()
                append_all(self.draft, batch, native=True)
                bar.update(len(batch))
        if any(map(_recurs, batch)):  # the plugin cannot run those
            self._run_so_far()
        self.draft.save_state()

    def _start_narrow(self, operations: Sequence[Any]) -> int:
        """Run the first gates without the last wires, which are still 0. Return their number."""
        first = list(takewhile(lambda each: self.num_wires - 1 not in each.wires, operations))
        if self.num_wires <= _CACHED_QUBITS or len(first) < self.num_wires // 2:
            return 0
        narrow = DirectAerDevice(1 + max(max(each.wires, default=0) for each in first))
        narrow.create_circuit_object(first)
        state = StateSimulator(method="statevector").state_after(narrow.draft)
        self.draft.set_statevector(np.pad(state, (0, 2**self.num_wires - len(state))))
        return len(first)

    def _batches(self, operations: Sequence[Any]) -> Iterator[Sequence[Any]]:
        """Split the gates into as many as Aer should hold at once."""
        start = held = 0
        for index, operation in enumerate(operations):
            if held > max(_HELD_ENTRIES, 2**self.num_wires // 4):
                yield operations[start:index]
                start, held = index, 0
            held += self._entries_of(operation)
        yield operations[start:]

    def _entries_of(self, operation: Any) -> int:
        if not _recurs(operation):
            return sum(map(np.size, operation.data))
        memo = operation.hyperparameters["memo"]
        if "entries" not in memo:
            # On a wide state a gate counts for more, so that a batch also takes only seconds.
            per_gate = max(_ENTRIES_PER_GATE, 2**self.num_wires // 2**10)
            gates = operation.decomposition()
            memo["entries"] = sum(per_gate + _COPIES * self._entries_of(each) for each in gates)
        return int(memo["entries"])

    def _run_so_far(self) -> None:
        """Replace the gates by their state. Aer would hold every large diagonal at once."""
        self.draft.save_state()
        state = StateSimulator(method="statevector").state_after(self.draft)
        self.draft.clear()
        self.draft.global_phase = 0
        self.draft.set_statevector(state)

    def compile(self) -> QuantumCircuit:
        """Break the circuit into the gates that carry noise; a large unitary would escape it."""
        if self._noise_model is None:
            return self.draft
        return to_elementary(self.draft, noisy_basis(self._noise_model))

    def generate_samples(self, circuit: QuantumCircuit | None = None) -> Array:
        """Decode all shots at once, where the stock device parses each bit in Python."""
        if self._noise_model is None:
            return np.asarray(super().generate_samples(circuit))
        shots = np.array([int(shot, 16) for shot in self.last_result().data(circuit)["memory"]])
        return (shots[:, None] >> np.arange(self.num_wires)) & 1
