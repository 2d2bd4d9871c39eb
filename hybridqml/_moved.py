"""Where released classes have moved to, so that their pickles keep opening."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# Each old module, with the module that has its classes now.
_MOVED = {
    "backend.aer_device.device": "backend.device.device",
    "backend.jobs": "backend.qiskit.jobs",
    "optim.overlap.subject": "optim.geometry.circuit",
}
_RENAMED = {"Subject": "TrainedCircuit"}


class _Moved(ModuleType):
    """Stands in for an old module, and loads the new one only when a class is asked for."""

    def __getattr__(self, name: str) -> Any:
        old = self.__name__.removeprefix("hybridqml.")
        if old not in _MOVED or not name[0].isupper():
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"hybridqml.{_MOVED[old]}"), _RENAMED.get(name, name))


def register_old_modules() -> None:
    """Make the old names importable. Unpickling imports this package before it looks for them."""
    for old in ("backend.aer_device", *_MOVED):
        module = sys.modules.setdefault(f"hybridqml.{old}", _Moved(f"hybridqml.{old}"))
        module.__path__ = []
