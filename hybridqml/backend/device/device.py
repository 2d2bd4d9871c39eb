"""The PennyLane devices "hybridqml.qubit" and "hybridqml.aer": one front for all engines."""

from __future__ import annotations

import copy
import sys
from dataclasses import replace
from functools import lru_cache
from typing import Any, Self

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface
from qiskit.providers import BackendV2
from qiskit_aer.noise import NoiseModel

from hybridqml._inputs import whole_number
from hybridqml.backend.circuit import off_the_record
from hybridqml.backend.device import plugin_keywords
from hybridqml.backend.device.execution import Batch, Gradient, run_together
from hybridqml.backend.device.preprocess import Pipeline, memo_of, prepare, without_trained
from hybridqml.backend.device.settings import Settings
from hybridqml.backend.engines.engine import Engine, Experiment
from hybridqml.backend.program.dynamic import Postselect
from hybridqml.backend.program.readout import Readout
from hybridqml.backend.program.refusal import not_supported, second_derivative
from hybridqml.backend.qiskit.simulator import MAX_QUBITS
from hybridqml.backend.seeds import Stream

_SHAPES_KEPT = 64
_OWN_METHODS = ("best", "parameter-shift", "device")
_OWN_INTERFACES = (Interface.TORCH, Interface.AUTOGRAD, Interface.NUMPY, Interface.AUTO)


class Device(qml.devices.Device):
    """The device for training your own circuits, also known as `qml.device("hybridqml.qubit")`.

    A gradient is that of the parameter-shift rule, with the noise of its shots, and costs about as
    much as the adjoint method's. The tracker counts the circuits and shots that hardware would run.

    Args:
        wires: A number of wires, or their labels. By default, those of each circuit.
        shots: PennyLane's older way to set shots. Prefer `qml.set_shots` on the QNode.
        seed: Seeds every shot. Successive calls draw fresh ones.
        noise_model: A `qml.NoiseModel`, or Qiskit Aer's, whose qubit i is the device's i-th wire.
        backend: A device's snapshot, such as `FakeTorino()` or `"torino"`. Circuits are routed
            to it, and meet its gate and read-out errors.
        gradient_noise: `"normal"` draws a gradient's shot noise with the right mean and
            covariance, from one backward sweep. `"sampled"` draws real counts for every shifted
            circuit. `"auto"` samples below 100 shots. Values are always sampled.
        max_qubits: The widest state to simulate. Noise needs a density matrix, which halves it.
            Past that half, each shot's errors are drawn on a state vector, which is far slower.

    Examples:
        >>> import pennylane as qml, torch
        >>> @qml.qnode(qml.device("hybridqml.qubit", wires=1, seed=0), shots=10_000)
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
        noise_model: NoiseModel | qml.NoiseModel | None = None,
        backend: BackendV2 | str | None = None,
        gradient_noise: str = "auto",
        max_qubits: int = MAX_QUBITS,
    ) -> None:
        settings = Settings.checked(noise_model, backend, max_qubits, gradient_noise)
        self._start(wires, shots, seed, settings)

    def _start(self, wires: Any, shots: Any, seed: int | None, settings: Settings) -> None:
        super().__init__(wires=wires, shots=shots)
        seed = None if seed is None else whole_number(seed, "seed", minimum=0)
        self._settings, self._stream, self._seed = settings, Stream(seed), seed
        self._engine_for = lru_cache(_SHAPES_KEPT)(settings.engine_for)

    @property
    def name(self) -> str:
        """The name that `qml.device` takes."""
        return "hybridqml.qubit"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_engine_for"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        # Copies of a seeded device draw the same shots, and those of any other do not.
        position, self._stream = self._stream.position, Stream(self._seed)
        self._stream.position = position
        self._engine_for = lru_cache(_SHAPES_KEPT)(self._settings.engine_for)

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: Any = None
    ) -> bool:
        """Claim plain first derivatives. PennyLane takes any others, a shifted tape at a time."""
        config = execution_config
        is_exact = circuit is None or not circuit.shots
        return config is None or (
            (
                config.gradient_method in _OWN_METHODS
                or (config.gradient_method == "adjoint" and is_exact)
            )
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
        """Return the transforms that check and decompose a tape."""
        is_own = bool(execution_config and execution_config.use_device_gradient)
        mode = execution_config and execution_config.mcm_config.postselect_mode
        pipeline = Pipeline()
        if self._settings.added_noise is not None:
            pipeline.add_transform(qml.add_noise, self._settings.added_noise)
        pipeline.add_transform(prepare, self.wires, self._settings, is_own, mode == "fill-shots")
        return pipeline

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        """Return each tape's result. Tapes of one shape run together."""
        if isinstance(circuits, qml.tape.QuantumScript):
            return self.execute([circuits], execution_config)[0]
        readouts: dict[Any, Readout] = {}
        batches = [self._batch(tape, readouts) for tape in circuits]
        alike: dict[Any, list[Batch]] = {}
        for batch in batches:
            alike.setdefault((batch.experiment, batch.shots), []).append(batch)
        results: dict[Batch, Any] = {}
        for group in alike.values():
            found = run_together(self._engine(group[0].experiment), group, self._stream)
            results.update(zip(group, found, strict=True))
        if self.tracker.active:
            self._track(batches=1)
            for tape, batch in zip(circuits, batches, strict=True):
                resources = without_trained(tape).specs["resources"]
                cost = batch.cost_of(len(batch.table))
                self._track(simulations=1, results=results[batch], resources=resources, **cost)
        return tuple(results[batch] for batch in batches)

    def compute_vjp(
        self, circuits: Any, cotangents: Any, execution_config: ExecutionConfig | None = None
    ) -> Any:
        """Return the gradient of each tape's trained values."""
        is_torch = execution_config and execution_config.interface == Interface.TORCH
        if is_torch and sys.modules["torch"].is_grad_enabled():  # that is, under create_graph
            raise second_derivative()
        if isinstance(circuits, qml.tape.QuantumScript):
            return self.compute_vjp([circuits], [cotangents], execution_config)[0]
        self._track(vjp_batches=1, vjps=len(circuits))
        return tuple(map(self._vjp, circuits, cotangents))

    def _vjp(self, tape: Any, cotangent: Any) -> tuple[Any, ...]:
        if (memo := memo_of(tape)) is None:
            if tape.trainable_params:
                raise not_supported("A gradient without preprocessing", "Use qml.execute.")
            return ()
        if memo.gradient is None:
            self._batch(tape, {})
        batch = memo.gradient.batch
        gradient, rows = memo.gradient.vjp(self._engine(batch.experiment), cotangent, self._stream)
        self._track(**batch.cost_of(rows))
        return (gradient,)

    def _batch(self, tape: Any, readouts: dict[Any, Readout]) -> Batch:
        """Return a tape's batch, and leave it in the memo for the backward pass."""
        with off_the_record():
            tape, memo = without_trained(tape), memo_of(tape)
            self._settings.require_room(tape)
            wires = self._settings.wires_of(tape, self.wires)
            # PennyLane's shifted tapes share their measurements.
            markers = [gate for gate in tape.operations if isinstance(gate, Postselect)]
            selection = tuple(
                pair
                for m in markers
                for pair in zip(m.wires, m.hyperparameters["bits"], strict=True)
            )
            key = *map(id, tape.measurements), bool(tape.shots), wires, selection
            if key not in readouts:
                readouts[key] = Readout(tape.measurements, bool(tape.shots), wires, selection)
            batch = Batch(tape, wires, readouts[key])
        if memo is not None:
            memo.gradient = Gradient(batch, memo.slots, self._settings.may_sweep(batch.entries))
        return batch

    def _engine(self, experiment: Experiment) -> Engine:
        with off_the_record():
            return self._engine_for(experiment)

    def _reseeded(self, seed: int) -> Self:
        """Return a device with other shots and its own tracker, which shares the engines."""
        fresh = copy.copy(self)
        fresh._seed, fresh._stream, fresh._engine_for = seed, Stream(seed), self._engine_for
        fresh.tracker = qml.Tracker()
        return fresh

    def _track(self, **counts: Any) -> None:
        if self.tracker.active:
            self.tracker.update(**counts)
            self.tracker.record()


