"""A device's settings, and what follows from them: its limits, and the engine for a circuit."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
import psutil
from pennylane.measurements import (
    CountsMP,
    DensityMatrixMP,
    ProbabilityMP,
    SampleMP,
    StateMP,
)
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator

from hybridqml._inputs import check_entries, whole_number
from hybridqml.backend.engines import statevector
from hybridqml.backend.engines.aer import IdealAer, NoisyAer
from hybridqml.backend.engines.channels import Channels
from hybridqml.backend.engines.compiled import gates_under, with_noise
from hybridqml.backend.engines.density import DensityMatrix
from hybridqml.backend.engines.engine import Engine, Experiment
from hybridqml.backend.engines.trajectories import Trajectories
from hybridqml.backend.program.dynamic import Postselect, qubits_among
from hybridqml.backend.program.shape import is_unitary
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
    """What `Device` was given, checked.

    Attributes:
        noise_model: Aer's.
        added_noise: PennyLane's noise model, which puts channels into each circuit.
        on_aer: Hold every simulation to Aer.
    """

    noise_model: Any
    backend: BackendV2 | None
    max_qubits: int
    gradient_noise: str
    added_noise: Any = None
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
        added_noise = None
        if isinstance(noise_model, qml.NoiseModel):
            added_noise, noise_model = noise_model, None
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
        max_qubits = whole_number(max_qubits, "max_qubits")
        return cls(noise_model, backend, max_qubits, gradient_noise, added_noise)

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
        is_static = all(map(is_unitary, experiment.shape.gates))
        if is_static and not self.is_noisy:
            return IdealAer(experiment) if self.on_aer else statevector.StateVector(experiment)
        compiled, model = with_noise(experiment, self.noise_model, self.backend)
        qubits = len(compiled.used)
        self._require_qubits(qubits, cost=1)
        channels = None
        if 2 * qubits <= self.max_qubits and not (self.on_aer and is_static):
            channels = Channels(compiled, model)
        try:
            self._require_qubits(qubits + (channels.records if channels else 0), cost=2)
        except LimitError as error:
            return Trajectories(experiment, compiled, model, str(error))
        if channels and not self.on_aer:
            return DensityMatrix(experiment, compiled, channels)
        return NoisyAer(experiment, compiled, model, channels)

    def wires_of(self, tape: Any, device_wires: Any) -> tuple[Any, ...]:
        """Return the wires to simulate. A noise model tells its qubits apart by their numbers."""
        used = list(tape.wires) or [0]
        if self.noise_model is None:
            return tuple(used)
        qubits = qubits_among(used)
        are_numbers = all(isinstance(wire, int | np.integer) and wire >= 0 for wire in qubits)
        known = device_wires or range(max(qubits) + 1 if are_numbers else 0)
        return tuple(dict.fromkeys([*known, *used]))

    def require_room(self, tape: Any) -> None:
        """Refuse a tape whose state or results would be too large."""
        qubits = len(qubits_among(tape.wires))
        gates = (gate for gate in tape.operations if not isinstance(gate, Postselect))
        is_mixed = self.is_noisy or not all(map(is_unitary, gates))
        self._require_qubits(qubits, 2 if is_mixed and not tape.shots else 1)
        if self.backend and qubits > (usable := routing.connected_qubits(self.backend)):
            raise LimitError(
                f"This circuit needs {qubits} qubits, and {self.backend.name} has "
                f"{usable} that are connected. Use fewer wires, or a larger device."
            )
        for each in tape.measurements:
            if isinstance(each, SampleMP | CountsMP):
                size = tape.shots.total_shots or 1, len(each.wires)
                check_entries((tape.batch_size or 1, *size), f"The result of {each}")
            elif isinstance(each, DensityMatrixMP) or (is_mixed and isinstance(each, StateMP)):
                check_entries((tape.batch_size or 1, 4 ** len(each.wires)), f"The result of {each}")
            elif isinstance(each, ProbabilityMP | StateMP):
                check_entries((tape.batch_size or 1, 2 ** len(each.wires)), f"The result of {each}")

    def _require_qubits(self, qubits: int, cost: int) -> None:
        if qubits * cost > self.max_qubits:
            reason = too_wide(qubits, self.max_qubits // cost, cost)
            shots = "pass shots, " if qubits <= self.max_qubits else ""
            raise LimitError(
                f"This circuit needs {qubits} qubits {reason}. "
                f"Use fewer wires, {shots}or raise the device's max_qubits."
            )
        if qubits * cost <= _ALWAYS_FITS_QUBITS or self.on_aer:
            return
        needed = statevector.COPIES * 16 * 2 ** (qubits * cost)
        if needed > (free := psutil.virtual_memory().available):
            raise LimitError(
                f"Training on {qubits} qubits takes up to {needed / 2**30:.1f} GiB, and this "
                f"machine has {free / 2**30:.1f} GiB free. Use fewer wires, or free some memory."
            )
