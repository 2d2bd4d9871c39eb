"""The lowest value of a QNode that a budget of shots can buy."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from hybridqml._files import make_folder, write_atomically
from hybridqml._inputs import as_array, whole_number
from hybridqml._progress import progress_bar
from hybridqml.backend import off_the_record
from hybridqml.backend.device.device import Device, stream_of
from hybridqml.backend.program.frameworks import to_numpy
from hybridqml.errors import InputError
from hybridqml.optim.natural.budget import Budget
from hybridqml.optim.natural.optimizer import QuantumNaturalGradient

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FORMAT_VERSION = 1
_SAME_START = 1e-6


@dataclass(frozen=True)
class Minimum:
    """What `minimize` found.

    Attributes:
        angles: The last angles, of the start's type and shape.
        value: The loss there, from shots that played no part in choosing them.
        standard_error: Its shot noise.
        shots: All that the QNode's device ran, with the overlap tests and that last estimate.
        history: A row for each step: the loss measured before it, the `shots` so far, its `rate`
            and `length`, and whether it had a classical `fallback`.
        is_finished: False after Ctrl-C. `value` is then the last step's, without an error.
    """

    angles: Any = field(repr=False)
    value: float
    standard_error: float
    shots: int
    history: pd.DataFrame = field(repr=False)
    is_finished: bool = True

    def __str__(self) -> str:
        return (
            f"{self.value:.6g} ± {self.standard_error:.2g}, after {len(self.history):,} steps, "
            f"{self.shots:,} shots and {self.history.fallback.sum():,} classical fallbacks"
        )

    def plot(self) -> Figure:
        """Plot the measured loss against the shots, and the last estimate with two errors."""
        from hybridqml._plotting import new_figure

        figure, axes = new_figure()
        spent = self.history.shots if self.shots else self.history.step
        axes.plot(spent, self.history.value, ".-", linewidth=0.8, label="measured before each step")
        end, label = self.shots or len(self.history), "last estimate ± 2 standard errors"
        axes.errorbar(end, self.value, 2 * self.standard_error, fmt="o", capsize=4, label=label)
        axes.set(xlabel="shots" if self.shots else "step", ylabel="loss")
        axes.legend(frameon=False)
        return figure


def minimize(
    energy: qml.QNode,
    start: Any,
    total_shots: int | None = None,
    steps: int = 100,
    loss: Callable[[Any], Tensor] | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    **options: Any,
) -> Minimum:
    """Minimise a QNode on a budget of shots, by `QuantumNaturalGradient`, with nothing to tune.

    Later steps get more shots than early ones, and a twentieth of the budget is kept for a last,
    independent estimate. Ctrl-C returns the angles so far, with a warning.

    Args:
        energy: A QNode of one array of angles. It runs on its own device.
        start: The first angles, from torch or NumPy. They are not changed.
        total_shots: The most that the device may run. By default, what so many steps take at the
            QNode's own shots. If it has none either, the run is exact.
        steps: The number of gradients.
        loss: Turns the QNode's output into a number, with torch's operations.
        seed: Seeds the directions of the overlap tests. The device's own seed decides the shots.
        checkpoint: A file that is written after each step. The same call goes on from it.
        **options: For `QuantumNaturalGradient`, such as `solver="classical"`.

    Raises:
        InputError: The budget is too small. The message gives the least that would do.

    Examples:
        >>> import pennylane as qml, hybridqml as hq
        >>> @qml.qnode(hq.Device(seed=0))
        ... def energy(angles):
        ...     qml.RY(angles[0], 0)
        ...     return qml.expval(qml.X(0) + qml.Z(0))
        >>> result = hq.minimize(energy, [0.0], total_shots=1_000_000, steps=20)
        >>> round(result.value, 1), result.shots <= 1_000_000
        (-1.4, True)
    """
    import pandas as pd

    if not isinstance(energy, qml.QNode):
        raise InputError(f"energy must be a QNode, not {type(energy).__name__}.")
    steps, first = whole_number(steps, "steps"), as_array(start, "start", range(33))
    angles = torch.tensor(first, requires_grad=True)
    if isinstance(start, Tensor) and start.is_floating_point():
        angles = start.detach().clone().requires_grad_()
    if energy.interface not in ("auto", "torch"):
        energy = energy.update(interface="torch")
    optimizer = QuantumNaturalGradient([angles], energy, total_steps=steps, seed=seed, **options)
    budget = Budget(energy, angles, _scalar(loss), total_shots, steps, options)
    run = _Run(
        energy,
        optimizer,
        angles,
        budget,
        checkpoint,
        [steps, budget.total, seed, list(first.shape)],
    )
    try:
        with progress_bar("Minimising", steps, "step") as bar:
            bar.update(len(run.values))
            while len(run.values) < steps and budget.has_room():
                run.step()
                bar.update()
        run.finish()
    except KeyboardInterrupt:
        run.save()
        advice = "The same call goes on from it." if checkpoint else "Pass checkpoint= to resume."
        warnings.warn(f"Stopped after {len(run.values)} of {steps} steps. {advice}", stacklevel=2)
    value, error = run.estimate or (run.values[-1][0] if run.values else math.nan, math.nan)
    history = pd.DataFrame(
        [
            (each.step, *measured, each.rate, each.value, each.fallback)
            for each, measured in zip(optimizer.history, run.values, strict=False)
        ],
        columns=["step", "value", "shots", "rate", "length", "fallback"],
    )
    found = angles.detach() if isinstance(start, Tensor) else angles.detach().numpy()
    if isinstance(start, qml.numpy.tensor):
        found = qml.numpy.array(found, requires_grad=start.requires_grad)
    return Minimum(found, value, error, budget.spent, history, run.estimate is not None)


class _Run:
    """Takes the steps, and keeps the checkpoint. `values` has each step's loss and shots so far."""

    def __init__(
        self,
        energy: qml.QNode,
        optimizer: QuantumNaturalGradient,
        angles: Tensor,
        budget: Budget,
        path: str | Path | None,
        settings: list[Any],
    ) -> None:
        self._optimizer, self._angles, self._budget = optimizer, angles, budget
        self._path, self._settings = None if path is None else Path(path), settings
        self._start = angles.detach().flatten().tolist()
        self.values: list[list[float]] = []
        self.estimate: list[float] | None = None
        if self._path is not None:
            make_folder(self._path.parent)
            names, numbers = _outline(energy, angles)
            self._settings, self._start = [*settings, names], self._start + numbers
            if self._path.exists():
                self._load(self._path)
        self._state = self._snapshot()

    def step(self) -> None:
        shots = self._budget.shots_for(len(self.values))
        self._optimizer.zero_grad()
        with self._budget.counting(), torch.enable_grad():
            value = self._budget.loss_at(shots)
            value.backward()
            if not (
                value.isfinite()
                and self._angles.grad is not None
                and self._angles.grad.isfinite().all()
            ):
                raise InputError(
                    f"Step {len(self.values) + 1} has no finite gradient. Check the loss."
                )
            self._optimizer.step(args=(self._angles,), shots=shots)
        self.values.append([value.item(), self._budget.spent])
        self._state = self._snapshot()
        self.save()

    def finish(self) -> None:
        if self.estimate is None:
            with self._budget.counting():
                self.estimate = list(self._budget.last_estimate())
            self._state = self._snapshot()
            self.save()

    def save(self) -> None:
        """Write the last whole step. The shots of one that broke off stay spent."""
        if self._path is not None:
            state = self._state | {"spent": self._budget.spent}
            write_atomically({self._path: json.dumps(state).encode()})

    def _snapshot(self) -> dict[str, Any]:
        if self._path is None:
            return {}
        device = self._budget.device
        return {
            "format_version": _FORMAT_VERSION,
            "settings": self._settings,
            "start": self._start,
            "angles": self._angles.tolist(),
            "optimizer": self._optimizer.state_dict(),
            "values": list(self.values),
            "estimate": self.estimate,
            "position": stream_of(device).position if isinstance(device, Device) else 0,
        }

    def _load(self, path: Path) -> None:
        try:
            state = json.loads(path.read_bytes())
            version, settings, start = (
                state[key] for key in ("format_version", "settings", "start")
            )
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is no checkpoint of minimize. Name another file.") from error
        if version != _FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}. Upgrade hybridqml to read it.")
        is_alike = settings == self._settings and len(start) == len(self._start)
        if not (is_alike and np.allclose(start, self._start, rtol=_SAME_START, atol=_SAME_START)):
            raise InputError(
                f"{path} is from another circuit, start, budget, seed or number of steps. Repeat "
                "that call, or name another file."
            )
        self._optimizer.load_state_dict(state["optimizer"])
        with torch.no_grad():
            self._angles.copy_(torch.tensor(state["angles"], dtype=self._angles.dtype))
        self.values, self.estimate, self._budget.spent = (
            state["values"],
            state["estimate"],
            state["spent"],
        )
        if isinstance(device := self._budget.device, Device):
            stream_of(device).position = state["position"]


def _outline(energy: qml.QNode, angles: Tensor) -> tuple[list[str], list[float]]:
    """Return the circuit's gates and a number for each parameter, to tell checkpoints apart."""
    with off_the_record(), torch.no_grad():
        tape = qml.tape.make_qscript(energy.func)(angles)
    names = [f"{type(each).__name__} {each.wires.tolist()}" for each in tape.circuit]
    return names, [float(to_numpy(each).sum().real) for each in tape.get_parameters(False)]


def _scalar(loss: Callable[[Any], Tensor] | None) -> Callable[[Any], Tensor]:
    def checked(output: Any) -> Tensor:
        value = output if loss is None else loss(output)
        if not (isinstance(value, Tensor) and value.numel() == 1):
            raise InputError(
                "The loss must be one number that depends on the angles. Return one expectation, "
                "or pass loss= to make one of the QNode's output."
            )
        return value.reshape(())

    return checked
