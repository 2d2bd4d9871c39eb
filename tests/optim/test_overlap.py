"""`QuantumOverlapLR` on real circuits, against default.qubit's states."""

import copy
import math
from statistics import median

import numpy as np
import pennylane as qml
import pytest
import torch
from problems import noisy
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from random_circuits import GATES, circuit_of
from scipy.optimize import minimize
from torch.nn.functional import mse_loss
from torch.optim import SGD, Adagrad, Adam, lr_scheduler

import hybridqml as hq
from hybridqml.variational.examples import h2

ENERGY = qml.Z("a") @ qml.Z("b") + 0.6 * qml.X("a") - 0.3 * qml.Y("b")


def ansatz(w):
    qml.RY(w[0], "a"), qml.RX(w[1], "b"), qml.CNOT(["a", "b"])
    qml.RY(w[2], "a"), qml.RX(w[3], "b"), qml.RZ(2 * w[0] - w[4], "b")


def qnode(gates=ansatz, observable=ENERGY, device="default.qubit", **options):
    device = qml.device(device, seed=0) if isinstance(device, str) else device
    return qml.QNode(lambda *a: (gates(*a), qml.expval(observable))[1], device, **options)


LOWEST = minimize(qnode(), np.ones(5)).fun  # that the ansatz can reach


def start(size=5, seed=0, dtype=torch.float64):
    values = np.random.default_rng(seed).uniform(-2, 2, size)
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def train(optimizer, scheduler, loss, steps, arguments=tuple, after=tuple):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        after()
        scheduler.step(*arguments())


def run(w, steps, energy=None, kind=Adam, lr=1e-3, loss=None, **options):
    energy, optimizer = energy or qnode(), kind([w], lr=lr)
    scheduler = hq.QuantumOverlapLR(optimizer, energy, **{"total_steps": steps} | options)
    train(optimizer, scheduler, loss or (lambda: energy(w)), steps, lambda: [w])
    return scheduler


def true_angle(gates, one, other, *more):
    state = qml.QNode(lambda w: (gates(w, *more), qml.state())[1], qml.device("default.qubit"))
    fidelities = np.abs((state(one).conj() * state(other)).sum(axis=-1)) ** 2
    return math.acos(math.sqrt(min(np.mean(fidelities), 1)))


def first_test(gates, w, *more, **options):
    """Take one step along a fixed direction, and return its test and the true angle of that."""
    before, direction = w.detach().numpy().copy(), np.cos(np.arange(len(w)))
    scheduler = hq.QuantumOverlapLR(optimizer := SGD([w]), qnode(gates), **options)
    train(optimizer, scheduler, lambda: -w @ torch.tensor(direction), 1, lambda: [w, *more])
    (test,) = scheduler.history
    back = before - test.length * direction / np.linalg.norm(direction)
    return scheduler, test, true_angle(gates, before, back, *more)


@pytest.mark.parametrize("method", ["swap", "inversion"])
@pytest.mark.parametrize("names", np.array_split(list(GATES), 6), ids=range(6))
def test_the_angle_is_that_between_the_states_for_every_gate(names, method):
    _, test, expected = first_test(circuit_of([*names, "RX"], 0), start(6), method=method)
    assert (test.value, test.method, test.standard_error) == (pytest.approx(expected), method, 0)


@pytest.mark.parametrize("last", [lambda: qml.BitFlip(0.1, "a"), lambda: qml.measure("a")])
def test_a_channel_or_a_last_measurement_leaves_the_angle_alone(last):
    scheduler = hq.QuantumOverlapLR(SGD([w := start()]), qnode(lambda w: (ansatz(w), last())))
    direction = torch.arange(5.0, dtype=w.dtype).cos()
    train(scheduler.optimizer, scheduler, lambda: -w @ direction, 1, lambda: [w])
    assert scheduler.history[0].value == pytest.approx(first_test(ansatz, start())[2])


@pytest.mark.parametrize("method", ["swap", "inversion"])
def test_a_batch_of_amplitudes_is_averaged(method):
    def gates(w, rows):
        qml.AmplitudeEmbedding(rows, ["b", "a"], normalize=True)
        ansatz(w)

    rows = np.random.default_rng(0).normal(size=(3, 4, 2)) @ [1, 1j]
    _, test, expected = first_test(gates, start(), rows, method=method)
    assert (test.value, test.circuits % 3) == (pytest.approx(expected), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "backend",
    [
        hq.Backend(shots=1000, seed=0),
        noisy(0.03, shots=4000),
        hq.Backend(FakeManilaV2(), shots=4000, seed=0, mitigate=False),
    ],
    ids=["shots", "noise model", "snapshot"],
)
def test_error_bars_cover_the_angle_and_noise_is_divided_out(backend):
    found = [first_test(ansatz, start(seed=seed), backend=backend)[1:] for seed in range(10)]
    scores = np.array([(test.value - angle) / test.standard_error for test, angle in found])
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.8
    is_noisy = backend.shots == 4000
    assert {test.method for test, _ in found} == {"inversion" if is_noisy else "swap"}
    assert all(test.shots == test.circuits * backend.shots for test, _ in found)


