"""What `minimize` and `compare` share: from a name or a file to a problem, and to its QNode."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hybridqml.cli import output
from hybridqml.errors import InputError, LimitError
from hybridqml.tables.options import ReadOptions
from hybridqml.variational.geometry import MOLECULES, Molecule, active_space, known_molecule

if TYPE_CHECKING:
    import pennylane as qml

    from hybridqml.tables.lines import Listing
    from hybridqml.variational.problem import VariationalProblem

MOLECULE, MAXCUT = "molecule", "maxcut"

_EXAMPLES = ("ising", MAXCUT)
_EDGE_SUFFIXES = {".edges", ".edgelist"}
_SNIFFED_LINES = 500
_MOST_SHOTS = 10**15
_USUAL_SHOTS = 2000  # of each circuit, where the user names no total
_FEWEST_USUAL_SHOTS = 10**6
_MOST_NOISY_QUBITS, _QUICK_NOISY_QUBITS = 10, 6

Charge = Annotated[
    int | None, typer.Option(help="A molecule's charge. [default: the file's, or 0]")
]
ActiveElectrons = Annotated[
    int | None, typer.Option(min=1, help="A molecule's electrons that are not frozen.")
]
ActiveOrbitals = Annotated[
    int | None, typer.Option(min=1, help="The orbitals that they move in, at two qubits each.")
]
Layers = Annotated[
    int | None, typer.Option(min=1, max=50, help="Layers of QAOA for MaxCut. [default: 3]")
]


@dataclass(frozen=True)
class ProblemOptions:
    """The options that shape a molecule or a graph. `model` is `None` where the file decides."""

    model: str | None = None
    charge: int | None = None
    active_electrons: int | None = None
    active_orbitals: int | None = None
    layers: int | None = None

    def given(self) -> list[str]:
        """Return the options for molecules and graphs that the user passed."""
        names = [name for name, value in vars(self).items() if value is not None]
        return [f"--{name.replace('_', '-')}" for name in names if name != "model"]

    def check(self, model: str, what: str) -> None:
        """Refuse the options of another kind of problem."""
        of_molecules = ("--charge", "--active-electrons", "--active-orbitals")
        own = {MOLECULE: of_molecules, MAXCUT: ("--layers",)}.get(model, ())
        others = [option for option in self.given() if option not in own]
        if self.model not in (None, model):
            others.append(f"--model {self.model}")
        if others:
            raise InputError(f"{others[0]} does not apply to {what}. Leave it out.")


def is_name(what: str) -> bool:
    """Return whether a word names a built-in problem. A file of that name comes first."""
    is_known = what.lower() in _EXAMPLES or known_molecule(what) is not None
    return is_known and not Path(what).is_file()


def model_by_suffix(source: str, reading: ReadOptions) -> str | None:
    """Return what a file's name announces. Some tables end in .xyz, so that also needs atoms."""
    from hybridqml.tables.lines import read_listing
    from hybridqml.tables.xyz import holds_atoms

    suffixes = _suffixes(source)
    if suffixes & _EDGE_SUFFIXES:
        return MAXCUT
    if ".xyz" not in suffixes or not Path(source).is_file():
        return None
    try:
        return MOLECULE if holds_atoms(read_listing(source, reading, _SNIFFED_LINES)) else None
    except InputError:
        return None  # the reader of tables takes more formats, and explains the others


def load(
    what: str, options: ProblemOptions, reading: ReadOptions, is_noisy: bool, guess_graph: bool
) -> VariationalProblem:
    """Return the problem of a name or a file.

    With `guess_graph`, a file that holds no atoms is an edge list, whatever its name.
    """
    if is_name(what):
        if molecule := known_molecule(what):
            options.check(MOLECULE, "a molecule")
            return _molecule(molecule, options, is_noisy)
        options.check(what.lower(), what)
        from hybridqml.variational import examples, maxcut

        return (
            _graph(maxcut.HOUSE, options, is_noisy) if what.lower() == MAXCUT else examples.ising()
        )
    if what != "-" and not Path(what).exists():
        raise InputError(
            f"There is no file, molecule or example named {what!r}. Check the path, or choose "
            f"from {', '.join([*MOLECULES, *_EXAMPLES])}."
        )
    from hybridqml.tables.lines import read_listing

    if reading.missing:
        raise InputError("--missing does not apply to a molecule or a graph. Leave it out.")
    listing = read_listing(what, reading)
    if (options.model or _model_of(listing, guess_graph)) == MOLECULE:
        options.check(MOLECULE, "a molecule")
        return _molecule(_read_molecule(listing, options), options, is_noisy)
    options.check(MAXCUT, "a graph")
    return _graph(_read_graph(listing, reading), options, is_noisy)


def _suffixes(source: str) -> set[str]:
    """Return the last two, since the last may be that of gzip, or Notepad's .txt."""
    return {suffix.lower() for suffix in Path(source).suffixes[-2:]}


