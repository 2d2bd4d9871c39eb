"""Rotations and channels fused into small real matrices, which act on a state in the Pauli basis.

The state holds Tr(Pρ) for each Pauli word P. It has an axis of 4 for each qubit, and one of 2, for
I and Z, for each record. A block leaves its own axes first, so each takes one transposition.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, reduce
from itertools import product

import numpy as np

from hybridqml._inputs import Array
from hybridqml.backend.engines.channels import PAULIS, Channel, Rotation

_LARGEST_FUSED = 16  # two qubits; three would take four times the arithmetic
_FREQUENCIES, _PHASES = np.array([[0, 1, 1], [0, 0, np.pi / 2]])  # give 1, cos and sin


class FusedBlock:
    """Steps on a few axes, as a matrix that depends on its rotations' angles.

    Attributes:
        angles: The index of each of its rotations among all.
        order: The state's axes after it.
    """

    def __init__(self, axes: Sequence[int], before: Sequence[int], sizes: Sequence[int]) -> None:
        self.axes, self.angles = list(axes), list[int]()
        self.order = [*axes, *(axis for axis in before if axis not in axes)]
        self._sizes, self._size = sizes, math.prod(sizes[axis] for axis in axes)
        self._shapes = [[sizes[axis] for axis in order] for order in (before, self.order)]
        self._there = [0, *(1 + before.index(axis) for axis in self.order)]
        self._back = np.argsort(self._there).tolist()
        # Each rotation, with the fixed steps that follow it, as parts for 1, cos and sin.
        self._first, self._parts = np.eye(self._size), list[Array]()

    def append(self, matrices: Array, axes: Sequence[int], angle: int | None) -> None:
        """Add a fixed step's one matrix, or a rotation's three parts."""
        own = [self._sizes[axis] for axis in self.axes]
        rest = [axis for axis in self.axes if axis not in axes]
        given = [*axes, *rest]
        wide = np.kron(matrices, np.eye(self._size // matrices.shape[-1])[None])
        places = [given.index(axis) for axis in self.axes]
        wide = wide.reshape(-1, *[self._sizes[axis] for axis in given] * 2)
        wide = wide.transpose(0, *(1 + p for p in places), *(1 + len(own) + p for p in places))
        wide = wide.reshape(-1, self._size, self._size)
        if angle is not None:
            self.angles.append(angle)
            self._parts.append(wide)
        elif self._parts:
            self._parts[-1] = wide @ self._parts[-1]
        else:
            self._first = wide[0] @ self._first

    def matrix(self, angles: Array) -> Array:
        """Return its matrix for its own angles, which lie along the last axis."""
        matrix, shape = self._first, (*angles.shape[:-1], self._size, self._size)
        if not self._parts:
            return matrix
        weights = np.cos(angles[..., None] * _FREQUENCIES - _PHASES)
        for index, parts in enumerate(self._parts):
            matrix = (weights[..., index, :] @ parts.reshape(3, -1)).reshape(shape) @ matrix
        return matrix

    def gathered(self, states: Array) -> Array:
        """Return states as [state, own axes, other axes]."""
        cube = states.reshape(len(states), *self._shapes[0]).transpose(self._there)
        return np.ascontiguousarray(cube).reshape(len(states), self._size, -1)

    def scattered(self, states: Array) -> Array:
        """Undo `gathered`."""
        cube = states.reshape(-1, *self._shapes[1]).transpose(self._back)
        return np.ascontiguousarray(cube).reshape(*states.shape[:-2], -1)


class Fuser:
    """Makes blocks, and collects their rotations' angles in `angles`."""

    def __init__(self, qubits: int, records: int) -> None:
        self.sizes, self.angles = [4] * qubits + [2] * records, list[object]()
        self._kept: dict[tuple[int, ...], tuple[Array, Array]] = {}

    def blocks(self, steps: Sequence[Rotation | Channel], order: Sequence[int]) -> list[FusedBlock]:
        """Fuse steps that start from a state with this order of axes."""
        blocks: list[FusedBlock] = []
        for axes, members in self._grouped(steps):
            blocks.append(FusedBlock(axes, blocks[-1].order if blocks else list(order), self.sizes))
            for step in members:
                angle = len(self.angles) if isinstance(step, Rotation) else None
                self.angles += [step.angle] if isinstance(step, Rotation) else []
                blocks[-1].append(self.matrices(step), step.qubits, angle)
        return blocks

    def matrices(self, step: Rotation | Channel) -> Array:
        """Return a channel's matrix, or a rotation's parts for 1, cos and sin."""
        if isinstance(step, Rotation):
            return _rotation_parts(step.word)
        sizes = tuple(self.sizes[axis] for axis in step.qubits)
        if (key := (id(step.operators), *sizes)) not in self._kept:
            self._kept[key] = step.operators, _transfer_matrix(step.operators, sizes)[None]
        return self._kept[key][1]

    def _grouped(
        self, steps: Sequence[Rotation | Channel]
    ) -> list[tuple[list[int], list[Rotation | Channel]]]:
        """Put each step into the last block on its axes. One on a single axis may wait for that."""
        groups: list[tuple[list[int], list[Rotation | Channel]]] = []
        last: dict[int, int] = {}
        waiting: dict[int, list[Rotation | Channel]] = {}
        for step in steps:
            if len(step.qubits) == 1 and step.qubits[0] not in last:
                waiting.setdefault(step.qubits[0], []).append(step)
                continue
            index = max((last[axis] for axis in step.qubits if axis in last), default=None)
            axes = [] if index is None else groups[index][0]
            joined = [*axes, *(axis for axis in step.qubits if axis not in axes)]
            is_small = math.prod(self.sizes[axis] for axis in joined) <= _LARGEST_FUSED
            if index is None or not (is_small or joined == axes):
                index, joined = len(groups), list(step.qubits)
                groups.append(([], []))
            earlier = [each for axis in step.qubits for each in waiting.pop(axis, [])]
            groups[index][0][:] = joined
            groups[index][1].extend([*earlier, step])
            last |= dict.fromkeys(step.qubits, index)
        return groups + [([axis], members) for axis, members in waiting.items()]


@cache
def _words(sizes: tuple[int, ...]) -> Array:
    letters = product(*("IXYZ" if size == 4 else "IZ" for size in sizes))
    return np.array([reduce(np.kron, map(PAULIS.__getitem__, word)) for word in letters], complex)


def _transfer_matrix(operators: Array, sizes: tuple[int, ...]) -> Array:
    words = _words(sizes)
    images = sum(each @ words @ each.conj().T for each in operators)
    products = words.conj().reshape(len(words), -1) @ np.reshape(images, (len(words), -1)).T
    return products.real / words.shape[-1]


@cache
def _rotation_parts(word: str) -> Array:
    pauli = reduce(np.kron, map(PAULIS.__getitem__, word))
    turns = (
        np.cos(a / 2) * np.eye(len(pauli)) - 1j * np.sin(a / 2) * pauli
        for a in (0, np.pi / 2, np.pi)
    )
    none, quarter, half = (_transfer_matrix(turn[None], (4,) * len(word)) for turn in turns)
    return np.array([(none + half) / 2, (none - half) / 2, quarter - (none + half) / 2])
