import csv
import json
import threading
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from problems import (
    SAMPLES,
    design_matrix,
    gap_function,
    noisy,
    regression,
    steps_to_target,
    zero_model,
)
from qiskit.providers.fake_provider import GenericBackendV2
from scipy.sparse.linalg import cg
from torch.optim.lr_scheduler import ExponentialLR, OneCycleLR, ReduceLROnPlateau, StepLR

import hybridqml as hq
from hybridqml.compare import engine, workers
from hybridqml.compare.least_squares.methods import METHODS

X, Y = (tensor.double() for tensor in regression("iris")[:2])
SWEEP = {
    "methods": ["quantum-polyak", "quantum-adaptive", "best-constant", "barzilai-borwein"],
    "seeds": 2,
    "batch_size": 32,
    "max_steps": 12,
    "backend": hq.Backend(shots=20_000, seed=3),
}


@pytest.fixture(scope="module")
def report():
    return hq.compare(X, Y, rates=[0.25, 5], standardize=False)


def untimed(report):
    return [replace(run, seconds=0) for run in report.runs]


def plain_steps(limit=2000, **sgd):
    model = zero_model(4, dtype=torch.float64)
    return steps_to_target(model, torch.optim.SGD(model.parameters(), **sgd), None, X, Y, limit)


def test_steps_are_those_of_a_plain_torch_loop(report):
    assert report.table.set_index("name").steps["constant-0.25"] == plain_steps(lr=0.25)


@pytest.mark.slow
def test_no_rate_on_a_fine_grid_beats_the_best_constant(report):
    best = report.table.set_index("name").steps["best-constant"]
    assert not any(plain_steps(best - 1, lr=rate) for rate in np.linspace(0.3, 0.345, 31))


def test_tuned_baselines_are_strong(report):
    steps = report.table.set_index("name").steps
    assert steps["best-momentum"] <= 37
    assert steps["barzilai-borwein"] <= 14
    assert max(steps[["step-decay", "cosine", "adam", "line-search"]]) <= steps["best-constant"]
    design, iterations = design_matrix(X), []
    cg(design.T @ design, design.T @ Y.ravel().numpy(), callback=iterations.append)
    assert steps["conjugate-gradients"] == len(iterations)


def test_divergence_is_a_result(report):
    row = report.table.set_index("name").loc["constant-5.0"]
    assert (row.status, pd.isna(row.steps)) == ("diverged", True)
    assert hq.compare(X, Y, methods=[], rates=[1e300]).runs[0].final_loss is None


def test_standardising_changes_the_steps_and_not_the_optimum():
    raw = np.column_stack([regression("iris-raw")[0], np.full(150, 0.1)])
    on, off = (
        hq.compare(raw, Y, methods=["line-search"], standardize=flag) for flag in (True, False)
    )
    assert on.settings["optimal_loss"] == pytest.approx(off.settings["optimal_loss"])
    assert on.runs[0].steps < off.runs[0].steps / 5


@pytest.mark.slow
def test_any_torch_scheduler_joins_in(tmp_path):
    schedulers = {"=1+$x_$": partial(ExponentialLR, gamma=0.9999), "<b>": ReduceLROnPlateau}
    report = hq.compare(X, Y, methods=[], schedulers=schedulers)
    assert report.table.steps.between(170, 190).all()
    report.save(tmp_path)
    assert pd.read_csv(tmp_path / "table.csv").name.tolist() == ["'=1+$x_$", "<b>"]
    assert "&lt;b&gt;" in report._repr_html_()


def test_seeds_give_medians_and_bands():
    report = hq.compare(
        X, Y, methods=["quantum-polyak"], seeds=3, max_passes=1, backend=SWEEP["backend"]
    )
    row = report.table.iloc[0]
    assert [run.seed for run in report.runs] == [3, 4, 5]
    assert [row.fewest_steps, row.steps, row.most_steps] == sorted(run.steps for run in report.runs)
    assert row.fewest_steps < row.most_steps
    assert len(report.plot().axes[0].collections) == 1


