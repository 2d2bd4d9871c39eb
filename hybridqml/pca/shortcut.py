"""The outcomes of the full PCA circuit, from narrower circuits on an ideal simulator.

Nothing touches the mirror after the purification, so it may as well be read first. It names an
eigenvector, and given that, the clock and the system register are independent. An outcome's
probability is then a sum over eigenvectors of three factors, and each has circuits of its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from hybridqml._inputs import Array, qubits_for
from hybridqml._progress import progress_bar
from hybridqml.backend import Circuit, Sampler
from hybridqml.circuits.gates import hadamards
from hybridqml.circuits.states import prepare
from hybridqml.linalg.hhl.runs import clock_readings, runs_of
from hybridqml.linalg.peaks import Peak, Ruler
from hybridqml.pca import tomography
from hybridqml.pca.density import Density
from hybridqml.pca.meter import Meter

# The most outcomes of the tomography to hold at once. One peak of 1,024 features has a million.
_HELD_OUTCOMES = 2**24
_ROUNDING = 1e-15  # of a probability


def distinct_eigenvalues(density: Density) -> tuple[Array, Array]:
    """Return the eigenvalues that need a run of the clock, and each eigenvector's place in them.

    Most of a wide table's differ from zero only by rounding. They share a run, and keep their
    weights.
    """
    weights = density.weights
    return np.unique(np.where(weights > _ROUNDING, weights, 0), return_inverse=True)


class Shortcut:
    """The distribution of one clock's readings, and of the tomography in its peaks."""

    def __init__(self, density: Density, ruler: Ruler, sampler: Sampler) -> None:
        self._density, self._sampler = density, sampler
        mirror = range(density.qubits)
        gates = partial(prepare, np.sqrt(density.weights), mirror)
        self._chances = sampler.exact(Circuit(gates, density.qubits, mirror))
        values, self._places = distinct_eigenvalues(density)
        self._readings = np.empty((len(values), 2**ruler.qubits))
        for run, readings in clock_readings(ruler.turns(values), ruler.window, sampler):
            self._readings[run] = readings

    def histogram(self) -> Array:
        """Return the probability of each reading of the clock."""
        return np.asarray(np.bincount(self._places, self._chances) @ self._readings)

    def conditioned_on(self, peaks: list[Peak], meter: Meter) -> Iterator[Array]:
        """Yield each peak's frequencies of [setting, outcome], holding only a few at a time."""
        in_peak = np.array([self._readings[:, peak.bins].sum(axis=1) for peak in peaks])
        in_peak = in_peak[:, self._places] * self._chances
        count = max(_HELD_OUTCOMES // len(self._chances) ** 2, 1)
        first, *later = np.split(in_peak, range(count, len(peaks), count))
        # All peaks compete for a setting's shots. So each later batch gets its share of them
        # now, and deals that out to its outcomes when its turn comes.
        totals = [batch.sum() for batch in later]
        table = self._outcomes_in(first)
        shares = np.empty((len(table), len(later)))
        for row, share in zip(table, shares, strict=True):
            exact = np.append(row, totals)
            drawn = meter.draw(np.append(exact, 1 - exact.sum()))
            row[:], share[:] = drawn[: row.size].reshape(row.shape), drawn[row.size : -1]
        yield from table.swapaxes(0, 1)
        for batch, of_batch in zip(later, shares.T, strict=True):
            table = self._outcomes_in(batch)
            for row, share in zip(table, of_batch, strict=True):
                row[:] = meter.deal(row, share)
            yield from table.swapaxes(0, 1)

    def _outcomes_in(self, in_peak: Array) -> Array:
        """Return the probability of each [setting, peak, outcome], from [peak, eigenvector]."""
        # The window keeps all other eigenvectors out of these peaks.
        present = np.flatnonzero(in_peak.sum(axis=0) > _ROUNDING)
        size, qubits = len(self._chances), self._density.qubits
        table = np.zeros((size, len(in_peak), size))
        with progress_bar("Tomography", size * len(present), "setting") as bar:
            for settings in tomography.families(qubits):
                others = qubits + qubits_for(len(settings))
                for part in runs_of(len(present), others, self._sampler):
                    outcomes = self._system_given(present[part], settings)
                    table[settings.start : settings.stop] += in_peak[:, present[part]] @ outcomes
                    bar.update(len(settings) * (part.stop - part.start))
        return table

    def _system_given(self, eigenvectors: Array, settings: range) -> Array:
        """Return the probability of each [setting, eigenvector, outcome], from one circuit."""
        choice = range(qubits_for(len(settings)))
        mirror = range(choice.stop, choice.stop + qubits_for(len(eigenvectors)))
        system = range(mirror.stop, mirror.stop + self._density.qubits)
        vectors = self._density.basis.T[np.resize(eigenvectors, 2 ** len(mirror))]

        def gates() -> None:
            hadamards(range(mirror.stop))
            prepare(vectors, system, controls=mirror)
            tomography.rotate_for_family(settings, choice, system)

        joint = self._sampler.exact(Circuit(gates, system.stop, range(system.stop)))
        given = joint.reshape(len(settings), len(vectors), -1)[:, : len(eigenvectors)]
        return np.asarray(2**mirror.stop * given)
