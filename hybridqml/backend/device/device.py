"""The PennyLane devices "hybridqml.qubit" and "hybridqml.aer": one front for all engines."""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface
from qiskit.providers import BackendV2
from qiskit_aer.noise import NoiseModel

from hybridqml._inputs import whole_number
from hybridqml.backend.circuit import off_the_record
from hybridqml.backend.device.allocation import Allocation
from hybridqml.backend.device.execution import Batch, Gradient, run_together
from hybridqml.backend.device.fallback import after_own_gates
from hybridqml.backend.device.preprocess import Pipeline, memo_of, prepare, without_trained
from hybridqml.backend.device.selection import Engines
from hybridqml.backend.device.settings import Settings
from hybridqml.backend.engines.calibration import CALIBRATION_SHOTS
from hybridqml.backend.engines.engine import DeviceExperiment, Engine
from hybridqml.backend.internals import has_generator, with_own_generator
from hybridqml.backend.options import Backend
from hybridqml.backend.program.dynamic import selection_in
from hybridqml.backend.program.readout import Readout
from hybridqml.backend.program.refusal import not_supported, second_derivative
from hybridqml.backend.qiskit.simulator import MAX_QUBITS
from hybridqml.backend.seeds import Stream
from hybridqml.backend.together import together
from hybridqml.errors import InputError

_SHARED_KEYWORDS = ("mitigate", "initial_layout", "grouping", "allocation")
_OWN_METHODS: tuple[str, ...] = ("best", "parameter-shift", "device")
_OWN_INTERFACES = (Interface.TORCH, Interface.AUTOGRAD, Interface.NUMPY, Interface.AUTO)


