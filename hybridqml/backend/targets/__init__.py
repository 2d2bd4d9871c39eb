"""The kinds of place where circuits run. Each states what it can do."""

from __future__ import annotations

import json
from typing import Any

from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2

from hybridqml.backend.options import IDEAL, Backend
from hybridqml.backend.qiskit.snapshots import is_simulated
from hybridqml.backend.targets.device import QiskitTarget
from hybridqml.backend.targets.plugin import Plugin
from hybridqml.backend.targets.simulators import IdealSimulator, NoisySimulator
from hybridqml.backend.targets.target import Target


def target_of(backend: Backend) -> Target:
    """Return the target that a user's choices describe."""
    if backend.noise_model is not None:
        return NoisySimulator(backend)
    if isinstance(backend.device, BackendV2):
        return QiskitTarget(backend)
    return IdealSimulator(backend) if backend.device in IDEAL else Plugin(backend)


def describe(backend: Backend) -> dict[str, Any]:
    """Return what decides a result, apart from the seed, as plain values."""
    noise = _errors_of(backend.noise_model)
    facts = {"device": target_of(backend).name, "shots": backend.shots, "noise": noise}
    options = {"sampler_options": backend.sampler_options} if backend.sampler_options else {}
    return json.loads(json.dumps(facts | options, default=str))


def fingerprint(backend: Backend) -> dict[str, Any] | None:
    """Return `describe`, and what tells simulated devices of one name apart, or `None` if unknown.

    Hardware is known by its name: a new calibration must not make anyone pay for a run again.
    """
    device: Any = backend.device
    if not is_simulated(device):
        return None if callable(device) else describe(backend)
    gates = [
        (name, qubits, each and (each.error, each.duration))
        for name, by_qubits in device.target.items()
        for qubits, each in by_qubits.items()
    ]
    # A generic backend makes its model from those figures, and only when it first runs.
    model = None if isinstance(device, GenericBackendV2) else device.options.get("noise_model")
    figures = {"gates": gates, "qubits": device.target.qubit_properties, "noise": _errors_of(model)}
    return describe(backend) | {"figures": json.loads(json.dumps(figures, default=repr))}


def _errors_of(model: Any) -> list[dict[str, Any]] | None:
    errors = model and model.to_dict(serializable=True)["errors"]
    return errors and [{key: error[key] for key in error if key != "id"} for error in errors]
