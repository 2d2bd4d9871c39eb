"""What tells one QNode, device or backend from another."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pennylane as qml
import torch
from qiskit.quantum_info import Choi, Kraus
from torch import Tensor

from hybridqml._fingerprint import Fingerprint, Sketch, digest, outline
from hybridqml.backend import Backend
from hybridqml.backend.device.device import settings_of as device_settings

_TRIAL_POINTS = 3
_IDS = ("id", "meas_uid")


def settings_of(energy: qml.QNode, numbers: list[Any]) -> Any:
    """Return a QNode's settings and transforms. Their floats go to `numbers`."""
    method = getattr(energy.diff_method, "tape_transform", energy.diff_method)
    transforms = [(each.tape_transform, each.args, each.kwargs) for each in energy.compile_pipeline]
    shots = [tuple(each) for each in energy.shots.shot_vector]
    device = [energy.device.name, list(energy.device.wires or ())]
    if own := device_settings(energy.device):  # these change only the shots, which no value shows
        device += [own.gradient_noise, own.grouping, own.allocation]
    options = energy.interface, energy.gradient_kwargs, energy.execute_kwargs
    return outline([device, shots, method, options, transforms], numbers)


def gates_of(*tapes: Any) -> tuple[Any, dict[str, Sketch]]:
    """Return the gates and measurements, and sketches of their parameters."""
    parameters = [each for tape in tapes for each in tape.get_parameters(trainable_only=False)]
    is_trained = [bool(getattr(each, "requires_grad", False)) for each in parameters]
    trained: list[Any] = []
    fixed: list[Any] = []
    shapes = [
        outline(each, trained if flag else fixed)
        for each, flag in zip(parameters, is_trained, strict=True)
    ]
    steps = outline(_structure(list(chain(*tapes))), fixed)
    sketches = {"trained": Sketch.of(trained, torch.float32), "fixed": Sketch.of(fixed)}
    return [steps, shapes, is_trained], sketches


def _structure(part: Any) -> Any:
    """Return what there is to gates and measurements apart from their parameters."""
    if isinstance(part, list | tuple):
        return [_structure(each) for each in part]
    if isinstance(part, qml.measurements.MeasurementProcess):
        return [type(part).__name__, list(part.wires), _structure(part.obs)]
    if not isinstance(part, qml.operation.Operator):
        return part
    # A measurement in mid-circuit gets a new random id each time.
    options = {key: value for key, value in part.hyperparameters.items() if key not in _IDS}
    inner = {key: _structure(value) for key, value in options.items()}
    return [part.name, list(part.wires), inner, _structure(getattr(part, "operands", ()))]


def sketch_of_values(judge: Callable[[Tensor], float], angles: Tensor) -> Sketch:
    """Sketch exact values near the first angles, and at points that are the same everywhere.

    They show a device's noise and transforms, whatever its class is.
    """
    generator, values = np.random.default_rng(0), [judge(angles + 0.1)]
    for _ in range(_TRIAL_POINTS):
        with suppress(ValueError):  # the user's function may not be defined there
            values.append(judge(torch.tensor(generator.uniform(0, 1, angles.shape)).to(angles)))
    return Sketch.of([values], torch.float32)


def backend_fingerprint(facts: dict[str, Any], backend: Backend) -> Fingerprint:
    """Set apart the numbers of noise models, which Aer computes. The shots are left out."""
    numbers: list[Any] = []
    figures = facts.get("figures", {})
    noise = outline([_in_one_form(facts["noise"]), _in_one_form(figures.get("noise"))], numbers)
    given = [facts["device"], facts.get("sampler_options"), backend.max_qubits, noise]
    given += [sorted(figures.get("gates", ()), key=str), figures.get("qubits")]
    given.append(backend.noise_model and sorted(backend.noise_model.basis_gates))
    return Fingerprint(digest(given), {"noise": Sketch.of([numbers])})


def _in_one_form(errors: list[dict[str, Any]] | None) -> list[dict[str, Any]]:
    """Return a noise model's errors in a form that depends on neither process nor processor."""
    errors = copy.deepcopy(errors or [])
    for error in errors:
        for step in chain.from_iterable(error.get("instructions", ())):
            if step["name"] == "kraus":  # a channel has many sets of these, and one Choi matrix
                operators = np.array(step["params"]) @ [1, 1j]
                step["params"] = Choi(Kraus(list(operators))).data.copy().view(float).tolist()
    return sorted(errors, key=lambda error: str([error["operations"], error.get("gate_qubits")]))
