"""The tuned schedules that a scheduler is raced against, and the search for their rates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR

from hybridqml.compare.engine import Sweep
from hybridqml.compare.job import Driver, Job, Method
from hybridqml.compare.results import or_infinity, upper_median
from hybridqml.compare.training import Start
from hybridqml.optim.envelope import envelope

_LADDER = [float(f"{digit}e{power}") for power in range(-9, 3) for digit in (1, 3)]
_WARM_UP = 0.05  # of the run


def trapezoid(step: int, steps: int) -> float:
    """Return a warm-up, a level stretch, and then the decay that our schedulers have."""
    return min((step + 1) / max(_WARM_UP * steps, 1), 1.0) * envelope(step, steps)


def _scheduled(schedule: Callable[[Any, int], Any] | None, start: Start, lr: float) -> Driver:
    optimizer = start.optimizer(lr)
    return Driver(optimizer, schedule and schedule(optimizer, start.steps))


def _trapezoid(optimizer: Any, steps: int) -> LambdaLR:
    return LambdaLR(optimizer, partial(trapezoid, steps=steps))


_SHAPES = {"constant": None, "cosine": CosineAnnealingLR, "trapezoid": _trapezoid}
SCHEDULES = [Method(f"best-{name}", partial(_scheduled, each)) for name, each in _SHAPES.items()]


def tune(
    sweep: Sweep, method: Method, steps: int, rates: Sequence[float], grows: bool
) -> tuple[list[Any], dict[float, float | None]]:
    """Return the runs of the rate with the lowest median loss, and each rate's median.

    If it `grows`, the grid does so for as long as its best rate is at one end.
    """
    tried: dict[float, list[Any]] = {}
    wanted = list(rates)
    while wanted:
        done = iter(sweep.run(jobs_at(sweep, method, steps, wanted)))
        tried |= {rate: [next(done) for _ in sweep.seeds] for rate in wanted}
        losses = {r: upper_median(vars(x)[x._figure[0]] for x in tried[r]) for r in sorted(tried)}
        best = best_rate(losses)
        wanted = [rate for rate in _neighbours(best) if rate not in tried] if grows else []
    note = f"rate {best:g}, the best of {len(tried)} from {min(tried):g} to {max(tried):g}"
    if best in (min(tried), max(tried)):
        note += "; a rate past that end may do better"
    every = [run for runs in tried.values() for run in runs]
    facts = {"tuning_runs": len(every), "tuning": note}
    return [replace(run, **facts, **run._tuning_costs(every)) for run in tried[best]], losses


def jobs_at(sweep: Sweep, method: Method, steps: int, rates: Sequence[float]) -> list[Job]:
    """Return a job for each rate and seed."""
    return [sweep.job(method, {"lr": lr}, seed, steps) for lr in rates for seed in sweep.seeds]


def best_rate(losses: dict[float, float | None]) -> float:
    """Return the rate with the lowest loss."""
    return min(losses, key=lambda rate: or_infinity(losses[rate]))


def ladder(lowest: float, highest: float) -> list[float]:
    """Return the rates 1 and 3 times a power of ten, from one to the other."""
    return [rate for rate in _LADDER if lowest <= rate <= highest]


def _neighbours(rate: float) -> list[float]:
    rung = _LADDER.index(rate)
    return _LADDER[max(rung - 1, 0) : rung + 2]
