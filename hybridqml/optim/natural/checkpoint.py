"""The file from which `minimize` goes on, and what tells it from another run's."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pennylane as qml
import torch
from torch import Tensor

from hybridqml._files import make_folder, write_atomically
from hybridqml._fingerprint import Fingerprint, Sketch, all_match, digest, outline, values_of
from hybridqml._random import seeded
from hybridqml.backend import Backend, fingerprint, off_the_record
from hybridqml.backend.device.device import Device, stream_of
from hybridqml.backend.device.device import settings_of as device_settings
from hybridqml.backend.options import AER
from hybridqml.errors import InputError
from hybridqml.optim.fingerprint import backend_fingerprint, gates_of, settings_of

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
        settings: Mapping[str, Any],
    ) -> None:
        self.path, self._device, self._loss = Path(path) if path else None, energy.device, loss
        self._state: dict[str, Any] = {"format_version": _FORMAT_VERSION, "first_loss": None}
        self._held: dict[str, Any] = {}
        if self.path is not None:
            make_folder(self.path.parent)
            self._run = _fingerprint(energy, start, settings)
            self._state |= {"given": self._run.given, "computed": values_of(self._run.computed)}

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
        run = self._run
        if saved["given"] != run.given or not all_match(run.computed, saved["computed"]):
            return False
        if (first := saved["first_loss"]) is None:
            return True
        loss = self._loss(_decoded(first[0])).item()
        return math.isclose(loss, first[1], rel_tol=10 * _TOLERANCE, abs_tol=_TOLERANCE**2)


def _fingerprint(energy: qml.QNode, start: Tensor, settings: Mapping[str, Any]) -> Fingerprint:
    """Return what decides a run, apart from its loss. No circuit runs: it may be on hardware."""
    numbers: list[Any] = []
    given = [outline(settings, numbers), settings_of(energy, numbers), list(start.shape)]
    backends = [each for _, each in sorted(settings.items()) if isinstance(each, Backend)]
    if settings["total_shots"] is not None:
        energy = qml.set_shots(energy, 1)
    own = device_settings(energy.device)
    with seeded(0), off_the_record():  # a shadow draws a seed
        tapes = qml.workflow.construct_batch(energy, "user" if own else "device")(start.detach())[0]
        if own:  # its own gates may change with a release, so stop before `prepare`
            tapes = energy.device.preprocess_transforms()[:-1](tapes)[0]
    if own:
        given.append(outline([own.noise_levels, own.initial_layout, own.default_shots], numbers))
        backends.append(own.hardware or Backend(own.backend or AER, shots=1))
        backends.append(Backend(noise_model=own.noise_model, shots=1))
    gates, computed = gates_of(*tapes)
    for index, backend in enumerate(backends):
        if facts := fingerprint(backend):
            known = backend_fingerprint(facts, backend)
            given.append([known.given, backend.shots])
            computed[f"noise {index}"] = known.computed["noise"]
    computed |= {"settings": Sketch.of(numbers), "start": Sketch.of([start], torch.float32)}
    return Fingerprint(digest([given, gates]), computed)


def _encoded(output: Any) -> Any:
    if isinstance(output, list | tuple):
        return list(map(_encoded, output))
    if isinstance(output, dict):
        return {"items": [[key, _encoded(each)] for key, each in output.items()]}
    tensor = torch.as_tensor(output).detach()
    numbers = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    return {"type": str(tensor.dtype).removeprefix("torch."), "numbers": numbers.tolist()}


def _decoded(saved: Any) -> Any:
    if isinstance(saved, list):
        return tuple(map(_decoded, saved))
    if "items" in saved:
        return {tuple(k) if isinstance(k, list) else k: _decoded(v) for k, v in saved["items"]}
    dtype = getattr(torch, saved["type"])
    tensor = torch.tensor(saved["numbers"], dtype=dtype.to_real())
    return torch.view_as_complex(tensor) if dtype.is_complex else tensor
