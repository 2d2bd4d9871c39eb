"""Choosing and building the engine for each experiment on one device."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from hybridqml.backend.device.settings import Settings
from hybridqml.backend.engines import compiled as compiling
from hybridqml.backend.engines.aer import IdealAer, NoisyAer
from hybridqml.backend.engines.calibration import CALIBRATION_SHOTS, Calibration
from hybridqml.backend.engines.channels import Channels
from hybridqml.backend.engines.compiled import Compiled
from hybridqml.backend.engines.density import DensityMatrix
from hybridqml.backend.engines.engine import DeviceExperiment, Engine
from hybridqml.backend.engines.hardware import Connection, Hardware
from hybridqml.backend.engines.mitigated import Mitigated
from hybridqml.backend.engines.statevector import StateVector
from hybridqml.backend.engines.trajectories import Trajectories
from hybridqml.backend.options import job_runner
from hybridqml.backend.program.refusal import not_supported
from hybridqml.backend.program.shape import Shape, is_unitary
from hybridqml.backend.qiskit import routing
from hybridqml.backend.qiskit.snapshots import noise_on
from hybridqml.backend.qiskit.translate import to_elementary
from hybridqml.errors import LimitError

_SHAPES_KEPT = 64


class Engines:
    """Compiles each shape once, and keeps what the device has learnt about its qubits.

    Attributes:
        calibration: From shots. A simulation without shots has an exact one beside it.
        connection: The way to hardware, if that is where circuits run.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self._layouts = settings, dict[Any, Any]()
        self.calibration = Calibration(expires=settings.hardware is not None)
        self._exact_calibration = Calibration(expires=False)
        calibration = self.calibration if settings.noise_levels else None
        self.connection = Connection(settings.hardware, calibration) if settings.hardware else None
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.endswith("_for")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.engine_for = lru_cache(_SHAPES_KEPT)(self._engine)
        self.compiled_for = lru_cache(_SHAPES_KEPT)(self._compiled)

    def _engine(self, experiment: DeviceExperiment) -> Engine:
        settings = self._settings
        if self.connection:
            return self._on_hardware(experiment, self.connection)
        if not settings.is_noisy and all(map(is_unitary, experiment.shape.gates)):
            return IdealAer(experiment) if settings.on_aer else StateVector(experiment)
        compiled = self.compiled_for(experiment)
        model = self._model_on(compiled[0].used)
        levels = [self._simulator(experiment, each, model) for each in compiled]
        if not settings.noise_levels:
            return levels[0]
        return Mitigated(levels, compiled[0].read, self.calibration, self._calibrated)

    def _compiled(self, experiment: DeviceExperiment) -> list[Compiled]:
        """Return the circuits, and for an extrapolation their tripled copies."""
        settings, backend = self._settings, self._settings.backend
        if backend is None:
            compiled = compiling.compile_for_model(experiment, settings.noise_model)
        else:
            layout = settings.layout_of(experiment.wires)
            compiled = compiling.compile_for_backend(experiment, backend, layout, self._layouts)
        has_pairs = any(each.num_nonlocal_gates() for each in (compiled.body, *compiled.tails))
        if settings.noise_levels < 2 or not has_pairs:
            return [compiled]
        return [compiled, compiling.amplified(compiled, self._in_own_gates)]

    def _in_own_gates(self, circuit: QuantumCircuit) -> QuantumCircuit:
        if (backend := self._settings.backend) is not None:
            return routing.in_device_gates(circuit, backend, backend.target)
        gates = compiling.gates_under(self._settings.noise_model)
        return to_elementary(circuit, gates, optimize=False)

    def _model_on(self, qubits: list[int]) -> Any:
        backend = self._settings.backend
        return self._settings.noise_model if backend is None else noise_on(backend, set(qubits))

    def _simulator(self, experiment: DeviceExperiment, compiled: Compiled, model: Any) -> Engine:
        settings, qubits, channels = self._settings, len(compiled.used), None
        settings.require_qubits(qubits, cost=1)
        is_for_aer = settings.on_aer and all(map(is_unitary, experiment.shape.gates))
        if 2 * qubits <= settings.max_qubits and not is_for_aer:
            channels = Channels(compiled, model)
        try:
            settings.require_qubits(qubits + (channels.records if channels else 0), cost=2)
        except LimitError as error:
            return Trajectories(experiment, compiled, model, str(error))
        if channels and not settings.on_aer:
            return DensityMatrix(experiment, compiled, channels)
        return NoisyAer(experiment, compiled, model, channels)

    def _on_hardware(self, experiment: DeviceExperiment, connection: Connection) -> Engine:
        unrouted, bases = compiling.translated(experiment), range(len(experiment.bases))
        if unrouted.channels:
            raise not_supported("A channel on hardware", "Leave it out, or use a snapshot.")

        def route() -> list[QuantumCircuit]:
            return [each.measured(b) for each in self.compiled_for(experiment) for b in bases]

        facts = self._settings.layout_of(experiment.wires), self._settings.noise_levels > 1
        logical = [unrouted.measured(basis) for basis in bases]
        circuits = job_runner(connection.backend).routed(facts, logical, route)
        levels = [
            Hardware(experiment, unrouted, circuits[start : start + len(bases)], connection)
            for start in range(0, len(circuits), len(bases))
        ]
        if not self._settings.noise_levels:
            return levels[0]
        return Mitigated(levels, levels[0].read, self.calibration, None)

    def _calibrated(
        self, qubits: list[int], has_shots: bool, generator: np.random.Generator
    ) -> Calibration:
        """Simulate the two calibration circuits if they are due. Their qubits are independent."""
        calibration = self.calibration if has_shots else self._exact_calibration
        if calibration.is_due(qubits):
            model = self._model_on(qubits)
            ones = np.transpose([self._chances_of_one(qubit, model) for qubit in qubits]).clip(0, 1)
            if has_shots:
                ones = generator.binomial(CALIBRATION_SHOTS, ones.round(12)) / CALIBRATION_SHOTS
            calibration.record(qubits, ones, 0.0)
        return calibration

    def _chances_of_one(self, qubit: int, model: Any) -> list[float]:
        idle, flip = QuantumCircuit(qubit + 1), QuantumCircuit(qubit + 1)
        flip.x(qubit)
        compiled = Compiled(idle, [idle, self._in_own_gates(flip)], [], [[qubit]] * 2, [], {}, {})
        nothing = DeviceExperiment(Shape((), [], [0]), (), ())
        engine = DensityMatrix(nothing, compiled, Channels(compiled, model))
        return [each[0, 1] for each in engine.probabilities(np.empty((1, 0)))]
