"""Shots, seeds, what is counted, and the device as an object."""

import copy
import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
import torch
from random_circuits import (
    INPUTS,
    WEIGHTS,
    classifier,
    gradient_of,
    model_on,
    ours,
    value_and_gradient,
)

import hybridqml as hq


@pytest.mark.slow
@pytest.mark.parametrize("shots", [200, (200, 200, 100)], ids=["shots", "vector"])
def test_the_gradient_is_unbiased_and_has_the_noise_of_its_shots(shots):
    def circuit(inputs, weights, state):
        qml.AmplitudeEmbedding(state, [2], normalize=True)
        qml.AngleEmbedding(inputs, range(3))
        qml.CRY(weights[0], [0, 1]), qml.SingleExcitation(2 * weights[1], [1, 2])
        energy = qml.X(0) + weights[2] * qml.Z(1) @ qml.Y(2)
        return qml.expval(energy), qml.probs([1]), qml.var(qml.Z(0))

    arguments, device = (INPUTS, WEIGHTS[0], [0.0, 1.0]), ours(seed=0)
    copies = len(shots) if isinstance(shots, tuple) else 1
    exact = value_and_gradient(circuit, "default.qubit", *arguments, copies=copies)[1]
    draws = [value_and_gradient(circuit, device, *arguments, shots=shots)[1] for _ in range(150)]
    spread = np.std(draws, axis=0)
    assert (np.abs(np.mean(draws, axis=0) - exact) <= 4 * spread / np.sqrt(150) + 1e-12).all()
    assert 0.02 < np.median(spread) < 0.2


def test_an_expectation_has_binomial_noise():
    qnode = qml.QNode(lambda x: (qml.RX(x, 0), qml.expval(qml.Z(0)))[1], ours(seed=0))
    values = qml.set_shots(qnode, 100)(np.full(4000, 1.0))
    assert values.mean() == pytest.approx(np.cos(1), abs=0.005)
    assert values.std() == pytest.approx(np.sin(1) / 10, rel=0.05)


def test_samples_counts_and_means_come_from_the_same_shots():
    @qml.qnode(ours(["a", "b", "c"], seed=0), shots=[400, 7])
    def bell(angles):
        qml.RY(angles, "b"), qml.CNOT(["b", "a"]), qml.X("a")
        both = qml.sample(), qml.counts(wires=["b", "c"], all_outcomes=True)
        return *both, qml.sample(-2 * qml.Z("a")), qml.counts(qml.Z("b")), qml.var(qml.Z("b"))

    for shots, found in zip((400, 7), bell(np.array([0.0, 1.5])), strict=True):
        bits, counts, values, signs, variances = found
        assert bits.shape == (2, shots, 3)
        assert (bits[..., 0] != bits[..., 1]).all()
        assert counts[0] == {"00": shots, "01": 0, "10": 0, "11": 0}
        assert counts[1]["10"] == signs[1][-1] == bits[1, :, 1].sum() > 0
        assert (values == 4 * bits[..., 0] - 2).all()
        assert variances == pytest.approx(4 * bits[..., 1].var(axis=1))
        assert (np.diff(bits[1, :, 0]) != 0).sum() > shots / 4  # they are in no order


def test_a_seed_repeats_and_calls_differ():
    def two_steps(seed):
        model = model_on(ours(3, seed=seed))
        return [gradient_of(model).tolist() for _ in range(2)]

    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first = two_steps(0)
    assert first == two_steps(0) != two_steps(1)
    assert first[0] != first[1]
    assert two_steps(None) != two_steps(None)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_the_tracker_counts_each_circuit_of_a_step():
    model = model_on(device := ours(3))
    with qml.Tracker(device) as tracker:
        gradient_of(model, rows=32)
    assert (tracker.totals["executions"], tracker.totals["shots"]) == (608, 608_000)


