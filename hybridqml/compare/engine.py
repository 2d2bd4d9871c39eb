"""The one sweep: jobs for every seed, on any workers, resumed from disk, and their report."""

from __future__ import annotations

import numbers
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybridqml._inputs import whole_number
from hybridqml._progress import progress_bar
from hybridqml.backend import Backend, check_backend, describe
from hybridqml.compare.job import Job, Method, Task
from hybridqml.compare.journal import Journal
from hybridqml.compare.report import Report, package_versions
from hybridqml.compare.workers import Pool, open_pool
from hybridqml.errors import argument


@dataclass(frozen=True)
class Sweep:
    """Runs one task's jobs."""

    seeds: list[int]
    backend: Backend
    pool: Pool
    journal: Journal

    def job(self, method: Method, settings: dict[str, float], seed: int, steps: int) -> Job:
        """Return a job on this sweep's backend."""
        return Job(method, settings, seed, self.backend, steps)

    def run(self, jobs: Sequence[Job]) -> list[Any]:
        """Return each job's run, from disk if it is there."""
        runs = list(map(self.journal.read, jobs))
        waiting = [index for index, run in enumerate(runs) if run is None]
        finished = self.pool(_run, [jobs[index] for index in waiting])
        with progress_bar("Comparing", len(waiting), "run", finished) as bar:
            for position, run in bar:
                runs[waiting[position]] = run
                self.journal.write(jobs[waiting[position]], run)
        return runs

    def report(self, runs: list[Any], **settings: Any) -> Report:
        """Return the report of these runs."""
        shared = {"seeds": self.seeds, **describe(self.backend)}
        return Report(settings | shared, runs, package_versions())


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
    journal = Journal(checkpoint, task, backend)
    with open_pool(task, n_jobs, cluster) as pool:
        yield Sweep(seed_list, backend, pool, journal)


def listed(value: Any) -> list[Any]:
    """Return one value or many as a list."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return [value] if isinstance(value, str | numbers.Number) else list(value)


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


def _run(task: Task, job: Job) -> Any:
    return task.run(job)
