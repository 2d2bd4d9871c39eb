"""Read-out correction and zero-noise extrapolation, around any engine.

Both are linear in the frequencies, and nothing is clipped, so they pass through a gradient.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hybridqml._inputs import Array
from hybridqml.backend.engines.calibration import Calibration
from hybridqml.backend.engines.engine import (
    Cotangent,
    Engine,
    Shots,
)
from hybridqml.backend.program.bases import Group
from hybridqml.backend.program.dynamic import Bit
from hybridqml.backend.program.outcomes import Outcomes, Parities
from hybridqml.backend.program.shifts import Shifts
from hybridqml.backend.qiskit.noise import through
from hybridqml.backend.together import together

_WEIGHTS = {1: (1.0,), 2: (1.5, -0.5)}  # the line through noise levels 1 and 3, at 0


@dataclass(frozen=True)
class _Extrapolated:
    """The outcomes at each level of noise. Single shots stay as the first gave them."""

    levels: Sequence[Outcomes]
    inverses: Sequence[Array]

    def rows(self, part: slice) -> _Extrapolated:
        return replace(self, levels=[each.rows(part) for each in self.levels])

    def means(self, parities: Parities) -> Array:
        return self._combined(lambda each: each.means(parities))

    def variances(self, parities: Parities, weights: Array) -> Array:
        return self.levels[0].variances(parities, weights)

    def marginal(self, places: Sequence[int]) -> Array:
        return self._combined(lambda each: each.marginal(places))

    def selected(self, places: Sequence[int], bits: Sequence[int]) -> _Extrapolated:
        return replace(self, levels=[each.selected(places, bits) for each in self.levels])

    def samples(self, generator: np.random.Generator) -> list[Array]:
        return self.levels[0].samples(generator)

    def corrected(self, inverses: Sequence[Array]) -> _Extrapolated:
        return replace(self, inverses=inverses)

    def _combined(self, read: Callable[[Outcomes], Array]) -> Array:
        found = [read(each.corrected(self.inverses)) for each in self.levels]
        return np.tensordot(_WEIGHTS[len(found)], found, 1)


@dataclass(frozen=True)
class _CorrectedGroup:
    """A group for a sweep, whose eigenvalues are those of the outcomes before their correction."""

    group: Group
    inverses: Sequence[Array]

    @property
    def columns(self) -> slice:
        return self.group.columns

    def eigenvalues(self, slopes: Array) -> Array:
        return through(self.group.eigenvalues(slopes), [each.T for each in self.inverses[::-1]])


class Mitigated(Engine):
    """Combines the engines of a circuit and, if there are two, of its tripled copy.

    Args:
        levels: Those engines.
        read: For each basis, the qubit or the classical bit of each of its wires.
        calibration: The device's.
        calibrate: Measures some qubits for it. Hardware does that within its jobs.
    """

    has_linear_noise = differentiates_states = False

    def __init__(
        self,
        levels: Sequence[Engine],
        read: Sequence[Sequence[int | Bit]],
        calibration: Calibration,
        calibrate: Callable[[list[int], bool, np.random.Generator], Calibration] | None,
    ) -> None:
        super().__init__(levels[0].experiment)
        self.levels, self._read = levels, read
        self._calibration, self._calibrate = calibration, calibrate
        self.qubits = sorted({q for wires in read for q in wires if not isinstance(q, Bit)})
        self.rows_at_once, self.circuits_per_basis = levels[0].rows_at_once, len(levels)
        self.sweeper = self if levels[0].sweeper else None

    def states(self, table: Array) -> Array:
        """Return the noisy states. Mitigation acts on measurements alone."""
        return self.levels[0].states(table)

    def run(
        self, table: Array, shots: Shots, generator: np.random.Generator
    ) -> Iterator[list[Outcomes]]:
        """Yield the outcomes of one basis at a time, for each entry of the shot vector."""
        runs = [partial(engine.run, table, shots, generator) for engine in self.levels]
        found = together(runs, "Mitigating", "level")
        inverses = self._inverses(shots, generator)
        return (
            [_Extrapolated(levels, own) for levels in zip(*entries, strict=True)]
            for own, *entries in zip(inverses, *found, strict=True)
        )

    def sweep(
        self,
        table: Array,
        shifts: Shifts,
        cotangent: Cotangent,
        shots: Shots,
        generator: np.random.Generator,
    ) -> Array:
        """Return each row's gradient by `shifts.columns`, with the noise of the shots."""
        groups: Any = list(map(_CorrectedGroup, cotangent.groups, self._inverses(shots, generator)))
        arguments = table, shifts, cotangent._replace(groups=groups), shots, generator
        found = [engine.sweeper.sweep(*arguments) for engine in self.levels if engine.sweeper]
        return np.tensordot(_WEIGHTS[len(found)], found, 1)

    def _inverses(self, shots: Shots, generator: np.random.Generator) -> list[list[Array]]:
        known = self._calibration
        if self._calibrate:
            known = self._calibrate(self.qubits, shots[0][0] is not None, generator)
        return [
            [np.eye(2) if isinstance(wire, Bit) else known.inverse(wire) for wire in wires]
            for wires in self._read
        ]
