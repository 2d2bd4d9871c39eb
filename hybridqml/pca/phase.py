"""Phase estimation of ρ on its own purification (Lloyd, Mohseni and Rebentrost, 2014).

Eigenvalue λ shows as a peak at λ of weight λ, so weight / position is a peak's multiplicity, and
the system register of the shots in a peak holds its eigenvectors.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hybridqml._inputs import Array, qubits_for
from hybridqml._progress import progress_bar
from hybridqml.backend import Circuit, Sampler
from hybridqml.circuits.phase import Evolution, estimate_phase
from hybridqml.linalg.peaks import NOISY_RULER_QUBITS, Peak, Ruler
from hybridqml.pca import tomography
from hybridqml.pca.density import Density
from hybridqml.pca.meter import Meter
from hybridqml.pca.shortcut import Shortcut, distinct_eigenvalues
from hybridqml.pca.spectrum import Components

_FIRST_CLOCK = 8
_SMALLEST_CLOCK = 6
_LARGEST_CLOCK = 20
_WIDEST_CIRCUIT = 24
# With a clock of this size, the shortcut takes only minutes for any number of eigenvalues.
_SPLIT_CLOCK = 16
_LOWEST_BIN = 8  # nearer to zero, a peak could be any number of smaller eigenvalues
_SAMPLED_BIN = 64  # shots reveal no spread below half a bin or so
_SHARP, _USABLE = 1e-4, 0.05  # a peak's spread, relative to its value


def measure_by_phase(
    density: Density, sampler: Sampler, is_enough: Callable[[Array], bool]
) -> Components:
    """Grow the clock until `is_enough` holds for the sharp eigenvalues, or it cannot help.

    Each new clock has two more qubits, and takes about four times as long. It spans only the range
    in which the last one saw peaks.
    """
    largest = _largest_clock(density, sampler)
    ruler = Ruler(min(_FIRST_CLOCK, largest), 0.0, 1.0)
    meter = Meter(sampler)
    while True:
        run = _Run(density, ruler, meter)
        sharp = run.leading(run.is_sharp)
        blurred = run.peaks[len(sharp) :]
        is_hopeless = not blurred or not run.has_enough_shots(blurred[0])
        finer = Ruler(min(ruler.qubits + 2, largest), 0.0, min(run.bound(), ruler.high))
        if finer == ruler or is_hopeless or is_enough(_expand(sharp, "value")):
            break
        ruler = finer

    peaks: list[Peak] = []
    for peak in run.leading(run.is_usable):
        if not is_enough(_expand(peaks, "value")):
            peaks.append(peak)
    with progress_bar("Reading components", len(peaks), "peak", peaks) as bar:
        found = [
            tomography.leading_vectors(
                tomography.reconstruct(frequencies)[: density.features, : density.features],
                min(_multiplicity(peak), density.features),
                meter.fewest_shots,
            )
            for peak, frequencies in zip(bar, run.conditioned_on(peaks), strict=True)
        ]
    # An eigenvalue can weigh less than the rounding of the probabilities, and still not be zero.
    is_whole = 1 - sum(peak.weight for peak in peaks) < density.rounding
    is_whole &= sum(map(_multiplicity, peaks)) >= density.rank
    peaks = [
        replace(peak, error=math.hypot(peak.error, peak.blur)) if _multiplicity(peak) > 1 else peak
        for peak in peaks
    ]
    nothing, counts = np.zeros((0, density.features)), np.array([*map(_multiplicity, peaks)], int)
    return Components(
        shares=_expand(peaks, "value"),
        share_errors=_expand(peaks, "error"),
        spreads=np.repeat([_possible_spread(peak) for peak in peaks], counts),
        groups=np.repeat(np.arange(len(peaks)), counts),
        vectors=np.vstack([nothing, *(vectors for vectors, _ in found)]),
        vector_errors=np.vstack([nothing, *(errors for _, errors in found)]),
        rest_is_zero=is_whole and not sampler.shots,
        probabilities=run.histogram,
        bin_shares=run.ruler.values,
        bias=meter.doubt * run.ruler.step,
        circuit=_full_circuit(density, run.ruler, 0),
        meter=meter,
    )


def _largest_clock(density: Density, sampler: Sampler) -> int:
    """Return the most qubits that the clock may have, and refuse a backend without room for it."""
    target, qubits = sampler.target, density.qubits
    if target.is_ideal:
        # The shortcut has no mirror, but its tomography has a register of settings.
        needed = qubits + max(_SMALLEST_CLOCK, qubits - 1)
        others = max(qubits_for(len(distinct_eigenvalues(density)[0])), 1)
        affordable = max(_WIDEST_CIRCUIT - others, _SPLIT_CLOCK)
    else:
        needed, others = 2 * qubits + _SMALLEST_CLOCK, 2 * qubits
        affordable = max(_WIDEST_CIRCUIT - others, _SMALLEST_CLOCK)
    sampler.require(needed, "This PCA", "Use fewer features")
    if target.is_noisy:
        return NOISY_RULER_QUBITS
    return min(target.qubit_limit - others, affordable, _LARGEST_CLOCK)


def _multiplicity(peak: Peak) -> int:
    """Return the eigenvalues in a peak. Their spread lifts its centre above their mean."""
    return round(peak.weight / peak.value * (1 + (peak.spread / peak.value) ** 2))


def _possible_spread(peak: Peak) -> float:
    """Return how far apart a peak's eigenvalues may be. Shot noise can hide that they differ."""
    return peak.blur if _multiplicity(peak) > 1 else peak.spread


