"""What every engine offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from hybridqml._inputs import Array
from hybridqml.backend.program.bases import Basis, Group
from hybridqml.backend.program.outcomes import Outcomes, draw
from hybridqml.backend.program.shape import Shape
from hybridqml.backend.program.shifts import Shifts

# For each basis, the shots of each entry of the shot vector. `None` asks for exact results.
Shots: TypeAlias = Sequence[Sequence[int | None]]


@dataclass(frozen=True)
class DeviceExperiment:
    """All that an engine compiles.

    Attributes:
        wires: In the order of the state, or of the qubits.
        state_wires: Those whose state is read. A state vector has all wires anyway.
    """

    shape: Shape
    bases: tuple[Basis, ...]
    wires: tuple[Any, ...]
    state_wires: tuple[Any, ...] = ()


class Cotangent(NamedTuple):
    """The loss's slopes, for some rows.

    Attributes:
        groups: They say what the moments are.
        slopes: The slope in each moment, as [entry of the shot vector, row, moment].
        of_states: Measurements of the state itself, each with the slopes in its result.
    """

    groups: Sequence[Group]
    slopes: Array
    of_states: Sequence[tuple[Any, Array]] = ()

    def rows(self, part: slice | Array) -> Cotangent:
        """Return those of some rows."""
        of_states = [(measurement, slopes[part]) for measurement, slopes in self.of_states]
        return Cotangent(self.groups, self.slopes[:, part], of_states)


class Sweeper(Protocol):
    """Finds a whole gradient in one backward sweep, with no shifted circuits.

    Attributes:
        has_linear_noise: With the same random numbers, the noise is linear in the cotangent.
        differentiates_states: It takes a cotangent's `of_states`.
    """

    has_linear_noise: bool
    differentiates_states: bool
    rows_at_once: int

    def sweep(
        self,
        table: Array,
        shifts: Shifts,
        cotangent: Cotangent,
        shots: Shots,
        generator: np.random.Generator,
    ) -> Array:
        """Return each row's gradient by `shifts.columns`, with the noise of the shots."""


class Engine(ABC):
    """Runs one experiment for any rows of angles.

    Attributes:
        rows_at_once: The most rows in one call: as many as take little memory and time together.
        circuits_per_basis: How many circuits hardware would run for one row in one basis.
        sweeper: The engine itself, if it has a backward sweep.
    """

    rows_at_once: int
    circuits_per_basis = 1
    sweeper: Sweeper | None = None

    def __init__(self, experiment: DeviceExperiment) -> None:
        self.experiment = experiment

    @abstractmethod
    def run(
        self, table: Array, shots: Shots, generator: np.random.Generator
    ) -> Iterator[list[Outcomes]]:
        """Yield the outcomes of one basis at a time, for each entry of the shot vector."""

    def states(self, table: Array) -> Array:
        """Return each row's state vector or density matrix. Only a simulator is asked for one."""
        raise NotImplementedError

    def run_shifted(
        self, table: Array, shifts: Shifts, shots: Shots, generator: np.random.Generator
    ) -> Iterator[tuple[Array, Array, Iterator[list[Outcomes]]]]:
        """Run every shift of every row. Yield some circuits' rows and shifts, and their `run`."""
        total = len(table) * len(shifts)
        for start in range(0, total, self.rows_at_once):
            circuits = np.arange(start, min(start + self.rows_at_once, total))
            rows, which = np.divmod(circuits, len(shifts))
            yield rows, which, self.run(shifts.shifted(table[rows], which), shots, generator)


class SimulatorEngine(Engine):
    """An engine that computes probabilities, and draws the shots from those."""

    @abstractmethod
    def probabilities(self, table: Array) -> Iterator[Array]:
        """Yield each basis's probabilities."""

    def run(
        self, table: Array, shots: Shots, generator: np.random.Generator
    ) -> Iterator[list[Outcomes]]:
        """Yield the outcomes of one basis at a time, for each entry of the shot vector."""
        return drawn(self.probabilities(table), shots, generator)


def drawn(
    probabilities: Iterator[Array], shots: Shots, generator: np.random.Generator
) -> Iterator[list[Outcomes]]:
    """Yield shots from each basis's probabilities."""
    for table, entries in zip(probabilities, shots, strict=True):
        yield [draw(table, each, generator) for each in entries]


def moments_of(groups: Sequence[Group], run: Iterator[list[Outcomes]]) -> Array:
    """Return the moments of a run, as [entry of the shot vector, row, moment]."""
    found = [list(map(group.moments, entries)) for group, entries in zip(groups, run, strict=True)]
    return np.concatenate(found, axis=2)
