import io
from functools import partial

import numpy as np
import pytest
import torch
from problems import IDEAL_A, IDEAL_B, noisy, regression, take_step, zero_model
from torch.optim.lr_scheduler import ConstantLR, ExponentialLR, LambdaLR

import hybridqml as hq

A, B = torch.tensor(IDEAL_A), torch.tensor(IDEAL_B)
SOLUTION = np.linalg.solve(IDEAL_A, IDEAL_B)


class Descent:
    """The thesis's gradient descent on its ideal system."""

    def __init__(self, rate=0.03, scheduled=True, **options):
        self.w = torch.zeros(4, dtype=torch.float64, requires_grad=True)
        self.optimizer = torch.optim.SGD([self.w], lr=rate)
        problem = hq.LeastSquares(A, B)
        self.scheduler = (
            hq.QuantumAdaptiveLR(self.optimizer, problem, **options) if scheduled else None
        )

    def run(self, steps):
        """Return the rate and the residual after each step."""
        rows = []
        for _ in range(steps):
            take_step(lambda X: X @ self.w, self.optimizer, self.scheduler, A, B, _half_squares)
            error = np.linalg.norm(IDEAL_A @ self.w.detach().numpy() - IDEAL_B)
            rows.append((self.optimizer.param_groups[0]["lr"], error))
        return np.array(rows).T


def _half_squares(output, target):
    return (output - target).square().sum() / 2


def test_it_follows_equation_3_9():
    w, rate, expected = np.zeros(4), 0.03, []
    for step in range(150):
        w = w - rate * IDEAL_A.T @ (IDEAL_A @ w - IDEAL_B)
        if step % 10 == 0:
            cosine = abs(w @ SOLUTION) / np.linalg.norm(w) / np.linalg.norm(SOLUTION)
            rate /= 1 + (1 - np.sqrt(2 - 2 * cosine) / np.sqrt(2)) * 0.3
        expected.append(rate)
    assert Descent().run(150)[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("rate", "step"), [(0.03, 61), (0.01, 117)])
def test_constant_rates_overtake_it(rate, step):
    ours, constant = Descent().run(200)[1], Descent(rate, scheduled=False).run(200)[1]
    assert np.flatnonzero(constant >= ours)[-1] + 1 == step  # the last that we lead


def test_zero_weights_are_not_measured():
    X, y, _ = regression("iris")
    model = zero_model(4)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    scheduler = hq.QuantumAdaptiveLR(optimizer, hq.LeastSquares(X, y), every=1)
    take_step(model, optimizer, scheduler, X, 0 * y)
    assert (scheduler.get_last_lr(), scheduler.history) == ([0.1], [])
    take_step(model, optimizer, scheduler, X, y)
    assert scheduler.get_last_lr()[0] < 0.1


def test_min_lr_is_a_floor():
    assert Descent(min_lr=0.02, every=1).run(10)[0].min() == 0.02


def test_too_few_accepted_shots_keep_the_rate_unless_amplified():
    plain, amplified = (
        Descent(backend=hq.Backend(shots=1400, seed=0), max_passes=passes) for passes in (1, None)
    )
    assert plain.run(1)[0] == [0.03]
    assert plain.scheduler.history[0].fallback
    assert amplified.run(1)[0] < 0.03


@pytest.mark.slow
def test_the_standard_error_is_calibrated():
    entries = []
    for backend in [None, *(hq.Backend(shots=20_000, seed=seed) for seed in range(60))]:
        descent = Descent(backend=backend)
        descent.run(1)
        entries += descent.scheduler.history
    scores = [(entry.value - entries[0].value) / entry.standard_error for entry in entries[1:]]
    assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.25


@pytest.mark.filterwarnings("ignore:Noise may have changed")
def test_noise_inflates_the_distance():
    X, y = torch.tensor([[1.5, 0.5], [0.5, 1.5]]), torch.tensor([[2.0], [2]])
    distances = []
    for level in (1e-6, 1e-3, 1e-2):
        model = zero_model(2, bias=False)
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        scheduler = hq.QuantumAdaptiveLR(optimizer, hq.LeastSquares(X, y), backend=noisy(level))
        take_step(model, optimizer, scheduler, X, y)
        distances.append(scheduler.history[0].value)
    assert distances[0] < 0.05 < distances[1] < distances[2]


@pytest.mark.parametrize(
    "successor",
    [partial(ExponentialLR, gamma=0.9), partial(LambdaLR, lr_lambda=lambda epoch: 0.9**epoch)],
)
def test_it_hands_over_once_the_distance_is_unresolved_and_resumes_after_that(successor):
    def build():
        return Descent(beta=0.01, backend=hq.Backend(shots=20_000, seed=0), hand_over=successor)

    descent = build()
    rates = descent.run(150)[0]
    last = descent.scheduler.history[-1]
    assert 30 < last.step < 140
    assert last.value <= 2 * last.standard_error
    assert rates[last.step - 1 :] == pytest.approx(last.rate * 0.9 ** np.arange(151 - last.step))

    torch.save(
        [descent.scheduler.state_dict(), descent.optimizer.state_dict()], file := io.BytesIO()
    )
    scheduler_state, optimizer_state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed = build()
    resumed.optimizer.load_state_dict(optimizer_state)
    resumed.scheduler.load_state_dict(scheduler_state)
    assert resumed.run(3)[0].tolist() == descent.run(3)[0].tolist()
    with pytest.raises(hq.InputError, match="same hand_over"):
        Descent().scheduler.load_state_dict(scheduler_state)


@pytest.mark.parametrize(
    "options", [{"beta": -1}, {"every": 0}, {"min_lr": np.nan}, {"hand_over": ExponentialLR}]
)
def test_bad_settings(options):
    with pytest.raises(hq.InputError, match=f"{next(iter(options))} must be"):
        Descent(**options)


def test_the_successors_first_rate_is_used():
    descent = Descent(
        beta=0, backend=hq.Backend(shots=5_000, seed=0), hand_over=partial(ConstantLR, factor=0.1)
    )
    rates = descent.run(150)[0]
    assert set(rates.round(12)) == {0.03, 0.003}