@pytest.mark.slow
def test_noise_reaches_the_schedulers_and_is_recorded(tmp_path):
    run = partial(hq.compare, [[1], [2], [4]], [1, 3, 4], methods=["quantum-polyak"], max_steps=1)
    quiet, loud = run(backend=noisy(1e-6)), run(backend=noisy(0.05))
    assert (quiet.runs[0].fallbacks, loud.runs[0].fallbacks) == (0, 1)
    loud.save(tmp_path)
    assert hq.Report.load(tmp_path).settings["noise"][0]["operations"] == ["cx"]


def test_saving_and_loading(report, tmp_path):
    report.save(tmp_path / "new" / "folder")
    names = {path.name for path in (tmp_path / "new" / "folder").iterdir()}
    assert names == {"report.json", "table.csv", "runs.csv", "curves.png", "curves.pdf"}
    assert hq.Report.load(tmp_path / "new" / "folder") == report
    assert report.versions["numpy"] == np.__version__
    # A CUDA build adds a local label that its package metadata lacks.
    assert report.versions["torch"] in (torch.__version__, torch.__version__.split("+")[0])


@pytest.mark.slow
def test_a_failed_save_changes_nothing(report, tmp_path):
    (tmp_path / "table.csv").write_text("old")
    (tmp_path / "curves.pdf").mkdir()
    with pytest.raises(hq.InputError, match="is a folder"):
        report.save(tmp_path)
    assert (tmp_path / "table.csv").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


def test_a_version_1_report_opens_whole(tmp_path):
    sample = json.loads((SAMPLES / "report_v1.json").read_text())
    hq.Report.load(SAMPLES / "report_v1.json").save(tmp_path)
    unvaried = {"values": {}, "backend": None}
    # That version did not count fallbacks, which only a run with circuits can have had.
    runs = [
        run | {"fallbacks": None if run["circuits"] else 0, "peak_gap": None} | unvaried
        for run in sample["runs"]
    ]
    migrated = sample | {"format_version": 4, "kind": "least-squares", "runs": runs}
    assert json.loads((tmp_path / "report.json").read_text()) == migrated
    for change, message in (({"format_version": 6}, "Upgrade"), ({"runs": [{}]}, "not a whole")):
        (tmp_path / "report.json").write_text(json.dumps(sample | change))
        with pytest.raises(hq.InputError, match=message):
            hq.Report.load(tmp_path)


@pytest.mark.parametrize("name", [f"{k}report_v{v}.json" for k in ("", "network_") for v in "234"])
def test_a_later_report_opens_whole(name, tmp_path):
    hq.Report.load(SAMPLES / name).save(tmp_path)
    sample, saved = (json.loads(p.read_text()) for p in (SAMPLES / name, tmp_path / "report.json"))
    saved["runs"] = [{key: run[key] for key in sample["runs"][0]} for run in saved["runs"]]
    assert saved == sample | {"format_version": 4}


@pytest.mark.parametrize("name", ["report_v3.json", "network_report_v3.json"])
def test_a_damaged_report_is_refused_or_whole(name, tmp_path):
    sample, path = json.loads((SAMPLES / name).read_text()), tmp_path / "report.json"
    run, settings = sample["runs"][0], sample["settings"]
    damaged = [sample | {"runs": [run | {key: bad}]} for key in run for bad in ([], {})]
    damaged += [sample | {"kind": "other"}, sample | {"settings": settings | {"target": "x"}}]
    for content in damaged:
        path.write_text(json.dumps(content))
        with pytest.raises(hq.InputError, match="not a whole"):
            hq.Report.load(path)
    path.write_text(json.dumps(sample | {"settings": {}}))
    assert hq.Report.load(path).plot().axes


def test_a_name_with_control_characters_stays_text(tmp_path):
    name = "a\r=2+2\x1b[2J"
    report = hq.compare(
        X, Y, methods=[], max_steps=3, schedulers={name: partial(StepLR, step_size=2)}
    )
    report.save(tmp_path)
    for file in ("table.csv", "runs.csv"):
        with (tmp_path / file).open(newline="") as text:
            assert [row[0][:7] for row in csv.reader(text)] == ["name", "a\\r=2+2"]
    assert r"a\r=2+2\x1b[2J" in repr(report)
    assert hq.Report.load(tmp_path).runs[0].name == name


