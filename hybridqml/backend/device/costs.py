"""What an optimizer must know of any PennyLane device, to keep within a budget of shots."""

from __future__ import annotations

from typing import Any

import pennylane as qml

from hybridqml.backend.device.device import parts_of, settings_of
from hybridqml.backend.engines.calibration import CALIBRATION_SHOTS


def can_plan(qnode: qml.QNode) -> bool:
    """Return whether `plan` knows the cost of a QNode's gradient."""
    is_own = (
        qnode.diff_method in ("best", "parameter-shift", "device") and not qnode.gradient_kwargs
    )
    return (
        is_own and qnode.execute_kwargs["max_diff"] == 1 and settings_of(qnode.device) is not None
    )


def runs_per_circuit(device: Any) -> int:
    """Return 2 if a device runs a tripled copy of each circuit, and otherwise 1."""
    settings = settings_of(device)
    return max(settings.noise_levels, 1) if settings else 1


def calibration_shots(device: Any) -> int:
    """Return the shots of one calibration, if the device takes any."""
    settings = settings_of(device)
    return 2 * CALIBRATION_SHOTS if settings and settings.noise_levels else 0


def recalibrate(device: Any) -> None:
    """Make a device that corrects its read-out take a new calibration at its next call."""
    if calibration_shots(device):
        parts_of(device, [])[0].calibration.clear()


def shots_of(qnode: qml.QNode) -> int | None:
    """Return a QNode's shots in all, or else those of its device's `Backend`."""
    settings = settings_of(qnode.device)
    return qnode.shots.total_shots or (settings.default_shots if settings else None)
