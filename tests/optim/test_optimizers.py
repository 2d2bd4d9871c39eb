"""Optimizers that are built or stepped unlike Adam and SGD, and steps that cannot be kept."""

import copy
import math
from functools import partial

import numpy as np
import pennylane as qml
import pytest
import torch
from problems import state_of
from torch import nn
from torch.nn.functional import mse_loss
from torch.optim import ASGD, LBFGS, SGD, Adagrad, Adam, AdamW, Optimizer, RMSprop, Rprop
from torch.optim.lr_scheduler import ChainedScheduler, ExponentialLR, LinearLR

import hybridqml as hq

X = torch.cos(torch.arange(48.0, dtype=torch.float64) ** 2).reshape(12, 4)
Y = X @ torch.tensor([[1.0], [-0.5], [0.3], [0.8]]).double() + 0.2
RULES = {
    "polyak": lambda optimizer, _: hq.QuantumPolyakLR(optimizer, hq.LeastSquares(X, Y)),
    "adaptive": lambda optimizer, _: hq.QuantumAdaptiveLR(optimizer, hq.LeastSquares(X, Y)),
    "layerwise": partial(hq.QuantumLayerwiseLR, every=2),
    "overlap": lambda optimizer, model: hq.QuantumOverlapLR(optimizer, state_of(model)),
}
every_rule = pytest.mark.parametrize("rule", RULES)
heavy_ball = partial(SGD, momentum=0.5)
RULES_AND_OPTIMIZERS = [
    *((rule, heavy_ball) for rule in RULES),
    *((rule, kind) for rule in RULES if rule != "polyak" for kind in (AdamW, Adagrad)),
]


class Run:
    """A linear model under a rule, and optionally a warm-up that was built before it."""

    def __init__(self, rule, kind, warm_up=None):
        self.model = nn.Linear(4, 1, dtype=torch.float64)
        nn.utils.vector_to_parameters(torch.full([5], 0.1).double(), self.model.parameters())
        self.optimizer = kind(self.model.parameters(), lr=0.05)
        links = [LinearLR(self.optimizer, warm_up, total_iters=4)] if warm_up else []
        self.quantum = RULES[rule](self.optimizer, self.model)
        self.scheduler = ChainedScheduler([*links, self.quantum]) if links else self.quantum

    def loss(self):
        return mse_loss(self.model(X), Y)

    def backward(self, factor=1.0):
        self.optimizer.zero_grad()
        (loss := factor * self.loss()).backward()
        return loss

    def step(self, factor=1.0, by_closure=True):
        if by_closure:
            self.optimizer.step(partial(self.backward, factor))
            self.scheduler.step()
        else:
            self.backward(factor)
            self.optimizer.step()
            self.scheduler.step(
                *[self.loss] if isinstance(self.quantum, hq.QuantumLayerwiseLR) else []
            )
        return self.weights()

    def weights(self):
        return nn.utils.parameters_to_vector(self.model.parameters()).detach().numpy()

    def path(self, steps, by_closure=True):
        return np.array([self.step(by_closure=by_closure) for _ in range(steps)])

    def state(self):
        return copy.deepcopy(self.optimizer.state_dict()["state"])


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "kind"), RULES_AND_OPTIMIZERS)
@pytest.mark.parametrize(
    ("good_steps", "bad", "by_closure"), [(0, math.nan, False), (2, math.inf, True)]
)
def test_a_gradient_that_is_not_finite_costs_one_step(rule, kind, good_steps, bad, by_closure):
    run, clean = Run(rule, kind), Run(rule, kind)
    run.path(good_steps)
    weights, state = run.weights(), run.state()
    with pytest.warns(hq.AccuracyWarning, match="step was skipped"):
        np.testing.assert_array_equal(run.step(bad, by_closure), weights)
    torch.testing.assert_close(run.state(), state, rtol=0, atol=0)
    assert not run.model.bias.grad.isfinite().any()  # it is left for the user to look at
    np.testing.assert_allclose(run.path(5)[-1], clean.path(good_steps + 5)[-1], atol=0.02)


@pytest.mark.parametrize("kind", [Adam, RMSprop, Adagrad])
def test_a_gradient_whose_square_overflows_costs_one_step(kind):
    run, clean = Run("overlap", kind), Run("overlap", kind)
    weights, state = run.path(2)[-1], run.state()
    with pytest.warns(hq.AccuracyWarning, match="undid the step"):
        np.testing.assert_array_equal(run.step(1e200), weights)
    torch.testing.assert_close(run.state(), state, rtol=0, atol=0)
    np.testing.assert_allclose(run.path(5)[-1], clean.path(7)[-1], atol=0.02)


def test_every_step_that_a_ruined_state_undoes_is_told():
    (run := Run("overlap", Adam)).path(2)
    run.optimizer.state[run.model.bias]["exp_avg"].fill_(math.nan)
    with pytest.warns(hq.AccuracyWarning, match="build the optimizer anew") as caught:
        run.path(3)
    assert len(caught) == 3


