"""The slope and curvature of a batch's loss along each group's step, from forward passes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from hybridqml._inputs import Array
from hybridqml.optim.layerwise.recorder import SMALL_STEP, Move
from hybridqml.optim.layerwise.replay import Sample, take_sample
from hybridqml.optim.layerwise.sandbox import Sandbox
from hybridqml.optim.steps import Closure

_NOISY_STEP = 0.1  # of a group's size; a loss with shot noise needs a long lever
_SURELY_NOISE = 100  # roundings; a GPU's sums differ by a few between calls
LEAST_REACH = 1.25  # the real weights at 1 anchor the line, so the copies must pass them


@dataclass(frozen=True)
class Reading:
    """The loss at rates r is about L − slope · r + r · curvature · r / 2.

    Attributes:
        slope: One entry per group that moved.
        curvature: A positive semidefinite matrix.
        slope_noise: The error of each slope, from rounding or from the loss's own shots.
        bend: How far the outputs leave a straight line, per unit of rate. `None` without outputs.
        shares: Each group's step over its size, per unit of rate.
        rates: The rates at which this was probed.
        loss: L.
    """

    slope: Array
    curvature: Array
    slope_noise: Array
    bend: float | None
    shares: Array
    rates: Array
    loss: float

    @classmethod
    def mean(cls, readings: Sequence[Reading]) -> Reading:
        """Return the reading of several replicas' batches together."""
        fields = zip(*(vars(reading).values() for reading in readings), strict=True)
        means: list[Any] = [None if f[0] is None else np.mean(f, axis=0) for f in fields]
        return cls(*means)

    @property
    def is_finite(self) -> bool:
        """Whether the loss was a number at every point."""
        return all(np.isfinite(part).all() for part in vars(self).values() if part is not None)


class Probe:
    """Runs a batch at points along the step just taken.

    Args:
        moves: The groups that moved.
        closure: Returns the batch's loss.
        model: Its outputs are used too, if the closure calls it.
        sign: −1 if the optimizer maximises.

    Attributes:
        passes: The forward passes so far.
    """

    def __init__(
        self, moves: Sequence[Move], closure: Closure, model: nn.Module | None, sign: float
    ) -> None:
        self.passes = 0
        self._moves, self._sign = moves, sign
        trials = [pair for move in moves for pair in zip(move.weights, move.trials, strict=True)]
        self._run: Callable[[], Sample] = partial(
            Sandbox(trials, model).run, partial(take_sample, closure, model)
        )
        self._precision = max(torch.finfo(trial.dtype).eps for _, trial in trials)
        self._centre = self._sample(np.zeros(len(moves)))

    def scatter(self) -> float:
        """Return how much the loss differs between two equal calls, if by more than rounding."""
        spread = abs(self._sample(np.zeros(len(self._moves))).loss - self._centre.loss)
        return spread if spread > _SURELY_NOISE * self._centre.rounding else 0.0

    def read(self, scatter: float) -> Reading:
        """Take the samples, and fit the model of a loss that has this much noise."""
        centre, noise = self._centre, max(self._centre.rounding, scatter)
        shares = np.array([move.share for move in self._moves])
        least = _NOISY_STEP if scatter else max(SMALL_STEP, 2 * self._precision)
        reach = max(least / shares.max(), LEAST_REACH)
        has_outputs = centre.outputs is not None and not scatter
        slope, curvature, bend = (self._by_outputs if has_outputs else self._by_values)(
            centre, reach, noise
        )
        rates = reach * np.array([move.rate for move in self._moves])
        if bend is not None:
            weights = np.sqrt(np.diag(curvature)) + 1e-300
            bend /= np.average(rates, weights=weights)
        curvature = curvature / np.outer(rates, rates)
        return Reading(
            slope / rates,
            curvature,
            noise / rates,
            bend,
            reach * shares / rates,
            rates,
            centre.loss,
        )

    def _by_outputs(
        self, centre: Sample, reach: float, noise: float
    ) -> tuple[Array, Array, float | None]:
        """Add the groups' steps one by one. The outputs' changes give the curvature its shape."""
        count = len(self._moves)
        behind = self._sample(np.full(count, -reach))
        walk = [centre, *(self._sample(reach * row) for row in np.tri(count))]
        outputs = np.array([sample.outputs for sample in (behind, *walk)])
        losses = np.array([sample.loss for sample in walk])
        changes = np.diff(outputs[1:], axis=0)
        gram = changes @ changes.T
        whole = max(abs(behind.loss + losses[-1] - 2 * centre.loss), noise)
        curvature = gram * whole / (gram.sum() or 1)
        second_order = np.tril(curvature).sum(axis=1) - np.diag(curvature) / 2
        chord = np.linalg.norm(outputs[-1] - outputs[0])
        bend = 2 * np.linalg.norm(outputs[-1] + outputs[0] - 2 * outputs[1]) / (chord or 1)
        return second_order - np.diff(losses), curvature, float(bend)

    def _by_values(self, centre: Sample, reach: float, noise: float) -> tuple[Array, Array, None]:
        """Step each group both ways, then all of them, which gives their mean correlation."""
        count = len(self._moves)
        directions = np.vstack([np.eye(count), np.ones((int(count > 1), count))])
        behind, ahead = np.array(
            [[self._sample(side * row).loss for side in (-reach, reach)] for row in directions]
        ).T
        seconds = np.abs(ahead + behind - 2 * centre.loss).clip(noise)
        own = np.diag(seconds[:count])
        cross = np.sqrt(np.outer(seconds[:count], seconds[:count])) - own
        correlation = np.clip((seconds[-1] - own.sum()) / (cross.sum() or 1), 0, 1)
        return (behind - ahead)[:count] / 2, own + correlation * cross, None

    def _sample(self, positions: Array) -> Sample:
        for move, position in zip(self._moves, positions, strict=True):
            move.go_to(float(position))
        self.passes += 1
        sample = self._run()
        return Sample(self._sign * sample.loss, sample.rounding, sample.outputs)
