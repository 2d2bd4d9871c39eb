"""A tape's measurements, from the outcomes of as few bases as commuting allows."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, ProbabilityMP, StateMeasurement, VarianceMP
from pennylane.pauli import PauliWord

from hybridqml._inputs import Array
from hybridqml.backend.aer_device.amplitudes import walsh_transform
from hybridqml.backend.aer_device.decompose import elementary
from hybridqml.backend.aer_device.observables import basis_of, summands, word_of
from hybridqml.backend.aer_device.shape import Shape, shape_and_table
from hybridqml.backend.internals import dtype_of

LINEAR = (ExpectationMP, VarianceMP, ProbabilityMP)


@dataclass(frozen=True)
class Basis:
    """Gates to append, and the wires to read after them. Hardware runs a circuit for each."""

    wires: tuple[Any, ...]
    rotation: Shape
    angles: tuple[float, ...] = field(default=())

    @classmethod
    def after(cls, gates: Sequence[Any], wires: Sequence[Any]) -> Basis:
        """Return the basis that these gates turn into the computational one."""
        shape, table = shape_and_table(list(elementary(gates, set(wires))), 1)
        return cls(tuple(wires), shape, tuple(table[0]))


class _Part(NamedTuple):
    """What a measurement reads in one basis: an eigenvalue for each outcome of some wires."""

    basis: int
    wires: Sequence[Any]
    eigenvalues: Array | None = None


class Readout:
    """The bases that some measurements need, and their results from each basis's frequencies.

    Attributes:
        bases: Every basis that is read.
        reads_state: Whether some measurement takes the state vector instead.
    """

    def __init__(self, measurements: Sequence[Any], has_shots: bool, any_wire: Hashable) -> None:
        self.measurements = list(measurements)
        self._has_shots, self._own_bases = has_shots, list[Basis]()
        self._parts: list[list[_Part]] = [[] for _ in measurements]
        sentences = [dict(self._words_of(index)) for index in range(len(measurements))]
        words = tuple(dict.fromkeys(word for sentence in sentences for word in sentence))
        shared, place_of = _qubit_wise_commuting(words, any_wire)
        self.bases = (*self._own_bases, *shared)
        self.reads_state = any(map(self._takes_state, measurements))
        for index, sentence in enumerate(sentences):
            groups: dict[int, dict[PauliWord, float]] = {}
            for word, coefficient in sentence.items():
                groups.setdefault(len(self._own_bases) + place_of[word], {})[word] = coefficient
            self._parts[index] += [_part_of(measurements[index], *each) for each in groups.items()]

    def moments(self, index: int, frequencies: Sequence[Array]) -> Array:
        """Return, for each row, what a measurement has that is linear in the state.

        That is [⟨A⟩] for an expectation, [⟨A⟩, ⟨A²⟩] for a variance, and probabilities as they are.
        """
        measurement, parts = self.measurements[index], self._parts[index]
        if isinstance(measurement, ProbabilityMP):
            return self._marginal(parts[0], frequencies)
        powers = (1, 2) if isinstance(measurement, VarianceMP) else (1,)
        means = [sum(self._mean(part, frequencies, power) for part in parts) for power in powers]
        return np.column_stack(means)

    def results(
        self, frequencies: Sequence[Array], states: Array | None, wires: Any, shots: Any
    ) -> list[Any]:
        """Return each measurement's result, row by row. `shots` gives a basis's single shots."""
        found: list[Any] = []
        for index, measurement in enumerate(self.measurements):
            if isinstance(measurement, LINEAR):
                moments = self.moments(index, frequencies)
                if isinstance(measurement, VarianceMP):
                    moments = moments[:, 1:] - moments[:, :1] ** 2
                found.append(moments if isinstance(measurement, ProbabilityMP) else moments[:, 0])
            elif states is not None and self._takes_state(measurement):
                # Entropies take a wire's label for its place.
                placed = measurement.map_wires({wire: place for place, wire in enumerate(wires)})
                places = qml.wires.Wires(range(len(wires)))
                found.append([placed.process_state(state, places) for state in states])
            else:
                found.append(self._from_samples(measurement, self._parts[index][0], shots))
        return found

    def _takes_state(self, measurement: Any) -> bool:
        is_of_state = isinstance(measurement, StateMeasurement) and not self._has_shots
        return is_of_state and not isinstance(measurement, LINEAR)

    def _words_of(self, index: int) -> Iterator[tuple[PauliWord, float]]:
        """Yield a measurement's Pauli words, and give whatever else it reads a basis of its own."""
        measurement = self.measurements[index]
        if self._takes_state(measurement):
            return
        observable = measurement.obs
        if observable is None:
            yield PauliWord(dict.fromkeys(measurement.wires, "Z")), 1.0
            return
        others = [(1.0, observable)]
        if isinstance(measurement, ExpectationMP):
            sentence, others = summands(observable)
            yield from sentence.items()
        elif not isinstance(measurement, ProbabilityMP) and (term := word_of(observable)):
            yield term
            return
        for coefficient, other in others:
            gates, eigenvalues = basis_of(other)
            part = _Part(len(self._own_bases), other.wires, coefficient * eigenvalues)
            self._own_bases.append(Basis.after(gates, other.wires))
            self._parts[index].append(part)

    def _axes(self, part: _Part) -> tuple[list[int], list[int]]:
        """Return the axes of a basis's outcomes, and those among them that a part reads."""
        wires = self.bases[part.basis].wires
        return list(range(len(wires))), [wires.index(wire) for wire in part.wires]

    def _marginal(self, part: _Part, frequencies: Sequence[Array]) -> Array:
        (every, read), table = self._axes(part), frequencies[part.basis]
        cube, row = table.reshape(len(table), *[2] * len(every)), len(every)
        return np.einsum(cube, [row, *every], [row, *read]).reshape(len(table), -1)

    def _mean(self, part: _Part, frequencies: Sequence[Array], power: int) -> Array:
        every, read = self._axes(part)
        cube = np.reshape(np.asarray(part.eigenvalues) ** power, [2] * len(read))
        spread = cube.transpose(np.argsort(read)).reshape([1 + (axis in read) for axis in every])
        return frequencies[part.basis] @ np.broadcast_to(spread, [2] * len(every)).ravel()

    def _from_samples(self, measurement: Any, part: _Part, shots: Any) -> list[Any]:
        wires = qml.wires.Wires(self.bases[part.basis].wires)
        if measurement.obs is not None:
            measurement = _by_eigenvalues(measurement, part, wires)
        places = np.arange(len(wires))[::-1]
        rows = (outcomes[:, None] >> places & 1 for outcomes in shots(part.basis))
        return [measurement.process_samples(bits, wires) for bits in rows]


