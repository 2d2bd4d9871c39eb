"""The two problem schedulers, used as people use any other."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from problems import regression, take_step, weights_of, zero_model
from torch import nn
from torch.nn import functional as F
from torch.optim import SGD, Adafactor, Adam, Muon
from torch.optim import lr_scheduler as schedules
from torch.utils.data import DataLoader, TensorDataset

import hybridqml as hq

X, Y, _ = regression("iris")
PROBLEM = hq.LeastSquares(X, Y)
SUCCESSORS = {
    "cosine": partial(schedules.CosineAnnealingLR, T_max=50),
    "multiplicative": partial(schedules.MultiplicativeLR, lr_lambda=lambda _: 0.99),
    "exponential": partial(schedules.ExponentialLR, gamma=0.99),
    "step": partial(schedules.StepLR, step_size=100),
}


def settings_used(optimizer):
    """Return a list that gains the rate and the momentum of each step."""
    used, group = [], optimizer.param_groups[0]
    optimizer.register_step_pre_hook(lambda *_: used.append((group["lr"], group["momentum"])))
    return used


def batches(count, seed=0, size=16):
    return torch.randint(len(X), (count, size), generator=torch.Generator().manual_seed(seed))


@pytest.mark.slow
@pytest.mark.parametrize("way", ["by hand", "built later", "SequentialLR"])
@pytest.mark.parametrize("successor", SUCCESSORS.values(), ids=SUCCESSORS)
def test_a_successor_starts_from_the_users_rate_and_momentum(successor, way):
    model = zero_model(4)
    optimizer = SGD(model.parameters(), lr=0.01, momentum=0.9)
    first = hq.QuantumPolyakLR(optimizer, PROBLEM)
    second = None if way == "built later" else successor(optimizer)
    if way == "SequentialLR":
        first = second = schedules.SequentialLR(optimizer, [first, second], [10])
    used = settings_used(optimizer)
    for rows in batches(10):
        take_step(model, optimizer, first, X[rows], Y[rows])
    second = second or successor(optimizer)
    for rows in batches(4):
        take_step(model, optimizer, second, X[rows], Y[rows])
    assert max(abs(rate) for rate, _ in used[:10]) > 0.05
    assert np.array(used[11:]) == pytest.approx(np.tile([0.01, 0.9], (3, 1)), rel=0.05)


def test_a_checkpoint_of_the_optimizer_holds_the_users_rate():
    model = zero_model(4)
    optimizer = SGD(model.parameters(), lr=0.01)
    take_step(model, optimizer, hq.QuantumPolyakLR(optimizer, PROBLEM), X, Y)
    assert optimizer.state_dict()["param_groups"][0]["lr"] == 0.01


def test_a_chained_warm_up_scales_the_measured_rate():
    def first_move(chained):
        model = zero_model(4)
        optimizer = SGD(model.parameters(), lr=0.01)
        warm_up = [schedules.LinearLR(optimizer, 0.25, total_iters=3)] if chained else []
        scheduler = schedules.ChainedScheduler([*warm_up, hq.QuantumPolyakLR(optimizer, PROBLEM)])
        take_step(model, optimizer, scheduler, X, Y)
        return weights_of(model)

    assert first_move(True) == pytest.approx(0.25 * first_move(False), rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_stepping_once_per_epoch_on_unscaled_data_does_no_harm(seed):
    data = X * torch.tensor([1, 3, 10, 30])

    def final_loss(is_scheduled):
        model = zero_model(4)
        optimizer = SGD(model.parameters(), lr=1e-4, momentum=0.9)
        scheduler = is_scheduled and hq.QuantumPolyakLR(optimizer, hq.LeastSquares(data, Y))
        for epoch in batches(160, seed).split(16):
            for rows in epoch:
                take_step(model, optimizer, None, data[rows], Y[rows])
            if scheduler:
                scheduler.step()
        return F.mse_loss(model(data), Y).item()

    assert final_loss(True) <= 1.1 * final_loss(False)


def train(model, optimizer, scheduler, steps, X=X, y=Y, loss_fn=F.mse_loss):
    for _ in range(steps):
        take_step(model, optimizer, scheduler, X, y, loss_fn)


def test_a_rate_that_freezes_far_from_the_optimum_warns_with_the_way_out():
    model = zero_model(4)
    optimizer = Adam(model.parameters(), lr=0.01)
    scheduler = hq.QuantumAdaptiveLR(optimizer, hq.LeastSquares(X, 5 * Y))
    with pytest.warns(hq.AccuracyWarning, match="holding training back.*min_lr.*Layerwise"):
        train(model, optimizer, scheduler, 100, y=5 * Y)


@pytest.mark.slow
def test_a_stall_on_unscaled_float32_data_warns():
    rng = np.random.default_rng(3)
    houses = rng.uniform([500, 1, 1950], [4000, 6, 2020], (200, 3))
    prices = houses @ [150, 2e4, 4e3] - 7.5e6 + rng.normal(size=200) * 2.5e4
    houses, prices = torch.tensor(houses).float(), torch.tensor(prices).float()[:, None]
    model = zero_model(3)
    optimizer = SGD(model.parameters(), lr=1e-8, momentum=0.9)
    scheduler = hq.QuantumPolyakLR(optimizer, hq.GaussNewton(model, F.mse_loss, houses, prices))
    with pytest.warns(hq.AccuracyWarning, match="stalled.*Standardise"):
        train(model, optimizer, scheduler, 60, houses, prices)


@pytest.mark.slow
def test_another_loss_is_noticed_with_mini_batches():
    y, model = Y + 50 * (torch.arange(len(Y)) % 10 == 0)[:, None], zero_model(4)
    optimizer = SGD(model.parameters(), lr=0.01, momentum=0.9)
    scheduler = hq.QuantumPolyakLR(optimizer, hq.LeastSquares(X, y))

    def run():
        for rows in batches(160):
            take_step(model, optimizer, scheduler, X[rows], y[rows], F.l1_loss)

    with pytest.warns(hq.AccuracyWarning, match="not the loss being trained"):
        run()


@pytest.mark.parametrize("kind", [Muon, Adafactor])
def test_decay_that_shrinks_the_weights_is_no_ridge(kind):
    model = zero_model(4, bias=False)
    optimizer = kind(model.parameters(), lr=0.05, weight_decay=0.9)
    scheduler = hq.QuantumAdaptiveLR(optimizer, PROBLEM)
    train(model, optimizer, scheduler, 1)
    best, w = np.linalg.lstsq(X.numpy(), Y.numpy())[0].ravel(), weights_of(model).ravel()
    cosine = abs(best @ w) / np.linalg.norm(best) / np.linalg.norm(w)
    assert scheduler.history[0].value == pytest.approx(np.sqrt(2 - 2 * cosine), abs=1e-3)


class InADict(nn.Sequential):
    def forward(self, inputs):
        return {"logits": super().forward(inputs)}


@pytest.mark.parametrize("form", ["loader", "log-softmax", "dict"])
def test_gauss_newton_takes_other_forms_of_the_same_problem(form):
    labels, plain = Y.ravel().long(), zero_model(4, outputs=3)
    model, loss_fn, data = copy.deepcopy(plain), F.cross_entropy, (X, labels)
    layer = model
    if form == "loader":
        data = (DataLoader(TensorDataset(X, labels), batch_size=40),)
    elif form == "log-softmax":
        model, loss_fn = nn.Sequential(layer, nn.LogSoftmax(dim=1)), nn.NLLLoss()
    else:
        model, loss_fn = InADict(layer), lambda out, y: F.cross_entropy(out["logits"], y)
    for each, loss, rows in ((plain, F.cross_entropy, (X, labels)), (model, loss_fn, data)):
        optimizer = SGD(each.parameters(), lr=0.01, momentum=0.9, weight_decay=1e-2)
        scheduler = hq.QuantumPolyakLR(optimizer, hq.GaussNewton(each, loss, *rows))
        train(each, optimizer, scheduler, 3, X, labels, loss)
    assert weights_of(layer) == pytest.approx(weights_of(plain), abs=0.01)


def test_only_trained_weights_count_against_the_limit():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 200), nn.Tanh(), nn.Linear(200, 3), nn.Linear(3, 1))
    problem = hq.GaussNewton(model, F.mse_loss, X, Y)
    with pytest.raises(hq.LimitError, match=r"limit of 512.*QuantumLayerwiseLR"):
        hq.QuantumPolyakLR(SGD(model.parameters()), problem)
    optimizer = SGD(model[-1].parameters(), momentum=0.9)
    train(model, optimizer, hq.QuantumPolyakLR(optimizer, problem), 20)
    features = F.pad(model[:-1](X).detach(), (0, 1), value=1.0)
    best = np.linalg.lstsq(features, Y)[1].item() / len(X)
    assert F.mse_loss(model(X), Y).item() == pytest.approx(best, rel=0.01)
