"""Preparing any amplitudes with one tree of gates, so that a batch of states has one shape.

The tree is that of Möttönen et al. (quant-ph/0407010). PennyLane's own leaves out the gates whose
angles are zero, and loses half the digits of a small amplitude.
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


def tree_angles(states: Array) -> Array:
    """Return the angles of `tree_gates` for each row of amplitudes. Their norm does not matter."""
    is_complex = np.iscomplexobj(states)
    lengths, phases = np.abs(states) if is_complex else states, np.angle(states)
    tilts: list[Array] = []
    turns: list[Array] = []
    while lengths.shape[1] > 1:
        tilts.insert(0, _gray_coded(2 * np.arctan2(lengths[:, 1::2], lengths[:, ::2])))
        turns.insert(0, _gray_coded(phases[:, 1::2] - phases[:, ::2]))
        lengths = np.hypot(lengths[:, ::2], lengths[:, 1::2])
        phases = (phases[:, ::2] + phases[:, 1::2]) / 2
    return np.hstack([*tilts, *turns, -phases] if is_complex else tilts)


def tree_gates(angles: Iterator[Any], wires: Sequence[int], is_complex: bool) -> Iterator[Any]:
    """Yield the gates, which take their angles from `angles` in turn."""
    for rotation in (qml.RY, qml.RZ)[: 1 + is_complex]:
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
