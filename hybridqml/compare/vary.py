"""The values that a race sweeps, and the combinations that each method runs at."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from hybridqml._inputs import real_number, whole_number
from hybridqml.backend import Backend
from hybridqml.compare.results import Plain
from hybridqml.compare.spec import Method, Point
from hybridqml.errors import InputError, argument

_RACE_KEYS = ("lr", "shots")  # the race sets these on the optimizer and the backend
_SUPPLIED = ("optimizer", "problem", "model", "circuit", "backend", "last_epoch", "synchronize")
_LONGEST_LABEL = 40


class Grid:
    """A race's `vary`, checked against its methods.

    Attributes:
        labels: Each key's values, as a report holds them.
    """

    def __init__(
        self, vary: Mapping[str, Any] | None, methods: Sequence[Method], backend: Backend
    ) -> None:
        vary = {} if vary is None else vary
        if not (isinstance(vary, Mapping) and all(isinstance(key, str) and key for key in vary)):
            raise InputError(
                "vary must be a dict from names to lists, such as {'lr': [0.01, 0.1]}."
            )
        _refuse_unused(vary, methods)
        self._values = {key: _values_of(key, given, backend) for key, given in vary.items()}
        self.labels = {key: _labels_of(values) for key, values in self._values.items()}

    def points(self, method: Method) -> list[Point]:
        """Return each combination of the keys that a method takes. Without any there is one."""
        keys = [key for key in self._values if method.takes_run or key in method.keys]
        return [
            Point(
                {key: self._values[key][at] for key, at in zip(keys, places, strict=True)},
                {key: self.labels[key][at] for key, at in zip(keys, places, strict=True)},
            )
            for places in product(*(range(len(self._values[key])) for key in keys))
        ]

    def settings(self) -> dict[str, Any]:
        """Return what a report's settings say of it."""
        return {"vary": self.labels} if self.labels else {}


def keys_of(scheduler: type) -> tuple[str, ...]:
    """Return the keys that one of our schedulers takes."""
    own = (name for name in inspect.signature(scheduler).parameters if name not in _SUPPLIED)
    return (*_RACE_KEYS, *own)


def arguments_among(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values that go to a built-in scheduler's constructor."""
    return {key: value for key, value in values.items() if key not in _RACE_KEYS}


def _refuse_unused(keys: Iterable[str], methods: Sequence[Method]) -> None:
    taken = sorted({key for method in methods for key in method.keys})
    unused = [key for key in keys if key not in taken]
    if unused and not any(method.takes_run for method in methods):
        raise InputError(
            argument("vary") + f" has the key {unused[0]!r}, which no method in this race takes. "
            f"They take {', '.join(taken) or 'no key'}. Use another key or method. In Python, a "
            "scheduler of your own, as a function of (optimizer, run), finds any key in run.values."
        )


def _values_of(key: str, given: Any, backend: Backend) -> list[Any]:
    """Return one key's checked values, each once."""
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, Mapping):
        raise InputError(f"vary[{key!r}] is a dict. Give a list of values.")
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    distinct: dict[object, Any] = {}
    for each in [given] if is_one else given:
        value = _checked(key, each.item() if isinstance(each, np.generic) else each, backend)
        # True equals 1, and an array cannot be compared at all.
        identity = (isinstance(value, bool), value) if isinstance(value, Plain) else id(value)
        distinct.setdefault(identity, value)
    if not distinct:
        raise InputError(argument("vary") + f" has no value for {key!r}. Give at least one.")
    return list(distinct.values())


def _checked(key: str, value: Any, backend: Backend) -> Any:
    if key == "lr":
        return real_number(value, "Each lr in " + argument("vary"), low=1e-300)
    if key == "shots":
        value = None if value is None else whole_number(value, "Each shots in " + argument("vary"))
        Backend(backend.device, shots=value, noise_model=backend.noise_model)  # or it refuses them
    return value


def _labels_of(values: list[Any]) -> list[Plain]:
    """Return what JSON can hold of each value, and number any that would look alike."""
    labels = list(map(_label, values))
    return [
        f"{label} #{place}" if isinstance(label, str) and labels.count(label) > 1 else label
        for place, label in enumerate(labels, 1)
    ]


def _label(value: Any) -> Plain:
    if isinstance(value, numbers.Real) and not math.isfinite(value):
        return str(value)
    if isinstance(value, Plain):
        return value
    text = str(getattr(value, "__name__", None) or repr(value))
    # An address would differ in every process.
    return type(value).__name__ if " at 0x" in text or len(text) > _LONGEST_LABEL else text
