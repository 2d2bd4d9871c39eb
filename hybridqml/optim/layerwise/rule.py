"""From readings of the loss to a linear system for the rates, and from its solution to rates.

With b the slopes and G the curvature, the system is (G + P + T) r = edge · (b + P · Σb / ΣG).
The diagonal P pulls the rates together, and the diagonal T holds them within a trust region.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from enum import Enum
from typing import Any

import numpy as np

from hybridqml._inputs import Array
from hybridqml.linalg.readout import Estimate
from hybridqml.optim.layerwise.brake import Brake
from hybridqml.optim.layerwise.probe import LEAST_REACH, Reading


class Stride(Enum):
    """A kind of step, and the multiple of its best rate to aim for, as that is short-sighted."""

    GRADIENT = 1.0  # at its best rates, plain descent already hovers at its limit of stability
    NORMALISED = 2.0  # a step that does not grow with the gradient cannot run away
    MOMENTUM = 4.0


_EDGE_WITHOUT_OUTPUTS = 1.0  # nothing shows how far the quadratic model holds

# The trust region: the most that one step may do.
_MAX_SHARE = 0.1  # its length, over the group's size
_MAX_BEND = 0.4  # the outputs' second difference, over their first
_MAX_STIR = 1 / 8  # the loss's second-order term, over the loss
_STRAIGHT = 1.0  # a bend below this many shares shows that the model is linear, and long steps safe

_PULL = 0.3  # of G's diagonal. Undamped ratios of rates drift, and this keeps κ small
_SPREAD = 4.0  # no group's rate is further than this from the common one
_JUMP = 4.0  # the most that a rate grows at once; one this far too high is cut at once
_PACE = 0.5  # otherwise it goes this far toward the solution, geometrically
_EAGER = 4  # measurements that it follows in full, because it starts far too low
_MEMORY = 0.8  # the most that a reading is worth of the next
_FORGETTING = 5  # until then reading k has weight k^this, because training changes fastest at first

_LOST_IN_ROUNDING = 1e-4


@dataclass(frozen=True)
class Sums:
    """Weighted sums of the readings, with an entry for each group.

    Attributes:
        slope: edge · b.
        curvature: G.
        stiffness: One over the rate at which the step would be too long, or bend too much.
        loss: The size of the loss.
        weight: The weights themselves.
    """

    slope: Array
    curvature: Array
    stiffness: Array
    loss: Array
    weight: Array

    def including(self, reading: Reading, moved: Array, slope: Array, fade: float) -> Sums:
        """Fade the past, and add a reading of the groups that `moved`."""
        stiffness = reading.shares / _MAX_SHARE
        if reading.bend is not None:
            stiffness = np.minimum(stiffness, reading.bend / (_STRAIGHT * _MAX_SHARE))
            stiffness = np.maximum(stiffness, reading.bend / _MAX_BEND)
        sums = Sums(*(fade * part for part in vars(self).values()))
        sums.slope[moved] += slope
        sums.curvature[np.ix_(moved, moved)] += reading.curvature
        sums.stiffness[moved] += stiffness
        sums.loss[moved] += abs(reading.loss)
        sums.weight[moved] += 1
        return sums

    def system(self, moved: Array, stride: Stride) -> tuple[Array, Array]:
        """Return A and b, such that the rates of the groups that `moved` solve Ar = b."""
        curvature, slope = self.curvature[np.ix_(moved, moved)], self.slope[moved].clip(0)
        pull = _PULL * np.diag(curvature)
        rhs = slope + pull * slope.sum() / (curvature.sum() or 1)
        stiffness = self.stiffness[moved] / self.weight[moved]
        # A step with momentum comes from other batches, so this one shows fairly what it stirs up.
        if stride is Stride.MOMENTUM and (loss := self.loss[moved].max()):
            stiffness = np.maximum(stiffness, np.sqrt(curvature.sum() / (2 * _MAX_STIR * loss)))
        return curvature + np.diag(pull + rhs * stiffness), rhs


@dataclass(frozen=True)
class Memory:
    """The groups' rates before the envelope, the past readings, and the loss's shot noise."""

    rates: Array
    sums: Sums
    readings: int = 0
    scatter: float = 0.0
    brake: Brake | None = None

    @classmethod
    def empty(cls) -> Memory:
        """Return the memory of no groups."""
        none = np.zeros(0)
        return cls(none, Sums(none, np.zeros((0, 0)), none, none, none))

    def extended(self, rates: Sequence[float]) -> Memory:
        """Take on any new groups, at their `rates`."""
        if not (new := rates[len(self.rates) :]):
            return self
        sums = Sums(*(np.pad(part, (0, len(new))) for part in vars(self.sums).values()))
        return replace(self, rates=np.append(self.rates, new), sums=sums)

    def with_rates(self, moved: Array, rates: Any) -> Memory:
        """Set the rates of the groups that `moved`. The others take the least, unless frozen."""
        every = np.where(self.rates > 0, np.min(rates), 0.0)
        every[moved] = rates
        return replace(self, rates=every)

    def with_scatter(self, scatter: float) -> Memory:
        """Add a sample of the loss's noise."""
        mean = _MEMORY * self.scatter + (1 - _MEMORY) * scatter
        return replace(self, scatter=mean if self.scatter else scatter)

    def with_reading(self, reading: Reading, moved: Array, stride: Stride) -> Memory:
        """Add a reading of the groups that `moved`."""
        edge = _EDGE_WITHOUT_OUTPUTS if reading.bend is None else stride.value
        # Within its noise, a slope is read as agreeing with the present rates. Shots would keep
        # the first, tiny rates for ever, so with them it agrees with the probe's longer step.
        rates = reading.rates if self.scatter else self.rates[moved]
        low, high = reading.slope - reading.slope_noise, reading.slope + reading.slope_noise
        slope = np.clip(reading.curvature @ rates, edge * low, edge * high)
        fade = min((self.readings / (self.readings + 1)) ** _FORGETTING, _MEMORY)
        sums = self.sums.including(reading, moved, slope, fade)
        brake = self.brake or Brake.at(float(reading.loss))
        brake = brake.after(float(reading.loss), float(self.rates[moved].mean()))
        return replace(self, sums=sums, readings=self.readings + 1, brake=brake)

    def to_lists(self) -> dict[str, Any]:
        """Return plain Python values."""
        arrays = {"rates": self.rates} | vars(self.sums)
        lists = {name: array.tolist() for name, array in arrays.items()}
        brake = self.brake and asdict(self.brake)
        return lists | {"readings": self.readings, "scatter": self.scatter, "brake": brake}

    @classmethod
    def from_lists(cls, saved: dict[str, Any]) -> Memory:
        """Undo `to_lists`."""
        rates = np.array(saved["rates"], float).ravel()
        parts = (
            np.array(saved[name], float).reshape([len(rates)] * part.ndim)
            for name, part in vars(cls.empty().sums).items()
        )
        brake = saved["brake"] and Brake(**saved["brake"])
        return cls(rates, Sums(*parts), int(saved["readings"]), float(saved["scatter"]), brake)


