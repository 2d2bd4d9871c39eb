"""IBM's device snapshots, simulated on the qubits in use alone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.noise.device import basic_device_gate_errors, basic_device_readout_errors
from qiskit_ibm_runtime import fake_provider
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from hybridqml.backend.internals import restricted
from hybridqml.backend.qiskit.noise import qubits_in
from hybridqml.backend.qiskit.simulator import SAFE_OPTIONS, Simulator
from hybridqml.errors import InputError


def snapshot_named(name: str) -> BackendV2:
    """Return a snapshot by a name such as "torino", "fake_torino" or "FakeTorino"."""
    kinds = {
        _plain(kind.__name__): kind
        for kind in vars(fake_provider).values()
        if isinstance(kind, type) and issubclass(kind, FakeBackendV2)
    }
    if _plain(name) not in kinds:
        raise InputError(f"No snapshot is named {name!r}. Choose from {', '.join(sorted(kinds))}.")
    return kinds[_plain(name)]()


def is_snapshot(backend: Any) -> bool:
    """Return whether a backend stands in for one of IBM's devices."""
    return isinstance(backend, FakeBackendV2)


def is_simulated(backend: BackendV2) -> bool:
    """Return whether a backend runs on this machine."""
    return isinstance(backend, FakeBackendV2 | AerSimulator | GenericBackendV2 | BasicSimulator)


def with_local_noise(
    backend: BackendV2, circuits: Sequence[QuantumCircuit]
) -> tuple[BackendV2, dict[str, Any]]:
    """Return what to run on, and its options. A whole device's noise model takes ten seconds."""
    if not isinstance(backend, FakeBackendV2 | AerSimulator):
        return backend, dict(SAFE_OPTIONS) if isinstance(backend, GenericBackendV2) else {}
    options = SAFE_OPTIONS | {"noise_model": noise_on(backend, qubits_in(*circuits))}
    # Running a snapshot would first build that model, so only one that was customised is run.
    is_stock = getattr(backend.run, "__module__", None) == FakeBackendV2.__module__
    return Simulator() if is_stock and not backend.options.noise_model else backend, options


def noise_on(backend: BackendV2, qubits: set[int]) -> NoiseModel | None:
    """Return the noise that a simulated backend has on these qubits."""
    if model := getattr(backend.options, "noise_model", None):
        return restricted(model, qubits)
    return None if isinstance(backend, AerSimulator) else _noise_of(backend, qubits)


def _noise_of(backend: BackendV2, used: set[int]) -> NoiseModel:
    target = backend.target
    part = Target(num_qubits=target.num_qubits, qubit_properties=target.qubit_properties)
    for name, by_qubits in target.items():
        if kept := {key: value for key, value in by_qubits.items() if key and used >= set(key)}:
            part.add_instruction(target.operation_from_name(name), kept, name)
    model = NoiseModel(basis_gates=list(part))
    lopsided = _lopsided_readout(backend) if is_snapshot(backend) else {}
    for (qubit,), error in basic_device_readout_errors(target=part):
        # The target has only the mean of the two flip probabilities. Use the separate ones, unless
        # the user has changed that mean.
        model.add_readout_error(
            lopsided.get((qubit, part["measure"][qubit,].error), error), [qubit]
        )
    for name, qubits, error in basic_device_gate_errors(target=part):
        model.add_quantum_error(error, name, qubits)
    return model


@lru_cache(maxsize=4)
def _lopsided_readout(snapshot: FakeBackendV2) -> dict[tuple[int, float], Any]:
    """Return the read-out errors that a snapshot runs with, by qubit and published mean."""
    properties = snapshot.properties()
    errors = basic_device_readout_errors(properties) if properties else []
    return {(qubit, properties.readout_error(qubit)): error for (qubit,), error in errors}


def _plain(name: str) -> str:
    return name.lower().removeprefix("fake").removeprefix("ibm").removesuffix("v2").strip("_")
