"""The PennyLane device "hybridqml.aer"."""

from __future__ import annotations

import copy
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface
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
from qiskit_aer.noise import NoiseModel

from hybridqml._inputs import check_entries, whole_number
from hybridqml._locks import process_lock
from hybridqml.backend import routing
from hybridqml.backend.aer_device.execution import Batch, run_together
from hybridqml.backend.aer_device.measurements import Readout
from hybridqml.backend.aer_device.preprocess import Trained, prepare
from hybridqml.backend.aer_device.program import Experiment, Program, gates_under
from hybridqml.backend.aer_device.refusal import NAME, not_supported, second_derivative
from hybridqml.backend.circuit import off_the_record
from hybridqml.backend.noise import check_noise_model
from hybridqml.backend.simulator import MAX_QUBITS, too_wide
from hybridqml.backend.snapshots import is_simulated, snapshot_named
from hybridqml.errors import InputError, LimitError

_SHAPES_KEPT = 64
_OWN_METHODS = ("best", "parameter-shift", "device")
_OWN_INTERFACES = (Interface.TORCH, Interface.AUTOGRAD, Interface.NUMPY, Interface.AUTO)


class AerDevice(qml.devices.Device):
    """Qiskit Aer for training your own circuits, also known as `qml.device("hybridqml.aer")`.

    Circuits that differ only in their angles are translated once, and go to Aer as one job. That
    covers the rows of a batch and the shifted circuits of a gradient, which is always taken by
    parameter shift, as on hardware. Shots are drawn from the probabilities that Aer computes.

    Args:
        wires: A number of wires, or their labels. By default, those of each circuit.
        shots: PennyLane's older way to set shots. Prefer `qml.set_shots` on the QNode.
        seed: Seeds every shot. Successive calls draw fresh ones.
        noise_model: A Qiskit Aer `NoiseModel`. The device's i-th wire is its qubit i.
        backend: A device's snapshot, such as `FakeTorino()` or `"torino"`. Circuits are routed
            to it, and meet its gate and read-out errors without mitigation.
        max_qubits: The widest state to simulate. Noise needs a density matrix, which halves it.

    Examples:
        >>> import pennylane as qml, torch
        >>> @qml.qnode(qml.device("hybridqml.aer", wires=1, seed=0), shots=10_000)
        ... def circuit(angles):
        ...     qml.RX(angles, 0)
        ...     return qml.expval(qml.Z(0))
        >>> angles = torch.tensor([0.5, 1.5], requires_grad=True)
        >>> circuit(angles).sum().backward()
        >>> angles.grad.round(decimals=1)
        tensor([-0.5000, -1.0000])
    """

    def __init__(
        self,
        wires: Any = None,
        *,
        shots: Any = None,
        seed: int | None = None,
        noise_model: NoiseModel | None = None,
        backend: BackendV2 | str | None = None,
        max_qubits: int = MAX_QUBITS,
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        self._seed = None if seed is None else whole_number(seed, "seed", minimum=0)
        self._max_qubits, self._position = whole_number(max_qubits, "max_qubits"), 0
        if noise_model is not None and backend is not None:
            raise InputError("A backend brings its own noise. Pass it or noise_model, not both.")
        self._backend = snapshot_named(backend) if isinstance(backend, str) else backend
        if backend is not None and not is_simulated(self._backend):
            raise InputError(
                f"backend must be a device's snapshot, such as FakeTorino(), not {backend!r}."
            )
        if self._backend is not None and _is_unconstrained(self._backend):
            # There is nothing to route to, and routing would rewrite the gates that have errors.
            noise_model, self._backend = getattr(self._backend.options, "noise_model", None), None
        if noise_model is not None:
            check_noise_model(noise_model)
            gates_under(noise_model)
        is_ideal = noise_model is None or noise_model.is_ideal()
        self._noise_model = None if is_ideal else copy.deepcopy(noise_model)
        self.__setstate__({})

    @property
    def name(self) -> str:
        """The name that `qml.device` takes."""
        return NAME

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_program_for"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        require = partial(_require_qubits, limit=self._max_qubits, cost=2)
        compiled = partial(Program, self._noise_model, self._backend, require)
        self._program_for = lru_cache(_SHAPES_KEPT)(compiled)

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: Any = None
    ) -> bool:
        """Claim plain first derivatives. PennyLane takes any others, a shifted tape at a time."""
        config = execution_config
        return config is None or (
            config.gradient_method in _OWN_METHODS
            and config.interface in _OWN_INTERFACES
            and config.derivative_order == 1
            and not config.gradient_keyword_arguments
        )

    supports_vjp = supports_derivatives

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: Any = None
    ) -> ExecutionConfig:
        """Ask for the device's own vector-Jacobian product where it applies."""
        config = config or ExecutionConfig()
        if not self.supports_derivatives(config):
            return config
        return replace(
            config,
            gradient_method="device",
            use_device_gradient=True,
            use_device_jacobian_product=True,
            grad_on_execution=False,
        )

    def preprocess_transforms(self, execution_config: ExecutionConfig | None = None) -> Any:
        """Return the one transform that checks and decomposes a tape."""
        is_own = bool(execution_config and execution_config.use_device_gradient)
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(prepare, self.wires, self._require_room, is_own, self._is_noisy)
        return pipeline

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        """Return each tape's result. Tapes of one shape share their jobs."""
        if isinstance(circuits, qml.tape.QuantumScript):
            return self.execute([circuits], execution_config)[0]
        batches, results = self._batches(circuits), dict[Batch, Any]()
        alike: dict[Experiment, list[Batch]] = {}
        for batch in batches:
            alike.setdefault(batch.experiment, []).append(batch)
        for group in alike.values():
            found = run_together(self._program(group[0]), group, self._generator)
            results.update(zip(group, found, strict=True))
        if self.tracker.active:
            self._track(batches=1)
            for batch in batches:
                gates = batch.experiment.shape.gates
                resources = batch.tape.copy(operations=gates).specs["resources"]
                spent = _spent(batch, len(batch.table))
                self._track(simulations=1, results=results[batch], resources=resources, **spent)
        return tuple(results[batch] for batch in batches)

    def compute_vjp(
        self, circuits: Any, cotangents: Any, execution_config: ExecutionConfig | None = None
    ) -> Any:
        """Return the gradient of each tape's trained values, by shifting its table of angles."""
        is_torch = execution_config and execution_config.interface == Interface.TORCH
        if is_torch and sys.modules["torch"].is_grad_enabled():  # that is, under create_graph
            raise second_derivative()
        if isinstance(circuits, qml.tape.QuantumScript):
            return self.compute_vjp([circuits], [cotangents], execution_config)[0]
        self._track(vjp_batches=1, vjps=len(circuits))
        gradients: list[Any] = []
        for batch, cotangent in zip(self._batches(circuits), cotangents, strict=True):
            if not any(isinstance(gate, Trained) for gate in batch.tape.operations[-1:]):
                if batch.tape.trainable_params:
                    raise not_supported("A gradient without preprocessing", "Use qml.execute.")
                gradients.append(())
                continue
            gradient, rows = batch.vjp(self._program(batch), cotangent, self._generator)
            self._track(**_spent(batch, rows))
            gradients.append((gradient,))
        return tuple(gradients)

    @property
    def _is_noisy(self) -> bool:
        return self._noise_model is not None or self._backend is not None

    def _batches(self, tapes: Sequence[Any]) -> list[Batch]:
        readouts: dict[Any, Readout] = {}
        batches = []
        with off_the_record():
            for tape in tapes:
                self._require_room(tape)
                wires = self._wires_of(tape)
                # PennyLane's shifted tapes share their measurements.
                key = *map(id, tape.measurements), bool(tape.shots), wires[0]
                if key not in readouts:
                    readouts[key] = Readout(tape.measurements, bool(tape.shots), wires[0])
                batches.append(Batch(tape, wires, readouts[key]))
        return batches

    def _program(self, batch: Batch) -> Program:
        with off_the_record():
            return self._program_for(batch.experiment)

    def _wires_of(self, tape: Any) -> list[Any]:
        """Return the wires to simulate. A noise model tells its qubits apart by their numbers."""
        used = list(tape.wires) or [0]
        if self._noise_model is None:
            return used
        are_numbers = all(isinstance(wire, int | np.integer) and wire >= 0 for wire in used)
        known = self.wires or range(max(used) + 1 if are_numbers else 0)
        return list(dict.fromkeys([*known, *used]))

    def _require_room(self, tape: Any) -> None:
        _require_qubits(tape.num_wires, self._max_qubits, 1 + self._is_noisy)
        if self._backend and tape.num_wires > (usable := routing.connected_qubits(self._backend)):
            raise LimitError(
                f"This circuit needs {tape.num_wires} qubits, and {self._backend.name} has "
                f"{usable} that are connected. Use fewer wires, or a larger device."
            )
        for each in tape.measurements:
            if self._is_noisy and not isinstance(each, SampleMeasurement):
                raise not_supported(f"{each} under noise", "Use qml.probs or qml.expval.")
            if isinstance(each, SampleMP | CountsMP):
                size = tape.shots.total_shots or 1, len(each.wires)
                check_entries((tape.batch_size or 1, *size), f"The result of {each}")
            elif isinstance(each, DensityMatrixMP):
                check_entries((tape.batch_size or 1, 4 ** len(each.wires)), f"The result of {each}")
            elif isinstance(each, ProbabilityMP | StateMP):
                check_entries((tape.batch_size or 1, 2 ** len(each.wires)), f"The result of {each}")

    def _reseeded(self, seed: int) -> AerDevice:
        """Return a device with other shots and its own tracker, which shares the translations."""
        fresh = copy.copy(self)
        fresh._seed, fresh._position, fresh._program_for = seed, 0, self._program_for
        fresh.tracker = qml.Tracker()
        return fresh

    def _generator(self) -> np.random.Generator:
        with process_lock("streams"):
            self._position += 1
            return np.random.default_rng(
                None if self._seed is None else [self._seed, self._position]
            )

    def _track(self, **counts: Any) -> None:
        if self.tracker.active:
            self.tracker.update(**counts)
            self.tracker.record()


def _is_unconstrained(backend: BackendV2) -> bool:
    return isinstance(backend, AerSimulator | BasicSimulator) and backend.coupling_map is None


def _spent(batch: Batch, rows: int) -> dict[str, int]:
    """Return the circuits and shots that hardware would run for so many rows."""
    executions, shots = rows * max(len(batch.readout.bases), 1), batch.tape.shots.total_shots
    return {"executions": executions} | ({"shots": executions * shots} if shots else {})


def _require_qubits(qubits: int, limit: int, cost: int) -> None:
    if qubits * cost > limit:
        raise LimitError(
            f"This circuit needs {qubits} qubits {too_wide(qubits, limit // cost, cost)}. "
            "Use fewer wires, or raise the device's max_qubits."
        )