class Device(qml.devices.Device):
    """The device for training your own circuits, also known as `qml.device("hybridqml.qubit")`.

    A gradient is that of the parameter-shift rule, with the noise of its shots, and costs about as
    much as the adjoint method's. The tracker counts the circuits and shots that hardware would run.

    Every observable must be Hermitian. There is no gradient by the entries of `BasisRotation`, by
    an amplitude of zero that is not loaded into fresh wires, or in forward mode, and no second
    derivative of `SpecialUnitary`. `qml.state` cannot follow a mid-circuit measurement.
    Postselection has no `"fill-shots"` mode, and raises `TooFewShotsError` if it leaves no shot.

    Args:
        wires: A number of wires, or their labels. By default, those of each circuit.
        shots: PennyLane's older way to set shots. Prefer `qml.set_shots` on the QNode.
        seed: Seeds every shot. Successive calls draw fresh ones.
        noise_model: A `qml.NoiseModel`, or Qiskit Aer's, whose qubit i is the device's i-th wire.
        backend: A device's snapshot, such as `FakeTorino()` or `"torino"`, whose errors are
            simulated. Any other Qiskit backend, or a `Backend` of one, gets jobs.
        mitigate: `"readout"` corrects the backend's read-out errors. `True` also runs each circuit
            with its two-qubit gates tripled, and extrapolates to no noise.
        initial_layout: The backend's qubit for each wire, as a list or a dictionary.
        gradient_noise: `"normal"` draws a gradient's shot noise with the right mean and
            covariance, from one backward sweep. `"sampled"` draws real counts for every shifted
            circuit. `"auto"` samples below 100 shots. Values are always sampled.
        grouping: `"qubitwise"` reads terms together if they commute on each qubit. `"commuting"`
            does so for any that commute, in far fewer groups, each after a Clifford circuit.
        allocation: `"equal"` gives each group the QNode's shots. `"variance"` shares the same total
            by the groups' standard deviations in earlier calls.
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
        backend: BackendV2 | Backend | str | None = None,
        mitigate: bool | str = False,
        initial_layout: Sequence[int] | Mapping[Any, int] | None = None,
        gradient_noise: str = "auto",
        grouping: str = "qubitwise",
        allocation: str = "equal",
        max_qubits: int = MAX_QUBITS,
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        if seed is None and isinstance(backend, Backend):
            seed = backend.seed
        self._seed = None if seed is None else whole_number(seed, "seed", minimum=0)
        self._settings = Settings.checked(
            self.wires,
            noise_model,
            backend,
            mitigate,
            initial_layout,
            gradient_noise,
            grouping,
            allocation,
            max_qubits,
        )
        self._stream, self._engines = Stream(self._seed), Engines(self._settings)
        self._allocations: dict[Any, Allocation] = {}

    @property
    def name(self) -> str:
        """The name that `qml.device` takes."""
        return "hybridqml.qubit"

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        # Copies of a seeded device draw the same shots, and those of any other do not.
        position, self._stream = self._stream.position, Stream(self._seed)
        self._stream.position = position

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: Any = None
    ) -> bool:
        """Claim plain first derivatives. PennyLane takes any others, a shifted tape at a time."""
        config, methods = execution_config, _OWN_METHODS
        if circuit is None or not circuit.shots:
            methods += ("adjoint",)
        return config is None or (
            config.gradient_method in methods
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
        if getattr(config.gradient_method, "expand_transform", None):
            return replace(config, gradient_method=after_own_gates(config.gradient_method))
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
        pipeline = Pipeline()
        if self._settings.added_noise is not None:
            pipeline.add_transform(qml.add_noise, self._settings.added_noise)
        pipeline.add_transform(
            prepare, self.wires, self._settings, execution_config or ExecutionConfig()
        )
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
        is_simulated = self._settings.hardware is None
        runs = [
            partial(
                run_together, self._engine(group[0].experiment), group, self._stream, is_simulated
            )
            for group in alike.values()
        ]
        results: dict[Batch, Any] = {}
        for group, found in zip(alike.values(), self._each(runs), strict=True):
            results.update(zip(group, found, strict=True))
        if self.tracker.active:
            self._track(batches=1)
            for tape, batch in zip(circuits, batches, strict=True):
                resources = without_trained(tape).specs["resources"]
                cost = batch.cost_of(len(batch.table), self._engine(batch.experiment))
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
        pairs = zip(circuits, cotangents, strict=True)
        return tuple(self._each([partial(self._vjp, *pair) for pair in pairs]))

    def _each(self, runs: Sequence[Callable[[], Any]]) -> list[Any]:
        """Return each one's result. On hardware they wait for each other, and share their jobs."""
        is_shared = self._settings.hardware is not None and len(runs) > 1
        found = together(runs, "Running", "batch") if is_shared else [run() for run in runs]
        if circuits := self._engines.calibration.untracked:
            self._engines.calibration.untracked = 0
            self._track(
                executions=circuits, shots=circuits * CALIBRATION_SHOTS, calibrations=circuits
            )
        return found

    def _vjp(self, tape: Any, cotangent: Any) -> tuple[Any, ...]:
        if (memo := memo_of(tape)) is None:
            if tape.trainable_params:
                raise not_supported("A gradient without preprocessing", "Use qml.execute.")
            return ()
        if memo.gradient is None:
            self._batch(tape, {})
        batch = memo.gradient.batch
        engine = self._engine(batch.experiment)
        gradient, rows = memo.gradient.vjp(engine, cotangent, self._stream)
        self._track(**batch.cost_of(rows, engine))
        return (gradient,)

    def _batch(self, tape: Any, readouts: dict[Any, Readout]) -> Batch:
        """Return a tape's batch, and leave it in the memo for the backward pass."""
        with off_the_record():
            tape, memo = without_trained(tape), memo_of(tape)
            self._settings.require_room(tape)
            wires = self._settings.wires_of(tape, self.wires)
            selection = selection_in(tape.operations)
            # PennyLane's shifted tapes share their measurements.
            key = *map(id, tape.measurements), bool(tape.shots), wires, selection
            if key not in readouts:
                readouts[key] = Readout(
                    tape.measurements, bool(tape.shots), wires, selection, self._settings.grouping
                )
            batch = Batch(tape, wires, readouts[key])
        if self._settings.allocation == "variance":
            batch.allocate(self._allocations)
        if memo is not None:
            memo.gradient = Gradient(batch, memo.slots, self._settings.may_sweep(batch.entries))
        return batch

    def _engine(self, experiment: DeviceExperiment) -> Engine:
        with off_the_record():
            return self._engines.engine_for(experiment)

    def _reseeded(self, seed: int) -> Self:
        """Return a device with other shots and its own tracker, which shares the engines."""
        fresh = copy.copy(self)
        fresh._seed, fresh._stream, fresh._allocations = seed, Stream(seed), {}
        if self._settings.noise_levels and self._settings.hardware is None:
            fresh._engines = Engines(self._settings)  # a calibration has shots of its own
        fresh.tracker = qml.Tracker()
        return fresh

    def _track(self, **counts: Any) -> None:
        if self.tracker.active:
            self.tracker.update(**counts)
            self.tracker.record()


