"""A molecule's integrals in its Hartree–Fock orbitals, with the inner ones frozen."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pennylane as qml
import scipy.linalg

from hybridqml.errors import warn_accuracy
from hybridqml.variational.geometry import BOHR, ActiveSpace, Molecule

_ITERATIONS = 5000
_LEVEL_SHIFT = 1.0  # in hartree
_CONVERGED = 1e-7  # the largest element of the Fock matrix between filled and empty orbitals
_SAME_ENERGY = 1e-5


@dataclass(frozen=True, eq=False)
class Integrals:
    """A Hamiltonian in orthonormal orbitals, of which the first `filled` hold two electrons each.

    `repulsion[p, q, r, s]` is (pq|rs), in chemists' order.
    """

    constant: float
    core: np.ndarray
    repulsion: np.ndarray
    filled: int

    def fock(self, orbitals: np.ndarray) -> np.ndarray:
        """Return the Fock matrix when the orbitals in these columns are filled."""
        density = orbitals @ orbitals.T
        coulomb = np.einsum("pqrs,rs->pq", self.repulsion, density)
        exchange = np.einsum("psrq,rs->pq", self.repulsion, density)
        return np.asarray(self.core + 2 * coulomb - exchange)

    def energy(self, filled: int | None = None) -> float:
        """Return the energy with so many orbitals filled. By default it is Hartree–Fock's."""
        orbitals = np.eye(len(self.core))[:, : self.filled if filled is None else filled]
        total = np.trace(orbitals.T @ (self.core + self.fock(orbitals)) @ orbitals)
        return self.constant + float(total)

    def own_fock(self) -> np.ndarray:
        """Return the Fock matrix of the filled orbitals."""
        return self.fock(np.eye(len(self.core))[:, : self.filled])

    def is_converged(self) -> bool:
        """Return whether no mixing of filled and empty orbitals changes the energy at first."""
        return bool(np.abs(self.own_fock()[: self.filled, self.filled :]).max() < 10 * _CONVERGED)

    def rotated(self, orbitals: np.ndarray) -> Integrals:
        """Return the integrals in the orbitals that these columns describe."""
        columns = [orbitals] * 4
        repulsion = np.einsum("pqrs,pa,qb,rc,sd->abcd", self.repulsion, *columns, optimize=True)
        return Integrals(self.constant, orbitals.T @ self.core @ orbitals, repulsion, self.filled)


def active_integrals(molecule: Molecule, space: ActiveSpace) -> Integrals:
    """Run Hartree–Fock, and fold the frozen electrons into the active orbitals' integrals."""
    whole = _hartree_fock(molecule)
    frozen = whole.filled - space.electrons // 2
    end = frozen + space.orbitals
    levels = whole.own_fock().diagonal()
    edges = [edge for edge in (frozen, end) if 0 < edge < len(levels)]
    if any(abs(levels[edge] - levels[edge - 1]) < _SAME_ENERGY for edge in edges):
        warn_accuracy(
            "The active space separates orbitals of equal energy, so which of them it holds is "
            "arbitrary. Make it larger or smaller by one orbital."
        )
    active = slice(frozen, end)
    core = whole.fock(np.eye(len(levels))[:, :frozen])[active, active]
    repulsion = whole.repulsion[active, active, active, active]
    return Integrals(whole.energy(frozen), core, repulsion, space.electrons // 2)


def _hartree_fock(molecule: Molecule) -> Integrals:
    positions = np.array(molecule.positions, dtype=float) / BOHR
    atoms = qml.qchem.Molecule(list(molecule.symbols), positions, charge=molecule.charge)
    _, orbitals, _, core, repulsion = (np.array(part) for part in qml.qchem.scf(atoms)())
    nuclei = combinations(zip(molecule.nuclear_charges, positions, strict=True), 2)
    constant = float(sum(a * b / np.linalg.norm(r - s) for (a, r), (b, s) in nuclei))
    found = Integrals(constant, core, repulsion, molecule.electrons // 2).rotated(orbitals)
    # PennyLane's iteration does not tell if it was still oscillating, or ended on a saddle point.
    relaxed = _relaxed(found)
    if found.is_converged() and found.energy() < relaxed.energy() + _SAME_ENERGY:
        return found
    if not relaxed.is_converged():
        warn_accuracy(
            "Hartree–Fock did not converge, so the start and any frozen orbitals may be poor. "
            "Check the atoms' positions."
        )
    return relaxed


def _relaxed(start: Integrals) -> Integrals:
    """Iterate from slightly turned orbitals, with a level shift that keeps each step downhill."""
    size, filled = len(start.core), start.filled
    turn = np.random.default_rng(0).normal(0, 0.02, (size, size))
    orbitals = scipy.linalg.expm(turn - turn.T)
    shift = np.diag(np.where(np.arange(size) >= filled, _LEVEL_SHIFT, 0.0))
    for _ in range(_ITERATIONS):
        fock = orbitals.T @ start.fock(orbitals[:, :filled]) @ orbitals
        if np.abs(fock[:filled, filled:]).max() < _CONVERGED:
            break
        orbitals = orbitals @ np.linalg.eigh(fock + shift)[1]
    fock = start.fock(orbitals[:, :filled])
    blocks = orbitals[:, :filled], orbitals[:, filled:]
    return start.rotated(np.hstack([b @ np.linalg.eigh(b.T @ fock @ b)[1] for b in blocks]))
