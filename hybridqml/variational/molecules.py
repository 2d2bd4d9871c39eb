"""A molecule's ground state, by single and double excitations from Hartree–Fock."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse.linalg

from hybridqml.errors import InputError
from hybridqml.variational.geometry import (
    MOLECULES,
    ActiveSpace,
    Molecule,
    active_space,
    known_molecule,
)
from hybridqml.variational.hartree_fock import Integrals, active_integrals
from hybridqml.variational.problem import VariationalProblem

CHEMICAL_ACCURACY = 1.6e-3  # in hartree: 1 kcal/mol

_NEGLIGIBLE = 1e-8  # in hartree; symmetry's zeros come out of Hartree–Fock at about this size
_BUFFER_BYTES = 2**23  # PennyLane's default is a gigabyte, which takes seconds to fill
_MOST_DENSE = 50  # states; Lanczos needs more than a few


@dataclass(frozen=True, eq=False, kw_only=True)
class GroundState(VariationalProblem):
    """The search for a molecule's lowest energy. Wires 2k and 2k + 1 are orbital k's two spins.

    Attributes:
        excitations: The wires of each angle's gate.
        hartree_fock: The energy at the first angles.
    """

    space: ActiveSpace
    excitations: list[list[int]]
    hartree_fock: float


def molecule_named(name: str) -> GroundState:
    """Return the problem of a molecule such as "h4", "lih" or "water", in its usual space."""
    if (molecule := known_molecule(name)) is None:
        raise InputError(f"No molecule is named {name!r}. Choose from {', '.join(MOLECULES)}.")
    return ground_state(molecule, active_space(molecule))


def ground_state(molecule: Molecule, space: ActiveSpace) -> GroundState:
    """Return the problem in a space that `active_space` has checked. Energies are in hartree."""
    integrals = active_integrals(molecule, space)
    hamiltonian = _qubit_hamiltonian(integrals)
    singles, doubles = qml.qchem.excitations(space.electrons, 2 * space.orbitals)
    excitations = doubles + singles
    return GroundState(
        f"{molecule.formula} in STO-3G, {space.electrons} electrons in {space.orbitals} orbitals",
        hamiltonian,
        partial(_excite, space.electrons, excitations),
        size=len(excitations),
        spread=0,
        reference=partial(_lowest_energy, hamiltonian, space),
        space=space,
        excitations=excitations,
        hartree_fock=integrals.energy(),
    )


def _excite(electrons: int, excitations: list[list[int]], angles: Any) -> None:
    for wire in range(electrons):
        qml.X(wire)
    for index, wires in enumerate(excitations):
        gate = qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation
        gate(angles[..., index], wires)


def _qubit_hamiltonian(integrals: Integrals) -> Any:
    """Map by Jordan–Wigner. PennyLane wants the repulsion in physicists' order."""
    fermionic = qml.qchem.fermionic_observable(
        np.array([integrals.constant]),
        integrals.core,
        integrals.repulsion.swapaxes(1, 3),
        _NEGLIGIBLE,
    )
    terms = qml.jordan_wigner(fermionic, ps=True)
    real = {word: float(np.real(c)) for word, c in terms.items() if abs(c) > _NEGLIGIBLE}
    # A device numbers the wires as it meets them, so they come in order.
    ordered = sorted(real.items(), key=lambda term: max(term[0], default=0))
    return qml.pauli.PauliSentence(ordered).operation()


def _lowest_energy(hamiltonian: Any, space: ActiveSpace) -> float:
    """Return the lowest eigenvalue among the states that the excitations can reach.

    Those have half of the electrons in each spin. An ion's energy may lie below them all.
    """
    states = np.arange(4**space.orbitals)
    bits = states[:, None] >> np.arange(2 * space.orbitals) & 1
    pairs = space.electrons // 2
    sector = states[(bits[:, 0::2].sum(axis=1) == pairs) & (bits[:, 1::2].sum(axis=1) == pairs)]
    wires = range(2 * space.orbitals)
    whole = hamiltonian.pauli_rep.to_mat(wires, format="csr", buffer_size=_BUFFER_BYTES)
    matrix = whole[sector][:, sector].real
    if len(sector) <= _MOST_DENSE:
        return float(np.linalg.eigvalsh(matrix.toarray())[0])
    start = np.random.default_rng(0).normal(size=len(sector))
    return float(scipy.sparse.linalg.eigsh(matrix, k=1, which="SA", v0=start)[0][0])
