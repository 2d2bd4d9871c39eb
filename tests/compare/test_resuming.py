"""A sweep resumes when only last bits differ, and never when its problem does."""

import json
import shutil
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pennylane as qml
import pytest
import released
import released_sweeps
import torch
from problems import SAMPLES
from qiskit_aer.noise import NoiseModel, kraus_error, pauli_error
from torch import nn

import hybridqml as hq
from hybridqml.compare import engine

X = np.random.default_rng(0).uniform(-1, 1, (24, 3)) * [1, 2, 3]
Y = X @ [1, -1, 0.5] + np.random.default_rng(1).uniform(-1, 1, 24)
SINGLE, DOUBLE = 1 + 3e-7, 1 + 1e-15  # a few units in the last place

pytestmark = pytest.mark.filterwarnings("error:.*runs in:UserWarning")


@pytest.fixture
def started(monkeypatch):
    """The names of the methods that were run, and not read."""
    names, run = [], engine._run
    monkeypatch.setattr(
        engine, "_run", lambda task, job: names.append(job.method.name) or run(task, job)
    )
    return names


def flips(chance):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("XI", chance), ("II", 1 - chance)]), "cx")
    return model


def regression(folder, X=X, y=Y, **options):
    methods = ["quantum-polyak", "quantum-adaptive", "best-momentum", "adam"]
    defaults = {"methods": methods, "backend": hq.Backend(shots=1000, seed=0), "max_steps": 20}
    return hq.compare(X, y, checkpoint=folder, **defaults | options)


def model(scale=1.0, dtype=torch.float32, frozen=False):
    # The first bias has no effect, so its gradient is only rounding error.
    layers = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1))
    layers[0].weight.data *= scale
    layers[0].requires_grad_(not frozen)
    return layers.to(dtype)


def network(folder, loss=None, optimizer=torch.optim.Adam, **options):
    race = {"steps": 3, "rates": [0.1], "optimizer": optimizer, "checkpoint": folder}
    loss = loss or nn.HuberLoss(delta=50.0)
    return hq.compare_schedulers(partial(model, **options), loss, X, Y[:, None], **race)


def circuit(folder, scale=1.0, field=0.5, word="XY", optimum=-1.0, change=None, **options):
    observable = qml.dot([1.0, field, 0.25], [qml.Z(0) @ qml.Z(1), qml.X(0), qml.Z(1)])

    def gates(angles):
        qml.RY(angles[0], 0), qml.CNOT([0, 1]), qml.PauliRot(angles[1], word, [0, 1])
        return qml.expval(observable)

    energy = qml.QNode(gates, **{"device": hq.AerDevice(), "shots": 100} | options)
    race = {"steps": 2, "rates": [0.3], "optimum": optimum, "checkpoint": folder}
    energy = change(energy) if change else energy
    return hq.compare_schedulers(lambda: scale * torch.rand(2), energy, **race)


def timeless(report):
    return [replace(run, seconds=0) for run in report.runs]


@pytest.mark.parametrize("batch_size", [None, 8])
def test_a_regression_resumes_after_another_factorisation(batch_size, tmp_path, monkeypatch):
    first, svd = regression(tmp_path, batch_size=batch_size), np.linalg.svd

    def elsewhere(matrix, **options):
        found = svd(matrix, **options)
        return (-found[0], found[1] * DOUBLE, -found[2]) if isinstance(found, tuple) else found

    monkeypatch.setattr(np.linalg, "svd", elsewhere)
    again = regression(tmp_path, X=np.asfortranarray(X), y=Y.tolist(), batch_size=batch_size)
    assert again.settings["start_loss"] == pytest.approx(first.settings["start_loss"])
    assert again.runs == first.runs  # their times too