def _expand(peaks: list[Peak], field: str) -> Array:
    return np.array([getattr(peak, field) for peak in peaks for _ in range(_multiplicity(peak))])


class _Run:
    """The histogram of one clock, and the tomography that goes with it."""

    def __init__(self, density: Density, ruler: Ruler, meter: Meter) -> None:
        self.density, self.ruler, self.meter = density, ruler, meter
        self.sampler = sampler = meter.sampler
        self._shortcut = Shortcut(density, ruler, sampler) if sampler.target.is_ideal else None
        if self._shortcut:
            self.histogram = meter.draw(self._shortcut.histogram())
        else:
            circuit = replace(_full_circuit(density, ruler, 0), measured=range(ruler.qubits))
            (self.histogram,) = meter.run([circuit])
        # The weight of a true peak is at least its eigenvalue, so much lighter peaks are noise.
        peaks = ruler.peaks(self.histogram, sampler)[::-1]
        self.peaks = [p for p in peaks if p.weight > max(p.value / 2, density.rounding)]

    def bound(self) -> float:
        """Return a power of two above every eigenvalue seen, for later clocks to span."""
        if not self.peaks:
            return 1.0
        highest = max(self.ruler.values[self.peaks[0].bins.stop - 1], self.ruler.step)
        return min(2.0 ** math.ceil(math.log2(highest)), 1.0)

    def leading(self, is_good: Callable[[Peak], bool]) -> list[Peak]:
        """Return the highest peaks, up to the first that is not good."""
        bad = (index for index, peak in enumerate(self.peaks) if not is_good(peak))
        return self.peaks[: next(bad, None)]

    def has_enough_shots(self, peak: Peak) -> bool:
        """Return whether a peak is seen often enough to be told from its neighbours."""
        return not self.sampler.shots or peak.weight * self.sampler.shots >= 36

    def is_usable(self, peak: Peak) -> bool:
        """Return whether a peak's value and multiplicity are both known."""
        if peak.value < _LOWEST_BIN * self.ruler.step or peak.spread > _USABLE * peak.value:
            return False
        variance = peak.weight * (1 - peak.weight) / (self.sampler.shots or math.inf)
        return self.has_enough_shots(peak) and 36 * variance <= peak.value**2

    def is_sharp(self, peak: Peak) -> bool:
        """Return whether a larger clock would add nothing to a peak."""
        is_high = not self.sampler.shots or peak.value >= _SAMPLED_BIN * self.ruler.step
        return self.is_usable(peak) and is_high and _possible_spread(peak) <= _SHARP * peak.value

    def conditioned_on(self, peaks: list[Peak]) -> Iterator[Array]:
        """Yield each peak's frequencies of [setting, outcome of the system register]."""
        if not peaks:
            return
        if self._shortcut:
            yield from self._shortcut.conditioned_on(peaks, self.meter)
            return
        size = len(self.density.weights)
        joints = self.meter.run([_full_circuit(self.density, self.ruler, s) for s in range(size)])
        for peak in peaks:
            yield np.array([joint.reshape(-1, size)[peak.bins].sum(axis=0) for joint in joints])


def _full_circuit(density: Density, ruler: Ruler, setting: int) -> Circuit:
    read = ruler.qubits + density.qubits
    return Circuit(
        partial(_full_gates, density, ruler, setting), read + density.qubits, range(read)
    )


# The pickle of a fit names this function, so it stays in this module.
def _full_gates(density: Density, ruler: Ruler, setting: int) -> None:
    system = range(ruler.qubits, ruler.qubits + density.qubits)
    density.purify(system, range(system.stop, system.stop + density.qubits))
    evolution = Evolution(ruler.turns(density.weights), density.basis)
    estimate_phase(evolution, ruler.window, range(ruler.qubits), system)
    tomography.rotate_for(setting, system)
