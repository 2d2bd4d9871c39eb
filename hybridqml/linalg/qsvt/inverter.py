"""One matrix's QSVT block on one backend, and its cost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import pennylane as qml

from hybridqml.backend import Sampler, off_the_record
from hybridqml.backend.circuit import Circuit, Tally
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
COUNT_INSTEAD = "In Python, hybridqml.QSVT(A).resources() can still count its cost"

_GATE_OVERHEAD = 2**15  # a gate takes as long as updating this many amplitudes, however narrow
_TABLE_OVERHEAD = 2**8  # and so does each entry of its table
_WORK_PER_AMPLITUDE = 2**15  # at 26 qubits, this allows about an hour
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
        work, system = self.encoding.work_qubits, self.encoding.system_qubits
        self.sampler.require(qubits := 2 + work + system, "This QSVT", COUNT_INSTEAD)
        self._require_degree()
        with off_the_record():
            query = qml.tape.make_qscript(self.encoding.apply)(range(work), range(work, qubits - 2))
        entries = sum(np.size(table) for gate in query.operations for table in gate.data)
        effort = len(query.operations) * max(2**qubits, _GATE_OVERHEAD) + entries * _TABLE_OVERHEAD
        if self.polynomial.degree * effort > _WORK_PER_AMPLITUDE * 2 ** max(
            self.sampler.backend.max_qubits, 26
        ):
            raise LimitError(
                f"This QSVT, of degree {self.polynomial.degree:,} on {qubits} qubits, would take "
                f"hours to simulate. {COUNT_INSTEAD}. Use a looser tol or a better conditioned "
                "matrix" + RAISE_THE_LIMIT + "."
            )

    def count(self, build: Callable[[Block], Circuit]) -> Resources:
        """Return the resources of a circuit around the block, without finding the phases."""
        qubits, degree = build(self._stand_in(1)).qubits, self.polynomial.degree
        return Resources(qubits, 0, 1, 0, 1, partial(self._tally, build), degree)

    def _cost(self, design: Design, passes: int, shots: int) -> Resources:
        counted = self.count(lambda block: design(block).circuit(passes))
        return replace(counted, shots=shots, passes=passes)

    def _require_degree(self) -> None:
        if self.polynomial.degree > MAX_DEGREE:
            raise LimitError(
                f"This QSVT needs degree {self.polynomial.degree:,}, past the limit of "
                f"{MAX_DEGREE:,}. {COUNT_INSTEAD}, or use a better conditioned matrix."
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
