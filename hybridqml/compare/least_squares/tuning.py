"""Searches for the baselines' settings.

They run NumPy models of the optimizers, many settings at once. The winner is then run in torch
like any other method, and only that run is reported.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, logsumexp

from hybridqml._inputs import Array, normalise
from hybridqml.compare.least_squares.task import TARGET, Regression

# Takes the step number and one gradient per candidate, and returns what to subtract.
Update: TypeAlias = Callable[[int, Array], Array]
Settings: TypeAlias = dict[str, Array]

_ROUNDS = 4
_POINTS = {1: 33, 2: 17}  # per axis
_DIVERGED = 1e6
_LONGEST = 2**40


def fewest_constant_steps(task: Regression) -> tuple[float, int]:
    """Return the constant rate that reaches the target soonest on full batches, and its steps."""
    curvatures = task.curvatures
    shares = task.projected**2 / task.start_gap

    def best_after(steps: int) -> tuple[float, float]:
        def log_gap(position: float) -> float:
            factors = np.abs(1 - 2 * expit(position) * curvatures / curvatures[0])
            return float(logsumexp(2 * steps * np.log(factors.clip(1e-150)), b=shares))

        # The gap is convex in the rate, whose best value crowds against the stability limit.
        found = minimize_scalar(log_gap, bounds=(-1, 25), options={"xatol": 1e-9})
        return float(2 * expit(found.x) / curvatures[0]), float(found.fun)

    too_few, enough = 0, _LONGEST
    while enough - too_few > 1:
        steps = (too_few + enough) // 2
        too_few, enough = (
            (too_few, steps) if best_after(steps)[1] <= math.log(TARGET) else (steps, enough)
        )
    return best_after(enough)[0], enough


def tune_constant(task: Regression, budget: int, seed: int) -> dict[str, float]:
    """Return the best constant `lr`."""
    if task.batch_size is None:
        return {"lr": fewest_constant_steps(task)[0]}

    def settings(position: Array) -> Settings:
        return {"lr": 2 * expit(position) / task.curvatures[0]}

    return _search(task, budget, seed, [(-10, 4)], settings, lambda lr: lambda _, g: lr * g)


def tune_momentum(task: Regression, budget: int, seed: int) -> dict[str, float]:
    """Return the best constant `lr` and `momentum`."""
    curvatures = task.curvatures

    def settings(position: Array, friction: Array) -> Settings:
        momentum = 1 - 10**friction
        return {"lr": 2 * (1 + momentum) * expit(position) / curvatures[0], "momentum": momentum}

    def heavy_ball(lr: Array, momentum: Array) -> Update:
        buffer = np.zeros((len(lr), task.unknowns))

        def update(step: int, gradient: Array) -> Array:
            buffer[:] = momentum * buffer + gradient
            return lr * buffer

        return update

    least_friction = math.log10(math.sqrt(curvatures[-1] / curvatures[0]) / 2)
    return _search(task, budget, seed, [(-12, 8), (least_friction, 0)], settings, heavy_ball)


def tune_step_decay(task: Regression, budget: int, seed: int) -> dict[str, float]:
    """Return the best first `lr`, and the `period` after which it halves."""

    def halving(lr: Array, period: Array) -> Update:
        return lambda step, gradient: lr * 0.5 ** (step // period) * gradient

    return _tune_schedule(task, budget, seed, halving)


def tune_cosine(task: Regression, budget: int, seed: int) -> dict[str, float]:
    """Return the best first `lr`, and the `period` in which it falls to zero."""

    def cosine(lr: Array, period: Array) -> Update:
        return lambda step, gradient: lr * np.cos(np.pi / 2 * step / period) ** 2 * gradient

    return _tune_schedule(task, budget, seed, cosine)


def tune_adaptive(
    task: Regression, budget: int, seed: int, beta: float, every: int
) -> dict[str, float]:
    """Return `QuantumAdaptiveLR`'s best first `lr`. The model's distances are exact."""
    solution = normalise(np.linalg.lstsq(task.factor, task.projected)[0])[0]

    def settings(log_rate: Array) -> Settings:
        return {"lr": 2 * 10**log_rate / task.curvatures[0]}

    def shrinking(lr: Array) -> Update:
        rates, weights = lr.copy(), np.zeros((len(lr), task.unknowns))

        def update(step: int, gradient: Array) -> Array:
            weights[:] -= (move := rates * gradient)
            if step % every == 0:
                cosines = np.abs(weights @ solution) / np.linalg.norm(weights, axis=1)
                rates[:, 0] /= 1 + (1 - np.sqrt((1 - cosines).clip(0))) * beta
            return move

        return update

    # It stops for good once the rate has shrunk by a factor of some ten thousand.
    return _search(task, min(budget, 1_000), seed, [(-2.4, 0.6)], settings, shrinking)


def tune_adam(task: Regression, budget: int, seed: int) -> dict[str, float]:
    """Return Adam's best `lr` and `beta1`."""
    distance = np.linalg.norm(task.projected / np.sqrt(task.curvatures / 2))

    def settings(log_rate: Array, friction: Array) -> Settings:
        return {"lr": 10**log_rate * distance, "beta1": 1 - 10**friction}

    def adam(lr: Array, beta1: Array) -> Update:
        mean, square = np.zeros((2, len(lr), task.unknowns))

        def update(step: int, gradient: Array) -> Array:
            mean[:] = beta1 * mean + (1 - beta1) * gradient
            square[:] = 0.999 * square + 0.001 * gradient**2
            spread = np.sqrt(square / (1 - 0.999 ** (step + 1))) + 1e-8
            return lr / (1 - beta1 ** (step + 1)) * mean / spread

        return update

    return _search(task, budget, seed, [(-4, 1), (-2.5, 0)], settings, adam)


