"""Running tapes on an engine, and differentiating them."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pennylane.measurements import CountsMP

from hybridqml._inputs import Array
from hybridqml._progress import progress_bar
from hybridqml.backend.circuit import off_the_record
from hybridqml.backend.device.allocation import Allocation
from hybridqml.backend.engines.engine import (
    Cotangent,
    DeviceExperiment,
    Engine,
    Shots,
    Sweeper,
    moments_of,
)
from hybridqml.backend.program import states
from hybridqml.backend.program.dynamic import Postselect
from hybridqml.backend.program.outcomes import Outcomes
from hybridqml.backend.program.readout import OF_MOMENTS, Readout
from hybridqml.backend.program.refusal import not_supported
from hybridqml.backend.program.shape import shape_and_table
from hybridqml.backend.program.shifts import ParameterIndex, Shifts
from hybridqml.backend.seeds import Stream

_MOST_MOMENTS_KEPT = 2**23
_HOURS_TO_WARN_OF = 1.0


class Batch:
    """A preprocessed tape, as an experiment and a table with a row of angles per circuit."""

    def __init__(self, tape: Any, wires: Sequence[Any], readout: Readout) -> None:
        self.readout, self.is_batched = readout, tape.batch_size is not None
        gates = [gate for gate in tape.operations if not isinstance(gate, Postselect)]
        shape, self.table = shape_and_table(gates, tape.batch_size or 1)
        bases = tuple(group.basis for group in readout.groups)
        state_wires = (
            wire for index in readout.states for wire in readout.measurements[index].wires
        )
        self.experiment = DeviceExperiment(
            shape, bases, tuple(wires), tuple(dict.fromkeys(state_wires))
        )
        self.seconds_per_row = 0.0  # as they were run
        self.entries: tuple[int | None, ...] = tuple(tape.shots) or (None,)
        self.shots: Shots = (self.entries,) * len(bases)
        self.gradient_shots: Shots = self.shots
        self.allocation: Allocation | None = None
        self.coefficients: Array | None = None

    def allocate(self, allocations: dict[Any, Allocation]) -> None:
        """Share the shots among the groups by their variances, if the measurements allow it."""
        entries = [count for count in self.entries if count]
        if not entries or (coefficients := self.readout.coefficients()) is None:
            return
        self.coefficients, groups = coefficients, self.readout.groups
        self.allocation = allocations.setdefault(self.experiment.bases, Allocation())
        mixed = np.array([np.sum(coefficients[:, group.columns] ** 2) for group in groups])
        self.shots = self.allocation.for_values(mixed, entries)
        self.gradient_shots = self.allocation.for_gradients(mixed, entries)

    def cost_of(self, rows: int, engine: Engine) -> dict[str, int]:
        """Return the circuits and shots that hardware would run for so many rows."""
        rows *= engine.circuits_per_basis
        shots = rows * sum(count or 0 for entries in self.shots for count in entries)
        return {"executions": rows * max(len(self.shots), 1)} | ({"shots": shots} if shots else {})

    def joined(self, pieces: Sequence[list[list[Any]]]) -> Any:
        """Return the results of all rows, in the form that PennyLane expects."""

        def join(parts: Sequence[Any]) -> Any:
            if not self.is_batched:
                return parts[0][0]
            is_counts = isinstance(parts[0][0], dict)
            return [row for part in parts for row in part] if is_counts else np.concatenate(parts)

        entries = (zip(*entry, strict=True) for entry in zip(*pieces, strict=True))
        return _unless_single([_unless_single(list(map(join, entry))) for entry in entries])


class _Reading:
    """Collects some rows' outcomes one basis at a time, so that no more than one is held."""

    def __init__(self, batch: Batch, rows: slice, generator: np.random.Generator) -> None:
        self._batch, self._rows, self._generator = batch, rows, generator
        shape = len(batch.entries), rows.stop - rows.start, batch.readout.size
        self._moments = np.empty(shape)
        self._variances = np.zeros(len(batch.shots))
        self._found: list[dict[int, Any]] = [{} for _ in batch.entries]

    def add(self, basis: int, entries: Sequence[Outcomes]) -> None:
        """Take one basis's outcomes."""
        readout = self._batch.readout
        group = readout.groups[basis]
        sampled = [index for index, home in readout.samples.items() if home == basis]
        for outcomes, moments, found in zip(entries, self._moments, self._found, strict=True):
            own = outcomes.rows(self._rows)
            moments[:, group.columns] = group.moments(own)
            if self._batch.coefficients is not None:
                variance = group.variance(own, self._batch.coefficients)
                self._variances[basis] += variance / len(entries)
            rows = group.accepted(own).samples(self._generator) if sampled else []
            for index in sampled:
                found[index] = [readout.from_samples(index, bits) for bits in rows]

    def add_states(self, table: Array) -> None:
        """Take the rows' states."""
        readout, experiment = self._batch.readout, self._batch.experiment
        wires = experiment.wires if table.ndim == 2 else experiment.state_wires
        for index in readout.states:
            measurement = readout.measurements[index]
            with off_the_record():
                self._found[0][index] = states.results_of(measurement, table[self._rows], wires)

    def results(self) -> list[list[Any]]:
        """Return the results, for each entry of the shot vector and each measurement."""
        readout = self._batch.readout
        if self._batch.allocation:
            self._batch.allocation.learn(self._variances)
        return [
            [
                found[index] if index in found else readout.result(index, moments)
                for index in range(len(readout.measurements))
            ]
            for moments, found in zip(
                map(readout.conditioned, self._moments), self._found, strict=True
            )
        ]


