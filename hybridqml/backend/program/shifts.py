"""The parameter-shift rule, on a table of angles and not on tapes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml

from hybridqml._inputs import Array
from hybridqml.backend.program.gates import shift_rules
from hybridqml.backend.program.shape import Shape


class ParameterIndex(NamedTuple):
    """Where some trained values belong: a gate's index, and that of its parameter."""

    gate: int
    parameter: int
    is_batched: bool


class Shifts:
    """The shifted circuits that one row needs for the gradient by some of its columns.

    A result f is quadratic in the state, so ∂f/∂ψₖ = (f(ψ + eₖ) − f(ψ − eₖ)) / 2 for an amplitude.
    Unlike the chain rule through the angles that prepare ψ, this has no pole at zero.

    Attributes:
        columns: The trained columns of the table.
        is_amplitude: Which of those hold amplitudes.
        owners: For each shifted circuit, the index in `columns` of the one that it shifts.
        steps: What each adds to that column.
        weights: Each one's weight in the gradient, if its amplitudes are not normalised.
    """

    def __init__(self, shape: Shape, slots: Sequence[ParameterIndex]) -> None:
        columns: list[int] = []
        rules: list[Array] = []
        self._parts: list[tuple[slice, bool]] = []
        self._states: list[tuple[slice, slice]] = []  # their columns, and their shifted circuits
        for slot in slots:
            gate, start, first = shape.gates[slot.gate], shape.starts[slot.gate], len(columns)
            if isinstance(gate, qml.StatePrep):
                count, done = shape.starts[slot.gate + 1] - start, sum(map(len, rules))
                self._states.append((slice(start, start + count), slice(done, done + 2 * count)))
                columns += range(start, start + count)
                rules += [np.array([[0.5, 1], [-0.5, -1]])] * count
                length = 2 ** len(gate.wires)  # real parts, and then any imaginary ones
            else:
                columns.append(start + slot.parameter)
                rules.append((shift_rules(gate) or [])[slot.parameter])
                length = 1
            for at in range(first, len(columns), length):
                self._parts.append((slice(at, at + length), slot.is_batched))
        self.columns = np.array(columns)
        self.is_amplitude = np.zeros(len(columns), dtype=bool)
        for own, _ in self._states:
            self.is_amplitude |= (own.start <= self.columns) & (self.columns < own.stop)
        self.owners = np.arange(len(rules)).repeat([len(rule) for rule in rules])
        self._starts = np.cumsum([0, *map(len, rules)]).tolist()
        self.weights, self.steps = np.concatenate(rules).T

    def __len__(self) -> int:
        return len(self.owners)

    def circuits_of(self, places: Sequence[int]) -> Array:
        """Return the shifted circuits of the columns at these places in `columns`."""
        return np.concatenate([np.arange(*self._starts[place : place + 2]) for place in places])

    def shifted(self, table: Array, which: Array) -> Array:
        """Return the table with one shift in each row."""
        moved = table.copy()
        moved[np.arange(len(table)), self.columns[self.owners[which]]] += self.steps[which]
        return moved

    def squared_norms(self, table: Array) -> Array:
        """Return the squared norm of each row's shifted states. Engines normalise them."""
        norms = np.ones((len(table), len(self)))
        for columns, circuits in self._states:
            amplitudes = table[:, columns].repeat(2, axis=1)
            norms[:, circuits] = (2 + 2 * self.steps[circuits] * amplitudes).clip(0)
        return norms

    def norm_gradient(self, table: Array) -> Array:
        """Return the gradient of each row's squared norm."""
        return 2 * table[:, self.columns] * self.is_amplitude

    def by_column(self, terms: Array) -> Array:
        """Add up each column's shifted circuits, which lie along the last axis."""
        sums = np.zeros((len(self.columns), len(terms)))
        np.add.at(sums, self.owners, terms.T)
        return sums.T

    def as_vector(self, gradient: Array) -> Array:
        """Return the gradient by each row's columns as one by the trained values."""
        total = gradient.sum(axis=0)
        parts = [gradient[:, at].ravel() if batched else total[at] for at, batched in self._parts]
        return np.concatenate(parts)