def test_the_peak_is_over_every_step():
    report = hq.compare(
        *hq.data.load("iris"), methods=["quantum-adaptive", "line-search"], max_steps=300
    )
    wild, steady = report.runs
    assert wild.peak_gap >= max(wild.gaps) > 1e3
    assert report.table.peak_gap.tolist() == [wild.peak_gap, 1.0] == [wild.peak_gap, steady.gaps[0]]


@pytest.mark.slow
def test_a_sweep_knows_a_methods_revision_and_a_devices_figures(tmp_path, monkeypatch):
    def files_after(**noise):
        backend = hq.Backend(GenericBackendV2(5, seed=1, **noise), shots=500, seed=0)
        options = {"methods": ["quantum-polyak"], "intercept": False, "max_steps": 1}
        hq.compare([[1, 0], [0, 2]], [1, 1], backend=backend, checkpoint=tmp_path, **options)
        return len(list(tmp_path.iterdir()))

    assert files_after(noise_info=False) == 1
    with pytest.warns(UserWarning, match="None of the runs"):
        assert files_after() == 2
    assert files_after() == 2
    monkeypatch.setitem(METHODS, "quantum-polyak", replace(METHODS["quantum-polyak"], revision=9))
    with pytest.warns(UserWarning, match="None of the runs"):
        assert files_after() == 3


def test_fallbacks_are_counted():
    options = {"methods": ["quantum-polyak"], "max_steps": 30}
    rough, exact = (
        hq.compare(X, Y, backend=backend, **options).table.fallbacks[0]
        for backend in (hq.Backend(shots=1, seed=0), None)
    )
    assert (rough > 15, exact) == (True, 0)


def test_craigs_method_takes_the_polyak_rules_steps():
    runs = {run.name: run for run in hq.compare(X, Y, methods=["craig", "quantum-polyak"]).runs}
    design, y = design_matrix(X), Y.ravel().numpy()
    best = np.linalg.lstsq(design, y)[0]
    gradient = design.T @ y
    first = gradient * (gradient @ best) / (gradient @ gradient)
    gap = np.sum((design @ (first - best)) ** 2) / np.sum((design @ best) ** 2)
    assert runs["craig"].gaps[1] == pytest.approx(gap, rel=1e-5)
    assert runs["craig"].gaps[:4] == pytest.approx(runs["quantum-polyak"].gaps[:4], rel=0.01)
    assert runs["craig"].steps <= 5


def test_the_adaptive_rules_first_rate_is_tuned(report):
    tuned = next(run for run in report.runs if run.name == "quantum-adaptive")
    model = zero_model(4, dtype=torch.float64)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.33)  # the best constant rate
    scheduler = hq.QuantumAdaptiveLR(optimizer, hq.LeastSquares(X, Y))
    with warnings.catch_warnings(action="ignore"):
        steps_to_target(model, optimizer, scheduler, X, Y, tuned.at_steps[-1])
    assert tuned.gaps[-1] < gap_function(X, Y)(model) / 2


@pytest.mark.slow
def test_an_interrupted_sweep_resumes_and_a_changed_one_does_not(tmp_path, monkeypatch):
    started, run_job = [], engine._run

    def interrupt_the_fourth(task, job):
        started.append(job)
        if len(started) == 4:
            raise KeyboardInterrupt
        return run_job(task, job)

    expected = untimed(hq.compare(X, Y, **SWEEP))
    monkeypatch.setattr(engine, "_run", interrupt_the_fourth)
    with pytest.raises(KeyboardInterrupt):
        hq.compare(X, Y, checkpoint=tmp_path, **SWEEP)
    assert untimed(hq.compare(X, Y, checkpoint=tmp_path, **SWEEP)) == expected
    assert len(started) == 8 + 1
    hq.compare(X, Y, checkpoint=tmp_path, **SWEEP | {"backend": hq.Backend(shots=999, seed=3)})
    assert len(started) == 9 + 4
    with pytest.warns(UserWarning, match="None of the runs"):
        hq.compare(X, 2 * Y, checkpoint=tmp_path, **SWEEP)
    assert len(started) == 13 + 8


