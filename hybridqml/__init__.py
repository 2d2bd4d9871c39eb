"""Hybrid quantum-classical training with PennyLane, Qiskit Aer and PyTorch."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hybridqml._moved import register_old_modules as _register_old_modules
from hybridqml._version import __version__ as __version__
from hybridqml.errors import (
    AccuracyWarning,
    HybridQMLError,
    InputError,
    JobError,
    LimitError,
    TooFewShotsError,
)

if TYPE_CHECKING:
    from hybridqml.backend import Backend
    from hybridqml.backend.device.device import AerDevice, Device
    from hybridqml.backend.device.plan import plan
    from hybridqml.compare.least_squares.race import compare
    from hybridqml.compare.optimizers.race import compare_optimizers
    from hybridqml.compare.race import compare_schedulers
    from hybridqml.compare.report import Report
    from hybridqml.linalg.hhl.solver import HHL
    from hybridqml.linalg.least_squares import lstsq
    from hybridqml.linalg.methods import solve
    from hybridqml.linalg.qsvt.solver import QSVT
    from hybridqml.linalg.results import Resources, Solution
    from hybridqml.linalg.swap import swap_test
    from hybridqml.optim.adaptive import QuantumAdaptiveLR
    from hybridqml.optim.gauss_newton import GaussNewton
    from hybridqml.optim.layerwise.groups import layer_groups
    from hybridqml.optim.layerwise.scheduler import QuantumLayerwiseLR
    from hybridqml.optim.least_squares import LeastSquares
    from hybridqml.optim.natural.minimize import minimize
    from hybridqml.optim.natural.optimizer import QuantumNaturalGradient
    from hybridqml.optim.overlap.scheduler import QuantumOverlapLR
    from hybridqml.optim.polyak import QuantumPolyakLR
    from hybridqml.pca.estimator import QuantumPCA
    from hybridqml.pca.purity import purity
    from hybridqml.qbnn.classifier import GroverClassifier
    from hybridqml.qbnn.network import BinaryNetwork
    from hybridqml.qbnn.plots import plot_probabilities
    from hybridqml.qbnn.trainer import GroverTrainer

__all__ = [
    "HHL",
    "QSVT",
    "AccuracyWarning",
    "AerDevice",
    "Backend",
    "BinaryNetwork",
    "Device",
    "GaussNewton",
    "GroverClassifier",
    "GroverTrainer",
    "HybridQMLError",
    "InputError",
    "JobError",
    "LeastSquares",
    "LimitError",
    "QuantumAdaptiveLR",
    "QuantumLayerwiseLR",
    "QuantumNaturalGradient",
    "QuantumOverlapLR",
    "QuantumPCA",
    "QuantumPolyakLR",
    "Report",
    "Resources",
    "Solution",
    "TooFewShotsError",
    "compare",
    "compare_optimizers",
    "compare_schedulers",
    "layer_groups",
    "lstsq",
    "minimize",
    "plan",
    "plot_probabilities",
    "purity",
    "solve",
    "swap_test",
]

# torch and PennyLane take seconds to import, so each name loads its module on first use.
_MODULES = {
    "AerDevice": "backend.device.device",
    "Backend": "backend",
    "BinaryNetwork": "qbnn.network",
    "Device": "backend.device.device",
    "GaussNewton": "optim.gauss_newton",
    "GroverClassifier": "qbnn.classifier",
    "GroverTrainer": "qbnn.trainer",
    "HHL": "linalg.hhl.solver",
    "LeastSquares": "optim.least_squares",
    "QSVT": "linalg.qsvt.solver",
    "QuantumAdaptiveLR": "optim.adaptive",
    "QuantumLayerwiseLR": "optim.layerwise.scheduler",
    "QuantumNaturalGradient": "optim.natural.optimizer",
    "QuantumOverlapLR": "optim.overlap.scheduler",
    "QuantumPCA": "pca.estimator",
    "QuantumPolyakLR": "optim.polyak",
    "Report": "compare.report",
    "Resources": "linalg.results",
    "Solution": "linalg.results",
    "compare": "compare.least_squares.race",
    "compare_optimizers": "compare.optimizers.race",
    "compare_schedulers": "compare.race",
    "layer_groups": "optim.layerwise.groups",
    "lstsq": "linalg.least_squares",
    "minimize": "optim.natural.minimize",
    "plan": "backend.device.plan",
    "plot_probabilities": "qbnn.plots",
    "purity": "pca.purity",
    "solve": "linalg.methods",
    "swap_test": "linalg.swap",
}
_SUBPACKAGES = ("circuits", "data", "papers")

# A subpackage is bound here when it is first imported. This one would hide the function `compare`.
import_module(f"{__name__}.compare")
del globals()["compare"]
_register_old_modules()


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES, "__version__"])
