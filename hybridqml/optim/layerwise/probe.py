"""The slope and curvature of a batch's loss along each group's step, from forward passes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from hybridqml._inputs import Array
from hybridqml.errors import InputError
from hybridqml.optim.layerwise.recorder import Move
from hybridqml.optim.layerwise.replay import STORED_LOSS, Sample, take_sample
from hybridqml.optim.layerwise.sandbox import Sandbox
from hybridqml.optim.layerwise.trust_region import TrustRegion
from hybridqml.optim.steps import Closure

STRETCH = 4.0  # the factor by which a probe, or a rate, is changed when it shows nothing

# A difference is trusted once it is this many times the noise.
_RESOLVED = 10.0
# Outputs that bend less than this, relative to the step's share, count as linear in the weights.
_STRAIGHT = 0.1
# The radius is divided by this for a loss that is concave in the outputs.
_CONCAVE = 8.0


@dataclass(frozen=True)
class ProbeReading:
    """The loss at rates r is about L − slope · r + r · curvature · r / 2.

    Attributes:
        slope: One entry per group that moved, in magnitude, and no less than its noise.
        curvature: A positive semidefinite matrix.
        shares: Each group's step over its size, per unit of rate.
        bend: The outputs' second difference over their first, in shares. Infinite if unknown.
        swing: The most that the loss changed, over its rounding.
        loss: L.
    """

    slope: Array
    curvature: Array
    shares: Array
    bend: float
    swing: float
    loss: float

    @classmethod
    def mean(cls, readings: Sequence[ProbeReading]) -> ProbeReading:
        """Return the reading of several replicas' batches together."""
        fields = zip(*(vars(reading).values() for reading in readings), strict=True)
        means: list[Any] = [np.mean(field, axis=0) for field in fields]
        return cls(*means)

    @property
    def is_finite(self) -> bool:
        """Whether the loss was a number at every point."""
        return bool(np.isfinite(self.slope).all() and np.isfinite(self.curvature).all())

    @property
    def is_linear(self) -> bool:
        """Whether the outputs followed a straight line."""
        return self.bend < _STRAIGHT

    @property
    def is_lost(self) -> bool:
        """Whether even the longest probe left the loss within its rounding."""
        return self.swing <= 1


class _Span(NamedTuple):
    """Samples at ± `reach` times a step, and their second difference, or else its noise."""

    behind: Sample
    ahead: Sample
    reach: float
    second: float


