"""Every plot of a report shows the figures of its table."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pennylane as qml
import pytest
import torch

import hybridqml as hq
from hybridqml.compare.results import kind_of

X = np.random.default_rng(0).uniform(-1, 1, (30, 2))
Y = X @ [[1], [-2]] + np.random.default_rng(1).uniform(-0.1, 0.1, (30, 1))
RACE = {"steps": 4, "rates": [0.1], "seeds": 4, "vary": {"shots": [100, 1000]}}


def two_spins(angles):
    qml.RY(angles[0], 0), qml.CNOT([0, 1]), qml.RX(angles[1], 1)
    return qml.expval(qml.Z(0) + qml.Z(1))


@cache
def report_of(kind):
    backend = hq.Backend(shots=100, seed=0)
    if kind == "network":
        model, loss = partial(torch.nn.Linear, 2, 1), torch.nn.MSELoss()
        return hq.compare_schedulers(model, loss, X, Y, backend=backend, **RACE)
    energy = qml.QNode(two_spins, hq.AerDevice(), shots=100)
    return hq.compare_schedulers(partial(torch.rand, 2), energy, backend=backend, **RACE)


def with_diverged(report, seeds):
    """Return the report as if these seeds' losses had stopped being numbers at the second step."""

    def cut(run):
        curves = {name: getattr(run, name)[:3] for name in kind_of(run).curves}
        losses = curves[kind_of(run).curves[1]]
        losses[2] = losses[1]
        missing = {"held_out_loss", "final_loss", "error"} & set(vars(run))
        return replace(run, status="diverged", **curves, **dict.fromkeys(missing))

    return replace(report, runs=[cut(run) if run.seed in seeds else run for run in report.runs])


@pytest.mark.slow
@pytest.mark.parametrize("diverged", [[], [0], [3], [1, 2], [0, 1, 2, 3]], ids=str)
@pytest.mark.parametrize(("kind", "column"), [("network", "held_out_loss"), ("circuit", "error")])
def test_curves_end_at_the_tables_loss(kind, column, diverged):
    report = with_diverged(report_of(kind), diverged)
    table, lines = report.table, report.plot().axes[0].lines
    assert [line.get_ydata()[-1] for line in lines] == pytest.approx([*table[column]], nan_ok=True)
    assert ["diverged" in line.get_label() for line in lines] == [*table.status.eq("diverged")]


@pytest.mark.parametrize(("kind", "column"), [("network", "held_out_loss"), ("circuit", "error")])
def test_so_do_the_points_and_levels_against_a_key(kind, column):
    report = with_diverged(report_of(kind), [0])
    swept, *levels = report.plot(by="shots").axes[0].lines
    drawn = [*swept.get_ydata(), *(level.get_ydata()[0] for level in levels)]
    assert drawn == pytest.approx([*report.table[column]])


def test_a_circuits_curve_ends_at_the_tables_shots():
    def dearer(run):
        spent = [each * (1 + run.seed) for each in run.spent]
        return replace(run, spent=spent, run_shots=spent[-1])

    report = replace(report_of("circuit"), runs=[*map(dearer, report_of("circuit").runs)])
    ends = [line.get_xdata()[-1] for line in report.plot().axes[0].lines]
    assert ends == [*report.table.run_shots]


def test_a_regressions_curve_meets_the_target_at_the_tables_step():
    backend, methods = hq.Backend(shots=30, seed=0), ["quantum-polyak"]
    report = hq.compare(X * [1, 4], Y, backend=backend, methods=methods, seeds=6, standardize=False)
    steps, gaps = report.plot().axes[0].lines[0].get_data()
    assert steps[gaps <= 1e-6][0] == report.table.steps[0]
    assert gaps[-1] == sorted(run.gaps[-1] for run in report.runs)[3]
