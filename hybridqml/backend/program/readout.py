"""A tape's measurements: the bases that they need, their results, and their slopes.

Every result but a sample or a state is a function of *moments*, which are linear in the state.
Engines estimate and differentiate only those.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import (
    CountsMP,
    ExpectationMP,
    ProbabilityMP,
    SampleMP,
    StateMeasurement,
    VarianceMP,
)
from pennylane.pauli import PauliWord

from hybridqml._inputs import Array
from hybridqml.backend.internals import dtype_of
from hybridqml.backend.program.bases import (
    Axes,
    Request,
    Selection,
    axes_and_eigenvalues,
    grouped,
    request_for,
    requests_for_own_group,
)
from hybridqml.backend.program.observables import own_groups, share_a_basis, summands
from hybridqml.backend.program.outcomes import bits_of, numbers_of
from hybridqml.errors import InputError, TooFewShotsError

OF_MOMENTS = (ExpectationMP, VarianceMP, ProbabilityMP)

_IDENTITY = PauliWord({})
_IMPOSSIBLE = 1e-14
_EQUAL_EIGENVALUES = 1e-10  # of the largest


@dataclass
class _Terms:
    """An observable as Pauli words, and tables of eigenvalues that each have a request.

    Attributes:
        request: The request whose shots all the words share, if they must.
    """

    words: dict[PauliWord, float] = field(default_factory=dict)
    tables: list[tuple[int, Array]] = field(default_factory=list)
    request: int | None = None


class Readout:
    """Reads some measurements.

    Attributes:
        groups: Every basis that is read, with its moments.
        size: The number of moments in all.
        states: The indices of the measurements that take the state itself.
        samples: The group of each measurement that takes single shots, by its index.
    """

    def __init__(
        self,
        measurements: Sequence[Any],
        has_shots: bool,
        wires: Sequence[Any],
        selection: Selection,
        grouping: str,
    ) -> None:
        self.measurements, self._is_selected = list(measurements), bool(selection)
        self._has_shots = has_shots
        self.states = [
            index
            for index, each in enumerate(measurements)
            if isinstance(each, StateMeasurement) and not has_shots
            if not isinstance(each, OF_MOMENTS)
        ]
        self._requests: list[Request] = []
        self._terms = {
            index: self._terms_of(each)
            for index, each in enumerate(measurements)
            if index not in self.states
        }
        free = (terms.words for terms in self._terms.values() if terms.request is None)
        weights = {word: abs(value) for each in free for word, value in each.items() if word}
        words = tuple(weights)
        if grouping == "commuting":  # the rounding keeps equal weights in one order on any machine
            words = tuple(sorted(words, key=lambda word: -round(weights[word], 10)))
        if self._terms and not (words or self._requests):  # a constant still takes one circuit
            self._add(Request(()))
        self.groups, self._homes, self._column_of = grouped(
            tuple(self._requests), words, tuple(wires), selection, grouping
        )
        self.size = self.groups[-1].columns.stop if self.groups else 0
        self.samples = {
            index: self._homes[terms.request or 0]
            for index, terms in self._terms.items()
            if not isinstance(measurements[index], OF_MOMENTS)
        }

    def coefficients(self) -> Array | None:
        """Return each moment's coefficient as one row, if all results are sums of Pauli words."""
        is_sum = (isinstance(each, ExpectationMP) for each in self.measurements)
        if self._is_selected or not all(is_sum) or any(t.tables for t in self._terms.values()):
            return None
        return self.slopes(dict.fromkeys(self._terms, np.ones((1, 1))), 1, np.empty(0))

    def conditioned(self, moments: Array) -> Array:
        """Return the moments of the shots that pass any postselection."""
        if not self._is_selected:
            return moments
        shares = moments[:, [group.columns.start for group in self.groups]]
        if self._has_shots and not (shares > 0).all():
            raise TooFewShotsError("No shot passed the postselection. Use more shots.")
        if not (shares > _IMPOSSIBLE).all():
            raise InputError("The postselected outcome never occurs. Postselect on another.")
        sizes = [group.columns.stop - group.columns.start for group in self.groups]
        return moments / shares.repeat(sizes, axis=1)

    def result(self, index: int, moments: Array) -> Array:
        """Return an expectation, a variance or probabilities, from `conditioned` moments."""
        measurement, terms = self.measurements[index], self._terms[index]
        if isinstance(measurement, ProbabilityMP):
            return moments[:, self._columns_of(terms.tables[0][0])]
        mean = self._mean(terms, moments)
        if isinstance(measurement, ExpectationMP):
            return mean
        return self._mean(_squared(terms), moments) - mean**2

    def is_linear(self, index: int) -> bool:
        """Return whether a measurement's slopes are the same at any moments."""
        return not (self._is_selected or isinstance(self.measurements[index], VarianceMP))

    def slopes(self, cotangents: Mapping[int, Array], rows: int, moments: Array) -> Array:
        """Return the loss's slope in each moment, and last in ⟨1⟩, from those in some results."""
        slopes, raw = np.zeros((rows, self.size + 1)), moments
        moments = self.conditioned(raw) if cotangents else raw
        for index, cotangent in cotangents.items():
            measurement, terms = self.measurements[index], self._terms[index]
            if isinstance(measurement, ProbabilityMP):
                slopes[:, self._columns_of(terms.tables[0][0])] += cotangent
                continue
            if isinstance(measurement, VarianceMP):
                self._add_slopes(slopes, _squared(terms), cotangent)
                cotangent = -2 * cotangent * self._mean(terms, moments)[:, None]
            self._add_slopes(slopes, terms, cotangent)
        for own in [group.columns for group in self.groups if self._is_selected and cotangents]:
            slopes[:, own.start] = -(slopes[:, own] * moments[:, own]).sum(axis=1)
            slopes[:, own] /= raw[:, own.start, None]
            slopes[:, -1] = 0
        return slopes

    def from_samples(self, index: int, bits: Array) -> Any:
        """Return a measurement's result from one row's shots in its group."""
        measurement, group = self.measurements[index], self.groups[self.samples[index]]
        terms = self._terms[index]
        if not isinstance(measurement, SampleMP | CountsMP) or not (terms.words or terms.tables):
            return measurement.process_samples(bits, qml.wires.Wires(group.basis.wires))
        wires = [wire for wire, _ in self._requests[terms.request or 0].axes]
        values_of = self._evaluator(terms, wires)
        values = values_of(bits[:, group.places_of(wires)])
        if isinstance(measurement, SampleMP):
            return values.astype(dtype_of(measurement) or values.dtype)
        if not measurement.all_outcomes:
            return _counted(values, values)
        return _counted(values, values_of(bits_of(np.arange(2 ** len(wires)), len(wires))))

    def _terms_of(self, measurement: Any) -> _Terms:
        """Note what a measurement needs to be read."""
        observable, is_moment = measurement.obs, isinstance(measurement, OF_MOMENTS)
        if observable is None:
            axes: Axes = dict.fromkeys(measurement.wires, "Z")
            request = self._add_table(axes, is_moment)
            if _reads_bits(measurement):
                return _Terms(tables=[(request, np.empty(0))] if is_moment else [], request=request)
            values = np.asarray(measurement.eigvals(), dtype=float)
            return _Terms(tables=[(request, values)], request=request)
        words, others = summands(observable)
        if isinstance(measurement, ExpectationMP):
            for group in own_groups(observable):
                self._requests += requests_for_own_group(group)
            terms = _Terms(words)
            for coefficient, other in others:
                axes, eigenvalues = axes_and_eigenvalues(other)
                terms.tables.append((self._add_table(axes, True), coefficient * eigenvalues))
            return terms
        if not others and share_a_basis(words) and not isinstance(measurement, ProbabilityMP):
            needed = [*words, *_squared(_Terms(words)).words] if is_moment else []
            together = request_for(list(words))._replace(words=tuple(filter(None, needed)))
            return _Terms(words, request=self._add(together))
        axes, eigenvalues = axes_and_eigenvalues(observable)
        request = self._add_table(axes, is_moment)
        return _Terms(tables=[(request, eigenvalues)], request=request)

    def _add(self, request: Request) -> int:
        self._requests.append(request)
        return len(self._requests) - 1

    def _add_table(self, axes: Axes, is_moment: bool) -> int:
        return self._add(Request(tuple(axes.items()), marginal=tuple(axes) if is_moment else None))

    def _columns_of(self, request: int) -> slice:
        wires = self._requests[request].marginal
        return self.groups[self._homes[request]].columns_of[wires or ()]

    def _coefficients(self, terms: _Terms) -> list[tuple[Any, Array]]:
        """Return sets of columns, each with the coefficients of those moments in the mean."""
        column_of = self._column_of
        if terms.request is not None:
            column_of = self.groups[self._homes[terms.request]].column_of
        words = {column_of[word]: value for word, value in terms.words.items() if word}
        parts = [(self._columns_of(request), table) for request, table in terms.tables]
        return [(list(words), np.array(list(words.values()))), *parts]

    def _add_slopes(self, slopes: Array, terms: _Terms, cotangent: Array) -> None:
        for columns, coefficients in self._coefficients(terms):
            slopes[:, columns] += cotangent * coefficients
        slopes[:, -1:] += cotangent * terms.words.get(_IDENTITY, 0.0)

    def _mean(self, terms: _Terms, moments: Array) -> Array:
        parts = (moments[:, columns] @ values for columns, values in self._coefficients(terms))
        return np.asarray(sum(parts, terms.words.get(_IDENTITY, 0.0)))

    def _evaluator(self, terms: _Terms, wires: Sequence[Hashable]) -> Callable[[Array], Array]:
        """Return the function from bit strings of these wires to the observable's values."""
        if terms.tables:
            return lambda bits: terms.tables[0][1][numbers_of(bits)]
        masks = np.array([[wire in word for wire in wires] for word in terms.words], dtype=int)
        return lambda bits: (1 - 2 * (bits @ masks.T & 1)) @ np.array([*terms.words.values()])


