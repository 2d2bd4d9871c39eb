"""Measurements of the state itself, which only a simulator without shots can give."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import DensityMatrixMP, StateMP

from hybridqml._inputs import Array

DIFFERENTIABLE = (StateMP, DensityMatrixMP)


def results_of(measurement: Any, states: Array, wires: Sequence[Any]) -> Array:
    """Return the result for each row's state vector or density matrix."""
    # Entropies take a wire's label for its place.
    placed = measurement.map_wires({wire: place for place, wire in enumerate(wires)})
    if states.ndim == 3 and isinstance(placed, StateMP):  # as on default.mixed
        placed = DensityMatrixMP(placed.wires)
    process = placed.process_state if states.ndim == 2 else placed.process_density_matrix
    return np.array([process(state, qml.wires.Wires(range(len(wires)))) for state in states])


def bra_of(measurement: Any, cotangent: Array, states: Array, wires: Sequence[Any]) -> Array:
    """Return, for each row's state ψ, the b for which the loss changes by 2 Re⟨b|dψ⟩."""
    rows, cube = len(states), (len(states), *[2] * len(wires))
    read = [1 + wires.index(wire) for wire in measurement.wires]
    front = list(range(1, 1 + len(read)))
    if isinstance(measurement, DensityMatrixMP):
        slope = cotangent.reshape(rows, 2 ** len(read), -1)
        split = np.moveaxis(states.reshape(cube), read, front).reshape(rows, 2 ** len(read), -1)
        twice = (slope.conj() + slope.swapaxes(1, 2)) @ split
    else:
        twice = cotangent.conj()
    return np.moveaxis(twice.reshape(cube), front, read).reshape(rows, -1) / 2
