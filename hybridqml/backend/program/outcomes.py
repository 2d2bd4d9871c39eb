"""What was read from some wires: a table of frequencies, or a list of the bit strings seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from hybridqml._inputs import Array
from hybridqml.backend.qiskit.noise import through
from hybridqml.backend.seeds import draw_counts

_MOST_WIRES_AS_ONE_TABLE = 10
_OUTCOMES_PER_SHOT = 2  # past this, drawing each shot is quicker than drawing each outcome's count


class Parities:
    """Products of Z on some of the wires that are read, each given as a row of booleans."""

    def __init__(self, masks: Array) -> None:
        self.masks = masks
        self._is_narrow = masks.shape[1] <= _MOST_WIRES_AS_ONE_TABLE

    def __len__(self) -> int:
        return len(self.masks)

    def means(self, frequencies: Array) -> Array:
        """Return each product's mean, for each row of frequencies."""
        if self._is_narrow:
            return frequencies @ self._signs.T
        high, low = self._halves()
        squares = frequencies.reshape(len(frequencies), high.shape[1], low.shape[1])
        return (squares @ low.T * high.T).sum(axis=1)

    def weighted_sum(self, weights: Array) -> Array:
        """Return the sum's value at each outcome, for each row of weights."""
        if self._is_narrow:
            return weights @ self._signs
        high, low = self._halves()
        return (high.T * weights[:, None] @ low).reshape(len(weights), -1)

    def signs_of(self, bits: Array) -> Array:
        """Return each product's value for bit strings, which lie along the last axis."""
        return 1.0 - 2 * ((bits @ self.masks.T.astype(np.float32)).astype(int) & 1)

    @cached_property
    def _signs(self) -> Array:
        return _signs(self.masks)

    def _halves(self) -> tuple[Array, Array]:
        """A sign is the product of its two halves' signs, so no product needs a table of 2ⁿ."""
        middle = self.masks.shape[1] // 2
        return _signs(self.masks[:, :middle]), _signs(self.masks[:, middle:])


def _signs(masks: Array) -> Array:
    shared = numbers_of(masks)[:, None] & np.arange(2 ** masks.shape[1])
    return 1.0 - 2 * (np.bitwise_count(shared) & 1)


class Outcomes(Protocol):
    """What some rows gave in one basis."""

    def rows(self, part: slice) -> Outcomes:
        """Return those of some rows."""

    def means(self, parities: Parities) -> Array:
        """Return each product's mean."""

    def variances(self, parities: Parities, weights: Array) -> Array:
        """Return the variance of the products' weighted sum, before any correction."""

    def marginal(self, places: Sequence[int]) -> Array:
        """Return the frequencies of some of the wires, in the order given."""

    def selected(self, places: Sequence[int], bits: Sequence[int]) -> Outcomes:
        """Return these without the shots that have other bits there. Shares stay those of all."""

    def samples(self, generator: np.random.Generator) -> list[Array]:
        """Return each row's shots as bit strings, in a random order."""

    def corrected(self, inverses: Sequence[Array]) -> Outcomes:
        """Return these for means and marginals, with a matrix [true, read] applied to each wire."""


@dataclass(frozen=True)
class Frequencies:
    """Each outcome's share, for each row. Without `shots` they are exact probabilities."""

    table: Array
    shots: int | None = None

    def rows(self, part: slice) -> Frequencies:
        """Return those of some rows."""
        return replace(self, table=self.table[part])

    def means(self, parities: Parities) -> Array:
        """Return each product's mean."""
        return parities.means(self.table)

    def variances(self, parities: Parities, weights: Array) -> Array:
        """Return the variance of the products' weighted sum."""
        (values,) = parities.weighted_sum(weights[None])
        return self.table @ values**2 - (self.table @ values) ** 2

    def marginal(self, places: Sequence[int]) -> Array:
        """Return the frequencies of some of the wires, in the order given."""
        return marginal(self.table, places)

    def selected(self, places: Sequence[int], bits: Sequence[int]) -> Frequencies:
        """Return these without the shots that have other bits there. Shares stay those of all."""
        return replace(self, table=self.table * indicator(places, bits, width_of(self.table)))

    def samples(self, generator: np.random.Generator) -> list[Array]:
        """Return each row's shots as bit strings, in a random order."""
        counts = np.rint(self.table * (self.shots or 0)).astype(int)
        outcomes = (generator.permutation(np.arange(len(row)).repeat(row)) for row in counts)
        return [bits_of(each, width_of(self.table)) for each in outcomes]

    def corrected(self, inverses: Sequence[Array]) -> Frequencies:
        """Return these with a matrix [true, read] applied to each wire."""
        return replace(self, table=through(self.table, inverses[::-1]))