def _reads_bits(measurement: Any) -> bool:
    """Return whether a measurement of wires gives their bits, and not a value for each outcome."""
    if isinstance(measurement, ExpectationMP | VarianceMP):
        return False
    if not isinstance(measurement, CountsMP) or isinstance(measurement.mv, list | tuple):
        return True
    return measurement.eigvals() is None


def _squared(terms: _Terms) -> _Terms:
    """Return the square of an observable that one basis reads."""
    words: dict[PauliWord, float] = {}
    for (first, a), (second, b) in product(terms.words.items(), repeat=2):
        word = PauliWord(dict(first.items() ^ second.items()))
        words[word] = words.get(word, 0.0) + a * b
    return _Terms(words, [(request, table**2) for request, table in terms.tables], terms.request)


def _counted(values: Array, possible: Array) -> dict[Any, Any]:
    """Count each of the possible values. Those that differ only by rounding are one."""
    distinct = np.unique(possible).astype(float)
    tolerance = _EQUAL_EIGENVALUES * np.abs(distinct).max(initial=0)
    keys = distinct[np.diff(distinct, prepend=-np.inf) > tolerance]
    counts = np.bincount(np.searchsorted(keys, values + tolerance, "right") - 1, None, len(keys))
    return dict(zip(keys, counts, strict=True))
