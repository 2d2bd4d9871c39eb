"""The block encoding of a sparse matrix, as a sum of permutations with a weight on each entry."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pennylane as qml

from hybridqml._inputs import Array, qubits_for
from hybridqml.circuits.encodings.combination import Encoding
from hybridqml.circuits.encodings.cubes import (
    Cube,
    cubes_of_range,
    cubes_of_table,
    without_idle_places,
)
from hybridqml.circuits.encodings.permutations import Network, shift
from hybridqml.circuits.gates import (
    MultiplexedRY,
    Phases,
    Wire,
    Wires,
    flip_where,
    pattern_of,
    where_all_one,
)

_CUBES_PER_QUBIT = 3  # beyond this, a table is quicker to simulate


@dataclass(frozen=True)
class Entries:
    """A value per column: `largest` times a `table`, whose values the `exceptions` override.

    A table of length 1 is a constant.

    A band with a few runs or a regular pattern needs few exceptions. A 2-D stencil has such a
    pattern when the grid's rows are a power of two long.
    """

    largest: complex
    table: Array
    exceptions: list[tuple[Cube, complex]] = field(default_factory=list)

    @classmethod
    def of(cls, values: Array) -> Entries:
        """Return the cheapest form of the values."""
        largest = values[np.abs(values).argmax()]
        ratios, most = values / largest, _CUBES_PER_QUBIT * qubits_for(len(values))
        if not ratios.imag.any():
            ratios = ratios.real
            usual = np.quantile(ratios, 0.5, method="lower")
            if len(exceptions := list(islice(cubes_of_table(ratios, usual), most + 1))) <= most:
                return cls(largest, np.array([usual]), exceptions)
        return cls(largest, ratios)

    @classmethod
    def constant(cls, value: complex, columns: range, qubits: int) -> Entries:
        """Return one value in some columns and zero elsewhere, without listing them."""
        gaps = (0, columns.start), (columns.stop, 2**qubits)
        zeros = [(cube, 0j) for a, b in gaps for cube in cubes_of_range(a, b, qubits)]
        return cls(value, np.ones(1), zeros)


class SparseEncoding(Encoding):
    """Term k weighs each column by `entries[k]`, then shifts it down by an offset or permutes it.

    A weight is the amplitude with which one more work qubit stays 0.
    """

    def __init__(
        self, entries: Sequence[Entries], moves: Sequence[int] | Network, qubits: int
    ) -> None:
        self._entries, self._moves = entries, moves
        table = np.array(np.broadcast_arrays(*(each.table for each in entries)))
        is_weighed = (table != 1).any() or any(each.exceptions for each in entries)
        super().__init__(np.array([each.largest for each in entries]), qubits, int(is_weighed))
        table = np.pad(table, [(0, 2**self._index_qubits - len(table)), (0, 0)], constant_values=1)
        self._table, self._places = without_idle_places(table, [*range(qubits_for(len(table.T)))])

    def _select(self, index: Wires, extra: Wires, system: Wires, controls: Wires) -> None:
        wheres = [
            dict.fromkeys(controls, 1) | pattern_of(number, index)
            for number in range(len(self._entries))
        ]
        self._apply_table([*index, *(system[place] for place in self._places)], extra, controls)
        for where, entries in zip(wheres, self._entries, strict=True):
            for cube, value in entries.exceptions:
                columns = {system[place]: bit for place, bit in cube.items()}
                _reweigh(entries.table.item(), value.real, where | columns, *extra)
        if isinstance(self._moves, Network):
            self._moves.apply(index, system, controls)
        else:
            for where, offset in zip(wheres, self._moves, strict=True):
                shift(offset, system, where)

    def _apply_table(self, keys: Wires, extra: Wires, controls: Wires) -> None:
        table = self._table
        if np.iscomplexobj(table):
            # A real weight keeps its sign in the rotation, because the angles of its exceptions
            # rely on that.
            phases = np.where(table.imag != 0, np.angle(table), 0)
            Phases(where_all_one(controls, phases), wires=[*controls, *keys])
            table = np.where(table.imag != 0, np.abs(table), table.real)
        if (table != 1).any():
            angles = where_all_one(controls, 2 * np.arccos(table.clip(-1, 1)))
            MultiplexedRY(angles, wires=[*controls, *keys, *extra])


def _reweigh(old: float, new: float, where: Mapping[Wire, int], target: Wire) -> None:
    if (old, new) in ((1, 0), (0, 1)):
        flip_where(where, target)
        return
    half = float(np.arccos(new) - np.arccos(old))
    for angle in (half, -half):
        qml.RY(angle, target)
        flip_where(where, target)
