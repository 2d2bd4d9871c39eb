"""A molecule's atoms and its active space. All is checked here, before any integral is computed."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from hybridqml.errors import InputError, LimitError, Message, argument

BOHR = 0.529177210903  # in angstrom
MAX_ACTIVE_ORBITALS = 7
MAX_ORBITALS = 12  # the integrals' time grows as the fourth power of this

_ELEMENTS = ("H", "He", "Li", "Be", "B", "C", "N", "O", "F", "Ne")  # all that the basis has
_SUGGESTED_ORBITALS = 6

Position: TypeAlias = tuple[float, float, float]


class ActiveSpace(NamedTuple):
    """The electrons that the circuit moves, and the orbitals among which it moves them."""

    electrons: int
    orbitals: int


@dataclass(frozen=True)
class Molecule:
    """Atoms at positions in angstrom. A named molecule may have a `usual_space` to train in."""

    symbols: tuple[str, ...]
    positions: tuple[Position, ...]
    charge: int = 0
    usual_space: ActiveSpace | None = None

    @property
    def formula(self) -> str:
        """The elements with their counts, such as "H2O", and any charge."""
        counts = Counter(self.symbols)
        # Chemists write LiH, CH4 and NH3, but H2O and HF.
        after_hydrogen = ("He", "O", "F", "Ne")
        order = sorted(counts, key=lambda s: (s in after_hydrogen, s != "C", s == "H", s))
        text = "".join(f"{s}{counts[s]}" if counts[s] > 1 else s for s in order)
        return f"{text} with charge {self.charge:+}" if self.charge else text

    @property
    def nuclear_charges(self) -> list[int]:
        """Each atom's number in the periodic table."""
        return [_ELEMENTS.index(symbol) + 1 for symbol in self.symbols]

    @property
    def electrons(self) -> int:
        """All of them, active or not."""
        return sum(self.nuclear_charges) - self.charge

    @property
    def orbitals(self) -> int:
        """Those of STO-3G: 1s for hydrogen and helium, and also 2s and 2p for the others."""
        return sum(1 if number <= 2 else 5 for number in self.nuclear_charges)


def active_space(
    molecule: Molecule, electrons: int | None = None, orbitals: int | None = None
) -> ActiveSpace:
    """Return the space to train in, or refuse with one that would do.

    Without either number it is the molecule's usual space, or else the whole molecule.
    """
    _check_molecule(molecule)
    usual = molecule.usual_space
    if usual and electrons is None and orbitals is None:
        return usual
    if electrons is None:
        electrons = usual.electrons if usual else molecule.electrons
    available = molecule.orbitals - (molecule.electrons - electrons) // 2
    orbitals = available if orbitals is None else orbitals
    if electrons % 2 or not 2 <= electrons <= molecule.electrons:
        fault = f"The active electrons must be an even number from 2 to {molecule.electrons}."
    elif orbitals > available:
        fault = (
            f"With {electrons} active electrons, {molecule.formula} has only {available} "
            "orbitals that are not frozen."
        )
    elif 2 * orbitals <= electrons:
        fault = f"{electrons} electrons leave none of {orbitals} orbital(s) empty to move into."
    elif orbitals > MAX_ACTIVE_ORBITALS:
        raise LimitError(
            f"{molecule.formula} with {orbitals} active orbitals needs {2 * orbitals} qubits, and "
            f"the limit is {2 * MAX_ACTIVE_ORBITALS}. " + _suggestion(molecule)
        )
    else:
        return ActiveSpace(electrons, orbitals)
    raise InputError(f"{fault} " + _suggestion(molecule))


