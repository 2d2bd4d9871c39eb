import io
import json
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from exhaustive import MAJORITY, all_bits, exhaustive_scores, grover_probabilities, index_of
from problems import SAMPLES, cases, full_circuits, noisy

import hybridqml as hq
from hybridqml.backend import Sampler, aer

COLUMNS = [[(0, 3, 6), (1, 4, 7), (2, 5, 8)], None]
METHODS, LAYOUTS = ("counting", "qpe", "qpe-doubled"), ("compact", "textbook")


@pytest.mark.parametrize("case", cases("bnn"))
def test_the_results_of_liao_et_al(case):
    trainer = hq.GroverTrainer(hq.BinaryNetwork(case["layers"]), backend=hq.Backend(seed=0))
    best = [int(string, 2) for string in case["optimal_weights"]]
    for iterations, expected in enumerate(case["success_by_iteration"], start=1):
        found = trainer.probabilities(
            case["X"], case["y"], min_correct=case["best_correct"], iterations=iterations
        )
        assert float(found[best].sum()) == pytest.approx(expected, abs=1e-10)
    assert index_of(trainer.fit(case["X"], case["y"]).weights) in best


@pytest.mark.parametrize("method", METHODS)
def test_the_4_2_1_edge_detector(method):
    trainer = hq.GroverTrainer(hq.BinaryNetwork([4, 2, 1], [4, 1]), method=method)
    found = trainer.probabilities(*hq.data.load("edges-2x2"), min_correct=16)
    assert torch.nonzero(found > 1e-3).ravel().tolist() == [0b0101101000, 0b1010010100]
    assert float(found.max()) == pytest.approx(0.008743, abs=5e-7)


def test_the_9_3_1_edge_detector():
    net, (X, y) = hq.BinaryNetwork([9, 3, 1], [3, 2], COLUMNS), hq.data.load("edges-3x3")
    trainer = hq.GroverTrainer(net, backend=hq.Backend(seed=0))
    found = trainer.probabilities(X, y, min_correct=16)
    perfect = torch.nonzero(found > 1e-3).ravel().tolist()
    assert found[perfect].tolist() == pytest.approx([0.002155] * 30, abs=5e-7)
    assert index_of(trainer.fit(X, y).weights) in perfect

    images, results = all_bits(9), []
    edges = (images[:, None] == X[y == 1].to_numpy()).all(axis=2).any(axis=1)
    for string in perfect:
        net.weights.copy_(torch.from_numpy(all_bits(12)[string]))
        results.append(net.evaluate(images, edges))
    best = [result.confusion.tolist() for result in results if result.correct >= 492]
    assert best == [[[490, 20], [0, 2]]] * 2


