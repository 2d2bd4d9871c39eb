"""Aer as an engine: a shape is compiled once, and all rows of its angles go as one job."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, Parameter, ParameterVector
from qiskit_aer.noise import NoiseModel

from hybridqml._inputs import Array
from hybridqml.backend.engines.channels import Channel, Channels, Rotation
from hybridqml.backend.engines.compiled import Compiled
from hybridqml.backend.engines.engine import DeviceExperiment, SimulatorEngine
from hybridqml.backend.program.bases import Basis
from hybridqml.backend.program.dynamic import qubits_among
from hybridqml.backend.qiskit import noise
from hybridqml.backend.qiskit.binding import Binding
from hybridqml.backend.qiskit.simulator import RowSimulator
from hybridqml.errors import JobError

# From this width, Aer's threads work on one state together, and not on a row each.
_SHARED_STATE_QUBITS = 14
_SMALL_QUBITS = 8  # up to here, what Aer reports of a circuit can cost more than simulating it
_BYTES_PER_JOB = 2**26
_BYTES_PER_ROW, _BYTES_PER_ANGLE, _BYTES_PER_OUTCOME = 12_000, 100, 40
_WORK_PER_JOB = 2**32  # gates times amplitudes: some seconds, since Ctrl-C waits for a job
# The most outcomes that one run saves. For further bases, the state is simulated again.
_OUTCOMES_PER_RUN = 2**20


class _Aer(SimulatorEngine):
    """Runs that each save the probabilities of some bases."""

    _runs: list[AerRun]

    def probabilities(self, table: Array) -> Iterator[Array]:
        """Yield each basis's probabilities."""
        angles = self.experiment.shape.angles(table)
        for run in self._runs:
            yield from run(angles)[0]


