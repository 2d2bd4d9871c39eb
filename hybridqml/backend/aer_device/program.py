"""A shape, compiled once for a place to run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter, ParameterVector
from qiskit.providers import BackendV2

from hybridqml._inputs import Array
from hybridqml.backend import noise, routing
from hybridqml.backend.aer_device.binding import BINDABLE, Binding, native_gates
from hybridqml.backend.aer_device.job import Job
from hybridqml.backend.aer_device.measurements import Basis
from hybridqml.backend.aer_device.refusal import not_supported
from hybridqml.backend.aer_device.shape import Shape
from hybridqml.backend.snapshots import noise_on
from hybridqml.backend.translate import to_elementary

_BYTES_PER_JOB = 2**26
_BYTES_PER_ROW, _BYTES_PER_ANGLE, _BYTES_PER_OUTCOME = 12_000, 100, 40
_WORK_PER_JOB = 2**32  # gates times amplitudes: some seconds, since Ctrl-C waits for a job


class Outcomes(NamedTuple):
    """For each row, the probabilities in each basis, and the state if it was asked for."""

    probabilities: list[Array]
    states: Array | None

    def rows(self, part: slice) -> Outcomes:
        """Return those of some rows."""
        states = None if self.states is None else self.states[part]
        return Outcomes([each[part] for each in self.probabilities], states)


@dataclass(frozen=True)
class Experiment:
    """All that decides a program. `wires` are in the order of the state, or of the qubits."""

    shape: Shape
    bases: tuple[Basis, ...]
    wires: tuple[Any, ...]
    reads_state: bool


class Program:
    """Runs an experiment: in one simulation without noise, and otherwise in one for each basis.

    Args:
        noise_model: Acts on the gates as written, in the model's own gate set.
        backend: A simulated device, to which the circuits are routed.
        require: Refuses a number of noisy qubits.
        experiment: What to run.

    Attributes:
        rows_per_job: As many as take little memory and time together.
    """

    def __init__(
        self,
        noise_model: Any,
        backend: BackendV2 | None,
        require: Callable[[int], None],
        experiment: Experiment,
    ) -> None:
        self._experiment, self._require = experiment, require
        self._columns: list[Parameter] = list(ParameterVector("x", experiment.shape.starts[-1]))
        if noise_model is None and backend is None:
            self._jobs = [self._ideal()]
        else:
            self._jobs = [self._noisy(basis, noise_model, backend) for basis in experiment.bases]
        outcomes = sum(2 ** len(basis.wires) for basis in experiment.bases)
        outcomes += experiment.reads_state * 2 * 2 ** len(experiment.wires)
        size = _BYTES_PER_ROW + _BYTES_PER_OUTCOME * outcomes
        size += _BYTES_PER_ANGLE * max(job.binding.circuit.num_parameters for job in self._jobs)
        work = sum(len(job.binding.circuit) * 2**job.qubit_cost for job in self._jobs)
        self.rows_per_job = max(min(_BYTES_PER_JOB // size, _WORK_PER_JOB // work), 1)

    def __call__(self, table: Array) -> Outcomes:
        """Return the outcomes for at most `rows_per_job` rows of angles."""
        found = [job(table) for job in self._jobs]
        saved = [each for arrays, _ in found for each in arrays]
        if not self._experiment.reads_state:
            return Outcomes(saved, None)
        return Outcomes(saved[1:], saved[0] * np.exp(1j * found[0][1])[:, None])

    def _ideal(self) -> Job:
        experiment = self._experiment
        # Qiskit counts the first qubit as the least significant, and PennyLane the last wire.
        qubit_of = {wire: qubit for qubit, wire in enumerate(reversed(experiment.wires))}
        source = experiment.shape.translated(self._columns, qubit_of, native=True)
        binding = Binding(source, self._columns)
        circuit = binding.circuit
        if experiment.reads_state:
            circuit.save_statevector(label="0")
        for label, basis in enumerate(experiment.bases, experiment.reads_state):
            rotation = basis.rotation.translated(basis.angles, qubit_of, native=True)
            circuit.compose(Binding(rotation, []).circuit, inplace=True)
            circuit.save_probabilities([qubit_of[w] for w in basis.wires[::-1]], label=str(label))
            if basis is not experiment.bases[-1]:
                circuit.compose(Binding(rotation.inverse(), []).circuit, inplace=True)
        return Job(binding, experiment.reads_state + len(experiment.bases), len(qubit_of))

    def _noisy(self, basis: Basis, model: Any, backend: BackendV2 | None) -> Job:
        qubit_of = {wire: qubit for qubit, wire in enumerate(self._experiment.wires)}
        circuit = self._experiment.shape.translated(self._columns, qubit_of, native=False)
        circuit.compose(
            basis.rotation.translated(basis.angles, qubit_of, native=False), inplace=True
        )
        read = [qubit_of[wire] for wire in basis.wires]
        if backend is None:
            circuit, read = to_elementary(circuit, gates_under(model), optimize=False), read[::-1]
            noise.require_noisy_pairs(model, circuit)
        else:
            circuit = routing.route(circuit, read, backend)
            read = routing.measured_qubits(circuit)
        circuit.global_phase = 0
        binding = Binding(circuit, self._columns)
        used = {*read, *noise.qubits_in(binding.circuit)}
        self._require(len(used))
        model = model if backend is None else noise_on(backend, used)
        # Saved probabilities meet none of the errors of a measurement.
        confusions = noise.append_measurement_errors(model, binding.circuit, read) if model else []
        binding.circuit.save_probabilities(read, label="0")
        return Job(binding, 1, 2 * len(used), model, confusions)


def gates_under(model: Any) -> list[str]:
    """Return a universal set, and any other gate that the model names. Refuse one that is lost."""
    standard, basis = noise.standard_gates(), noise.noisy_basis(model)
    named = set(model.noise_instructions) - {"measure", "reset", "delay"}
    named &= {*standard, *native_gates("statevector")}
    fixed = {name for name in standard if not standard[name].params}
    if lost := named - BINDABLE - (fixed & native_gates("density_matrix")):
        raise not_supported(
            f"Noise on {sorted(lost)}, which would be compiled away,",
            "Put those errors on elementary gates, such as 'sx', 'x' and 'cx'.",
        )
    return sorted({*basis, *named})
