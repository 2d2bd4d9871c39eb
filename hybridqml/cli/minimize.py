"""`hybridqml minimize`."""

from __future__ import annotations

import re
import warnings
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hybridqml.cli import output, shared, variational
from hybridqml.errors import InputError
from hybridqml.tables.options import ReadOptions

if TYPE_CHECKING:
    from hybridqml.cli.minimize_report import FinishedRun
    from hybridqml.variational.problem import VariationalProblem

_FILES = ("result.json", "angles.csv", "history.csv", "history.png", "cut.csv", "cuts.png")
_CUT_SHOTS = 1000
_STEPS, _FEW_STEPS = 30, 10
_QUICK_QUBITS = 16  # a step of a wider circuit takes seconds to simulate


class _ProblemKind(StrEnum):
    molecule = "molecule"
    maxcut = "maxcut"


@shared.reads_files
def minimize(
    reading: ReadOptions,
    what: Annotated[
        str,
        typer.Argument(
            metavar="WHAT",
            help="A molecule's name, an XYZ file, an edge list, or - for standard input.",
        ),
    ],
    total_shots: Annotated[
        str | None,
        typer.Option(metavar="N", help="The budget, such as 1e7. [default: by the circuit's size]"),
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(
            "--steps", "--max-steps", min=1, help="Gradients. [default: 30; 10 past 16 qubits]"
        ),
    ] = None,
    model: Annotated[
        _ProblemKind | None, typer.Option(help="What the file holds. [default: by its content]")
    ] = None,
    charge: variational.Charge = None,
    active_electrons: variational.ActiveElectrons = None,
    active_orbitals: variational.ActiveOrbitals = None,
    layers: variational.Layers = None,
    noise: shared.Noise = 0.0,
    device: shared.Device = None,
    seed: shared.Seed = 0,
    out: Annotated[Path | None, typer.Option(help="A folder for the angles and plots.")] = None,
    as_json: shared.Json = False,
) -> None:
    """Find a molecule's ground state or a graph's largest cut, on a budget of shots.

    The quantum natural gradient trains the circuit, with nothing to tune. A molecule gets single
    and double excitations from Hartree-Fock in STO-3G, and a graph gets QAOA. The exact answer is
    computed classically, and only judges the result.

    Molecules: h2, h3+, heh+, h4, h6, lih, beh2, h2o, nh3, hf, n2. Other examples: ising, maxcut.

    \b
    Examples:
      hybridqml minimize h4 --total-shots 1e7
      hybridqml minimize water.xyz --active-electrons 4 --active-orbitals 4
      hybridqml minimize friends.edges --layers 2 --out results
    """
    totals = variational.parse_totals([] if total_shots is None else [total_shots])
    if len(totals) > 1:
        raise InputError("minimize takes one --total-shots. To race several, use compare.")
    if out:
        output.protect(what, [out, *(out / name for name in _FILES)])
        output.check_writable(out, is_folder=True)
    options = variational.ProblemOptions(model, charge, active_electrons, active_orbitals, layers)
    problem = variational.load(what, options, reading, bool(noise or device), guess_graph=True)

    from hybridqml.cli import minimize_report

    steps = steps or (_STEPS if len(problem.hamiltonian.wires) <= _QUICK_QUBITS else _FEW_STEPS)
    place = variational.make_device(seed, noise, device)
    outcome = _train(problem, place, next(iter(totals), None), steps, seed)
    if as_json:
        output.show_json(outcome.facts())
    else:
        minimize_report.show(outcome)
        if noise or device:
            output.show("The device's noise also shifts the result, and the ± leaves that out.")
    if out:
        output.save_files(out, minimize_report.files_of(outcome))
    if outcome.was_interrupted:
        output.say(f"Stopped after {len(outcome.found.history):,} of {steps:,} steps.")
        raise typer.Exit(130)


def _train(
    problem: VariationalProblem, device: Any, total: int | None, steps: int, seed: int
) -> FinishedRun:
    import pennylane as qml
    import torch

    import hybridqml as hq
    from hybridqml.cli.minimize_report import FinishedRun
    from hybridqml.variational.maxcut import MaxCut

    energy = qml.QNode(problem.expectation, device)
    total = total or variational.usual_total(problem, energy, steps)
    kept = _CUT_SHOTS if isinstance(problem, MaxCut) else 0
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        start = problem.angles()
    with qml.Tracker(device) as tracker, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Stopped after")  # its advice is for Python's users
        try:
            found = hq.minimize(energy, start, max(total - kept, 1), steps, seed=seed)
        except InputError as error:
            # The library's least budget lacks the shots that we keep for sampling cuts.
            if not (least := re.search(r"Pass at least ([\d,]*\d)", str(error))):
                raise
            raise InputError(
                f"{total:,} shots are too few for {steps:,} steps. Pass --total-shots "
                f"{int(least[1].replace(',', '')) + kept} or more, or fewer --steps."
            ) from error
        samples = (
            problem.sample(found.angles, device, kept) if isinstance(problem, MaxCut) else None
        )
    return FinishedRun(problem, found, problem.lowest(), total, dict(tracker.totals), samples)