def test_noise_that_hides_the_step_warns_once_and_is_counted():
    with pytest.warns(hq.AccuracyWarning, match="hides the angle") as caught:
        scheduler = run(start(), 7, backend=noisy(0.9, shots=200))
    assert [each.category for each in caught].count(hq.AccuracyWarning) == 1
    assert [entry.fallback for entry in scheduler.history] == [True] * 3


def test_the_first_step_turns_the_state_by_a_fifth_of_a_radian_and_none_by_much_over_one():
    w, turns = start(), []
    energy = qml.QNode(lambda w: (ansatz(w), qml.expval(ENERGY))[1], hq.AerDevice())
    scheduler = hq.QuantumOverlapLR(optimizer := Adam([w]), energy)
    for _ in range(12):
        before = w.detach().numpy().copy()
        train(optimizer, scheduler, lambda: energy(w), 1)
        turns.append(true_angle(ansatz, before, w.detach().numpy()))
    assert turns[0] == pytest.approx(0.2, rel=0.1)
    assert 0.3 < max(turns) < 1.1
    assert [entry.step for entry in scheduler.history] == [1, 4, 7, 10]


@pytest.mark.parametrize("kind", [Adam, SGD])
def test_the_users_rate_and_the_scale_of_the_loss_or_the_weights_do_not_matter(kind):
    energy, plain, other = qnode(), start(), start()
    run(plain, 8, kind=kind)
    run(other, 8, kind=kind, lr=50, loss=lambda: 1e4 * energy(other) + 7)
    large = (1000 * start()).detach().requires_grad_()
    run(large, 8, qnode(lambda w: ansatz(w / 1000)), kind)
    assert other.tolist() == pytest.approx(plain.tolist(), abs=1e-3)
    assert (large / 1000).tolist() == pytest.approx(plain.tolist(), abs=0.01)


def test_a_gradient_too_small_for_float32_still_trains():
    energy, w = qnode(), start(dtype=torch.float32)
    run(w, 60, kind=SGD, loss=lambda: 1e-12 * energy(w))
    assert energy(w).item() < LOWEST + 0.05


@pytest.mark.slow
@pytest.mark.parametrize("habit", ["wrapped", "computed", "maximised", "with a bias"])
def test_habits(habit):
    energy, w, bias = qnode(), start(), torch.zeros(1, requires_grad=True)
    angles = (lambda: 3 * w.sin()) if habit == "computed" else (lambda: w)
    sign = -1 if habit == "maximised" else 1
    optimizer = Adam([w, bias][: 1 + (habit == "with a bias")], maximize=sign < 0)
    scheduler = hq.QuantumOverlapLR(optimizer, energy, total_steps=60)

    def wrap():
        w.data %= 2 * math.pi

    def loss():
        return sign * energy(angles()) + (bias - 1).square().sum() * (habit == "with a bias")

    train(optimizer, scheduler, loss, 60, lambda: [angles()], wrap if habit == "wrapped" else tuple)
    assert loss().item() * sign < LOWEST + 0.05


def test_a_bias_trains_at_the_users_rate_while_no_gate_moves():
    w, bias = torch.zeros(5, requires_grad=True), torch.zeros(1, requires_grad=True)
    energy = qnode(observable=qml.Z("a"))
    scheduler = hq.QuantumOverlapLR(optimizer := SGD([w, bias], 0.25), energy)
    train(optimizer, scheduler, lambda: (energy(w) + bias).square().sum(), 2, lambda: [w])
    assert (bias.item(), scheduler.history) == (-0.75, [])


@pytest.mark.parametrize("device", ["hybridqml.aer", "lightning.qubit", "default.mixed"])
@pytest.mark.parametrize("method", ["swap", "inversion"])
def test_other_backends_find_the_same_angle(device, method):
    _, test, expected = first_test(ansatz, start(), method=method, backend=hq.Backend(device))
    assert test.value == pytest.approx(expected)


def test_groups_keep_their_ratio_and_a_chain_scales_the_step():
    def first_step(chain):
        one, other = start(2), start(3, seed=1)
        optimizer = Adam([{"params": [one], "lr": 0.1}, {"params": [other], "lr": 0.3}])
        energy = qnode(lambda: ansatz(torch.cat([one, other])))
        scheduler = lr_scheduler.ChainedScheduler(
            chain(optimizer, hq.QuantumOverlapLR(optimizer, energy))
        )
        train(optimizer, scheduler, energy, 1)
        return (torch.cat([one, other]) - torch.cat([start(2), start(3, seed=1)])).abs().tolist()

    alone = first_step(lambda _, ours: [ours])
    assert np.divide(alone, alone[0]) == pytest.approx([1, 1, 3, 3, 3], rel=1e-4)
    after = first_step(lambda optimizer, ours: [ours, lr_scheduler.LinearLR(optimizer, 0.25)])
    assert after == pytest.approx(np.divide(alone, 4))