SMALL_NETWORKS = {
    "3-1": ([3, 1], [2], None, 8),
    "hidden": ([2, 2, 1], [[1, 2], 1], [[[0, 1], [1, 0]], [[1]]], 3),
    "deep": ([2, 1, 1, 1], [2, 1, 1], None, 5),
    "two outputs": ([2, 2], [[2, 1]], [[[0, 1], [1]]], 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SMALL_NETWORKS)
def test_every_oracle_agrees_with_theory_and_clears_its_work_qubits(name, method, layout):
    *shape, rows = SMALL_NETWORKS[name]
    rng = np.random.default_rng(0)
    X, y = rng.integers(2, size=(rows, shape[0][0])), rng.integers(2, size=(rows, shape[0][-1]))
    scores = exhaustive_scores(*shape, X, y)
    expected = grover_probabilities(scores == scores.max(), 2)
    trainer = hq.GroverTrainer(hq.BinaryNetwork(*shape), method=method, layout=layout)
    shortcut = trainer.probabilities(X, y, min_correct=scores.max(), iterations=2)
    assert shortcut.numpy() == pytest.approx(expected, abs=1e-10)
    circuit = trainer._first_oracle(X, y).search_circuit(scores.max(), iterations=2)
    joint = Sampler(None).exact(replace(circuit, measured=range(circuit.qubits)))
    assert joint.reshape(len(scores), -1)[:, 0] == pytest.approx(expected, abs=1e-10)


def test_a_long_circuit_runs_in_pieces_with_the_same_result(monkeypatch):
    monkeypatch.setattr(aer, "_HELD_ENTRIES", 100)
    X, y = all_bits(4)[:5], [0, 1, 1, 0, 1]
    marked = exhaustive_scores([4, 1], [2], None, X, y) >= 4
    trainer, device = hq.GroverTrainer(hq.BinaryNetwork([4, 1], [2])), aer.DirectAerDevice
    spy = mock.create_autospec(device._run_so_far, side_effect=device._run_so_far)
    monkeypatch.setattr(device, "_run_so_far", spy)
    found = trainer.probabilities(X, y, min_correct=4, iterations=40)
    assert spy.call_count > 3
    assert 0 < marked.mean() < 0.5
    assert found.numpy() == pytest.approx(grover_probabilities(marked, 40), abs=1e-10)


@pytest.mark.parametrize(
    "backend", [full_circuits(), hq.Backend("lightning.qubit"), hq.Backend("default.qubit")]
)
def test_other_devices(backend):
    trainer = hq.GroverTrainer(hq.BinaryNetwork([3, 1]), backend=backend)
    assert float(trainer.probabilities(*MAJORITY, min_correct=8)[0]) == pytest.approx(0.78125)


def test_shots_and_noise():
    def best_share(backend):
        trainer = hq.GroverTrainer(hq.BinaryNetwork([2, 1]), backend=backend)
        return float(trainer.probabilities(all_bits(2)[1:], [0, 0, 1], min_correct=3)[0])

    assert best_share(hq.Backend(shots=100, seed=0)) == 1
    with pytest.warns(hq.AccuracyWarning, match="not to be trusted"):
        assert best_share(noisy(1e-2, shots=2000)) < best_share(noisy(1e-4, shots=2000)) < 1


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1:])
def test_a_short_phase_register(method):
    net = hq.BinaryNetwork([3, 1])
    trainer = hq.GroverTrainer(net, method=method, layout="textbook", phase_qubits=3)
    assert trainer.resources(*MAJORITY).qubits == 12
    assert float(trainer.probabilities(*MAJORITY, min_correct=8)[0]) == pytest.approx(0.78125)
    # A count of 7 falls between two readings, so it is marked only in part.
    odd = MAJORITY[0], MAJORITY[1] ^ (np.arange(8) == 0)
    assert 0.2 < trainer.probabilities(*odd, min_correct=7)[0] < 0.7
    with pytest.warns(hq.AccuracyWarning, match="short phase register"):
        result = hq.GroverTrainer(net, method=method, phase_qubits=1).fit([[0] * 3] * 2, [0, 1])
    assert result.failure_probability is None


@pytest.mark.parametrize("seed", range(20))
def test_fit_matches_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    layers = [[1, 1], [5, 1], [2, 2, 1], [3, 2, 1], [2, 2, 2]][seed % 5]
    thresholds = [int(rng.integers(1, inputs + 1)) for inputs in layers[:-1]]
    rows = int(rng.integers(1, 14))
    X, y = rng.integers(2, size=(rows, layers[0])), rng.integers(2, size=(rows, layers[-1]))
    net, scores = (
        hq.BinaryNetwork(layers, thresholds),
        exhaustive_scores(layers, thresholds, None, X, y),
    )
    result = hq.GroverTrainer(net, backend=hq.Backend(seed=seed)).fit(X, y)
    assert scores[index_of(result.weights)] == scores.max() == result.correct
    assert net.evaluate(X, y).correct == result.correct
    assert result.failure_probability == (0 if result.correct == rows else 1e-3)


@pytest.mark.parametrize(
    ("X", "y", "correct"),
    [([[0, 1, 1, 0]], [0], 1), ([[1, 0, 1, 1]] * 4, [0, 1, 1, 0], 2)],
    ids=["most strings are optimal", "rows contradict"],
)
def test_fit_on_degenerate_data(X, y, correct):
    trainer = hq.GroverTrainer(hq.BinaryNetwork([4, 1], [4]), backend=hq.Backend(seed=0))
    assert trainer.fit(X, y).correct == correct


def test_oracle_calls_grow_as_the_root_of_the_strings():
    def calls(weights):
        trainer = hq.GroverTrainer(hq.BinaryNetwork([weights, 1]), backend=hq.Backend(seed=0))
        return trainer.fit([[0] * weights] * 2, [0, 1]).oracle_calls

    slope = np.polyfit([6, 8, 10, 12], np.log2([calls(w) for w in (6, 8, 10, 12)]), 1)[0]
    assert slope == pytest.approx(0.5, abs=0.1)
    assert calls(12) < 4 * 2**6


