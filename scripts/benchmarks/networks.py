"""`QuantumLayerwiseLR` against tuned rates, tuning-free methods, and its own simpler forms."""

import itertools
import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import geometric_mean, median

import numpy as np
import torch
from prodigyopt import Prodigy
from prodigyplus import ProdigyPlusScheduleFree
from schedulefree import AdamWScheduleFree
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import hybridqml as hq
from benchmarks import tasks
from benchmarks.measure import Log
from hybridqml.compare.engine import open_sweep
from hybridqml.compare.job import Driver, Job, Method
from hybridqml.compare.networks.examples import HELD_OUT, Examples, split
from hybridqml.compare.networks.task import Task
from hybridqml.compare.results import NetworkRun, or_infinity
from hybridqml.compare.schedules import SCHEDULES, ladder, trapezoid, tune
from hybridqml.compare.training import START_RATE, Start, train_on
from hybridqml.linalg.readout import Estimate

LAYERWISE = Task.measured
SEEDS = (0, 1, 2)
BACKEND = hq.Backend(shots=20_000)
FAIR_RIVALS = ("best-trapezoid", "Schedule-Free", "Prodigy with Schedule-Free")
RIVALS = (*FAIR_RIVALS, "best-constant", "best-cosine", "Prodigy")


def networks(log: Log) -> None:
    """Race every method on every task. The rivals' runs are kept in the output folder."""
    results = {}
    for make_task in (*tasks.SEEN, *tasks.UNSEEN):
        spec = make_task()
        results[make_task.__name__] = found = own_runs(spec) | rival_runs(spec, log, RIVALS)
        if len(results) == 1:
            log.row("Task", *found, "fallbacks", "extra passes")
        ours = found["layerwise"]
        fallbacks = f"{sum(r.fallbacks for r in ours)} of {sum(r.measurements for r in ours)}"
        extra = median(run.extra_forward_passes / run.forward_passes for run in ours)
        losses = (f"{_loss(method):.4g}" for method in found.values())
        log.row(make_task.__name__, *losses, fallbacks, f"{extra:.2f}")

    def ratios(method: str, other: str) -> dict[str, float]:
        return {name: _loss(found[method]) / _loss(found[other]) for name, found in results.items()}

    for name, ratio in ratios("layerwise", "best-constant").items():
        log.figure(f"{name}: over the best constant rate", ratio, at_most=1.05)
    for start in ("low start", "high start"):
        for name, ratio in ratios(start, "layerwise").items():
            log.figure(f"{name}: {start} over the default", ratio, at_least=0.85, at_most=1.15)
    for other in (*RIVALS, "one rate", "classical solve"):
        mean = geometric_mean(ratios("layerwise", other).values())
        log.figure(f"Geometric mean over {other}", mean, at_most=1 if other in RIVALS else np.inf)
    ours = [run for found in results.values() for m in found if m not in RIVALS for run in found[m]]
    failed = sum(not or_infinity(run.held_out_loss) < run.losses[0] for run in ours)
    log.figure(f"Runs of {len(ours)} that diverged, or ended above their start", failed, at_most=0)


def fair_rivals(log: Log) -> None:
    """Race the strongest rivals alone, on four quick tasks."""
    log.row("Task", "layerwise", *FAIR_RIVALS)
    losses = []
    for make_task in (tasks.digits, tasks.friedman, tasks.autoencoder, tasks.cnn):
        spec = make_task()
        found = own_runs(spec, ["layerwise"]) | rival_runs(spec, log, FAIR_RIVALS)
        losses.append(list(map(_loss, found.values())))
        log.row(make_task.__name__, *(f"{_loss(m):.3g} ({m[0].tuning})" for m in found.values()))
    for index, rival in enumerate(FAIR_RIVALS, 1):
        log.figure(f"Geometric mean over {rival}", geometric_mean(r[0] / r[index] for r in losses))


def own_runs(spec: tasks.Task, names: Sequence[str] = ()) -> dict[str, list[NetworkRun]]:
    """Run the scheduler from three starts, and its two simpler forms, or those that are named."""
    variants = {
        "layerwise": (LAYERWISE, START_RATE),
        "low start": (LAYERWISE, 1e-7),
        "high start": (LAYERWISE, spec.high_start),
        "one rate": (Method("one rate", partial(in_groups, 1)), START_RATE),
        "classical solve": (Method("classical solve", _classical_solve), START_RATE),
    }
    with open_sweep(as_task(spec), SEEDS, BACKEND, n_jobs=-1) as sweep:
        return {
            name: sweep.run([sweep.job(method, {"lr": rate}, seed, spec.steps) for seed in SEEDS])
            for name, (method, rate) in variants.items()
            if name in (names or variants)
        }


