"""Every method of `hq.compare_optimizers`, on four problems at two budgets."""

import math
from dataclasses import replace
from typing import Any

import pennylane as qml
import torch

import hybridqml as hq
from benchmarks.measure import Log, timed
from hybridqml.optim.geometry import overlaps
from hybridqml.variational.examples import h2, ising, maxcut
from hybridqml.variational.molecules import molecule_named
from hybridqml.variational.problem import VariationalProblem

STEPS, SEEDS, BUDGETS = 20, 5, (10**6, 10**7)


class _Untested(hq.QuantumOverlapLR):
    """The scheduler's classical twin, which guesses the angle from the gates."""

    def _angle(self, before: overlaps.Rows, after: overlaps.Rows) -> overlaps.Angle:
        guess = min(overlaps.guess(before, after), math.pi / 2)
        return overlaps.Angle(math.sin(guess) ** 2, 0.0, "guess", 0, 0)


TWIN = {
    "overlap-twin": lambda params, run: _Untested(
        torch.optim.Adam(params), run.circuit, total_steps=run.steps
    )
}


def optimizers(log: Log) -> None:
    """Print each method's median errors. A second call goes on from the finished runs."""
    problems = {"H₂": h2(), "H₄": molecule_named("h4"), "Ising": ising(), "MaxCut": maxcut()}
    errors: dict[str, list[str]] = {}
    for name, problem in problems.items():
        folder = log.out / "optimizers" / name
        report = _race(problem, BUDGETS, SEEDS, checkpoint=folder / "runs", optimizers=TWIN)
        report.save(folder)
        shown = [run for run in report.runs if run.values["total_shots"] == BUDGETS[-1]]
        replace(report, runs=[run for run in shown if run.name not in TWIN]).plot().savefig(
            folder / "largest-budget.png", dpi=110
        )
        for row in report.table.itertuples():
            errors.setdefault(row.name, []).append(f"{row.error:.2g}")
        shares = [run.run_shots / run.values["total_shots"] for run in report.runs]
        log.figure(f"{name}: least share of the budget", min(shares), at_least=0.8)
        log.figure("  greatest", max(shares), at_most=1)
        log.figure("  fallbacks", sum(run.fallbacks for run in report.runs))
    log.row("Method", *(f"{name}, {budget:.0e}" for name in problems for budget in BUDGETS))
    for name, found in errors.items():
        log.row(name, *found)


def optimizer_seeds(log: Log) -> None:
    """Time a race with ten times the seeds."""
    one, ten = (timed(lambda n=n: _race(h2(), 10**5, n, steps=10))[0] for n in (1, 10))
    log.figure("Ten seeds' time over one's", ten / one, at_most=12)


def _race(
    problem: VariationalProblem, budgets: Any, seeds: int, steps: int = STEPS, **options: Any
) -> hq.Report:
    energy = qml.QNode(problem.expectation, hq.Device(grouping="commuting", allocation="variance"))
    return hq.compare_optimizers(
        problem.angles, energy, budgets, steps, seeds, problem.lowest(), **options
    )
