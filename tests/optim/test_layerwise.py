"""What `QuantumLayerwiseLR` measures, and the optimizers, losses and models that it trains."""

from functools import partial

import numpy as np
import pennylane as qml
import pytest
import torch
from networks import DIGITS, LABELS, OwnLoss, mlp, schedule, train
from problems import noisy, regression
from torch import nn
from torch.nn import functional as F
from torch.optim import SGD, Adafactor, Adam, AdamW, Muon, RMSprop

import hybridqml as hq


def first_measurement(backend=None, form="model", groups=2):
    """Measure a least-squares loss, and return the entry with the system that NumPy expects."""
    X, y, _ = regression("iris")
    X, y = X.double() + 0.5, y.double()
    torch.manual_seed(0)
    model = nn.Linear(4, 1).double()
    parts = [[model.weight], [model.bias]] if groups == 2 else [list(model.parameters())]
    optimizer = SGD([{"params": part} for part in parts], lr=1e-6)
    scheduler = hq.QuantumLayerwiseLR(
        optimizer, model if form == "model" else None, backend=backend
    )
    F.mse_loss(model(X), y).backward()

    design = np.column_stack([X, np.ones(len(X))])
    gradient = np.append(model.weight.grad, model.bias.grad)
    masks = np.array([[1, 1, 1, 1, 0], [0, 0, 0, 0, 1]] if groups == 2 else [[1] * 5])
    changes = design @ (masks * gradient).T
    G, b = 2 * changes.T @ changes / len(X), masks @ gradient**2
    matrix, rhs = G + 0.1 * np.diag(np.diag(G)), b  # the outputs show that it is linear
    if form == "bare":
        matrix, rhs = matrix + np.diag(3.5 * b * np.sqrt(b) / 2.5 / 0.35), 3.5 * b

    optimizer.step()
    scheduler.step(lambda: F.mse_loss((model.forward if form == "bare" else model)(X), y))
    return scheduler.history[0], np.linalg.solve(matrix, rhs)


@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.parametrize("form", ["model", "no model", "bare"])
def test_the_circuits_solve_the_documented_system(form, groups):
    entry, expected = first_measurement(form=form, groups=groups)
    assert list(entry.value.values()) == pytest.approx(expected, rel=0.01)
    assert entry.circuits > 0
    assert not entry.fallback


@pytest.mark.slow
def test_error_bars_match_the_shot_noise():
    exact = np.array(list(first_measurement()[0].value.values()))
    entries = [first_measurement(hq.Backend(shots=5_000, seed=seed))[0] for seed in range(40)]
    values = np.array([list(entry.value.values()) for entry in entries])
    errors = np.array([list(entry.standard_error.values()) for entry in entries])
    assert np.sqrt(np.mean(((values - exact) / errors) ** 2)) == pytest.approx(1, abs=0.25)


def test_too_few_shots_fall_back_and_are_counted():
    model = mlp()
    scheduler = schedule(model, backend=hq.Backend(shots=1, seed=0))
    assert train(model, scheduler) < 0.5
    assert all(entry.fallback and not entry.value for entry in scheduler.history)
    labels = [line.get_label() for line in scheduler.history.plot().axes[0].lines]
    assert labels == ["0", "2", "classical fallback"]


def test_it_measures_under_gate_noise():
    entry, expected = first_measurement(noisy(1e-4, shots=20_000))
    assert list(entry.value.values()) == pytest.approx(expected, rel=0.15)


def assert_finds_the_scale_of_the_rate(optimizer, loss_fn=F.cross_entropy):
    """From 1e-7, it must beat a constant rate that is a tenth of the best."""

    def constant(rate):
        model = mlp(bias=False)
        return train(model, optimizer(model.parameters(), lr=rate), loss_fn, 200)

    model = mlp(bias=False)
    found = train(model, schedule(model, optimizer, lr=1e-7, total_steps=200), loss_fn, 200)
    assert found < constant(min((0.01, 0.03, 0.1, 0.3, 1.0), key=constant) / 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [SGD, partial(SGD, momentum=0.9), Adam, AdamW, RMSprop, Adafactor, Muon]
)
def test_every_optimizer(optimizer):
    """From 1e-7, it must end within a factor of two of the best constant rate's loss."""
    losses = []
    for rate in (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0):
        model = mlp(bias=False)
        losses.append(train(model, optimizer(model.parameters(), lr=rate), steps=200))
    model = mlp(bias=False)
    found = train(model, schedule(model, optimizer, lr=1e-7, total_steps=200), steps=200)
    assert found < 2 * np.nanmin(losses)


