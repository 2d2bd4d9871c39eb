"""XYZ files: a count of atoms, a comment, and a line with an element and x, y and z for each."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from itertools import combinations, pairwise, takewhile

from hybridqml.errors import InputError
from hybridqml.tables.lines import Line, Listing
from hybridqml.tables.options import WHITESPACE
from hybridqml.tables.reader import about
from hybridqml.tables.text.cells import tidy

_PERIODIC_TABLE = """
    H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br
    Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho
    Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm
"""
_SYMBOLS = _PERIODIC_TABLE.split()
_NAMES = "hydrogen helium lithium beryllium boron carbon nitrogen oxygen fluorine neon"
_ELEMENTS = {symbol.lower(): symbol for symbol in _SYMBOLS} | {"d": "H", "t": "H"}
_ELEMENTS |= dict(zip(_NAMES.split(), _SYMBOLS, strict=False))

_LABEL = re.compile(r"([a-z]+)(?:_?\d\w*'*|\(\d\w*\))?")  # C, C1, C_1, H1a or C(1)
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?")
_COUNT = re.compile(r"[\s,;]*(\d{1,9})(?:[.,]0*)?(?:\s+atoms?)?(?:\s*[#!].*)?", re.IGNORECASE)
_SETTING = r"(?i)(?<![a-z])(?:{})[\"']*\s*[=:\s]\s*[\"']*([+-]?\d+(?:\.\d+)?)([+-]?)(?!\w)"
_ELEMENT_COLUMNS = ("element", "symbol", "species", "atom", "label", "name", "type")
_DELIMITERS = ("\t", ";", "|", WHITESPACE, ",")
_BOHR = 0.529177210903  # in angstrom
_TOUCHING, _FAR = 0.1, 4.0  # in angstrom
_MOST_COMPARED = 200  # atoms; a larger molecule is refused for its size anyway


@dataclass(frozen=True)
class Atoms:
    """What an XYZ file says. Positions are in angstrom, and `charge` is `None` if it has none."""

    symbols: tuple[str, ...]
    positions: tuple[tuple[float, float, float], ...]
    charge: int | None


@dataclass(frozen=True)
class _Atom:
    """An atom's line, with its element and all the numbers that follow that."""

    line: Line
    symbol: str
    numbers: list[float]
    has_letters: bool  # as opposed to an atomic number


@dataclass
class _Frame:
    """One geometry: the lines above its atoms, and those."""

    heading: list[Line] = field(default_factory=list)
    atoms: list[_Atom] = field(default_factory=list)

    @property
    def count(self) -> int | None:
        counts = (_COUNT.fullmatch(line.text) for line in self.heading)
        return next((int(found[1]) for found in counts if found), None)


def holds_atoms(listing: Listing) -> bool:
    """Return whether the lines are a molecule's, even a damaged one's, and not a table's."""
    first = _frames(listing)[0]
    if not first.atoms:
        return False
    if first.count is not None:
        return first.atoms[0].has_letters or first.count == len(first.atoms)
    return first.atoms[0].has_letters and 2 * len(first.atoms) >= len(listing.lines) - 2


def read_atoms(listing: Listing) -> Atoms:
    """Return the last frame, which in an optimisation's trajectory is its result."""
    with about(listing.source):
        frame = _last_frame(_frames(listing), listing.notes)
        comment = " ".join(line.text for line in frame.heading)
        start, unit = _first_coordinate(frame, comment, listing.notes), 1.0
        if re.search(r"(?i)\bunits?\s*[=:]\s*\"?bohr|\bx\s*[(\[/_]\s*bohr", comment):
            unit = _BOHR
            listing.notes.append("its positions are in bohr, as it says.")
        elif "bohr" in comment.lower():
            listing.notes.append(
                "its comment mentions bohr, but positions are read in angstrom. If they are in "
                "bohr, write units=bohr there."
            )
        if re.search(r"(?i)\blattice\s*=", comment):
            listing.notes.append("its lattice is ignored, so the atoms form a lone molecule.")
        rows = (atom.numbers[start : start + 3] for atom in frame.atoms)
        positions = tuple((unit * x, unit * y, unit * z) for x, y, z in rows)
        _check_distances(frame.atoms, positions, listing.notes)
        charge = _charge(frame, comment, listing.notes)
    return Atoms(tuple(atom.symbol for atom in frame.atoms), positions, charge)


