"""Fitting a circuit to a device's qubits and gates, and the errors to expect there."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target, TranspilerError, generate_preset_pass_manager
from qiskit_aer.noise import NoiseModel

from hybridqml.backend.qiskit.export import tally_of
from hybridqml.backend.qiskit.noise import fidelity_under, uses_in
from hybridqml.backend.qiskit.simulator import MAX_QUBITS
from hybridqml.backend.qiskit.snapshots import is_simulated
from hybridqml.backend.qiskit.translate import to_elementary
from hybridqml.errors import LimitError

_LAYOUTS = 6
_TYPICAL_ERROR = 0.005  # of a two-qubit gate, on a device that gives no figures


def route(
    circuit: QuantumCircuit,
    measured: Sequence[int],
    backend: BackendV2,
    check: Callable[[float], None] | None = None,
) -> QuantumCircuit:
    """Return the most reliable of several layouts. Bit 0 holds the last measured wire.

    `check` is first given a fidelity that no layout will beat, as routing a long circuit is slow.
    """
    # No pass turns a U3 with a free angle back into the RZ that costs a device nothing.
    circuit = to_elementary(circuit, ["u3", "cx", "rz"] if circuit.parameters else ["u3", "cx"])
    if check:
        check((1 - good_gate_error(backend) / 2) ** tally_of(circuit).two_qubit_gates)
    circuit = with_measurements(circuit, measured)
    target = backend.target  # a simulator builds this anew each time
    try:
        layouts = [
            _transpiled(circuit, backend, target, 2 + seed % 2, seed_transpiler=seed)
            for seed in range(_LAYOUTS if target.build_coupling_map() else 1)
        ]
    except TranspilerError as error:
        raise does_not_fit(backend, error) from error
    best = max(layouts, key=lambda each: fidelity(each, backend))
    # Optimising can undo what the vendor's translation did, such as keeping RZZ's angle in range.
    return in_device_gates(best, backend, target) if "rzz" in best.count_ops() else best


def with_measurements(circuit: QuantumCircuit, measured: Sequence[int]) -> QuantumCircuit:
    """Return the circuit with these qubits read into a new register, the last into its bit 0."""
    circuit = circuit.copy()
    circuit.add_register(register := ClassicalRegister(len(measured), "c"))
    circuit.measure(list(measured)[::-1], register)
    return circuit


def in_device_gates(placed: QuantumCircuit, backend: BackendV2, target: Target) -> QuantumCircuit:
    """Translate a circuit that is on the device's qubits already, and cancel none of its gates."""
    layout = list(range(placed.num_qubits))
    return _transpiled(placed, backend, target, 0, initial_layout=layout)


def does_not_fit(backend: BackendV2, error: TranspilerError) -> LimitError:
    """Return the error for a circuit that Qiskit could not route."""
    return LimitError(
        f"This circuit cannot be fitted to {backend.name}: {error}. Use another device."
    )


def pass_manager(backend: BackendV2, target: Target, level: int, **options: Any) -> Any:
    """Return Qiskit's passes, with the vendor's own stages. A target alone does not name those."""
    for stage in ("translation", "scheduling"):
        if plugin := getattr(backend, f"get_{stage}_stage_plugin", None):
            options[f"{stage}_method"] = plugin()
    return generate_preset_pass_manager(level, target=target, **options)


def _transpiled(
    circuit: QuantumCircuit, backend: BackendV2, target: Target, level: int, **options: Any
) -> QuantumCircuit:
    done = pass_manager(backend, target, level, **options).run(circuit)
    if "global_phase" in done.count_ops():  # IBM's folding of RZZ leaves it, and IBM rejects it
        done.data = [step for step in done.data if step.name != "global_phase"]
    return done


def connected_qubits(backend: BackendV2) -> int:
    """Return the size of the device's largest connected part. A faulty qubit can split it."""
    coupling = backend.coupling_map
    if coupling is None or not coupling.get_edges():
        return int(backend.num_qubits or MAX_QUBITS)  # Qiskit's basic simulator states none
    return len(coupling.largest_connected_component())


def fidelity(routed: QuantumCircuit, backend: BackendV2) -> float:
    """Return the chance that a shot meets no error, by the device's own figures."""
    target, total = backend.target, 1.0
    if not _two_qubit_errors(target):
        if isinstance(model := getattr(backend.options, "noise_model", None), NoiseModel):
            return fidelity_under(model, routed, measured_qubits(routed))
        return (1 - good_gate_error(backend)) ** tally_of(routed).two_qubit_gates
    for (name, qubits), count in uses_in(routed).items():
        if name in target and (properties := target[name].get(qubits)):
            if name == "measure":
                chance = properties.error or 0
            else:  # an average over states understates the chance of any error
                chance = (1 + 2.0 ** -len(qubits)) * _gate_error(target, qubits, properties)
            total *= max(1 - chance, 0) ** count
    return total


def good_gate_error(backend: BackendV2) -> float:
    """Return the two-qubit error of the device's better qubits, which a small circuit gets."""
    if errors := _two_qubit_errors(backend.target):
        return float(np.quantile(errors, 0.25))
    if is_simulated(backend) and not getattr(backend.options, "noise_model", None):
        return 0.0
    return _TYPICAL_ERROR


def measured_qubits(routed: QuantumCircuit) -> list[int]:
    """Return the qubit behind each bit, starting at bit 0."""
    reads = (step for step in routed.data if step.name == "measure")
    pairs = sorted((routed.find_bit(s.clbits[0]).index, s.qubits[0]) for s in reads)
    return [routed.find_bit(qubit).index for _, qubit in pairs]


def _two_qubit_errors(target: Target) -> list[float]:
    return [
        _gate_error(target, qubits, properties)
        for by_qubits in target.values()
        for qubits, properties in by_qubits.items()
        if qubits
        and len(qubits) == 2
        and properties
        and math.isfinite(properties.error or math.nan)
    ]


def _gate_error(target: Target, qubits: tuple[int, ...], properties: Any) -> float:
    """Return a gate's average error: as published, or what its qubits lose by relaxing, if more."""
    kept, duration = 1.0, properties.duration or 0.0
    for qubit in (target.qubit_properties[q] for q in qubits if target.qubit_properties):
        t1 = getattr(qubit, "t1", None) or math.inf
        t2 = min(getattr(qubit, "t2", None) or math.inf, 2 * t1)
        kept *= (1 + math.exp(-duration / t1) + 2 * math.exp(-duration / t2)) / 4
    return max(properties.error or 0.0, (1 - kept) / (1 + 2.0 ** -len(qubits)))
