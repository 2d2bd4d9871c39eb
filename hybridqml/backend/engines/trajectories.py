"""Noisy circuits too wide for a density matrix: Aer draws each shot's errors on a state vector."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction

from hybridqml._inputs import Array
from hybridqml._progress import progress_bar
from hybridqml.backend.engines.compiled import Compiled
from hybridqml.backend.engines.engine import DeviceExperiment, Engine, Shots
from hybridqml.backend.program.outcomes import Outcomes, bits_in, split
from hybridqml.backend.qiskit.simulator import Simulator
from hybridqml.errors import JobError, LimitError

_WORK_PER_JOB = 2**31  # gates times amplitudes times shots: some seconds, for the bar and Ctrl-C


class Trajectories(Engine):
    """Runs one circuit at a time, and each of its shots from the start.

    Args:
        experiment: What to run.
        compiled: Its circuits.
        model: Their noise, if any.
        refusal: Says why there are no exact results.
    """

    rows_at_once = 1

    def __init__(
        self, experiment: DeviceExperiment, compiled: Compiled, model: Any, refusal: str
    ) -> None:
        super().__init__(experiment)
        self._compiled, self._refusal = compiled, refusal
        self._simulator = Simulator(method="statevector", noise_model=model)
        self._circuits = [
            _with_channels(compiled.measured(basis), compiled)
            for basis in range(len(compiled.read))
        ]
        work = (len(compiled.body) + 1) * 2 ** len(compiled.used)
        self._shots_per_job = max(_WORK_PER_JOB // work, 1)

    def states(self, table: Array) -> Array:
        """Refuse."""
        raise LimitError(self._refusal)

    def run(
        self, table: Array, shots: Shots, generator: np.random.Generator
    ) -> Iterator[list[Outcomes]]:
        """Yield the outcomes of one basis at a time, for each entry of the shot vector."""
        if None in shots[0]:
            raise LimitError(self._refusal)
        totals = [sum(filter(None, entries)) for entries in shots]
        values = dict(
            zip(self._compiled.columns, self.experiment.shape.angles(table)[0], strict=True)
        )
        with progress_bar("Drawing errors", sum(totals), "shot") as bar:
            for basis, circuit in enumerate(self._circuits):
                bound, parts = circuit.assign_parameters(values, strict=False), []
                for start in range(0, totals[basis], self._shots_per_job):
                    count = min(self._shots_per_job, totals[basis] - start)
                    seed = int(generator.integers(2**31))
                    result = self._simulator.run(bound, shots=count, seed_simulator=seed).result()
                    if not result.success:
                        raise JobError(f"Aer failed: {result.status}")
                    parts.append(bits_in(result.get_counts()))
                    bar.update(count)
                bits = self._compiled.wires_in(np.concatenate(parts), basis)
                yield split([bits], shots[basis], generator)


def _with_channels(circuit: QuantumCircuit, compiled: Compiled) -> QuantumCircuit:
    """Put each of the user's channels in place of the barrier that stood for it."""
    done = circuit.copy_empty_like()
    for step in circuit.data:
        gate, qubits = step.operation, step.qubits
        if gate.name == "if_else":
            gate = gate.replace_blocks([_with_channels(gate.blocks[0], compiled)])
        elif gate.name == "barrier":
            if gate.label not in compiled.channels:
                continue
            operators = list(compiled.channels[gate.label])
            gate, qubits = Instruction("kraus", len(qubits), 0, operators), qubits[::-1]
        done.append(gate, qubits, step.clbits, copy=False)
    return done
