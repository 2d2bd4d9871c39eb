"""The variational problems that the command knows by name."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pennylane as qml

from hybridqml.variational.problem import VariationalProblem


def h2() -> VariationalProblem:
    """Return the hydrogen molecule, in its smallest basis."""
    molecule = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))

    def gates(angles: Any) -> None:
        qml.BasisState(qml.qchem.hf_state(2, 4), range(4))
        qml.DoubleExcitation(angles[0], range(4))
        qml.SingleExcitation(angles[1], [0, 2])
        qml.SingleExcitation(angles[2], [1, 3])

    return VariationalProblem(
        "H₂ from Hartree–Fock", qml.qchem.molecular_hamiltonian(molecule)[0], gates, 3, 0
    )


def ising() -> VariationalProblem:
    """Return a chain of spins in a transverse field."""
    bonds = list(pairwise(range(4)))

    def gates(angles: Any) -> None:
        for layer in range(3):
            if layer > 0:
                for bond in bonds:
                    qml.CNOT(bond)
            for wire in range(4):
                qml.RY(angles[4 * layer + wire], wire)

    energy = qml.dot([-1] * 7, [*(qml.Z(a) @ qml.Z(b) for a, b in bonds), *map(qml.X, range(4))])
    return VariationalProblem("An Ising chain of four spins", energy, gates, 12, np.pi)


def maxcut() -> VariationalProblem:
    """Return QAOA for the largest cut of a house-shaped graph. The loss is minus the cut."""
    edges = [*pairwise([0, 1, 2, 3, 0]), (0, 4), (1, 4)]

    def gates(angles: Any) -> None:
        for node in range(5):
            qml.H(node)
        for layer in range(3):
            for edge in edges:
                qml.IsingZZ(angles[2 * layer], edge)
            for node in range(5):
                qml.RX(2 * angles[2 * layer + 1], node)

    loss = qml.dot([0.5] * 6 + [-3], [*(qml.Z(a) @ qml.Z(b) for a, b in edges), qml.I(0)])
    return VariationalProblem("MaxCut on five nodes, by three layers of QAOA", loss, gates, 6, 0.5)


PROBLEMS = {problem.__name__: problem for problem in (h2, ising, maxcut)}
