"""The networks of a classifier: which bits each reads, and which classes it tells apart."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hybridqml._inputs import Array
from hybridqml.qbnn.network import BinaryNetwork, as_bits, forward_pass, neurons_of


@dataclass(frozen=True)
class Voter:
    """A network, and the way from a table's row to its inputs.

    Attributes:
        classes: Indices of classes. One output fires for the second of two, and several for one
            each. It is empty if the outputs are columns of bits.
        columns: The column that each input reads. Any further inputs are always 1.
        cuts: For each of those, the value above which it is 1. `None` if the columns are bits.
    """

    network: BinaryNetwork
    classes: list[int]
    columns: list[int]
    cuts: list[float] | None

    def bits(self, X: Array) -> Array:
        """Return the network's inputs."""
        if self.cuts is None:
            return as_bits(X, "X", (2,))[:, self.columns]
        ones = np.ones((len(X), self.network.layers[0] - len(self.columns)), dtype=bool)
        return np.hstack([X[:, self.columns] > np.array(self.cuts), ones])

    def samples(self, X: Array, y: Array) -> tuple[Array, Array]:
        """Return the inputs and the wanted outputs, for the rows of its own classes."""
        if not self.classes:
            return self.bits(X), y
        rows = np.isin(y, self.classes)
        return self.bits(X[rows]), y[rows, None] == self.classes[-self.network.layers[-1] :]

    def margins(self, X: Array) -> Array:
        """Return how far each output is past firing, as a share of its inputs. It is never 0."""
        values, weights = self.bits(X), self.network.weights.numpy(force=True)
        *hidden, last = neurons_of(self.network)
        values = forward_pass(hidden, values, weights)
        margins = []
        for neuron in last:
            counts = neuron.differences(values, weights).sum(axis=-1)
            edges = np.array([edge for edge in neuron.edges if edge] or [0])
            distance = np.abs(counts[:, None] - edges + 0.5).min(axis=1)
            margins.append(np.where(neuron.fires(counts), distance, -distance) / len(neuron.inputs))
        return np.stack(margins, axis=1)


def given_voter(
    network: BinaryNetwork, X: Array, columns: list[int] | None, classes: int, binarize: bool
) -> Voter:
    """Return a voter with a copy of the user's network. It reads `columns`, or all in order."""
    columns = columns or list(range(X.shape[1]))
    cuts = [_cuts(X[:, index], np.ones(len(X)), 1) or [float(X[0, index])] for index in columns]
    return Voter(
        copy.deepcopy(network),
        list(range(classes)),
        columns,
        [cut for (cut,) in cuts] if binarize else None,
    )


def pair_voter(X: Array, y: Array, pair: list[int], hidden: Sequence[int], count: int) -> Voter:
    """Return a new network for two classes, with up to `count` cuts in each column."""
    rows = np.isin(y, pair)
    # Give both classes the same total weight. Otherwise no cut would fall near a rare class.
    shares = 1 / np.bincount(y[rows])[y[rows]]
    cuts = [_cuts(column, shares, count) for column in X[rows].T]
    columns = [index for index, own in enumerate(cuts) for _ in own]
    # Constant inputs are a neuron's only bias. These can move its count by two standard deviations
    # of n random bits, and they make the total odd, so that neither class wins ties.
    inputs = (len(columns) + 2 * math.ceil(math.sqrt(len(columns)))) | 1
    network = BinaryNetwork([inputs, *hidden, 1])
    return Voter(network, pair, columns, [cut for own in cuts for cut in own])


def _cuts(column: Array, shares: Array, count: int) -> list[float]:
    """Return the points between a column's values that best split it into `count` + 1 parts."""
    values, place = np.unique(column, return_inverse=True)
    if len(values) == 1:
        return []
    below = np.bincount(place, shares).cumsum()
    wanted = below[-1] * np.arange(1, count + 1) / (count + 1)
    gaps = np.unique([np.abs(below[:-1] - share).argmin() for share in wanted])
    middles = values[gaps] / 2 + values[gaps + 1] / 2
    # Between neighbouring floats, the middle can round up to the higher one.
    return list(np.where(middles < values[gaps + 1], middles, values[gaps]).tolist())