def _check_molecule(molecule: Molecule) -> None:
    """Refuse what no active space can mend."""
    if lacking := sorted(set(molecule.symbols) - set(_ELEMENTS)):
        raise InputError(
            f"PennyLane's STO-3G basis has hydrogen to neon, but not {', '.join(lacking)}. Use "
            "lighter atoms, or build the Hamiltonian yourself and pass its QNode to hq.minimize."
        )
    if molecule.orbitals > MAX_ORBITALS:
        raise LimitError(
            f"{molecule.formula} has {molecule.orbitals:,} orbitals in STO-3G, and the limit is "
            f"{MAX_ORBITALS}. No active space helps, because Hartree–Fock needs the integrals of "
            "them all. Use fewer atoms: H and He have 1 orbital each, and Li to Ne have 5."
        )
    protons = sum(molecule.nuclear_charges)
    charges = [protons - electrons for electrons in range(2, 2 * molecule.orbitals, 2)]
    if molecule.charge in charges:
        return
    if not charges:
        raise InputError(
            f"A lone {molecule.symbols[0]} atom has one orbital in STO-3G, so there is nothing to "
            "train. Add an atom."
        )
    if molecule.electrons < 2:
        fault = "has fewer than two electrons"
    elif molecule.electrons >= 2 * molecule.orbitals:
        fault = "has no empty orbital in STO-3G, so there is nothing to train"
    else:
        fault = (
            f"has {molecule.electrons} electrons, so its shell is open, and PennyLane's "
            "Hartree–Fock needs them in pairs"
        )
    nearest = min(charges, key=lambda charge: (abs(charge - molecule.charge), abs(charge)))
    raise InputError(
        f"{molecule.formula} {fault}. Check its atoms, or pass another charge, such as "
        + argument("charge", nearest)
        + "."
    )


def _suggestion(molecule: Molecule) -> Message:
    """Name a space around the highest filled orbital, without the atoms' inner shells."""
    filled = molecule.electrons // 2
    inner = sum(number > 2 for number in molecule.nuclear_charges)
    valence, empty = max(filled - inner, 1), molecule.orbitals - filled
    empty = min(empty, max(_SUGGESTED_ORBITALS // 2, _SUGGESTED_ORBITALS - valence))
    valence = min(valence, _SUGGESTED_ORBITALS - empty)
    return (
        "This active space fits: "
        + argument("active_electrons", 2 * valence)
        + " "
        + argument("active_orbitals", valence + empty)
    )


def _line(symbols: str, spacing: float, space: ActiveSpace | None = None) -> Molecule:
    atoms = tuple(symbols.split())
    return Molecule(atoms, tuple((0, 0, k * spacing) for k in range(len(atoms))), 0, space)


def _ring(count: int, radius: float, height: float = 0) -> tuple[Position, ...]:
    turns = (2 * math.pi * k / count for k in range(count))
    return tuple((radius * math.cos(turn), radius * math.sin(turn), height) for turn in turns)


def _hydride(centre: str, count: int, bond: float, degrees: float, space: ActiveSpace) -> Molecule:
    """Return an atom with hydrogens evenly around it, and this angle between their bonds."""
    radius = bond * math.sin(math.radians(degrees) / 2) / math.sin(math.pi / count)
    hydrogens = _ring(count, radius, math.sqrt(bond**2 - radius**2))
    return Molecule((centre, *"H" * count), ((0, 0, 0), *hydrogens), 0, space)


# No usual space separates orbitals of equal energy.
MOLECULES = {
    "h2": _line("H H", 1.4 * BOHR),
    "h3+": Molecule(("H",) * 3, _ring(3, 1.65 * BOHR / math.sqrt(3)), charge=1),
    "heh+": Molecule(("He", "H"), ((0, 0, 0), (0, 0, 0.774)), charge=1),
    "h4": _line("H H H H", 1.9 * BOHR),
    "h6": _line("H H H H H H", 1.9 * BOHR),
    "lih": _line("Li H", 1.595, ActiveSpace(2, 5)),
    "beh2": _line("H Be H", 1.326, ActiveSpace(4, 6)),
    "h2o": _hydride("O", 2, 0.958, 104.5, ActiveSpace(6, 5)),
    "nh3": _hydride("N", 3, 1.012, 106.7, ActiveSpace(6, 6)),
    "hf": _line("H F", 0.917, ActiveSpace(8, 5)),
    "n2": _line("N N", 1.098, ActiveSpace(6, 6)),
}
_COMMON_NAMES = {"hydrogen": "h2", "water": "h2o", "ammonia": "nh3", "nitrogen": "n2"}


def known_molecule(name: str) -> Molecule | None:
    """Return the molecule of a formula or a common name, in any letter case."""
    key = name.lower().translate(str.maketrans("₂₃₄₆⁺", "2346+"))
    return MOLECULES.get(_COMMON_NAMES.get(key, key))
