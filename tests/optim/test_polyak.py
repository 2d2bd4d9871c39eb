import numpy as np
import pytest
import torch
from problems import (
    design_matrix,
    full_circuits,
    gap_function,
    noisy,
    regression,
    relative_error,
    steps_to_target,
    take_step,
    weights_of,
    zero_model,
)
from sklearn.datasets import make_regression

import hybridqml as hq

# Steps for the best constant rate; for Barzilai-Borwein or tuned momentum, whichever is fewer.
BASELINES = {
    "thesis-ideal": (47, 8),
    "thesis-iris": (8_910, 12),
    "iris-raw": (11_789, 14),
    "iris": (176, 11),
    "diabetes": (797, 23),
    "wine": (104, 18),
    "breast_cancer": (140_884, 875),
    "digits": (216, 36),
}


def setup(X, y, bias=True, momentum=0.9, backend=None, **options):
    model = zero_model(X.shape[1], y.shape[1], bias, X.dtype)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01, momentum=momentum)
    problem = hq.LeastSquares(X, y)
    return model, optimizer, hq.QuantumPolyakLR(optimizer, problem, backend=backend, **options)


def with_shots(seed, shots=20_000):
    return hq.Backend(shots=shots, seed=seed)


@pytest.mark.slow
def test_the_eight_problems():
    speed_ups = []
    for name, (constant, adaptive) in BASELINES.items():
        X, y, bias = regression(name)
        steps = [
            steps_to_target(*setup(X, y, bias, backend=with_shots(seed)), X, y, 1000)
            for seed in range(5)
        ]
        assert None not in steps, name
        assert np.median(steps) < min(constant / 4, adaptive), name
        speed_ups.append(constant / np.median(steps))
    assert np.exp(np.log(speed_ups).mean()) >= 25


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_unseen_data_needs_no_settings(seed):
    X, y = make_regression(
        200, 12, effective_rank=3, tail_strength=0.05, noise=1, random_state=seed
    )
    X, y = torch.tensor(X * 10.0 ** (seed + 1)).float(), torch.tensor(y[:, None]).float()
    constant = hq.compare(X, y, methods=["best-constant"], standardize=False).runs[0].steps
    assert steps_to_target(*setup(X, y, backend=with_shots(seed)), X, y, constant // 4)


@pytest.mark.parametrize("momentum", [0, 0.9])
@pytest.mark.parametrize("backend", [None, full_circuits()], ids=["shortcut", "full"])
def test_exact_steps_follow_the_rule(momentum, backend):
    X, y, _ = regression("iris")
    X, y = X.double(), y.double()
    model, optimizer, scheduler = setup(X, y, momentum=momentum, backend=backend, tol=1e-7)
    design, targets = design_matrix(X), y.numpy()
    best, w, v = np.linalg.lstsq(design, targets)[0], np.zeros((5, 1)), None
    for _ in range(4):
        g = 2 / len(X) * design.T @ (design @ w - targets)
        v = g - v * np.vdot(v, g) / np.vdot(v, v) if momentum and v is not None else g
        rate = np.vdot(v, w - best) / np.vdot(v, v) * (1 if momentum else 0.8)
        w = w - rate * v
        take_step(model, optimizer, scheduler, X, y)
        assert (
            scheduler.get_last_lr() == [scheduler.history[-1].rate] == [pytest.approx(rate, 1e-4)]
        )
        assert relative_error(weights_of(model), w) < 1e-4
        assert optimizer.param_groups[0]["momentum"] == momentum


@pytest.mark.slow
@pytest.mark.parametrize("max_passes", [1, 101, None])
def test_the_standard_error_is_calibrated(max_passes):
    X, y, _ = regression("iris")
    design = design_matrix(X)
    gradient = -design.T @ y.numpy()
    truth = np.vdot(gradient, -np.linalg.lstsq(design, y.numpy())[0]) / np.linalg.norm(gradient)
    scores = []
    for seed in range(60):
        parts = setup(X, y, backend=with_shots(seed), max_passes=max_passes, tol=1e-6)
        take_step(*parts, X, y)
        (entry,) = parts[2].history
        assert entry.shots == 20_000
        assert entry.passes <= (max_passes or 10_001)
        scores.append((entry.value - truth) / entry.standard_error)
    assert abs(np.mean(scores)) < 0.4
    assert 0.75 < np.std(scores) < 1.25


def test_a_drowned_overlap_falls_back_on_exact_line_search():
    X, y, _ = regression("breast_cancer")
    model, optimizer, scheduler = setup(X, y, backend=with_shots(0, shots=50))
    take_step(model, optimizer, scheduler, X, y)
    design = design_matrix(X)
    g = design.T @ y.numpy()
    (entry,) = scheduler.history
    assert entry.fallback
    assert entry.rate == pytest.approx(len(X) / 2 * (g**2).sum() / ((design @ g) ** 2).sum(), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["iris", "wine"])
def test_mini_batches_reach_the_target(name):
    X, y, _ = regression(name)
    assert steps_to_target(*setup(X, y, backend=with_shots(0)), X, y, 500, batch_size=16)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shots", [None, 20_000, 100])
def test_training_past_convergence_on_dependent_columns(dtype, shots):
    X, y, _ = regression("iris")
    X, y = torch.cat([X[:, :2], X[:, :1], torch.ones(len(X), 1)], dim=1).to(dtype), y.to(dtype)
    model, optimizer, scheduler = setup(X, y, backend=with_shots(0, shots))
    gap, gaps = gap_function(X, y), []
    for _ in range(90):
        take_step(model, optimizer, scheduler, X, y)
        gaps.append(gap(model))
    assert max(gaps[60:]) < 1e-11
    assert np.isfinite([entry.rate for entry in scheduler.history]).all()
    assert np.abs(weights_of(model)).max() < 1


def test_a_zero_gradient_moves_nothing():
    X = regression("iris")[0]
    model, optimizer, scheduler = setup(X, torch.zeros(len(X), 1))
    take_step(model, optimizer, scheduler, X, torch.zeros(len(X), 1))
    assert scheduler.get_last_lr() == [0]
    assert not weights_of(model).any()


@pytest.mark.parametrize("bad", [float("nan"), float("inf")])
def test_a_non_finite_gradient_is_skipped(bad):
    X, y, _ = regression("iris")
    parts = setup(X, y)
    take_step(*parts, X, y)
    before = weights_of(parts[0])
    with pytest.warns(hq.AccuracyWarning, match="step was skipped"):
        take_step(*parts, X, y * bad)
    assert (weights_of(parts[0]) == before).all()
    assert parts[0].weight.grad is not None
    assert steps_to_target(*parts, X, y, 6)


def test_unarmed_steps_use_the_users_rate_even_after_the_scheduler_is_gone():
    X, y, _ = regression("iris")
    model, optimizer, scheduler = setup(X, y)
    take_step(model, optimizer, scheduler, X, y)
    assert optimizer.param_groups[0]["lr"] > 0.1
    del scheduler
    before = model.bias.item()
    take_step(model, optimizer, None, X, y)
    buffer = optimizer.state[model.bias]["momentum_buffer"].item()
    assert model.bias.item() == pytest.approx(before - 0.01 * buffer)
    assert optimizer.param_groups[0]["momentum"] == 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Noise may have changed")
def test_the_measurement_degrades_with_noise():
    X, y = torch.tensor([[1.5, 0.5], [0.5, 1.5]]), torch.tensor([[1.0], [0]])
    values = []
    for backend in (None, noisy(1e-6), noisy(3e-3), noisy(2e-2)):
        parts = setup(X, y, bias=False, backend=backend)
        take_step(*parts, X, y)
        values.append(parts[2].history[0].value)
    errors = np.abs(np.array(values[1:]) / values[0] - 1)
    assert errors[0] < 0.03 < errors[1] < errors[2]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda p: torch.optim.Adam(p), "not Adam"),
        (lambda p: torch.optim.SGD(p, momentum=0.9, nesterov=True), "nesterov"),
        (lambda p: torch.optim.SGD(p, momentum=0.9, dampening=0.1), "dampening"),
        (lambda p: torch.optim.SGD(p, maximize=True), "maximize"),
        (lambda p: torch.optim.SGD([{"params": p[:1], "momentum": 0.9}, {"params": p[1:]}]), "all"),
    ],
)
def test_what_the_rule_cannot_drive_is_refused_by_name(build, message):
    X, y, _ = regression("iris")
    optimizer = build(list(zero_model(4).parameters()))
    before = optimizer.state_dict()
    with pytest.raises(hq.InputError, match=message):
        hq.QuantumPolyakLR(optimizer, hq.LeastSquares(X, y))
    assert optimizer.state_dict() == before


def test_the_users_rate_survives_in_the_optimizers_checkpoint_alone():
    X, y, _ = regression("iris")
    take_step(*(parts := setup(X, y)), X, y)
    model, optimizer, scheduler = setup(X, y)
    optimizer.load_state_dict(parts[1].state_dict())
    for _ in range(2):
        take_step(model, optimizer, None, X, y)
    assert (len(scheduler.history), optimizer.param_groups[0]["lr"]) == (1, 0.01)
