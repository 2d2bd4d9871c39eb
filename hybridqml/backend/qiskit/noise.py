"""Aer's noise models: the gates that they act on, and the errors to expect of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import library
from qiskit.quantum_info import process_fidelity
from qiskit_aer.noise import NoiseModel, depolarizing_error

from hybridqml._inputs import Array
from hybridqml.backend.internals import gate_errors, readout_errors
from hybridqml.errors import InputError

_ONE_QUBIT_BASES = (["rz", "sx", "x"], ["u"], ["u3"], ["u1", "u2", "u3"], ["rx", "ry", "rz"])
_TWO_QUBIT_GATES = ("cx", "cz", "ecr", "rzz", "rxx")
_NEVER_COMPILED = {"measure", "reset", "id", "delay"}


def depolarizing_noise(level: float) -> NoiseModel:
    """Return depolarising noise of this strength on CNOTs, and a tenth of it on SX and X gates."""
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(level, 2), ["cx"])
    model.add_all_qubit_quantum_error(depolarizing_error(level / 10, 1), ["sx", "x"])
    return model


def check_noise_model(noise_model: Any) -> None:
    """Refuse what is no noise model, or one whose errors no circuit would meet."""
    if not isinstance(noise_model, NoiseModel):
        raise InputError("noise_model must be a qiskit_aer.noise.NoiseModel.")
    noisy_basis(noise_model)


@cache
def standard_gates() -> dict[str, Any]:
    """Return Qiskit's own gates, by name."""
    return dict(library.get_standard_gate_name_mapping())


def noisy_basis(noise_model: Any) -> list[str]:
    """Return the universal gate set that has most in common with the model's noisy gates."""
    noisy = set(noise_model.noise_instructions)
    one_qubit = max(_ONE_QUBIT_BASES, key=lambda basis: len(noisy.intersection(basis)))
    two_qubit = max(_TWO_QUBIT_GATES, key=lambda gate: gate in noisy)
    basis = [*one_qubit, two_qubit, *sorted(noisy & {"h"})]
    widths = {name: gate.num_qubits for name, gate in standard_gates().items()}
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


def fidelity_under(model: Any, compiled: QuantumCircuit, measured: Sequence[int]) -> float:
    """Return the chance that a shot meets no error. Refuse a model that would miss some gates."""
    uses = Counter({use: count for use, count in uses_in(compiled).items() if use[0] != "measure"})
    uses.update(("measure", (qubit,)) for qubit in measured)
    total = 1.0
    for (name, qubits), count in uses.items():
        if error := _error_on(qubits, *gate_errors(model, name), name):
            total *= process_fidelity(error.to_quantumchannel()) ** count
    for qubit in measured:
        if error := _error_on((qubit,), *readout_errors(model), "read-out"):
            total *= float(np.diag(error.probabilities).mean())
    return float(total)


def uses_in(circuit: QuantumCircuit) -> Counter[tuple[str, tuple[int, ...]]]:
    """Count each gate, by its name and its qubits."""
    index_of = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    return Counter((step.name, tuple(map(index_of.__getitem__, step.qubits))) for step in circuit)


def qubits_in(*circuits: QuantumCircuit) -> set[int]:
    """Return the qubits that any gate acts on."""
    return {qubit for circuit in circuits for _, qubits in uses_in(circuit) for qubit in qubits}


def require_noisy_pairs(model: Any, compiled: QuantumCircuit) -> None:
    """Refuse a device's model on a circuit that joins qubits which the device does not."""
    for name, qubits in uses_in(compiled):
        if len(qubits) > 1:
            _error_on(qubits, *gate_errors(model, name), name)


def append_measurement_errors(model: Any, circuit: QuantumCircuit, read: Sequence[int]) -> None:
    """Append what befalls qubits just before they are measured."""
    local, usual = gate_errors(model, "measure") if model else ({}, None)
    for qubit in read:
        if error := local.get((qubit,), usual):
            circuit.append(error.to_quantumchannel(), [qubit])


def confusion_of(model: Any, qubit: int) -> Array:
    """Return the chance of [read, true] for a qubit."""
    local, usual = readout_errors(model) if model else ({}, None)
    if any(len(qubits) > 1 for qubits in local):
        raise InputError("Aer measures qubits one by one. Give each a read-out error of its own.")
    error = local.get((qubit,), usual)
    return np.transpose(error.probabilities) if error else np.eye(2)


def through(frequencies: Array, matrices: Sequence[Array]) -> Array:
    """Apply a 2×2 matrix to each bit of the outcomes, from the least significant."""
    shape = frequencies.shape
    for place, matrix in enumerate(matrices):
        frequencies = matrix @ frequencies.reshape(-1, 2, 2**place)
    return frequencies.reshape(shape)


def _error_on(qubits: tuple[int, ...], local: dict[Any, Any], default: Any, name: str) -> Any:
    if local and default is None and qubits not in local:
        raise InputError(
            f"The noise model has errors for {name} on some qubits, but not on {list(qubits)}, "
            "where Aer would run it without noise. For a device's model, pass the device itself, "
            "as Backend(device, shots=...) or AerDevice(backend=device). Otherwise give the other "
            "qubits an error too."
        )
    return local.get(qubits, default)
