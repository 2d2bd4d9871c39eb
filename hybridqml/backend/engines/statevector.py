"""Noiseless circuits on a state vector, and their gradients from one backward sweep.

The sweep is the adjoint method: it carries the state ψ and Oψ backwards, where O is the observable
weighted by the loss's slopes. With shots it also carries two random vectors r₁ and r₂, and O′r₁ and
O′r₂, where O′ adds up the groups with random signs, each over the root of its shots. For a shifted
circuit's state φ, let xⱼ = ⟨rⱼ|φ⟩ and yⱼ = ⟨rⱼ|O′|φ⟩. Then y − ⟨O′⟩x is independent of x, so

    z = (x₁y₂ − x₂y₁) / √(|x₁|² + |x₂|²)

is complex normal, and its real part has the variance of O′ in φ: that circuit's shot noise.
A random phase for each circuit makes the draws uncorrelated.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from hybridqml._inputs import Array
from hybridqml.backend.engines.engine import (
    Cotangent,
    DeviceExperiment,
    Shots,
    SimulatorEngine,
    drawn,
)
from hybridqml.backend.engines.stack import Stack, nodes_of, rotation_weights
from hybridqml.backend.engines.steps import GateStep, steps_of
from hybridqml.backend.program.outcomes import Outcomes, marginal, spread
from hybridqml.backend.program.shifts import Shifts
from hybridqml.backend.program.states import bra_of

# A gradient holds at most this many copies of the state, in double precision.
COPIES = 7

_STACKED_AMPLITUDES = 2**15  # rows run together while they fit in a core's cache
_SINGLE_FROM_AMPLITUDES = 2**13  # below these, single precision saves no time
# Up to this many shots, shot noise is far above the rounding of single precision.
_SINGLE_UP_TO_SHOTS = 10**6


class _Layer(NamedTuple):
    """Steps to undo, and then the trained rotations that have become the last on their qubits."""

    undone: list[GateStep]
    trained: list[GateStep]


class StateVector(SimulatorEngine):
    """Simulates an experiment on Lightning's kernels, with the rows of a small one stacked."""

    has_linear_noise = differentiates_states = True

    def __init__(self, experiment: DeviceExperiment) -> None:
        super().__init__(experiment)
        self._qubits = len(experiment.wires)
        qubit_of = {wire: qubit for qubit, wire in enumerate(experiment.wires)}
        self._steps = steps_of(experiment.shape, qubit_of)
        self._bases = [
            (steps_of(basis.rotation, qubit_of, basis.angles), [qubit_of[w] for w in basis.wires])
            for basis in experiment.bases
        ]
        self._prepared = {
            index: [qubit_of[wire] for wire in gate.wires]
            for index, gate in enumerate(experiment.shape.gates)
            if isinstance(gate, qml.StatePrep)
        }
        self.sweeper = self
        self._layers_for = lru_cache(4)(self._layers)
        self.rows_at_once = max(_STACKED_AMPLITUDES >> self._qubits, 1)

    def states(self, table: Array) -> Array:
        """Return each row's state vector."""
        return self._simulate(table, np.complex128)[1][: len(table)]

    def probabilities(self, table: Array) -> Iterator[Array]:
        """Yield each basis's probabilities."""
        return self._probabilities(*self._simulate(table, np.complex128), len(table))

    def run_shifted(
        self, table: Array, shifts: Shifts, shots: Shots, generator: np.random.Generator
    ) -> Iterator[tuple[Array, Array, Iterator[list[Outcomes]]]]:
        """Run every shift of every row, and share the work that they have in common.

        All share the gates before the shifted one. And the shifts of one gate are sums of the
        unshifted state and of one more, or two for a four-term rule.
        """
        if not set(shifts.columns.tolist()) <= {step.column for step in self._steps}:
            yield from super().run_shifted(table, shifts, shots, generator)  # amplitudes
            return
        for start in range(0, len(table), self.rows_at_once):
            part = table[start : start + self.rows_at_once]
            waiting: list[tuple[int, Array]] = []
            for count, shifted in enumerate(self._shifted_states(part, shifts), 1):
                waiting.append(shifted)
                if count == len(shifts) or (len(waiting) + 1) * len(part) > self.rows_at_once:
                    rows = np.tile(start + np.arange(len(part)), len(waiting))
                    which = np.repeat([index for index, _ in waiting], len(part))
                    states = _padded(np.concatenate([each for _, each in waiting]))
                    stack = Stack(len(states), self._qubits, states.dtype, part)
                    probabilities = self._probabilities(stack, states, len(rows))
                    yield rows, which, drawn(probabilities, shots, generator)
                    waiting = []

    def sweep(
        self,
        table: Array,
        shifts: Shifts,
        cotangent: Cotangent,
        shots: Shots,
        generator: np.random.Generator,
    ) -> Array:
        """Return each row's gradient by `shifts.columns`, with the noise of the shots."""
        rows, counts = len(table), [count for entries in shots for count in entries if count]
        is_large = rows << self._qubits >= _SINGLE_FROM_AMPLITUDES
        is_single = is_large and counts and max(counts) <= _SINGLE_UP_TO_SHOTS
        stack, state = self._simulate(table, np.complex64 if is_single else np.complex128)
        bras = self._bras(stack, state, cotangent, shots if counts else None, generator)
        slopes, moved = self._overlaps(stack, state, bras, _padded(table), shifts)
        gradient = 2 * slopes[:rows].real
        if counts:
            x1, x2, y1, y2 = moved[1:, :rows]
            lengths = np.hypot(np.abs(x1), np.abs(x2))
            z = (x1 * y2 - x2 * y1) / np.where(lengths > 0, lengths, 1)
            noise = (z * np.exp(2j * np.pi * generator.random(z.shape))).real
            gradient += shifts.by_column(
                noise * shifts.weights * shifts.squared_norms(table) ** 0.5
            )
        return gradient

    def _simulate(self, table: Array, dtype: Any) -> tuple[Stack, Array]:
        """Return the final states, with more rows up to a power of two, and what moves them."""
        table = _padded(table)
        stack = Stack(len(table), self._qubits, dtype, table)
        return stack, stack.evolve(self._initial(table, dtype), self._steps)

    def _initial(self, table: Array, dtype: Any) -> Array:
        """Return the states before any gate. A prepared state is on wires that were still |0⟩."""
        states = np.zeros((len(table), 2**self._qubits), dtype)
        if not self._prepared:
            states[:, 0] = 1
            return states
        view, qubits = self._on_prepared_qubits(states)
        factors = [item for pair in self._factors(table).values() for item in pair]
        view[...] = np.einsum(*factors, [self._qubits, *qubits])
        return states

    def _on_prepared_qubits(self, states: Array) -> tuple[Array, list[int]]:
        """Return a view in which all other qubits are 0, with an axis for each of these."""
        qubits = sorted(qubit for each in self._prepared.values() for qubit in each)
        cube = states.reshape(*states.shape[:-1], *[2] * self._qubits)
        return cube[..., *(slice(2) if q in qubits else 0 for q in range(self._qubits))], qubits

    def _factors(self, table: Array) -> dict[int, tuple[Array, list[int]]]:
        """Return each prepared state with the labels of its axes, as `einsum` takes them."""
        amplitudes = self.experiment.shape.amplitudes
        return {
            index: (amplitudes(table, index).reshape(-1, *[2] * len(own)), [self._qubits, *own])
            for index, own in self._prepared.items()
        }

    def _probabilities(self, stack: Stack, states: Array, rows: int) -> Iterator[Array]:
        spare = np.empty_like(states)
        for steps, read in self._bases:
            turned = (stack.evolve(states, steps, out=spare) if steps else states)[:rows]
            squares = np.square(turned.real)
            squares += np.square(turned.imag)
            yield marginal(squares, read)

    def _shifted_states(self, table: Array, shifts: Shifts) -> Iterator[tuple[int, Array]]:
        """Yield the index of each shift, and the final states of all rows under it."""
        stack, final = self._simulate(table, np.complex128)
        state, done = self._initial(_padded(table), np.complex128), 0
        shifted_columns = shifts.columns[shifts.owners]
        for index, step in enumerate(self._steps):
            if not len(own := np.flatnonzero(shifted_columns == step.column)):
                continue
            stack.evolve(state, self._steps[done:index])
            parts, done = [final], index
            for node in nodes_of(step.spectrum)[0][1:]:
                parts.append(stack.rotated(state, step, node, np.empty_like(state)))
                stack.evolve(parts[-1], self._steps[index:])
            for which, mix in zip(
                own, rotation_weights(step.spectrum, shifts.steps[own]), strict=True
            ):
                terms = (w * part[: len(table)] for w, part in zip(mix, parts, strict=True))
                yield int(which), reduce(np.add, terms)

    def _bras(
        self,
        stack: Stack,
        state: Array,
        cotangent: Cotangent,
        shots: Shots | None,
        generator: np.random.Generator,
    ) -> Array:
        """Return Oψ, and with shots r₁, r₂, O′r₁ and O′r₂."""
        bras = np.zeros((1 if shots is None else 5, *state.shape), state.dtype)
        rows, real = cotangent.slopes.shape[1], state.real.dtype
        if shots is not None:
            generator.standard_normal(dtype=real, out=bras[1:3].view(real))
            signs = generator.choice([-1.0, 1.0], (len(shots), len(cotangent.slopes), rows, 1))
        total, spare = cotangent.slopes.sum(axis=0), np.empty_like(state)
        for index, (group, (steps, read)) in enumerate(
            zip(cotangent.groups, self._bases, strict=True)
        ):
            if not cotangent.slopes[..., group.columns].any():
                continue
            products = [(state, bras[0], group.eigenvalues(total))]
            if shots is not None:
                scales = signs[index] / np.sqrt(np.array(shots[index], dtype=float))[:, None, None]
                if len(scales) == 1:
                    values = scales[0] * products[0][2]
                else:
                    values = group.eigenvalues((scales * cotangent.slopes).sum(axis=0))
                products += [(bras[1], bras[3], values), (bras[2], bras[4], values)]
            for source, target, values in products:
                turned = stack.evolve(source, steps, out=spare) if steps else source
                diagonal = spread(values.astype(real, copy=False), read, self._qubits)
                np.multiply(turned[:rows], diagonal, out=spare[:rows])
                spare[rows:] = 0
                target += stack.evolve(spare, steps[::-1], undo=True)
        for measurement, slopes in cotangent.of_states:
            bras[0, :rows] += bra_of(measurement, slopes, state[:rows], self.experiment.wires)
        return bras

    def _overlaps(
        self, stack: Stack, state: Array, bras: Array, table: Array, shifts: Shifts
    ) -> tuple[Array, Array]:
        """Undo the circuit, and return two sets of overlaps with the bras.

        They are ⟨Oψ|∂ψ⟩ as [row, trained column], and ⟨bra|φ⟩ as [bra, row, shifted circuit].
        """
        place_of = {column: place for place, column in enumerate(shifts.columns.tolist())}
        slopes = np.zeros((len(state), len(place_of)), complex)
        moved = np.zeros((len(bras), len(state), len(shifts)), complex)
        unmoved = np.vecdot(bras, state)
        for layer in self._layers_for(frozenset(place_of)):
            for vector in (state, *bras):
                stack.evolve(vector, layer.undone, undo=True)
            for step, rotated in stack.overlaps(bras, state, layer.trained).items():
                at_nodes, to_weights = np.stack([unmoved, *rotated], -1), nodes_of(step.spectrum)[1]
                place = place_of.pop(step.column or 0)
                slopes[:, place] = at_nodes[0] @ (-1j * np.array(step.spectrum) @ to_weights)
                if len(bras) > 1:
                    own = shifts.circuits_of([place])
                    moved[..., own] = (
                        at_nodes @ rotation_weights(step.spectrum, shifts.steps[own]).T
                    )
        if place_of:  # the rest are amplitudes
            places = list(place_of.values())
            overlaps = self._by_amplitudes(bras, table, list(place_of))
            slopes[:, places] = overlaps[0]
            for own in shifts.circuits_of(places).reshape(-1, 2).T:  # up, and then down
                moved[..., own] = unmoved[..., None] + shifts.steps[own] * overlaps
        return slopes, moved

    def _by_amplitudes(self, bras: Array, table: Array, columns: Sequence[int]) -> Array:
        """Return the overlaps of bras at the start with the initial state's derivatives."""
        starts, factors = self.experiment.shape.starts, self._factors(table)
        (view, qubits), row, bra = self._on_prepared_qubits(bras), self._qubits, self._qubits + 1
        found, trained = [], set(columns)
        for index, own in self._prepared.items():
            if starts[index] in trained:
                others = [item for at, pair in factors.items() if at != index for item in pair]
                overlaps = np.einsum(view.conj(), [bra, row, *qubits], *others, [bra, row, *own])
                found.append(overlaps.reshape(len(bras), len(table), -1))
                if starts[index + 1] - starts[index] > 2 ** len(own):
                    found.append(1j * found[-1])
        return np.concatenate(found, axis=-1)

    def _layers(self, trained: frozenset[int]) -> list[_Layer]:
        """Order the backward sweep so that it stops for trained rotations as seldom as it can."""
        layers, next_on = [_Layer([], [])], [0] * self._qubits
        for step in reversed(self._steps):
            level = max(next_on[qubit] for qubit in step.qubits)
            if step.column in trained:
                layers[level].trained.append(step)
                level += 1
                layers += [_Layer([], []) for _ in range(level + 1 - len(layers))]
            layers[level].undone.append(step)
            for qubit in step.qubits:
                next_on[qubit] = level
        # What lies before the first trained rotation matters only to trained amplitudes.
        is_all_found = sum(len(layer.trained) for layer in layers) == len(trained)
        return layers[:-1] if is_all_found else layers


def _padded(rows: Array) -> Array:
    """Repeat the first row until their number is a power of two."""
    missing = 2 ** (len(rows) - 1).bit_length() - len(rows)
    return np.concatenate([rows, rows[:1].repeat(missing, axis=0)]) if missing else rows
