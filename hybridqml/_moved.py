"""Where released names have moved to, so that old pickles and imports keep working."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# "module" forwards every class of an old module. "module:name" forwards one name, which is needed
# for a function, a private class, or a class that was renamed. The old module must be gone.
_MOVED = {
    "backend.aer_device.device": "hybridqml.backend.device.device",
    "backend.jobs": "hybridqml.backend.qiskit.jobs",
    "compare.networks.results": "hybridqml.compare.results",
    "compare.sweep:compare": "hybridqml.compare.least_squares.race:compare",
    "linalg.hhl.reduction:_WithFactor": "hybridqml.linalg.hhl.inverter:_WithFactor",
    "linalg.hhl.scaling": "hybridqml.linalg.scaling",
    "linalg.shortest.choice": "hybridqml.linalg.shortest",
    "optim.adaptive_rule": "hybridqml.optim.adaptive",
    "optim.adaptive_rule:hoffnagle": "hybridqml.optim.adaptive:hoffnagle",
    "optim.gauss_newton.adapters": "hybridqml.optim.gauss_newton",
    "optim.gauss_newton.adapters:renormalised": "hybridqml.optim.gauss_newton:renormalised",
    "optim.gauss_newton.problem": "hybridqml.optim.gauss_newton",
    "optim.layerwise.brake:Brake": "types:SimpleNamespace",  # `Memory` drops it on loading
    "optim.layerwise.history": "hybridqml.optim.layerwise.scheduler",
    "optim.natural.history": "hybridqml.optim.natural.optimizer",
    "optim.overlap.history": "hybridqml.optim.overlap.scheduler",
    "optim.overlap.subject": "hybridqml.optim.geometry.circuit",
    "optim.overlap.subject:Subject": "hybridqml.optim.geometry.circuit:TrainedCircuit",
}
_OLD_PACKAGES = ("backend.aer_device",)


class _OldModule(ModuleType):
    """Stands in for an old module, and loads the new one only when a name is asked for."""

    def __getattr__(self, name: str) -> Any:
        old = self.__name__.removeprefix("hybridqml.")
        if f"{old}:{name}" in _MOVED:
            module, name = _MOVED[f"{old}:{name}"].split(":")
        elif old in _MOVED and name[:1].isupper():
            module = _MOVED[old]
        else:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module(module), name)


def register_old_modules() -> None:
    """Make the old names importable. Unpickling imports this package before it looks for them."""
    for old in (*_OLD_PACKAGES, *_MOVED):
        name = "hybridqml." + old.partition(":")[0]
        sys.modules.setdefault(name, _OldModule(name)).__path__ = []