def _by_eigenvalues(measurement: Any, part: _Part, wires: Any) -> Any:
    """Return a sample or counts that does not depend on how its observable orders eigenvalues."""
    eigenvalues = np.asarray(part.eigenvalues)
    if not len(part.wires):
        part, eigenvalues = part._replace(wires=wires[:1]), eigenvalues.repeat(2)
    options = {"eigvals": eigenvalues, "wires": qml.wires.Wires(part.wires)}
    if isinstance(measurement, qml.measurements.CountsMP):
        return type(measurement)(**options, all_outcomes=measurement.all_outcomes)
    is_plain = isinstance(measurement, qml.measurements.SampleMP)
    return type(measurement)(**options, dtype=dtype_of(measurement)) if is_plain else measurement


def _part_of(measurement: Any, basis: int, sentence: dict[PauliWord, float]) -> _Part:
    if measurement.obs is None:
        has_values = isinstance(measurement, ExpectationMP | VarianceMP)
        values = np.asarray(measurement.eigvals(), dtype=float) if has_values else None
        return _Part(basis, measurement.wires, values)
    wires = list(dict.fromkeys(wire for word in sentence for wire in word))
    bit_of = {wire: 1 << place for place, wire in enumerate(reversed(wires))}
    coefficients = np.zeros(2 ** len(wires))
    for word, coefficient in sentence.items():
        coefficients[sum(bit_of[wire] for wire in word)] += coefficient
    return _Part(basis, wires, walsh_transform(coefficients))


@lru_cache(maxsize=32)
def _qubit_wise_commuting(
    words: tuple[PauliWord, ...], any_wire: Hashable
) -> tuple[list[Basis], dict[PauliWord, int]]:
    """Return the bases that read these words, and the place of each word's basis among them."""
    acting = [word for word in words if word]
    groups = qml.pauli.compute_partition_indices([w.operation() for w in acting]) if acting else []
    bases, place_of = list[Basis](), dict.fromkeys(words, 0)
    for group in groups or [()] * bool(words):
        letters = {w: letter for i in group for w, letter in acting[i].items()} or {any_wire: "Z"}
        gates = [qml.adjoint(qml.S(wire)) for wire in letters if letters[wire] == "Y"]
        gates += [qml.H(wire) for wire in letters if letters[wire] != "Z"]
        place_of |= {acting[index]: len(bases) for index in group}
        bases.append(Basis.after(gates, list(letters)))
    return bases, place_of