def _tune_schedule(
    task: Regression, budget: int, seed: int, model: Callable[..., Update]
) -> dict[str, float]:
    # A rate that decays may start above the stability limit of 2 / curvature.
    def settings(log_rate: Array, log_period: Array) -> Settings:
        return {"lr": 2 * 10**log_rate / task.curvatures[0], "period": np.round(10**log_period)}

    boxes = [[(-2.4, 0.6), (0.0, math.log10(budget) + 0.5)]]
    if task.batch_size is None:
        # Two narrow valleys pay: a short cycle, and a slow decay from just above the limit.
        steps = math.log10(min(fewest_constant_steps(task)[1], budget))
        boxes = [[(-0.6, 0.6), (0.0, 1.2)], [(-0.3, 0.3), (max(steps - 1, 0), steps + 0.8)]]
    winners = [_search(task, budget, seed, axes, settings, model) for axes in boxes]
    stacked = {name: np.array([[winner[name]] for winner in winners]) for name in winners[0]}
    return winners[_race(task, model(**stacked), len(winners), budget, seed)]


def _search(
    task: Regression,
    budget: int,
    seed: int,
    axes: Sequence[tuple[float, float]],
    settings: Callable[..., Settings],
    model: Callable[..., Update],
) -> dict[str, float]:
    """Race a grid of settings, then finer grids around the winner."""
    points = _POINTS[len(axes)]
    low, high = np.array(axes, dtype=float).T
    centre, radius = (low + high) / 2, (high - low) / 2
    for _ in range(_ROUNDS):
        lines = np.linspace(centre - radius, centre + radius, points).clip(low, high).T
        grid = np.array([mesh.ravel() for mesh in np.meshgrid(*lines)])
        candidates = settings(*grid[:, :, None])
        winner = _race(task, model(**candidates), grid.shape[1], budget, seed)
        centre, radius = grid[:, winner], radius * 4 / (points - 1)
    return {name: float(values[winner, 0]) for name, values in candidates.items()}


def _race(task: Regression, update: Update, count: int, budget: int, seed: int) -> int:
    """Return the candidate that reaches the target first, or else ends with the lowest loss."""
    weights = np.zeros((count, task.unknowns))
    start, diverged = task.start_gap, np.zeros(count, dtype=bool)
    with np.errstate(all="ignore"):
        for step, batch in zip(range(budget), task.batches(seed), strict=False):
            rows, targets = task.rows[batch], task.targets[batch]
            weights -= update(step, 2 / len(rows) * (weights @ rows.T - targets) @ rows)
            gaps = task.gap(weights)
            diverged |= ~(gaps < _DIVERGED * start)
            gaps[diverged] = np.inf
            if gaps.min() <= TARGET * start or diverged.all():
                break
    return int(gaps.argmin())
