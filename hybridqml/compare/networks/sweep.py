"""`compare_schedulers`: race the layerwise scheduler against tuned rates on any model."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from hybridqml._inputs import ArrayLike, real_number, whole_number
from hybridqml.backend import Backend, check_backend, describe
from hybridqml.compare.journal import Journal
from hybridqml.compare.networks.examples import HELD_OUT, split
from hybridqml.compare.networks.results import NetworkRun
from hybridqml.compare.networks.runs import Job, constant, cosine, layerwise, run_job
from hybridqml.compare.networks.task import START_RATE, Task
from hybridqml.compare.networks.tuning import tune
from hybridqml.compare.options import check_jobs, choose_seeds, listed
from hybridqml.compare.report import Report, package_versions
from hybridqml.compare.workers import open_pool
from hybridqml.errors import InputError

_BASELINES = {"best-constant": constant, "best-cosine": cosine}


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
    """Race `QuantumLayerwiseLR` against the best constant rate and the best cosine schedule.

    For each seed, every method gets the same first weights and the same batches, and is judged by
    its held-out loss after the last step. The baselines' rates are chosen by that same loss, which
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
        ['quantum-layerwise', 'best-constant', 'best-cosine']
    """
    backend, n_jobs = check_backend(backend), check_jobs(n_jobs)
    seed_list, grid = choose_seeds(seeds, backend, checkpoint), _check_rates(rates)
    _check_functions(make_model, loss_fn, optimizer)
    steps, batch_size = whole_number(steps, "steps"), whole_number(batch_size, "batch_size")
    training, judged = split(X, y, held_out)
    batch_size = min(batch_size, len(training))
    task = Task(make_model, loss_fn, optimizer, training, judged, steps, batch_size)
    journal = Journal(checkpoint, task.rehearse(), NetworkRun)

    with open_pool(task, n_jobs, cluster) as pool:

        def train(name: str, rates: list[float]) -> dict[float, list[NetworkRun]]:
            jobs = [Job(name, _BASELINES[name], rate, seed) for rate in rates for seed in seed_list]
            done = iter(journal.complete(jobs, partial(pool, run_job)))
            return {rate: [next(done) for _ in seed_list] for rate in rates}

        # The scheduler goes first, so that it refuses an optimizer before any tuning is spent.
        jobs = [Job("quantum-layerwise", layerwise, START_RATE, s, backend) for s in seed_list]
        runs, searched = journal.complete(jobs, partial(pool, run_job)), {}
        for name in _BASELINES:
            best, losses = tune(partial(train, name), grid)
            runs += best
            searched[name] = {"rates": list(losses), "held_out_losses": list(losses.values())}

    settings = {
        "samples": len(training),
        "held_out_samples": len(judged),
        "steps": steps,
        "batch_size": batch_size,
        "optimizer": _name_of(optimizer),
        "grid": searched,
        "seeds": seed_list,
        **describe(backend),
    }
    return Report(settings, runs, package_versions())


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
