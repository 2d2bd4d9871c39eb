"""`QuantumLayerwiseLR` in the loops that people write: it trains them, or says why not."""

import math
from functools import partial
from statistics import median

import numpy as np
import pennylane as qml
import pytest
import torch
from networks import mlp, schedule, train
from torch import nn
from torch.nn import functional as F
from torch.optim import SGD, Adagrad, Adam, RMSprop

import hybridqml as hq

INPUTS = torch.randn(96, 3, generator=torch.Generator().manual_seed(0))
TARGETS = (INPUTS @ torch.tensor([[2.0], [-1.0], [0.5]])).sin()


def small(dtype=torch.float32):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 24), nn.Tanh(), nn.Linear(24, 1)).to(dtype)
    return model, lambda rows=slice(None): F.mse_loss(
        model(INPUTS[rows].to(dtype)), TARGETS[rows].to(dtype)
    )


def run(scheduler, loss, steps, closure=None, after=lambda: None):
    for _ in range(steps):
        scheduler.optimizer.zero_grad()
        loss().backward()
        scheduler.optimizer.step()
        with torch.no_grad():
            after()
        scheduler.step(closure or loss)
    return scheduler


def fit(weights, kind, loss, steps, **options):
    return run(hq.QuantumLayerwiseLR(kind(weights), total_steps=steps), loss, steps, **options)


@pytest.mark.slow
def test_a_qubit_flips_with_shots_from_a_state_that_has_no_noise():
    def gates(w):
        qml.RX(w[0], 0)
        qml.RY(w[1], 0)
        return qml.expval(qml.Z(0))

    w = torch.tensor([0.011, 0.012], requires_grad=True)
    fit([w], SGD, partial(qml.QNode(gates, hq.AerDevice(seed=0), shots=100), w), 60)
    assert w.cos().prod() < -0.99


@pytest.mark.slow
def test_qaoa_leaves_its_saddles():
    ring = [(node, (node + 1) % 4) for node in range(4)]

    @qml.qnode(hq.AerDevice())
    def uncut(w):
        for node in range(4):
            qml.H(node)
        for layer in range(2):
            for edge in ring:
                qml.IsingZZ(w[layer], edge)
            for node in range(4):
                qml.RX(2 * w[2 + layer], node)
        return qml.expval(qml.sum(*(qml.Z(a) @ qml.Z(b) for a, b in ring)) / 2 + 2)

    w = torch.tensor([0.004, 0.008, 0.007, 0.002], dtype=torch.float64, requires_grad=True)
    fit([w], Adagrad, partial(uncut, w), 30)
    assert uncut(w) < 0.2


@pytest.mark.slow
def test_a_circuit_learns_parity_from_batches_of_five():
    @qml.qnode(qml.device("default.qubit"))
    def circuit(w, bits):
        qml.AngleEmbedding(math.pi * bits, range(4))
        qml.StronglyEntanglingLayers(w, range(4), ranges=[1, 1])
        return qml.expval(qml.Z(0))

    def loss(bits):
        return F.mse_loss(circuit(w, bits), bits.sum(1) % 2 * 2 - 1)

    torch.manual_seed(0)
    bits = (torch.arange(16)[:, None] >> torch.arange(4) & 1).double()
    w = (torch.randn(2, 4, 3).double() / 100).requires_grad_()
    scheduler = hq.QuantumLayerwiseLR(SGD([w], momentum=0.9, nesterov=True), total_steps=100)
    for rows in torch.randint(16, (100, 5)):
        run(scheduler, partial(loss, bits[rows]), 1)
    assert loss(bits) < 0.01


@pytest.mark.slow
def test_a_policy_gradient_whose_loss_hovers_about_zero():
    def reward(seed):
        torch.manual_seed(seed)
        policy = nn.Sequential(nn.Linear(3, 32), nn.ReLU(), nn.Linear(32, 3))
        scheduler = schedule(policy, total_steps=80)
        for states in torch.randn(80, 32, 3):
            actions = torch.distributions.Categorical(logits=policy(states)).sample()
            gains = (actions == states.argmax(1)) + torch.randn(32) / 2

            def loss(states=states, actions=actions, gains=gains - gains.mean()):  # noqa: B008
                return F.cross_entropy(policy(states), actions, reduction="none") @ gains

            run(scheduler, loss, 1)
        return (policy(INPUTS).argmax(1) == INPUTS.argmax(1)).float().mean()

    assert median(map(reward, range(3))) > 0.85


@pytest.mark.parametrize("kind", [SGD, Adam, RMSprop])
def test_a_constant_in_the_loss_changes_nothing(kind):
    def rates(constant):
        model, loss = small(torch.float64)
        scheduler = run(schedule(model, kind), lambda: loss() + constant, 12)
        return scheduler.history.to_frame()["rate"].to_numpy()

    assert rates(-1e4) == pytest.approx(rates(0), rel=1e-3)


