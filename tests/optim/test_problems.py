import tracemalloc

import numpy as np
import pandas as pd
import pennylane as qml
import pytest
import scipy.sparse
import torch
from problems import design_matrix, regression, relative_error, take_step, weights_of, zero_model
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import hybridqml as hq

X, Y, _ = regression("iris-raw")
X, Y = X.double(), Y.double()
DESIGN = design_matrix(X)
BEST = np.linalg.lstsq(DESIGN, Y.numpy())[0]


def train(model, parameters, problem, X=X, y=Y, steps=12, loss_fn=F.mse_loss, **sgd):
    optimizer = torch.optim.SGD(parameters, lr=0.01, momentum=0.9, **sgd)
    scheduler = hq.QuantumPolyakLR(optimizer, problem)
    losses = []
    for _ in range(steps):
        take_step(model, optimizer, scheduler, X, y, loss_fn)
        tensors = [tensor for group in optimizer.param_groups for tensor in group["params"]]
        penalty = sgd.get("weight_decay", 0) / 2 * sum(t.double().square().sum() for t in tensors)
        losses.append((loss_fn(model(X), y) + penalty).item())
    return np.array(losses)


def linear(outputs=1, bias=True):
    return zero_model(4, outputs, bias, torch.float64)


def seeded(build):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return build()


@pytest.mark.parametrize(
    "arguments",
    [
        (X.tolist(), Y.ravel().tolist()),
        (pd.DataFrame(X.numpy(), index=range(150, 0, -1)), pd.Series(Y.ravel().numpy())),
        (scipy.sparse.coo_array(X.numpy()), Y.numpy().astype(int)),
        (DataLoader(TensorDataset(X, Y), batch_size=16),),
        (iter([(X[:1], Y[:1]), (X[1:], Y[1:])]),),
    ],
    ids=["lists", "pandas", "sparse", "loader", "one pass"],
)
def test_forms_of_data(arguments):
    model = linear()
    train(model, model.parameters(), hq.LeastSquares(*arguments))
    assert relative_error(weights_of(model), BEST) < 1e-4


@pytest.mark.parametrize("shape", [(4,), (4, 1), (1, 4)])
def test_a_bare_weight_vector(shape):
    w = torch.zeros(shape, dtype=torch.float64, requires_grad=True)
    train(lambda X: X @ w.reshape(4, 1), [w], hq.LeastSquares(X, Y))
    assert relative_error(w.detach().reshape(4, 1), np.linalg.lstsq(X.numpy(), Y.numpy())[0]) < 1e-4


@pytest.mark.parametrize("reduction", ["mean", "sum"])
@pytest.mark.parametrize("outputs", [3, 4])
def test_several_outputs_with_weight_decay_on_the_weights_alone(reduction, outputs):
    targets = torch.cat([Y, Y**2, X[:, :1] * X[:, 1:2], -Y], dim=1)[:, :outputs]
    model = linear(outputs)
    groups = [{"params": [model.weight], "weight_decay": 0.1}, {"params": [model.bias]}]
    problem = hq.LeastSquares(X, targets, reduction=reduction)
    train(model, groups, problem, y=targets, loss_fn=nn.MSELoss(reduction=reduction), steps=15)
    ridge = 0.05 * (targets.numel() if reduction == "mean" else 1) * np.diag([1, 1, 1, 1, 0])
    expected = np.linalg.solve(DESIGN.T @ DESIGN + ridge, DESIGN.T @ targets.numpy())
    assert relative_error(weights_of(model), expected) < 1e-4


@pytest.mark.parametrize("held", [True, False], ids=["in the optimizer", "named by model"])
def test_a_frozen_bias(held):
    model = linear()
    model.bias.requires_grad_(False).fill_(2)
    parameters = model.parameters() if held else [model.weight]
    train(model, parameters, hq.LeastSquares(X, Y, model=None if held else model))
    expected = np.linalg.lstsq(X.numpy(), Y.numpy() - 2)[0]
    assert relative_error(weights_of(model), np.vstack([expected, [[2]]])) < 1e-4


def test_a_linear_head_on_a_frozen_network():
    body = seeded(lambda: nn.Sequential(nn.Linear(4, 4), nn.Tanh())).double().requires_grad_(False)
    model, inputs = nn.Sequential(body, linear()), X - X.mean(dim=0)
    loader = DataLoader(TensorDataset(inputs, Y), batch_size=32)
    problem = hq.LeastSquares((body(rows), targets) for rows, targets in loader)
    train(model, model.parameters(), problem, X=inputs)
    expected = np.linalg.lstsq(design_matrix(body(inputs)), Y.numpy())[0]
    assert relative_error(weights_of(model[1]), expected) < 1e-4


def test_memory_does_not_grow_with_the_rows():
    def peak(rows):
        data = np.broadcast_to(np.arange(8, dtype=np.float32), (rows, 8))
        tracemalloc.start()
        hq.LeastSquares(data, data[:, 0])
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(500_000) < 1.5 * peak(20_000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, Y[1:]), "150 rows but y has 149"),
        ((np.append(np.ones(5000), np.nan)[:, None], np.ones(5001)), r"NaN at index \[5000, 0\]"),
        ((X,), "y is missing"),
        (([],), "no batches"),
        (([X],), r"not an \(X, y\) pair"),
        (([(X, Y), (X[:, :2], Y)],), "same columns"),
        ((X * 1j, Y), "complex"),
    ],
)
def test_bad_data(arguments, message):
    with pytest.raises(hq.InputError, match=message):
        hq.LeastSquares(*arguments)


