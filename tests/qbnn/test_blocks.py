"""Training by blocks, and the starts from HHL."""

import numpy as np
import pytest
import torch
from exhaustive import MAJORITY
from sklearn.linear_model import Ridge

import hybridqml as hq
from hybridqml.qbnn.starts import measured_start


def digits():
    pixels, digit = hq.data.load("digits")
    rows = digit.isin([2, 8])
    X, y = (pixels[rows] >= 8).to_numpy(), (digit[rows] == 8).to_numpy()
    return (X[::3], y[::3]), (X[1::3], y[1::3])


def trainer_of(layers, seed=0, **options):
    return hq.GroverTrainer(hq.BinaryNetwork(layers), backend=hq.Backend(seed=seed), **options)


@pytest.mark.slow
@pytest.mark.parametrize("start", [None, "lstsq", "swap"])
def test_a_neuron_learns_two_digits(start):
    (train, held_out), trainer = digits(), trainer_of([64, 1], block=8, start=start)
    result = trainer.fit(*train)
    assert result.correct == trainer.net.evaluate(*train).correct
    assert trainer.net.evaluate(*held_out).accuracy > 0.85
    assert result.oracle_calls < 64 * result.searches


@pytest.mark.slow
def test_the_optimum_is_local_and_says_so():
    rng = np.random.default_rng(0)
    X, y = rng.integers(2, size=(40, 6)), rng.integers(2, size=40)
    trainer = trainer_of([6, 3, 1], block=4)
    result = trainer.fit(X, y)
    assert (result.is_local, result.failure_probability) == (True, None)
    for index in range(21):
        neighbour = hq.BinaryNetwork([6, 3, 1])
        neighbour.weights.copy_(result.weights ^ (torch.arange(21) == index))
        assert neighbour.evaluate(X, y).correct <= result.correct
    assert trainer.fit(X, y).correct >= result.correct
    assert trainer_of([6, 3, 1], block=4).fit(X, y).weights.equal(result.weights)


def test_a_block_that_holds_every_weight_is_a_global_search():
    result = trainer_of([3, 1], block=8).fit([[0, 0, 0]] * 2, [0, 1])
    assert (result.is_local, result.searches, result.failure_probability) == (False, 1, 1e-3)


def test_repeated_rounds_share_a_simulation_but_not_a_shot(monkeypatch):
    trainer, simulated = trainer_of([3, 1], block=8), []
    exact = trainer._sampler.exact
    monkeypatch.setattr(trainer._sampler, "exact", lambda c: simulated.append(c) or exact(c))
    result = trainer.fit([[0, 0, 0]] * 2, [0, 1])
    assert 0 < len(simulated) < result.rounds / 2
    assert trainer._sampler.backend.spent.shots == result.rounds


def test_ctrl_c_keeps_the_best_network(monkeypatch):
    (train, _), trainer, thresholds = digits(), trainer_of([64, 1], block=8), []
    sample = trainer._sample

    def interrupted(oracle, min_correct, iterations):
        thresholds.append(min_correct)
        if len(thresholds) == 30:
            raise KeyboardInterrupt
        return sample(oracle, min_correct, iterations)

    monkeypatch.setattr(trainer, "_sample", interrupted)
    with pytest.raises(KeyboardInterrupt):
        trainer.fit(*train)
    assert trainer.net.evaluate(*train).correct == thresholds[-1] - 1 > thresholds[0]


@pytest.mark.parametrize("shots", [None, 1_000_000])
@pytest.mark.parametrize("start", ["lstsq", "swap"])
def test_a_start_has_the_signs_of_ridge_regression(start, shots):
    rng = np.random.default_rng(0)
    X = rng.random((200, 6)) < 0.5
    y = (2 * X - 1) @ np.array([[3, -2, 0.7, -3, 1, -0.7], [-1, 3, 3, 0.7, -0.7, 2]]).T > 0
    expected = Ridge(alpha=200).fit(2 * X - 1, 2 * y - 1).coef_
    neurons, backend = hq.BinaryNetwork([6, 2])._neurons, hq.Backend(shots=shots, seed=0)
    weights, pool = measured_start(neurons, X, y, start, backend)
    assert weights.tolist() == (expected < 0).ravel().tolist()
    weakest = np.sort(np.abs(expected).argsort()[:, :3]) + np.array([[0], [6]])
    assert pool.tolist() == (weakest.ravel().tolist() if start == "swap" else [*range(12)])


@pytest.mark.parametrize("start", ["lstsq", "swap"])
def test_a_perfect_start_needs_no_oracle_and_constant_data_no_solve(start):
    result = trainer_of([3, 1], start=start).fit(*MAJORITY)
    assert (result.correct, result.oracle_calls, result.failure_probability) == (8, 0, 0)
    assert trainer_of([3, 1], start=start).fit([[1, 1, 0]] * 2, [0, 1]).correct == 1


@pytest.mark.parametrize(
    ("layers", "options", "message"),
    [
        ([3, 1], {"block": 0}, "at least 1"),
        ([3, 1], {"start": "zeros"}, "'lstsq', 'swap'"),
        ([3, 2, 1], {"start": "lstsq"}, "single layer"),
        ([3, 1], {"block": 2, "layout": "textbook"}, "cannot hold weights"),
        ([64, 1], {}, "block=8"),
        ([64, 1], {"start": "swap"}, "block=8"),
        ([64, 1], {"block": 40}, "smaller block"),
    ],
)
def test_what_cannot_run_is_refused(layers, options, message):
    with pytest.raises(hq.HybridQMLError, match=message):
        trainer_of(layers, **options).fit(np.zeros((4, layers[0])), np.zeros(4))


def test_the_weights_are_drawn_where_their_inputs_are():
    net = hq.BinaryNetwork([4, 2, 1], connections=[[[3, 0], [1]], None])
    net.weights[0] = 1
    image = net.plot_weights().axes[0].images[0].get_array()
    assert image.filled(-1).tolist() == [[0, -1], [-1, 1]]
    with pytest.raises(hq.InputError, match="4 inputs"):
        net.plot_weights((3, 3))
