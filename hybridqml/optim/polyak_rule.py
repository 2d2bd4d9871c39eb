"""The arithmetic of one `QuantumPolyakLR` step."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hybridqml._inputs import Array, normalise
from hybridqml.linalg.hhl.inverter import EmbeddedInverter
from hybridqml.linalg.readout import Estimate, read_real_overlap
from hybridqml.optim.problem import Quadratic

# Full steps along the plain gradient would zigzag.
_WITHOUT_MOMENTUM = 0.8
# A direction that is shorter than this share of the gradient is mostly rounding error.
_CANCELLATION = 1e-3
_EXACT_FLOOR = 1e-13  # the rounding of a difference of probabilities
_QUADRATIC = 1e-4  # of the second-order term
_LEAST_CAUTION = 1e-6
_BACKTRACKS = 20
_REMEMBERED_LOSSES = 10


@dataclass(frozen=True)
class Step:
    """A rate and a momentum, and the overlap that was measured for them, if any."""

    rate: float = 0.0
    momentum: float = 0.0
    fallback: bool = False
    overlap: Estimate[float] | None = None


@dataclass(frozen=True)
class Trust:
    """How far a linearised model is trusted: a factor on its damping, and the latest losses."""

    caution: float = 1.0
    losses: tuple[float, ...] = ()


@dataclass(frozen=True)
class Rule:
    """One step's vectors. SGD moves by −rate · ratios · (gradient + momentum · buffer)."""

    quadratic: Quadratic
    inverter: EmbeddedInverter
    gradient: Array
    buffer: Array
    ratios: Array

    def measure(self, max_passes: int, has_momentum: bool) -> Step:
        """Return the step that lands nearest the solution, or a line search if that is unclear."""
        step = self._measure_along(self._orthogonal_momentum(), max_passes)
        is_whole = has_momentum or step.fallback
        return step if is_whole else replace(step, rate=_WITHOUT_MOMENTUM * step.rate)

    def measure_among_plain_steps(self, max_passes: int, plain: Step) -> Step:
        """Return a step that is no worse than the `plain` one, and leaves its momentum alone.

        A step toward the solution can raise the loss. Only further such steps make up for that.
        """
        step = self._measure_along(plain.momentum, max_passes)
        if not step.fallback and self._rise(step) <= self._rise(plain):
            return step
        # A line search on one batch's direction can push the slow weights away from the solution.
        rate = self._line_search(plain.momentum)
        is_nearer = not step.fallback and 0 < rate / step.rate < 1
        return Step(rate if is_nearer else plain.rate, plain.momentum, True, step.overlap)

    def _rise(self, step: Step) -> float:
        image = self.quadratic.matrix @ self._move(step)
        return float(np.vdot(image, self.quadratic.residual + image / 2))

    def _measure_along(self, momentum: float, max_passes: int) -> Step:
        direction, length = normalise(self.gradient + momentum * self.buffer)
        embedding = self.inverter.embedding
        state, residual = normalise(embedding.rows.load(self.quadratic.residual))
        reference, reach = normalise(embedding.columns.load(direction))
        if residual == 0 or reach == 0:
            return Step()
        raw = read_real_overlap(self.inverter, state, reference, max_passes)
        scale = self.inverter.unit * residual * reach
        overlap = Estimate(raw.value * scale, raw.error * scale, raw.resources)
        if abs(raw.value) <= max(2 * raw.error, _EXACT_FLOOR):
            return Step(self._line_search(), 0.0, True, overlap)
        rate = overlap.value / self._dot(direction, direction) / length
        return Step(rate, momentum, False, overlap)

    def safeguard(self, step: Step, trust: Trust) -> tuple[Step, Trust]:
        """Keep a step on an inexact model below the recent losses, and adapt the damping.

        Craig's method needs the loss to rise at times, so this is the non-monotone test of Grippo,
        Lampariello and Lucidi (1986).
        """
        loss_after = self.quadratic.loss_after
        if loss_after is None or step.rate == 0:
            return step, trust
        loss = loss_after(np.zeros_like(self.gradient))
        recent = (*trust.losses, loss)[-_REMEMBERED_LOSSES:]
        move = self._move(step)
        reached, image = loss_after(move), self.quadratic.matrix @ move
        curvature = float((image**2).sum()) / 2
        predicted = loss + float((image * self.quadratic.residual).sum()) + curvature
        rounding = 4 * self.quadratic.precision * abs(loss)
        undamped = predicted - float((self.quadratic.damping * move**2).sum()) / 2
        # Where the loss is as good as quadratic, Craig's method needs neither guard nor damping.
        if abs(reached - undamped) <= _QUADRATIC * curvature + rounding:
            return step, Trust(max(trust.caution / 10, _LEAST_CAUTION), recent)
        acceptable = reached <= max(recent) + rounding
        foreseen = reached - predicted <= curvature / 4 + rounding
        caution = trust.caution / 1.3 if acceptable and foreseen else max(trust.caution * 4, 0.1)
        trust = Trust(min(max(caution, _LEAST_CAUTION), 1e3), recent)
        if acceptable:
            return step, trust
        step = Step(self._line_search(), 0.0, True, step.overlap)
        for _ in range(_BACKTRACKS):
            if loss_after(self._move(step)) <= loss:
                return step, trust
            step = replace(step, rate=step.rate / 2)
        return replace(step, rate=0.0), trust

    def _move(self, step: Step) -> Array:
        return -step.rate * self.ratios * (self.gradient + step.momentum * self.buffer)

    def _dot(self, a: Array, b: Array) -> float:
        return float((a * self.ratios * b).sum())

    def _orthogonal_momentum(self) -> float:
        last, length = normalise(self.buffer)
        if length == 0:
            return 0.0
        along = self._dot(last, self.gradient) / self._dot(last, last)
        if normalise(self.gradient - along * last)[1] < _CANCELLATION * normalise(self.gradient)[1]:
            return 0.0
        return -along / length

    def _line_search(self, momentum: float = 0.0) -> float:
        """Return the rate that minimises the model's loss at this momentum."""
        direction, length = normalise(-self._move(Step(1.0, momentum)))
        if length == 0:
            return 0.0
        image = self.quadratic.matrix @ direction
        embedding = self.inverter.embedding
        # Rounding can leave a direction in the null space, where no curvature would stop it.
        curvature = max(normalise(image)[1], embedding.scale / embedding.condition) ** 2
        return float((image * self.quadratic.residual).sum() / curvature) / length