def extended(base):
    """Return a subclass whose step calls the base's, which torch has given hooks as well."""

    class Extended(base):
        fails = False

        def step(self, closure=None):
            if self.fails:
                raise KeyboardInterrupt
            return super().step(closure)

    base([torch.zeros(1, requires_grad=True)], lr=0.1)
    return Extended


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "base"), [*((rule, SGD) for rule in RULES), ("overlap", Adam), ("layerwise", Adam)]
)
@pytest.mark.parametrize("by_closure", [False, True])
def test_a_subclass_trains_as_its_base_does(rule, base, by_closure):
    expected = Run(rule, base).path(6, by_closure)
    for kind in (extended(base), extended(extended(base))):
        np.testing.assert_allclose(Run(rule, kind).path(6, by_closure), expected, atol=1e-9)


def test_a_subclass_is_still_steered_after_a_step_that_raised():
    (run := Run("layerwise", extended(Adam))).path(2)
    run.optimizer.fails = True
    with pytest.raises(KeyboardInterrupt):
        run.step()
    run.optimizer.fails = False
    np.testing.assert_allclose(run.path(4), Run("layerwise", Adam).path(6)[2:], atol=1e-9)


def with_early_state(make_state):
    """Return an SGD that has state from the start, which its steps do not use."""

    def build(weights, lr):
        optimizer = SGD(weights, lr)
        for weight in optimizer.param_groups[0]["params"]:
            optimizer.state[weight].update(make_state(weight.detach()))
        return optimizer

    return build


@every_rule
@pytest.mark.parametrize(
    "make_state",
    [
        lambda weight: {},
        lambda weight: {"step": 0, "sum": torch.full_like(weight, 0.1)},
        lambda weight: {"average": torch.zeros_like(weight), "start": weight.clone()},
    ],
    ids=["looked at", "counted", "not counted"],
)
def test_state_before_the_first_step_leaves_a_warm_up_as_it_is(rule, make_state):
    found = Run(rule, with_early_state(make_state), warm_up=0.02).path(6)
    np.testing.assert_allclose(found, Run(rule, SGD, warm_up=0.02).path(6), atol=1e-9)


@pytest.mark.parametrize("rule", ["layerwise", "overlap"])
@pytest.mark.parametrize("accumulator", [0.0, 0.1])
def test_adagrad_warms_up_as_rmsprop_does(rule, accumulator):
    kinds = partial(Adagrad, initial_accumulator_value=accumulator), RMSprop
    runs = [Run(rule, kind, warm_up=0.02) for kind in kinds]
    if rule == "layerwise":
        assert runs[0].optimizer.param_groups[0]["lr"] == pytest.approx(0.02 * 0.05)
    lengths = [np.linalg.norm(run.step() - 0.1) for run in runs]
    assert lengths[0] == pytest.approx(lengths[1], rel=0.5)


@pytest.mark.parametrize("kind", [Adagrad, heavy_ball])
def test_a_loaded_optimizer_does_not_keep_a_finished_decay(kind):
    model = Run("adaptive", SGD).model
    decay = ExponentialLR(used := kind(model.parameters(), lr=0.05), 0.01)
    mse_loss(model(X), Y).backward()
    used.step(), decay.step()
    (loaded := kind(model.parameters(), lr=0.05)).load_state_dict(used.state_dict())
    assert hq.QuantumLayerwiseLR(loaded).get_last_lr() == [0.05]


class Descent(Optimizer):
    """Gradient descent from another library."""

    def __init__(self, weights, lr):
        super().__init__(weights, {"lr": lr})

    def rate_of(self, group):
        return group["lr"]

    @torch.no_grad()
    def step(self, closure=None):
        loss = closure and torch.enable_grad()(closure)()
        for group in self.param_groups:
            rate = self.rate_of(group)
            for weight in group["params"]:
                weight -= rate * weight.grad
        return loss


class AtItsFirstRate(Descent):
    def rate_of(self, group):
        return self.defaults["lr"]


class AtTheRateBefore(Descent):
    def rate_of(self, group):
        rate, group["last"] = group.get("last", group["lr"]), group["lr"]
        return rate


class SGDAtItsOwnRate(SGD):
    def step(self, closure=None):
        self.param_groups[0]["lr"] = self.defaults["lr"]
        return super().step(closure)


class ASGDWithACallback(ASGD):
    def __init__(self, weights, lr):
        super().__init__(weights, lr)
        self.callback = lambda: pytest.fail("The real training was reached.")

    def step(self, closure=None):
        self.callback()
        return super().step(closure)


