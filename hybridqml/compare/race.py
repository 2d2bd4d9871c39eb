"""`compare_schedulers`: race a scheduler against tuned rates, on any model or circuit."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, cast

import pennylane as qml
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from hybridqml._inputs import ArrayLike, real_number, whole_number
from hybridqml._random import seeded
from hybridqml.backend import Backend, check_backend
from hybridqml.compare.circuits.objective import Objective
from hybridqml.compare.circuits.task import CircuitTask
from hybridqml.compare.engine import Sweep, listed, open_sweep
from hybridqml.compare.networks.examples import HELD_OUT, split
from hybridqml.compare.networks.task import NetworkTask
from hybridqml.compare.own import SchedulerFactory, own_methods
from hybridqml.compare.report import Report
from hybridqml.compare.schedules import SCHEDULES, best_rate, ladder, specs_at, tune
from hybridqml.compare.spec import Method, RunSpec
from hybridqml.compare.training import START_RATE
from hybridqml.compare.vary import Grid
from hybridqml.errors import InputError


def compare_schedulers(
    make_model: Callable[[], nn.Module | Tensor],
    loss_fn: Callable[..., Tensor],
    X: ArrayLike = None,
    y: ArrayLike = None,
    *,
    steps: int,
    batch_size: int = 32,
    optimizer: Callable[..., Optimizer] = torch.optim.Adam,
    rates: Iterable[float] | None = None,
    seeds: int | Iterable[int] = 1,
    backend: Backend | None = None,
    n_jobs: int = 1,
    held_out: float | tuple[ArrayLike, ArrayLike] = HELD_OUT,
    cluster: str | None = None,
    checkpoint: str | Path | None = None,
    optimum: float | None = None,
    schedulers: Mapping[str, SchedulerFactory] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
) -> Report:
    """Race a quantum scheduler against the best constant rate, cosine and trapezoid.

    With X and y that is `QuantumLayerwiseLR`, on a model. Without them it is `QuantumOverlapLR`, on
    `loss_fn(make_model())` for a QNode and a tensor of angles. That race is judged by the QNode's
    exact value, and counts every circuit and shot.

    The trapezoid is the fair rival: it has a warm-up, and the scheduler's own final decay. For each
    seed, every method gets the same first weights and the same batches, and is judged by its
    held-out loss after the last step. The baselines' rates are chosen by that same loss, which
    favours them. The scheduler runs once per seed, untuned. Each run uses one thread, so that
    results do not depend on `n_jobs`.

    Args:
        make_model: Returns a new, untrained model each time that it is called, or first angles.
        loss_fn: Takes the model's output and the targets, and returns the batch's mean loss. Or
            else a QNode of the angles, with the device and the shots to train on.
        X: One row per example, of any shape. A dict of them is passed to the model as keywords.
            Floats are given the model's precision, and whole numbers stay whole.
        y: One target per row.
        steps: The optimizer's steps in each run.
        batch_size: Rows per step.
        optimizer: Called as `optimizer(groups, lr=rate)`. Bind its other settings with `partial`.
        rates: The baselines' grid. By default it is 1e-4, 3e-4, … 0.1, or 0.003 to 0.3 for a QNode,
            and grows for as long as the best rate is at one end.
        seeds: How many seeds to run, counting up from the backend's, or a list of them.
        backend: Where the scheduler's circuits run, with how many shots and what noise.
        n_jobs: How many processes to use; -1 for one per core.
        held_out: The share of the rows to judge by, drawn at random, or a pair of other X and y.
        cluster: The address of a Dask scheduler to run on, in place of `n_jobs`.
        checkpoint: A folder that keeps each finished run. The same call then resumes from it.
            Runs that use your own `schedulers`, or a function as a device or a varied value, run
            again, because their code may have changed. Use a new folder if you change the seed of
            one of PennyLane's own devices, since the race cannot see it.
        optimum: For a QNode, the loss from which errors are counted, such as a ground state's.
        schedulers: Names and functions from an optimizer to any torch scheduler, which starts from
            the best constant rate. A function of `(optimizer, run)` also gets the run's `model` or
            `circuit`, `backend`, `seed`, `steps` and `values`. The race gives `step` its arguments.
            Each function is tried once before the race, on a model that is then thrown away. A
            scheduler that brings its own backend keeps it, and its row's `tuning` says so.
        vary: Names and lists of values to sweep, as for `compare`. `shots` are the scheduler's,
            and never the QNode's.

    Examples:
        >>> import hybridqml as hq
        >>> X, y = hq.data.load("iris")
        >>> loss_fn = nn.CrossEntropyLoss()
        >>> report = hq.compare_schedulers(lambda: nn.Linear(4, 3), loss_fn, X, y, steps=20)
        >>> report.table.name.tolist()
        ['quantum-layerwise', 'best-constant', 'best-cosine', 'best-trapezoid']
    """
    grid = _check_rates(rates)
    _check_functions(make_model, loss_fn, optimizer)
    steps, batch_size = whole_number(steps, "steps"), whole_number(batch_size, "batch_size")
    task: Any
    if (X is None) != (y is None) or (X is not None and optimum is not None):
        raise InputError("Pass X and y for a model, or neither for a QNode, which takes optimum.")
    if X is None:
        optimum = 0.0 if optimum is None else real_number(optimum, "optimum", low=-math.inf)
        if not isinstance(loss_fn, qml.QNode):
            kind = type(loss_fn).__name__
            raise InputError(f"Without X and y, the loss must be a QNode, not {kind}.")
        task = CircuitTask(Objective(make_model, loss_fn, optimum), optimizer)
        has_shots, losses_key = getattr(loss_fn, "shots", None), "final_losses"
        facts = {
            "optimum": optimum,
            "spent": "shots of one run" if has_shots else "circuits of one run",
            "steps": steps,
        }
    else:
        training, judged = split(X, y, held_out)
        batch_size, losses_key = min(batch_size, len(training)), "held_out_losses"
        task = NetworkTask(
            cast(Any, make_model), loss_fn, optimizer, training, judged, steps, batch_size
        )
        facts = {"samples": len(training), "held_out_samples": len(judged)}
        facts |= {"steps": steps, "batch_size": batch_size}
    own = own_methods(schedulers, [each.name for each in (task.measured, *SCHEDULES)], task.own)
    varied = Grid(vary, [task.measured, *own], check_backend(backend))
    with open_sweep(task, seeds, backend, n_jobs, cluster, checkpoint) as sweep:
        _try_out(task, sweep, varied, own, steps)
        measured = _specs(sweep, varied, [task.measured], START_RATE, steps)
        first_rates = grid or ladder(*task.grid)
        schedules = [sweep.spec(method, {}, sweep.seeds[0], steps) for method in SCHEDULES]
        baselines = [spec for each in schedules for spec in specs_at(sweep, each, first_rates)]
        sweep.saved.warn_of_mismatch(measured + baselines)
        # The scheduler goes first, so that it refuses an optimizer before any tuning is spent.
        runs = sweep.run(measured)
        searched, best_rates = {}, []
        for schedule in schedules:
            best, losses = tune(sweep, schedule, first_rates, grows=not grid)
            runs += best
            searched[schedule.method.name] = {"rates": [*losses], losses_key: [*losses.values()]}
            best_rates.append(best_rate(losses))
        runs += sweep.run(_specs(sweep, varied, own, best_rates[0], steps))
        facts |= varied.settings()
        return sweep.report(runs, **facts, optimizer=_name_of(optimizer), grid=searched)


def _specs(
    sweep: Sweep, varied: Grid, methods: list[Method], lr: float, steps: int
) -> list[RunSpec]:
    return [
        sweep.spec(method, {"lr": lr}, seed, steps, point)
        for method in methods
        for point in varied.points(method)
        for seed in sweep.seeds
    ]


def _try_out(task: Any, sweep: Sweep, varied: Grid, own: list[Method], steps: int) -> None:
    """Build the schedulers, so that a bad value or function is refused before any training."""
    trials = [(task.measured, point) for point in varied.points(task.measured) if point.values]
    trials += [(method, varied.points(method)[0]) for method in own]
    for method, point in trials:
        with seeded(sweep.seeds[0]):
            task.start(sweep.spec(method, {"lr": START_RATE}, sweep.seeds[0], steps, point))


def _check_rates(rates: Iterable[float] | None) -> list[float] | None:
    if rates is None:
        return None
    if not (grid := {real_number(rate, "Each rate", low=1e-300) for rate in listed(rates)}):
        raise InputError("rates is empty. Give at least one, or leave it out for a search.")
    return sorted(grid)


def _check_functions(make_model: Any, loss_fn: Any, optimizer: Any) -> None:
    if isinstance(make_model, nn.Module) or not callable(make_model):
        raise InputError(
            "make_model must be a function that builds a new model for each run, such as "
            "lambda: torch.nn.Linear(4, 3)."
        )
    if not callable(loss_fn):
        raise InputError("loss_fn must be a function of outputs and targets, such as nn.MSELoss().")
    if not callable(optimizer):
        raise InputError(
            "optimizer must build a new optimizer for each run. Pass its class, such as "
            "torch.optim.AdamW, or a functools.partial of it."
        )


def _name_of(optimizer: Any) -> str:
    return getattr(getattr(optimizer, "func", optimizer), "__name__", type(optimizer).__name__)
