"""One matrix's QSVT block on one backend, and its cost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import pennylane as qml

from hybridqml.backend import Sampler, off_the_record
from hybridqml.backend.circuit import Circuit
from hybridqml.backend.qiskit.export import Tally
from hybridqml.backend.qiskit.simulator import MAX_QUBITS
from hybridqml.backend.targets.target import RAISE_THE_LIMIT
from hybridqml.circuits.encodings.combination import Encoding
from hybridqml.circuits.hhl import Block
from hybridqml.circuits.qsvt import Transformation
from hybridqml.errors import LimitError
from hybridqml.linalg.inverter import Design, Inverter
from hybridqml.linalg.ports import Port
from hybridqml.linalg.qsvt.polynomial import Reciprocal, phases_of
from hybridqml.linalg.results import Resources

MAX_DEGREE = 100_000
COUNT_INSTEAD = "In Python, hybridqml.QSVT(A, kappa=...).resources() can still count its cost"

# Seconds for one gate, for each amplitude that it passes over, and for each entry of its table.
_PER_GATE, _PER_AMPLITUDE, _PER_ENTRY = 2e-5, 4e-9, 2e-7
_MAX_SECONDS = 3600  # at the default max_qubits
_COUNTED_DEGREE = 5


class PolynomialInverter(Inverter):
    """Runs experiments on the QSVT block of a block encoding. The phases wait until it runs."""

    method = "qsvt"

    def __init__(
        self, encoding: Encoding, size: int, polynomial: Reciprocal, sampler: Sampler
    ) -> None:
        self.encoding, self.polynomial, self.sampler = encoding, polynomial, sampler
        self.rows = self.columns = Port(slice(0, size), 2**encoding.system_qubits)
        self.least_gain, self.error_bound = polynomial.gain, polynomial.error + polynomial.rounding
        self.unit = 1 / self.least_gain / encoding.normalisation
        self._is_adjoint = False

    @property
    def block(self) -> Transformation:
        """The full block."""
        self._require_degree()
        return Transformation(self.encoding, phases_of(self.polynomial), self._is_adjoint)

    def adjoint(self) -> Self:
        """Return the inverter of A†."""
        other = super().adjoint()
        other._is_adjoint = not self._is_adjoint
        return other

    def require_simulable(self) -> None:
        """Refuse a block that is too wide or too long, before anything is allocated for it."""
        qubits = self.require_width()
        self._require_degree()
        if self.polynomial.degree > self.most_degree():
            raise LimitError(
                f"This QSVT, of degree {self.polynomial.degree:,} on {qubits} qubits, would take "
                f"hours to simulate. {COUNT_INSTEAD}. Use a looser tol or a better conditioned "
                "matrix" + RAISE_THE_LIMIT + "."
            )

    def require_width(self) -> int:
        """Refuse a block that is too wide at any degree, and otherwise return its qubits."""
        qubits = 2 + self.encoding.work_qubits + self.encoding.system_qubits
        self.sampler.require(qubits, "This QSVT", COUNT_INSTEAD)
        return qubits

    def most_degree(self) -> float:
        """Return the highest degree that can be simulated with this encoding."""
        allowed = _MAX_SECONDS * 2.0 ** np.clip(self.sampler.backend.max_qubits - MAX_QUBITS, 0, 64)
        return min(float(allowed) * self.polynomial.degree / self.seconds(), MAX_DEGREE)

    def seconds(self) -> float:
        """Estimate how long the two circuits of a solve take to simulate."""
        work, qubits = (
            self.encoding.work_qubits,
            self.encoding.work_qubits + self.encoding.system_qubits,
        )
        with off_the_record():
            query = qml.tape.make_qscript(self.encoding.apply)(
                range(work), range(work, qubits)
            ).operations
        entries = sum(np.size(table) for gate in query for table in gate.data)
        amplitudes = (2 + 4) * 2**qubits  # they have one and two more qubits
        each = (len(query) + 4) * (
            2 * _PER_GATE + amplitudes * _PER_AMPLITUDE
        ) + 2 * entries * _PER_ENTRY
        return float(self.polynomial.degree * each)

    def count(self, build: Callable[[Block], Circuit]) -> Resources:
        """Return the resources of a circuit around the block, without finding the phases."""
        qubits, degree = build(self._stand_in(1)).qubits, self.polynomial.degree
        return Resources(qubits, 0, 1, 0, 1, partial(self._tally, build), degree)

    def cost(self, design: Design, passes: int, shots: int) -> Resources:
        """Return the resources of one circuit, from `count`."""
        counted = self.count(partial(_circuit_around, design, passes))
        return replace(counted, shots=shots, passes=passes)

    def _require_degree(self) -> None:
        if self.polynomial.degree > MAX_DEGREE:
            raise LimitError(
                f"This QSVT needs degree {self.polynomial.degree:,}, past the limit of "
                f"{MAX_DEGREE:,}. {COUNT_INSTEAD}. Use a better conditioned matrix."
            )

    def _stand_in(self, degree: int) -> Transformation:
        """Return the block with arbitrary phases, which cost as much as the true ones."""
        return Transformation(self.encoding, np.sin(1 + np.arange(degree + 1)), self._is_adjoint)

    def _tally(self, build: Callable[[Block], Circuit]) -> Tally:
        """Compile two short blocks. Every further pair of queries adds the same again."""
        tally = self.sampler.tally
        if self.sampler.target.is_routed:
            return tally(build(self.block))
        if (pairs := (self.polynomial.degree - _COUNTED_DEGREE) // 2) <= 1:
            return tally(build(self._stand_in(self.polynomial.degree)))
        short, long = (tally(build(self._stand_in(_COUNTED_DEGREE + more))) for more in (0, 2))
        counts = {g: n + pairs * (long.counts[g] - n) for g, n in short.counts.items()}
        return Tally(counts, short.depth + pairs * (long.depth - short.depth), counts.get("cx", 0))


def _circuit_around(design: Design, passes: int, block: Block) -> Circuit:
    return design(block).circuit(passes)
