"""Finished runs on disk, so that an interrupted sweep resumes."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import joblib

from hybridqml import __version__
from hybridqml._files import make_folder, write_atomically
from hybridqml.compare.report import Run
from hybridqml.compare.runs import Job
from hybridqml.compare.task import Task


class Journal:
    """One file per run, named by a hash of all that decides it. A changed sweep reuses none."""

    def __init__(self, folder: str | Path | None, task: Task) -> None:
        self._folder = None if folder is None else make_folder(folder)
        self._task = folder and joblib.hash((task.rows, task.targets, task.batch_size))

    def find(self, job: Job) -> Run | None:
        """Return the job's saved run, if there is a whole one."""
        path = self._path(job)
        try:
            return None if path is None else Run(**json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError):
            return None

    def keep(self, job: Job, run: Run) -> None:
        """Save a finished run."""
        if (path := self._path(job)) is not None:
            write_atomically({path: json.dumps(asdict(run)).encode()})

    def _path(self, job: Job) -> Path | None:
        # We cannot tell whether a user's scheduler or device has changed, so it always runs again.
        own_device = job.method.quantum and not isinstance(job.backend.device, str)
        if self._folder is None or job.method.custom or own_device:
            return None
        facts: list[Any] = [__version__, self._task, job.method.name, job.seed, job.budget]
        facts.append(job.settings)
        if job.method.quantum:
            facts += [job.backend._description(), job.max_passes]
        return self._folder / f"{joblib.hash(json.dumps(facts))}.json"