@pytest.mark.slow
def test_logistic_regression_needs_a_third_of_the_best_constant_rates_212_steps():
    X, y, _ = regression("breast_cancer")
    model, loss_fn = zero_model(30), nn.BCEWithLogitsLoss()
    problem = hq.GaussNewton(model, loss_fn, X, y)
    losses = train(model, model.parameters(), problem, X, y, 70, loss_fn, weight_decay=1e-3)
    design = design_matrix(X)
    reference = LogisticRegression(
        C=1 / (1e-3 * len(X)), fit_intercept=False, tol=1e-12, max_iter=999
    )
    w = reference.fit(design, y.ravel()).coef_[0]
    best = np.logaddexp(0, design @ w * (1 - 2 * y.ravel().numpy())).mean() + 5e-4 * w @ w
    assert losses.min() - best <= 1e-6 * (np.log(2) - best)


def test_gauss_newton_on_a_linear_model_finds_least_squares():
    model = linear()
    problem = hq.GaussNewton(model, F.mse_loss, X.numpy(), Y.ravel().tolist())
    train(model, model.parameters(), problem, steps=40)
    assert relative_error(weights_of(model), BEST) < 1e-3


@pytest.mark.slow
def test_an_mlp_classifies_iris_and_never_ends_above_its_recent_losses():
    X, y, _ = regression("iris")
    y = y.ravel().long()
    model = seeded(lambda: nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 3)))
    problem = hq.GaussNewton(model, F.cross_entropy, X, y)
    losses = train(model, model.parameters(), problem, X, y, 40, F.cross_entropy, weight_decay=1e-3)
    assert all(losses[step] <= losses[step - 10 : step].max() + 1e-6 for step in range(10, 40))
    assert (model(X).argmax(dim=1) == y).float().mean() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("method", ["backprop", "adjoint"])
def test_a_pennylane_torch_layer(method):
    @qml.qnode(qml.device("default.qubit", wires=2, seed=0), diff_method=method)
    def circuit(inputs, weights):
        qml.AngleEmbedding(inputs, wires=[0, 1])
        qml.BasicEntanglerLayers(weights, wires=[0, 1])
        return [qml.expval(qml.Z(wire)) for wire in (0, 1)]

    model = seeded(
        lambda: nn.Sequential(qml.qnn.TorchLayer(circuit, {"weights": (1, 2)}), nn.Linear(2, 1))
    )
    X = torch.linspace(-1, 1, 5)[:, None] * torch.tensor([1, 0.5])
    y = torch.cos(X[:, :1] + 1)
    losses = train(model, model.parameters(), hq.GaussNewton(model, F.mse_loss, X, y), X, y, 20)
    assert losses.min() < 0.02 * y.var()


def test_measuring_leaves_the_model_as_it_was():
    model = seeded(lambda: nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1))).double()
    before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    optimizer = torch.optim.Adam(model.parameters())
    scheduler = hq.QuantumAdaptiveLR(optimizer, hq.GaussNewton(model, F.mse_loss, X, Y))
    optimizer.step()
    scheduler.step()
    assert len(scheduler.history) == 1
    assert all(module.training for module in model.modules())
    assert all(tensor.grad is None for tensor in model.parameters())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("model", "loss_fn", "message"),
    [
        (nn.Linear(3, 1), F.mse_loss, "failed"),
        (nn.Linear(4, 1), F.l1_loss, "no curvature"),
        (nn.Linear(4, 1), nn.MSELoss(reduction="none"), "one number"),
    ],
)
def test_bad_models(model, loss_fn, message):
    with pytest.raises(hq.HybridQMLError, match=message):
        hq.GaussNewton(model, loss_fn, X, Y)


def test_an_optimizer_of_another_model_is_refused():
    with pytest.raises(hq.InputError, match="same model"):
        train(None, linear().parameters(), hq.GaussNewton(linear(), F.mse_loss, X, Y))


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss_fn",
    [lambda out, y: (out[:, 0] - y).square().mean(), lambda out, y: F.mse_loss(out.squeeze(-1), y)],
)
def test_a_loss_that_squeezes_the_outputs(loss_fn):
    model, y = linear(), Y.ravel()
    train(model, model.parameters(), hq.GaussNewton(model, loss_fn, X, y), X, y, 40, loss_fn)
    assert relative_error(weights_of(model), BEST) < 1e-3


def test_a_bare_square_matrix_is_ambiguous():
    with pytest.raises(hq.InputError, match="X @ W or"):
        train(None, [torch.zeros(4, 4, requires_grad=True)], hq.LeastSquares(X, X))


@pytest.mark.slow
@pytest.mark.parametrize("other", [(X, Y), (X.flip(1), -Y), (X, -2 * Y)])
def test_a_problem_that_is_not_the_trained_loss_is_noticed(other):
    model = linear()
    with pytest.warns(hq.AccuracyWarning, match="not the loss being trained"):
        train(model, model.parameters(), hq.LeastSquares(*other), y=-Y, steps=120)
