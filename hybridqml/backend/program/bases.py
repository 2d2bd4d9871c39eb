"""Sharing measurements out among as few bases as commuting allows."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliWord

from hybridqml._inputs import Array
from hybridqml.backend.program.commuting import diagonal_form, sorted_insertion
from hybridqml.backend.program.decompose import elementary
from hybridqml.backend.program.observables import diagonalised, share_a_basis
from hybridqml.backend.program.outcomes import Outcomes, Parities, indicator, spread
from hybridqml.backend.program.shape import Shape, shape_and_table

_LETTERS = {"PauliX": "X", "PauliY": "Y", "PauliZ": "Z", "Identity": "Z"}


@dataclass(frozen=True)
class Basis:
    """Gates to append, and the wires to read after them. Hardware runs a circuit for each."""

    wires: tuple[Any, ...]
    rotation: Shape
    angles: tuple[float, ...]

    @classmethod
    def after(cls, gates: Sequence[Any], wires: Sequence[Any]) -> Basis:
        """Return the basis that these gates turn into the computational one."""
        shape, table = shape_and_table(list(elementary(gates, set(wires))), 1)
        return cls(tuple(wires), shape, tuple(table[0]))


# How a wire is read: along a Pauli axis, or in a basis that it may share with other wires.
Axes: TypeAlias = dict[Hashable, str | Basis]
Selection: TypeAlias = tuple[tuple[Hashable, int], ...]  # wires, and the bits that they must have


class Request(NamedTuple):
    """What must be read from the same shots.

    Attributes:
        axes: The items of its `Axes`.
        words: The Pauli words whose means it needs.
        marginal: The wires whose joint frequencies it needs, if any.
        is_apart: It is one of the user's own groups, and joins no earlier basis.
        images: If a Clifford circuit is to read the words, what each becomes, and its sign.
    """

    axes: tuple[tuple[Hashable, str | Basis], ...]
    words: tuple[PauliWord, ...] = ()
    marginal: tuple[Hashable, ...] | None = None
    is_apart: bool = False
    images: tuple[tuple[PauliWord, int], ...] = ()


class Group:
    """A basis, and its moments: the means of some words, and then the frequencies of some wires.

    Attributes:
        columns: The place of its moments among those of all groups.
        column_of: The place of each word's mean.
        columns_of: The place of each set of wires' frequencies.

    Under postselection, moments count the rejected shots as 0. The first is the accepted share.
    """

    def __init__(
        self, basis: Basis, requests: Sequence[Request], start: int, selection: Selection
    ) -> None:
        self.basis = basis
        self._selection = self.places_of(wire for wire, _ in selection), [b for _, b in selection]
        words = [PauliWord({})] if selection else []
        words += dict.fromkeys(word for request in requests for word in request.words)
        image_of = {w: i for r in requests for w, i in zip(r.words, r.images, strict=False)}
        images = [image_of.get(word, (word, 1)) for word in words]
        self._parities = self._parities_of([image for image, _ in images])
        self._signs = np.array([sign for _, sign in images])
        self.column_of = {word: start + index for index, word in enumerate(words)}
        self.columns_of: dict[tuple[Hashable, ...], slice] = {}
        stop = start + len(words)
        for wires in dict.fromkeys(each.marginal for each in requests):
            if wires is not None:
                self.columns_of[wires] = slice(stop, stop := stop + 2 ** len(wires))
        self.columns = slice(start, stop)

    def _parities_of(self, words: Sequence[PauliWord]) -> Parities:
        """Return what these words are in this basis."""
        masks = [[wire in word for wire in self.basis.wires] for word in words]
        return Parities(np.array(masks, dtype=bool).reshape(len(words), len(self.basis.wires)))

    def places_of(self, wires: Iterable[Hashable]) -> list[int]:
        """Return where these wires are among those that are read."""
        return [self.basis.wires.index(wire) for wire in wires]

    def accepted(self, outcomes: Outcomes) -> Outcomes:
        """Return the outcomes that pass any postselection."""
        return outcomes.selected(*self._selection) if self._selection[0] else outcomes

    def moments(self, outcomes: Outcomes) -> Array:
        """Return the moments of each row."""
        outcomes = self.accepted(outcomes)
        marginals = [outcomes.marginal(self.places_of(wires)) for wires in self.columns_of]
        return np.hstack([self._signs * outcomes.means(self._parities), *marginals])

    def eigenvalues(self, slopes: Array) -> Array:
        """Return what each outcome adds to the sum of all groups' moments with these slopes."""
        values = self._parities.weighted_sum(self._of_words(slopes))
        for wires, columns in self.columns_of.items():
            values += spread(slopes[:, columns], self.places_of(wires), len(self.basis.wires))
        if self._selection[0]:
            values *= indicator(*self._selection, len(self.basis.wires))
        return values

    def variance(self, outcomes: Outcomes, slopes: Array) -> float:
        """Return the variance of its words' sum with one row of slopes, in one shot."""
        return float(outcomes.variances(self._parities, self._of_words(slopes)[0]).mean())

    def _of_words(self, slopes: Array) -> Array:
        start = self.columns.start
        return self._signs * slopes[:, start : start + len(self._parities)]


