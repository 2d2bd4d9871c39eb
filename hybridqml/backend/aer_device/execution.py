"""Running tapes: many of one shape in a job, and a large batch in several."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from pennylane.measurements import CountsMP, VarianceMP

from hybridqml._inputs import Array
from hybridqml._progress import progress_bar
from hybridqml.backend.aer_device.gradients import Shifts
from hybridqml.backend.aer_device.measurements import LINEAR, Readout
from hybridqml.backend.aer_device.preprocess import Trained
from hybridqml.backend.aer_device.program import Experiment, Outcomes, Program
from hybridqml.backend.aer_device.refusal import not_supported
from hybridqml.backend.aer_device.shape import shape_and_table
from hybridqml.backend.circuit import off_the_record
from hybridqml.backend.simulator import draw_counts

Generators = Callable[[], np.random.Generator]


class Batch:
    """A preprocessed tape, as an experiment and a table with a row of angles per circuit."""

    def __init__(self, tape: Any, wires: Sequence[Any], readout: Readout) -> None:
        self.tape, self.readout = tape, readout
        gates = [gate for gate in tape.operations if not isinstance(gate, Trained)]
        shape, self.table = shape_and_table(gates, tape.batch_size or 1)
        self.experiment = Experiment(shape, readout.bases, tuple(wires), readout.reads_state)
        self._shots: list[int | None] = list(tape.shots) or [None]

    def results(self, outcomes: Outcomes, generator: np.random.Generator) -> list[list[Any]]:
        """Return some rows' results, for each entry of the shot vector and each measurement."""
        wires, found = self.experiment.wires, []
        for shots in self._shots:
            frequencies = _frequencies(outcomes, shots, generator)
            singles = _single_shots(frequencies, shots or 0, generator)
            with off_the_record():
                found.append(self.readout.results(frequencies, outcomes.states, wires, singles))
        return found

    def joined(self, pieces: Sequence[list[list[Any]]]) -> Any:
        """Return the results of all rows, in the form that PennyLane expects."""

        def join(parts: Sequence[Any]) -> Any:
            if self.tape.batch_size is None:
                return parts[0][0]
            is_counts = isinstance(parts[0][0], dict)
            return [row for part in parts for row in part] if is_counts else np.concatenate(parts)

        entries = (zip(*entry, strict=True) for entry in zip(*pieces, strict=True))
        return _unless_single([_unless_single(list(map(join, entry))) for entry in entries])

    def vjp(self, program: Program, cotangent: Any, generators: Generators) -> tuple[Array, int]:
        """Return the gradient of the trained vector, and how many rows of angles it took."""
        weights, rows_run = self._moment_weights(program, cotangent, generators)
        is_needed = np.zeros(len(self.table), dtype=bool)
        for each in (each for entry in weights for each in entry.values()):
            is_needed |= each.any(axis=1)
        slots = self.tape.operations[-1].hyperparameters["slots"]
        shifts = Shifts(self.experiment.shape, self.table, slots, np.flatnonzero(is_needed))
        gradient = np.zeros(shifts.size)
        with progress_bar("Shifting", len(shifts), "circuit") as bar:
            for piece in shifts.pieces(program.rows_per_job):
                outcomes, generator = program(piece.table), generators()
                for shots, entry in zip(self._shots, weights, strict=True):
                    frequencies = _frequencies(outcomes, shots, generator)
                    for index, each in entry.items():
                        moments = self.readout.moments(index, frequencies)
                        values = piece.weights * (moments * each[piece.rows]).sum(axis=1)
                        np.add.at(gradient, piece.entries, values)
                bar.update(len(piece.table))
        return gradient, rows_run + len(shifts)

    def _moment_weights(
        self, program: Program, cotangent: Any, generators: Generators
    ) -> tuple[list[dict[int, Array]], int]:
        """Return the loss's slope in each measurement's moments, and the rows run to find it."""
        measurements, weights = self.readout.measurements, []
        for entry in cotangent if len(self._shots) > 1 else [cotangent]:
            slopes = {}
            for index, slope in enumerate(entry if len(measurements) > 1 else [entry]):
                if isinstance(measurements[index], CountsMP) or not np.any(slope):
                    continue
                if not isinstance(measurements[index], LINEAR):
                    raise not_supported(
                        f"The gradient of {measurements[index]}",
                        "Parameter shift gives those of qml.expval, qml.var and qml.probs.",
                    )
                slopes[index] = np.reshape(np.real(slope), (len(self.table), -1))
            weights.append(slopes)
        variances = [i for i, each in enumerate(measurements) if isinstance(each, VarianceMP)]
        if not any(index in slopes for slopes in weights for index in variances):
            return weights, 0
        # d var = d⟨A²⟩ − 2⟨A⟩ d⟨A⟩, and ⟨A⟩ from shots of its own leaves that unbiased.
        weights = [
            {i: s.repeat(2, axis=1) if i in variances else s for i, s in slopes.items()}
            for slopes in weights
        ]
        for start in range(0, len(self.table), program.rows_per_job):
            rows = slice(start, start + program.rows_per_job)
            outcomes, generator = program(self.table[rows]), generators()
            for shots, slopes in zip(self._shots, weights, strict=True):
                frequencies = _frequencies(outcomes, shots, generator)
                for index in slopes.keys() & variances:
                    slopes[index][rows, 0] *= -2 * self.readout.moments(index, frequencies)[:, 0]
        return weights, len(self.table)


def run_together(program: Program, batches: Sequence[Batch], generators: Generators) -> list[Any]:
    """Return the result of each batch. All share the program."""
    pieces: list[list[Any]] = [[] for _ in batches]
    with progress_bar("Simulating", sum(len(b.table) for b in batches), "circuit") as bar:
        for job in _jobs(batches, program.rows_per_job):
            outcomes = program(np.concatenate([table for _, table in job]))
            generator, start = generators(), 0
            for index, table in job:
                own = outcomes.rows(slice(start, start := start + len(table)))
                pieces[index].append(batches[index].results(own, generator))
            bar.update(start)
    return [batch.joined(found) for batch, found in zip(batches, pieces, strict=True)]


def _jobs(batches: Sequence[Batch], most: int) -> Iterator[list[tuple[int, Array]]]:
    """Yield each job's rows, with the index of the batch that they come from."""
    job: list[tuple[int, Array]] = []
    room = most
    for index, batch in enumerate(batches):
        left = batch.table
        while len(left):
            job.append((index, left[:room]))
            left, room = left[room:], room - len(left[:room])
            if not room:
                yield job
                job, room = [], most
    if job:
        yield job


def _frequencies(outcomes: Outcomes, shots: int | None, generator: Any) -> list[Array]:
    if shots is None:
        return outcomes.probabilities
    return [draw_counts(each, shots, generator) / shots for each in outcomes.probabilities]


def _single_shots(frequencies: Sequence[Array], shots: int, generator: Any) -> Any:
    """Return a function from a basis to each row's outcomes, shared by all that is read in it."""

    @cache
    def singles(basis: int) -> list[Array]:
        counts = np.rint(frequencies[basis] * shots).astype(int)
        return [generator.permutation(np.arange(len(row)).repeat(row)) for row in counts]

    return singles


def _unless_single(items: Sequence[Any]) -> Any:
    return items[0] if len(items) == 1 else tuple(items)