class AerDevice(Device):
    """The same device held to Qiskit Aer, also known as `qml.device("hybridqml.aer")`.

    Circuits that differ only in their angles are translated once, and go to Aer as one job. That
    covers the rows of a batch and every shifted circuit of a gradient. It is slower than `Device`,
    and serves as its reference.

    Args:
        wires: A number of wires, or their labels. By default, those of each circuit.
        shots: PennyLane's older way to set shots. Prefer `qml.set_shots` on the QNode.
        seed: Seeds every shot. Successive calls draw fresh ones.
        noise_model: As for `Device`.
        backend: As for `Device`. The name of one of Aer's simulators means no device.
        max_qubits: As for `Device`.
        **keywords: Those of `qiskit.aer`. `seed_simulator` is `seed`. `method`,
            `optimization_level` and `seed_transpiler` change nothing: gates run as written.

    Examples:
        >>> import pennylane as qml
        >>> device = qml.device("hybridqml.aer", wires=1, method="statevector")
        >>> float(qml.QNode(lambda: qml.expval(qml.Z(0)), device)())
        1.0
    """

    def __init__(
        self,
        wires: Any = None,
        *,
        shots: Any = None,
        seed: int | None = None,
        noise_model: NoiseModel | qml.NoiseModel | None = None,
        backend: BackendV2 | str | None = None,
        max_qubits: int = MAX_QUBITS,
        **keywords: Any,
    ) -> None:
        if isinstance(backend, str) and backend in plugin_keywords.SIMULATORS:
            backend = None
        settings = Settings.checked(noise_model, backend, max_qubits, "sampled")
        seed = plugin_keywords.seed_among(seed, keywords)
        self._start(wires, shots, seed, replace(settings, on_aer=True))

    @property
    def name(self) -> str:
        """The name that `qml.device` takes."""
        return "hybridqml.aer"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_settings" not in state:  # as it was first released
            state = dict(state)
            fields = (state.pop(name) for name in ("_noise_model", "_backend", "_max_qubits"))
            state["_settings"] = Settings(*fields, gradient_noise="sampled", on_aer=True)  # type: ignore[misc]
            state["_stream"] = Stream(state["_seed"])
            state["_stream"].position = state.pop("_position")
        super().__setstate__(state)
