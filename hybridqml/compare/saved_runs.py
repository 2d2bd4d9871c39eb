"""Finished runs on disk, so that an interrupted sweep resumes.

A run's file is `<name>-<tag>.json`. The name is a hash of the inputs that decide the run. The file
holds the run, and sketches of the computed numbers that decide it. The tag keeps apart runs that
differ only in those numbers.

In format version 1 the file was `<hash>.json`, with the run alone, and its hash took in computed
numbers too. Such a run is copied to a file of the present format, with that hash as its tag.
"""

from __future__ import annotations

import hashlib
import json
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import joblib
import torch

from hybridqml._files import make_folder, write_atomically
from hybridqml._fingerprint import Sketch, all_match, digest, values_of
from hybridqml.backend import Backend, fingerprint
from hybridqml.compare.spec import RunSpec, Task
from hybridqml.errors import InputError
from hybridqml.optim.fingerprint import backend_fingerprint

FORMAT_VERSION = 2

_FILE = re.compile(r"(?:([0-9a-f]{32})-)?([0-9a-f]{32})\.json")
_DAMAGE = (OSError, ValueError, TypeError, KeyError)


class SavedRuns:
    """One file per run. Without a folder it keeps none."""

    def __init__(self, folder: str | Path | None, task: Task, backend: Backend) -> None:
        tried, self._task = task.try_out(), task
        self._folder = None if folder is None else make_folder(folder)
        if self._folder is None:
            return
        problem = task.fingerprint()
        self._problem = replace(problem, given=digest(problem.given))
        facts = fingerprint(backend)
        self._backend = facts and backend_fingerprint(facts, backend)
        self._problem_v1, self._backend_v1 = joblib.hash(tried), _backend_v1(facts or {})
        self._tags: dict[str | None, list[str]] = {}  # by name, which is None in version 1
        for path in sorted(self._folder.glob("*.json")):
            if match := _FILE.fullmatch(path.name):
                self._tags.setdefault(match[1], []).append(match[2])

    def read(self, spec: RunSpec) -> Any:
        """Return a spec's run, or `None` if no whole one is saved."""
        if not self._keeps(spec):
            return None
        if (run := self._read(spec)) is None and (run := self._read_v1(spec)) is not None:
            with suppress(InputError):  # a finished sweep can be read from a read-only folder
                self.write(spec, run, tag=self._name_v1(spec))
        return run

    def write(self, spec: RunSpec, run: Any, tag: str | None = None) -> None:
        """Save a spec's run."""
        if not self._keeps(spec):
            return
        name, sketches = self._identify(spec)
        computed = values_of(sketches)
        content = {"format_version": FORMAT_VERSION, "computed": computed, "run": asdict(run)}
        tag = tag or digest(computed)
        write_atomically({self._path(f"{name}-{tag}"): json.dumps(content).encode()})
        self._tags.setdefault(name, []).append(tag)

    def warn_of_mismatch(self, specs: Sequence[RunSpec]) -> None:
        """Say, before these specs run, if the folder's runs are not theirs or may not be."""
        specs = [spec for spec in specs if self._keeps(spec)]
        if not (specs and self._tags):
            return
        missing = [spec for spec in specs if self._read(spec) is None]
        older = sum(self._read_v1(spec) is not None for spec in missing)
        if len(missing) == len(specs) and not older:
            note = (
                f"None of the runs in {self._folder} match this sweep, so it starts from the "
                "beginning, and they are kept. The data, the settings or a method has changed, or "
                "an earlier release saved them on another kind of processor or Python."
            )
        elif older and self._task.unrecorded_in_v1:
            note = (
                f"The runs in {self._folder} are reused, but the release that saved them did not "
                f"record {self._task.unrecorded_in_v1}. If you changed any, use a new folder."
            )
        else:
            return
        warnings.warn(note, stacklevel=3)

    def _keeps(self, spec: RunSpec) -> bool:
        # We cannot tell whether a user's own scheduler, device or varied rule has changed.
        if self._folder is None or spec.method.custom or not spec.point.is_plain:
            return False
        return not spec.method.quantum or self._backend is not None

    def _path(self, stem: str) -> Path:
        assert self._folder is not None
        return self._folder / f"{stem}.json"

    def _identify(self, spec: RunSpec) -> tuple[str, dict[str, Sketch]]:
        """Return a spec's name, and the computed numbers that a run of that name must match."""
        sketches, backend = dict(self._problem.computed), []
        if spec.method.quantum and self._backend:
            backend = [self._backend.given, spec.backend.shots]
            sketches |= self._backend.computed
        if spec.method.tune is not None:  # a search has found its settings
            for setting, value in spec.settings.items():
                sketches[f"searched {setting}"] = Sketch.of([value], torch.float32)
            spec = replace(spec, settings={})
        key, labels = self._task.key(spec, backend), sorted(spec.point.labels.items())
        return digest([self._problem.given, key, spec.method.revision, labels]), sketches

    def _read(self, spec: RunSpec) -> Any:
        name, sketches = self._identify(spec)
        for tag in self._tags.get(name, ()):
            with suppress(*_DAMAGE):
                saved = json.loads(self._path(f"{name}-{tag}").read_bytes())
                is_current = saved["format_version"] == FORMAT_VERSION
                if is_current and all_match(sketches, saved["computed"]):
                    return self._task.kind.load(saved["run"])
        return None

    def _read_v1(self, spec: RunSpec) -> Any:
        # Problems that version 1 could not tell apart share a hash. The first to copy a run has it.
        name = self._name_v1(spec)
        if [key for key, tags in self._tags.items() if name in tags] == [None]:
            with suppress(*_DAMAGE):
                return self._task.kind.load(json.loads(self._path(name).read_bytes()))
        return None

    def _name_v1(self, spec: RunSpec) -> str:
        backend = [self._backend_v1 | {"shots": spec.backend.shots}] if spec.method.quantum else []
        facts = ["0.1.0", self._problem_v1, *self._task.key(spec, backend)]
        if spec.method.revision:
            facts.append(spec.method.revision)
        return str(joblib.hash(json.dumps([*facts, *sorted(spec.point.labels.items())])))


def _backend_v1(facts: dict[str, Any]) -> dict[str, Any]:
    if "figures" not in facts:
        return facts
    figures = json.dumps(list(facts["figures"].values()))
    return facts | {"figures": hashlib.sha256(figures.encode()).hexdigest()}
