"""Applying gates to a stack of state vectors, on the kernels of PennyLane's Lightning."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from hybridqml._inputs import Array
from hybridqml.backend.engines.steps import GateStep
from hybridqml.backend.internals import lightning_vector

_TILED_FROM_QUBITS, _TILE_QUBITS, _CONTIGUOUS_QUBITS = 18, 14, 5


@cache
def nodes_of(spectrum: tuple[float, ...]) -> tuple[Array, Array]:
    """Return angles sⱼ, from 0, and the matrix that writes any f(G) as a sum of the exp(−isⱼG).

    The weights of that sum are f at the eigenvalues, times the matrix. So a rotation by any angle,
    and its derivative, both come from the kernel of the gate itself.
    """
    gap = np.diff(spectrum).min(initial=np.ptp(spectrum) or 1)
    nodes = 2 * np.pi * np.arange(len(spectrum)) / (len(spectrum) * gap)
    return nodes, np.linalg.inv(np.exp(-1j * np.outer(nodes, spectrum)))


def rotation_weights(spectrum: tuple[float, ...], angles: Array) -> Array:
    """Return the weights on the nodes of a rotation by each angle."""
    return np.exp(-1j * angles[:, None] * np.array(spectrum)) @ nodes_of(spectrum)[1]


class Stack:
    """Applies steps to arrays of one shape: a power of two of rows, each a state vector."""

    def __init__(self, rows: int, qubits: int, dtype: Any, table: Array) -> None:
        self._offset, self._dtype, self._table = rows.bit_length() - 1, dtype, table
        self._qubits, self._vector = qubits, lightning_vector(self._offset + qubits, dtype)
        self._first_row, self._varies = table[0].tolist(), (table != table[0]).any(axis=0).tolist()

    def evolve(
        self, states: Array, steps: Sequence[GateStep], undo: bool = False, out: Array | None = None
    ) -> Array:
        """Apply the steps or their inverses, in the order given, in place unless `out` is given."""
        vector, out = self._vector, states if out is None else out
        if not steps and out is states:
            return states
        vector.updateData(states.reshape(-1))
        for step in steps:
            if step.column is not None and self._varies[step.column]:
                vector.getState(out.reshape(-1))
                self._rotate_rows(out, step, self._table[:, step.column] * (-1 if undo else 1))
                vector.updateData(out.reshape(-1))
            else:
                angle = step.angle if step.column is None else self._first_row[step.column]
                step.apply(vector, self._offset, self._dtype, angle, undo)
        vector.getState(out.reshape(-1))
        return out

    def rotated(self, states: Array, step: GateStep, angle: float, out: Array) -> Array:
        """Write the states after a rotation by an angle of one's own to `out`."""
        self._vector.updateData(states.reshape(-1))
        step.apply(self._vector, self._offset, self._dtype, angle, False)
        self._vector.getState(out.reshape(-1))
        return out

    def overlaps(
        self, bras: Array, states: Array, steps: Sequence[GateStep]
    ) -> dict[GateStep, Array]:
        """Return ⟨bra|exp(−isG)|state⟩ for each rotation, as [node after 0, bra, row]."""
        if self._qubits >= _TILED_FROM_QUBITS and len(steps) > 2:
            return self._overlaps_by_tiles(bras, states, steps)
        spare = np.empty_like(states)
        return {
            step: np.array(
                [
                    np.vecdot(bras, self.rotated(states, step, node, spare))
                    for node in nodes_of(step.spectrum)[0][1:]
                ]
            )
            for step in steps
        }

    def _overlaps_by_tiles(
        self, bras: Array, states: Array, steps: Sequence[GateStep]
    ) -> dict[GateStep, Array]:
        """Add up the overlaps of parts that fit in the cache, so that memory is read less often."""
        found: dict[GateStep, Array] = {}
        cubes = [each.reshape(*each.shape[:-1], *[2] * self._qubits) for each in (bras, states)]
        for inside, members in _tiles(steps, self._qubits):
            place_of = {qubit: place for place, qubit in enumerate(inside)}.__getitem__
            own = [step.moved(place_of) for step in members]
            small = Stack(len(states), len(inside), self._dtype, self._table)
            sums: list[Any] = [0j] * len(own)
            choices: list[Any] = [
                [slice(2)] if q in inside else [0, 1] for q in range(self._qubits)
            ]
            for at in product([...], *choices):
                tiles = [np.ascontiguousarray(cube[at]) for cube in cubes]
                flat = [tile.reshape(*tile.shape[: -len(inside)], -1) for tile in tiles]
                parts = small.overlaps(flat[0], flat[1], own).values()
                sums = [total + part for total, part in zip(sums, parts, strict=True)]
            found.update(zip(members, sums, strict=True))
        return found

    def _rotate_rows(self, states: Array, step: GateStep, angles: Array) -> None:
        """A kernel takes one angle for the whole stack, so each row gets its own mix of nodes."""
        weights = rotation_weights(step.spectrum, angles).astype(self._dtype)
        nodes = nodes_of(step.spectrum)[0][1:]
        parts = [self.rotated(states, step, node, np.empty_like(states)) for node in nodes]
        states *= weights[:, :1]
        for index, part in enumerate(parts, 1):
            part *= weights[:, index, None]
            states += part


def _tiles(steps: Sequence[GateStep], qubits: int) -> Iterator[tuple[list[int], list[GateStep]]]:
    """Yield sets of qubits, each with the rotations within it. The last qubits are in all."""
    tiles: list[tuple[set[int], list[GateStep]]] = []
    for step in sorted(steps, key=lambda each: -max(each.qubits)):
        if not tiles or len(tiles[-1][0].union(step.qubits)) > _TILE_QUBITS:
            tiles.append((set(range(qubits - _CONTIGUOUS_QUBITS, qubits)), []))
        tiles[-1][0].update(step.qubits)
        tiles[-1][1].append(step)
    for inside, members in tiles:
        others = [qubit for qubit in reversed(range(qubits)) if qubit not in inside]
        yield sorted([*inside, *others[: max(_TILE_QUBITS - len(inside), 0)]]), members