@dataclass(frozen=True)
class BitStrings:
    """The shots themselves, for more wires than a table could hold.

    Attributes:
        bits: As [row, shot, wire].
        shares: Each shot's weight in a mean, as [row, shot].
        inverses: For each wire, any matrix [true, read] that undoes its read-out errors.
    """

    bits: Array
    shares: Array
    inverses: Sequence[Array] = ()

    @classmethod
    def of(cls, rows: Sequence[Array]) -> BitStrings:
        """Return rows of shots that count equally. A vendor may return fewer for some rows."""
        bits = np.zeros((len(rows), max(map(len, rows)), rows[0].shape[1]), dtype=np.uint8)
        shares = np.zeros(bits.shape[:2])
        for index, row in enumerate(rows):
            bits[index, : len(row)], shares[index, : len(row)] = row, 1 / len(row)
        return cls(bits, shares)

    def rows(self, part: slice) -> BitStrings:
        """Return those of some rows."""
        return replace(self, bits=self.bits[part], shares=self.shares[part])

    def means(self, parities: Parities) -> Array:
        """Return each product's mean."""
        rows = zip(self.bits, self.shares, strict=True)
        if not self.inverses:
            return np.array([shares @ parities.signs_of(bits) for bits, shares in rows])
        signs = np.array([1, -1]) @ np.array(self.inverses)  # what a 0 and a 1 stand for
        means = np.zeros((len(self.bits), len(parities)))
        for row, (bits, shares) in enumerate(rows):
            values = signs[np.arange(len(signs)), bits]
            means[row] = [shares @ values[:, mask].prod(axis=1) for mask in parities.masks]
        return means

    def variances(self, parities: Parities, weights: Array) -> Array:
        """Return the variance of the products' weighted sum, before any correction."""
        values = np.array([parities.signs_of(bits) @ weights for bits in self.bits])
        return np.vecdot(self.shares, values**2) - np.vecdot(self.shares, values) ** 2

    def marginal(self, places: Sequence[int]) -> Array:
        """Return the frequencies of some of the wires, in the order given."""
        rows = zip(numbers_of(self.bits[..., list(places)]), self.shares, strict=True)
        table = np.array([np.bincount(row, shares, 2 ** len(places)) for row, shares in rows])
        return through(table, [self.inverses[place] for place in places[::-1] if self.inverses])

    def selected(self, places: Sequence[int], bits: Sequence[int]) -> BitStrings:
        """Return these without the shots that have other bits there. Shares stay those of all."""
        return replace(
            self, shares=self.shares * (self.bits[..., list(places)] == bits).all(axis=-1)
        )

    def samples(self, generator: np.random.Generator) -> list[Array]:
        """Return each row's shots as bit strings, in a random order."""
        rows = zip(self.bits, self.shares, strict=True)
        return [generator.permutation(bits[shares > 0]).astype(int) for bits, shares in rows]

    def corrected(self, inverses: Sequence[Array]) -> BitStrings:
        """Return these with a matrix [true, read] applied to each wire."""
        return replace(self, inverses=inverses)


def draw(probabilities: Array, shots: int | None, generator: np.random.Generator) -> Outcomes:
    """Return so many shots from each row of probabilities."""
    if shots is None:
        return Frequencies(probabilities)
    if probabilities.shape[1] <= max(_OUTCOMES_PER_SHOT * shots, 2**_MOST_WIRES_AS_ONE_TABLE):
        return Frequencies(draw_counts(probabilities, shots, generator) / shots, shots)
    totals = (np.cumsum(row) for row in probabilities)
    found = [np.searchsorted(t, t[-1] * generator.random(shots), "right") for t in totals]
    return BitStrings.of([bits_of(row, width_of(probabilities)) for row in found])


def bits_in(counts: Mapping[str, int]) -> Array:
    """Return Qiskit's counts as [shot, classical bit]."""
    keys = np.array([list(key.replace(" ", "")[::-1].encode()) for key in counts], dtype=np.uint8)
    return (keys - ord("0")).repeat(list(counts.values()), axis=0)


def split(
    rows: Sequence[Array], entries: Sequence[int | None], generator: np.random.Generator
) -> list[Outcomes]:
    """Share each row's shots out among the entries of a shot vector."""
    if len(entries) == 1:
        return [BitStrings.of(rows)]
    ends = np.cumsum([count or 0 for count in entries])
    parts = [np.split(generator.permutation(row), ends[:-1] * len(row) // ends[-1]) for row in rows]
    return [BitStrings.of(each) for each in zip(*parts, strict=True)]


def indicator(places: Sequence[int], bits: Sequence[int], width: int) -> Array:
    """Return a table that is 1 where the wires in these places have these bits, and else 0."""
    return spread(np.eye(1, 2 ** len(places), int(numbers_of(np.array(bits)))), places, width)


def width_of(table: Array) -> int:
    """Return the number of wires whose outcomes lie along the last axis."""
    return int(table.shape[-1]).bit_length() - 1


def bits_of(outcomes: Array, width: int) -> Array:
    """Return outcomes as bit strings. The first wire is the most significant."""
    return outcomes[..., None] >> np.arange(width)[::-1] & 1


def numbers_of(bits: Array) -> Array:
    """Return bit strings as outcomes."""
    return bits @ 2 ** np.arange(bits.shape[-1])[::-1]


def marginal(table: Array, places: Sequence[int]) -> Array:
    """Sum each row's table over all wires but those in these places, and put them in that order."""
    every = list(range(width_of(table)))
    if list(places) == every:
        return table
    cube, row = table.reshape(len(table), *[2] * len(every)), len(every)
    return np.einsum(cube, [row, *every], [row, *places]).reshape(len(table), -1)


def spread(table: Array, places: Sequence[int], width: int) -> Array:
    """Return a table over the wires in these places as one over all wires."""
    if list(places) == list(range(width)):
        return table
    cube = table.reshape(len(table), *[2] * len(places)).transpose(0, *1 + np.argsort(places))
    cube = cube.reshape(len(table), *[2 if place in places else 1 for place in range(width)])
    return np.broadcast_to(cube, (len(table), *[2] * width)).reshape(len(table), -1)