def update(
    memory: Memory,
    reading: Reading,
    moved: Array,
    stride: Stride,
    solve: Callable[[Array, Array], Estimate[Array]],
) -> tuple[Memory, Estimate[Array] | None]:
    """Return the new memory, and what the circuits gave, if any ran."""
    rates = memory.rates[moved]
    if not reading.is_finite:
        return memory.with_rates(moved, rates / _JUMP), None
    memory = memory.with_reading(reading, moved, stride)
    matrix, rhs = memory.sums.system(moved, stride)
    if not rhs.all():  # the recent steps went uphill
        return memory.with_rates(moved, rates / 2), None
    solution = solve(matrix, rhs)
    found = solution.value if solution.value.size else np.full(len(rhs), rhs.sum() / matrix.sum())
    common = np.average(found, weights=rhs)
    target = found.clip(common / _SPREAD, common * _SPREAD)
    target *= memory.brake.factor(float(target.mean())) if memory.brake else 1.0
    # A rate so low that the probe had to reach further starts from where it reached.
    rates = np.maximum(rates, reading.rates / LEAST_REACH)
    eased = rates * (target / rates) ** np.clip(_EAGER / memory.readings, _PACE, 1)
    eased = np.minimum(eased, target * _JUMP**_PACE)
    return memory.with_rates(moved, np.minimum(eased, _JUMP * rates)), solution


def after_standstill(memory: Memory, rates: Sequence[float]) -> Memory:
    """Raise rates that may have been too small to change any weight."""
    if not 0 < max(rates) <= memory.rates.max() < _LOST_IN_ROUNDING:
        return memory
    return replace(memory, rates=10 * memory.rates)


def spacing(steps: int, every: int) -> int:
    """Return the steps until the next measurement. Curvature changes fastest at the start."""
    return min(every, 1 + steps // 2)