def _frames(listing: Listing) -> list[_Frame]:
    """Split the lines wherever a run of atoms ends."""
    frames = [_Frame()]
    delimiters = [listing.delimiter] if listing.delimiter else _DELIMITERS
    for line in listing.lines:
        readings = (_atom(line, delimiter, frames[-1].heading[-1:]) for delimiter in delimiters)
        if atom := next((each for each in readings if each and len(each.numbers) >= 3), None):
            frames[-1].atoms.append(atom)
        elif not frames[-1].atoms:
            frames[-1].heading.append(line)
        elif not line.is_comment:
            frames.append(_Frame([line]))
    return frames


def _atom(line: Line, delimiter: str, above: list[Line]) -> _Atom | None:
    """Read a line that starts with an element, however few numbers follow."""
    cells = [tidy(cell).lower() for cell in line.cells(delimiter)]
    names = above[0].cells(delimiter) if above else []
    if len(names) == len(cells) and (columns := _named_columns(names)):
        cells = [cells[column] for column in columns]
    while cells and not cells[0]:
        del cells[0]
    if len(cells) > 1 and cells[0].isdecimal() and _element(cells[1]):
        del cells[0]  # the row's number
    if not cells:
        return None
    symbol = _element(cells[0])
    if number := re.fullmatch(r"(\d\d?)(?:[.,]0*)?", cells[0]):
        symbol = _SYMBOLS[int(number[1]) - 1] if 1 <= int(number[1]) <= len(_SYMBOLS) else None
    # Fortran writes 1D-3 and Mathematica 1*^-3. No position is large enough to have thousands.
    texts = (re.sub(r"d|\*\^", "e", cell).replace(",", ".") for cell in cells[1:])
    numbers = list(takewhile(math.isfinite, map(float, takewhile(_NUMBER.fullmatch, texts))))
    return _Atom(line, symbol, numbers, has_letters=not number) if symbol else None


def _named_columns(header: list[str]) -> list[int] | None:
    """Return the places of the element, x, y and z, if a spreadsheet's header names them."""
    # A later name wins, because an earlier Z is the atomic number.
    places = {re.sub(r"\s*[(\[/_].*", "", name.lower()): k for k, name in enumerate(header)}
    element = next((places[name] for name in _ELEMENT_COLUMNS if name in places), None)
    if element is None or not {"x", "y", "z"} <= set(places):
        return None
    return [element, places["x"], places["y"], places["z"]]


def _element(label: str) -> str | None:
    found = _LABEL.fullmatch(label)
    return _ELEMENTS.get(found[1]) if found else None


def _last_frame(frames: list[_Frame], notes: list[str]) -> _Frame:
    """Check that every line which may be an atom was read as one."""
    for frame, following in zip(frames, [*frames[1:], _Frame()], strict=True):
        if frame.atoms and frame.count == len(frame.atoms):
            continue
        damaged = [line for line in frame.heading if _resembles_atom(line)]
        if frame.atoms and following.heading and following.count is None:
            damaged = damaged or following.heading
        if damaged and (frame.atoms or frame is frames[0]):
            raise InputError(
                f"{damaged[0]} is not an atom. Write an element and three numbers, as in "
                "'O 0.0 0.0 0.117', or remove the line."
            )
        if frame.atoms and frame.count is not None:
            raise InputError(
                f"its count says {frame.count:,} atoms, but {len(frame.atoms):,} follow from line "
                f"{frame.atoms[0].line.number:,}. Correct the count, or the atoms."
            )
        if frame.atoms and len(frames) > 1:
            raise InputError(
                f"the atoms from line {frame.atoms[0].line.number:,} have no count above them. "
                "Give each frame its count, or keep only one."
            )
    whole = [frame for frame in frames if frame.atoms]
    if not whole:
        raise InputError(
            "it has no atoms. Each needs a line with an element and three numbers, as in "
            "'O 0.0 0.0 0.117'."
        )
    if len(whole) > 1:
        notes.append(f"it has {len(whole):,} frames, and the last is used.")
    if not frames[-1].atoms:
        notes.append(f"ignored the text after the atoms, from {frames[-1].heading[0]}.")
    numbers = [atom.line.number for atom in whole[-1].atoms]
    has_header = any(
        re.search(r"(?i)\bx\b.*\bz\b|\bz\b.*\bx\b", each.text) for each in whole[-1].heading
    )
    if (
        whole[-1].count is None
        and not has_header
        and len({b - a for a, b in pairwise(numbers)}) > 1
    ):
        raise InputError(
            "its atoms come in groups, which may be one molecule or several frames. Write the "
            "number of atoms above each frame."
        )
    return whole[-1]