class IdealAer(_Aer):
    """A state vector, on which one simulation serves many bases."""

    def __init__(self, experiment: DeviceExperiment) -> None:
        super().__init__(experiment)
        # Qiskit counts the first qubit as the least significant, and PennyLane the last wire.
        self._qubit_of = {wire: qubit for qubit, wire in enumerate(reversed(experiment.wires))}
        self._columns = list(ParameterVector("x", experiment.shape.starts[-1]))
        self._source = experiment.shape.translated(self._columns, self._qubit_of, native=True)
        widest = max((len(basis.wires) for basis in experiment.bases), default=0)
        together, bases = max(_OUTCOMES_PER_RUN >> widest, 1), experiment.bases
        self._runs = [
            self._reading(bases[at : at + together]) for at in range(0, len(bases), together)
        ]
        outcomes = max(min(together, len(bases)) << widest, 2 ** len(self._qubit_of) // 4)
        self.rows_at_once = _rows_at_once(self._runs or [self._state_run], outcomes)

    def states(self, table: Array) -> Array:
        """Return each row's state vector."""
        (states,), phases = self._state_run(self.experiment.shape.angles(table))
        return states * np.exp(1j * phases)[:, None]

    @cached_property
    def _state_run(self) -> AerRun:
        binding = Binding(self._source, self._columns)
        binding.circuit.save_statevector(label="0")
        return AerRun(binding, 1, len(self._qubit_of))

    def _reading(self, bases: Sequence[Basis]) -> AerRun:
        binding, qubit_of = Binding(self._source, self._columns), self._qubit_of
        circuit = binding.circuit
        for label, basis in enumerate(bases):
            rotation = basis.rotation.translated(basis.angles, qubit_of, native=True)
            circuit.compose(Binding(rotation, []).circuit, inplace=True)
            circuit.save_probabilities([qubit_of[w] for w in basis.wires[::-1]], label=str(label))
            if basis is not bases[-1]:
                circuit.compose(Binding(rotation.inverse(), []).circuit, inplace=True)
        return AerRun(binding, len(bases), len(qubit_of))


class NoisyAer(_Aer):
    """A density matrix, simulated anew for each basis.

    Aer applies the noise model itself. For a circuit with channels or mid-circuit measurements,
    it is given `channels` instead, with every error written out.
    """

    def __init__(
        self,
        experiment: DeviceExperiment,
        compiled: Compiled,
        model: Any,
        channels: Channels | None,
    ) -> None:
        super().__init__(experiment)
        self._columns, self._model = (
            compiled.columns,
            model if model and not channels else NoiseModel(),
        )
        self._cost = 2 * (len(compiled.used) + (channels.records if channels else 0))
        self._body, self._state_qubits, self._runs = compiled.body, compiled.state_qubits, []
        if channels:
            self._body = _circuit_of(channels.body, channels)
            self._state_qubits = [channels.place_of[qubit] for qubit in compiled.state_qubits]
        for basis, read in enumerate(compiled.read):
            tail = (
                _circuit_of(channels.tails[basis], channels) if channels else compiled.tails[basis]
            )
            binding = Binding(self._body.compose(tail), self._columns)
            if channels:
                qubits, confusions = zip(*channels.read[basis][::-1], strict=True)
            else:  # saved probabilities meet none of the errors of a measurement
                qubits = tuple(qubits_among(read)[::-1])
                noise.append_measurement_errors(model, binding.circuit, qubits)
                confusions = tuple(noise.confusion_of(model, qubit) for qubit in qubits)
            binding.circuit.save_probabilities(qubits, label="0")
            self._runs.append(AerRun(binding, 1, self._cost, self._model, confusions))
        outcomes = max([4 ** len(self._state_qubits), *(2 ** len(read) for read in compiled.read)])
        self.rows_at_once = _rows_at_once(self._runs or [self._state_run], outcomes)

    def states(self, table: Array) -> Array:
        """Return each row's density matrix on the experiment's `state_wires`."""
        return self._state_run(self.experiment.shape.angles(table))[0][0]

    @cached_property
    def _state_run(self) -> AerRun:
        binding = Binding(self._body, self._columns)
        binding.circuit.save_density_matrix(list(self._state_qubits)[::-1], label="0")
        return AerRun(binding, 1, self._cost, self._model)


def _circuit_of(steps: Sequence[Rotation | Channel], channels: Channels) -> QuantumCircuit:
    circuit = QuantumCircuit(channels.qubits + channels.records)
    for step in steps:
        if isinstance(step, Rotation):
            getattr(circuit, f"r{step.word.lower()}")(step.angle, *step.qubits)
        else:
            operators = list(step.operators.astype(complex))
            circuit.append(Instruction("kraus", len(step.qubits), 0, operators), step.qubits[::-1])
    return circuit


def _rows_at_once(runs: Sequence[AerRun], outcomes: int) -> int:
    angles = max(run.binding.circuit.num_parameters for run in runs)
    size = _BYTES_PER_ROW + _BYTES_PER_OUTCOME * outcomes + _BYTES_PER_ANGLE * angles
    work = sum(len(run.binding.circuit) * 2**run.qubit_cost for run in runs)
    return int(max(min(_BYTES_PER_JOB // size, _WORK_PER_JOB // work), 1))


@dataclass
class AerRun:
    """Runs a binding's circuit, which saves its results under the labels "0", "1", and so on.

    Attributes:
        qubit_cost: The logarithm of the size of its state.
        noise_model: If there is one, the state is a density matrix.
        confusions: The read-out errors of the qubits whose probabilities are saved.
    """

    binding: Binding
    saves: int
    qubit_cost: int
    noise_model: object = None
    confusions: Sequence[Array] = ()
    _chains: dict[int, tuple[QuantumCircuit, list[Parameter]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._simulator = RowSimulator(
            method="statevector" if self.noise_model is None else "density_matrix",
            noise_model=self.noise_model,
            runtime_parameter_bind_enable=True,
            max_parallel_experiments=1 if self.qubit_cost >= _SHARED_STATE_QUBITS else 0,
        )

    def __call__(self, table: Array) -> tuple[list[Array], Array]:
        """Return what each row saved under each label, and each row's global phase."""
        (angles, phases), rows = self.binding.bind(table), len(table)
        length = self._rows_per_circuit(rows)
        circuit, parameters = self._chain(length)
        # Aer returns one result for a circuit without parameters, however many rows there are.
        circuits = math.ceil(rows / length) if parameters else 1
        padded = np.resize(angles, (circuits, len(parameters)))
        found = self._simulator.saved(
            circuit, dict(zip(parameters, padded.T.tolist(), strict=True))
        )
        if len(found) != circuits:
            raise JobError(f"Aer returned {len(found)} results for {circuits} circuits.")
        saved = []
        for label in range(self.saves):
            keys = [f"{label} {link}" for link in range(length)]
            values = np.array([data[key] for data in found for key in keys])
            saved.append(
                noise.through(np.resize(values, (rows, *values.shape[1:])), self.confusions)
            )
        return saved, phases

    def _rows_per_circuit(self, rows: int) -> int:
        """Return a power of two that balances gates to hand over against reports to read."""
        is_small = self.noise_model is None and self.qubit_cost <= _SMALL_QUBITS
        best = math.isqrt(rows // len(self.binding.circuit))
        return 2 ** (best.bit_length() - 1) if best and is_small and self.binding.parameters else 1

    def _chain(self, length: int) -> tuple[QuantumCircuit, list[Parameter]]:
        """Return so many copies of the circuit in a row, each from |0⟩, and their parameters."""
        if length not in self._chains:
            own, source = self.binding.parameters, self.binding.circuit
            chain, parameters = source.copy_empty_like(), list[Parameter]()
            for link in range(length):
                if link:
                    chain.set_statevector(np.eye(1, 2**source.num_qubits)[0])
                fresh = list(ParameterVector(f"row{link}", len(own)))
                for step in source.assign_parameters(dict(zip(own, fresh, strict=True))):
                    gate = step.operation
                    if gate.name.startswith("save_"):
                        (gate := gate.copy()).label = f"{gate.label} {link}"
                    chain.append(gate, step.qubits, copy=False)
                parameters += fresh
            self._chains[length] = chain, parameters
        return self._chains[length]