def test_float32_trains_under_a_large_constant_and_warns_when_it_hides_the_loss():
    model, loss = small()
    run(schedule(model), lambda: loss() - 1500, 100)
    assert loss() < 0.03
    with pytest.warns(hq.AccuracyWarning, match="large constant") as caught:
        run(schedule(model), lambda: loss() + 1e9, 10)
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("lr", [1e-7, 10.0])
def test_16_bit_weights_and_loss(dtype, lr):
    model, loss = small(dtype)
    run(schedule(model, partial(SGD, momentum=0.9), lr, total_steps=150), loss, 150)
    assert loss() < 0.03


def test_leaving_out_the_model_changes_nothing():
    given, found = mlp(), mlp()
    scheduler = hq.QuantumLayerwiseLR(Adam(hq.layer_groups(found)), total_steps=100)
    assert train(found, scheduler, steps=30) == train(given, schedule(given), steps=30)


def test_a_stored_loss_is_refused_and_a_stored_number_warns():
    model, loss = small()
    with pytest.raises(hq.InputError, match="stored loss"):
        run(schedule(model), loss, 1, partial(lambda stored: stored, loss()))
    with pytest.warns(hq.AccuracyWarning, match="Compute it anew"):
        run(schedule(model), loss, 1, lambda: 0.25)


def test_wrapped_angles():
    w, goal = torch.full([6], 0.01, requires_grad=True), torch.linspace(-1, 1, 6)
    wrap = partial(w.remainder_, 2 * math.pi)
    fit([w], Adam, lambda: (1 - (w - goal).cos()).sum(), 80, after=wrap)
    assert (w - goal).cos().min() > 0.999


def test_weights_that_are_clipped_to_where_the_loss_exists():
    w, pull = torch.full([5], 1e-3, requires_grad=True), torch.tensor([-1.0, 0.1, 0.5, 1, 2])
    fit([w], Adam, lambda: (w**1.5 / 1.5 - pull * w).sum(), 150, after=partial(w.clamp_, 1e-3))
    assert w.detach() == pytest.approx(pull.clamp(0) ** 2, abs=0.02)


def test_a_loss_that_differentiates_by_the_weights():
    model, plain = small()

    def loss():
        slopes = torch.autograd.grad(value := plain(), [*model.parameters()], create_graph=True)
        return value + sum(slope.square().sum() for slope in slopes) / 20

    run(schedule(model), loss, 100)
    assert plain() < 0.05


def test_a_model_that_is_called_more_often_for_some_weights():
    model, plain = small()

    def loss():
        return torch.stack([plain() for _ in range(1 + int(1e4 * plain().item()) % 3)]).mean()

    run(schedule(model), loss, 100)
    assert plain() < 0.03


def test_what_a_module_keeps_between_calls_is_put_back():
    class Counting(nn.Linear):
        def forward(self, inputs):
            self.total += 1
            self.seen.append(len(inputs))
            self.last = inputs
            return super().forward(inputs)

    model = Counting(3, 1)
    model.total, model.seen = torch.zeros(()), []
    fit(model.parameters(), Adam, lambda: F.mse_loss(model(INPUTS), TARGETS), 5)
    assert (model.total, model.seen) == (5, [96] * 5)