def _resembles_atom(line: Line) -> bool:
    """Return whether a line has a label and then mostly numbers, as a comment seldom has."""
    words = re.split(r"[\s;|]+|,(?!\d+(?:[\s;|]|$))", line.text.replace('"', "").strip())
    numbers = sum(bool(re.match(r"[+\-−]?[.,]?\d", word)) for word in words[1:])
    return not line.is_comment and numbers >= 2 and 2 * numbers >= len(words)


def _first_coordinate(frame: _Frame, comment: str, notes: list[str]) -> int:
    """Return how many of an atom's numbers come before its position."""
    first, width = frame.atoms[0], len(frame.atoms[0].numbers)
    if odd := next((atom for atom in frame.atoms if len(atom.numbers) != width), None):
        raise InputError(
            f"{odd.line} has {len(odd.numbers)} numbers, but line {first.line.number:,} has "
            f"{width}. Give every atom the same columns."
        )
    if width == 3:
        return 0
    if (named := _declared_start(comment)) is not None and named + 3 <= width:
        return named
    if all(atom.numbers[0] == _SYMBOLS.index(atom.symbol) + 1 for atom in frame.atoms):
        notes.append("each element is followed by its nuclear charge, and then by its position.")
        return 1
    # Flags and types are whole numbers, and so are the halves of a number split at its comma.
    leading = [atom.numbers[0] for atom in frame.atoms]
    has_points = all(len(re.findall(r"\.\d", atom.line.text)) >= width for atom in frame.atoms)
    if not has_points and all(number.is_integer() for number in leading):
        raise InputError(
            f"{first.line} has {width} numbers, and it is unclear which are the position. Keep "
            "only x, y and z, or name the columns above the atoms, as in 'element flag x y z'."
        )
    notes.append("the first three numbers are the position, and the others are ignored.")
    return 0


def _declared_start(comment: str) -> int | None:
    """Return the place of x among the numbers, from extended XYZ's properties."""
    if found := re.search(r"(?i)properties=\"*\w+:[SI]:1:((?:\w+:[RI]:\d+:)*)pos:R:3", comment):
        return sum(int(size) for size in found[1].split(":")[2::3])
    return None


def _check_distances(
    atoms: list[_Atom], positions: tuple[tuple[float, float, float], ...], notes: list[str]
) -> None:
    pairs = combinations(range(min(len(atoms), _MOST_COMPARED)), 2)
    distances = [(math.dist(positions[a], positions[b]), a, b) for a, b in pairs]
    if not distances:
        return
    shortest, a, b = min(distances)
    if shortest < _TOUCHING:
        raise InputError(
            f"the atoms on lines {atoms[a].line.number:,} and {atoms[b].line.number:,} are "
            f"{shortest:.2g} angstrom apart, so they lie on top of each other. Remove one, or "
            "check that the positions are in angstrom."
        )
    if shortest > _FAR:
        notes.append(f"its nearest atoms are {shortest:.4g} angstrom apart. Check the unit.")


def _charge(frame: _Frame, comment: str, notes: list[str]) -> int | None:
    """Return the charge that the comment gives, and refuse a spin that it gives."""
    charge, multiplicity = _setting("charge|chrg", comment), _setting("mult|multiplicity", comment)
    for line in frame.heading:
        if pair := re.fullmatch(r"\s*([+-]?\d)[\s,;]+([1-9])", line.text):
            charge, multiplicity = float(pair[1]), float(pair[2])
            notes.append(f"took {line} for the charge and the multiplicity.")
    if multiplicity not in (None, 1):
        raise InputError(
            f"its multiplicity is {multiplicity:g}, and PennyLane's Hartree–Fock takes no open "
            "shells. Use a molecule whose electrons are all paired."
        )
    if charge is not None and not charge.is_integer():
        raise InputError(f"its charge is {charge:g}. Write a whole number, as in charge=1.")
    return None if charge is None else int(charge)


def _setting(names: str, comment: str) -> float | None:
    found = re.search(_SETTING.format(names), tidy(comment))
    if not found:
        return None
    return -float(found[1]) if found[2] == "-" else float(found[1])  # chemists write 2-