@pytest.mark.slow
@pytest.mark.parametrize(
    ("race", "first", "second"),
    [
        (network, {}, {"scale": SINGLE}),
        (network, {"dtype": torch.float64}, {"dtype": torch.float64, "scale": SINGLE}),
        (circuit, {}, {"scale": SINGLE, "field": 0.5 * DOUBLE, "optimum": -DOUBLE}),
        (circuit, *({"device": hq.AerDevice(noise_model=flips(p))} for p in (0.1, 0.1 * DOUBLE))),
        (circuit, *[{"device": qml.device("default.qubit", seed=0)}] * 2),
        (circuit, *[{"device": qml.device("lightning.qubit", wires=2)}] * 2),
    ],
)
def test_last_bits_do_not_matter(race, first, second, tmp_path):
    assert race(tmp_path, **first).runs == race(tmp_path, **second).runs


def test_nor_do_those_of_a_backends_noise(tmp_path, started):
    for chance, runs in ((1e-4, 1), (1e-4 * DOUBLE, 1), (1.01e-4, 2)):
        backend = hq.Backend(shots=200, seed=0, noise_model=flips(chance))
        options = {"methods": ["quantum-polyak", "line-search"], "intercept": False, "max_steps": 1}
        regression(tmp_path, [[1, 0], [0, 2]], [1, 1], backend=backend, **options)
        assert started.count("quantum-polyak") == runs


def test_nor_does_the_form_of_a_channel_or_the_order_of_errors(tmp_path, started):
    for gates, sign, decay in (
        (["x", "sx"], 1, 0.01),
        (["sx", "x"], -1, 0.01),
        (["x", "sx"], 1, 0.02),
    ):
        operators = [np.diag([1, (1 - decay) ** 0.5]), sign * np.diag([decay**0.5], 1)]
        noise = NoiseModel()
        noise.add_all_qubit_quantum_error(kraus_error(operators[::sign]), gates)
        options = {"methods": ["quantum-polyak", "line-search"], "intercept": False, "max_steps": 1}
        backend = hq.Backend(shots=200, seed=0, noise_model=noise)
        regression(tmp_path, [[1, 0], [0, 2]], [1, 1], backend=backend, **options)
        assert started.count("quantum-polyak") == (1 if decay == 0.01 else 2)


def test_a_devices_class_may_move(tmp_path):
    moved = type("Renamed", (hq.AerDevice,), {"__module__": "elsewhere"})
    assert circuit(tmp_path).runs == circuit(tmp_path, device=moved()).runs


def spsa(h):
    return {"diff_method": "spsa", "gradient_kwargs": {"h": h, "sampler_rng": 1}}


def assign_spsa(energy):
    energy.diff_method, energy.gradient_kwargs = spsa(0.3).values()
    return energy


def mitigated(*scales):
    fold, extrapolate = qml.noise.fold_global, qml.noise.richardson_extrapolate
    return {"change": lambda energy: qml.noise.mitigate_with_zne(energy, scales, fold, extrapolate)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("race", "first", "second"),
    [
        (regression, {}, {"y": Y + 1e-9 * (np.arange(24) == 5)}),
        (regression, {}, {"standardize": False}),
        (regression, {}, {"intercept": False}),
        (regression, {"batch_size": 8}, {"batch_size": 12}),
        (network, {}, {"scale": 1.001}),
        (network, {}, {"frozen": True}),
        (network, {}, {"loss": nn.HuberLoss(delta=60.0)}),
        (network, {"loss": lambda a, b: (a - b).abs().mean()}, {"loss": nn.functional.mse_loss}),
        (network, {}, {"optimizer": partial(torch.optim.Adam, amsgrad=True)}),
        (circuit, {}, {"scale": 1.001}),
        (circuit, {}, {"field": 0.5 + 1e-8}),
        (circuit, {}, {"optimum": -1 - 1e-8}),
        (circuit, {}, {"word": "YX"}),
        (circuit, {}, {"device": hq.AerDevice(noise_model=flips(0.01))}),
        (circuit, {}, {"device": hq.AerDevice(allocation="variance")}),
        (circuit, {"device": hq.Device()}, {"device": hq.Device(gradient_noise="sampled")}),
        (circuit, {}, spsa(0.3)),
        (circuit, spsa(0.3), spsa(0.2)),
        (circuit, {}, {"change": assign_spsa}),
        (circuit, {}, mitigated(1, 3)),
        (circuit, mitigated(1, 3), mitigated(1, 5)),
        (
            circuit,
            {},
            {"change": partial(qml.transforms.split_non_commuting, grouping_strategy=None)},
        ),
    ],
)
def test_another_problem_starts_again_with_a_note(race, first, second, tmp_path, started):
    before = race(tmp_path, **first)
    with pytest.warns(UserWarning, match="None of the runs in .* match"):
        race(tmp_path, **second)
    assert race(tmp_path, **first).runs == before.runs
    assert len(started) == 2 * len(before.runs)


