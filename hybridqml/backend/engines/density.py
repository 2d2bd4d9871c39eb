"""Noisy circuits on a density matrix, and their gradients from one backward sweep.

The state goes forwards, and is kept before each trained block. Observables go backwards: each
group's O, and the sum of their squares. Where the two meet they give ⟨O⟩ and ⟨O²⟩ for every shift
of the block's angles, and so the mean and the variance of each shifted circuit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from itertools import islice
from typing import NamedTuple

import numpy as np

from hybridqml._inputs import Array
from hybridqml.backend.engines.blocks import FusedBlock, Fuser
from hybridqml.backend.engines.channels import PAULIS, Channel, Channels, Rotation
from hybridqml.backend.engines.compiled import Compiled
from hybridqml.backend.engines.engine import Cotangent, DeviceExperiment, Shots, SimulatorEngine
from hybridqml.backend.program.outcomes import marginal
from hybridqml.backend.program.shifts import Shifts
from hybridqml.backend.qiskit.binding import LinearMap

_STACKED_ENTRIES = 2**16  # rows run together while they fit in a core's cache
# The most entries kept for states, and as many for observables. Further states are recomputed.
_KEPT_ENTRIES = 2**25
_ZERO = {4: np.array([1.0, 0, 0, 1]), 2: np.array([1.0, 1])}
_READ = {4: np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2, 2: np.array([[1, 1], [1, -1]]) / 2}


class _Tail(NamedTuple):
    """How one basis is read: any blocks, then each axis's matrix from Pauli words to outcomes.

    Attributes:
        places: Where each of the basis's wires is among the axes that are read.
    """

    blocks: list[FusedBlock]
    effects: list[Array]
    places: list[int]


class DensityMatrix(SimulatorEngine):
    """Simulates the gates that all bases share once, in the Pauli basis."""

    has_linear_noise = differentiates_states = False

    def __init__(
        self, experiment: DeviceExperiment, compiled: Compiled, channels: Channels
    ) -> None:
        super().__init__(experiment)
        fuser = Fuser(channels.qubits, channels.records)
        self._sizes, start = fuser.sizes, list(range(len(fuser.sizes)))
        self._blocks = fuser.blocks(channels.body, start)
        self._order = self._blocks[-1].order if self._blocks else start
        self._tails = [
            self._tail(fuser, steps, read)
            for steps, read in zip(channels.tails, channels.read, strict=True)
        ]
        self._map = LinearMap(fuser.angles, compiled.columns)
        self._state_axes = [channels.place_of[qubit] for qubit in compiled.state_qubits]
        self.sweeper = self
        self._spans_for = lru_cache(4)(self._spans)
        self.rows_at_once = max(_STACKED_ENTRIES // math.prod(self._sizes), 1)

    def probabilities(self, table: Array) -> Iterator[Array]:
        """Yield each basis's probabilities."""
        final = self._final(table)
        for tail in self._tails:
            state = _evolved(
                final, tail.blocks, [block.matrix(np.empty(0)) for block in tail.blocks]
            )
            found = marginal(_contracted(state, tail.effects), tail.places)
            yield np.broadcast_to(found, (len(table), found.shape[1]))

    def states(self, table: Array) -> Array:
        """Return each row's density matrix on the experiment's `state_wires`."""
        entries, kept = np.reshape(list(PAULIS.values()), (4, 4)).T / 2, self._state_axes
        effects = [
            entries if axis in kept else np.eye(1, self._sizes[axis]) for axis in self._order
        ]
        cube = _contracted(self._final(table), effects).reshape(-1, *[2, 2] * len(kept))
        places = [1 + 2 * sorted(kept, key=self._order.index).index(axis) for axis in kept]
        cube = cube.transpose(0, *places, *(place + 1 for place in places))
        size = 2 ** len(kept)
        return np.broadcast_to(cube.reshape(-1, size, size), (len(table), size, size))

    def sweep(
        self,
        table: Array,
        shifts: Shifts,
        cotangent: Cotangent,
        shots: Shots,
        generator: np.random.Generator,
    ) -> Array:
        """Return each row's gradient by `shifts.columns`, with the noise of the shots."""
        means, variances = np.zeros((2, len(table), len(shifts)))
        observables = self._observables(cotangent, shots)
        together = max(_KEPT_ENTRIES // (len(table) * math.prod(self._sizes)) // 4, 1)
        while some := list(islice(observables, together)):
            values = self._shifted_values(table, shifts, np.array([each for each, _ in some]))
            for value, (_, count) in zip(values, some, strict=True):
                if count == 0:  # the sum of squares
                    variances += value
                else:
                    means += value
                    variances -= value**2 / count
        means += np.sqrt(variances.clip(0)) * generator.standard_normal(means.shape)
        return shifts.by_column(means * shifts.weights * shifts.squared_norms(table))

    def _tail(
        self, fuser: Fuser, steps: Sequence[Rotation | Channel], read: Sequence[tuple[int, Array]]
    ) -> _Tail:
        effect_of = {axis: np.eye(1, size) for axis, size in enumerate(self._sizes)}
        effect_of |= {axis: confusion @ _READ[self._sizes[axis]] for axis, confusion in read}
        earlier: list[Rotation | Channel] = []
        for step in reversed(steps):
            if len(step.qubits) == 1 and not any(step.qubits[0] in each.qubits for each in earlier):
                effect_of[step.qubits[0]] = effect_of[step.qubits[0]] @ fuser.matrices(step)[0]
            else:
                earlier.append(step)
        blocks = fuser.blocks(earlier[::-1], self._order)
        order = blocks[-1].order if blocks else self._order
        kept = [axis for axis in order if len(effect_of[axis]) == 2]
        return _Tail(blocks, [effect_of[axis] for axis in order], [kept.index(a) for a, _ in read])

    def _angles(self, table: Array) -> Array:
        return self._map(self.experiment.shape.angles(table))

    def _initial(self) -> Array:
        return reduce(np.multiply.outer, [_ZERO[size] for size in self._sizes]).reshape(1, -1)

    def _final(self, table: Array) -> Array:
        return _evolved(self._initial(), self._blocks, _matrices(self._blocks, self._angles(table)))

    def _observables(self, cotangent: Cotangent, shots: Shots) -> Iterator[tuple[Array, float]]:
        """Yield observables at the body's end, each with its shots.

        Without shots, that is their sum, with infinitely many. With shots, it is each group's, and
        then the sum of their squares over their shots, with none.
        """
        total, has_shots = np.zeros((cotangent.slopes.shape[1], math.prod(self._sizes))), False
        for group, tail, counts in zip(cotangent.groups, self._tails, shots, strict=True):
            for slopes, count in zip(cotangent.slopes, counts, strict=True):
                if not slopes[:, group.columns].any():
                    continue
                values = group.eigenvalues(slopes)
                if count is not None:
                    has_shots = True
                    yield _pulled_back(values, tail), count
                total += _pulled_back(values if count is None else values**2 / count, tail)
        yield total, 0 if has_shots else math.inf

    def _shifted_values(self, table: Array, shifts: Shifts, observables: Array) -> Array:
        """Return each observable's mean, as [observable, row, shifted circuit]."""
        angles, blocks = self._angles(table), self._blocks
        matrices, spans = _matrices(blocks, angles), self._spans_for(tuple(shifts.columns.tolist()))
        values = np.zeros((len(observables), len(table), len(shifts)))
        if idle := spans.get(len(blocks)):  # as for a global phase, these shifts change nothing
            unshifted = np.vecdot(observables, _evolved(self._initial(), blocks, matrices))
            values[..., shifts.circuits_of(idle[len(blocks)])] = unshifted[..., None]
        firsts = sorted(spans.keys() - {len(blocks)})
        # The observables after a block are held for as long as an earlier block needs them.
        needed_until = {last: first for first in firsts[::-1] for last in spans[first]}
        held, position = dict[int, Array](), len(blocks)
        for first, state in _backwards(self._initial(), 0, firsts, blocks, matrices):
            while position > first:
                if position < len(blocks):
                    observables = blocks[position].scattered(matrices[position].mT @ observables)
                position -= 1
                size = matrices[position].shape[-1]
                observables = observables.reshape(*values.shape[:2], size, -1)
                if position in needed_until:
                    held[position] = observables
            for last, places in spans[first].items():
                which = shifts.circuits_of(places)
                if last == first and not shifts.is_amplitude[places].any():
                    found = self._within(blocks[first], state, held[last], angles, shifts, which)
                else:
                    span = blocks[first : last + 1]
                    found = self._across(span, state, held[last], table, shifts, which)
                values[..., which] = found
                if needed_until[last] == first:
                    del held[last]
        return values

    def _within(
        self,
        block: FusedBlock,
        state: Array,
        observables: Array,
        angles: Array,
        shifts: Shifts,
        which: Array,
    ) -> Array:
        """Return the means for shifts that change one block. They are linear in its matrix."""
        columns = shifts.columns[shifts.owners[which]]
        moves = self._map.slopes_of(block.angles, columns) * shifts.steps[which]
        matrices = block.matrix(_shared(angles[:, block.angles])[:, None] + moves.T)
        products = observables @ block.gathered(state).mT
        flat = matrices.reshape(*matrices.shape[:2], -1)
        return (products.reshape(*products.shape[:2], 1, -1) @ flat.mT)[:, :, 0]

    def _across(
        self,
        blocks: Sequence[FusedBlock],
        state: Array,
        ends: Array,
        table: Array,
        shifts: Shifts,
        which: Array,
    ) -> Array:
        """Return the means for shifts that change several blocks, by running those again."""
        found = []
        for circuit in which:
            angles = self._angles(shifts.shifted(table, np.full(len(table), circuit)))
            moved = _evolved(state, blocks, _matrices(blocks, angles))
            found.append(np.vecdot(ends.reshape(*ends.shape[:2], -1), moved))
        return np.stack(found, axis=-1)

    def _spans(self, columns: tuple[int, ...]) -> dict[int, dict[int, list[int]]]:
        """Return trained columns' places, by the first and the last block that each changes."""
        block_of = {angle: at for at, block in enumerate(self._blocks) for angle in block.angles}
        spans: dict[int, dict[int, list[int]]] = {}
        for place, column in enumerate(columns):
            changed = self._map.moved_by(self.experiment.shape.changed_by(column))
            own = [block_of[angle] for angle in changed] or [len(self._blocks)]
            spans.setdefault(min(own), {}).setdefault(max(own), []).append(place)
        return spans


def _shared(angles: Array) -> Array:
    """Return one row if all are equal, so that one matrix serves them."""
    return angles[:1] if (angles == angles[0]).all() else angles


def _matrices(blocks: Sequence[FusedBlock], angles: Array) -> list[Array]:
    varies = (angles != angles[0]).any(axis=0).tolist()
    rows = (angles if any(varies[at] for at in block.angles) else angles[:1] for block in blocks)
    return [block.matrix(own[:, block.angles]) for block, own in zip(blocks, rows, strict=True)]


def _evolved(states: Array, blocks: Sequence[FusedBlock], matrices: Sequence[Array]) -> Array:
    """Return states after some blocks. One state stands for all rows until their angles differ."""
    for block, matrix in zip(blocks, matrices, strict=True):
        states = matrix @ block.gathered(states)
    return states.reshape(len(states), -1)


def _backwards(
    state: Array,
    at: int,
    stops: Sequence[int],
    blocks: Sequence[FusedBlock],
    matrices: Sequence[Array],
) -> Iterator[tuple[int, Array]]:
    """Yield the state before each of these blocks, last first, from the state before block `at`.

    If they would not all fit, the later half comes first, and the earlier one is computed again.
    """
    size = state.shape[1] * max((len(matrix) for matrix in matrices if matrix.ndim == 3), default=1)
    if len(stops) > max(_KEPT_ENTRIES // size, 1):
        middle = stops[half := len(stops) // 2]
        later = _evolved(state, blocks[at:middle], matrices[at:middle])
        yield from _backwards(later, middle, stops[half:], blocks, matrices)
        del later
        yield from _backwards(state, at, stops[:half], blocks, matrices)
        return
    kept = []
    for stop in stops:
        state, at = _evolved(state, blocks[at:stop], matrices[at:stop]), stop
        kept.append((stop, state))
    while kept:
        yield kept.pop()


def _contracted(states: Array, effects: Sequence[Array]) -> Array:
    """Apply a matrix to each axis. Each result moves to the back, so the order is kept."""
    for effect in effects:
        states = states.reshape(len(states), effect.shape[1], -1).mT @ effect.T
    return states.reshape(len(states), -1)


def _pulled_back(values: Array, tail: _Tail) -> Array:
    """Return the observable that has these values at a basis's outcomes, before its tail."""
    observable = marginal(values, np.argsort(tail.places).tolist())
    observable = _contracted(observable, [effect.T for effect in tail.effects])
    for block in reversed(tail.blocks):
        matrix = block.matrix(np.empty(0))
        observable = block.scattered(matrix.T @ observable.reshape(len(values), len(matrix), -1))
    return observable