def _model_of(listing: Listing, guess_graph: bool) -> str:
    from hybridqml.tables.xyz import holds_atoms

    suffixes = _suffixes(listing.source)
    if suffixes & _EDGE_SUFFIXES:
        return MAXCUT
    if ".xyz" in suffixes or holds_atoms(listing):
        return MOLECULE
    if not guess_graph:
        raise InputError(
            f"--total-shots is for molecules and graphs, and {listing.source} has no atoms. Pass "
            "--model maxcut if it lists edges. For a table, leave out --total-shots."
        )
    return MAXCUT


def _read_molecule(listing: Listing, options: ProblemOptions) -> Molecule:
    from hybridqml.tables.xyz import read_atoms

    atoms = read_atoms(listing)
    if atoms.charge is not None and options.charge not in (None, atoms.charge):
        listing.notes.append(f"--charge replaces its own charge of {atoms.charge}.")
    molecule = Molecule(atoms.symbols, atoms.positions, atoms.charge or 0)
    _show_reading(listing, f"{len(atoms.symbols):,} atom(s), {molecule.formula}")
    return molecule


def _read_graph(listing: Listing, reading: ReadOptions) -> Any:
    from hybridqml.tables.edges import read_edges

    found = read_edges(listing, reading)
    weights = [weight for _, _, weight in found.edges]
    lightest, heaviest = (f"{weight:.15g}" for weight in (min(weights), max(weights)))
    span = f"weight {lightest}" if lightest == heaviest else f"weights {lightest} to {heaviest}"
    _show_reading(listing, f"{len(found.nodes):,} nodes, {len(weights):,} edge(s), {span}")
    from hybridqml.variational.maxcut import Graph

    return Graph(found.nodes, found.edges)


def _show_reading(listing: Listing, summary: str) -> None:
    for note in dict.fromkeys(listing.notes):
        output.say(f"Note: {listing.source}: {note}")
    output.say(f"Read {listing.source}: {summary}.\n")


def _molecule(molecule: Molecule, options: ProblemOptions, is_noisy: bool) -> VariationalProblem:
    if options.charge not in (None, molecule.charge):
        molecule = replace(molecule, charge=options.charge, usual_space=None)
    space = active_space(molecule, options.active_electrons, options.active_orbitals)
    if is_noisy:
        _check_noisy(2 * space.orbitals, "pass --active-electrons 2 --active-orbitals 2")
    from hybridqml.variational.molecules import ground_state

    return ground_state(molecule, space)


def _graph(graph: Any, options: ProblemOptions, is_noisy: bool) -> VariationalProblem:
    from hybridqml.variational.maxcut import USUAL_LAYERS, qaoa

    problem = qaoa(graph, options.layers or USUAL_LAYERS)
    if is_noisy:
        _check_noisy(len(graph.nodes), "use fewer nodes")
    return problem


def _check_noisy(qubits: int, advice: str) -> None:
    if qubits > _MOST_NOISY_QUBITS:
        raise LimitError(
            f"Training {qubits} qubits under noise would take too long, and the limit is "
            f"{_MOST_NOISY_QUBITS}. Leave out --noise and --device, or {advice}."
        )
    if qubits > _QUICK_NOISY_QUBITS:
        output.say(f"Note: noise on {qubits} qubits is slow. For a quick run, {advice}.")


def make_device(seed: int, noise: float, snapshot: str | None) -> Any:
    """Return the device that the options describe."""
    from hybridqml import Device
    from hybridqml.cli.shared import make_backend

    if not (noise or snapshot):
        return Device(seed=seed, grouping="commuting", allocation="variance")
    # Under noise, the gates that read commuting terms together cost more than they save.
    backend = make_backend(1, seed, noise, snapshot)
    place = backend.device if snapshot else None
    return Device(seed=seed, noise_model=backend.noise_model, backend=place, allocation="variance")


def usual_total(problem: VariationalProblem, energy: qml.QNode, steps: int) -> int:
    """Return a round budget that gives each circuit of each gradient a few thousand shots."""
    import pennylane as qml

    from hybridqml import plan

    cost = plan(qml.set_shots(energy, 1))(problem.angles().requires_grad_())
    wanted = steps * (cost.value.executions + cost.gradient.executions) * _USUAL_SHOTS
    return max(_FEWEST_USUAL_SHOTS, int(10 ** math.ceil(math.log10(wanted))))


def parse_totals(words: Sequence[str]) -> list[int]:
    """Return the budgets in --total-shots, such as 1000000, 1e6,1e7 or 1,000,000."""
    totals = []
    for word in words:
        parts = word.replace(",", " ").split() or [word]
        # No budget is below a thousand shots, so groups of three digits belong to one number.
        if len(parts[0]) <= 3 and all(len(part) == 3 and part.isdecimal() for part in parts[1:]):
            parts = ["".join(parts)]
        totals += [_shots_in(part) for part in parts]
    return totals


def _shots_in(word: str) -> int:
    try:
        number = Decimal(word)
        if 1 <= number <= _MOST_SHOTS and number == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise InputError(
        f"--total-shots takes whole numbers from 1 to 1e15, such as 1000000 or 1e7, not {word!r}."
    )