def layer_of(device="hybridqml.aer"):
    def circuit(inputs, weights):
        qml.AngleEmbedding(inputs, range(2))
        qml.StronglyEntanglingLayers(weights, range(2))
        return qml.expval(qml.Z(0))

    torch.manual_seed(0)
    return qml.qnn.TorchLayer(qml.QNode(circuit, qml.device(device)), {"weights": (2, 2, 3)})


@pytest.mark.slow
def test_a_layer_needs_no_arguments_even_after_a_warm_up_and_in_a_copy():
    X, layer = start(40, dtype=torch.float32).detach().view(20, 2), layer_of()
    y, optimizer = X[:, 1].cos(), Adam(layer.parameters())
    ours = hq.QuantumOverlapLR(optimizer, layer, total_steps=40)
    chain = lr_scheduler.SequentialLR(optimizer, [lr_scheduler.LinearLR(optimizer), ours], [2])
    train(optimizer, chain, lambda: mse_loss(layer(X), y), 20)
    twin, *driver = copy.deepcopy((layer, optimizer, ours))
    train(optimizer, ours, lambda: mse_loss(layer(X), y), 22)
    train(*driver, lambda: mse_loss(twin(X), y), 22)
    assert torch.equal(twin.weights, layer.weights)
    plain = Adam((rival := layer_of()).parameters(), 0.1)
    train(plain, lr_scheduler.CosineAnnealingLR(plain, 42), lambda: mse_loss(rival(X), y), 42)
    assert mse_loss(layer(X), y) < 1.1 * mse_loss(rival(X), y)
    assert ours.history[-1].circuits == 8


def test_a_test_and_its_drawing_leave_no_trace():
    def gates(w):
        ansatz(w + torch.rand(5))  # both states must get the same draw

    w, device, backend = start(), hq.AerDevice(), hq.Backend(shots=1000, seed=0)
    scheduler = hq.QuantumOverlapLR(
        optimizer := Adam([w]), qnode(gates, device=device), backend=backend
    )
    with pytest.raises(hq.InputError, match="No test has run"):
        scheduler.circuit()
    train(optimizer, scheduler, lambda: qnode()(w), 3, lambda: [w])
    qnode()(w).backward()
    optimizer.step()
    before = w.tolist(), w.grad.tolist(), w._version, torch.get_rng_state().tolist()
    with qml.Tracker(device) as tracker:
        scheduler.step()
    assert (w.tolist(), w.grad.tolist(), w._version, torch.get_rng_state().tolist()) == before
    assert (tracker.totals, len(scheduler.history)) == ({}, 2)
    saved, test = scheduler.state_dict(), scheduler.history[-1]
    assert "before" in qml.draw(scheduler.circuit())()
    angle = math.asin(math.sqrt(2 * scheduler.circuit()()[1]))
    assert abs(angle - test.value) < 3 * test.standard_error < 0.1
    assert scheduler.state_dict() == saved


