"""One matrix's HHL block on one backend: its clock and its shortcut."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hybridqml._inputs import Array, qubits_for
from hybridqml.backend import Sampler
from hybridqml.circuits.hhl import Block, Gains, Inversion
from hybridqml.circuits.phase import Evolution
from hybridqml.circuits.reduction import Reduced, Reflections
from hybridqml.errors import LimitError
from hybridqml.linalg.hhl.clock import MIN_CLOCK_QUBITS, ClockPlan, estimate_qubits, plan_clock
from hybridqml.linalg.hhl.embedding import MAX_UNKNOWNS, Embedding
from hybridqml.linalg.hhl.runs import clock_readings
from hybridqml.linalg.inverter import Design, Inverter
from hybridqml.linalg.ports import Port
from hybridqml.linalg.results import Resources

MAX_CLOCK_QUBITS = 21

# A split simulation may have this many more qubits than fit in memory. It can take about an hour.
_SPLIT_QUBITS = 8
_MAX_FACTOR_ENTRIES = 2**16  # padded rows times columns; each takes about four gates


class EmbeddedInverter(Inverter):
    """An inverter whose block is built from a decomposition."""

    embedding: Embedding


class ClockInverter(EmbeddedInverter):
    """Runs experiments on the HHL block of an embedded matrix."""

    method = "hhl"

    # Before Python 3.12 a cached_property holds a lock, which could deadlock with PennyLane's.
    _gains: Gains | None = None

    def __init__(
        self,
        embedding: Embedding,
        sampler: Sampler,
        tol: float,
        clock_qubits: int | None = None,
        *,
        is_split: bool = False,
    ) -> None:
        self.embedding, self.sampler, self._is_split = embedding, sampler, is_split
        self.rows, self.columns = embedding.rows, embedding.columns
        self.plan = self._smallest_plan(tol) if clock_qubits is None else self._plan(clock_qubits)
        turns = embedding.eigenvalues * self.plan.top / 2**self.plan.qubits
        evolution = Evolution(turns, embedding.eigenvectors)
        self._block = Inversion(evolution, self.plan.window, self.plan.amplitudes)
        self.unit = self.plan.top / self.plan.constant / embedding.scale
        self.error_bound = self.plan.error_bound
        self.least_gain = self.plan.constant / self.plan.top

    @property
    def block(self) -> Inversion:
        """The full block."""
        return self._block

    def shortcut(self) -> Block:
        """Return the block that has one measured gain for each eigenvector, and no clock."""
        self._gains = self._gains or self._measure_gains()
        return self._gains

    def _measure_gains(self) -> Gains:
        """Estimate the phase of each eigenvector, in their own basis and a few at a time.

        Undoing the estimate and accepting a clock at 0 averages the rotation over that histogram.
        The rotation is odd, so an eigenvalue's negative needs no run of its own.
        """
        turns = self.block.evolution.turns
        sizes, places = np.unique(np.abs(turns), return_inverse=True)
        runs = clock_readings(sizes, self.plan.window, self.sampler)
        gains = np.concatenate([readings @ self.plan.amplitudes for _, readings in runs])
        return Gains(np.sign(turns) * gains[places], self.embedding.eigenvectors)

    def _smallest_plan(self, tol: float) -> ClockPlan:
        condition, signed = self.embedding.condition, self.embedding.signed
        plan = self._plan(estimate_qubits(condition, signed, tol))
        if plan.error_bound > tol:
            while plan.error_bound > tol:
                plan = self._plan(plan.qubits + 1)
            return plan
        # An estimate made on a smaller copy can be one too large.
        smaller = self._plan(max(plan.qubits - 1, MIN_CLOCK_QUBITS))
        return smaller if smaller.error_bound <= tol else plan

    def _plan(self, clock_qubits: int) -> ClockPlan:
        condition = self.embedding.condition
        subject = f"HHL with {clock_qubits} clock qubits, at condition number {condition:.3g},"
        has_ridge = self.embedding.columns.entries.stop <= MAX_UNKNOWNS  # the limit of lstsq
        ridge = "add a ridge, " if has_ridge else ""
        advice = f"Scale the columns to similar sizes, {ridge}use a looser tol"
        qubits = 2 + clock_qubits + qubits_for(len(self.embedding.eigenvalues))
        if self._is_split:
            subject += " even a few eigenvectors at a time,"
            qubits = max(qubits - _SPLIT_QUBITS, clock_qubits, qubits - clock_qubits)
        self.sampler.require(qubits, subject, advice)
        if clock_qubits > MAX_CLOCK_QUBITS:
            raise LimitError(f"{subject} is past the limit of {MAX_CLOCK_QUBITS}. {advice}.")
        return plan_clock(clock_qubits, condition, self.embedding.signed)


class _WithFactor(Inverter):
    """Applies a least-squares problem's polar factor in the circuit, and so takes b whole."""

    def __init__(self, inner: EmbeddedInverter, isometry: Array, rows: int) -> None:
        self._inner, self._reflections = inner, Reflections.onto_axes(isometry)
        self.sampler, self.unit, self.least_gain = inner.sampler, inner.unit, inner.least_gain
        self.method = inner.method
        self.rows = Port(slice(0, rows), len(isometry))
        self.columns = replace(inner.columns, register=len(isometry))

    @property
    def block(self) -> Block:
        return Reduced(self._reflections, self._inner.block)

    def shortcut(self) -> Block:
        return Reduced(self._reflections, self._inner.shortcut())

    def cost(self, design: Design, passes: int, shots: int) -> Resources:
        return self._inner.cost(lambda _: design(self.block), passes, shots)


def with_factor_in_circuit(inverter: EmbeddedInverter) -> Inverter | None:
    """Return an inverter that applies the factor itself, if there is one and it is affordable."""
    factor, projector, sampler = inverter.rows.basis, inverter.columns.basis, inverter.sampler
    if factor is None or sampler.target.is_noisy or sampler.target.is_routed:
        return None
    size, rows = factor.shape
    # Directions that the data leaves free are fed from spare rows, where b is zero.
    free = np.zeros((0, size))
    if projector is not None:
        values, vectors = np.linalg.eigh(projector)
        free = vectors[:, values < 0.5].conj().T
    qubits = max(qubits_for(rows + len(free)), inverter.block.system_qubits)
    width = qubits + 3 + (0 if sampler.target.is_ideal else inverter.block.clock_qubits)
    if 2**qubits * size > _MAX_FACTOR_ENTRIES or width > sampler.target.qubit_limit:
        return None
    padding = np.zeros((2**qubits - rows - len(free), size))
    return _WithFactor(inverter, np.vstack([factor.conj().T, free, padding]), rows)