@pytest.mark.slow
def test_the_starting_rate_hardly_matters():
    losses = [train(model := mlp(), schedule(model, lr=rate)) for rate in (1e-9, 1e-3, 10.0)]
    assert max(losses) < 1.15 * min(losses)


@pytest.mark.slow
@pytest.mark.parametrize("use_model", [True, False])
def test_rates_settle_without_total_steps(use_model):
    model = mlp()
    optimizer = Adam(hq.layer_groups(model))
    scheduler = hq.QuantumLayerwiseLR(optimizer, model if use_model else None, every=50)
    assert train(model, scheduler, steps=600) < 0.05
    last = scheduler.history[-1]
    assert max(last.rate.values()) < 0.7 * max(last.value.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss_fn",
    [
        lambda out, y: F.nll_loss(out.log_softmax(1), y),
        lambda out, y: F.l1_loss(out[:, 0], y.float()),
        lambda out, y: 1e6 * F.cross_entropy(out, y) - 1e6,
    ],
    ids=["NLL", "L1", "large and negative"],
)
def test_any_loss(loss_fn):
    assert_finds_the_scale_of_the_rate(Adam, loss_fn)


@pytest.mark.slow
def test_the_rates_do_not_run_away_with_embeddings():
    """Each step looks harmless on its own batch, while the weights and the loss inflate."""
    torch.manual_seed(0)
    truth, model = torch.randn(120, 2), nn.Embedding(120, 8)
    pairs = torch.randint(60, (400, 32, 2)) + torch.tensor([0, 60])
    optimizer = Adam(model.parameters())
    scheduler = hq.QuantumLayerwiseLR(optimizer, model, total_steps=len(pairs))

    def loss(batch):
        return F.huber_loss(model(batch).prod(-2).mean(-1), truth[batch].prod(-2).mean(-1))

    start, highest = loss(pairs).item(), 0
    for batch in pairs:
        optimizer.zero_grad()
        loss(batch).backward()
        optimizer.step()
        scheduler.step(partial(loss, batch))
        highest = max(highest, loss(pairs[:20]).item())
    assert highest < 3 * start
    assert loss(pairs).item() < start / 4


def test_maximising():
    up, down = mlp(), mlp()
    gain = train(
        up, schedule(up, partial(Adam, maximize=True)), lambda *a: -F.cross_entropy(*a), 20
    )
    assert gain == pytest.approx(-train(down, schedule(down), steps=20))


class Wrapped(nn.Module):
    def __init__(self, wrap):
        super().__init__()
        self.net, self.wrap = mlp(), wrap

    def forward(self, x):
        return self.wrap(self.net(x))


@pytest.mark.parametrize(
    ("wrap", "key"), [(lambda z: (z, z.argmax(1), None), 0), (lambda z: {"logits": z}, "logits")]
)
def test_tuples_and_dicts_train_as_a_tensor_does(wrap, key):
    model, plain = Wrapped(wrap), mlp()
    found = train(model, schedule(model), lambda out, y: F.cross_entropy(out[key], y), 20)
    assert found == train(plain, schedule(plain), steps=20)


def test_a_model_with_its_own_loss_needs_no_closure():
    schedulers = []
    for explicit in (True, False):
        model = OwnLoss(mlp())
        schedulers.append(scheduler := schedule(model))
        for x, y in zip(DIGITS.split(200), LABELS.split(200), strict=True):
            scheduler.optimizer.zero_grad()
            model(x, labels=y)["loss"].backward()
            scheduler.optimizer.step()
            scheduler.step(*[partial(model, x, labels=y)] * explicit)
    assert schedulers[0].history == schedulers[1].history != []


