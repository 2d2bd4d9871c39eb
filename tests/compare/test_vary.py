"""Sweeps over values: who runs at which, the table, resuming and the figure."""

import io
import json
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from problems import SAMPLES, noisy
from torch.optim.lr_scheduler import ConstantLR, ExponentialLR

import hybridqml as hq

X, Y = [[1, 2], [2, 1], [3, 5], [4, 3]], [1, 0, 4, 1]
race = partial(hq.compare, X, Y, max_steps=12, backend=hq.Backend(shots=1000, seed=0))


def decay(optimizer, run):
    return ExponentialLR(optimizer, run.values["gamma"])


def level(optimizer, run):
    return ConstantLR(optimizer, 1.0)


def bare(runs):
    return [replace(run, seconds=0, values={}) for run in runs]


def test_each_method_runs_at_the_keys_that_it_takes():
    report = race(
        methods=["quantum-polyak", "quantum-adaptive", "best-constant", "adam", "craig"],
        rates=[0.2],
        schedulers={"run": decay, "plain": ConstantLR},
        vary={"gamma": [0.9, 1], "beta": 0.1, "shots": np.array([50, 200, 50]), "lr": [0.05]},
    )
    assert [(run.name, *run.values.values()) for run in report.runs] == [
        *(("quantum-polyak", shots, 0.05) for shots in (50, 200)),
        *(("quantum-adaptive", 0.1, shots, 0.05) for shots in (50, 200)),
        ("best-constant",),
        ("adam", 0.05),
        ("craig",),
        ("constant-0.2",),
        *(("run", gamma, 0.1, shots, 0.05) for gamma in (0.9, 1) for shots in (50, 200)),
        ("plain", 0.05),
    ]
    table = report.table
    assert [*table.columns[:5]] == ["name", "vary_gamma", "vary_beta", "vary_shots", "vary_lr"]
    assert (table.shots[:4] / table.circuits[:4]).tolist() == table.vary_shots[:4].tolist()
    assert table.vary_shots[4:8].isna().all()
    assert [report.runs[at].rates[0] for at in (0, 2, 5, 7, 8)] == [0.05, 0.05, 0.05, 0.2, 0.05]
    assert bare(report.runs[4:5]) == bare(race(methods=["best-constant"]).runs)
    assert report.settings["shots"] == [50, 200]


def test_a_varied_value_gives_the_run_of_a_plain_race():
    run = partial(race, methods=["quantum-adaptive"], seeds=2)
    swept = run(backend=None, vary={"shots": [1000, None], "beta": [0.3, 3]})
    assert bare(swept.runs[:2]) == bare(run().runs)
    assert swept.table.runs.tolist() == [2, 2, 1, 1]
    gentle, harsh = swept.runs[-2:]
    assert harsh.tuning.startswith("β 3 every 10")
    assert harsh.rates[0] > 1.5 * gentle.rates[0]  # each has its own search
    assert harsh.rates[2] / harsh.rates[1] < gentle.rates[2] / gentle.rates[1]


