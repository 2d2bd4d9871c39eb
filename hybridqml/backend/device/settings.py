"""A device's settings, and the limits that follow from them."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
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

from hybridqml._inputs import check_entries, one_of, whole_number
from hybridqml.backend.engines import statevector
from hybridqml.backend.engines.compiled import gates_under
from hybridqml.backend.options import Backend
from hybridqml.backend.program.dynamic import Postselect, qubits_among
from hybridqml.backend.program.shape import is_unitary
from hybridqml.backend.qiskit import routing
from hybridqml.backend.qiskit.noise import check_noise_model
from hybridqml.backend.qiskit.simulator import too_wide
from hybridqml.backend.qiskit.snapshots import is_simulated, snapshot_named
from hybridqml.errors import InputError, LimitError

_GRADIENT_NOISES = ("auto", "normal", "sampled")
_NOISE_LEVELS = {False: 0, "readout": 1, True: 2}
_FEWEST_NORMAL_SHOTS = 100
_ALWAYS_FITS_QUBITS = 20


@dataclass(frozen=True)
class Settings:
    """What `Device` was given, checked.

    Attributes:
        noise_model: Aer's.
        backend: The device to which circuits are routed, simulated or not.
        added_noise: PennyLane's noise model, which puts channels into each circuit.
        hardware: Where jobs go, unless circuits are simulated here.
        noise_levels: 0 without mitigation, 1 to correct the read-out, and 2 to extrapolate too.
        default_shots: Those of the user's `Backend`, for a QNode without any.
        on_aer: Hold every simulation to Aer.
    """

    noise_model: Any
    backend: BackendV2 | None
    max_qubits: int
    gradient_noise: str
    added_noise: Any = None
    hardware: Backend | None = None
    noise_levels: int = 0
    initial_layout: Mapping[Any, int] | None = None
    default_shots: int | None = None
    grouping: str = "qubitwise"
    allocation: str = "equal"
    on_aer: bool = False

    @classmethod
    def checked(
        cls,
        wires: Any,
        noise_model: Any,
        backend: Any,
        mitigate: bool | str,
        initial_layout: Any,
        gradient_noise: str,
        grouping: str,
        allocation: str,
        max_qubits: int,
    ) -> Settings:
        """Return the settings for a user's arguments."""
        if not isinstance(mitigate, Hashable) or mitigate not in _NOISE_LEVELS:
            raise InputError(f"mitigate must be False, 'readout' or True, not {mitigate!r}.")
        added_noise = None
        if isinstance(noise_model, qml.NoiseModel):
            added_noise, noise_model = noise_model, None
        if noise_model is not None and backend is not None:
            raise InputError("A backend brings its own noise. Pass it or noise_model, not both.")
        default_shots = backend.shots if isinstance(backend, Backend) else None
        backend, hardware = _device_and_jobs(backend)
        is_plain = isinstance(backend, AerSimulator | BasicSimulator) and not backend.coupling_map
        if is_plain and hardware is None:
            # There is nothing to route to, and routing would rewrite the gates that have errors.
            noise_model, backend = getattr(backend.options, "noise_model", None), None
        if noise_model is not None:
            check_noise_model(noise_model)
            gates_under(noise_model)
            noise_model = None if noise_model.is_ideal() else copy.deepcopy(noise_model)
        return cls(
            noise_model,
            backend,
            whole_number(max_qubits, "max_qubits"),
            one_of(gradient_noise, "gradient_noise", _GRADIENT_NOISES),
            added_noise,
            hardware,
            0 if noise_model is None and backend is None else _NOISE_LEVELS[mitigate],
            None if initial_layout is None else _checked_layout(initial_layout, wires, backend),
            default_shots,
            one_of(grouping, "grouping", ("qubitwise", "commuting")),
            one_of(allocation, "allocation", ("equal", "variance")),
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Settings:
        return self  # nothing in it changes, and a provider's device cannot be copied

    @property
    def is_noisy(self) -> bool:
        """Whether the device has noise of its own."""
        return self.noise_model is not None or self.backend is not None

    def may_sweep(self, shots: Sequence[int | None]) -> bool:
        """Return whether a gradient at these shots may come from a backward sweep."""
        if None in shots or self.gradient_noise == "normal":
            return True
        return self.gradient_noise == "auto" and min(filter(None, shots)) >= _FEWEST_NORMAL_SHOTS

    def layout_of(self, wires: Sequence[Any]) -> list[int] | None:
        """Return the qubit that the user chose for each of these wires."""
        if self.initial_layout is None:
            return None
        if missing := [wire for wire in qubits_among(wires) if wire not in self.initial_layout]:
            raise InputError(f"initial_layout has no qubit for the wires {missing}. Add those.")
        return [self.initial_layout[wire] for wire in qubits_among(wires)]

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
        if self.hardware is None:
            self.require_qubits(qubits, 2 if is_mixed and not tape.shots else 1)
        elif not tape.shots:
            raise InputError("Hardware needs shots. Use qml.set_shots(qnode, 1000).")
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

    def require_qubits(self, qubits: int, cost: int) -> None:
        """Refuse a state that is too large. `cost` is 2 for a density matrix, and otherwise 1."""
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


def _device_and_jobs(backend: Any) -> tuple[Any, Backend | None]:
    """Return the Qiskit backend, and the `Backend` for its jobs unless it is simulated here."""
    if isinstance(backend, str):
        backend = snapshot_named(backend)
    if backend is None or is_simulated(backend):
        return backend, None
    if isinstance(backend, BackendV2):
        return backend, Backend(backend, shots=1)
    if isinstance(backend, Backend) and isinstance(backend.device, BackendV2):
        return backend.device, backend
    raise InputError(
        "backend must be a snapshot's name, a Qiskit backend or an hq.Backend of one, "
        f"not {backend!r}."
    )


def _checked_layout(layout: Any, wires: Any, backend: Any) -> dict[Any, int]:
    if not isinstance(layout, Mapping):
        if not isinstance(layout, Sequence | np.ndarray):
            raise InputError(
                "initial_layout must be a list of qubits, or a dict from wires to them."
            )
        layout = dict(zip(range(len(layout)) if wires is None else wires, layout, strict=False))
    qubits = [whole_number(qubit, "A qubit of initial_layout", 0) for qubit in layout.values()]
    if len(set(qubits)) < len(qubits):
        raise InputError(f"initial_layout has a qubit twice in {qubits}. Give each wire its own.")
    if backend is not None and max(qubits, default=0) >= backend.num_qubits:
        raise InputError(
            f"initial_layout must be within the {backend.num_qubits} qubits of {backend.name}."
        )
    return dict(zip(layout, qubits, strict=True))
