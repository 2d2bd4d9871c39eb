"""The circuits of one fit, counted."""

from __future__ import annotations

from collections.abc import Sequence

from hybridqml._inputs import Array
from hybridqml.backend import Circuit, Sampler
from hybridqml.backend.seeds import draw_counts


class Meter:
    """Runs circuits, and keeps their totals and the worst of their noise."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.fewest_shots = sampler, sampler.shots
        self.circuits, self.shots, self.doubt = 0, 0, 0.0

    def run(self, circuits: Sequence[Circuit]) -> list[Array]:
        """Return each circuit's frequencies, from one job on a device."""
        readings = self.sampler.read(circuits)
        for reading in readings:
            self.circuits, self.shots = self.circuits + reading.circuits, self.shots + reading.spent
            self.doubt = max(self.doubt, reading.doubt)
            self.fewest_shots = reading.shots and min(reading.shots, self.fewest_shots or 0)
        return [reading.frequencies for reading in readings]

    def draw(self, probabilities: Array) -> Array:
        """Return the frequencies of a circuit whose distribution a shortcut gave."""
        self.circuits, self.shots = self.circuits + 1, self.shots + (self.sampler.shots or 0)
        return self.sampler.draw(probabilities)

    def deal(self, probabilities: Array, frequency: float) -> Array:
        """Return the frequencies of some outcomes, which `draw` gave one `frequency` together."""
        if not (shots := self.sampler.shots):
            return probabilities
        within = probabilities.ravel() / probabilities.sum()
        counts = draw_counts(within, round(frequency * shots), self.sampler.generator())
        return counts.reshape(probabilities.shape) / shots
