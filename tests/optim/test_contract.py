"""What torch and its users expect of any scheduler. All of ours pass it."""

import copy
import gc
import io
import json
import pickle
import weakref
from functools import partial

import numpy as np
import pytest
import torch
from problems import SAMPLES, gap_function, regression, state_of, take_step, weights_of, zero_model
from torch.nn.functional import mse_loss
from torch.optim.lr_scheduler import ChainedScheduler, ExponentialLR, LinearLR, SequentialLR

import hybridqml as hq
from hybridqml.backend import Sampler

X, Y, _ = regression("iris")
PROBLEM = hq.LeastSquares(X, Y)
RULES = {
    "polyak": hq.QuantumPolyakLR,
    "adaptive": partial(hq.QuantumAdaptiveLR, every=2),
    "layerwise": partial(hq.QuantumLayerwiseLR, every=2),
    "overlap": partial(hq.QuantumOverlapLR, total_steps=15, every=1),
}
with_a_problem = pytest.mark.parametrize("rule", ["polyak", "adaptive"])


@pytest.fixture(params=RULES)
def rule(request):
    return request.param


class Loop:
    def __init__(self, rule, shots=20_000, seed=0, groups=None, **sgd):
        self.model = zero_model(4)
        parameters = self.model.parameters() if groups is None else groups(self.model)
        self.optimizer = torch.optim.SGD(parameters, **{"lr": 0.05, "momentum": 0.5} | sgd)
        backend = hq.Backend(shots=shots, seed=seed)
        self.subject = {"layerwise": self.model, "overlap": state_of(self.model)}.get(rule, PROBLEM)
        self.scheduler = self.quantum = RULES[rule](self.optimizer, self.subject, backend=backend)

    def loss(self):
        return mse_loss(self.model(X), Y)

    def closure(self):
        self.optimizer.zero_grad()
        (loss := self.loss()).backward()
        return loss

    def step(self):
        # torch's wrappers pass no closure on, so under them it goes to the optimizer.
        if self.subject is self.model and self.scheduler is not self.quantum:
            self.optimizer.step(self.closure)
        else:
            self.closure()
            self.optimizer.step()
        self.schedule()

    def schedule(self):
        takes_closure = isinstance(self.scheduler, hq.QuantumLayerwiseLR)
        self.scheduler.step(*[self.loss] * takes_closure)

    def run(self, steps):
        rates = []
        for _ in range(steps):
            self.step()
            rates.append([float(rate) for rate in self.scheduler.get_last_lr()])
        return rates

    def warmed_up(self):
        warm_up = LinearLR(self.optimizer, start_factor=0.25, total_iters=3)
        self.scheduler = SequentialLR(self.optimizer, [warm_up, self.quantum], milestones=[3])
        return self

    def saved(self):
        parts = self.model, self.optimizer, self.scheduler
        torch.save([part.state_dict() for part in parts], file := io.BytesIO())
        return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def assert_same_training(loop, reference, steps=4, rel=1e-3):
    found, expected = (np.array(each.run(steps))[:, 0] for each in (loop, reference))
    assert found == pytest.approx(expected, rel=rel)
    assert weights_of(loop.model) == pytest.approx(weights_of(reference.model), rel=rel, abs=1e-4)
    assert len(loop.quantum.history) == len(reference.quantum.history) > 0


def test_building_and_asking_run_no_circuit(rule, monkeypatch):
    monkeypatch.setattr(Sampler, "exact", lambda *_: pytest.fail("a circuit ran"))
    loop = Loop(rule)
    assert isinstance(loop.scheduler, torch.optim.lr_scheduler.LRScheduler)
    assert loop.scheduler.get_last_lr() == [0.05]
    assert RULES[rule](loop.optimizer, loop.subject, last_epoch=0).last_epoch == 1


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["plain", "tensor rate", "warm-up", "unseeded"])
def test_resuming_from_every_step_in_either_order(rule, variant):
    def build(seed):
        options = {"lr": torch.tensor(0.05)} if variant == "tensor rate" else {}
        loop = Loop(rule, seed=None if variant == "unseeded" else seed, **options)
        return loop.warmed_up() if variant == "warm-up" else loop

    original, checkpoints, rates = build(0), [], []
    for _ in range(6):
        checkpoints.append(original.saved())
        rates += original.run(1)
    for step, states in enumerate(checkpoints):
        resumed = build(99)
        pairs = list(
            zip((resumed.model, resumed.optimizer, resumed.scheduler), states, strict=True)
        )
        for part, state in pairs[:: (-1) ** step]:
            part.load_state_dict(state)
        assert resumed.run(6 - step) == rates[step:]
        assert resumed.quantum.history == original.quantum.history