@pytest.mark.parametrize(
    ("rule", "kind", "fault"),
    [
        *((rule, SGDAtItsOwnRate, "ignores") for rule in RULES),
        *((rule, AtItsFirstRate, "ignores") for rule in RULES if rule != "polyak"),
        ("adaptive", Rprop, "ignores"),
        *(("layerwise", kind, "late") for kind in (ASGD, ASGDWithACallback, AtTheRateBefore)),
    ],
)
def test_a_step_that_does_not_follow_the_rate_is_refused_at_once(rule, kind, fault):
    model = nn.Linear(4, 1, dtype=torch.float64)
    optimizer = kind(model.parameters(), lr=0.05)
    before = copy.deepcopy((optimizer.state_dict(), model.bias.item()))
    with pytest.raises(hq.InputError, match=f"{kind.__name__} does not follow its rate.*{fault}"):
        RULES[rule](optimizer, model)
    assert (optimizer.state_dict(), model.bias.item()) == before
    assert model.bias.grad is None


@pytest.mark.parametrize(
    ("rule", "kind"), [("layerwise", Descent), ("overlap", Descent), ("overlap", AtTheRateBefore)]
)
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_another_librarys_optimizer_is_steered(rule, kind, scale):
    runs = Run(rule, kind), Run(rule, SGD)
    if rule == "overlap":
        found, expected = ([run.step(scale) for _ in range(8)] for run in runs)
        np.testing.assert_allclose(found, expected, atol=1e-6)
    else:
        assert mse_loss(runs[0].model(X), Y) > 0.1
        for _ in range(40):
            runs[0].step(scale)
        assert runs[0].loss() < 0.01


@pytest.mark.parametrize("waits", [1, 4])
def test_an_optimizer_that_waits_before_its_first_step_keeps_its_trial_rate(waits):
    seen = []

    class Waiting(Descent):
        """It starts as schedule-free RAdam does."""

        def rate_of(self, group):
            seen.append(group["lr"])
            group["calls"] = group.get("calls", 0) + 1
            return group["lr"] if group["calls"] > waits else 0.0

    run = Run("overlap", Waiting)
    seen.clear()  # the scheduler has stepped a copy
    path = run.path(waits + 1)
    assert len(set(seen)) == 1
    np.testing.assert_allclose(path[-1], Run("overlap", SGD).step(), atol=1e-9)


@pytest.mark.parametrize("kind", [ASGD, LBFGS, partial(LBFGS, line_search_fn="strong_wolfe")])
def test_the_adaptive_rule_takes_any_optimizer_that_its_rate_reaches(kind):
    before = (run := Run("adaptive", kind)).loss().item()
    run.path(12)
    assert run.loss() < before / 2


@qml.qnode(qml.device("default.qubit"))
def energy(first, second, data=0.0):
    qml.RX(first[0] + data, 0), qml.RY(second[0], 0)
    return qml.expval(qml.Z(0))


def train_circuit(arguments, steps=30):
    """Train two angles, one of them scaled, and a bias. `arguments` gets the scheduler's."""
    first, second, bias = (torch.tensor([x], requires_grad=True) for x in (0.3, 0.004, 0.5))
    optimizer = Adam([{"params": [first, bias]}, {"params": [second]}])
    scheduler = hq.QuantumOverlapLR(optimizer, energy, total_steps=steps)
    for _ in range(steps):
        optimizer.zero_grad()
        used = 50 * second
        (energy(first, used, torch.tensor(0.1)) + bias.square().sum()).backward()
        optimizer.step()
        with torch.no_grad():
            logged = energy(first, 50 * second, 0.1)
        scheduler.step(first, arguments(second, used), torch.tensor(0.1))
    return logged.item()


@pytest.mark.parametrize(
    "arguments",
    [
        torch.no_grad()(lambda second, used: 50 * second),
        lambda second, used: 50 * second.detach(),
        lambda second, used: [50 * second.item()],
        lambda second, used: used,
    ],
    ids=["no_grad", "detached", "a list of numbers", "used up by backward"],
)
def test_a_tensor_whose_graph_is_lost_is_named(arguments):
    with pytest.warns(
        hq.AccuracyWarning, match=r"through param_groups\[1\]\S+ of \S+ \S+ which"
    ) as told:
        train_circuit(arguments, 7)
    assert len(told) == 1


def test_a_bias_and_data_are_not_taken_for_a_lost_graph():
    assert train_circuit(lambda second, used: 50 * second) == pytest.approx(-1, abs=0.02)


def test_a_layer_that_feeds_the_circuit_is_named():
    def circuit(inputs, weights):
        qml.RX(inputs[..., 0], 0), qml.RY(weights[0], 0)
        return qml.expval(qml.Z(0))

    torch.manual_seed(0)
    layer = qml.qnn.TorchLayer(qml.QNode(circuit, qml.device("default.qubit")), {"weights": (1,)})
    model = nn.Sequential(nn.Linear(4, 1, bias=False), layer)
    scheduler = hq.QuantumOverlapLR(optimizer := Adam(model.parameters()), layer)
    model(X.float()).sum().backward()
    optimizer.step()
    with pytest.warns(hq.AccuracyWarning, match=r"shape \(1, 4\).*QuantumLayerwiseLR"):
        scheduler.step()
