"""The natural gradient, against PennyLane's exact metric, and `minimize` on its budget."""

import copy
import json
import pickle
import re
import shutil

import numpy as np
import pennylane as qml
import pytest
import torch
from problems import SAMPLES
from qiskit_aer.noise import NoiseModel, depolarizing_error
from vendors import ibm_device

import hybridqml as hq
from hybridqml.optim.natural import solvers

X, Z = qml.X, qml.Z
ENERGY = qml.Hamiltonian([1.0, 0.7, -0.4], [Z(0) @ Z(1), X(0), X(1)])
LOWEST = np.linalg.eigvalsh(qml.matrix(ENERGY))[0]
START = np.array([0.4, -0.7, 0.9, 0.3, 0.5])


def circuit(angles):
    qml.RY(angles[0], 0), qml.RY(2 * angles[1], 1), qml.CNOT([0, 1])
    qml.RY(angles[2], 0), qml.RZ(angles[3], 0), qml.CRY(angles[4], [0, 1]), qml.RX(angles[0], 1)
    return qml.expval(ENERGY)


def exact(angles):
    return float(qml.QNode(circuit, qml.device("default.qubit"))(np.asarray(angles)))


def train(optimizer, loss, steps, **options):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step(**options)


def fresh(device=None, shots=None, **options):
    angles, energy = (
        torch.tensor(START, requires_grad=True),
        qml.QNode(circuit, device or hq.Device(seed=0), shots=shots),
    )
    return angles, energy, hq.QuantumNaturalGradient([angles], energy, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "classical"},
        {"solver": np.linalg.solve},
        {"backend": hq.Backend()},
        {"device": qml.device("default.qubit")},
    ],
    ids=["hhl", "classical", "own solver", "swap tests", "another device"],
)
def test_with_a_rate_it_is_the_plain_natural_gradient(options):
    angles, energy, optimizer = fresh(lr=0.1, diag_shift=0.05, **options)
    reference, at = qml.QNode(circuit, qml.device("default.qubit")), qml.numpy.array(START)
    damped = qml.adjoint_metric_tensor(reference)(at) + 0.05 * np.diag([2, 4, 1, 1, 1]) / 4
    expected = -0.1 * np.linalg.solve(damped, qml.grad(reference)(at))
    train(optimizer, lambda: energy(angles), 1)
    assert angles.detach().numpy() - START == pytest.approx(
        expected, abs=0.012 * np.linalg.norm(expected)
    )
    assert not optimizer.history[0].fallback


def test_imaginary_time_with_one_of_torchs_schedulers():
    energy = qml.QNode(lambda a: (qml.RY(a[0], 0), qml.expval(Z(0)))[1], hq.Device())
    angle = torch.tensor([1.0], dtype=torch.float64, requires_grad=True)
    optimizer = hq.QuantumNaturalGradient(
        [angle], energy, lr=0.01, diag_shift=1e-6, solver="classical"
    )
    scheduler, time = torch.optim.lr_scheduler.StepLR(optimizer, 10, 0.5), 0.0
    for _ in range(30):
        time += 2 * optimizer.param_groups[0]["lr"]
        train(optimizer, lambda: energy(angle), 1), scheduler.step()
    assert np.tan(angle.item() / 2) == pytest.approx(np.tan(0.5) * np.exp(2 * time), rel=0.01)


@pytest.mark.slow
def test_it_needs_no_rate_at_any_scale_of_the_loss():
    ends = []
    for scale in (2.0**-14, 2.0**14):
        angles, energy, optimizer = fresh(shots=1000, total_steps=30)
        train(optimizer, lambda: scale * energy(angles), 30)  # noqa: B023
        ends.append(exact(angles.detach()))
    assert ends[0] == pytest.approx(ends[1])
    assert ends[0] - LOWEST < 0.03
    assert "30 measurements" in repr(optimizer.history)
    assert len(optimizer.history.plot().axes) == 2