def run_together(
    engine: Engine, batches: Sequence[Batch], stream: Stream, is_simulated: bool
) -> list[Any]:
    """Return the result of each batch. All have the engine's experiment, and the same shots."""
    pieces: list[list[Any]] = [[] for _ in batches]
    total, began = sum(len(batch.table) for batch in batches), time.perf_counter()
    with progress_bar("Running", total, "circuit") as bar:
        for job in _jobs(batches, engine.rows_at_once):
            table, generator = np.concatenate([rows for _, rows in job]), stream.generator()
            readings, start = [], 0
            for index, rows in job:
                own = slice(start, start := start + len(rows))
                readings.append(_Reading(batches[index], own, generator))
            if any(batches[index].readout.states for index, _ in job):
                found = engine.states(table)
                for reading in readings:
                    reading.add_states(found)
            if shots := batches[0].shots:
                for basis, entries in enumerate(engine.run(table, shots, generator)):
                    for reading in readings:
                        reading.add(basis, entries)
            for (index, _), reading in zip(job, readings, strict=True):
                pieces[index].append(reading.results())
            bar.update(len(table))
    if is_simulated:  # the time that a job waits in a queue does not predict the next one's
        for batch in batches:
            batch.seconds_per_row = (time.perf_counter() - began) / total
    return [batch.joined(found) for batch, found in zip(batches, pieces, strict=True)]