def test_frozen_tied_and_unused_layers():
    torch.manual_seed(0)
    frozen, first, second = nn.Linear(64, 64), nn.Linear(64, 64), nn.Linear(64, 64)
    frozen.requires_grad_(False)
    second.weight = first.weight
    model = nn.Sequential(frozen, first, nn.ReLU(), second, nn.ReLU(), nn.Linear(64, 10))
    before = frozen.weight.clone()
    groups = [*hq.layer_groups(model), {"name": "unused", "params": nn.Linear(2, 2).parameters()}]
    scheduler = hq.QuantumLayerwiseLR(Adam(groups), model, total_steps=100)
    assert train(model, scheduler) < 0.3
    assert torch.equal(frozen.weight, before)
    assert list(scheduler.history[-1].value) == ["1", "3", "5"]


def test_a_group_at_rate_zero_stays_there():
    model = mlp()
    groups, before = hq.layer_groups(model), model[0].weight.clone()
    groups[0]["lr"] = 0.0
    assert train(model, hq.QuantumLayerwiseLR(Adam(groups), model), steps=60) < 1.5
    assert torch.equal(model[0].weight, before)


def test_dropout_and_batch_norm():
    model = mlp(nn.BatchNorm1d(32), nn.Dropout(0.2))
    assert train(model, schedule(model)) < 0.3
    assert model[1].num_batches_tracked == 101


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_measures_as_float32_does(dtype):
    model, plain = mlp(), mlp()
    model.forward = torch.autocast("cpu", dtype)(model.forward)
    narrow, wide = schedule(model), schedule(plain)
    for net, scheduler in ((model, narrow), (plain, wide)):
        train(net, scheduler, steps=20)
    assert narrow.history[-1].rate == pytest.approx(wide.history[-1].rate, rel=0.1)


def test_weights_in_bfloat16():
    model = mlp().bfloat16()
    model.register_forward_pre_hook(lambda _, inputs: inputs[0].bfloat16())
    assert train(model, schedule(model, lr=1e-7), lambda z, y: F.cross_entropy(z.float(), y)) < 0.3


@pytest.mark.slow
def test_a_torch_layer_between_classical_layers():
    @qml.qnode(qml.device("default.qubit", wires=2))
    def circuit(inputs, weights):
        qml.AngleEmbedding(inputs, wires=range(2))
        qml.BasicEntanglerLayers(weights, wires=range(2))
        return [qml.expval(qml.Z(wire)) for wire in range(2)]

    torch.manual_seed(0)
    layer = qml.qnn.TorchLayer(circuit, {"weights": (1, 2)})
    model, before = nn.Sequential(nn.Linear(64, 2), layer, nn.Linear(2, 2)), layer.weights.clone()
    scheduler = schedule(model, lr=1e-7, total_steps=60)
    assert train(model, scheduler, lambda z, y: F.cross_entropy(z, y % 2), steps=60) < 0.3
    assert scheduler.history[-1].value["1"] > 0
    assert not torch.equal(layer.weights, before)


@pytest.mark.slow
@pytest.mark.parametrize(("shots", "within"), [(None, 1e-3), (1_000, 0.02)])
def test_a_bare_vqe_energy(shots, within):
    hamiltonian = qml.Z(0) @ qml.Z(1) + 0.5 * qml.X(0) + 0.5 * qml.X(1)

    def energy(angles):
        qml.RY(angles[0], 0)
        qml.RY(angles[1], 1)
        qml.CNOT([0, 1])
        qml.RY(angles[2], 0)
        return qml.expval(hamiltonian)

    exact = qml.QNode(energy, qml.device("default.qubit", seed=0))
    cost = qml.set_shots(exact, shots)
    angles = torch.tensor([0.3, 0.6, -0.2], dtype=torch.float64, requires_grad=True)
    optimizer = Adam([angles], lr=1e-7)
    scheduler = hq.QuantumLayerwiseLR(optimizer, total_steps=120)
    for _ in range(120):
        optimizer.zero_grad()
        cost(angles).backward()
        optimizer.step()
        scheduler.step(lambda: cost(angles))
    ground = np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]
    assert exact(angles).item() == pytest.approx(ground, abs=within)


