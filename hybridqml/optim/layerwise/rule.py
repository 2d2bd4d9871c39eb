"""From readings of the loss to a linear system for the rates, and from its solution to rates.

    (G + damping · diag(G) + T) r = edge · b,    T_jj = edge · b_j · s_j / radius

b holds the slopes, G the curvature, and s each group's step over its size at a rate of 1. The
diagonal T is a trust region: where the loss is flat, it holds a step at `radius` of that size.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybridqml._inputs import Array
from hybridqml.linalg.readout import Estimate
from hybridqml.optim.layerwise.probe import STRETCH, ProbeReading
from hybridqml.optim.layerwise.trust_region import TrustRegion

_DAMPING = 0.1  # keeps the rates inside the edge, and the condition number small
_MEMORY = 0.8  # the weight of a reading, over that of the next
# Overshooting helps a network to reach flatter regions. A linear model has none, so it takes the
# best rate for one step.
_LINEAR_EDGE = 1.0
# The curvature changes fastest at first, so the gap between measurements is at most the number of
# steps so far divided by this.
_RAMP = 4


@dataclass(frozen=True)
class Sums:
    """Fading sums of edge · b, G, s / radius and their weights, with an entry for each group."""

    slope: Array
    curvature: Array
    shares: Array
    weight: Array

    @classmethod
    def zeros(cls, groups: int) -> Sums:
        """Return the sums of no readings."""
        return cls(np.zeros(groups), np.zeros((groups, groups)), np.zeros(groups), np.zeros(groups))

    def including(self, reading: ProbeReading, moved: Array, region: TrustRegion) -> Sums:
        """Fade the past, and add a reading of the groups that `moved`."""
        sums = Sums(*(_MEMORY * part for part in vars(self).values()))
        sums.slope[moved] += region.edge * reading.slope
        sums.curvature[np.ix_(moved, moved)] += reading.curvature
        sums.shares[moved] += reading.shares / region.radius
        sums.weight[moved] += 1
        return sums

    def system(self, moved: Array) -> tuple[Array, Array]:
        """Return A and b, such that the rates of the groups that `moved` solve Ar = b."""
        curvature, rhs = self.curvature[np.ix_(moved, moved)], self.slope[moved]
        trust = rhs * self.shares[moved] / self.weight[moved]
        return curvature + np.diag(_DAMPING * np.diag(curvature) + trust), rhs


@dataclass(frozen=True)
class Memory:
    """The groups' rates before the envelope, the past readings, and the first one's loss."""

    rates: Array
    sums: Sums
    first_loss: float | None = None

    @classmethod
    def at(cls, rates: Any) -> Memory:
        """Return the memory of these rates, and of no readings."""
        return cls(np.array(rates, float).ravel(), Sums.zeros(np.size(rates)))

    def extended(self, rates: Sequence[float]) -> Memory:
        """Take on any new groups, at their `rates`."""
        if not (new := rates[len(self.rates) :]):
            return self
        sums = Sums(*(np.pad(part, (0, len(new))) for part in vars(self.sums).values()))
        return replace(self, rates=np.append(self.rates, new), sums=sums)

    def with_rates(self, chosen: Array, rates: Any) -> Memory:
        """Set the rates of the `chosen` groups."""
        every = self.rates.copy()
        every[chosen] = rates
        return replace(self, rates=every)

    def to_lists(self) -> dict[str, Any]:
        """Return plain Python values."""
        lists = {name: part.tolist() for name, part in vars(self.sums).items()}
        return lists | {"rates": self.rates.tolist(), "first_loss": self.first_loss}

    @classmethod
    def from_lists(cls, saved: dict[str, Any]) -> Memory:
        """Undo `to_lists`. Version 1 summed other things, so only its rates are kept."""
        fresh = cls.at(saved["rates"])
        if "brake" in saved:
            return fresh
        parts = (np.array(saved[k], float).reshape(v.shape) for k, v in vars(fresh.sums).items())
        return cls(fresh.rates, Sums(*parts), saved["first_loss"] and float(saved["first_loss"]))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Memory.at(state["rates"])) if "brake" in state else state)


def update(
    memory: Memory,
    reading: ProbeReading,
    moved: Array,
    region: TrustRegion,
    solve: Callable[[Array, Array], Estimate[Array]],
) -> tuple[Memory, Estimate[Array] | None]:
    """Return the new memory, and what the circuits gave, if any ran."""
    least, most = memory.rates[moved] / STRETCH, np.full(moved.sum(), np.inf)
    if not reading.is_finite:
        return memory.with_rates(moved, least), None
    if not reading.slope.all():  # a loss of exactly zero, all along the step
        return memory, None
    first_loss = float(reading.loss) if memory.first_loss is None else memory.first_loss
    if reading.is_linear:
        region = region._replace(edge=_LINEAR_EDGE)
    # A linear model needs no trust region. But the non-linearity may be inside the loss function,
    # and then the loss rises, so the region is dropped only while the loss is at most the first
    # one.
    if reading.is_linear and reading.loss <= first_loss:
        # A saturated loss is flat too, so past the trust region a rate grows only step by step.
        most = np.maximum(STRETCH * memory.rates[moved], region.radius / reading.shares)
        region = region._replace(radius=np.inf)
    memory = Memory(memory.rates, memory.sums.including(reading, moved, region), first_loss)
    matrix, rhs = memory.sums.system(moved)
    solution = solve(matrix, rhs)
    found = solution.value if solution.value.size else rhs.sum() / matrix.sum()
    return memory.with_rates(moved, np.clip(found, least, most)), solution


def spacing(steps: int, every: int) -> int:
    """Return the steps until the next measurement."""
    return min(every, 1 + steps // _RAMP)
