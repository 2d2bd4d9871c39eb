"""The one sweep: specs for every seed, on any workers, resumed from disk, and their report."""

from __future__ import annotations

import numbers
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hybridqml._inputs import whole_number
from hybridqml._progress import progress_bar
from hybridqml.backend import Backend, check_backend, describe, must_stay_here, with_seed
from hybridqml.compare.report import Report, package_versions
from hybridqml.compare.saved_runs import SavedRuns
from hybridqml.compare.spec import Method, Point, RunSpec, Task
from hybridqml.compare.workers import Pool, in_this_process, open_pool
from hybridqml.errors import argument


@dataclass(frozen=True)
class Sweep:
    """Runs one task's specs."""

    task: Task
    seeds: list[int]
    backend: Backend
    pool: Pool
    saved: SavedRuns
    is_serial: bool

    def spec(
        self,
        method: Method,
        settings: dict[str, float],
        seed: int,
        steps: int,
        point: Point | None = None,
    ) -> RunSpec:
        """Return a spec on this sweep's backend."""
        return spec_at(point or Point(), method, settings, seed, self.backend, steps)

    def run(self, specs: Sequence[RunSpec]) -> list[Any]:
        """Return each spec's run, from disk if it is there."""
        runs = list(map(self.saved.read, specs))
        waiting = [index for index, run in enumerate(runs) if run is None]
        # Users' code is the likeliest to fail, and should do so before the rest is paid for.
        waiting.sort(key=lambda index: not specs[index].method.custom)
        finished = self._finished([specs[index] for index in waiting])
        with progress_bar("Comparing", len(waiting), "run", finished) as bar:
            for position, run in bar:
                runs[waiting[position]] = run
                self.saved.write(specs[waiting[position]], run)
        return runs

    def report(self, runs: list[Any], **settings: Any) -> Report:
        """Return the report of these runs."""
        shared = {"seeds": self.seeds, **_backend_used(self.backend, runs)}
        return Report(settings | shared, runs, package_versions())

    def _finished(self, specs: list[RunSpec]) -> Iterator[tuple[int, Any]]:
        """Yield each spec's index and run. What it sent to a device ends up in `backend.jobs`."""
        here, elsewhere = [], []
        for index, spec in enumerate(specs):
            has_circuits = spec.method.quantum or spec.method.custom
            if self.is_serial or (has_circuits and must_stay_here(self.backend)):
                here.append(index)
            else:
                elsewhere.append(index)
        for position, run in in_this_process(self.task, _run, [specs[index] for index in here]):
            yield here[position], run
        detached = [_detached(specs[index]) for index in elsewhere]
        for position, (run, sent) in self.pool(_run_and_list, detached):
            self.backend.jobs.extend(sent)
            yield elsewhere[position], run


def spec_at(
    point: Point,
    method: Method,
    settings: dict[str, float],
    seed: int,
    backend: Backend,
    steps: int,
) -> RunSpec:
    """Return a spec in which a point's `lr` and `shots` stand for the race's own."""
    if "lr" in point.values:
        settings = settings | {"lr": point.values["lr"]}
    if "shots" in point.values:
        backend = with_seed(backend, backend.seed)
        backend.shots = point.values["shots"]
    return RunSpec(method, settings, seed, backend, steps, point)


@contextmanager
def open_sweep(
    task: Task,
    seeds: int | Iterable[int] = 1,
    backend: Backend | None = None,
    n_jobs: int = 1,
    cluster: str | None = None,
    checkpoint: str | Path | None = None,
) -> Iterator[Sweep]:
    """Check the options that every race takes, and yield its sweep."""
    backend = check_backend(backend)
    seed_list = _choose_seeds(seeds, backend, checkpoint)
    if n_jobs != -1:
        n_jobs = whole_number(n_jobs, argument("n_jobs") + " (or -1 for every core)")
    saved = SavedRuns(checkpoint, task, backend)
    with open_pool(task, n_jobs, cluster) as pool:
        yield Sweep(
            task, seed_list, backend, pool, saved, is_serial=n_jobs == 1 and cluster is None
        )


def listed(value: Any) -> list[Any]:
    """Return one value or many as a list."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return [value] if isinstance(value, str | numbers.Number) else list(value)


def _backend_used(backend: Backend, runs: list[Any]) -> dict[str, Any]:
    """Describe the race's backend as it was used, or the users' own if only those were.

    A fact in which the runs differ is a list.
    """
    given, ours, theirs = describe(backend), [], []
    for run in runs:
        offered = given | {"shots": run.values.get("shots", backend.shots)}
        if run.backend not in (None, offered):
            theirs.append(run.backend)
        elif run.backend or getattr(run, "test_circuits", getattr(run, "circuits", 0)):
            ours.append(offered)
    facts: dict[str, list[Any]] = {}
    for used in ours or theirs or [given]:
        for name, value in used.items():
            if value not in facts.setdefault(name, []):
                facts[name].append(value)
    return {name: values if len(values) > 1 else values[0] for name, values in facts.items()}


def _choose_seeds(seeds: int | Iterable[int], backend: Backend, checkpoint: object) -> list[int]:
    """Return the given seeds, or so many of them from the backend's on."""
    if isinstance(seeds, Iterable):
        given = list(dict.fromkeys(whole_number(seed, "Each seed", minimum=0) for seed in seeds))
        return given or _choose_seeds(0, backend, checkpoint)
    first = backend.seed
    if first is None:
        # A resumed sweep must draw the seeds that it drew before.
        first = secrets.randbits(31) if backend.shots and checkpoint is None else 0
    return list(range(first, first + whole_number(seeds, "seeds")))


def _detached(spec: RunSpec) -> RunSpec:
    """Return a spec for any worker, without the user's list of jobs or a device that must stay."""
    backend = with_seed(spec.backend, spec.backend.seed)
    backend.jobs = []
    return replace(spec, backend=Backend() if must_stay_here(backend) else backend)


def _run_and_list(task: Task, spec: RunSpec) -> tuple[Any, list[Any]]:
    return _run(task, spec), spec.backend.jobs


def _run(task: Task, spec: RunSpec) -> Any:
    return task.run(spec)
