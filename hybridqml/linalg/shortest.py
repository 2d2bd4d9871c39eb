"""Weighing a block's own error against the noise of its gates."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import count

import numpy as np

from hybridqml._inputs import Array
from hybridqml.backend import Sampler
from hybridqml.backend.qiskit.export import tally_of
from hybridqml.circuits import experiments
from hybridqml.circuits.rotations import Rotations
from hybridqml.errors import LimitError
from hybridqml.linalg.hhl.clock import MIN_CLOCK_QUBITS
from hybridqml.linalg.hhl.embedding import Embedding
from hybridqml.linalg.hhl.inverter import ClockInverter, EmbeddedInverter
from hybridqml.linalg.inverter import Design
from hybridqml.linalg.ports import Port
from hybridqml.linalg.qsvt.polynomial import Reciprocal, symmetric_phases_of
from hybridqml.linalg.results import Resources

_LOOSEST_TOL = 0.3
# No circuit is tried if even the shortest would have a doubt above this.
_HOPELESS = 30.0


class RotationInverter(EmbeddedInverter):
    """Runs experiments on QSVT in the basis of an embedded matrix, without its dilation."""

    method = "qsvt"

    def __init__(self, embedding: Embedding, sampler: Sampler, polynomial: Reciprocal) -> None:
        self.embedding, self.sampler, self._polynomial = embedding, sampler, polynomial
        self._parts = values, _, _ = embedding.singular_parts()
        self.rows, self.columns = embedding.rows, embedding.columns
        if embedding.is_dilated:
            self.rows = self.columns = Port(embedding.columns.entries, len(values))
        self.least_gain, self.error_bound = polynomial.gain, polynomial.error + polynomial.rounding
        self.unit = 1 / polynomial.gain / embedding.scale

    @property
    def block(self) -> Rotations:
        """The full block."""
        return Rotations(*self._parts, symmetric_phases_of(self._polynomial))

    def adjoint(self) -> RotationInverter:
        """Return the inverter of A†."""
        other, (values, left, right) = super().adjoint(), self._parts
        other._parts = values, right, left
        return other

    def cost(self, design: Design, passes: int, shots: int) -> Resources:
        """Return the resources of one circuit, with the polynomial's degree."""
        circuit = design(self.block).circuit(passes)
        tally = partial(self.sampler.tally, circuit)
        return Resources(circuit.qubits, 0, 1, shots, passes, tally, self._polynomial.degree)


def inverter_for(embedding: Embedding, sampler: Sampler, tol: float) -> EmbeddedInverter:
    """Return HHL at `tol`, or on a noisy device whichever block should err least in all."""
    if not (sampler.target.is_routed and sampler.target.is_noisy):
        return ClockInverter(embedding, sampler, tol)
    size = len(embedding.singular_parts()[0])
    shortest = Reciprocal.within(_LOOSEST_TOL, 1 / embedding.condition)
    # A change of basis alone takes about size² / 2 gates, which can be too many even to count.
    if sampler.target.doubt_after(size * (size + shortest.degree)) > _HOPELESS:
        raise LimitError(
            f"At condition number {embedding.condition:.3g} and this size, every circuit is too "
            f"long for {sampler.target.name}. Use a smaller or better conditioned system."
        )
    families = _rotations(embedding, sampler, shortest), _clocks(embedding, sampler)
    candidates = (each for family in families for each in _until_worse(family, tol))
    return min(candidates, key=lambda pair: pair[0])[1]


def _rotations(
    embedding: Embedding, sampler: Sampler, first: Reciprocal
) -> Iterator[EmbeddedInverter]:
    for more in count():
        order = first.order + more * math.ceil(first.order / 8)
        yield RotationInverter(embedding, sampler, Reciprocal(first.gap, order))


def _clocks(embedding: Embedding, sampler: Sampler) -> Iterator[EmbeddedInverter]:
    with suppress(LimitError):  # the device has too few qubits
        for qubits in count(MIN_CLOCK_QUBITS):
            yield ClockInverter(embedding, sampler, 1.0, qubits)


def _until_worse(
    family: Iterator[EmbeddedInverter], tol: float
) -> Iterator[tuple[float, EmbeddedInverter]]:
    """Yield ever longer blocks with their expected error, until their noise takes over."""
    best = math.inf
    for inverter in family:
        noise = _expected_noise(inverter)
        total = math.hypot(inverter.error_bound, noise)
        yield total, inverter
        if (total > best and noise > inverter.error_bound) or inverter.error_bound <= tol:
            return
        best = min(best, total)


def _expected_noise(inverter: EmbeddedInverter) -> float:
    size, sampler = 2**inverter.block.system_qubits, inverter.sampler
    state: Array = np.sin(1 + np.arange(size)) / np.linalg.norm(np.sin(1 + np.arange(size)))
    circuit = experiments.interference(inverter.block, state, state[::-1]).circuit()
    doubt = sampler.target.doubt_after(tally_of(circuit.elementary()).two_qubit_gates)
    shot_noise = math.sqrt(size / (sampler.shots or math.inf)) / inverter.least_gain
    return math.hypot(doubt, shot_noise * (1 + doubt))
