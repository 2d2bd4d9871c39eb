"""Everything that this package takes from Aer and its other backends past their public API.

`tests/backend/test_internals.py` fails when one of these changes, or is used anywhere else.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from autograd.tracer import isbox
from pennylane_lightning import lightning_qubit_ops
from pennylane_qiskit import AerDevice
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Instruction
from qiskit_aer import AerSimulator
from qiskit_aer.backends import aer_compiler
from qiskit_aer.jobs import aerjob

from hybridqml._inputs import Array

ErrorTable = dict[tuple[int, ...], Any]


class PluginDevice(AerDevice):
    """The plugin's `qiskit.aer`, with names for the state that a subclass needs."""

    @property
    def draft(self) -> QuantumCircuit:
        """The circuit that is being built."""
        return self._circuit

    def last_result(self) -> Any:
        """Return Aer's result for the last job."""
        return self._current_job.result()


class PlainResults(AerSimulator):
    """Aer whose jobs return its own dictionary. Qiskit's `Result` costs 30 µs for each circuit."""

    @staticmethod
    def _format_results(output: dict[str, Any]) -> dict[str, Any]:
        return output


class Repeated(Instruction):
    """A circuit that recurs within another. `Assembler` converts it for Aer only once."""

    def __init__(self, part: QuantumCircuit) -> None:
        super().__init__("repeated", 1, 0, [])
        self.part, self.calls = part, list[tuple[str, tuple[Any, ...]]]()

    def __deepcopy__(self, _: Any = None) -> Repeated:
        return self


class _Recording:
    """Stands in for Aer's circuit, and keeps the calls that would build it."""

    def __init__(self, calls: list[tuple[str, tuple[Any, ...]]]) -> None:
        self._calls = calls

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *arguments: self._calls.append((name, arguments))


class Assembler(PlainResults):
    """Aer for one circuit at a time, which may hold `Repeated` parts."""

    def output_of(self, circuit: QuantumCircuit) -> dict[str, Any]:
        """Run it on Aer's own thread, in place of an empty circuit."""
        empty = QuantumCircuit(circuit.num_qubits, global_phase=circuit.global_phase)
        self._assembled = aer_compiler.assemble_circuit(empty)[0]
        self._assembled.circ_id = 0
        _assemble(circuit, self._assembled)
        try:
            return dict(self.run(empty, shots=1).result())
        finally:
            del self._assembled

    def _execute_circuits(self, _: Any, noise_model: Any, config: Any) -> Any:
        return super()._execute_circuits([self._assembled], noise_model, config)


def _assemble(circuit: QuantumCircuit, target: Any) -> None:
    places = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    for step in circuit.data:
        if step.name != "repeated":
            aer_compiler._assemble_op(circuit, target, step, places, {}, False, -1, None, None)
            continue
        if not (repeated := step.operation).calls:
            _assemble(repeated.part, _Recording(repeated.calls))
        for name, arguments in repeated.calls:
            getattr(target, name)(*arguments)


def holds_state(device: Any) -> bool | None:
    """Return whether a plugin's device saves a state vector, or `None` if it is not Qiskit's."""
    return getattr(device, "_is_state_backend", None)


class Diagonal(Instruction):
    """Aer's diagonal gate, without Qiskit's check of each entry in Python."""

    def __init__(self, entries: Array) -> None:
        super().__init__("diagonal", len(entries).bit_length() - 1, 0, [])
        self._params = entries.tolist()


def append_unchecked(circuit: QuantumCircuit, gate: Instruction, wires: list[int]) -> None:
    """Append a gate without Qiskit's copy and checks, which cost more than Aer's run of it."""
    qubits = circuit.qubits
    circuit._append(CircuitInstruction(gate, [qubits[wire] for wire in wires]))


def gate_errors(model: Any, name: str) -> tuple[ErrorTable, Any]:
    """Return a noise model's errors of one gate by qubits, and its error on all other qubits."""
    return model._local_quantum_errors.get(name, {}), model._default_quantum_errors.get(name)


def readout_errors(model: Any) -> tuple[ErrorTable, Any]:
    """Return the same for read-out errors."""
    return model._local_readout_errors, model._default_readout_error


def restricted(model: Any, qubits: set[int]) -> Any:
    """Return a noise model without the errors on any other qubits."""

    def within(errors: ErrorTable) -> ErrorTable:
        return {key: error for key, error in errors.items() if qubits >= set(key)}

    part = copy.copy(model)
    part._local_readout_errors = within(model._local_readout_errors)
    part._local_quantum_errors = {n: within(e) for n, e in model._local_quantum_errors.items()}
    return part


def is_traced_twice(value: Any) -> bool:
    """Return whether autograd follows a value for a second derivative."""
    return bool(isbox(value) and isbox(value._value))


def last_tape(qnode: Any) -> Any:
    """Return the tape of a QNode's latest call, or `None`."""
    return getattr(qnode, "_tape", None)


def with_own_generator(device: Any, seed: int) -> Any:
    """Return a copy of one of PennyLane's simulators that draws its shots from this seed."""
    fresh = copy.copy(device)
    fresh._rng = np.random.default_rng(seed)
    return fresh


def has_generator(device: Any) -> bool:
    """Return whether `with_own_generator` can seed a device."""
    return isinstance(vars(device).get("_rng"), np.random.Generator)


def dtype_of(sample: Any) -> Any:
    """Return the dtype that a user gave `qml.sample`."""
    return sample._dtype


def lightning_vector(qubits: int, dtype: Any) -> Any:
    """Return one of Lightning's state vectors, whose methods are its kernels."""
    if dtype == np.complex64:
        return lightning_qubit_ops.StateVectorC64(qubits)
    return lightning_qubit_ops.StateVectorC128(qubits)


def has_kernel(gate: str) -> bool:
    """Return whether Lightning has a kernel for the gate of this name."""
    return hasattr(lightning_qubit_ops.StateVectorC128, gate)


def has_lost_its_thread() -> bool:
    """Return whether the thread that runs Aer's jobs stayed behind in a parent process."""
    return any(not thread.is_alive() for thread in aerjob.DEFAULT_EXECUTOR._threads)


def replace_thread() -> None:
    """Give Aer a new thread. OpenMP's workers belong to a thread, so they are new too."""
    aerjob.DEFAULT_EXECUTOR = ThreadPoolExecutor(max_workers=1)
