"""What `hybridqml minimize` prints and saves."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hybridqml._files import csv_bytes, image_bytes
from hybridqml._plotting import new_figure
from hybridqml.cli import output
from hybridqml.variational.maxcut import MaxCut, SampledCut
from hybridqml.variational.molecules import CHEMICAL_ACCURACY, GroundState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hybridqml.optim.natural.minimize import Minimum
    from hybridqml.variational.problem import VariationalProblem


@dataclass(frozen=True)
class FinishedRun:
    """A finished run, with its device's `totals` and, for a graph, the `samples` of its cuts."""

    problem: VariationalProblem
    found: Minimum
    exact: float
    total_shots: int
    totals: dict[str, Any]
    samples: np.ndarray | None

    @property
    def was_interrupted(self) -> bool:
        """Whether Ctrl-C came before the last estimate."""
        return not self.found.is_finished and math.isnan(self.found.standard_error)

    @property
    def cut(self) -> SampledCut | None:
        """The best cut among the samples."""
        if not isinstance(self.problem, MaxCut) or self.samples is None:
            return None
        return self.problem.best_of(self.samples)

    def facts(self) -> dict[str, Any]:
        """Return the results as JSON holds them. A graph's values are losses: minus the cut."""
        problem, found = self.problem, self.found
        facts = {
            "problem": problem.title,
            "qubits": len(problem.hamiltonian.wires),
            "value": found.value if math.isfinite(found.value) else None,
            "standard_error": found.standard_error if math.isfinite(found.standard_error) else None,
            "optimum": self.exact,
            "total_shots": self.total_shots,
            "steps": len(found.history),
            "shots": int(self.totals.get("shots", 0)),
            "circuits": int(self.totals.get("executions", 0)),
            # The device counts a gradient's batch of shifted circuits apart from the others.
            "jobs": int(self.totals.get("batches", 0) + self.totals.get("vjp_batches", 0)),
            "fallbacks": int(found.history.fallback.sum()),
        }
        if isinstance(problem, GroundState):
            facts["hartree_fock"] = problem.hartree_fock
            facts["active_electrons"], facts["active_orbitals"] = problem.space
        if cut := self.cut:
            facts |= {"best_cut": cut.weight, "largest_cut": -self.exact, "sides": cut.sides}
            facts |= {"best_cut_shots": cut.count, "sampled_shots": cut.shots}
        return facts | {"angles": found.angles.tolist()}


def show(outcome: FinishedRun) -> None:
    """Print the result, its exact reference and its cost."""
    facts, problem = outcome.facts(), outcome.problem
    output.show(f"{problem.title}: {facts['qubits']} qubits and {problem.size} angles.\n")
    cut = outcome.cut
    rows = _cut_rows(outcome, cut) if cut else _energy_rows(outcome)
    width = max(len(name) for name, _ in rows)
    for name, text in rows:
        output.show(f"{name:{width}}  {text}")
    output.show(
        f"\n{facts['steps']:,} steps took {facts['shots']:,} shots of {facts['total_shots']:,}, in "
        f"{facts['circuits']:,} circuits and {facts['jobs']:,} jobs, with "
        f"{facts['fallbacks']:,} classical fallbacks.\n"
        "The ± is one standard error of shot noise. The exact value only judges the run."
    )


def _places(error: float) -> int:
    """Return the decimal places that show two digits of an error."""
    return min(max(1 - math.floor(math.log10(error)), 0), 12) if error > 0 else 6


def _estimate(value: float, error: float) -> str:
    """Return a value with its error. After Ctrl-C it is the last step's, and has none."""
    places = _places(error)
    return f"{value:.{places}f}" + (f" ± {error:.{places}f}" if math.isfinite(error) else "")