def test_a_version_2_layerwise_checkpoint_opens():
    sample, scheduler = (
        json.loads((SAMPLES / "layerwise_v2.json").read_text()),
        Loop("layerwise").scheduler,
    )
    scheduler.load_state_dict(sample)
    assert scheduler.state_dict() == sample


def test_a_version_1_checkpoint_opens(rule):
    sample = json.loads((SAMPLES / f"{rule}_v1.json").read_text())
    scheduler = Loop(rule).scheduler
    scheduler.load_state_dict(sample)
    found = scheduler.state_dict()
    if rule == "layerwise":  # version 2 sums other things, and starts those anew
        assert found["memory"]["rates"] == sample["memory"]["rates"]
        found |= {"format_version": 1, "memory": sample["memory"]}
    assert found == sample
    assert scheduler.history[0].shots == (40_000 if rule == "layerwise" else 20_000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "Upgrade"),
        ({"rule": "other"}, "not the state"),
        ({"history": [{}]}, "damaged"),
    ],
)
def test_a_bad_checkpoint_changes_nothing(rule, change, message):
    source, target = Loop(rule), Loop(rule)
    source.run(2)
    before = target.scheduler.state_dict()
    with pytest.raises(hq.InputError, match=message):
        target.scheduler.load_state_dict(source.scheduler.state_dict() | change)
    assert target.scheduler.state_dict() == before


@pytest.mark.filterwarnings("ignore:Seems like `optimizer.step")
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda loop: pickle.loads(pickle.dumps(loop))])
def test_copies_train_alike_and_apart(rule, clone):
    loop = Loop(rule)
    loop.run(2)
    twin = clone(loop)
    assert twin.run(3) == loop.run(3)
    assert twin.scheduler.history == loop.scheduler.history


def test_it_is_freed_without_the_garbage_collector(rule):
    take_step(zero_model(4), torch.optim.SGD(zero_model(4).parameters()), None, X, Y)
    gc.disable()
    try:
        loop = Loop(rule)
        loop.run(2)
        references = weakref.ref(loop.scheduler), weakref.ref(loop.optimizer)
        del loop
        assert [reference() for reference in references] == [None, None]
    finally:
        gc.enable()


def test_a_tensor_rate_is_filled_in_place(rule):
    rate = torch.tensor(0.05)
    loop = Loop(rule, shots=None, lr=rate)
    assert_same_training(loop, Loop(rule, shots=None))
    assert loop.optimizer.param_groups[0]["lr"] is rate


@with_a_problem
def test_groups_in_any_order(rule):
    loop = Loop(rule, None, groups=lambda m: [{"params": [m.bias]}, {"params": [m.weight]}])
    assert_same_training(loop, Loop(rule, None))


@with_a_problem
def test_groups_keep_their_ratio(rule):
    loop = Loop(rule, groups=lambda m: [{"params": [m.weight]}, {"params": [m.bias], "lr": 0.1}])
    weight, bias = np.array(loop.run(12)).T
    assert bias == pytest.approx(2 * weight)
    assert gap_function(X, Y)(loop.model) < 0.02


def test_a_group_added_later(rule):
    loop = Loop(rule, groups=lambda model: [model.weight])
    loop.run(1)
    loop.optimizer.add_param_group({"params": [loop.model.bias]})
    assert len(loop.run(12)[-1]) == len(loop.scheduler.base_lrs) == 2
    assert gap_function(X, Y)(loop.model) < 0.05