class Gradient:
    """Differentiates one batch, for any number of backward passes.

    A Jacobian takes a pass for each output. They all see the same run of each shifted circuit: its
    moments are kept, or else its random numbers are drawn again.

    Args:
        batch: What was run.
        slots: Where its trained values are.
        may_sweep: Use the engine's backward sweep if it has one, in place of shifted circuits.
    """

    def __init__(self, batch: Batch, slots: Sequence[ParameterIndex], may_sweep: bool) -> None:
        self.batch, self._slots, self._may_sweep = batch, slots, may_sweep
        self._seed: int | None = None
        self._is_counted = np.zeros(len(batch.table), dtype=bool)
        self._unshifted: Array | None = None
        self._shifted: dict[int, Array] = {}

    @cached_property
    def shifts(self) -> Shifts:
        """The shifted circuits of one row."""
        return Shifts(self.batch.experiment.shape, self._slots)

    def vjp(self, engine: Engine, result_slopes: Any, stream: Stream) -> tuple[Array, int]:
        """Return the gradient of the trained vector, and how many new rows hardware would run."""
        sweeper = engine.sweeper if self._may_sweep else None
        if self._seed is None or (sweeper and not sweeper.has_linear_noise):
            self._seed = int(stream.generator().integers(2**63))
        had_moments = self._unshifted is not None
        cotangent = self._cotangent(
            engine, result_slopes, stream, bool(sweeper and sweeper.differentiates_states)
        )
        # ⟨1⟩ needs no circuit. It is the squared norm, so only amplitudes change it.
        of_norm = cotangent.slopes[..., -1:].sum(axis=0) * self.shifts.norm_gradient(
            self.batch.table
        )
        cotangent = cotangent._replace(slopes=cotangent.slopes[..., :-1])
        is_needed = np.asarray(cotangent.slopes.any(axis=(0, 2)))
        for _, slopes in cotangent.of_states:
            is_needed |= slopes.any(axis=1)
        rows, gradient = np.flatnonzero(is_needed), np.zeros_like(of_norm)
        if len(rows) and len(self.shifts) + len(cotangent.of_states):
            generator, cotangent = (
                np.random.default_rng([self._seed, rows[0]]),
                cotangent.rows(rows),
            )
            if sweeper:
                gradient[rows] = self._by_sweep(sweeper, rows, cotangent, generator)
            else:
                gradient[rows] = self._by_shifts(engine, rows, cotangent, generator)
        new_rows = int((~self._is_counted[rows]).sum()) * len(self.shifts)
        if self._unshifted is not None and not had_moments:
            new_rows += len(is_needed)
        self._is_counted[rows] = True
        return self.shifts.as_vector(gradient + of_norm), new_rows

    def _by_sweep(
        self, engine: Sweeper, rows: Array, cotangent: Cotangent, generator: Any
    ) -> Array:
        found, table, shots = [], self.batch.table[rows], self.batch.gradient_shots
        with progress_bar("Differentiating", len(rows), "circuit") as bar:
            for start in range(0, len(rows), engine.rows_at_once):
                part = slice(start, start + engine.rows_at_once)
                own = cotangent.rows(part)
                found.append(engine.sweep(table[part], self.shifts, own, shots, generator))
                bar.update(len(found[-1]))
        return np.concatenate(found)

    def _by_shifts(
        self, engine: Engine, rows: Array, cotangent: Cotangent, generator: Any
    ) -> Array:
        batch, shifts, slopes = self.batch, self.shifts, cotangent.slopes
        values, size = (
            np.zeros((len(rows), len(shifts))),
            (len(slopes), len(shifts), slopes.shape[2]),
        )
        new = np.flatnonzero([row not in self._shifted for row in rows])
        for place in set(range(len(rows))) - set(new):
            values[place] = np.einsum("esm,em->s", self._shifted[rows[place]], slopes[:, place])
        entries = (len(self._shifted) + len(new)) * np.prod(size)
        # A job has no `seconds_per_row`. Its results are always kept, because they were paid for.
        fits = entries <= _MOST_MOMENTS_KEPT or not batch.seconds_per_row
        kept = np.empty((len(new) if fits else 0, *size))
        if (hours := len(new) * len(shifts) * batch.seconds_per_row / 3600) > _HOURS_TO_WARN_OF:
            warnings.warn(
                f"This gradient runs {len(new) * len(shifts):,} shifted circuits, and will take "
                f"about {hours:.1f} hours. Use fewer shots or rows, or diff_method='spsa'.",
                stacklevel=1,
            )
        runs = engine.run_shifted(batch.table[rows[new]], shifts, batch.gradient_shots, generator)
        with progress_bar("Shifting", len(new) * len(shifts), "circuit") as bar:
            for places, which, run in runs:
                moments = moments_of(cotangent.groups, run)
                values[new[places], which] = (moments * slopes[:, new[places]]).sum(axis=(0, 2))
                if fits:
                    kept[places, :, which] = moments.swapaxes(0, 1)
                bar.update(len(places))
        self._shifted.update(zip(rows[new], kept, strict=False))
        return shifts.by_column(values * shifts.weights * shifts.squared_norms(batch.table[rows]))

    def _cotangent(
        self, engine: Engine, result_slopes: Any, stream: Stream, takes_states: bool
    ) -> Cotangent:
        """Turn the loss's slopes in the results into those in the moments and in the state."""
        batch, readout = self.batch, self.batch.readout
        slopes, of_states = [], []
        for entry, results in enumerate(_as_list(result_slopes, len(batch.entries))):
            of_moments = {}
            for index, slope in enumerate(_as_list(results, len(readout.measurements))):
                measurement = readout.measurements[index]
                if isinstance(measurement, CountsMP) or not np.any(slope):
                    continue
                slope = np.reshape(slope, (len(batch.table), -1))
                if isinstance(measurement, OF_MOMENTS):
                    of_moments[index] = slope.real
                elif takes_states and isinstance(measurement, states.DIFFERENTIABLE):
                    of_states.append((measurement, slope))
                else:
                    raise not_supported(
                        f"The gradient of {measurement}",
                        "Use qml.expval, qml.var or qml.probs. Without shots or noise, "
                        '"hybridqml.qubit" differentiates qml.state and qml.density_matrix too.',
                    )
            is_linear = all(map(readout.is_linear, of_moments))
            moments = np.empty(0) if is_linear else self._fresh_moments(engine, stream)[entry]
            slopes.append(readout.slopes(of_moments, len(batch.table), moments))
        return Cotangent(readout.groups, np.array(slopes), of_states)

    def _fresh_moments(self, engine: Engine, stream: Stream) -> Array:
        """Return moments from shots of their own, so that d⟨A²⟩ − 2⟨A⟩ d⟨A⟩ is unbiased."""
        if self._unshifted is None:
            batch = self.batch
            runs = (
                engine.run(rows, batch.shots, stream.generator())
                for ((_, rows),) in _jobs([batch], engine.rows_at_once)
            )
            self._unshifted = np.hstack([moments_of(batch.readout.groups, run) for run in runs])
        return self._unshifted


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


def _unless_single(items: Sequence[Any]) -> Any:
    return items[0] if len(items) == 1 else tuple(items)


def _as_list(items: Any, count: int) -> Sequence[Any]:
    return [items] if count == 1 else items