def test_commuting_terms_share_a_circuit_and_a_longer_rule_takes_more():
    @qml.qnode(device := ours(2), shots=100)
    def energy(angle):
        qml.X(0), qml.SingleExcitation(angle, [0, 1])
        return qml.expval(
            qml.Z(0) + qml.Z(1) + qml.Z(0) @ qml.Z(1) + qml.X(0) @ qml.X(1) + qml.X(0)
        )

    with qml.Tracker(device) as tracker:
        energy(torch.tensor(0.3, requires_grad=True)).backward()
    assert tracker.history["executions"] == [2, 2 * 4]
    assert tracker.totals["shots"] == 1000


def wide(wires, measure):
    qml.AngleEmbedding(np.ones((2**14, wires)), range(wires))
    return measure()


@pytest.mark.parametrize(
    ("options", "wires", "measure", "cause"),
    [
        ({}, 40, lambda: qml.expval(qml.Z(0)), "40 qubits and 16 TiB"),
        ({"wires": 40}, 2, qml.state, "40 qubits"),
        ({}, 20, qml.probs, "The result of probs"),
        ({"max_qubits": 4}, 5, qml.probs, "limit of 4"),
        ({"backend": "torino"}, 14, lambda: qml.expval(qml.Z(0)), "13 qubits under noise"),
        ({"backend": "manila"}, 6, qml.probs, "fake_manila has 5"),
    ],
)
def test_too_much_is_refused_before_memory_is_taken(options, wires, measure, cause):
    qnode = qml.QNode(wide, ours(**options))
    tracemalloc.start()
    with pytest.raises(hq.LimitError, match=cause):
        qnode(wires, measure)
    assert tracemalloc.get_traced_memory()[1] < 2**25
    tracemalloc.stop()


def test_idle_wires_cost_nothing():
    assert qml.QNode(classifier, ours(60))(np.zeros(3), 0 * WEIGHTS) == [1, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("options", [{}, {"backend": "manila"}], ids=["ideal", "snapshot"])
def test_a_copy_of_a_model_goes_on_as_the_model_does(clone, options):
    model = model_on(ours(3, seed=0, **options))
    gradient_of(model, rows=2)
    assert gradient_of(clone(model), rows=2).tolist() == gradient_of(model, rows=2).tolist()


@pytest.mark.slow
def test_threads_share_a_device():
    device, interval = ours(3), sys.getswitchinterval()
    # A QNode keeps its last output on itself, so PennyLane raises if two threads call it at once.
    models, rows = [model_on(device, None) for _ in range(24)], range(1, 25)
    expected = [each.tolist() for each in map(gradient_of, models, rows)]
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = [each.tolist() for each in pool.map(gradient_of, models, rows)]
    finally:
        sys.setswitchinterval(interval)
    assert found == expected


@pytest.mark.slow
def test_pennylane_finds_it_without_this_package_or_torch_being_imported(device_name):
    script = f"""
import sys, pennylane as qml
qnode = qml.QNode(lambda x: (qml.RX(x, 0), qml.expval(qml.Z(0)))[1], qml.device("{device_name}"))
assert abs(qml.grad(qnode)(qml.numpy.array(1.0)) + 0.841471) < 1e-6
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


@pytest.mark.parametrize(
    "options",
    [{"seed": -1}, {"seed": 0.5}, {"noise_model": "x"}, {"backend": "nowhere"}, {"backend": 3}],
    ids=str,
)
def test_bad_arguments(options):
    with pytest.raises(hq.InputError, match=r"seed|noise_model|snapshot"):
        ours(**options)


def test_the_last_bits_of_even_odds_do_not_change_the_draw():
    def counts(nudge):
        tape = qml.tape.QuantumScript([qml.RY(np.pi / 2 + nudge, 0)], [qml.counts()], shots=1001)
        return qml.execute([tape], hq.Device(seed=0))[0]

    assert counts(-4e-15) == counts(0) == counts(4e-15)
