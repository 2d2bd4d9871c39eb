"""How often a scheduler leaves training over a tenth worse off, and does not say why."""

import os
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import torch
from torch.nn.functional import mse_loss
from torch.optim import SGD, Adam
from torch.optim.lr_scheduler import (
    ChainedScheduler,
    ConstantLR,
    CosineAnnealingLR,
    LinearLR,
    MultiplicativeLR,
    SequentialLR,
)

import hybridqml as hq

ROWS, FEATURES = 128, 4
SEEDS = range(int(os.environ.get("SILENT_LOSS_SEEDS", 16)))
RULES = {
    "polyak": lambda case, optimizer, _: hq.QuantumPolyakLR(optimizer, case.problem),
    "adaptive": lambda case, optimizer, _: hq.QuantumAdaptiveLR(optimizer, case.problem),
    "layerwise": lambda case, optimizer, model: hq.QuantumLayerwiseLR(
        optimizer, model, total_steps=case.turn
    ),
    "layerwise, open-ended": lambda _, optimizer, model: hq.QuantumLayerwiseLR(optimizer, model),
}


def in_turn(optimizer, first, second, steps):
    return SequentialLR(optimizer, [first(), second()], [max(steps // 3, 1)])


# Each takes the optimizer, a maker of the scheduler under test, and the scheduler's steps.
CHAINS = {
    "alone": lambda o, ours, n: ours(),
    "after a warm-up": lambda o, ours, n: in_turn(
        o, partial(LinearLR, o, 0.1, 1, max(n // 3, 1)), ours, n
    ),
    "with a warm-up": lambda o, ours, n: ChainedScheduler([LinearLR(o, 0.1, 1, 4), ours()]),
    "before a decay": lambda o, ours, n: in_turn(
        o, ours, partial(MultiplicativeLR, o, lambda _: 1 - 1 / n), n
    ),
    "before a cosine": lambda o, ours, n: in_turn(o, ours, partial(CosineAnnealingLR, o, n), n),
}


@dataclass
class Case:
    rule: str
    seed: int

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.spread, self.scale = rng.choice([1, 5, 30]), rng.choice([0.03, 1, 5])
        self.offset, self.batch = rng.choice([0, 0, 3]), int(rng.choice([8, 32, ROWS]))
        self.steps = int(rng.choice([96, 192]))
        self.steps_per_call = ROWS // self.batch if rng.random() < 0.4 else 1
        self.chain, self.momentum = rng.choice(list(CHAINS)), float(rng.choice([0, 0.9]))
        self.is_adam = self.rule != "polyak" and rng.random() < 0.3
        units = self.scale * np.geomspace(1, self.spread, FEATURES)
        X = (rng.normal(size=(ROWS, FEATURES)) + self.offset) * units
        y = X @ (rng.normal(size=FEATURES) / units) + 0.5 * rng.normal(size=ROWS)
        self.X, self.y = torch.tensor(X).float(), torch.tensor(y).float()[:, None]
        self.problem = hq.LeastSquares(self.X, self.y)
        steepest = 2 * np.linalg.norm(np.c_[X, np.ones(ROWS)], 2) ** 2 / ROWS
        self.rate = rng.choice([0.03, 0.3]) * (0.3 / units.max() if self.is_adam else 1 / steepest)

    @property
    def turn(self):
        """The calls for which the rule is in charge."""
        calls = self.steps // self.steps_per_call
        first = max(calls // 3, 1)
        return {"after": calls - first, "before": first}.get(self.chain.split()[0], calls)

    def final_loss(self, make_scheduler):
        model = torch.nn.Linear(FEATURES, 1)
        torch.nn.utils.vector_to_parameters(torch.zeros(FEATURES + 1), model.parameters())
        kind = Adam if self.is_adam else partial(SGD, momentum=self.momentum)
        optimizer = kind(model.parameters(), lr=float(self.rate))
        scheduler = make_scheduler(optimizer, model)
        generator = torch.Generator().manual_seed(self.seed)

        def closure(rows):
            optimizer.zero_grad()
            (loss := mse_loss(model(self.X[rows]), self.y[rows])).backward()
            return loss

        for step in range(1, self.steps + 1):
            rows = torch.randperm(ROWS, generator=generator)[: self.batch]
            optimizer.step(partial(closure, rows))
            if scheduler and step % self.steps_per_call == 0:
                scheduler.step()
        return mse_loss(model(self.X), self.y).item()

    def chained(self, make):
        return lambda optimizer, model: CHAINS[self.chain](
            optimizer, partial(make, self, optimizer, model), self.steps // self.steps_per_call
        )

    def outcome(self):
        """Return the loss over that of the same optimizer without the rule, and any warning."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                ours = self.final_loss(self.chained(RULES[self.rule]))
            except hq.LimitError as refusal:
                return np.inf, str(refusal)
        said = " ".join(str(w.message) for w in caught if w.category is hq.AccuracyWarning)
        # What the chain's classical part loses on its own is not the rule's doing.
        classical = self.chained(lambda _, optimizer, __: ConstantLR(optimizer, 1.0))
        return ours / max(self.final_loss(lambda *_: None), self.final_loss(classical)), said


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "share"), [*zip(RULES, (0.02, 0, 0.1, 0.1), strict=True)])
def test_few_runs_end_worse_in_silence_and_none_far_worse(rule, share):
    outcomes = (Case(rule, seed).outcome() for seed in SEEDS)
    silent = [ratio for ratio, said in outcomes if not ratio <= 1.1 and "Quantum" not in said]
    print(f"{rule}: {len(silent)} of {len(SEEDS)}, the worst at {max(silent, default=1):.2f}")  # noqa: T201
    assert len(silent) <= share * len(SEEDS)
    assert all(ratio < 2.5 for ratio in silent)


@pytest.mark.parametrize("by_hand", [True, False])
def test_a_successor_of_the_layerwise_rule_starts_from_the_users_rate(by_hand):
    case, model = Case("layerwise", 0), torch.nn.Linear(FEATURES, 1)
    optimizer, used = Adam(model.parameters(), lr=0.003), []
    scheduler = hq.QuantumLayerwiseLR(optimizer, model, total_steps=10)
    halving = partial(MultiplicativeLR, optimizer, lambda _: 0.5)
    if not by_hand:
        scheduler = SequentialLR(optimizer, [scheduler, halving()], [10])
    optimizer.register_step_post_hook(lambda *_: used.append(optimizer.param_groups[0]["lr"]))

    def closure():
        optimizer.zero_grad()
        (loss := mse_loss(model(case.X), case.y)).backward()
        return loss

    for step in range(1, 13):
        optimizer.step(closure)
        if by_hand and step == 10:
            scheduler = halving()
        scheduler.step()
    assert used[10:] == pytest.approx([0.0015, 0.00075])
