"""Finding how far down A's singular values go, by products with A alone."""

from __future__ import annotations

import numpy as np

from hybridqml._inputs import Array, normalise
from hybridqml._progress import progress_bar
from hybridqml.linalg.qsvt.polynomial import Reciprocal
from hybridqml.linalg.structures.structure import Structure

_SHARP_TOL = 1e-9
_MARGIN = 0.9
_MAX_WORK = 2e10  # entries times products; about a minute
_MAX_SIZE = 2**23


def below_gap(
    structure: Structure, scale: float, gap: float, vector: Array, adjoint: bool = False
) -> tuple[Array, float] | None:
    """Return a vector's part on the singular values of A / scale below `gap`, and their size.

    It is what a far more accurate polynomial leaves as a residual. `None` means that it has none.
    """

    def times(vector: Array, flipped: bool) -> Array:
        return structure.times(vector, adjoint != flipped) / scale

    sharp = Reciprocal.within(_SHARP_TOL, gap)
    left, size = normalise(
        sharp.residual(lambda v: times(times(v, True), False), normalise(vector)[0])
    )
    return (left, normalise(times(left, True))[1]) if size > 2 * _SHARP_TOL else None


def find_gap(structure: Structure, scale: float, least: float) -> float:
    """Return a gap under the singular values of A / scale, or 0 if too costly or below `least`.

    Each round keeps the part of a random vector below the last gap, and lowers the gap to it.
    """
    if structure.size > _MAX_SIZE:
        return 0.0
    vector, gap = np.random.default_rng(0).normal(size=structure.size), 1.0
    if not (structure.times(vector).all() and structure.times(vector, True).all()):
        return 0.0  # a row or a column is empty
    with progress_bar("Finding the condition number", None, "round") as bar:
        while (
            gap >= least
            and Reciprocal.within(_SHARP_TOL, gap).degree * structure.entries < _MAX_WORK
        ):
            if (found := below_gap(structure, scale, gap, vector)) is None:
                return gap
            vector, gap = found[0], _MARGIN * min(found[1], gap)
            bar.update()
    return 0.0