def test_a_layer_with_a_batch_and_a_classical_bias():
    def gates(inputs, weights, scale):
        qml.AmplitudeEmbedding(inputs, [0], normalize=True)
        qml.RY(torch.tanh(scale) * inputs[..., 0], 0), qml.Rot(*weights, 0)
        return qml.expval(Z(0))

    inputs = torch.stack([torch.cos(t := torch.linspace(0, 1.5, 12)), torch.sin(t)], dim=1)
    starts = {"weights": torch.tensor([0.1, 0.2, 0.3]), "scale": torch.tensor(0.2)}
    layer = qml.qnn.TorchLayer(
        qml.QNode(gates, hq.Device(seed=0), shots=2000), {"weights": 3, "scale": ()}, starts
    )
    bias, target = torch.zeros(1, requires_grad=True), torch.sin(2 * t) + 0.5
    optimizer = hq.QuantumNaturalGradient(
        [*layer.parameters(), bias], layer, total_steps=40, solver="classical"
    )
    loss = lambda: (layer(inputs) + bias - target).square().mean()  # noqa: E731
    train(optimizer, loss, 40)
    assert loss() < 0.005
    assert layer.scale.abs() < 5  # the tanh has not carried it off


def test_its_tests_take_a_tenth_of_the_gradients_shots_in_one_job():
    backend = hq.Backend(ibm_device(), shots=200)
    angles, energy, optimizer = fresh(hq.Device(backend=backend), total_steps=5)
    train(optimizer, lambda: energy(angles), 1)
    _, gradient, tests = (job.total_shots for job in backend.jobs)
    assert 0.095 < tests / gradient <= 0.1
    assert optimizer.history[0].shots == tests


@pytest.mark.slow
def test_under_noise():
    angles, energy, optimizer = fresh(hq.Device(seed=0, backend="manila"), 1000, total_steps=30)
    train(optimizer, lambda: energy(angles), 30)
    assert exact(angles.detach()) - LOWEST < 0.03


def test_hhl_has_a_backend_of_its_own_and_a_counted_fallback(monkeypatch):
    backend = hq.Backend(shots=100_000, seed=0)
    angles, energy, optimizer = fresh(total_steps=9, solver_backend=backend)
    train(optimizer, lambda: energy(angles), 1)
    monkeypatch.setattr(solvers, "MOST_UNKNOWNS", 4)
    train(optimizer, lambda: energy(angles), 1)
    assert optimizer.history[0].shots == backend.spent.shots > 0
    assert [each.fallback for each in optimizer.history] == [False, True]


@pytest.mark.parametrize("how", ["state", "pickle"])
def test_it_resumes_exactly(how):
    angles, energy, optimizer = fresh(
        shots=200, total_steps=8, solver_backend=hq.Backend(shots=10**6, seed=0)
    )
    train(optimizer, lambda: energy(angles), 4)
    if how == "pickle":
        twin, its_energy, resumed = pickle.loads(pickle.dumps((angles, energy, optimizer)))
    else:
        twin, its_energy = (
            angles.detach().clone().requires_grad_(),
            qml.QNode(circuit, copy.deepcopy(energy.device), shots=200),
        )
        resumed = hq.QuantumNaturalGradient(
            [twin], its_energy, total_steps=8, solver_backend=hq.Backend(shots=10**6)
        )
        resumed.load_state_dict(json.loads(json.dumps(optimizer.state_dict())))
    train(optimizer, lambda: energy(angles), 4), train(resumed, lambda: its_energy(twin), 4)
    assert (twin.tolist(), resumed.history) == (angles.tolist(), optimizer.history)


def test_bad_steps_change_nothing():
    angles, energy, optimizer = fresh(total_steps=5)
    with pytest.warns(hq.AccuracyWarning, match="not finite"):
        train(optimizer, lambda: torch.nan * energy(angles), 1)
    with pytest.raises(hq.InputError, match="reaches an angle"):
        train(optimizer, lambda: energy(angles), 1, args=(angles.detach(),))
    with pytest.raises(hq.InputError, match="no state of QuantumNaturalGradient"):
        optimizer.load_state_dict(torch.optim.SGD([angles]).state_dict())
    assert (angles.tolist(), optimizer.history) == (START.tolist(), [])


def in_two_groups(options=(), **second):
    parts = [torch.tensor(each, requires_grad=True) for each in (START[:3], START[3:])]
    energy = qml.QNode(lambda *both: circuit(torch.cat(both)), hq.Device(seed=0), shots=1000)
    groups = [{"params": parts[:1]}, {"params": parts[1:], **second}]
    options = {"total_steps": 6, "solver": "classical", **dict(options)}
    optimizer = hq.QuantumNaturalGradient(groups, energy, **options)
    return parts, energy, optimizer


@pytest.mark.parametrize("how", ["no rate", "no gradient"])
def test_a_weight_that_is_held_stays_through_momentum_and_averaging(how):
    parts, energy, optimizer = in_two_groups()
    train(optimizer, lambda: energy(*parts), 2, args=parts)
    before = [each.tolist() for each in parts]
    optimizer.param_groups[1]["lr"] = float(how != "no rate")
    held = parts[1] if how == "no rate" else parts[1].detach()
    train(optimizer, lambda: energy(parts[0], held), 4, args=parts)
    assert [each.tolist() == old for each, old in zip(parts, before, strict=True)] == [False, True]


