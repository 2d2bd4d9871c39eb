"""The tuned schedules that a scheduler is raced against, and the search for their rates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR

from hybridqml.compare.engine import Sweep
from hybridqml.compare.results import or_infinity, tuning_costs, upper_median
from hybridqml.compare.spec import Method, RunSpec
from hybridqml.compare.trainers import Driver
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
    sweep: Sweep, spec: RunSpec, rates: Sequence[float], grows: bool
) -> tuple[list[Any], dict[float, float | None]]:
    """Run a spec at each rate and seed, for each of its method's variants.

    Return the runs with the lowest median loss, and that variant's median at each rate. If it
    `grows`, the grid does so for as long as its best rate is at one end.
    """
    searches, every = [], []
    for variant in spec.method.variants:
        tried: dict[float, list[Any]] = {}
        wanted = list(rates)
        while wanted:
            specs = specs_at(sweep, replace(spec, settings=spec.settings | variant), wanted)
            every += (done := sweep.run(specs))
            runs = iter(done)
            tried |= {rate: [next(runs) for _ in sweep.seeds] for rate in wanted}
            figure = sweep.task.kind.ranked_by[0]
            losses = {r: upper_median(vars(run)[figure] for run in tried[r]) for r in sorted(tried)}
            best = best_rate(losses)
            wanted = [rate for rate in _neighbours(best) if rate not in tried] if grows else []
        searches.append((or_infinity(losses[best]), tried[best], best, losses, variant))
    _, winners, best, losses, variant = min(searches, key=lambda search: search[0])
    note = f"rate {best:g}, the best of {len(losses)} from {min(losses):g} to {max(losses):g}"
    note += "".join(
        f"; {key} {value:g}, the best of {len(searches)}" for key, value in variant.items()
    )
    if best in (min(losses), max(losses)):
        note += "; a rate past that end may do better"
    return [replace(run, tuning=note, **tuning_costs(run, every)) for run in winners], losses


def specs_at(sweep: Sweep, spec: RunSpec, rates: Sequence[float]) -> list[RunSpec]:
    """Return the spec at each rate and seed."""
    return [
        replace(spec, settings=spec.settings | {"lr": lr}, seed=seed)
        for lr in rates
        for seed in sweep.seeds
    ]


def best_rate(losses: dict[float, float | None]) -> float:
    """Return the rate with the lowest loss."""
    return min(losses, key=lambda rate: or_infinity(losses[rate]))


def ladder(lowest: float, highest: float) -> list[float]:
    """Return the rates 1 and 3 times a power of ten, from one to the other."""
    return [rate for rate in _LADDER if lowest <= rate <= highest]


def _neighbours(rate: float) -> list[float]:
    rung = _LADDER.index(rate)
    return _LADDER[max(rung - 1, 0) : rung + 2]
