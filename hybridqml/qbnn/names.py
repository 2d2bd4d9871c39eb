"""Matching a data frame's columns to a network's inputs by name."""

from __future__ import annotations

from collections.abc import Sequence

from hybridqml._inputs import ArrayLike
from hybridqml.errors import InputError

_LISTED = 5


def names_of(X: ArrayLike) -> tuple[str, ...] | None:
    """Return the names of a frame's columns, or of one of its rows, if they are all text."""
    labels = getattr(X, "columns", getattr(X, "index", None))
    if labels is None or callable(labels):  # a list's `index` is a method
        return None
    return tuple(map(str, labels)) if all(isinstance(name, str) for name in labels) else None


def in_order(X: ArrayLike, names: Sequence[str] | None) -> ArrayLike:
    """Return the columns with these names. If either side has none, position decides."""
    given = names_of(X)
    if names is None or given is None or given == tuple(names):
        return X
    if missing := sorted(set(names) - set(given)):
        raise InputError(
            f"X lacks the column(s) {listed(missing)}, which the network was fitted on. "
            "Rename its columns, or pass X.to_numpy() to match them by position."
        )
    if len(set(given)) < len(given) or len(set(names)) < len(names):
        raise InputError(
            "Several columns share a name, so they cannot be matched by name. "
            "Rename them, or pass X.to_numpy() to match them by position."
        )
    return X[list(names)]


def listed(names: Sequence[object]) -> str:
    """Return the first few names, for a message."""
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(map(repr, names[:_LISTED])) + more
