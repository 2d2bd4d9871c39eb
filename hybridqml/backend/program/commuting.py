"""Groups of Pauli words that commute, each with the Clifford circuit that makes them diagonal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliWord
from qiskit.quantum_info import Clifford, PauliList
from qiskit.synthesis import synth_circuit_from_stabilizers

_GATES = {
    "cx": qml.CNOT,
    "cz": qml.CZ,
    "h": qml.H,
    "s": qml.S,
    "sdg": lambda wires: qml.adjoint(qml.S(wires)),
    "swap": qml.SWAP,
    "x": qml.X,
    "y": qml.Y,
    "z": qml.Z,
}


def sorted_insertion(words: Sequence[PauliWord]) -> list[list[PauliWord]]:
    """Put each word, the weightiest first, into the first group that it commutes with.

    This is the method of Crawford et al. (arXiv 1908.06942).
    """
    paulis, groups = _as_qiskit(words)[0], list[list[int]]()
    for index, pauli in enumerate(paulis):
        commutes = paulis.commutes(pauli)
        if (home := next((each for each in groups if commutes[each].all()), None)) is None:
            groups.append(home := [])
        home.append(index)
    return [[words[index] for index in group] for group in groups]


def diagonal_form(words: Sequence[PauliWord]) -> tuple[list[Any], list[tuple[PauliWord, int]]]:
    """Return the gates, and the product of Z that each word becomes after them, with its sign."""
    paulis, wires = _as_qiskit(words)
    labels = [paulis[index].to_label() for index in _independent(np.hstack([paulis.x, paulis.z]))]
    circuit = synth_circuit_from_stabilizers(labels, allow_underconstrained=True, invert=True)
    images = paulis.evolve(Clifford(circuit), frame="s")
    gates = [
        _GATES[step.name]([wires[circuit.find_bit(qubit).index] for qubit in step.qubits])
        for step in circuit.data
    ]
    products = [PauliWord({wires[place]: "Z" for place in np.flatnonzero(z)}) for z in images.z]
    return gates, list(zip(products, (1 - images.phase).tolist(), strict=True))


def _as_qiskit(words: Sequence[PauliWord]) -> tuple[PauliList, list[Any]]:
    wires = list({wire: None for word in words for wire in word})
    return PauliList(["".join(word[wire] for wire in reversed(wires)) for word in words]), wires


def _independent(rows: np.ndarray) -> list[int]:
    """Return the indices of rows of bits that span the rest."""
    basis, found = list[int](), []
    for index, row in enumerate(rows):
        number = int.from_bytes(np.packbits(row).tobytes())
        for each in basis:
            number = min(number, number ^ each)
        if number:
            basis.append(number)
            found.append(index)
    return found
