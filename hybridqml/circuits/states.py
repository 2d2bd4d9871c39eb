"""State preparation by a tree of rotations."""

from __future__ import annotations

import numpy as np

from hybridqml._inputs import Array
from hybridqml.backend.program.amplitudes import ry_angles
from hybridqml.circuits.gates import MultiplexedRY, Phases, Wires


def prepare(amplitudes: Array, wires: Wires, controls: Wires = ()) -> None:
    """Take `wires` from |0…0⟩ to a unit vector, global phase included.

    With `controls`, `amplitudes` holds one vector for each of their basis states. This is a
    unitary. `qml.StatePrep` would reset its wires, which makes Aer rerun the circuit per shot.
    """
    register = [*controls, *wires]
    for table in ry_angles(amplitudes.ravel(), len(wires)):
        MultiplexedRY(table, wires=register[: len(table).bit_length()])
    if np.iscomplexobj(amplitudes):
        Phases(np.angle(amplitudes).ravel(), wires=register)


def pad(vector: Array, qubits: int) -> Array:
    """Extend a vector with zeros to fill a register."""
    return np.pad(vector, (0, 2**qubits - len(vector)))