@pytest.mark.parametrize("by_keyword", [False, True])
def test_closures(rule, by_keyword):
    loop = Loop(rule)

    def step():
        take = loop.optimizer.step
        assert (take(closure=loop.closure) if by_keyword else take(loop.closure)) > 0
        loop.scheduler.step()

    loop.step = step
    assert_same_training(loop, Loop(rule), rel=0)


def test_it_waits_for_a_warm_up(rule):
    loop = Loop(rule).warmed_up()
    assert np.ravel(loop.run(2)) == pytest.approx([0.025, 0.0375])
    loop.run(1)
    assert loop.quantum.history == []
    loop.run(1)
    assert len(loop.quantum.history) == 1


def test_a_classical_scheduler_can_follow(rule):
    loop = Loop(rule)
    decay = ExponentialLR(loop.optimizer, 0.5)
    loop.scheduler = SequentialLR(loop.optimizer, [loop.quantum, decay], milestones=[3])
    assert np.ravel(loop.run(5))[2:] == pytest.approx([0.05, 0.025, 0.0125])


@pytest.mark.parametrize("rule", ["adaptive", "layerwise"])
def test_it_chains(rule):
    chained, alone = Loop(rule), Loop(rule)
    chained.scheduler = ChainedScheduler([chained.quantum, ExponentialLR(chained.optimizer, 0.5)])
    assert chained.run(1)[0][0] == pytest.approx(alone.run(1)[0][0] / 2)


def test_accumulation(rule):
    loop = Loop(rule, None)

    def step():
        loop.optimizer.zero_grad()
        for rows, targets in zip(X.chunk(3), Y.chunk(3), strict=True):
            (mse_loss(loop.model(rows), targets) / 3).backward()
        loop.optimizer.step()
        loop.schedule()

    loop.step = step
    assert_same_training(loop, Loop(rule, None))


def test_clipping(rule):
    loop = Loop(rule)
    for _ in range(15):
        loop.optimizer.zero_grad()
        mse_loss(loop.model(X), Y).backward()
        torch.nn.utils.clip_grad_norm_(loop.model.parameters(), 1.0)
        loop.optimizer.step()
        loop.schedule()
    assert gap_function(X, Y)(loop.model) < (1e-6 if rule == "polyak" else 0.2)


@pytest.mark.parametrize("fused", [False, True])
def test_grad_scaler_with_skipped_steps(rule, fused):
    loop, scaler = Loop(rule, None, fused=fused), torch.amp.GradScaler("cpu", init_scale=1024)

    def step(factor=1.0):
        loop.optimizer.zero_grad()
        scaler.scale(mse_loss(loop.model(X), Y) * factor).backward()
        scaler.step(loop.optimizer)
        scaler.update()
        loop.schedule()

    loop.step = step
    assert_same_training(loop, Loop(rule, None), steps=3)
    weights, measured = weights_of(loop.model), len(loop.quantum.history)
    for _ in range(4):
        step(float("inf"))
    assert (weights_of(loop.model) == weights).all()
    assert len(loop.quantum.history) == measured
    assert np.isfinite(loop.run(8 if rule == "layerwise" else 3)).all()  # it starts gently
    assert gap_function(X, Y)(loop.model) < 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Guards may run slower")  # torch, on Python 3.13.0
@pytest.mark.parametrize("whole_step", [False, True])
def test_compiled(rule, whole_step):
    loop = Loop(rule, None)
    if whole_step:
        loop.step = torch.compile(loop.step, backend="eager")
    else:
        loop.model = torch.compile(loop.model, backend="aot_eager")
    assert_same_training(loop, Loop(rule, None))


@with_a_problem
def test_stepping_once_per_epoch_with_a_loader(rule):
    loop, data = Loop(rule), torch.utils.data.TensorDataset(X, Y)
    generator = torch.Generator().manual_seed(0)
    for _ in range(6):
        for rows, targets in torch.utils.data.DataLoader(data, 30, True, generator=generator):
            take_step(loop.model, loop.optimizer, None, rows, targets)
        loop.scheduler.step()
    assert len(loop.quantum.history) == (6 if rule == "polyak" else 3)
    assert gap_function(X, Y)(loop.model) < 0.01


