"""Any other PennyLane device, given by name or as a function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import pennylane as qml
from pennylane_qiskit import AerDevice
from pennylane_qiskit.qiskit_device import QiskitDevice

from hybridqml.backend.circuit import Circuit
from hybridqml.backend.internals import holds_state
from hybridqml.backend.options import Backend
from hybridqml.backend.qiskit.simulator import SAFE_OPTIONS
from hybridqml.backend.targets.device import makes_errors
from hybridqml.backend.targets.target import Reading, Target
from hybridqml.errors import InputError, warn_accuracy

_MIXED = "default.mixed"
_SIMULATORS = ("lightning.qubit", "default.qubit", _MIXED)


class Plugin(Target):
    """A device that runs the full circuits, and of whose noise nothing is known."""

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend)
        self.qubit_cost = 2 if backend.device == _MIXED else 1

    def device(self, qubits: int, seed: int = 0) -> Any:
        """Return the user's device, if it can be used."""
        choice = self._backend.device
        if choice == _MIXED:
            return qml.device(choice, wires=qubits, seed=seed)
        device = qml.device(choice, wires=qubits) if isinstance(choice, str) else choice(qubits)
        if not isinstance(device, qml.devices.Device | qml.devices.LegacyDevice):
            raise InputError(f"The device function returned {device!r}. Return a PennyLane device.")
        if device.wires is not None and not set(range(qubits)) <= set(device.wires):
            raise InputError(
                f"The device lacks the wires 0 to {qubits - 1}. Build it with wires=wires."
            )
        if holds_state(device) and device.backend.options.get("noise_model"):
            raise InputError(
                "A statevector device gives every shot the same noise trajectory. "
                "Pass the model as Backend(noise_model=..., shots=...) instead."
            )
        if isinstance(aer := getattr(device, "target_device", device), AerDevice):
            aer.run_args.update(SAFE_OPTIONS)
        return device

    def is_exact(self, qubits: int) -> bool:
        """Return whether it gives probabilities. Qiskit's devices sample 1,024 shots unasked."""
        device = self.device(qubits)
        return not (device.shots or (_is_qiskit(device) and not holds_state(device)))

    def draws_own_shots(self, qubits: int) -> bool:
        """Return false for a known simulator, which would draw from a global generator."""
        device = self.device(qubits)
        return not (device.name in _SIMULATORS or holds_state(device))

    def sample(
        self, circuits: Sequence[Circuit], shots: int, new_seed: Callable[[], int]
    ) -> list[Reading]:
        """Have the device draw the shots."""
        device = self.device(circuits[0].qubits)
        if _is_qiskit(device) and makes_errors(device.backend):
            warn_accuracy(
                "This PennyLane device is noisy, and its bias cannot be estimated from outside. "
                "Pass its Qiskit backend itself, as Backend(device.backend, shots=...)."
            )
        return super().sample(circuits, shots, new_seed)


def _is_qiskit(device: Any) -> bool:
    return isinstance(device, QiskitDevice) or holds_state(device) is not None
