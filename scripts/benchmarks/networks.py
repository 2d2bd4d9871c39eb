"""`QuantumLayerwiseLR` against tuned rates, tuning-free methods, and its own simpler forms.

A loss is the median over the seeds, on held-out rows. The trapezoid has a 5% warm-up, and the
scheduler's own decay and optimizer. Its rate is the best of a grid that reaches past it on both
sides, judged on those same rows. The cosine has no warm-up, and the constant rate no decay.

No task is held out: all helped to choose the rule. The `TorchLayer` task ends at one of two losses,
so its ratios are rough. The manual's medians and counts of tasks lost use the losses as printed.
"""

import itertools
import math
import weakref
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import mean, median
from typing import Any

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
from benchmarks.task_groups import GROUPS, SLOW
from hybridqml.compare.engine import open_sweep
from hybridqml.compare.networks.examples import HELD_OUT, Examples, split
from hybridqml.compare.networks.task import NetworkTask
from hybridqml.compare.results import NetworkRun, or_infinity
from hybridqml.compare.schedules import SCHEDULES, ladder, trapezoid, tune
from hybridqml.compare.spec import Method, RunSpec
from hybridqml.compare.trainers import Driver
from hybridqml.compare.training import START_RATE, Start
from hybridqml.linalg.readout import Estimate

LAYERWISE = NetworkTask.measured
SEEDS = range(9)  # a small task's loss varies by a fifth from one seed to the next
FEW_SEEDS = SEEDS[:3]
BACKEND = hq.Backend(shots=20_000)
TRAPEZOID = "best-trapezoid"
RIVALS = (TRAPEZOID, "best-cosine", "best-constant", "Schedule-Free", "Prodigy", "Prodigy, free")
FORMS = ("layerwise", "one rate", "low start", "high start", "classical solve")


def networks(log: Log) -> None:
    """Race the best trapezoid on every task. Runs are kept in the output folder."""
    log.row("Task", *FORMS[:2], TRAPEZOID, "ratio", "fallbacks", "extra passes")
    ratios: dict[str, dict[str, float]] = {}
    for title, group in GROUPS.items():
        for name, make_task in group.items():
            spec, seeds = make_task(), FEW_SEEDS if name in SLOW else SEEDS
            found = own_runs(spec, log, FORMS[:2], seeds) | rival_runs(
                spec, log, [TRAPEZOID], seeds
            )
            ours, losses = found["layerwise"], list(map(_loss, found.values()))
            ratios.setdefault(title, {})[name] = ratio = losses[0] / losses[2]
            fallbacks = f"{sum(r.fallbacks for r in ours)} of {sum(r.measurements for r in ours)}"
            extra = median(run.extra_forward_passes / run.forward_passes for run in ours)
            log.row(name, *(f"{x:.3g}" for x in (*losses, ratio)), fallbacks, f"{extra:.2f}")
    for title, group in ratios.items():
        target = 0.9 if title == "uneven layers" else 1.15
        log.ratios(title, group.values(), at_most=target)
    log.ratios("All", (ratio for group in ratios.values() for ratio in group.values()), at_most=1)
    log.figure("The worst task", max(max(each.values()) for each in ratios.values()), at_most=1.15)


def clipped_rival(log: Log) -> None:
    """Give SGD's trapezoid the scheduler's clip of a surging gradient."""
    log.row("Task", FORMS[0], "clipped trapezoid", "ratio")
    ratios = []
    for name, make_task in (pair for group in GROUPS.values() for pair in group.items()):
        if name not in SLOW and (spec := make_task()).optimizer is torch.optim.SGD:
            found = own_runs(spec, log, FORMS[:1]) | rival_runs(spec, log, ["clipped"])
            ours, theirs = map(_loss, found.values())
            ratios.append(ours / theirs)
            log.row(name, *(f"{x:.3g}" for x in (ours, theirs, ratios[-1])))
    log.ratios("Over the clipped trapezoid", ratios)


def fair_rivals(log: Log) -> None:
    """Race every rival, and the scheduler from other starts, on four quick tasks."""
    log.row("Task", *FORMS, *RIVALS)
    losses = []
    for make_task in (tasks.digits, tasks.friedman, tasks.autoencoder, tasks.cnn):
        spec = make_task()
        found = own_runs(spec, log, FORMS, FEW_SEEDS) | rival_runs(spec, log, RIVALS, FEW_SEEDS)
        losses.append(list(map(_loss, found.values())))
        log.row(make_task.__name__, *(f"{loss:.3g}" for loss in losses[-1]))
    for index, other in enumerate((*FORMS[1:], *RIVALS), 1):
        log.ratios(f"Over {other}", (row[0] / row[index] for row in losses))