def test_a_setting_that_was_assigned_to_a_qnode_is_used():
    assert timeless(circuit(None, change=assign_spsa)) == timeless(circuit(None, **spsa(0.3)))


def test_keeping_runs_does_not_use_up_a_devices_seeded_shots(tmp_path):
    kept, plain = (circuit(f, device=qml.device("default.qubit", seed=0)) for f in (tmp_path, None))
    assert timeless(kept) == timeless(plain)


def test_settings_that_a_search_found_must_agree(tmp_path, started):
    options = {"methods": ["adam"], "batch_size": 4}
    regression(tmp_path, seeds=[0, 1], **options)  # the first seed's batches are searched on
    with pytest.warns(UserWarning, match="None of the runs"):
        swapped = regression(tmp_path, seeds=[1, 0], **options)
    assert timeless(swapped) == timeless(regression(None, seeds=[1, 0], **options))


@pytest.mark.parametrize("content", ["", "[]", '{"format_version": 2, "computed": 1}'])
def test_a_damaged_run_is_repeated(content, tmp_path, started):
    network(tmp_path)
    next(tmp_path.iterdir()).write_text(content)
    assert network(tmp_path).runs == network(tmp_path).runs
    assert len(started) == 4 + 1


@pytest.mark.parametrize(
    ("name", "missing"),
    [
        ("sweep_v1", []),
        ("network_sweep_v1", ["quantum-layerwise", "best-trapezoid"]),  # the first has been revised
        ("circuit_sweep_v1", ["best-trapezoid"]),
    ],
)
def test_a_released_sweep_resumes_and_can_then_move(name, missing, tmp_path, started):
    race = released_sweeps.SWEEPS[name][1]
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        released_sweeps.copy_sample(name, tmp_path, patch)
        report = race(tmp_path)
    assert any("runs in" in str(note.message) for note in notes) == (name == "circuit_sweep_v1")
    saved = {path.name: path.read_bytes() for path in (SAMPLES / name).iterdir()}
    assert saved == {file: (tmp_path / file).read_bytes() for file in saved}
    times = {json.loads(content)["seconds"] for content in saved.values()}
    assert [run.name for run in report.runs if run.seconds not in times] == missing
    for file in saved:
        (tmp_path / file).unlink()
    assert race(tmp_path).runs == report.runs
    assert started == missing


def test_released_runs_keep_their_values_and_lack_later_fields(tmp_path, monkeypatch):
    expected = released.race(None).table.held_out_loss.tolist()
    for name in ("sweep_v1", "network_sweep_v1"):
        released_sweeps.copy_sample(name, tmp_path, monkeypatch)
    assert [run.fallbacks for run in released_sweeps.regression(tmp_path).runs] == [None, 0]
    table = released.race(tmp_path).table
    assert table.training_loss.isna().tolist() == [False, True, True, False]
    assert table.held_out_loss.tolist() == pytest.approx(expected)


def test_released_runs_go_to_one_qnode_only(tmp_path, monkeypatch):
    released_sweeps.copy_sample("circuit_sweep_v1", tmp_path, monkeypatch)
    with pytest.warns(UserWarning, match="did not record the QNode's gradient method"):
        released_sweeps.circuit(tmp_path)
    with pytest.warns(UserWarning, match="None of the runs"):
        other = released_sweeps.circuit(tmp_path, **spsa(0.3))
    assert timeless(other) == timeless(released_sweeps.circuit(None, **spsa(0.3)))


def test_a_sweep_of_version_2_resumes(tmp_path, started):
    released_sweeps.regression(shutil.copytree(SAMPLES / "sweep_v2", tmp_path / "sweep"))
    assert started == []