@with_a_problem
def test_history_as_a_table_and_a_plot(rule):
    loop = Loop(rule)
    assert loop.scheduler.history.to_frame().empty
    loop.run(5)
    frame = loop.scheduler.history.to_frame()
    assert frame.rate.tolist() == [entry.rate for entry in loop.scheduler.history]
    assert (frame.standard_error > 0).all()
    rates, values = loop.scheduler.history.plot().axes
    assert rates.lines[0].get_ydata().tolist() == frame.rate.tolist()
    assert values.containers[0].has_yerr


def test_it_prints_nothing_and_leaves_global_generators_alone(rule, capfd):
    loop = Loop(rule, seed=None)
    states = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    loop.run(2)
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()  # noqa: NPY002
    assert tuple(capfd.readouterr()) == ("", "")


@with_a_problem
@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (hq.LeastSquares(X[:, :3], Y), r"do not fit.*nn.Linear\(3, 1\)"),
        (hq.LeastSquares(X * torch.tensor([1, 1, 1, 1e7]), Y), "ill-conditioned"),
        ((X, Y), "must be a LeastSquares"),
    ],
)
def test_a_refusal_leaves_the_optimizer_as_it_was(rule, problem, message):
    optimizer = torch.optim.SGD(zero_model(4).parameters(), lr=0.1)
    before = optimizer.state_dict(), set(vars(optimizer))
    with pytest.raises(hq.HybridQMLError, match=message):
        RULES[rule](optimizer, problem)
    assert (optimizer.state_dict(), set(vars(optimizer))) == before


def rate_taken(loop):
    """Take a step of SGD alone, and return its rate."""
    before = loop.model.weight.detach().clone()
    loop.optimizer.step(loop.closure)
    return ((before - loop.model.weight).norm() / loop.model.weight.grad.norm()).item()


@pytest.mark.parametrize("factor", [0.8, 0.1**0.1, 1 / np.pi])
@pytest.mark.parametrize("rule", ["polyak", "layerwise", "overlap"])
def test_a_successor_builds_on_the_users_rate_whatever_its_factor(rule, factor):
    loop = Loop(rule, momentum=0, lr=0.01)
    loop.run(3)
    rate_taken(loop)
    successor = torch.optim.lr_scheduler.MultiplicativeLR(loop.optimizer, lambda _: factor)
    for power in (1, 2):
        successor.step()
        assert rate_taken(loop) == pytest.approx(0.01 * factor**power, rel=1e-3)


@pytest.mark.parametrize("rule", ["polyak", "layerwise", "overlap"])
def test_a_rate_that_is_set_by_hand_stays(rule):
    loop = Loop(rule, momentum=0)
    loop.run(3)
    loop.optimizer.param_groups[0]["lr"] = 0.002
    rate_taken(loop)
    assert [rate_taken(loop), rate_taken(loop)] == pytest.approx([0.002] * 2, rel=1e-2)


@pytest.mark.parametrize("ours_first", [False, True])
@pytest.mark.parametrize("rule", ["polyak", "layerwise"])
def test_any_chained_factor_scales_the_measured_rate(rule, ours_first):
    loop, factor = Loop(rule, momentum=0), 0.1**0.1
    links = [ExponentialLR(loop.optimizer, factor), loop.quantum][:: -1 if ours_first else 1]
    loop.scheduler = ChainedScheduler(links)
    loop.run(3)
    taken = rate_taken(loop)
    measured = loop.quantum.history[-1]
    if rule == "layerwise":  # its history is as of its last measurement, and its decay goes on
        settling = ((100 + measured.step) / 103) ** 0.5
        assert taken == pytest.approx(factor**3 * settling * max(measured.rate.values()), rel=1e-3)
    else:
        assert taken == pytest.approx(factor**3 * measured.rate, rel=1e-3)
