"""A QPU, or any other Qiskit backend that takes jobs: a PUB for each basis, with all its rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from hybridqml._inputs import Array
from hybridqml.backend.engines.calibration import CALIBRATION_SHOTS, Calibration
from hybridqml.backend.engines.compiled import Compiled
from hybridqml.backend.engines.engine import DeviceExperiment, Engine, Shots
from hybridqml.backend.options import Backend, job_runner, spend
from hybridqml.backend.program.dynamic import Bit
from hybridqml.backend.program.outcomes import Outcomes, bits_in, split
from hybridqml.backend.qiskit import mitigation, routing
from hybridqml.backend.qiskit.fractional import InRange
from hybridqml.backend.qiskit.jobs import Counts, JobRunner
from hybridqml.backend.qiskit.vendors import IBM, Pub
from hybridqml.backend.together import submit

_ANGLES_AT_ONCE = 2**26


class MeasuredPub(NamedTuple):
    """A PUB, and the qubits that it reads at its end."""

    pub: Pub
    qubits: Sequence[int]


class Connection:
    """Sends all that one device's engines ask for together, with a calibration when one is due."""

    def __init__(self, backend: Backend, calibration: Calibration | None) -> None:
        self.backend, self._calibration = backend, calibration

    def run(self, readings: Sequence[MeasuredPub], seed: int) -> list[list[Counts]]:
        """Return the counts of each row of each PUB."""
        pubs, extra = [each.pub for each in readings], self._calibrations_due(readings)
        counts, finished = self._runner(pubs if extra else ()).run([*extra, *pubs], seed)
        for pub in (*extra, *pubs):
            spend(self.backend, pub.rows, pub.rows * pub.shots)
        if extra and self._calibration:
            ones = np.array([bits_in(each).mean(axis=0) for (each,) in counts[:2]])
            self._calibration.record(_qubits_of(readings), ones, finished)
        return counts[len(extra) :]

    def calibrations(self, qubits: Sequence[int]) -> list[Pub]:
        """Return the two circuits that calibrate these qubits."""
        device = self.backend.device
        circuits = (mitigation.calibration(qubits, bit) for bit in (0, 1))
        return [
            Pub(routing.in_device_gates(each, device, device.target), CALIBRATION_SHOTS)  # type: ignore[union-attr]
            for each in circuits
        ]

    def _calibrations_due(self, readings: Sequence[MeasuredPub]) -> list[Pub]:
        """A call that is repeated must make the choice that it made the first time."""
        qubits, known = _qubits_of(readings), self._calibration
        if known is None or not qubits:
            return []
        runner, pubs = job_runner(self.backend), [each.pub for each in readings]
        if not (known.is_due(qubits) or runner.account.journal):
            return []
        extra = self.calibrations(qubits)
        if known.is_due(qubits, may_be_old=True):
            return extra
        alone, calibrated = runner.first_sent(pubs), self._runner(pubs).first_sent([*extra, *pubs])
        is_due = known.is_due(qubits) if alone == calibrated else calibrated < alone
        return extra if is_due else []

    def _runner(self, calibrated: Sequence[Pub]) -> JobRunner:
        """A calibration may get a job of its own, so the journal notes which call it was for."""
        return replace(job_runner(self.backend), context=calibrated[:1])


class Hardware(Engine):
    """Runs routed circuits, one for each basis. `unrouted` says what their classical bits hold.

    Attributes:
        read: For each basis, the qubit or the classical bit of each of its wires.
    """

    def __init__(
        self,
        experiment: DeviceExperiment,
        unrouted: Compiled,
        circuits: Sequence[QuantumCircuit],
        connection: Connection,
    ) -> None:
        super().__init__(experiment)
        self._unrouted, self._connection = unrouted, connection
        folds = isinstance(job_runner(connection.backend).vendor, IBM)
        self._circuits = [InRange(each, len(unrouted.columns), folds) for each in circuits]
        self.circuits = [each.circuit for each in self._circuits]
        self.read: list[list[int | Bit]] = []
        for circuit, wires in zip(circuits, unrouted.read, strict=True):
            qubits = iter(routing.measured_qubits(circuit)[unrouted.body.num_clbits :])
            self.read.append([wire if isinstance(wire, Bit) else next(qubits) for wire in wires])
        self.rows_at_once = _ANGLES_AT_ONCE // max(len(unrouted.columns) * len(circuits), 1) + 1

    def run(
        self, table: Array, shots: Shots, generator: np.random.Generator
    ) -> Iterator[list[Outcomes]]:
        """Run all bases at once. Each one's counts become shots only when they are asked for."""
        angles = self.experiment.shape.angles(table)
        readings = [
            MeasuredPub(
                Pub(each.circuit, sum(filter(None, entries)), each.values(angles)),
                [qubit for qubit in read if not isinstance(qubit, Bit)],
            )
            for each, entries, read in zip(self._circuits, shots, self.read, strict=True)
        ]
        send = partial(self._connection.run, seed=int(generator.integers(2**31)))
        found = submit(id(self._connection), send, readings)
        wires_in = self._unrouted.wires_in
        return (
            split([wires_in(bits_in(row), basis) for row in rows], shots[basis], generator)
            for basis, rows in enumerate(found)
        )


def _qubits_of(readings: Sequence[MeasuredPub]) -> list[int]:
    return sorted({qubit for each in readings for qubit in each.qubits})
