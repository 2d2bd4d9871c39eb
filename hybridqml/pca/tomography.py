"""Signed components from counts.

Setting d pairs each basis state i with i XOR d and interferes the pair, which gives every entry
ρ[i, i XOR d] at once. A real ρ on s qubits therefore takes 2^s settings.
"""

from __future__ import annotations

import numpy as np
import pennylane as qml

from hybridqml._inputs import Array
from hybridqml.circuits.gates import Wires

UNRESOLVED = 0.3  # the length of a unit vector's standard error


def rotate_for(setting: int, system: Wires) -> None:
    """Turn the pairs' sums and differences into basis states."""
    flipped = [wire for place, wire in enumerate(reversed(system)) if setting >> place & 1]
    if flipped:
        *others, highest = flipped
        for wire in others:
            qml.CNOT([highest, wire])
        qml.Hadamard(highest)


def families(qubits: int) -> list[range]:
    """Return all the settings, grouped by their highest bit."""
    return [range(2**bits // 2, 2**bits) for bits in range(qubits + 1)]


def rotate_for_family(settings: range, choice: Wires, system: Wires) -> None:
    """Do `rotate_for` the setting of a family whose lower bits the `choice` register holds."""
    if settings.start:
        highest, *lower = system[-len(choice) - 1 :]
        for bit, wire in zip(choice, lower, strict=True):
            qml.Toffoli([bit, highest, wire])
        qml.Hadamard(highest)


def reconstruct(frequencies: Array) -> Array:
    """Return the matrix from `frequencies[setting, outcome]`. Its trace is their share of shots."""
    matrix, index = np.diag(frequencies[0]), np.arange(frequencies.shape[1])
    for setting in range(1, len(index)):
        highest = 1 << (setting.bit_length() - 1)
        low = index[index & highest == 0]
        entries = (frequencies[setting, low] - frequencies[setting, low | highest]) / 2
        matrix[low, low ^ setting] = matrix[low ^ setting, low] = entries
    return matrix


def leading_vectors(matrix: Array, count: int, shots: int | None) -> tuple[Array, Array]:
    """Return a measured matrix's `count` leading directions as rows, and their standard errors."""
    values, vectors = np.linalg.eigh(matrix)
    leading, rest = vectors[:, ::-1][:, :count].T, vectors[:, : len(values) - count]
    errors = np.zeros_like(leading)
    if shots is None:
        return leading, errors
    # Shots leave the directions within one peak's subspace arbitrary.
    within = np.sqrt((leading**2).mean(axis=0)) if count > 1 else np.zeros(leading.shape[1:])
    if count == len(values):
        return leading, errors + within
    # To first order, noise N in the matrix moves v by its part N·v outside the subspace.
    diagonal = np.diag(matrix)
    variances = (diagonal[:, None] + diagonal + 2 * np.diag(diagonal)) / (4 * shots)
    outside, gap = rest @ rest.T, max(values[-count] - values[:-count].mean(), 1 / shots)
    for error, vector in zip(errors, leading, strict=True):
        covariance = variances * np.outer(vector, vector)
        np.fill_diagonal(covariance, variances @ vector**2)
        error[:] = np.sqrt((outside @ covariance * outside).sum(axis=1).clip(0)) / gap
    # If the error is this large, the gap between the eigenvalues may itself be noise. The
    # first-order estimate is then too small, so raise it to that of a random direction.
    is_lost = np.linalg.norm(errors, axis=1, keepdims=True) > UNRESOLVED
    errors = np.where(is_lost, errors.clip(len(values) ** -0.5), errors)
    return leading, np.hypot(errors, within).clip(max=1)
