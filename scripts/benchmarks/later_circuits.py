"""Circuits that were written after the natural gradient's rule was fixed, and run once.

If that rule changes, they are no longer held out.
"""

from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pennylane as qml
from sklearn import datasets

from benchmarks.circuit_tasks import Problem, classifier, layered, molecule_problem, pairs


def small_lithium_hydride() -> Problem:
    """LiH stretched to 4 bohr, with two electrons in three orbitals, from Hartree–Fock."""
    molecule = qml.qchem.Molecule(["Li", "H"], np.array([[0, 0, 0], [0, 0, 4.0]]))
    return molecule_problem(molecule, active_electrons=2, active_orbitals=3)


def tumours() -> Problem:
    """Eight tumours from two features, loaded anew in each of three layers."""
    X, y = datasets.load_breast_cancer(return_X_y=True)
    rows = np.concatenate([np.flatnonzero(y == label)[:40:10] for label in (0, 1)])
    return classifier(X[rows][:, [0, 1]], y[rows], 3, True)


def xy_chain() -> Problem:
    """An anisotropic XY chain of five in a field, with three layers of RY and CZ."""
    bonds = list(pairwise(range(5)))
    energy = 0.8 * pairs(qml.X, bonds) + 0.2 * pairs(qml.Y, bonds)
    energy += 0.6 * qml.sum(*map(qml.Z, range(5)))
    return Problem(layered(5, 3, link=qml.CZ), qml.simplify(energy), 5, 15)


def spin_glass() -> Problem:
    """QAOA for five spins with couplings of ±1 between all, with three layers."""
    edges = list(combinations(range(5), 2))
    signs = np.random.default_rng(3).choice([-1.0, 1.0], len(edges))

    def gates(angles: Any) -> None:
        for wire in range(5):
            qml.H(wire)
        for layer in range(3):
            for edge, sign in zip(edges, signs, strict=True):
                qml.IsingZZ(sign * angles[..., 2 * layer], edge)
            for wire in range(5):
                qml.RX(2 * angles[..., 2 * layer + 1], wire)

    return Problem(gates, pairs(qml.Z, edges, signs), 5, 6, 0.3)


def competing_chain() -> Problem:
    """An Ising chain of four with opposed next neighbours, and three layers of RY, RZ and CNOT."""
    energy = -pairs(qml.Z, pairwise(range(4))) + 0.45 * pairs(qml.Z, [(0, 2), (1, 3)])
    energy -= 0.6 * qml.sum(*map(qml.X, range(4)))
    return Problem(layered(4, 3, (qml.RY, qml.RZ)), qml.simplify(energy), 4, 24, 1.0)


def spinless_fermions() -> Problem:
    """Two repelling fermions on five sites, with three layers of Givens rotations."""
    bonds = list(pairwise(range(5)))
    energy = -0.5 * (pairs(qml.X, bonds) + pairs(qml.Y, bonds)) + 0.4 * pairs(qml.Z, bonds)

    def gates(angles: Any) -> None:
        qml.X(1), qml.X(3)
        for index, bond in enumerate((bonds[::2] + bonds[1::2]) * 3):
            qml.SingleExcitation(angles[..., index], bond)

    energy, two = qml.simplify(energy), [state for state in range(32) if state.bit_count() == 2]
    lowest = np.linalg.eigvalsh(qml.matrix(energy, range(5))[np.ix_(two, two)])[0]
    return Problem(gates, energy, 5, 12, 0.5, lowest=float(lowest))


LATER = (small_lithium_hydride, tumours, xy_chain, spin_glass, competing_chain, spinless_fermions)
