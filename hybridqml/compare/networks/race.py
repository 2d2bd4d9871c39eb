"""`compare_schedulers`: race the layerwise scheduler against tuned rates on any model."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from hybridqml._inputs import ArrayLike, real_number, whole_number
from hybridqml.backend import Backend
from hybridqml.compare.engine import listed, open_sweep
from hybridqml.compare.job import Driver, Method
from hybridqml.compare.networks.examples import HELD_OUT, split
from hybridqml.compare.networks.task import Task
from hybridqml.compare.report import Report
from hybridqml.compare.schedules import SCHEDULES, ladder, tune
from hybridqml.compare.training import START_RATE, Start
from hybridqml.errors import InputError
from hybridqml.optim.layerwise.scheduler import QuantumLayerwiseLR


def _layerwise(start: Start, lr: float) -> Driver:
    optimizer = start.optimizer(lr)
    scheduler = QuantumLayerwiseLR(
        optimizer, start.trained, total_steps=start.steps, backend=start.backend, synchronize=False
    )
    return Driver(optimizer, scheduler, lambda _, closure: scheduler.step(closure))


LAYERWISE = Method("quantum-layerwise", _layerwise, quantum=True)


def compare_schedulers(
    make_model: Callable[[], nn.Module],
    loss_fn: Callable[[Any, Tensor], Tensor],
    X: ArrayLike,
    y: ArrayLike,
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
) -> Report:
    """Race `QuantumLayerwiseLR` against the best constant rate, cosine and trapezoid.

    The trapezoid is the fair rival: it has a warm-up, and the scheduler's own final decay. For each
    seed, every method gets the same first weights and the same batches, and is judged by its
    held-out loss after the last step. The baselines' rates are chosen by that same loss, which
    favours them. The scheduler runs once per seed, untuned.

    Args:
        make_model: Returns a new, untrained model each time that it is called.
        loss_fn: Takes the model's output and the targets, and returns the batch's mean loss.
        X: One row per example, of any shape. A dict of them is passed to the model as keywords.
            Floats are given the model's precision, and whole numbers stay whole.
        y: One target per row.
        steps: The optimizer's steps in each run.
        batch_size: Rows per step.
        optimizer: Called as `optimizer(groups, lr=rate)`. Bind its other settings with `partial`.
        rates: The baselines' grid. By default it is 1e-4, 3e-4, … 0.1, and grows for as long as
            the best rate is at one end.
        seeds: How many seeds to run, counting up from the backend's, or a list of them.
        backend: Where the circuits run, with how many shots and what noise.
        n_jobs: How many processes to use; -1 for one per core.
        held_out: The share of the rows to judge by, drawn at random, or a pair of other X and y.
        cluster: The address of a Dask scheduler to run on, in place of `n_jobs`.
        checkpoint: A folder that keeps each finished run. The same call then resumes from it.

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
    training, judged = split(X, y, held_out)
    batch_size = min(batch_size, len(training))
    task = Task(make_model, loss_fn, optimizer, training, judged, steps, batch_size)
    with open_sweep(task, seeds, backend, n_jobs, cluster, checkpoint) as sweep:
        # The scheduler goes first, so that it refuses an optimizer before any tuning is spent.
        runs = sweep.run([sweep.job(LAYERWISE, {"lr": START_RATE}, s, steps) for s in sweep.seeds])
        searched = {}
        for method in SCHEDULES:
            best, losses = tune(sweep, method, steps, grid or ladder(1e-4, 0.1), grows=not grid)
            runs += best
            searched[method.name] = {"rates": [*losses], "held_out_losses": [*losses.values()]}
        return sweep.report(
            runs,
            samples=len(training),
            held_out_samples=len(judged),
            steps=steps,
            batch_size=batch_size,
            optimizer=_name_of(optimizer),
            grid=searched,
        )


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