class Probe:
    """Runs a batch at points along the step just taken, which is 0 before it and 1 after it.

    Args:
        moves: The groups that moved.
        closure: Returns the batch's loss.
        model: The module whose outputs are used. By default, those that the closure calls.
        sign: −1 if the optimizer maximises.

    Attributes:
        passes: The forward passes so far.
    """

    def __init__(
        self, moves: Sequence[Move], closure: Closure, model: nn.Module | None, sign: float
    ) -> None:
        self.passes = 0
        self._moves, self._sign, self._positions = moves, sign, np.full(len(moves), np.nan)
        self._trials = {w: torch.empty_like(w) for move in moves for w in move.weights}
        # Lightning's closure carries its module, whose training step is not called as a module is.
        roots = [
            each for each in (model, *getattr(closure, "args", ())) if isinstance(each, nn.Module)
        ]
        self._run = partial(Sandbox(self._trials, roots).run, partial(take_sample, closure, model))

    def read(self, region: TrustRegion, gathered: Callable[[Any], list[Any]]) -> ProbeReading:
        """Take the samples, and fit the model.

        The weights from before the step are run twice, and the difference shows the loss's noise.
        Only differences of the loss give the slope and curvature, so a constant in it changes
        neither.

        Args:
            region: The probe is not stretched past its radius.
            gathered: Gives each replica's value. They may communicate, so must sample alike.
        """
        whole = np.ones(len(self._moves))
        centre, again = self._sample(0 * whole), self._sample(0 * whole)
        if centre.result is again.result and torch.is_tensor(centre.result):
            raise InputError(STORED_LOSS)
        scatter = abs(again.loss - centre.loss)
        noise = max(scatter, centre.rounding)
        # A cost without a model's outputs may have its minimum at any distance, so its steps are
        # measured against the weights' present size.
        shares = self._shares(region.inflates and centre.outputs is not None)

        def stretched(direction: Array, reach: float) -> _Span:
            longest = region.radius / (direction * shares).max()
            while True:
                behind, ahead = self._both_ways(centre, reach * direction, gathered)
                second = abs(behind.loss + ahead.loss - 2 * centre.loss)
                if not any(gathered(second <= _RESOLVED * noise and reach < longest)):
                    return _Span(behind, ahead, reach, max(second, noise))
                reach = min(STRETCH * reach, longest)

        # A move within the weights' rounding, as in 16 bits, would seem to bend the outputs.
        visible = STRETCH * max(torch.finfo(trial.dtype).eps for trial in self._trials.values())
        behind, ahead, reach, second = span = stretched(whole, max(visible / shares.max(), 1.0))
        # Noisy outputs would seem to bend.
        is_steady = centre.outputs is not None and scatter <= _RESOLVED * centre.rounding
        between = np.tri(len(whole))[:-1] if all(gathered(is_steady)) else ()
        walk = [behind, centre, *(self._sample(reach * row) for row in between), ahead]
        rates = np.array([move.rate for move in self._moves])
        if all(gathered(is_steady and _shows_every_group(walk))):
            slope, curvature, bend = _by_outputs(walk, second)
            slope = np.abs(slope)
            # A loss that is concave in the outputs, as a policy's can be, sets no limit itself.
            fall = 2 * centre.loss - behind.loss - ahead.loss
            if fall > noise + bend * slope.sum():
                shares *= _CONCAVE
            slope = slope.clip(noise)
            # Shorten the step if it bends the outputs too much, as it often does in a pretrained
            # model.
            shares *= max(1, bend / region.bend * region.radius / (reach * shares.max()))
            bend /= reach * min(move.length / move.size for move in self._moves)
        else:
            rows = np.eye(len(whole)) if len(whole) > 1 else ()
            slope, curvature = _by_values(
                [stretched(r, reach) for r in rows] or [span], span, noise
            )
            bend = np.inf
        swing = np.ptp([each.loss for each in walk]) / max(centre.rounding, 1e-300)
        lever = reach * rates
        return ProbeReading(
            slope / lever,
            curvature / np.outer(lever, lever),
            shares / rates,
            bend,
            swing,
            centre.loss,
        )

    def _shares(self, inflates: bool) -> Array:
        """Return each step over its group's size."""
        lengths = np.array([move.length for move in self._moves])
        if not inflates:  # a layer that must grow a long way can then do so ever faster
            return lengths / [move.size for move in self._moves]
        # Long steps inflate a network's weights, and a larger norm would then allow still longer
        # steps. So a group's size comes from the smallest initial scale and from the number of
        # weights that move. That also covers weights that start large, such as a norm's gains, or
        # seldom move, such as embeddings.
        least = min(m.first_size / np.sqrt(sum(map(torch.numel, m.weights))) for m in self._moves)
        moving = [sum(int(each.count_nonzero()) for each in move.changes) for move in self._moves]
        return lengths / (least * np.sqrt(moving).clip(1))

    def _both_ways(
        self, centre: Sample, positions: Array, gathered: Callable[[Any], list[Any]]
    ) -> tuple[Sample, Sample]:
        """Sample behind and ahead. Behind may be out of the bounds that the weights are kept in."""
        behind, ahead = self._sample(-positions), self._sample(positions)
        if not all(gathered(np.isfinite(behind.loss))):
            parabola = 6 * centre.loss - 8 * self._sample(positions / 2).loss + 3 * ahead.loss
            behind = replace(behind, loss=parabola, outputs=None)
        return behind, ahead

    def _sample(self, positions: Array) -> Sample:
        with torch.no_grad():
            for index in np.flatnonzero(positions != self._positions).tolist():
                move, back = self._moves[index], float(positions[index]) - 1
                for weight, change in zip(move.weights, move.changes, strict=True):
                    # As add's alpha, a long reach would overflow 16 bits.
                    torch.mul(change, back, out=self._trials[weight]).add_(weight)
        self._positions = positions
        self.passes += 1
        sample = self._run()
        return replace(sample, loss=self._sign * sample.loss)


def _shows_every_group(walk: Sequence[Sample]) -> bool:
    """Return whether the outputs can be compared, and each group's step changed them."""
    outputs: list[Any] = [sample.outputs for sample in walk]
    is_alike = len({np.shape(each) for each in outputs}) == 1
    return is_alike and bool(np.diff(outputs[1:], axis=0).any(axis=1).all())


def _by_outputs(walk: Sequence[Sample], whole: float) -> tuple[Array, Array, float]:
    """Read a walk that adds the groups' steps one by one. The outputs shape the curvature."""
    outputs = np.array([sample.outputs for sample in walk])
    changes = np.diff(outputs[1:], axis=0)
    gram = changes @ changes.T
    curvature = gram * whole / (gram.sum() or 1)
    second_order = np.tril(curvature).sum(axis=1) - np.diag(curvature) / 2
    chord = np.linalg.norm(outputs[-1] - outputs[0])
    bend = 2 * np.linalg.norm(outputs[-1] + outputs[0] - 2 * outputs[1]) / (chord or 1)
    return second_order - np.diff([sample.loss for sample in walk[1:]]), curvature, float(bend)


def _by_values(groups: Sequence[_Span], whole: _Span, noise: float) -> tuple[Array, Array]:
    """Read each group's own span. The curvature of the whole gives their mean correlation."""
    scales = whole.reach / np.array([each.reach for each in groups])
    slope = np.abs([each.behind.loss - each.ahead.loss for each in groups]) / 2
    seconds = scales**2 * [each.second for each in groups]
    own = np.diag(seconds)
    cross = np.sqrt(np.outer(seconds, seconds)) - own
    correlation = np.clip((whole.second - own.sum()) / (cross.sum() or 1), 0, 1)
    return scales * slope.clip(noise), own + correlation * cross
