"""A device's settings, and what follows from them: its limits, and the engine for a circuit."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
from pennylane.measurements import (
    CountsMP,
    DensityMatrixMP,
    ProbabilityMP,
    SampleMeasurement,
    SampleMP,
    StateMP,
)
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator

from hybridqml._inputs import check_entries, whole_number
from hybridqml.backend.engines import statevector
from hybridqml.backend.engines.aer import IdealAer, NoisyAer
from hybridqml.backend.engines.compiled import gates_under, with_noise
from hybridqml.backend.engines.engine import Engine, Experiment
from hybridqml.backend.program.refusal import not_supported
from hybridqml.backend.qiskit import routing
from hybridqml.backend.qiskit.noise import check_noise_model
from hybridqml.backend.qiskit.simulator import too_wide
from hybridqml.backend.qiskit.snapshots import is_simulated, snapshot_named
from hybridqml.errors import InputError, LimitError

_GRADIENT_NOISES = ("auto", "normal", "sampled")
_FEWEST_NORMAL_SHOTS = 100
_ALWAYS_FITS_QUBITS = 20


@dataclass(frozen=True)
class Settings:
    """What `Device` was given, checked. `on_aer` holds every simulation to Aer."""

    noise_model: Any
    backend: BackendV2 | None
    max_qubits: int
    gradient_noise: str
    on_aer: bool = False

    @classmethod
    def checked(
        cls, noise_model: Any, backend: Any, max_qubits: int, gradient_noise: str
    ) -> Settings:
        """Return the settings for a user's arguments."""
        if gradient_noise not in _GRADIENT_NOISES:
            raise InputError(
                f"gradient_noise must be one of {_GRADIENT_NOISES}, not {gradient_noise!r}."
            )
        if noise_model is not None and backend is not None:
            raise InputError("A backend brings its own noise. Pass it or noise_model, not both.")
        if isinstance(backend, str):
            backend = snapshot_named(backend)
        if backend is not None and not is_simulated(backend):
            raise InputError(
                f"backend must be a device's snapshot, such as FakeTorino(), not {backend!r}."
            )
        if isinstance(backend, AerSimulator | BasicSimulator) and backend.coupling_map is None:
            # There is nothing to route to, and routing would rewrite the gates that have errors.
            noise_model, backend = getattr(backend.options, "noise_model", None), None
        if noise_model is not None:
            check_noise_model(noise_model)
            gates_under(noise_model)
            noise_model = None if noise_model.is_ideal() else copy.deepcopy(noise_model)
        return cls(noise_model, backend, whole_number(max_qubits, "max_qubits"), gradient_noise)

    @property
    def is_noisy(self) -> bool:
        """Whether the device has noise of its own."""
        return self.noise_model is not None or self.backend is not None

    def may_sweep(self, shots: Sequence[int | None]) -> bool:
        """Return whether a gradient at these shots may come from a backward sweep."""
        if None in shots or self.gradient_noise == "normal":
            return True
        return self.gradient_noise == "auto" and min(filter(None, shots)) >= _FEWEST_NORMAL_SHOTS

    def engine_for(self, experiment: Experiment) -> Engine:
        """Compile an experiment."""
        if not self.is_noisy:
            return IdealAer(experiment) if self.on_aer else statevector.StateVector(experiment)
        compiled, model = with_noise(experiment, self.noise_model, self.backend)
        self._require_qubits(len(compiled.used), cost=2)
        return NoisyAer(experiment, compiled, model)

    def wires_of(self, tape: Any, device_wires: Any) -> tuple[Any, ...]:
        """Return the wires to simulate. A noise model tells its qubits apart by their numbers."""
        used = list(tape.wires) or [0]
        if self.noise_model is None:
            return tuple(used)
        are_numbers = all(isinstance(wire, int | np.integer) and wire >= 0 for wire in used)
        known = device_wires or range(max(used) + 1 if are_numbers else 0)
        return tuple(dict.fromkeys([*known, *used]))

    def require_room(self, tape: Any) -> None:
        """Refuse a tape whose state or results would be too large."""
        self._require_qubits(tape.num_wires, 2 if self.is_noisy else 1)
        if self.backend and tape.num_wires > (usable := routing.connected_qubits(self.backend)):
            raise LimitError(
                f"This circuit needs {tape.num_wires} qubits, and {self.backend.name} has "
                f"{usable} that are connected. Use fewer wires, or a larger device."
            )
        for each in tape.measurements:
            if self.is_noisy and not isinstance(each, SampleMeasurement):
                raise not_supported(f"{each} under noise", "Use qml.probs or qml.expval.")
            if isinstance(each, SampleMP | CountsMP):
                size = tape.shots.total_shots or 1, len(each.wires)
                check_entries((tape.batch_size or 1, *size), f"The result of {each}")
            elif isinstance(each, DensityMatrixMP):
                check_entries((tape.batch_size or 1, 4 ** len(each.wires)), f"The result of {each}")
            elif isinstance(each, ProbabilityMP | StateMP):
                check_entries((tape.batch_size or 1, 2 ** len(each.wires)), f"The result of {each}")

    def _require_qubits(self, qubits: int, cost: int) -> None:
        if qubits * cost > self.max_qubits:
            reason = too_wide(qubits, self.max_qubits // cost, cost)
            raise LimitError(
                f"This circuit needs {qubits} qubits {reason}. "
                "Use fewer wires, or raise the device's max_qubits."
            )
        if qubits * cost <= _ALWAYS_FITS_QUBITS or self.on_aer:
            return
        needed = statevector.COPIES * 16 * 2 ** (qubits * cost)
        if needed > (free := psutil.virtual_memory().available):
            raise LimitError(
                f"Training on {qubits} qubits takes up to {needed / 2**30:.1f} GiB, and this "
                f"machine has {free / 2**30:.1f} GiB free. Use fewer wires, or free some memory."
            )
