"""The `qiskit.aer` device with a direct route from PennyLane operations to Aer.

The stock device builds a circuit and a DAG per gate, and transpiles against a target that Aer
rebuilds a hundred times per call. This subclass appends to one circuit, hands Aer the diagonal
and multi-controlled gates that it runs natively, and transpiles only when noise needs it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pennylane_qiskit import AerDevice
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Instruction, library
from qiskit_aer import AerSimulator

from hybridqml._inputs import Array
from hybridqml.errors import InputError

_DENSE_CONTROLS = 4
_HELD_ENTRIES = 2**21  # of the gates' tables; each takes about 100 bytes on its way into Aer
_ONE_QUBIT_BASES = (["rz", "sx", "x"], ["u"], ["u3"], ["u1", "u2", "u3"], ["rx", "ry", "rz"])
_TWO_QUBIT_GATES = ("cx", "cz", "ecr", "rzz", "rxx")
_NEVER_COMPILED = {"measure", "reset", "id", "delay"}


class DirectAerDevice(AerDevice):
    """`qiskit.aer`, with exact probabilities or under a noise model."""

    operations = (AerDevice.operations - {"StatePrep"}) | {
        "ControlledPhase",
        "MultiControlledX",
        "MultiplexedRY",
        "Phases",
    }

    def __init__(self, wires: int, noise_model: Any = None, seed: int | None = None) -> None:
        self._noise_model = noise_model
        # Without "statevector" the device samples 1,024 shots unasked. With it, a noise model
        # gives every shot the same trajectory.
        method = "statevector" if noise_model is None else "density_matrix"
        simulator = _Simulator(method=method, noise_model=noise_model, seed_simulator=seed)
        super().__init__(wires, backend=simulator)

    def create_circuit_object(self, operations: Sequence[Any], **kwargs: Any) -> None:
        """Translate the operations, and end with the saved state or with measurements."""
        operations = [*operations, *kwargs.get("rotations", [])]
        if self._noise_model is not None:
            append_all(self._circuit, operations, native=False)
            self._circuit.measure(self._reg, self._creg)
            return
        entries = 0
        for operation in operations:
            if entries > max(_HELD_ENTRIES, 2**self.num_wires // 4):
                self._run_so_far()
                entries = 0
            append_all(self._circuit, [operation], native=True)
            entries += sum(map(np.size, operation.data))
        self._circuit.save_state()

    def _run_so_far(self) -> None:
        """Replace the gates by their state. Aer would hold every large diagonal at once."""
        self._circuit.save_state()
        state = self.backend.run(self._circuit, shots=1).result().get_statevector()
        self._circuit.clear()
        self._circuit.set_statevector(state)

    def compile(self) -> QuantumCircuit:
        """Break the circuit into the gates that carry noise; a large unitary would escape it."""
        if self._noise_model is None:
            return self._circuit
        return to_elementary(self._circuit, noisy_basis(self._noise_model))

    def generate_samples(self, circuit: QuantumCircuit | None = None) -> Array:
        """Decode all shots at once, where the stock device parses each bit in Python."""
        if self._noise_model is None:
            return np.asarray(super().generate_samples(circuit))
        shots = np.array(
            [int(shot, 16) for shot in self._current_job.result().data(circuit)["memory"]]
        )
        return (shots[:, None] >> np.arange(self.num_wires)) & 1


class _Simulator(AerSimulator):
    """Aer without the costly target that it builds only to count its qubits."""

    @property
    def num_qubits(self) -> int:
        return int(self.configuration().n_qubits)


def noisy_basis(noise_model: Any) -> list[str]:
    """Return the universal gate set that has most in common with the model's noisy gates."""
    noisy = set(noise_model.noise_instructions)
    one_qubit = max(_ONE_QUBIT_BASES, key=lambda basis: len(noisy.intersection(basis)))
    two_qubit = max(_TWO_QUBIT_GATES, key=lambda gate: gate in noisy)
    basis = [*one_qubit, two_qubit, *sorted(noisy & {"h"})]
    widths = {
        name: gate.num_qubits for name, gate in library.get_standard_gate_name_mapping().items()
    }
    acting = {widths[name] for name in noisy.intersection(basis)}
    lost = sorted(
        name
        for name in noisy - _NEVER_COMPILED
        if widths.get(name, 3) < 3 and widths[name] not in acting
    )
    if noisy and not noisy & {*basis, "measure"}:
        lost = sorted(noisy)
    if lost:
        raise InputError(
            f"The noise model acts on {lost}, which no compiled circuit contains. "
            "Put those errors on elementary gates, such as 'sx', 'x' and 'cx'."
        )
    return basis


