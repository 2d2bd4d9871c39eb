"""Finished runs on disk, so that an interrupted sweep resumes."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol

import joblib

from hybridqml._files import make_folder, write_atomically
from hybridqml._progress import progress_bar
from hybridqml._version import __version__
from hybridqml.backend import Backend, describe


class Named(Protocol):
    """A job that a journal can keep."""

    def facts(self) -> list[Any] | None:
        """Return all that decides the run but the task, or `None` if it must always run again."""


class Journal:
    """One file per run, named by a hash of all that decides it. A changed sweep reuses none.

    Args:
        folder: Where the files are, or `None` to keep nothing.
        task: Whatever tells this task from another.
        kind: The dataclass of a run.
    """

    def __init__(self, folder: str | Path | None, task: object, kind: type) -> None:
        self._folder = None if folder is None else make_folder(folder)
        self._task = folder and joblib.hash(task)
        self._kind = kind

    def complete(
        self, jobs: Sequence[Named], start: Callable[[list[Any]], Iterator[tuple[int, Any]]]
    ) -> list[Any]:
        """Return each job's run. Those not yet saved go to `start`, and are saved as they end."""
        paths = [self._path(job) for job in jobs]
        runs = [path and self._read(path) for path in paths]
        waiting = [index for index, run in enumerate(runs) if run is None]
        finished = start([jobs[index] for index in waiting])
        with progress_bar("Comparing", len(waiting), "run", finished) as bar:
            for position, run in bar:
                runs[waiting[position]] = run
                if path := paths[waiting[position]]:
                    write_atomically({path: json.dumps(asdict(run)).encode()})
        return runs

    def _read(self, path: Path) -> Any:
        try:
            return self._kind(**json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError):
            return None

    def _path(self, job: Named) -> Path | None:
        if self._folder is None or (facts := job.facts()) is None:
            return None
        return self._folder / f"{joblib.hash(json.dumps([__version__, self._task, *facts]))}.json"


def with_backend(facts: list[Any], backend: Backend, *more: Any) -> list[Any] | None:
    """Add a backend to a job's facts. We cannot tell whether a user's own device has changed."""
    return [*facts, describe(backend), *more] if not callable(backend.device) else None
