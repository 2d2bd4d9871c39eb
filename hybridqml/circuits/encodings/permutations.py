"""Permutations of the basis states: cyclic shifts, and any other by a Beneš network."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from hybridqml._inputs import Array, qubits_for
from hybridqml.circuits.gates import MultiplexedRY, Wire, Wires, flip_where, where_all_one


def shift(offset: int, register: Wires, where: Mapping[Wire, int]) -> None:
    """Add `offset` to a register, modulo its size, as a few steps of ± a power of two."""
    for stop in range(len(register), 0, -1):
        if offset % 2:
            step = 2 - offset % 4
            # A bit flips where all below it are 1 on the way up, or 0 on the way down.
            for target in range(stop):
                carries = dict.fromkeys(register[target + 1 : stop], int(step > 0))
                flip_where({**where, **carries}, register[target])
            offset -= step
        offset //= 2


@dataclass(frozen=True)
class Network:
    """Several permutations, each as 2n − 1 layers that flip one bit given the others (Beneš, 1964).

    Attributes:
        layers: Each layer's place, and whether it flips [permutation, basis state].
        signs: The sign that each [permutation, basis state] picks up, as a flip is a rotation.
    """

    layers: list[tuple[int, Array]]
    signs: Array

    @classmethod
    def of(cls, targets: Array) -> Network:
        """Return the network that takes state j to `targets[k, j]` under index k."""
        qubits, states = qubits_for(targets.shape[1]), np.arange(targets.size)
        # Side by side, the permutations are one that leaves the leading bits alone.
        middle = (targets + targets.shape[1] * np.arange(len(targets))[:, None]).ravel()
        before, after = [], []
        for place in range(qubits - 1):
            first, middle, last = _split_off(middle, 1 << (qubits - 1 - place))
            before.append((place, first))
            after.append((place, last))
        layers = [*before, (qubits - 1, middle != states), *after[::-1]]
        signs = np.ones(targets.size)
        for place, flips in layers:
            bit, moved = 1 << (qubits - 1 - place), flips[states]
            signs[moved & (states & bit > 0)] *= -1
            states = states ^ bit * moved
        shaped = [(place, flips.reshape(targets.shape)) for place, flips in layers]
        return cls(shaped, signs.reshape(targets.shape))

    def apply(self, index: Wires, system: Wires, controls: Wires) -> None:
        """Queue the layers, for where every control reads 1."""
        for place, flips in self.layers:
            if flips.any():
                table = np.pi * flips.reshape(len(flips), 2**place, 2, -1)[:, :, 0]
                table = np.pad(table, [(0, 2 ** len(index) - len(flips)), (0, 0), (0, 0)])
                wires = [*controls, *index, *system[:place], *system[place + 1 :], system[place]]
                MultiplexedRY(where_all_one(controls, table), wires=wires)


def _split_off(targets: Array, bit: int) -> tuple[Array, Array, Array]:
    """Return flips of `bit`, a permutation that keeps it, and flips again, that make `targets`."""
    states, sources = np.arange(len(targets)), np.argsort(targets)
    # Two states that start or end as a pair must cross the middle on opposite sides.
    same_side = sources[targets[states ^ bit] ^ bit]
    graph = scipy.sparse.coo_array((np.ones(len(states)), (states, same_side)))
    cycle = connected_components(graph, directed=False)[1]
    side = np.where(cycle > cycle[states ^ bit], bit, 0)
    middle = np.empty_like(targets)
    middle[states & ~bit | side] = targets & ~bit | side
    return states & bit != side, middle, (targets & bit != side)[sources]