def test_a_groups_settings_are_followed_or_refused():
    def moves(**second):
        parts, energy, optimizer = in_two_groups({"lr": 0.1}, **second)
        path = [parts[1].tolist()]
        for _ in range(2):
            train(optimizer, lambda: energy(*parts), 1, args=parts)
            path.append(parts[1].tolist())
        return np.diff(path, axis=0)

    without, heavy = moves(), moves(momentum=0.5)
    assert heavy[1] - without[1] == pytest.approx(0.5 * heavy[0])
    for bad in ({"lr": -1}, {"momentum": 2}, {"diag_shift": 0.1}):
        with pytest.raises(hq.InputError, match=next(iter(bad))):
            in_two_groups(**bad)
    optimizer = fresh(lr=0.1)[2]
    torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=9)
    assert optimizer.param_groups[0]["momentum"] == pytest.approx(0.95)


DEVICES = {
    "ours": lambda: hq.Device(seed=0),
    "by variance": lambda: hq.Device(seed=0, grouping="commuting", allocation="variance"),
    "mitigated": lambda: hq.Device(seed=0, backend="manila", mitigate=True),
    "default.qubit": lambda: qml.device("default.qubit", seed=0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DEVICES)
def test_minimize_spends_its_budget_and_never_more(name):
    with qml.Tracker(device := DEVICES[name]()) as tracker:
        result = hq.minimize(qml.QNode(circuit, device), START, 1_500_000, 20, solver="classical")
    assert 0.98 * 1_500_000 < result.shots == tracker.totals["shots"] <= 1_500_000
    assert exact(result.angles) - LOWEST < 0.03
    assert result.value == pytest.approx(
        exact(result.angles), abs=4 * result.standard_error + 0.03 * (name == "mitigated")
    )
    assert type(result.angles) is np.ndarray
    assert result.plot().axes[0].lines[0].get_xdata()[-1] == result.history.shots.iloc[-1]


def test_too_small_a_budget_names_the_least_that_would_do():
    energy = qml.QNode(circuit, device := hq.Device(seed=0))
    with qml.Tracker(device) as tracker, pytest.raises(hq.InputError, match="at least") as caught:
        hq.minimize(energy, START, 100, 5)
    least = int(re.search(r"at least ([\d,]+),", str(caught.value))[1].replace(",", ""))
    assert not tracker.totals
    result = hq.minimize(energy, START, least, 5, solver="classical")
    assert (result.shots <= least, len(result.history), result.standard_error > 0) == (
        True,
        5,
        True,
    )
    with pytest.raises(hq.InputError, match="at least"):
        hq.minimize(energy, START, least - 1, 5)


def test_without_shots_it_is_exact_and_keeps_the_starts_type():
    start = torch.tensor(START, dtype=torch.float32)
    result = hq.minimize(qml.QNode(circuit, hq.Device()), start, steps=50, solver="classical")
    assert (result.value, result.standard_error, result.shots) == pytest.approx(
        (LOWEST, 0, 0), abs=1e-4
    )
    assert (result.angles.dtype, start.tolist()) == (torch.float32, pytest.approx(START))


@pytest.mark.slow
def test_two_standard_errors_cover_the_true_loss():
    def tilted(angles):
        qml.RY(angles[0], 0)
        return qml.probs(0), qml.expval(X(0))

    loss, scores = lambda out: (out[0][1] - 0.2) ** 2 + out[1], []
    for seed in range(150):
        result = hq.minimize(
            qml.QNode(tilted, hq.Device(seed=seed)),
            [0.3],
            60_000,
            1,
            loss,
            tests=0,
            solver="classical",
        )
        true = loss(qml.QNode(tilted, qml.device("default.qubit"))(result.angles))
        scores.append((result.value - true) / result.standard_error)
    assert np.std(scores) == pytest.approx(1, abs=0.17)


def interrupted_at(call):
    def loss(value):
        calls.append(value)
        if len(calls) == call:
            raise KeyboardInterrupt
        return value

    calls = []
    return loss


def run(checkpoint, loss=None, start=START):
    energy = qml.QNode(circuit, hq.Device(seed=0))
    return hq.minimize(energy, start, 200_000, 8, loss, checkpoint=checkpoint, solver="classical")


def test_ctrl_c_keeps_the_work_and_a_checkpoint_resumes_it(tmp_path):
    with pytest.warns(UserWarning, match="Stopped after 4 of 8 steps"):
        stopped = run(tmp_path / "run.json", interrupted_at(5))
    assert (stopped.is_finished, len(stopped.history)) == (False, 4)
    assert exact(stopped.angles) < exact(START)
    resumed = run(tmp_path / "run.json")
    assert resumed.history[:4].equals(stopped.history)
    assert (resumed.is_finished, len(resumed.history), resumed.shots <= 200_000) == (True, 8, True)
    assert run(tmp_path / "run.json", interrupted_at(2)).value == resumed.value


def with_observable(observable):
    def changed(angles):
        qml.QueuingManager.remove(circuit(angles))
        return qml.expval(observable)

    return changed


@pytest.mark.parametrize(
    "change",
    [
        {"start": START + 0.1},
        {"loss": lambda value: -value},
        {"momentum": 0.1},
        {"energy": qml.QNode(circuit, hq.Device(grouping="commuting"))},
        {"energy": qml.QNode(with_observable(Z(0) @ Z(1) + 0.7 * Z(0) - 0.4 * X(1)), hq.Device())},
    ],
    ids=["start", "loss", "option", "device", "observable"],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(change, tmp_path):
    path = shutil.copy(SAMPLES / "minimize_v1.json", tmp_path)
    call = {"energy": qml.QNode(circuit, hq.Device()), "start": START, "solver": "classical"}
    with pytest.raises(hq.InputError, match="another circuit, start"):
        hq.minimize(**call | change, total_shots=200_000, steps=8, checkpoint=path)
    assert (tmp_path / "minimize_v1.json").read_text() == (SAMPLES / "minimize_v1.json").read_text()


def turned(word="Y", device=None, **options):
    def gates(angles):
        qml.PauliRot(angles[0], word, 0), qml.X(0)
        return {"energy": qml.expval(X(0) + Z(0)), (0, 1): qml.probs(0)}

    return qml.QNode(gates, device or hq.Device(seed=0), **options)


def flips(rate):
    return qml.NoiseModel({qml.noise.op_eq("X"): qml.noise.partial_wires(qml.BitFlip, rate)})


def aers_flips(rate):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(rate, 1), "x")
    return model


@pytest.mark.parametrize(
    "make",
    [
        lambda other: turned("X" if other else "Y"),
        lambda other: turned(gradient_kwargs={"broadcast": other}),
        lambda other: turned(device=hq.Device(noise_model=flips(0.1 + other / 10))),
        lambda other: turned(device=hq.Device(noise_model=aers_flips(0.1 + other / 10))),
        lambda other: turned(device=qml.add_noise(hq.Device(), flips(0.1 + other / 10))),
        lambda other: turned(
            device=qml.add_noise(qml.device("default.mixed", 1), flips(0.1 + other / 10))
        ),
        lambda other: turned(device=hq.Device(backend="manila", initial_layout=[int(other)])),
    ],
    ids=["word", "gradient", "noise", "Aer's noise", "transform", "another device", "layout"],
)
def test_a_checkpoint_tells_circuits_and_noise_apart(make, tmp_path):
    def result(energy):
        options = {"checkpoint": tmp_path / "run.json", "solver": "classical", "tests": 0}
        return hq.minimize(energy, [0.3], 2000, 1, lambda out: out["energy"], **options)

    first, again = result(make(False)), result(make(False))
    assert (again.value, again.shots) == (first.value, first.shots)
    with pytest.raises(hq.InputError, match="another circuit"):
        result(make(True))


def test_a_loss_that_is_flat_at_one_shot_stays_within_the_budget():
    def near_zero(angles):
        qml.RY(angles[0], 0), qml.RX(angles[1], 0)
        return qml.expval(Z(0))

    with qml.Tracker(device := qml.device("default.qubit", seed=0)) as tracker:
        energy, loss = qml.QNode(near_zero, device), lambda value: (1 - value) ** 2
        result = hq.minimize(energy, [0.1, 0.1], 20_000, 3, loss, solver="classical")
    assert result.is_finished
    assert result.shots == tracker.totals["shots"] <= 20_000


def test_a_loss_without_a_graph_is_refused():
    with pytest.raises(hq.InputError, match="Check the loss"):
        hq.minimize(qml.QNode(circuit, hq.Device()), START, loss=torch.Tensor.detach)


def tilted(angles):
    qml.RY(angles[0], 0)
    return qml.expval(X(0) + Z(0))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lightning.qubit", "qiskit.aer"])
def test_the_last_estimate_on_other_devices(name):
    seed = {"seed": 0} if name == "lightning.qubit" else {}
    energy = qml.QNode(tilted, qml.device(name, wires=1, **seed))
    result = hq.minimize(energy, [0.3], 100_000, 2, solver="classical", tests=0)
    true = np.sin(result.angles[0]) + np.cos(result.angles[0])
    assert 0.005 < result.standard_error < 0.05
    assert result.value == pytest.approx(true, abs=0.2)


def test_a_variance_is_estimated_without_the_bias_of_small_batches():
    def spread(angles):
        qml.RZ(angles[0], 0)
        return qml.var(X(0))

    result = hq.minimize(qml.QNode(spread, hq.Device(seed=0)), [0.3], 12_000, 1, tests=0)
    assert result.value == pytest.approx(1, abs=0.03)  # batches of ten shots would give 0.9
    least = hq.minimize(qml.QNode(spread, hq.Device(seed=1)), [0.3], 20, 1, tests=0)
    assert least.standard_error > 0  # batches of one shot would give 0


def test_gates_that_depend_on_the_angles_stay_within_the_budget():
    def growing(angles):
        for _ in range(1 if angles[0] < 0.4 else 30):
            qml.RY(angles[1], 1)
        qml.RY(angles[0], 0)
        return qml.expval(Z(0) + Z(1))

    with qml.Tracker(device := hq.Device(seed=0)) as tracker:
        result = hq.minimize(qml.QNode(growing, device), [0.3, 0.0], 50_000, 3, solver="classical")
    assert result.angles[0] > 0.4
    assert result.shots == tracker.totals["shots"] <= 50_000


def test_an_exact_run_ends_no_higher_than_it_began():
    energy = qml.QNode(tilted, hq.Device())
    result = hq.minimize(energy, [1.25 * np.pi + 1e-3], steps=2, solver="classical")
    assert result.value == pytest.approx(energy(result.angles)) == pytest.approx(-(2**0.5))
    with pytest.warns(hq.AccuracyWarning, match="gradient at the start is zero"):
        hq.minimize(energy, [0.0], steps=1, loss=lambda value: 0 * value)


def test_overlap_tests_follow_transforms_and_fall_back_where_they_do_not_fit():
    def pooled(angles):
        qml.RY(angles[0], 0)
        qml.cond(qml.measure(0, reset=True), qml.RY)(angles[1], 0)
        return qml.expval(Z(0))

    mapped = qml.map_wires(qml.QNode(tilted, hq.Device(["a"])), {0: "a"})
    assert not hq.minimize(mapped, [0.3], steps=2).history.fallback.any()
    result = hq.minimize(qml.QNode(pooled, hq.Device(1)), [1.0, 1.0], steps=20, solver="classical")
    assert result.history.fallback.all()
    assert result.value == pytest.approx(-1, abs=0.01)


@pytest.mark.slow
def test_the_standard_error_includes_a_calibrations_noise():
    scores = []
    for seed in range(40):
        energy = qml.QNode(tilted, hq.Device(seed=seed, backend="manila", mitigate="readout"))
        result = hq.minimize(energy, [0.3], 4 * 10**7, 1, tests=0, solver="classical")
        scores.append((result.value - energy(result.angles)) / result.standard_error)
    assert 0.7 < np.std(scores) < 1.6


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    path = shutil.copy(SAMPLES / "minimize_v1.json", tmp_path)
    saved = json.loads((SAMPLES / "minimize_v1.json").read_text())["values"]
    result = run(path)
    assert result.history.value[:4].tolist() == [value for value, _ in saved]
    assert exact(result.angles) - LOWEST < 0.1


def test_a_large_circuit_is_tested_less_often_and_solved_classically():
    def chain(angles):
        qml.BasicEntanglerLayers(angles, range(2), rotation=qml.RY)
        return qml.expval(ENERGY)

    angles, energy = (
        torch.linspace(0, 9, 130).reshape(65, 2).requires_grad_(),
        qml.QNode(chain, hq.Device()),
    )
    optimizer, first = hq.QuantumNaturalGradient([angles], energy, total_steps=4), energy(angles)
    train(optimizer, lambda: energy(angles), 4)
    assert [(each.circuits, each.fallback) for each in optimizer.history] == [
        (25, True),
        (0, True),
    ] * 2
    assert energy(angles) < first
