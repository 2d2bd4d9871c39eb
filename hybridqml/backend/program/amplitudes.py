"""Preparing any amplitudes with one tree of gates, so that a batch of states has one shape.

The tree is that of Möttönen et al. (quant-ph/0407010). PennyLane's own leaves out the gates whose
angles are zero, and loses half the digits of a small amplitude.

A device binds new angles to single RY and RZ gates, so `tree_gates` spells the tree out in those.
`circuits/states.py` puts the same angles into one multiplexed gate for each wire.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from hybridqml._inputs import Array


def walsh_transform(values: Array) -> Array:
    """Return Σⱼ (−1)^(j·k) values[..., j] for each k, where j·k counts the bits they share."""
    shape = values.shape
    for bit in range(shape[-1].bit_length() - 1):
        pairs = values.reshape(-1, 2, 2**bit)
        values = np.stack([pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]], axis=1)
    return values.reshape(shape)


def ry_angles(states: Array, qubits: int) -> list[Array]:
    """Return the RY angles that prepare the last `qubits` wires of each row of amplitudes.

    There is one table for each of those wires, with an angle for each value of all earlier wires.
    Real amplitudes get their signs from the last table, so only complex ones need phases as well.
    """
    lengths = np.abs(states) if np.iscomplexobj(states) else states
    tables: list[Array] = []
    for _ in range(qubits):
        zero, one = lengths[..., 0::2], lengths[..., 1::2]
        tables.insert(0, 2 * np.arctan2(one, zero))
        lengths = np.hypot(zero, one)
    return tables


def tree_angles(states: Array) -> Array:
    """Return the angles of `tree_gates` for each row of amplitudes. Their norm does not matter."""
    qubits = states.shape[1].bit_length() - 1
    for_ry = [_gray_coded(table) for table in ry_angles(states, qubits)]
    if not np.iscomplexobj(states):
        return np.hstack(for_ry)
    phases = np.angle(states)
    for_rz: list[Array] = []
    for _ in range(qubits):
        for_rz.insert(0, _gray_coded(phases[:, 1::2] - phases[:, ::2]))
        phases = (phases[:, ::2] + phases[:, 1::2]) / 2
    return np.hstack([*for_ry, *for_rz, -phases])


def tree_gates(angles: Iterator[Any], wires: Sequence[int], is_complex: bool) -> Iterator[Any]:
    """Yield the gates, which take their angles from `angles` in turn."""
    for rotation in (qml.RY, qml.RZ) if is_complex else (qml.RY,):
        for level, target in enumerate(wires):
            for step in range(1, 2**level + 1):
                yield rotation(next(angles), target)
                if level:
                    changed_bit = min((step & -step).bit_length(), level)
                    yield qml.CNOT([wires[level - changed_bit], target])
    if is_complex:
        yield qml.GlobalPhase(next(angles))


def _gray_coded(angles: Array) -> Array:
    """Turn an angle for each value of the controls into those between a Gray code's CNOTs."""
    steps = np.arange(angles.shape[1])
    return walsh_transform(angles)[:, steps ^ steps >> 1] / len(steps)
