"""What tells one QNode from another.

A device is known by its name and wires, and by what it returns and spends. Those show its noise
and its transforms, whatever its class is.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from hybridqml.backend import off_the_record
from hybridqml.backend.device.device import settings_of as device_settings
from hybridqml.compare.fingerprint import Sketch, outline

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


def gates_of(energy: qml.QNode, angles: Tensor) -> tuple[Any, dict[str, Sketch]]:
    """Return the gates and measurements at these angles, and sketches of their parameters."""
    with off_the_record():
        tape = qml.tape.make_qscript(energy.func)(angles)
    parameters = tape.get_parameters(trainable_only=False)
    is_trained = [bool(getattr(each, "requires_grad", False)) for each in parameters]
    trained: list[Any] = []
    fixed: list[Any] = []
    shapes = [
        outline(each, trained if flag else fixed)
        for each, flag in zip(parameters, is_trained, strict=True)
    ]
    steps = outline(_structure(list(tape)), fixed)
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
    """Sketch exact values near the first angles, and at points that are the same everywhere."""
    generator, values = np.random.default_rng(0), [judge(angles + 0.1)]
    for _ in range(_TRIAL_POINTS):
        with suppress(ValueError):  # the user's function may not be defined there
            values.append(judge(torch.tensor(generator.uniform(0, 1, angles.shape)).to(angles)))
    return Sketch.of([values], torch.float32)