def own_runs(
    spec: tasks.Task, log: Log, names: Sequence[str], seeds: Sequence[int] = SEEDS
) -> dict[str, list[NetworkRun]]:
    """Run these forms of the scheduler."""
    in_one = partial(in_groups, 1, kind=spec.optimizer)
    forms = {
        "layerwise": (LAYERWISE, START_RATE),
        "one rate": (replace(LAYERWISE, name="one rate", build=in_one), START_RATE),
        "low start": (LAYERWISE, 1e-7),
        "high start": (LAYERWISE, 0.1),
        "classical solve": (
            replace(LAYERWISE, name="classical", build=_classical_solve),
            START_RATE,
        ),
    }
    with open_sweep(as_task(spec), seeds, BACKEND, n_jobs=-1, checkpoint=log.out / "ours") as sweep:
        return {
            name: sweep.run([sweep.spec(method, {"lr": rate}, seed, spec.steps) for seed in seeds])
            for name, (method, rate) in forms.items()
            if name in names
        }


def rival_runs(
    spec: tasks.Task, log: Log, names: Sequence[str], seeds: Sequence[int] = SEEDS
) -> dict[str, list[NetworkRun]]:
    """Tune each rival as `compare_schedulers` does. Prodigy's authors ask for a rate of 1."""
    usual = spec.rate or (0.1 if spec.optimizer in (torch.optim.SGD, torch.optim.Adagrad) else 0.01)
    tuned = [*SCHEDULES, Method("Schedule-Free", _schedule_free), Method("clipped", _clipped)]
    grids = {method.name: (method, ladder(usual / 4, usual * 4), True) for method in tuned}
    for name, build in (("Prodigy", _prodigy), ("Prodigy, free", _prodigy_free)):
        grids[name] = Method(name, build), [1.0], False
    task = _AveragedTask(**vars(as_task(spec)))
    with open_sweep(task, seeds, n_jobs=-1, checkpoint=log.out / "rivals") as sweep:
        return {
            name: tune(sweep, sweep.spec(grids[name][0], {}, 0, spec.steps), *grids[name][1:])[0]
            for name in names
        }


def fine_tuning(log: Log) -> None:
    """Measure what the scheduler adds to the time and the memory of fine-tuning."""
    task = as_task(tasks.fine_tuning())
    plain = RunSpec(SCHEDULES[0], {"lr": 1e-4}, 0, BACKEND, task.steps)
    measured = RunSpec(LAYERWISE, {"lr": START_RATE}, 0, BACKEND, task.steps)
    pairs = [[task.run(replace(j, seed=s)).seconds for j in (plain, measured)] for s in FEW_SEEDS]
    log.figure("Plain training, s", median(pair[0] for pair in pairs))
    log.figure("With the scheduler, s", median(pair[1] for pair in pairs))
    log.figure("Ratio", median(ours / theirs for theirs, ours in pairs), at_most=1.5)
    weights = sum(tensor.nbytes for tensor in task.new_model().parameters())
    extra = _peak_bytes(task, measured) - _peak_bytes(task, plain)
    log.figure("Extra peak tensor memory, in copies of the weights", extra / weights, at_most=2)


def as_task(spec: tasks.Task) -> NetworkTask:
    """Hold out a fifth of the data."""
    examples = split(spec.X, spec.y, HELD_OUT)
    fields = spec.make_model, spec.loss_fn, spec.optimizer, *examples
    return NetworkTask(*fields, spec.steps, spec.batch_size)


def _loss(method: list[NetworkRun]) -> float:
    return median(or_infinity(run.held_out_loss) for run in method)


class _ClassicalSolve(hq.QuantumLayerwiseLR):
    def _solve(self, matrix: np.ndarray, rhs: np.ndarray) -> Estimate:
        return Estimate(np.linalg.solve(matrix, rhs), np.zeros(len(rhs)), hq.Resources())


def _measured(kind: type, optimizer: torch.optim.Optimizer, start: Start) -> Driver:
    scheduler = kind(optimizer, start.trained, total_steps=start.steps, backend=start.backend)
    return Driver(optimizer, scheduler)


def _classical_solve(start: Start, lr: float) -> Driver:
    return _measured(_ClassicalSolve, start.optimizer(lr), start)


def in_groups(groups: int, start: Start, lr: float, kind: Any = torch.optim.Adam) -> Driver:
    """Run the scheduler with at most so many groups."""
    optimizer = kind(hq.layer_groups(start.trained, groups), lr=lr)
    return _measured(hq.QuantumLayerwiseLR, optimizer, start)


def _clipped(start: Start, lr: float) -> Driver:
    driver, norms = SCHEDULES[-1].build(start, lr), deque(maxlen=10)

    def clip(*_: object) -> None:
        most = 2 * mean(norms) if norms else math.inf
        norms.append(min(float(nn.utils.clip_grad_norm_(start.trained.parameters(), most)), most))

    driver.optimizer.register_step_pre_hook(clip)
    return driver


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


class _AveragedTask(NetworkTask):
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


def _peak_bytes(task: NetworkTask, job: RunSpec) -> int:
    model, driver = task.start(job)
    with _TensorMemory() as memory:
        for batch in itertools.islice(task.batches(model, 0), 8):
            driver.step(partial(task.loss, model, batch))
    return memory.peak