class Grouping(NamedTuple):
    """The groups, the one that serves each request, and the column of each free word's mean."""

    groups: tuple[Group, ...]
    homes: tuple[int, ...]
    column_of: dict[PauliWord, int]


@lru_cache(maxsize=32)
def grouped(
    requests: tuple[Request, ...],
    words: tuple[PauliWord, ...],
    wires: tuple[Hashable, ...],
    selection: Selection,
    grouping: str,
) -> Grouping:
    """Give each request the first basis that suits it, and fit the free words in after them."""
    settings: list[tuple[Axes, list[Request]]] = []

    def place(request: Request, may_open: bool = True) -> int | None:
        for index, (axes, members) in enumerate([] if request.is_apart else settings):
            if all(axes.get(wire, axis) == axis for wire, axis in request.axes):
                axes.update(request.axes)
                members.append(request)
                return index
        if not may_open:
            return None
        settings.append((dict(request.axes), [request]))
        return len(settings) - 1

    homes = tuple(place(request) or 0 for request in requests)
    placed = {word for request in requests for word in request.words}
    left = [w for w in words if w not in placed and place(request_for([w]), False) is None]
    if left and grouping == "commuting":
        for group in sorted_insertion(left):
            place(_request_apart(group))
    else:
        for group in _qubit_wise_commuting(left):
            place(request_for(group, is_apart=True))
    groups: list[Group] = []
    for axes, members in settings:
        start = groups[-1].columns.stop if groups else 0
        axes |= {wire: "Z" for wire, _ in selection}
        groups.append(Group(_basis_of(axes or {wires[0]: "Z"}, wires), members, start, selection))
    column_of = {word: at for group in groups[::-1] for word, at in group.column_of.items()}
    return Grouping(tuple(groups), homes, column_of)


def request_for(words: Sequence[PauliWord], is_apart: bool = False) -> Request:
    """Return the request for the means of words that commute qubit by qubit."""
    axes = {wire: letter for word in words for wire, letter in word.items()}
    return Request(tuple(axes.items()), tuple(words), is_apart=is_apart)


@lru_cache(maxsize=1024)
def requests_for_own_group(words: tuple[PauliWord, ...]) -> list[Request]:
    """Return the request for one of the user's groups, or several if its words do not commute."""
    if not words:
        return []
    parts = [words] if share_a_basis(words) else sorted_insertion(words)
    return list(map(_request_apart, parts))


def _request_apart(words: Sequence[PauliWord]) -> Request:
    """Return the request for words that commute, with a Clifford circuit only if they need one."""
    if share_a_basis(words):
        return request_for(words, is_apart=True)
    gates, images = diagonal_form(words)
    wires = list({wire: None for word in words for wire in word})
    axes = dict.fromkeys(wires, Basis.after(gates, wires))
    return Request(tuple(axes.items()), tuple(words), is_apart=True, images=tuple(images))


def axes_and_eigenvalues(observable: Any) -> tuple[Axes, Array]:
    """Return how to read each of an observable's wires, in order, and each outcome's value."""
    if observable.name in _LETTERS:
        return dict.fromkeys(observable.wires, _LETTERS[observable.name]), observable.eigvals()
    is_product = isinstance(observable, qml.ops.Prod) and not observable.has_overlapping_wires
    if is_product and all(factor.is_verified_hermitian for factor in observable.operands):
        factors, tables = zip(*map(axes_and_eigenvalues, observable.operands), strict=True)
        return {w: a for axes in factors for w, a in axes.items()}, reduce(np.kron, tables)
    gates, eigenvalues = diagonalised(observable)
    axis = Basis.after(gates, observable.wires) if gates else "Z"
    return dict.fromkeys(observable.wires, axis), eigenvalues


def _qubit_wise_commuting(words: Sequence[PauliWord]) -> list[list[PauliWord]]:
    if share_a_basis(words):
        return [list(words)] if words else []
    groups = qml.pauli.compute_partition_indices([word.operation() for word in words])
    return [[words[index] for index in group] for group in groups]


def _basis_of(axes: Axes, order: Sequence[Hashable]) -> Basis:
    wires = tuple(wire for wire in order if wire in axes)
    gates = [qml.adjoint(qml.S(wire)) for wire in wires if axes[wire] == "Y"]
    gates += [qml.H(wire) for wire in wires if axes[wire] in ("X", "Y")]
    for own in dict.fromkeys(axis for axis in axes.values() if isinstance(axis, Basis)):
        gates += own.rotation.gates
    return Basis.after(gates, wires)