@pytest.mark.parametrize(
    ("shape", "data", "widths", "depths"),
    [
        (([3, 1],), MAJORITY, (10, 13), (367, 3879, 1063)),
        (([4, 2, 1], [4, 1]), hq.data.load("edges-2x2"), (18, 28), (1559, 39739, 6459)),
        (([9, 3, 1], [3, 2], COLUMNS), hq.data.load("edges-3x3"), (23, 32), (1559, 39739, 6459)),
    ],
)
def test_widths_and_depths(shape, data, widths, depths):
    net = hq.BinaryNetwork(*shape)
    compact, textbook = (hq.GroverTrainer(net, layout=name).resources(*data) for name in LAYOUTS)
    assert (compact.qubits, textbook.qubits, compact.formula_width) == (*widths, widths[1])
    assert compact.formula_depth < compact.depth < textbook.depth
    formulas = [
        hq.GroverTrainer(net, method=name).resources(*data).formula_depth for name in METHODS
    ]
    assert tuple(formulas) == depths


def test_a_large_network_has_formulas_and_is_refused():
    trainer = hq.GroverTrainer(hq.BinaryNetwork([40, 20, 1]))
    X, y = np.zeros((16, 40)), np.zeros(16)
    assert (trainer.resources(X, y).formula_width, trainer.resources(X, y).depth) == (1648, None)
    with pytest.raises(hq.LimitError, match=r"825 qubits and 2\^829 bytes.*block=8"):
        trainer.fit(X, y)
    textbook = hq.GroverTrainer(hq.BinaryNetwork([4, 2, 1]), layout="textbook")
    with pytest.raises(hq.LimitError, match=r"28 qubits and 4 GiB.*compact"):
        textbook.probabilities(*hq.data.load("edges-2x2"), min_correct=16)


@pytest.mark.parametrize(
    "encode", [lambda a: a, lambda a: a == 1, lambda a: torch.tensor(2.0 * a - 1)]
)
def test_forms_of_binary_data(encode):
    net = hq.BinaryNetwork([3, 1])
    assert net(encode(MAJORITY[0])).ravel().tolist() == MAJORITY[1].tolist()
    assert net(encode(MAJORITY[0][3])).tolist() == [1]
    assert net.evaluate(encode(MAJORITY[0]), encode(1 * MAJORITY[1])).accuracy == 1


def test_checkpoints():
    sample = json.loads((SAMPLES / "network_v1.json").read_text())
    state = {name: torch.tensor(values) for name, values in sample.items()}
    net, other = hq.BinaryNetwork([4, 2, 1], [4, 1]), hq.BinaryNetwork([4, 2, 1], [4, 4, 2])
    net.load_state_dict(state)
    assert net.evaluate(*hq.data.load("edges-2x2")).accuracy == 1
    torch.save(net.state_dict(), file := io.BytesIO())
    torch.testing.assert_close(
        dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True)), state
    )
    with pytest.raises(hq.InputError, match="other layers, thresholds"):
        other.load_state_dict(state)
    assert not other.weights.any()


def test_the_plot_names_the_likeliest_of_4096_strings():
    probabilities = grover_probabilities(np.arange(4096) == 0b101010101010, 1)
    listing = hq.plot_probabilities(probabilities).axes[1]
    assert listing.get_yticklabels()[-1].get_text() == "101010101010"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([3],), "at least one layer"),
        (([3, 0],), "at least 1"),
        (([3, 1], [4]), "never reach threshold 4"),
        (([3, 1], [0]), "at least 1"),
        (([3, 2, 1], [1]), "one entry per layer"),
        (([3, 1], None, [[[0, 3]]]), "from 0 to 2"),
        (([3, 1], None, [[[0, 0]]]), "different inputs"),
        (([3, 2], None, [[[0]]]), "one entry per neuron"),
        (([10**6, 10**6],), "past the limit"),
    ],
)
def test_impossible_networks(arguments, message):
    with pytest.raises(hq.HybridQMLError, match=message):
        hq.BinaryNetwork(*arguments)


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        ([[0, 2, 1]], [0], r"holds 2 at index \[0, 1\]"),
        ([[0, -1, 1]], [0], "must be binary"),
        ([[0, 1]], [0], "2 columns"),
        ([[0, 1, 1]], [0, 1], "must match"),
        (np.zeros((0, 3)), [], "empty"),
    ],
)
def test_bad_data(X, y, message):
    with pytest.raises(hq.InputError, match=message):
        hq.GroverTrainer(hq.BinaryNetwork([3, 1])).fit(X, y)


def test_another_network_gets_its_own_scores():
    trainer = hq.GroverTrainer(hq.BinaryNetwork([3, 1], [1]))
    trainer.probabilities(*MAJORITY, min_correct=8)
    trainer.net = hq.BinaryNetwork([3, 1])
    assert trainer.probabilities(*MAJORITY, min_correct=8)[0] == pytest.approx(0.78125)


def test_bare_weights_load():
    (net := hq.BinaryNetwork([3, 1])).load_state_dict({"weights": torch.ones(3)})
    assert net([0, 0, 0]).tolist() == [1]
