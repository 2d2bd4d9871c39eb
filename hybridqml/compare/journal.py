"""Finished runs on disk, so that an interrupted sweep resumes."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import joblib

from hybridqml._files import make_folder, write_atomically
from hybridqml.backend import Backend, fingerprint
from hybridqml.compare.job import Job, Task

_FORMAT = "0.1.0"  # part of every name. It never changes: raise a method's `revision` instead


class Journal:
    """One file per run, named by a hash of all that decides it. Without a folder it keeps none."""

    def __init__(self, folder: str | Path | None, task: Task, backend: Backend) -> None:
        facts, self._task = task.fingerprint(), task
        self._folder = None if folder is None else make_folder(folder)
        self._hash = folder and joblib.hash(facts)
        self._backend = (folder and fingerprint(backend)) or {}

    def read(self, job: Job) -> Any:
        """Return a job's run, or `None` if no whole one is saved."""
        with suppress(OSError, ValueError, TypeError):
            return (path := self._path(job)) and self._task.result._load(
                json.loads(path.read_bytes())
            )

    def write(self, job: Job, run: Any) -> None:
        """Save a job's run."""
        if path := self._path(job):
            write_atomically({path: json.dumps(asdict(run)).encode()})

    def _path(self, job: Job) -> Path | None:
        method = job.method
        # We cannot tell whether a user's own code or device has changed.
        if self._folder is None or method.custom or (method.quantum and not self._backend):
            return None
        if not job.point.is_plain:  # such as a user's rule for a built-in scheduler
            return None
        backend = [self._backend | {"shots": job.backend.shots}] if method.quantum else []
        facts = [_FORMAT, self._hash, *self._task.key(job, backend)]
        facts += [method.revision] * bool(method.revision)
        facts += sorted(job.point.labels.items())
        return self._folder / f"{joblib.hash(json.dumps(facts))}.json"
