"""The lowest value of a QNode that a budget of shots can buy."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pennylane as qml
import torch
from torch import Tensor

from hybridqml._inputs import as_array, shot_count, whole_number
from hybridqml._progress import progress_bar
from hybridqml.backend.program.frameworks import with_interface
from hybridqml.errors import InputError, warn_accuracy
from hybridqml.optim.natural.budget import Budget
from hybridqml.optim.natural.checkpoint import Checkpoint
from hybridqml.optim.natural.optimizer import QuantumNaturalGradient

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Minimum:
    """What `minimize` found.

    Attributes:
        angles: The last angles, or an exact run's best, of the start's type and shape.
        value: The loss there, from shots that played no part in choosing them.
        standard_error: Its shot noise.
        shots: All that the QNode's device ran, with the overlap tests and that last estimate.
        history: A row for each step: the loss measured before it, the `shots` so far, its `rate`
            and `length`, and whether it had a classical `fallback`.
        is_finished: False if the shots ran out early, and after Ctrl-C. After Ctrl-C, `value` is
            the last step's, without an error.
    """

    angles: Any = field(repr=False)
    value: float
    standard_error: float
    shots: int
    history: pd.DataFrame = field(repr=False)
    is_finished: bool = True

    def __str__(self) -> str:
        fallbacks = self.history.fallback.sum()
        return (
            f"{self.value:.6g} ± {self.standard_error:.2g}, after {len(self.history):,} steps and "
            f"{self.shots:,} shots"
        ) + (f", with {fallbacks:,} classical fallbacks" if fallbacks else "")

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
        energy: A QNode of one array of angles. It runs on its own device. A device that is not
            ours first runs one gradient at one shot, to show its cost.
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
        energy = with_interface(energy, "torch")
    run = Descent(energy, angles, total_shots, steps, loss, seed, checkpoint, **options)
    try:
        with progress_bar("Minimising", steps, "step") as bar:
            bar.update(len(run.values))
            while run.can_step():
                run.step()
                bar.update()
        run.finish()
        if len(run.values) < steps:
            warn_accuracy(f"The shots ran out after {len(run.values)} steps. Raise total_shots.")
    except KeyboardInterrupt:
        run.save()
        advice = "The same call goes on from it." if checkpoint else "Pass checkpoint= to resume."
        warnings.warn(f"Stopped after {len(run.values)} of {steps} steps. {advice}", stacklevel=2)
    value, error = run.estimate or (run.values[-1][0] if run.values else math.nan, math.nan)
    history = pd.DataFrame(
        [
            (each.step, *measured, each.rate, each.value, each.fallback)
            for each, measured in zip(run.optimizer.history, run.values, strict=False)
        ],
        columns=["step", "value", "shots", "rate", "length", "fallback"],
    )
    found = angles.detach() if isinstance(start, Tensor) else angles.detach().numpy()
    if isinstance(start, qml.numpy.tensor):
        found = qml.numpy.array(found, requires_grad=start.requires_grad)
    is_finished = run.estimate is not None and len(run.values) == steps
    return Minimum(found, value, error, run.budget.spent, history, is_finished)


class Descent:
    """One run of `minimize`, a step at a time. It moves the angles that it is given.

    Attributes:
        values: Each step's loss, and the shots so far.
        estimate: The last loss and its standard error, once the run has finished.
    """

    def __init__(
        self,
        energy: qml.QNode,
        angles: Tensor,
        total_shots: int | None,
        steps: int,
        loss: Callable[[Any], Tensor] | None,
        seed: int,
        checkpoint: str | Path | None = None,
        **options: Any,
    ) -> None:
        if "shots" in options:
            raise InputError("minimize chooses each step's shots. Pass their sum as total_shots.")
        if total_shots is not None:
            total_shots = shot_count(total_shots, "total_shots")
        self._angles, self._steps, self._loss = angles, steps, as_scalar(loss)
        self.optimizer = QuantumNaturalGradient(
            [angles], energy, total_steps=steps, seed=seed, **options
        )
        settings = {"steps": steps, "total_shots": total_shots, "seed": seed, **options}
        self._file = Checkpoint(checkpoint, energy, angles, self._loss, settings)
        saved = self._file.read()
        if saved:
            self.optimizer.load_state_dict(saved["optimizer"])
            self._move_to(saved["angles"])
        self.values: list[list[float]] = saved.get("values", [])
        self.estimate: list[float] | None = saved.get("estimate")
        self._best: list[Any] | None = saved.get("best")  # an exact run's loss and angles
        earlier = saved.get("spent", 0), saved.get("price", ())
        self.budget = Budget(energy, angles, self._loss, total_shots, steps, options, *earlier)
        self._record()

    def can_step(self) -> bool:
        """Return whether a step is left, and the shots for it."""
        return len(self.values) < self._steps and self.budget.has_room()

    def step(self) -> None:
        """Measure a gradient, and move."""
        shots = self.budget.shots_for(len(self.values))
        self.optimizer.zero_grad()
        with self.budget.counting(), torch.enable_grad():
            value = self._loss(output := self.budget.output_at(shots))
            if value.requires_grad:
                value.backward()
            gradient = self._angles.grad
            if gradient is None or not (value.isfinite() and gradient.isfinite().all()):
                raise InputError(
                    f"Step {len(self.values) + 1} has no finite gradient. Check the loss."
                )
            if shots is None and (self._best is None or value < self._best[0]):
                self._best = [value.item(), self._angles.tolist()]
            if shots is None and not self.values and not gradient.any():
                warn_accuracy("The gradient at the start is zero. Start from other angles.")
            self.optimizer.step(args=(self._angles,), shots=shots)
        self._file.note_loss(output, value.item())
        self.values.append([value.item(), self.budget.spent])
        self._record()

    def finish(self) -> None:
        """Take the last estimate."""
        if self.estimate is None:
            self.estimate = list(self.budget.last_estimate())
            if self._best and self._best[0] < self.estimate[0]:
                self.estimate[0] = self._best[0]
                self._move_to(self._best[1])
            self._record()

    def save(self) -> None:
        """Write the last whole step. The shots of one that broke off stay spent."""
        self._file.write(self.budget.spent)

    def _record(self) -> None:
        if self._file.path is not None:
            self._file.hold(
                angles=self._angles.tolist(),
                optimizer=self.optimizer.state_dict(),
                values=list(self.values),
                estimate=self.estimate,
                best=self._best,
                price=self.budget.price,
            )
            self.save()

    @torch.no_grad()
    def _move_to(self, values: Any) -> None:
        self._angles.copy_(torch.tensor(values, dtype=self._angles.dtype))


def as_scalar(loss: Callable[[Any], Tensor] | None) -> Callable[[Any], Tensor]:
    """Return a function of the QNode's output that gives one number, or says why it cannot."""

    def checked(output: Any) -> Tensor:
        value = output if loss is None else loss(output)
        if not (isinstance(value, Tensor) and value.numel() == 1):
            raise InputError(
                "The loss must be one number that depends on the angles. Return one expectation, "
                "or pass loss= to make one of the QNode's output with torch's operations."
            )
        return value.reshape(())

    return checked
