"""The oracle of counters and comparators, and the shortcut that is derived from it."""

from itertools import pairwise

import numpy as np
import pennylane as qml
import pytest
import torch
from exhaustive import MAJORITY, all_bits, exhaustive_scores, grover_probabilities
from problems import full_circuits
from qiskit import qasm2
from sklearn import metrics

import hybridqml as hq
from hybridqml.backend import Sampler
from hybridqml.circuits.gates import hadamards
from hybridqml.qbnn.network import checked_samples
from hybridqml.qbnn.search import plan_rounds

SHAPES = [[5, 1], [3, 2, 1], [2, 3, 1], [3, 2], [2, 2, 2], [2, 2, 1, 1]]
RULES = {"threshold": np.greater_equal, "exactly": np.equal, "parity": lambda n, _: n % 2 == 1}


def random_case(seed):
    rng = np.random.default_rng(seed)
    layers, rows = SHAPES[seed % len(SHAPES)], int(rng.integers(2, 8))
    levels = [rng.integers(1, a + 1, size=b).tolist() for a, b in pairwise(layers)]
    X, y = rng.integers(2, size=(rows, layers[0])), rng.integers(2, size=(rows, layers[-1]))
    kind = ["threshold", *RULES][seed // len(SHAPES) % 4]
    net = hq.BinaryNetwork(layers, levels, activations=kind)
    return rng, net, X, y, exhaustive_scores(layers, levels, None, X, y, RULES[kind])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_its_phases_are_the_exhaustive_ones_and_its_work_qubits_end_at_zero(seed):
    rng, net, X, y, scores = random_case(seed)
    size = len(net.weights)
    held, free = rng.integers(2, size=size), np.flatnonzero(rng.random(size) < 0.4 + seed % 2)
    free = free if len(free) else np.array([0])
    strings = np.tile(held, (2 ** len(free), 1))
    strings[:, free] = all_bits(len(free))
    scores = scores[strings @ 2 ** np.arange(size)[::-1]]
    threshold = max(int(rng.choice(scores)), 1)
    oracle = hq.GroverTrainer(net)._oracle(*checked_samples(net, X, y), held, free)

    @qml.qnode(Sampler(None).target.device(oracle.layout.qubits))
    def marked_state():
        hadamards(range(len(free)))
        oracle.mark(threshold)
        return qml.state()

    amplitudes = marked_state().reshape(len(scores), -1)[:, 0] * len(scores) ** 0.5
    assert amplitudes == pytest.approx(np.where(scores >= threshold, -1, 1), abs=1e-9)
    shortcut = Sampler(None).exact(oracle.shortcut_circuit(threshold, 1))
    assert shortcut == pytest.approx(grover_probabilities(scores >= threshold, 1), abs=1e-10)


@pytest.mark.parametrize("method", ["counting", "qpe", "qpe-doubled"])
def test_the_full_circuit_of_a_block_gives_what_the_shortcut_gives(method):
    rng = np.random.default_rng(1)
    net, X, y = hq.BinaryNetwork([7, 1]), rng.integers(2, size=(7, 7)), rng.integers(2, size=7)
    net.weights.copy_(torch.tensor([0, 0, 0, 1, 0, 1, 1]))
    scores = exhaustive_scores([7, 1], [4], None, X, y)[0b1011::16]
    for backend in (None, full_circuits()):
        trainer = hq.GroverTrainer(net, block=3, method=method, backend=backend)
        found = trainer.probabilities(X, y, min_correct=scores.max())
        assert found.numpy() == pytest.approx(grover_probabilities(scores == scores.max(), 1))
    assert 0 < (scores == scores.max()).mean() < 0.5


def test_what_is_counted_is_what_is_exported_and_drawn():
    trainer = hq.GroverTrainer(hq.BinaryNetwork([3, 1]))
    exported, counted = qasm2.loads(trainer.qasm(*MAJORITY)), trainer.resources(*MAJORITY)
    exported.remove_final_measurements()
    assert (exported.size(), exported.depth()) == (counted.gates, counted.depth)
    assert exported.count_ops().keys() == {"u3", "cx"}
    assert (exported.count_ops()["cx"], exported.num_qubits) == (
        counted.two_qubit_gates,
        counted.qubits,
    )
    assert trainer.circuit(*MAJORITY)()[0] == pytest.approx(0.78125)
    assert "╰X" in qml.draw(qml.transforms.decompose(trainer.circuit(*MAJORITY), max_expansion=1))()
    with pytest.raises(hq.LimitError, match="too many gates"):
        trainer.qasm(*MAJORITY, iterations=10_000)


@pytest.mark.slow
def test_gates_grow_as_a_polynomial():
    def gates(weights, rows):
        rng = np.random.default_rng(0)
        data = rng.integers(2, size=(rows, weights)), rng.integers(2, size=rows)
        return hq.GroverTrainer(hq.BinaryNetwork([weights, 1])).resources(*data).gates

    assert gates(16, 4) < gates(64, 4) < 4**2 * gates(16, 4)
    assert gates(5, 8) < gates(5, 32) < 4**1.5 * gates(5, 8)


@pytest.mark.parametrize("strings", [2, 4, 32, 256, 4096])
def test_the_rounds_catch_any_number_of_better_strings(strings):
    plan = np.array(plan_rounds(strings, 1e-4))
    for better in range(1, strings):
        angle = np.arcsin(np.sqrt(better / strings))
        assert np.prod(np.cos((2 * plan + 1) * angle) ** 2) <= 1e-4


def test_a_loose_failure_probability_still_holds():
    _, net, X, y, scores = random_case(0)
    trainer = hq.GroverTrainer(net, backend=hq.Backend("default.qubit", seed=0))
    fits = [trainer.fit(X, y, failure_probability=0.3).correct for _ in range(30)]
    assert np.mean(np.array(fits) < scores.max()) <= 0.3


def test_parity_and_a_function_as_activations():
    X, odd = all_bits(4), all_bits(4).sum(axis=1) % 2
    fits = [
        hq.GroverTrainer(hq.BinaryNetwork([4, 1], activations=kind), backend=hq.Backend(seed=0))
        .fit(X, odd)
        .correct
        for kind in ("threshold", "parity", lambda count: count in (0, 2, 4))
    ]
    assert fits == [exhaustive_scores([4, 1], [3], None, X, odd).max(), 16, 16]
    with pytest.raises(hq.InputError, match="activations"):
        hq.BinaryNetwork([4, 1]).load_state_dict(
            hq.BinaryNetwork([4, 1], activations="parity").state_dict()
        )
    for wrong in ("relu", lambda count: count):
        with pytest.raises(hq.InputError, match="activation"):
            hq.BinaryNetwork([4, 1], activations=wrong)


def test_the_ratios_are_scikit_learns():
    net, labels = hq.BinaryNetwork([4, 1]), np.arange(16) % 3 == 2
    found, predicted = net.evaluate(all_bits(4), labels), net(all_bits(4)).ravel().numpy() == 1
    assert [found.precision, found.sensitivity, found.specificity, found.f1] == pytest.approx(
        [
            metrics.precision_score(labels, predicted),
            metrics.recall_score(labels, predicted),
            metrics.recall_score(~labels, ~predicted),
            metrics.f1_score(labels, predicted),
        ]
    )
    assert np.isnan(net.evaluate([[0, 0, 0, 0]], [0]).precision)