def test_history_names_the_layers():
    model = mlp()
    groups = hq.layer_groups(model)
    groups[0]["name"] = "_$in$"
    scheduler = hq.QuantumLayerwiseLR(Adam(groups), model, backend=hq.Backend(shots=20_000, seed=0))
    assert scheduler.history.to_frame().empty
    assert not scheduler.history.plot().axes[0].lines
    train(model, scheduler, steps=12)
    frame = scheduler.history.to_frame()
    assert frame["rate"].to_dict("records") == [entry.rate for entry in scheduler.history]
    assert (frame["standard_error"] > 0).all(axis=None)
    rates, values = scheduler.history.plot().axes
    assert [line.get_label() for line in rates.lines] == [r" _\$in\$", "2"]
    assert values.containers[0].has_yerr


def test_forward_passes_are_counted():
    model, calls = mlp(), []
    model.register_forward_hook(lambda *_: calls.append(1))
    train(model, scheduler := schedule(model), steps=30)
    assert sum(entry.forward_passes for entry in scheduler.history) == len(calls) - 31


def test_stepping_once_per_epoch_warns():
    model = mlp()
    scheduler = schedule(model)
    train(model, scheduler.optimizer, steps=30)
    with pytest.warns(hq.AccuracyWarning, match="after every batch"):
        scheduler.step(lambda: F.cross_entropy(model(DIGITS), LABELS))


@pytest.mark.parametrize(
    ("closure", "message"),
    [
        (None, r"scheduler.step\(lambda"),
        (torch.tensor(1.0), "closure is a Tensor"),
        (lambda: None, "one number, not None"),
        (lambda: torch.zeros(3), r"not shape \(3,\)"),
    ],
)
def test_a_missing_or_wrong_closure_says_what_to_pass(closure, message):
    model = mlp()
    scheduler = schedule(model)
    train(model, scheduler.optimizer, steps=1)
    before = scheduler.state_dict()
    with pytest.raises(hq.InputError, match=message):
        scheduler.step(closure)
    assert scheduler.state_dict() == before


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (torch.optim.LBFGS, {}, "not proportional"),
        (torch.optim.Rprop, {}, "not proportional"),
        (partial(SGD, lr=0), {}, "rate is zero"),
        (lambda _: SGD([{"params": nn.Linear(1, 1).parameters()} for _ in range(65)]), {}, "64"),
        (Adam, {"model": F.relu}, "must be a torch.nn.Module"),
        (Adam, {"total_steps": 0}, "total_steps"),
        (Adam, {"every": 1.5}, "every"),
    ],
)
def test_refusals_leave_the_optimizer_as_it_was(build, options, message):
    optimizer = build(mlp().parameters())
    before = optimizer.state_dict()
    with pytest.raises(hq.HybridQMLError, match=message):
        hq.QuantumLayerwiseLR(optimizer, **options)
    assert optimizer.state_dict() == before


@pytest.mark.parametrize("max_groups", [1, 2, 4, 8, 100])
def test_layer_groups_hold_each_trained_weight_once(max_groups):
    block = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
    parts = {"words": nn.Embedding(5, 8), "body": nn.TransformerEncoder(block, 6)}
    model = nn.ModuleDict(parts | {"head": nn.Linear(8, 5)})
    model.head.weight = model.words.weight
    model.body.layers[0].norm1.requires_grad_(False)
    groups = hq.layer_groups(model, max_groups)
    trained = [id(tensor) for tensor in model.parameters() if tensor.requires_grad]
    assert [id(tensor) for group in groups for tensor in group["params"]] == trained
    names = [group["name"] for group in groups]
    assert len(set(names)) == len(names) == min(max_groups, 37)
    if max_groups == 8:
        assert names == ["words", *(f"body.layers.{index}" for index in range(6)), "head"]