@pytest.mark.parametrize(
    ("gates", "arguments", "cause"),
    [
        (lambda w: ansatz(np.ones(5)), lambda w: [w], "None of the optimizer's tensors"),
        (ansatz, lambda w: [w.detach().clone()], "None of the optimizer's tensors"),
        (lambda w: (ansatz(w), qml.Hermitian(np.ones((2, 2)), "a")), lambda w: [w], "Hermitian"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(gates, arguments, cause):
    w = start()
    scheduler = hq.QuantumOverlapLR(optimizer := Adam([w]), qnode(gates))
    qnode()(w).backward()
    optimizer.step()
    saved = scheduler.state_dict(), w.tolist()
    with pytest.raises(hq.InputError, match=cause):
        scheduler.step(*arguments(w))
    assert (scheduler.state_dict(), w.tolist()) == saved


def test_other_refusals():
    w = start()
    with pytest.raises(hq.InputError, match=r"AdamOptimizer.*overlap\.md"):
        hq.QuantumOverlapLR(qml.AdamOptimizer(), qnode())
    with pytest.raises(hq.InputError, match="QNode or a TorchLayer"):
        hq.QuantumOverlapLR(Adam([w]), ansatz)
    with pytest.raises(hq.InputError, match="not proportional"):
        hq.QuantumOverlapLR(torch.optim.LBFGS([w]), qnode())
    with pytest.raises(hq.LimitError, match=r"5 qubits.*inversion"):
        run(w, 1, method="swap", backend=hq.Backend(max_qubits=4))
    assert run(w, 1, backend=hq.Backend(max_qubits=4)).history[0].method == "inversion"
    needs_two = qml.QNode(lambda a, b: qml.probs(), qml.device("default.qubit"))
    scheduler = hq.QuantumOverlapLR(optimizer := Adam([w]), needs_two)
    with pytest.raises(hq.InputError, match="not seen the circuit's arguments"):
        train(optimizer, scheduler, w.sum, 1)


def test_an_explicit_total_steps_wins_over_a_checkpoints():
    saved = run(start(), 2, total_steps=10).state_dict()
    for given, expected in ((None, 10), (50, 50)):
        scheduler = hq.QuantumOverlapLR(Adam([start()]), qnode(), total_steps=given)
        scheduler.load_state_dict(saved)
        assert scheduler.state_dict()["total_steps"] == expected


def test_hydrogen_reaches_chemical_accuracy_in_30_steps():
    problem, w = h2(), torch.zeros(3, requires_grad=True)
    run(w, 30, energy := qml.QNode(problem.expectation, hq.AerDevice()))
    assert energy(w).item() < problem.lowest() + 1.6e-3


@pytest.mark.slow
def test_a_vqe_trains_on_a_snapshot():
    device, w = hq.AerDevice(seed=0, backend="manila"), start()
    backend = hq.Backend(FakeManilaV2(), shots=1000, seed=0)
    scheduler = run(w, 40, qnode(device=device, shots=1000), backend=backend)
    assert qnode()(w).item() < LOWEST + 0.1
    assert not any(entry.fallback for entry in scheduler.history)


def test_tests_add_under_a_twentieth_to_the_circuits_of_20_gates():
    device, w = hq.AerDevice(), start(20)
    energy = qnode(lambda w: qml.BasicEntanglerLayers(w.view(5, 4), range(4)), qml.Z(0), device)
    with qml.Tracker(device) as tracker:
        scheduler = run(w, 10, energy)
    assert sum(entry.circuits for entry in scheduler.history) < tracker.totals["executions"] / 20


# Three recipes after PennyLane's demos. Each returns its loss over its mark.
def flipped_qubit(seed, lr):
    energy = qnode(
        lambda w: (qml.RX(w[0], 0), qml.RY(w[1], 0)), qml.Z(0), hq.AerDevice(seed=seed), shots=100
    )
    w = torch.tensor([0.011, 0.012], requires_grad=True)
    run(w, 100, energy, SGD, lr, backend=hq.Backend(shots=100, seed=seed))
    return (1 + w.cos().prod().item()) / 0.01


def cut_of_a_square(seed, lr):
    edges = [(node, (node + 1) % 4) for node in range(4)]

    def gates(w):
        for node in range(4):
            qml.H(node)
        for layer in range(2):
            for edge in edges:
                qml.IsingZZ(w[0, layer], edge)
            for node in range(4):
                qml.RX(2 * w[1, layer], node)

    uncut = qnode(gates, qml.sum(*(qml.Z(a) @ qml.Z(b) for a, b in edges)) / 2 + 2, "hybridqml.aer")
    w = torch.tensor(np.random.default_rng(seed).random((2, 2)) / 100, requires_grad=True)
    run(w, 30, uncut, Adagrad, lr)
    return uncut(w).item() / 0.1


def parity(seed, lr):
    def gates(w, bits):
        qml.AngleEmbedding(math.pi * bits, range(4))
        qml.StronglyEntanglingLayers(w, range(4), ranges=[1, 1])

    torch.manual_seed(seed)
    bits, circuit = (
        (torch.arange(16)[:, None] >> torch.arange(4) & 1).double(),
        qnode(gates, qml.Z(0)),
    )
    labels, w = bits.sum(1) % 2 * 2 - 1, (torch.randn(2, 4, 3).double() / 100).requires_grad_()
    bias = torch.zeros((), dtype=torch.float64, requires_grad=True)
    optimizer = SGD([w, bias], lr, momentum=0.9, nesterov=True)
    scheduler = hq.QuantumOverlapLR(optimizer, circuit, total_steps=100)
    for rows in torch.randint(16, (100, 5)):
        optimizer.zero_grad()
        mse_loss(circuit(w, bits[rows]) + bias, labels[rows]).backward()
        optimizer.step()
        scheduler.step(w, bits[rows])
    return mse_loss(circuit(w, bits) + bias, labels).item() / 0.01


@pytest.mark.slow
@pytest.mark.parametrize("recipe", [flipped_qubit, cut_of_a_square, parity])
def test_a_recipe_reaches_its_mark_from_any_rate(recipe):
    losses = [recipe(seed, 1e-6) for seed in range(6)]
    print(recipe.__name__, np.round(losses, 3))  # noqa: T201
    assert median(losses) < 1
    assert recipe(0, 1.0) == losses[0]
