"""Vector-Jacobian products by the parameter-shift rule, on a table of angles and not on tapes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from hybridqml._inputs import Array
from hybridqml.backend.aer_device.amplitudes import tree_angles
from hybridqml.backend.aer_device.gates import shift_rules
from hybridqml.backend.aer_device.preprocess import Slot
from hybridqml.backend.aer_device.shape import Shape


class Shifted(NamedTuple):
    """Some shifted circuits. Each adds its weight times its result to one entry of the gradient."""

    table: Array
    rows: Array
    weights: Array
    entries: Array


class Shifts:
    """Every shifted circuit of some rows, made a piece at a time.

    Attributes:
        size: The length of the gradient, which is that of the trained vector.
    """

    def __init__(self, shape: Shape, table: Array, slots: Sequence[Slot], rows: Array) -> None:
        self._table, self._rows, self.size = table, rows, 0
        # Each kind of shift comes with how many of them a row has.
        self._kinds: list[tuple[int, Callable[[Array, Array], Shifted]]] = []
        terms: list[tuple[float, ...]] = []
        for slot in slots:
            gate, start = shape.gates[slot.gate], shape.starts[slot.gate]
            value = gate.data[slot.parameter]
            if isinstance(gate, qml.StatePrep):
                self._add_amplitudes(value, start)
                continue
            place = start + slot.parameter, self.size, np.ndim(value)
            terms += [(*term, *place) for term in (shift_rules(gate) or [])[slot.parameter]]
            self.size += np.size(value)
        self._add_angles(np.reshape(terms, (-1, 5)))

    def __len__(self) -> int:
        return len(self._rows) * sum(count for count, _ in self._kinds)

    def pieces(self, most: int) -> Iterator[Shifted]:
        """Yield the circuits, at most so many at a time."""
        for count, make in self._kinds:
            total = count * len(self._rows)
            for start in range(0, total, most):
                rows, which = np.divmod(np.arange(start, min(start + most, total)), count)
                yield make(self._rows[rows], which)

    def _add_angles(self, terms: Array) -> None:
        (weights, shifts), (columns, entries, is_batched) = terms.T[:2], terms.T[2:].astype(int)

        def make(rows: Array, which: Array) -> Shifted:
            table = self._table[rows]
            table[np.arange(len(rows)), columns[which]] += shifts[which]
            return Shifted(table, rows, weights[which], entries[which] + is_batched[which] * rows)

        self._kinds.append((len(terms), make))

    def _add_amplitudes(self, value: Any, start: int) -> None:
        """A result f is quadratic in the state, so ∂f/∂ψₖ = (f(ψ + eₖ) − f(ψ − eₖ)) / 2.

        Unlike the chain rule through the tree's angles, this has no pole at an amplitude of zero.
        """
        states, first = np.atleast_2d(value), self.size
        length, parts = states.shape[1], 1 + np.iscomplexobj(states)
        self.size += parts * states.size

        def make(rows: Array, which: Array) -> Shifted:
            is_imaginary, amplitude, is_down = np.unravel_index(which, (parts, length, 2))
            own_rows, signs = rows * (np.ndim(value) - 1), 1 - 2 * is_down
            moved = states[own_rows]
            moved[np.arange(len(rows)), amplitude] += signs * (1j**is_imaginary if parts > 1 else 1)
            angles, table = tree_angles(moved), self._table[rows]
            table[:, start : start + angles.shape[1]] = angles
            weights = signs * np.linalg.norm(moved, axis=1) ** 2 / 2
            entries = first + is_imaginary * states.size + own_rows * length + amplitude
            return Shifted(table, rows, weights, entries)

        self._kinds.append((2 * parts * length, make))
