"""Programs whose results at commit a803ac4 are kept in samples/. Run as a script, it saves them."""

import json
import pickle
import sys
from functools import partial
from pathlib import Path

import torch
from torch.nn.functional import mse_loss
from torch.optim import lr_scheduler as schedules

import hybridqml as hq

X = torch.sin(torch.arange(60.0, dtype=torch.float64) ** 2).reshape(20, 3) * torch.tensor([1, 2, 4])
Y = X.sum(dim=1, keepdim=True) + torch.cos(torch.arange(20.0))[:, None]
RULES = {
    "polyak": lambda optimizer, _: hq.QuantumPolyakLR(optimizer, hq.LeastSquares(X, Y)),
    "adaptive": lambda optimizer, _: hq.QuantumAdaptiveLR(
        optimizer, hq.LeastSquares(X, Y), every=3
    ),
    "layerwise": partial(hq.QuantumLayerwiseLR, total_steps=12, every=3),
}
OTHERS = {
    "decay": partial(schedules.ExponentialLR, gamma=0.8),
    "warm-up": partial(schedules.LinearLR, start_factor=0.25, total_iters=4),
}
CHAINS = [
    f"{first}, {second}"
    for rule in RULES
    for other in OTHERS
    for first, second in ((rule, other), (other, rule))
]


def build(chain):
    """Return a model, its optimizer, and two schedulers in a chain."""
    model = torch.nn.Linear(3, 1, dtype=torch.float64)
    torch.nn.utils.vector_to_parameters(torch.full([4], 0.1).double(), model.parameters())
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    links = [
        RULES[name](optimizer, model) if name in RULES else OTHERS[name](optimizer)
        for name in chain.split(", ")
    ]
    return model, optimizer, schedules.ChainedScheduler(links)


def train(model, optimizer, scheduler, steps):
    """Return, for each step, the rate that it took and the rate that a logger saw afterwards."""

    def closure():
        optimizer.zero_grad()
        (loss := mse_loss(model(X), Y)).backward()
        return loss

    rates = []
    for _ in range(steps):
        before = model.weight.detach().clone()
        optimizer.step(closure)
        taken = (before - model.weight).norm() / model.weight.grad.norm()
        scheduler.step()
        rates.append([taken.item(), optimizer.param_groups[0]["lr"]])
    return rates


def race(folder):
    model = partial(torch.nn.Linear, 3, 1)
    return hq.compare_schedulers(model, mse_loss, X, Y, steps=5, rates=[0.1], checkpoint=folder)


if __name__ == "__main__":
    samples, halfway = Path(sys.argv[1]), {}
    for chain in CHAINS:
        train(*(parts := build(chain)), 5)
        halfway[chain] = parts, [part.state_dict() for part in parts]
    (samples / "chains_v1.pkl").write_bytes(pickle.dumps(halfway))
    rates = {chain: train(*build(chain), 10) for chain in CHAINS}
    (samples / "chains_v1.json").write_text(json.dumps(rates))
    race(samples / "network_sweep_v1")
