"""Eigenvalues from a phase-estimation histogram.

With a wide Kaiser window, an eigenvalue fills about a dozen bins and leaves the rest empty, and
the centre of mass of those bins is the eigenvalue to far better than a bin.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.signal import find_peaks

from hybridqml._inputs import Array
from hybridqml.backend import Sampler
from hybridqml.circuits.phase import kaiser_window

MIN_RULER_QUBITS = 5
NOISY_RULER_QUBITS = 6  # the gates of a larger clock blur more than its bins resolve

_SHAPE = 20.0
_MARGIN = 8  # bins; the window's main lobe reaches 6.4
_SIDE_LOBES = 2e-15
_CREST = 2  # bins on each side that hold nearly all of a peak
# One wrong bit of the clock gathers at most this share of the shots that have an error.
_ECHO = 0.25
_GAP = 4  # empty bins that separate two peaks; a sampled tail has shorter gaps


@dataclass(frozen=True)
class Peak:
    """A run of occupied bins: one eigenvalue, or several that the clock cannot separate.

    `spread` is the standard deviation of those eigenvalues, where it stands out from shot noise.
    `blur` is as large as that could be, given the shots.
    """

    bins: slice
    value: float
    weight: float
    error: float
    spread: float
    blur: float


@dataclass(frozen=True)
class Ruler:
    """A clock whose bins span the eigenvalues from `low` to `high`."""

    qubits: int
    low: float
    high: float

    @cached_property
    def window(self) -> Array:
        """The clock's starting amplitudes."""
        return kaiser_window(self.qubits, _SHAPE)

    @property
    def step(self) -> float:
        """The width of a bin."""
        return (self.high - self.low) / (2**self.qubits - 2 * _MARGIN)

    @property
    def values(self) -> Array:
        """The eigenvalue that each bin stands for."""
        return self.low + (np.arange(2**self.qubits) - _MARGIN) * self.step

    def turns(self, eigenvalues: Array) -> Array:
        """Return the phases that put eigenvalues on their bins."""
        return np.asarray(((eigenvalues - self.low) / self.step + _MARGIN) / 2**self.qubits)

    def peaks(self, histogram: Array, sampler: Sampler) -> list[Peak]:
        """Return the histogram's peaks, in ascending order."""
        floor = _SIDE_LOBES
        if sampler.shots and sampler.target.is_noisy:
            background = float(np.median(histogram))
            floor = 2 * background + 5 * math.sqrt(background / sampler.shots)
        occupied = np.flatnonzero(histogram > floor)
        runs = np.split(occupied, np.flatnonzero(np.diff(occupied) > _GAP) + 1)
        spans = [slice(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]
        return [self._summarise(histogram, bins, sampler.shots) for bins in spans]

    def crests(self, histogram: Array, shots: int, doubt: float) -> list[Peak]:
        """Return the peaks of a noisy histogram, which has no empty bins. Errors include bias."""
        background = float(np.median(histogram))
        above = (histogram - background).clip(0)
        tops = find_peaks(above, height=5 * math.sqrt((background + 1 / shots) / shots))[0]
        spans = (slice(max(top - _CREST, 0), min(top + _CREST + 1, len(above))) for top in tops)
        peaks = [self._summarise(above, bins, shots) for bins in spans]
        heaviest = max((peak.weight for peak in peaks), default=0)
        return [
            replace(peak, error=math.hypot(peak.error, peak.spread, doubt * self.step))
            for peak in peaks
            if peak.weight >= min(_ECHO * doubt / (1 + doubt), heaviest / 2)
        ]

    def _summarise(self, histogram: Array, bins: slice, shots: int | None) -> Peak:
        weight = float(histogram[bins].sum())
        shares, offsets = histogram[bins] / weight, np.arange(bins.stop - bins.start)
        centre = float(shares @ offsets)
        variance = float(shares @ (offsets - centre) ** 2)
        count = weight * shots if shots else math.inf
        excess = variance - self._window_variance * (1 + 1e-9)
        noise = self._window_variance * math.sqrt(2 / count)
        return Peak(
            bins=bins,
            value=self.low + (bins.start + centre - _MARGIN) * self.step,
            weight=weight,
            error=math.sqrt(max(variance, self._window_variance) / count) * self.step,
            spread=math.sqrt(max(excess - 5 * noise, 0.0)) * self.step,
            blur=math.sqrt(max(excess, 0.0) + noise) * self.step,
        )

    @cached_property
    def _window_variance(self) -> float:
        """The variance, in bins, of the peak of a single eigenvalue."""
        power = np.abs(np.fft.fft(self.window, norm="ortho")[:_MARGIN]) ** 2
        return 2 * float(power @ np.arange(_MARGIN) ** 2)
