"""State preparation by a tree of rotations."""

from __future__ import annotations

import numpy as np

from hybridqml._inputs import Array
from hybridqml.circuits.gates import MultiplexedRY, Phases, Wires


def prepare(amplitudes: Array, wires: Wires, controls: Wires = ()) -> None:
    """Take `wires` from |0…0⟩ to a unit vector, global phase included.

    With `controls`, `amplitudes` holds one vector for each of their basis states. This is a
    unitary. `qml.StatePrep` would reset its wires, which makes Aer rerun the circuit per shot.
    """
    register = [*controls, *wires]
    is_complex = np.iscomplexobj(amplitudes)
    # Real signs ride on the last rotation, so only complex vectors need phases.
    level = np.abs(amplitudes).ravel() if is_complex else amplitudes.ravel()
    angles = []
    for _ in wires:
        zero, one = level[0::2], level[1::2]
        angles.append(2 * np.arctan2(one, zero))
        level = np.hypot(zero, one)
    for table in reversed(angles):
        MultiplexedRY(table, wires=register[: len(table).bit_length()])
    if is_complex:
        Phases(np.angle(amplitudes).ravel(), wires=register)


def pad(vector: Array, qubits: int) -> Array:
    """Extend a vector with zeros to fill a register."""
    return np.pad(vector, (0, 2**qubits - len(vector)))