def rival_runs(spec: tasks.Task, log: Log, names: Sequence[str]) -> dict[str, list[NetworkRun]]:
    """Tune each rival as `compare_schedulers` does. Prodigy's authors ask for a rate of 1."""
    tuned = [*SCHEDULES, Method("Schedule-Free", _schedule_free)]
    grids = {
        method.name: (method, spec.rates or ladder(3e-3, 0.03), not spec.rates) for method in tuned
    }
    for name, build in (("Prodigy", _prodigy), ("Prodigy with Schedule-Free", _prodigy_free)):
        grids[name] = Method(name, build), [1.0], False
    task = _AveragedTask(**vars(as_task(spec)))
    with open_sweep(task, SEEDS, n_jobs=-1, checkpoint=log.out / "rivals") as sweep:
        return {
            name: tune(sweep, grids[name][0], spec.steps, *grids[name][1:])[0] for name in names
        }


def fine_tuning(log: Log) -> None:
    """Measure what the scheduler adds to the time and the memory of fine-tuning."""
    task = as_task(tasks.fine_tuning())
    plain = Job(SCHEDULES[0], {"lr": 1e-4}, 0, BACKEND, task.steps)
    measured = Job(LAYERWISE, {"lr": START_RATE}, 0, BACKEND, task.steps)
    pairs = [[task.run(replace(j, seed=s)).seconds for j in (plain, measured)] for s in SEEDS]
    log.figure("Plain training, s", median(pair[0] for pair in pairs))
    log.figure("With the scheduler, s", median(pair[1] for pair in pairs))
    log.figure("Ratio", median(ours / theirs for theirs, ours in pairs), at_most=1.5)
    weights = sum(tensor.nbytes for tensor in task.new_model().parameters())
    extra = _peak_bytes(task, measured) - _peak_bytes(task, plain)
    log.figure("Extra peak tensor memory, in copies of the weights", extra / weights, at_most=2)


def as_task(spec: tasks.Task) -> Task:
    """Hold out a fifth of the data, and train with Adam."""
    examples = split(spec.X, spec.y, HELD_OUT)
    fields = spec.make_model, spec.loss_fn, torch.optim.Adam, *examples
    return Task(*fields, spec.steps, spec.batch_size)


def _loss(method: list[NetworkRun]) -> float:
    return median(or_infinity(run.held_out_loss) for run in method)


class _ClassicalSolve(hq.QuantumLayerwiseLR):
    def _solve(self, matrix: np.ndarray, rhs: np.ndarray) -> Estimate:
        return Estimate(np.linalg.solve(matrix, rhs), np.zeros(len(rhs)), hq.Resources())


def _measured(kind: type, optimizer: torch.optim.Optimizer, start: Start) -> Driver:
    scheduler = kind(optimizer, start.trained, total_steps=start.steps, backend=start.backend)
    return Driver(optimizer, scheduler, lambda _, closure: scheduler.step(closure))


def _classical_solve(start: Start, lr: float) -> Driver:
    return _measured(_ClassicalSolve, start.optimizer(lr), start)


def in_groups(groups: int, start: Start, lr: float) -> Driver:
    """Run the scheduler with at most so many groups."""
    optimizer = torch.optim.Adam(hq.layer_groups(start.trained, groups), lr=lr)
    return _measured(hq.QuantumLayerwiseLR, optimizer, start)


def _prodigy(start: Start, lr: float) -> Driver:
    optimizer = Prodigy(start.trained.parameters(), lr=lr)
    return Driver(optimizer, CosineAnnealingLR(optimizer, start.steps))


def _schedule_free(start: Start, lr: float) -> Driver:
    warm_up = next(step for step in range(start.steps) if trapezoid(step, start.steps) == 1) + 1
    return _averaged(AdamWScheduleFree(start.trained.parameters(), lr, warmup_steps=warm_up), start)


def _prodigy_free(start: Start, lr: float) -> Driver:
    return _averaged(ProdigyPlusScheduleFree(start.trained.parameters(), lr), start)


def _averaged(optimizer: torch.optim.Optimizer, start: Start) -> Driver:
    start.trained.averaging = optimizer
    optimizer.train()
    return Driver(optimizer)


class _AveragedTask(Task):
    """Judges Schedule-Free by its averaged weights, as its authors require."""

    def judge(self, model: nn.Module, examples: Examples) -> float:
        if not hasattr(model, "averaging"):
            return super().judge(model, examples)
        model.averaging.eval()
        loss = super().judge(model, examples)
        model.averaging.train()
        return loss


class _TensorMemory(TorchDispatchMode):
    """Follows the bytes of every tensor made, which the allocator's own figure would blur."""

    def __init__(self) -> None:
        super().__init__()
        self.alive, self.peak = {}, 0

    def __torch_dispatch__(self, func: object, types: object, args: tuple, kwargs: dict) -> object:
        known = {t.untyped_storage()._cdata for t in tree_leaves(args) if torch.is_tensor(t)}
        result = func(*args, **kwargs or {})
        for storage in (t.untyped_storage() for t in tree_leaves(result) if torch.is_tensor(t)):
            if storage._cdata not in known:
                self.alive[storage._cdata] = storage.nbytes()
                weakref.finalize(storage, self.alive.pop, storage._cdata, None)
        self.peak = max(self.peak, sum(self.alive.values()))
        return result


def _peak_bytes(task: Task, job: Job) -> int:
    model, driver = task.start(job)
    with _TensorMemory() as memory:
        for batch in itertools.islice(task.batches(model, 0), 8):
            train_on(partial(task.loss, model, batch), driver)
    return memory.peak
