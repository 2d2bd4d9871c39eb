"""The file from which `minimize` goes on, and what tells it from another run's."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from hybridqml._files import make_folder, write_atomically
from hybridqml.backend import off_the_record
from hybridqml.backend.device.costs import shots_of
from hybridqml.backend.device.device import Device, settings_of, stream_of
from hybridqml.backend.program.frameworks import to_numpy
from hybridqml.errors import InputError

_FORMAT_VERSION = 1
_TOLERANCE = 1e-6  # computed numbers differ in their last bits from one processor to another


class Checkpoint:
    """A JSON file with a run's state. Without a path it keeps nothing."""

    def __init__(
        self,
        path: str | Path | None,
        energy: qml.QNode,
        start: Tensor,
        loss: Callable[[Any], Tensor],
        settings: list[Any],
    ) -> None:
        self.path, self._device, self._loss = Path(path) if path else None, energy.device, loss
        self._state: dict[str, Any] = {"format_version": _FORMAT_VERSION, "first_loss": None}
        self._held: dict[str, Any] = {}
        if self.path is not None:
            make_folder(self.path.parent)
            names, numbers = _outline(energy, start)
            given = [*settings, list(start.shape), shots_of(energy), _device_facts(self._device)]
            self._state["settings"] = json.loads(json.dumps([*given, names], default=_name_of))
            self._state["numbers"] = start.detach().flatten().tolist() + numbers

    def read(self) -> dict[str, Any]:
        """Return the saved state, if there is one, and move the device's shots on to match it."""
        if self.path is None or not self.path.exists():
            return {}
        try:
            saved = json.loads(self.path.read_bytes())
            version = saved["format_version"]
            is_same_run = version == _FORMAT_VERSION and self._matches(saved)
        except (OSError, ValueError, KeyError, TypeError) as error:
            message = f"{self.path} is no checkpoint of minimize. Name another file."
            raise InputError(message) from error
        if version != _FORMAT_VERSION:
            raise InputError(f"{self.path} has format version {version}. Upgrade hybridqml.")
        if not is_same_run:
            raise InputError(
                f"{self.path} is from another circuit, start, loss, device, budget or setting. "
                "Repeat that call, or name another file."
            )
        self._state["first_loss"] = saved["first_loss"]
        if isinstance(self._device, Device):
            stream_of(self._device).position = saved["position"]
        return saved

    def note_loss(self, output: Any, value: float) -> None:
        """Keep the first output and its loss, by which a later call's loss is recognised."""
        if self.path is not None and self._state["first_loss"] is None:
            self._state["first_loss"] = [_encoded(output), value]

    def hold(self, **state: Any) -> None:
        """Take the state after a whole step."""
        position = stream_of(self._device).position if isinstance(self._device, Device) else 0
        self._held = self._state | state | {"position": position}

    def write(self, spent: int) -> None:
        """Write the state that is held, with the shots that are spent by now."""
        if self.path is not None:
            write_atomically({self.path: json.dumps(self._held | {"spent": spent}).encode()})

    def _matches(self, saved: dict[str, Any]) -> bool:
        numbers, first = self._state["numbers"], saved["first_loss"]
        if saved["settings"] != self._state["settings"] or len(saved["numbers"]) != len(numbers):
            return False
        if not np.allclose(saved["numbers"], numbers, rtol=_TOLERANCE, atol=_TOLERANCE):
            return False
        if first is None:
            return True
        loss = self._loss(_decoded(first[0])).item()
        return math.isclose(loss, first[1], rel_tol=10 * _TOLERANCE, abs_tol=_TOLERANCE**2)


def _outline(energy: qml.QNode, angles: Tensor) -> tuple[list[str], list[float]]:
    """Return the circuit's gates and Pauli words, and a number for each parameter and weight."""
    with off_the_record(), torch.no_grad():
        tapes = qml.workflow.construct_batch(energy, "user")(angles)[0]
    names, values = [], []
    for tape in tapes:
        names += [f"{type(each).__name__} {each.wires.tolist()}" for each in tape.circuit]
        values += tape.get_parameters(trainable_only=False)
        for each in tape.measurements:
            words = getattr(each.obs, "pauli_rep", None) or {}
            names += map(str, words)
            values += words.values()
    flat = [to_numpy(each).ravel() for each in values]
    mixed = [complex(each @ np.cos(np.arange(len(each)))) for each in flat]
    return names, [each.real + each.imag for each in mixed]


def _device_facts(device: Any) -> list[Any]:
    if (own := settings_of(device)) is None:
        return [device.name]
    noise = own.noise_model and sorted(own.noise_model.noise_instructions), own.added_noise
    return [device.name, own.backend, noise, own.noise_levels, own.grouping, own.allocation]


def _name_of(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return str(getattr(value, "name", None) or getattr(value, "__name__", type(value).__name__))


def _encoded(output: Any) -> Any:
    if isinstance(output, list | tuple):
        return list(map(_encoded, output))
    tensor = torch.as_tensor(output).detach()
    numbers = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    return {"type": str(tensor.dtype).removeprefix("torch."), "numbers": numbers.tolist()}


def _decoded(saved: Any) -> Any:
    if isinstance(saved, list):
        return tuple(map(_decoded, saved))
    dtype = getattr(torch, saved["type"])
    tensor = torch.tensor(saved["numbers"], dtype=dtype.to_real())
    return torch.view_as_complex(tensor) if dtype.is_complex else tensor
