"""Hybrid quantum-classical training with PennyLane, Qiskit Aer and PyTorch."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import lazy_loader

from hybridqml import errors as errors
from hybridqml._moved import register_old_modules as _register_old_modules

# torch and PennyLane take seconds to import, so each name in __init__.pyi loads on first use.
_load, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("__version__", "circuits", "data", "papers")]

_register_old_modules()


def __getattr__(name: str) -> Any:
    value = _load(name)
    if name == "compare":
        # This function hides the subpackage of the same name. It shares that package's attributes,
        # so that a path such as `hybridqml.compare.race` still leads to the module.
        value.__dict__ = vars(import_module("hybridqml.compare"))
        import_module("hybridqml.compare.race")
    return value


def __reduce_ex__(protocol: int) -> tuple[Any, ...]:
    # A function that uses `hq` takes this module along to a worker. lazy_loader has changed the
    # module's class, so cloudpickle no longer sends it by name unless it is told to.
    return import_module, (__name__,)
