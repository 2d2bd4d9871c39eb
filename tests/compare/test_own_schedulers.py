"""Users' schedulers in the races: what they are given, and what the report says of them."""

from dataclasses import replace
from functools import partial

import numpy as np
import pennylane as qml
import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import (
    ConstantLR,
    ExponentialLR,
    OneCycleLR,
    ReduceLROnPlateau,
    SequentialLR,
)

import hybridqml as hq

X, Y = np.array([[1.0, 20], [2, 10], [3, 50], [4, 30]]), np.array([1.0, 0, 4, 1])
BACKEND = hq.Backend(shots=1000, seed=3)
regress = partial(hq.compare, X, Y, methods=[], max_steps=12, backend=BACKEND)


def thesis(optimizer, run):
    return hq.QuantumAdaptiveLR(optimizer, run.problem, backend=run.backend)


def at_shots(shots, optimizer):
    problem, backend = hq.LeastSquares(np.c_[X, np.ones(4)], Y), hq.Backend(shots=shots, seed=0)
    return hq.QuantumAdaptiveLR(optimizer, problem, backend=backend)


def network_race(make_model=lambda: nn.Linear(4, 3), **options):
    defaults = {"steps": 12, "rates": [0.01, 0.1], "backend": BACKEND}
    data = hq.data.load("iris")
    return hq.compare_schedulers(make_model, nn.CrossEntropyLoss(), *data, **defaults | options)


def runs_of(report, name):
    return [run for run in report.runs if run.name == name]


def test_the_run_has_all_that_the_built_in_rule_has():
    options = {"schedulers": {"mine": thesis}, "vary": {"lr": [0.1]}, "seeds": 3}
    report = regress(methods=["quantum-adaptive"], **options)
    mine = [run.gaps for run in runs_of(report, "mine")]
    assert mine == [run.gaps for run in runs_of(report, "quantum-adaptive")]
    assert len({gaps[-1] for gaps in mine}) == 3
    assert report.settings["shots"] == 1000
    assert "own backend" not in report.table.tuning[1]


def test_a_rule_that_draws_random_numbers_follows_the_seed():
    seen = []

    def jumpy(optimizer, *, run):
        seen.append((run.seed, run.steps, run.values))
        return ExponentialLR(optimizer, torch.rand(()).item())

    before = torch.get_rng_state()
    first, again = (regress(schedulers={"a": jumpy}, seeds=2).runs for _ in range(2))
    assert first[0].rates == again[0].rates != first[1].rates
    assert seen == [(3, 12, {}), (4, 12, {})] * 2
    assert torch.equal(before, torch.get_rng_state())


def test_only_a_required_parameter_named_run_gets_it():
    def optional(optimizer, run=0.5):
        return ExponentialLR(optimizer, run)

    rates = regress(schedulers={"a": optional}).runs[0].rates
    assert rates[2] == pytest.approx(rates[1] / 2)
    for factory in (lambda optimizer, gamma: None, lambda optimizer, run, more: None, 3):
        for race in (regress, network_race):
            with pytest.raises(hq.InputError, match=r"optimizer alone.*\(optimizer, run\)"):
                race(schedulers={"a": factory})


@pytest.mark.slow
def test_the_report_states_the_backend_that_was_used(tmp_path):
    def chained(optimizer):
        return SequentialLR(optimizer, [ConstantLR(optimizer), at_shots(77, optimizer)], [2])

    regress(schedulers={"a": chained}, methods=["best-constant"]).save(tmp_path)
    alone = hq.Report.load(tmp_path)
    assert alone.settings["shots"] == alone.runs[1].backend["shots"] == 77
    assert alone.runs[1].shots == 77 * alone.runs[1].circuits > 0
    mixed = regress(schedulers={"a": partial(at_shots, None)}, methods=["quantum-polyak"])
    assert (mixed.settings["shots"], mixed.runs[1].backend["shots"]) == (1000, None)
    assert mixed.table.tuning[1].endswith("on its own backend: qiskit.aer, exact")


def test_a_networks_schedulers_get_the_model_and_their_arguments():
    losses = []

    class Watching(ReduceLROnPlateau):
        def step(self, metrics):
            losses.append(metrics)

    def layerwise(optimizer, run):
        return hq.QuantumLayerwiseLR(
            optimizer, run.model, total_steps=run.steps, backend=run.backend
        )

    schedulers = {"level": partial(ExponentialLR, gamma=1.0), "plateau": Watching}
    table = network_race(schedulers=schedulers).table.set_index("name")
    assert table.held_out_loss["level"] == table.held_out_loss["best-constant"]
    assert len(losses) == 12
    assert losses[0] > losses[-1] > 0
    report = network_race(schedulers={"mine": layerwise}, vary={"lr": [0.02], "shots": [500]})
    ours, mine = report.runs[0], report.runs[-1]
    assert (mine.losses, mine.shots) == (ours.losses, 500 * mine.circuits)
    assert mine.measurements > 0


def test_a_layerwise_scheduler_in_a_chain_gets_the_batch():
    def warmed_up(optimizer, run):
        ours = hq.QuantumLayerwiseLR(optimizer, run.model, total_steps=9, backend=run.backend)
        return SequentialLR(optimizer, [ConstantLR(optimizer), ours], [3])

    run = network_race(schedulers={"mine": warmed_up}).runs[-1]
    assert run.measurements > 3
    assert run.losses[-1] < run.losses[0] / 2


def test_a_circuits_schedulers_get_the_qnode_and_its_arguments():
    @qml.qnode(qml.device("hybridqml.aer"), shots=100)
    def energy(angles):
        qml.RY(angles[0], 0)
        qml.CRY(angles[1], [0, 1])
        return qml.expval(qml.Z(1))

    def overlap(optimizer, run):
        options = {"every": run.values["every"], "total_steps": run.steps, "backend": run.backend}
        return hq.QuantumOverlapLR(optimizer, run.circuit, **options)

    report = hq.compare_schedulers(
        partial(torch.rand, 2),
        energy,
        steps=6,
        rates=[0.1],
        backend=BACKEND,
        schedulers={"mine": overlap},
        vary={"every": [1, 3], "lr": [0.1]},
    )
    unnamed = partial(replace, name="", tuning="", seconds=0, backend=None)
    assert [*map(unnamed, report.runs[:2])] == [*map(unnamed, report.runs[-2:])]
    assert report.runs[-2].measurements > report.runs[-1].measurements > 0
    assert [*report.plot(by="every").axes[0].lines[0].get_ydata()] == [*report.table.error[:2]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedulers": {"best-cosine": ConstantLR}}, "is taken"),
        ({"schedulers": {"a": lambda optimizer, run: None}}, "returned NoneType"),
        ({"vary": {"every": [5, 0]}}, "every must"),
        ({"vary": {"beta": [0.1]}}, "'beta', which no method"),
    ],
)
def test_a_network_race_refuses_before_it_trains(options, message, tmp_path):
    with pytest.raises(hq.InputError, match=message):
        network_race(checkpoint=tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_a_networks_scheduler_that_ends_early_is_named():
    with pytest.raises(hq.InputError, match=r"'cycle' failed at step 6.*make steps"):
        network_race(schedulers={"cycle": partial(OneCycleLR, max_lr=0.1, total_steps=5)})
