"""`compare_schedulers` on a QNode, against plain loops and hand counts."""

from dataclasses import replace
from functools import partial

import numpy as np
import pennylane as qml
import pytest
import torch
from problems import SAMPLES

import hybridqml as hq
from hybridqml.variational.examples import h2

circuit, make_angles = h2().expectation, partial(torch.rand, 3)


def race(device="hybridqml.aer", shots=100, **options):
    energy = qml.QNode(circuit, qml.device(device), shots=shots)
    defaults = {"steps": 6, "rates": [0.03, 0.3], "backend": hq.Backend(shots=500, seed=0)}
    return hq.compare_schedulers(make_angles, energy, **defaults | options)


@pytest.mark.slow
@pytest.mark.parametrize("device", ["hybridqml.aer", "default.qubit"])
def test_every_circuit_and_shot_is_counted(device):
    table = race(device, seeds=2).table.set_index("name")
    ours, one_run = table.loc["quantum-overlap"], 6 * 5 * 13  # steps, bases, the value and shifts
    assert [*table.index[1:]] == ["best-constant", "best-cosine", "best-trapezoid"]
    assert ours.test_circuits >= ours.measurements == 2
    assert ours.circuits == ours.run_circuits == one_run + ours.test_circuits
    assert ours.shots == 100 * one_run + 500 * ours.test_circuits
    for _, row in table[1:].iterrows():
        assert (row.run_circuits, row.circuits, row.shots) == (one_run, 2 * one_run, 200 * one_run)


def test_the_losses_are_those_of_a_plain_loop_and_the_plot_is_against_shots(tmp_path):
    report = race(shots=None, rates=[0.3], optimum=-2, backend=None)
    torch.manual_seed(0)
    angles, energy = make_angles().requires_grad_(), qml.QNode(circuit, qml.device("default.qubit"))
    optimizer = torch.optim.Adam([angles], 0.3)
    for _ in range(6):
        optimizer.zero_grad()
        energy(angles).backward()
        optimizer.step()
    assert report.table.error[1] == pytest.approx(energy(angles).item() + 2, abs=1e-5)
    (report := race(optimum=-2)).save(tmp_path)
    assert hq.Report.load(tmp_path) == report
    line = report.plot().axes[0].lines[0]
    assert (line.get_xdata()[-1], line.get_ydata()[-1]) == (
        report.runs[0].shots,
        report.runs[0].error,
    )


@pytest.mark.slow
def test_workers_and_a_resumed_race_give_the_same_runs(tmp_path):
    def timeless(**options):
        return [replace(run, seconds=0) for run in race(seeds=2, **options).runs]

    assert timeless(n_jobs=2) == timeless(checkpoint=tmp_path) == timeless(checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 14
    with pytest.warns(UserWarning, match="None of the runs"):
        race(shots=99, checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 21


def test_a_saved_report_opens():
    assert hq.Report.load(SAMPLES / "circuit_report_v3.json").table.run_circuits[1] == 390


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((make_angles, torch.sum), "must be a QNode"),
        ((lambda: torch.arange(3), qml.QNode(circuit, hq.AerDevice())), "tensor of floats"),
        ((make_angles, qml.QNode(lambda _: qml.probs(0), hq.AerDevice())), "one finite number"),
        ((make_angles, qml.QNode(circuit, hq.AerDevice()), np.ones((4, 2))), "or neither"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(hq.InputError, match=cause):
        hq.compare_schedulers(*arguments, steps=2)