def test_a_weight_that_only_the_loss_holds():
    model, spread = nn.Linear(3, 1), torch.zeros((), requires_grad=True)
    groups = [{"params": model.parameters()}, {"params": [spread]}]
    noisy = INPUTS[:, :1] + 0.3 * torch.randn(96, 1, generator=torch.Generator().manual_seed(1))
    fit(groups, Adam, lambda: F.mse_loss(model(INPUTS), noisy) / spread.exp() + spread, 150)
    design = F.pad(INPUTS, (0, 1), value=1.0)
    assert spread.exp().item() == pytest.approx(
        np.linalg.lstsq(design, noisy)[1].item() / 96, rel=0.05
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("form", ["script", "vmap", "inputs with gradients"])
def test_other_forms_of_a_model(form):
    model, plain = small()
    model.points = INPUTS.clone().requires_grad_()
    called = torch.jit.script(model) if form == "script" else model

    def loss():
        outputs = torch.vmap(model)(INPUTS) if form == "vmap" else called(model.points)
        if form == "inputs with gradients":
            torch.autograd.grad(outputs.sum(), model.points, create_graph=True)
        return F.mse_loss(outputs, TARGETS)

    run(schedule(called), loss, 100)
    assert plain() < 0.05


def test_a_layer_that_is_unfrozen_starts_with_a_short_step():
    model, loss = small()
    optimizer = Adam(hq.layer_groups(model))
    model[0].requires_grad_(False)
    scheduler = run(hq.QuantumLayerwiseLR(optimizer, model), loss, 42)
    model[0].requires_grad_(True)
    before = loss().item()
    assert max(run(scheduler, loss, 1) and loss().item() for _ in range(8)) < 2 * before


def test_steps_after_a_hand_over_are_not_clipped():
    model, loss = small()
    scheduler = run(schedule(model, SGD), loss, 5)
    for factor in (1, 1, 100):
        before = model[0].weight.detach().clone()
        scheduler.optimizer.zero_grad()
        (factor * loss()).backward()
        scheduler.optimizer.step()
    torch.testing.assert_close(model[0].weight, before - 1e-3 * model[0].weight.grad)


def test_a_long_run_takes_shorter_steps():
    def first_rate(total_steps):
        w = torch.zeros(3, requires_grad=True)
        scheduler = hq.QuantumLayerwiseLR(Adam([w]), total_steps=total_steps)
        return run(scheduler, w.sum, 1).history[0].value["group 0"]

    assert first_rate(8000) == pytest.approx(first_rate(100) / 4, rel=0.02)


def test_neither_large_weights_nor_idle_rows_earn_an_embedding_a_higher_rate():
    torch.manual_seed(0)
    table, head = nn.Embedding(5000, 4), nn.Linear(4, 300, bias=False)
    model, rows = nn.Sequential(table, head), torch.arange(8)
    least = head.weight.detach().square().mean().sqrt().item()
    scheduler = schedule(model, total_steps=100)
    run(scheduler, lambda: model(rows).mean(), 1)
    of_table, of_head = scheduler.history[0].value.values()
    assert of_head / 2 < of_table <= 0.15 * least


def test_sgd_lets_a_damped_layer_grow():
    model, loss = small()
    model[0].register_forward_hook(lambda _, __, output: output / 30)
    first = model[0].weight.norm().item()
    run(schedule(model, SGD, total_steps=200), loss, 200)
    assert model[0].weight.norm() > 10 * first
    assert loss() < 0.1


def test_a_surge_of_the_gradient_is_clipped_and_measured():
    model, loss = small()
    scheduler = run(schedule(model, SGD, every=50), loss, 40)
    before, count = nn.utils.parameters_to_vector(model.parameters()), len(scheduler.history)
    run(scheduler, lambda: 1e4 * loss(), 1, loss)
    assert (nn.utils.parameters_to_vector(model.parameters()) - before).norm() < 1
    assert len(scheduler.history) == count + 1


def test_rates_that_collapse_warn_once():
    model, loss = small()
    scheduler = run(schedule(model, every=1), loss, 3)
    with pytest.warns(hq.AccuracyWarning, match="have fallen from") as caught:
        run(scheduler, loss, 12, lambda: math.nan)
    assert len(caught) == 1


@pytest.mark.parametrize("kind", [SGD, Adam])
def test_weights_that_are_no_numbers_warn_once(kind):
    model, loss = small()
    scheduler = run(schedule(model, kind), loss, 20)
    weight = next(model.parameters())
    weight.detach().fill_(math.nan)
    with pytest.warns(hq.AccuracyWarning, match="weights are no longer finite") as caught:
        run(scheduler, weight.sum, 15)  # its gradient is finite, so no step is skipped
    assert len(caught) == 1


@pytest.mark.parametrize(("asked", "share"), [(None, 1 / 8), (80, 1)])
def test_an_explicit_total_steps_wins_over_a_checkpoints(asked, share):
    model, loss = small()
    first = run(schedule(model, total_steps=20, every=1), loss, 18)
    second = hq.QuantumLayerwiseLR(first.optimizer, model, total_steps=asked)
    second.load_state_dict(first.state_dict())
    del first
    last = run(second, loss, 1).history[-1]
    assert last.rate["0"] == pytest.approx(share * last.value["0"])


def test_running_past_the_end_warns_once():
    model, loss = small()
    scheduler = run(schedule(model, total_steps=5), loss, 5)
    with pytest.warns(hq.AccuracyWarning, match="past total_steps=5") as caught:
        run(scheduler, loss, 5)
    assert len(caught) == 1


def test_a_wrapper_that_takes_no_hooks_is_refused():
    class Private(torch.optim.Optimizer):
        def __init__(self, inner):
            self.param_groups = inner.param_groups

    with pytest.raises(hq.InputError, match=r"Private takes no hooks.*that it wraps"):
        hq.QuantumLayerwiseLR(Private(Adam(mlp().parameters())))
