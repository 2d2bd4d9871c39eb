"""The kinds of place where circuits run. Each states what it can do."""

from __future__ import annotations

import json
from typing import Any

from qiskit.providers import BackendV2

from hybridqml.backend.options import IDEAL, Backend
from hybridqml.backend.targets.device import Device
from hybridqml.backend.targets.plugin import Plugin
from hybridqml.backend.targets.simulators import IdealSimulator, NoisySimulator
from hybridqml.backend.targets.target import Target


def target_of(backend: Backend) -> Target:
    """Return the target that a user's choices describe."""
    if backend.noise_model is not None:
        return NoisySimulator(backend)
    if isinstance(backend.device, BackendV2):
        return Device(backend)
    return IdealSimulator(backend) if backend.device in IDEAL else Plugin(backend)


def describe(backend: Backend) -> dict[str, Any]:
    """Return what decides a result, apart from the seed, as plain values."""
    noise = None
    if backend.noise_model is not None:
        errors = backend.noise_model.to_dict(serializable=True)["errors"]
        noise = [{key: error[key] for key in error if key != "id"} for error in errors]
    facts = {"device": target_of(backend).name, "shots": backend.shots, "noise": noise}
    options = {"sampler_options": backend.sampler_options} if backend.sampler_options else {}
    return json.loads(json.dumps(facts | options, default=str))
