"""Adam and SGD on a grid of rates and decays, with all runs as the rows of one batch."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch

import hybridqml as hq
from benchmarks.circuit_tasks import Problem

# Each optimizer's first rates, as half-decades.
_RATES = {"Adam": range(-4, 1), "SGD": range(-4, 2), "SGD with momentum": range(-5, 1)}
_MOMENTUM, _BETAS = 0.7, (0.9, 0.999)
_GROWTH, _AVERAGED = 5.0, 0.4


class Setting(NamedTuple):
    """An optimizer, its rate as a number of half-decades, and whether a cosine decays that."""

    optimizer: str
    level: int
    decays: bool

    def __str__(self) -> str:
        return f"{self.optimizer} at {10 ** (self.level / 2):.2g}" + ", cosine" * self.decays


def qnode_of(problem: Problem, shots: int | None, **options: Any) -> qml.QNode:
    """Return the QNode, which takes a row of angles or a batch. A classifier has all its data."""

    def circuit(angles: torch.Tensor) -> Any:
        if problem.data is None:
            problem.gates(angles)
        else:
            rows = angles.reshape(-1, problem.size)
            inputs = np.tile(problem.data[0], (len(rows), 1))
            problem.gates(rows.repeat_interleave(len(problem.data[0]), dim=0), inputs)
        return qml.expval(problem.observable)

    return qml.QNode(circuit, hq.Device(**options), shots=shots)


def losses_of(problem: Problem, outputs: torch.Tensor) -> torch.Tensor:
    """Return the loss of each row of angles."""
    if problem.data is None:
        return outputs
    labels = torch.tensor(problem.data[1])
    return (outputs.reshape(-1, len(labels)) - labels).square().mean(dim=1)


def errors_of(problem: Problem, angles: Any, **options: Any) -> np.ndarray:
    """Return the exact error of each row of angles, under any noise of the device."""
    outputs = qnode_of(problem, None, **options)(torch.as_tensor(angles))
    return np.maximum(losses_of(problem, outputs).numpy() - problem.floor(), 1e-12)


def budget_of(problem: Problem, steps: int, shots: int, **options: Any) -> int:
    """Return the shots of so many values and gradients."""
    angles = torch.tensor(problem.start(0), requires_grad=True)
    return steps * hq.plan(qnode_of(problem, shots, **options))(angles).shots


def best_of_grid(
    problem: Problem,
    steps: int,
    shots: int,
    seeds: int,
    with_our_aids: bool = False,
    **options: Any,
) -> tuple[Setting, np.ndarray]:
    """Return the setting with the least median error, and its errors.

    The grid grows while the winner is at an end of it. `with_our_aids` lets the shots grow over the
    run, and takes the mean of the last angles.
    """
    found: dict[Setting, np.ndarray] = {}
    waiting = [Setting(o, *each) for o in _RATES for each in product(_RATES[o], (False, True))]
    while waiting:
        angles = _trained(problem, waiting, steps, shots, seeds, with_our_aids, options)
        found |= zip(waiting, errors_of(problem, angles, **options).reshape(-1, seeds), strict=True)
        best = min(found, key=lambda each: np.median(found[each]))
        neighbours = (best._replace(level=best.level + step) for step in (-1, 1))
        waiting = [each for each in neighbours if each not in found]
    return best, found[best]


def _trained(
    problem: Problem,
    settings: list[Setting],
    steps: int,
    shots: int,
    seeds: int,
    with_our_aids: bool,
    options: dict[str, Any],
) -> torch.Tensor:
    starts = torch.tensor(np.array([problem.start(seed) for seed in range(seeds)]))
    parts = [starts.clone().requires_grad_() for _ in settings]
    optimizers = list(map(_optimizer, settings, parts))
    growth = np.geomspace(1, _GROWTH if with_our_aids else 1, steps)
    counts = np.maximum(shots * growth / growth.mean(), 1).astype(int)
    qnode, total = qnode_of(problem, shots, seed=0, **options), torch.zeros(())
    averaged = range(steps - round(_AVERAGED * steps) if with_our_aids else steps - 1, steps)
    for step, count in enumerate(counts.tolist()):
        losses_of(problem, qml.set_shots(qnode, count)(torch.cat(parts))).sum().backward()
        for setting, optimizer in zip(settings, optimizers, strict=True):
            decay = (1 + np.cos(np.pi * step / steps)) / 2 if setting.decays else 1
            optimizer.param_groups[0]["lr"] = decay * 10 ** (setting.level / 2)
            optimizer.step()
            optimizer.zero_grad()
        if step in averaged:
            total = total + count * torch.cat(parts).detach()
    return total / counts[averaged].sum()


def _optimizer(setting: Setting, angles: torch.Tensor) -> torch.optim.Optimizer:
    if setting.optimizer == "Adam":
        return torch.optim.Adam([angles], betas=_BETAS)
    return torch.optim.SGD([angles], momentum=_MOMENTUM * (setting.optimizer != "SGD"))
