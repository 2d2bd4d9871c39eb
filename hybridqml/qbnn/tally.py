"""Counting rows by their true and their predicted class, each row once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hybridqml._inputs import Array


def class_names(labels: Array) -> list[str]:
    """Return each row's class as text. Of several outputs, it is their bits in a row."""
    if labels.ndim == 1:
        return [str(label) for label in labels.tolist()]
    return ["".join(map(str, row)) for row in labels.astype(int).tolist()]


def tally(true: Array, predicted: Array, order: Sequence[str] = ()) -> tuple[list[str], Array]:
    """Return the classes, those in `order` first, and the counts by [true, predicted] class."""
    sides = class_names(true), class_names(predicted)
    names = list(dict.fromkeys([*order, *sorted({*sides[0], *sides[1]})]))
    place = {name: index for index, name in enumerate(names)}
    counts = np.zeros((len(names), len(names)), dtype=np.int64)
    np.add.at(counts, tuple([place[name] for name in side] for side in sides), 1)
    return names, counts


def commonest(labels: Array) -> tuple[str, int]:
    """Return the commonest class, and its number of rows."""
    names, counts = np.unique(class_names(labels), return_counts=True)
    return str(names[counts.argmax()]), int(counts.max())
