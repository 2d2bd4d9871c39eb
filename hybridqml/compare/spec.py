"""What the engine works with: methods, the spec of one run, and the task that runs them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

from hybridqml._fingerprint import Fingerprint
from hybridqml.backend import Backend, describe
from hybridqml.compare.results import Kind, Plain
from hybridqml.compare.trainers import Trainer


@dataclass(frozen=True)
class Method:
    """A way to train.

    Attributes:
        name: Its row in the report.
        build: Takes what its task starts a run from, and the settings, and returns a `Trainer`.
        tuning: How its settings are chosen, with a `{field}` for each.
        tune: Takes the task, the step budget, a seed and any `defaults`, and returns the settings.
        rates: Those that a race of optimizers first tunes it on, by whole runs.
        grows: Whether that grid grows past an end that is best.
        variants: Settings that are each tried in a real run, of which the best is reported.
        quantum: Whether it runs circuits.
        custom: Whether it is the user's code, about which nothing can be assumed.
        full_batch: Whether it needs every row at each step.
        plans_shots: Whether it spreads a race's total of shots over its steps itself.
        revision: Raise this when its results change, so that no sweep resumes the old ones.
        keys: The keys of `vary` that it takes.
        takes_run: Whether it is a user's function of the run, which takes every key.
        defaults: Its values for the keys that `tune` and `tuning` depend on.
        tuning_at_lr: Stands for `tuning` when the first rate is varied.
    """

    name: str
    build: Callable[..., Any]
    tuning: str = "untuned"
    tune: Callable[..., dict[str, float]] | None = None
    rates: tuple[float, ...] = ()
    grows: bool = True
    variants: list[dict[str, Any]] = field(default_factory=lambda: [{}])
    quantum: bool = False
    custom: bool = False
    full_batch: bool = False
    plans_shots: bool = False
    revision: int = 0
    keys: tuple[str, ...] = ()
    takes_run: bool = False
    defaults: dict[str, Any] = field(default_factory=dict)
    tuning_at_lr: str = "given: first rate {lr:g}"

    def defaults_at(self, point: Point) -> dict[str, Any]:
        """Return `defaults`, with a point's values in their place."""
        return {key: point.values.get(key, value) for key, value in self.defaults.items()}


@dataclass(frozen=True)
class Point:
    """One combination of the varied keys: their `values`, and their `labels` in a report."""

    values: dict[str, Any] = field(default_factory=dict)
    labels: dict[str, Plain] = field(default_factory=dict)

    @property
    def is_plain(self) -> bool:
        """Whether the labels say all that there is to say of the values."""
        return all(isinstance(value, Plain) for value in self.values.values())


@dataclass(frozen=True)
class RunSpec:
    """Everything that decides a run, apart from the task."""

    method: Method
    settings: dict[str, float]
    seed: int
    backend: Backend
    steps: int
    point: Point = field(default_factory=Point)

    def facts(self, trainer: Trainer, **variant: Any) -> dict[str, Any]:
        """Return the fields that say, in any kind of run, what was run."""
        method = self.method
        note = method.tuning_at_lr if "lr" in self.point.values else method.tuning
        note = note.format(**method.defaults_at(self.point) | self.settings | variant)
        used = describe(trainer.backend) if method.custom and trainer.backend else None
        if used and used != describe(self.backend):
            shots = f"{used['shots']:,} shots" if used["shots"] else "exact"
            note += f"; on its own backend: {used['device']}, {shots}"
            note += ", with noise" * bool(used["noise"])
        return {
            "name": method.name,
            "seed": self.seed,
            "tuning": note,
            "values": dict(self.point.labels),
            "backend": used,
        }


class Task(Protocol):
    """A kind of problem to race on.

    Attributes:
        kind: That of its runs.
        unrecorded_in_v1: Settings that change its results, and that version 1 of a sweep left out.
    """

    kind: ClassVar[Kind]
    unrecorded_in_v1: ClassVar[str]

    def try_out(self) -> object:
        """Refuse it if it cannot be run, and return what named it in version 1 of a sweep."""

    def fingerprint(self) -> Fingerprint:
        """Return what tells it from any other task."""

    def key(self, spec: RunSpec, backend: list[Any]) -> list[Any]:
        """Return what names a spec's run on disk. `backend` holds the facts of the spec's."""

    def run(self, spec: RunSpec) -> Any:
        """Train once."""