def _energy_rows(outcome: FinishedRun) -> list[tuple[str, str]]:
    problem, value, error = outcome.problem, outcome.found.value, outcome.found.standard_error
    places = _places(error)
    rows = [
        ("Energy", _estimate(value, error)),
        ("Exact", f"{outcome.exact:.{places}f}"),
        ("Difference", f"{value - outcome.exact:+.{places}f}"),
    ]
    if isinstance(problem, GroundState):
        rows = [
            ("Energy", f"{rows[0][1]} hartree"),
            rows[1],
            ("Difference", f"{rows[2][1]} (chemical accuracy is {CHEMICAL_ACCURACY})"),
            ("Hartree-Fock", f"{problem.hartree_fock:.{places}f}"),
        ]
    return rows


def _cut_rows(outcome: FinishedRun, cut: SampledCut) -> list[tuple[str, str]]:
    sides = [", ".join(map(_quoted, side)) or "(none)" for side in cut.sides]
    return [
        ("Mean cut", _estimate(-outcome.found.value, outcome.found.standard_error)),
        ("Best sampled cut", f"{cut.weight + 0:.10g}, in {cut.count:,} of {cut.shots:,} shots"),
        ("Largest cut", f"{-outcome.exact + 0:.10g}, by exhaustive search"),
        ("One side", sides[0]),
        ("The other", sides[1]),
    ]


def _quoted(name: str) -> str:
    return f'"{name}"' if "," in name else name


def files_of(outcome: FinishedRun) -> dict[str, bytes]:
    """Return the content of each file that --out writes."""
    files = {
        "result.json": json.dumps(outcome.facts(), indent=2).encode(),
        "angles.csv": csv_bytes(_angles(outcome)),
        "history.csv": csv_bytes(outcome.found.history),
        "history.png": image_bytes(_plot_history(outcome), "png"),
    }
    if cut := outcome.cut:
        sides = [(name, side) for side, names in enumerate(cut.sides) for name in names]
        files["cut.csv"] = csv_bytes(pd.DataFrame(sides, columns=["node", "side"]))
    if isinstance(outcome.problem, MaxCut) and outcome.samples is not None:
        cuts = outcome.problem.graph.cuts(outcome.samples)
        files["cuts.png"] = image_bytes(_plot_cuts(outcome, cuts), "png")
    return files


def _angles(outcome: FinishedRun) -> pd.DataFrame:
    """Return the angles in the circuit's order, each with what it turns."""
    problem, columns = outcome.problem, dict[str, Any]()
    if isinstance(problem, GroundState):
        columns["gate"] = [
            "DoubleExcitation" if len(wires) == 4 else "SingleExcitation"
            for wires in problem.excitations
        ]
        columns["wires"] = [" ".join(map(str, wires)) for wires in problem.excitations]
    elif isinstance(problem, MaxCut):
        columns["layer"] = [1 + index // 2 for index in range(problem.size)]
        columns["part"] = ["cost", "mixer"] * (problem.size // 2)
    return pd.DataFrame(columns | {"angle": outcome.found.angles.tolist()})


def _plot_history(outcome: FinishedRun) -> Figure:
    problem, figure = outcome.problem, outcome.found.plot()
    (axes,) = figure.axes
    axes.axhline(outcome.exact, color="black", linestyle="--", linewidth=1, label="exact")
    if isinstance(problem, GroundState):
        axes.axhline(problem.hartree_fock, color="grey", linestyle=":", label="Hartree–Fock")
        axes.set_ylabel("energy (hartree)")
    elif isinstance(problem, MaxCut):
        axes.set_ylabel("minus the mean cut")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_title(problem.title, fontsize="medium")
    axes.legend().remove()  # inside the axes it would cover the levels
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _plot_cuts(outcome: FinishedRun, cuts: np.ndarray) -> Figure:
    figure, axes = new_figure()
    weights, counts = np.unique([float(f"{cut:.10g}") for cut in cuts], return_counts=True)
    axes.vlines(weights, 0, counts, linewidth=max(1, min(8, 150 / len(weights))), label="sampled")
    axes.axvline(-outcome.exact, color="black", linestyle="--", linewidth=1, label="largest cut")
    axes.set(xlabel="weight of the cut", ylabel="shots", ylim=(0, None))
    axes.set_title(outcome.problem.title, fontsize="medium")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