def to_elementary(circuit: QuantumCircuit, basis: list[str]) -> QuantumCircuit:
    """Transpile to `basis`. Higher optimisation levels resynthesise blocks, and can panic."""
    return transpile(
        circuit,
        basis_gates=basis,
        optimization_level=1,
        seed_transpiler=0,
        qubits_initially_zero=False,
    )


def append_all(circuit: QuantumCircuit, operations: Iterable[Any], *, native: bool) -> None:
    """Append PennyLane operations, as Aer's own instructions or as gates Qiskit can decompose."""
    for operation in operations:
        name, data, wires = operation.name, operation.data, list(operation.wires)
        # Qiskit's matrices and tables count the first qubit as the least significant.
        if name == "QubitUnitary":
            circuit.append(library.UnitaryGate(data[0], check_input=False), wires[::-1])
        elif name == "Phases":
            _append_phases(circuit, data[0], wires[::-1], native)
        elif name == "MultiplexedRY":
            _append_multiplexed_ry(circuit, data[0], wires[::-1], native)
        elif name == "MultiControlledX":
            _append_controlled_x(circuit, wires, operation.control_values)
        elif name == "ControlledPhase":
            circuit.cp(float(data[0]), *wires)
        elif name == "GlobalPhase":
            circuit.global_phase -= float(data[0])
        elif name in QISKIT_OPERATION_MAP:
            circuit.append(QISKIT_OPERATION_MAP[name](*map(float, data)), wires)
        else:
            append_all(circuit, operation.decomposition(), native=native)


def _append_phases(circuit: QuantumCircuit, angles: Array, qubits: list[int], native: bool) -> None:
    entries = np.exp(1j * angles)
    gate = _Diagonal(entries) if native else library.DiagonalGate(entries.tolist())
    circuit.append(gate, qubits, copy=False)


class _Diagonal(Instruction):
    """Aer's diagonal gate, without Qiskit's check of each entry in Python."""

    def __init__(self, entries: Array) -> None:
        super().__init__("diagonal", len(entries).bit_length() - 1, 0, [])
        self._params = entries.tolist()


def _append_multiplexed_ry(
    circuit: QuantumCircuit, angles: Array, qubits: list[int], native: bool
) -> None:
    target = qubits[0]
    if not native:
        circuit.append(library.UCRYGate(angles.tolist()), qubits)
    elif len(qubits) - 1 <= _DENSE_CONTROLS:
        blocks, even = np.diag(np.cos(angles / 2).repeat(2)), 2 * np.arange(len(angles))
        blocks[even + 1, even], blocks[even, even + 1] = np.sin(angles / 2), -np.sin(angles / 2)
        circuit.append(library.UnitaryGate(blocks, check_input=False), qubits)
    else:
        # RY is RZ seen from the Y axis, and a multiplexed RZ is one diagonal.
        circuit.sx(target)
        _append_phases(circuit, np.outer(angles, [-0.5, 0.5]).ravel(), qubits, native)
        circuit.sxdg(target)


def _append_controlled_x(circuit: QuantumCircuit, wires: list[int], values: Sequence[bool]) -> None:
    *controls, target = wires
    negated = [wire for wire, value in zip(controls, values, strict=True) if not value]
    for wire in negated:
        circuit.x(wire)
    circuit.mcx(controls, target)
    for wire in negated:
        circuit.x(wire)