@pytest.mark.slow
def test_processes_match_a_serial_run():
    assert untimed(hq.compare(X, Y, n_jobs=2, **SWEEP)) == untimed(hq.compare(X, Y, **SWEEP))


@pytest.mark.slow
def test_processes_match_a_serial_run_of_varied_values():
    def mine(optimizer, run):
        return hq.QuantumAdaptiveLR(
            optimizer, run.problem, beta=run.values["b"], backend=run.backend
        )

    own = {"schedulers": {"mine": mine}, "vary": {"b": [0.1, 1], "shots": [500]}, "methods": []}
    run = partial(hq.compare, X, Y, **SWEEP | own)
    assert untimed(run(n_jobs=2)) == untimed(run())


@pytest.mark.slow
def test_a_dask_sweep_waits_for_workers_and_matches_a_serial_run(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 2)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=0, threads_per_worker=2, **local) as cluster:
        threading.Timer(2 * workers._CONNECT_SECONDS, cluster.scale, [2]).start()
        remote = hq.compare(X, Y, cluster=cluster.scheduler_address, **SWEEP)
    assert untimed(remote) == untimed(hq.compare(X, Y, **SWEEP))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": Y[1:]}, "must match"),
        ({"y": 0 * Y}, "nothing to train"),
        ({"y": X}, "one target"),
        ({"X": X * np.nan}, "NaN"),
        ({"rates": [-1]}, "Each rate"),
        ({"seeds": 0}, "seeds must"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"methods": []}, "nothing to compare"),
        ({"schedulers": {"adam": ExponentialLR}}, "is taken"),
        ({"schedulers": {"decay": ExponentialLR}}, "optimizer alone"),
        ({"max_passes": "x", "methods": ["adam"]}, "max_passes"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(hq.InputError, match=message):
        hq.compare(**{"X": X, "y": Y} | options)


def optimal_loss(X, y, **options):
    return hq.compare(X, y, methods=["adam"], max_steps=5, **options).settings["optimal_loss"]


def test_a_timestamp_is_a_real_column():
    ticks = np.arange(60.0)
    y, stamps = ticks / 10 + np.sin(ticks), 1.7e9 + ticks[:, None]
    expected = np.linalg.lstsq(design_matrix(ticks), y)[1][0] / 60
    assert optimal_loss(stamps, y, standardize=False) == pytest.approx(expected, rel=1e-5)
    with pytest.raises(hq.LimitError, match="ill-conditioned"):
        hq.lstsq(design_matrix(stamps), y)


def test_rounding_is_no_feature():
    iris = hq.data.load("iris")[0].to_numpy()
    a, b = (iris[:, :2] + 1e4).round(1).T
    with_total = np.column_stack([a, b, iris[:, 2], (a + b).round(1)])
    report = hq.compare(with_total, iris[:, 3], methods=["quantum-polyak"])
    assert report.settings["optimal_loss"] == pytest.approx(optimal_loss(iris[:, :3], iris[:, 3]))
    assert report.runs[0].steps < 10


def test_one_float32_column_does_not_blur_the_others():
    x, z = np.random.default_rng(0).normal(size=(2, 50))
    frame = pd.DataFrame({"a": x, "b": x + 1e-7 * z, "flag": (x > 0).astype("float32")})
    assert optimal_loss(frame, x + z) < 1e-12


def test_a_scheduler_that_ends_early_is_named():
    run = partial(hq.compare, X, Y, methods=[])
    cycle = {"cycle": partial(OneCycleLR, max_lr=0.1, total_steps=20)}
    with pytest.raises(hq.InputError, match=r"'cycle' failed at step 21.*max_steps"):
        run(schedulers=cycle)
    assert run(schedulers=cycle, max_steps=20).runs[0].at_steps[-1] == 20