# `AerDevice` takes the keywords of `qiskit.aer`, for programs that change only the device's name.
_AER_METHODS = ("automatic", "statevector", "density_matrix")
# Aer's names for simulators whose results are those of this device.
_AER_SIMULATORS = (
    "aer_simulator",
    "aer_simulator_statevector",
    "aer_simulator_density_matrix",
    "qasm_simulator",
    "statevector_simulator",
)

_PASS_A_DEVICE = (
    "Pass the device that has them, as in backend='torino' or backend=GenericBackendV2(...)."
)
_INSTEAD = {
    "basis_gates": _PASS_A_DEVICE,
    "coupling_map": _PASS_A_DEVICE,
    "compile_backend": "Pass that device as backend=.",
    "max_memory_mb": "Limit the state with max_qubits=.",
    "max_parallel_threads": "Set the environment variable OMP_NUM_THREADS.",
    "memory": "Return qml.sample() for single shots.",
}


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
        backend: A snapshot, as for `Device`. The name of one of Aer's simulators means no device.
        max_qubits: As for `Device`.
        **keywords: Any other of `Device` but `gradient_noise`, and those of `qiskit.aer`.
            `seed_simulator` is `seed`. `method`, `optimization_level` and `seed_transpiler` change
            nothing: gates run as written.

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
        if isinstance(backend, str) and backend in _AER_SIMULATORS:
            backend = None
        shared = {name: keywords.pop(name) for name in _SHARED_KEYWORDS if name in keywords}
        seed = _seed_among(seed, keywords)
        shared |= {"noise_model": noise_model, "backend": backend, "max_qubits": max_qubits}
        super().__init__(wires, shots=shots, seed=seed, gradient_noise="sampled", **shared)
        if self._settings.hardware is not None:
            raise InputError(
                "AerDevice simulates a snapshot. For jobs, use hq.Device(backend=...)."
            )
        self._settings = replace(self._settings, on_aer=True)
        self._engines = Engines(self._settings)

    @property
    def name(self) -> str:
        """The name that `qml.device` takes."""
        return "hybridqml.aer"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_settings" not in state:  # as it was first released
            state = dict(state)
            fields = (state.pop(name) for name in ("_noise_model", "_backend", "_max_qubits"))
            state["_settings"] = Settings(*fields, gradient_noise="sampled", on_aer=True)  # type: ignore[misc]
            state["_engines"], state["_allocations"] = Engines(state["_settings"]), {}
            state["_stream"] = Stream(state["_seed"])
            state["_stream"].position = state.pop("_position")
        super().__setstate__(state)


def parts_of(
    device: Device, tapes: Sequence[Any]
) -> tuple[Engines, list[tuple[Batch, Gradient | None, Engine]]]:
    """Return a device's engines, and all that it would run prepared tapes with."""
    batches = [device._batch(tape, {}) for tape in tapes]
    gradients = [memo.gradient if memo else None for memo in map(memo_of, tapes)]
    engines = [device._engine(batch.experiment) for batch in batches]
    return device._engines, list(zip(batches, gradients, engines, strict=True))


def stream_of(device: Device) -> Stream:
    """Return the stream from which a device draws its shots."""
    return device._stream


def settings_of(device: Any) -> Settings | None:
    """Return a device's settings, if it is one of ours."""
    return device._settings if isinstance(device, Device) else None


def reseeded(device: Any, seed: int) -> Any:
    """Return a device whose shots follow this seed, or the same one if it cannot be seeded."""
    if isinstance(device, Device):
        return device._reseeded(seed)
    return with_own_generator(device, seed) if has_generator(device) else device


def _seed_among(seed: int | None, keywords: dict[str, Any]) -> int | None:
    """Check the plugin's keywords, and return the seed, which may be one of them."""
    for name, value in keywords.items():
        if name == "method" and value not in _AER_METHODS:
            raise InputError(
                f"method={value!r} is not supported. Leave it out: a circuit runs on a state "
                "vector, or under noise on a density matrix."
            )
        if name == "optimization_level" and value not in (None, 0, 1, 2, 3):
            raise InputError(f"optimization_level must be from 0 to 3, not {value!r}.")
        if name not in ("method", "optimization_level", "seed_simulator", "seed_transpiler"):
            instead = _INSTEAD.get(name, "Leave it out, or use qml.device('qiskit.aer').")
            raise InputError(f"This device does not take {name}=. {instead}")
    if keywords.get("seed_simulator") is None:
        return seed
    if seed is not None and seed != keywords["seed_simulator"]:
        raise InputError("seed and seed_simulator are the same setting. Pass only one.")
    return whole_number(keywords["seed_simulator"], "seed_simulator", minimum=0)