@pytest.mark.slow
def test_built_in_methods_resume_and_users_code_runs_again(tmp_path):
    def run(betas, **options):
        vary = {"beta": betas, "shots": [100, 200], "gamma": [0.9]}
        return race(methods=["quantum-adaptive"], schedulers={"a": decay}, vary=vary, **options)

    first, more = run([0.1], checkpoint=tmp_path), run([0.1, 0.2], checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 4
    assert more.runs[:2] == first.runs[:2]  # to the last digit of their seconds
    assert more.runs[4] != first.runs[2]
    assert bare(more.runs) == bare(run([0.1, 0.2]).runs)


def test_a_function_is_a_value_that_is_never_resumed(tmp_path):
    rules = [lambda test: test.rate / 2, lambda test: test.rate / 4]
    report = race(methods=["quantum-adaptive"], vary={"rule": rules}, checkpoint=tmp_path)
    assert report.table.vary_rule.tolist() == ["<lambda> #1", "<lambda> #2"]
    assert [run.rates[1] / run.rates[2] for run in report.runs] == [2, 4]
    assert report.table.tuning.str.startswith("given rule").all()
    assert not list(tmp_path.iterdir())


def test_any_value_is_saved_and_stays_text(tmp_path):
    key, values = "$\\k\x1b", ["=1+$\\x$", (1, 2), np.inf, True, 1, None, object()]
    report = race(methods=[], schedulers={"_$\\a$": level}, vary={key: values})
    report.save(tmp_path)
    assert hq.Report.load(tmp_path) == report
    for name in ("table.csv", "runs.csv"):
        cells = pd.read_csv(tmp_path / name, keep_default_na=False)[f"vary_{key}"].tolist()
        assert cells == ["'=1+$\\x$", "(1, 2)", "inf", "True", "1", "", "object"]
    assert "\x1b" not in repr(report)
    figure = report.plot(by=key)
    figure.savefig(io.BytesIO(), format="svg")  # typesetting any of those would raise
    assert len(figure.axes[-1].get_xticklabels()) == 7


def test_the_figure_has_the_tables_medians_and_ranges():
    report = race(
        methods=["best-constant"],
        schedulers={"mine": decay},
        vary={"lr": [0.3, 0.1, 0.2], "gamma": [0.999, 1]},
        batch_size=3,
        max_steps=100,
        seeds=3,
    )
    table, figure = report.table, report.plot(by="lr")
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels[:2] == ["mine, gamma=0.999", "mine, gamma=1"]
    assert [label.split()[0] for label in labels[2:]] == ["best-constant"]
    axes, rates = figure.axes[-1], (0.1, 0.2, 0.3)
    for lr, point, bar in zip(
        rates, axes.lines[1].get_xydata(), axes.collections[3].get_segments(), strict=True
    ):
        runs = [run for run in report.runs if run.values == {"lr": lr, "gamma": 1}]
        low, middle, high = sorted(max(run.gaps[-1], 1e-6) for run in runs)
        assert [*point, *bar[:, 1]] == [lr, middle, low, high]
    assert len(report.plot().legends[0].get_texts()) == len(table) == 7
    with pytest.raises(hq.InputError, match="Use one of 'lr', 'gamma'"):
        report.plot(by="beta")


def test_runs_that_miss_the_target_stay_in_the_figure():
    vary = {"lr": [0.001, 0.2, 0.3, 9]}
    report = race(methods=["best-constant"], schedulers={"a": ConstantLR}, vary=vary, max_steps=99)
    assert report.table.status[1:].tolist() == ["not reached", "reached", "reached", "diverged"]
    steps, gaps = report.plot(by="lr").axes
    heights = steps.lines[0].get_ydata()
    assert [*heights[1:3]] == [*report.table.steps[2:4]]
    assert max(heights[1:3]) < heights[0] == heights[3] < steps.get_ylim()[1]
    assert steps.lines[1].get_ydata()[0] == report.table.steps[0]
    assert gaps.lines[0].get_ydata()[0] == report.runs[1].gaps[-1]
    assert [axes.texts[0].get_text() for axes in (steps, gaps)] == ["not reached", "diverged"]


@pytest.mark.parametrize("kind", ["", "network_", "circuit_"])
def test_a_saved_sweep_opens(kind, tmp_path):
    path = SAMPLES / f"{kind}report_v4.json"
    report, sample = hq.Report.load(path), json.loads(path.read_text())
    assert report.table.vary_shots.dropna().unique().tolist() == [100, 1000]
    assert [*report.plot(by="shots").axes[0].lines[0].get_xdata()] == [100, 1000]
    for damage in ({"values": []}, {"values": {"shots": [1]}}, {"backend": 3}):
        damaged = sample | {"runs": [sample["runs"][0] | damage]}
        (tmp_path / "report.json").write_text(json.dumps(damaged))
        with pytest.raises(hq.InputError, match="not a whole"):
            hq.Report.load(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": ["beta"]}, "must be a dict"),
        ({"vary": {"betta": [1]}}, "'betta', which no method.*They take beta"),
        ({"vary": {"shots": [9]}, "methods": ["adam"], "schedulers": {"a": ConstantLR}}, "take lr"),
        ({"vary": {"beta": []}}, "no value for 'beta'"),
        ({"vary": {"beta": [0.1, -1]}}, "beta must"),
        ({"vary": {"lr": [0]}}, "Each lr in vary"),
        ({"vary": {"shots": [0.5]}}, "Each shots in vary"),
        ({"vary": {"shots": [None]}, "backend": noisy(0.01)}, "needs shots"),
    ],
)
def test_bad_values_are_refused_before_any_run(options, message, tmp_path):
    with pytest.raises(hq.InputError, match=message):
        race(checkpoint=tmp_path, **options)
    assert not list(tmp_path.iterdir())
