"""Sharing a call's shots among its groups, in proportion to their standard deviations.

The deviations come from earlier calls alone, so that estimates stay unbiased.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hybridqml._inputs import Array
from hybridqml.backend.engines.engine import Shots

# This share of the shots is split equally, because a group's variance may grow again.
_EQUAL_SHARE = 0.1
_NEW_WEIGHT = 0.5  # of the latest call's variances


class Allocation:
    """What is known of the variances of one observable's groups."""

    def __init__(self) -> None:
        self._measured: Array | None = None

    def for_values(self, mixed: Array, entries: Sequence[int]) -> Shots:
        """Return each group's shots. `mixed` has their variances in the maximally mixed state."""
        return _shared(mixed if self._measured is None else self._measured, entries)

    def for_gradients(self, mixed: Array, entries: Sequence[int]) -> Shots:
        """Return the same for shifted circuits, whose states are far from the one measured."""
        return _shared(mixed if self._measured is None else mixed + self._measured, entries)

    def learn(self, variances: Array) -> None:
        """Take the variances that a call's shots showed."""
        known = variances if self._measured is None else self._measured
        self._measured = known + _NEW_WEIGHT * (variances - known)


def _shared(variances: Array, entries: Sequence[int]) -> Shots:
    """Give each group one shot at least, and keep each entry's total."""
    deviations, groups = np.sqrt(variances.clip(1e-30)), len(variances)
    shares = _EQUAL_SHARE / groups + (1 - _EQUAL_SHARE) * deviations / deviations.sum()
    ends = np.rint(np.outer(np.cumsum(shares), groups * (np.array(entries) - 1))).astype(int)
    return tuple(map(tuple, (1 + np.diff(ends, axis=0, prepend=0)).tolist()))
