"""The polar factor of a least-squares problem, moved from b's preparation into the circuit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hybridqml._inputs import Array, qubits_for
from hybridqml.circuits.hhl import Block
from hybridqml.circuits.reduction import Reduced, Reflections
from hybridqml.linalg.hhl.inverter import EmbeddedInverter
from hybridqml.linalg.inverter import Design, Inverter
from hybridqml.linalg.ports import Port
from hybridqml.linalg.results import Resources

MAX_ENTRIES = 2**16  # padded rows times columns; the circuit has about four gates for each


class _WithFactor(Inverter):
    """Takes b whole, on a register as long as the data."""

    def __init__(self, inner: EmbeddedInverter, isometry: Array, rows: int) -> None:
        self._inner, self._reflections = inner, Reflections.onto_axes(isometry)
        self.sampler, self.unit, self.least_gain = inner.sampler, inner.unit, inner.least_gain
        self.method = inner.method
        self.rows = Port(slice(0, rows), len(isometry))
        self.columns = replace(inner.columns, register=len(isometry))

    @property
    def block(self) -> Block:
        return Reduced(self._reflections, self._inner.block)

    def _shortcut(self) -> Block:
        return Reduced(self._reflections, self._inner._shortcut())

    def _cost(self, design: Design, passes: int, shots: int) -> Resources:
        return self._inner._cost(lambda _: design(self.block), passes, shots)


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
    if 2**qubits * size > MAX_ENTRIES or width > sampler.target.qubit_limit:
        return None
    padding = np.zeros((2**qubits - rows - len(free), size))
    return _WithFactor(inverter, np.vstack([factor.conj().T, free, padding]), rows)
