"""Finding how far down A's singular values go, by products with A alone."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from hybridqml._inputs import Array, normalise
from hybridqml._progress import progress_bar
from hybridqml.linalg.qsvt.polynomial import Reciprocal
from hybridqml.linalg.structures.structure import Structure

_SHARP_TOL = 1e-9
_MARGIN = 0.9
_MAX_WORK = 2e10  # entries times products; about a minute
_MAX_SIZE = 2**23
_FIRST_STEPS = 8
_STILL_FALLING = 0.8  # twice the steps lower the estimate by more, until it nears the true value
_LEAST_RESOLVED = 1e-6  # A†A squares the singular values, and rounding hides smaller ones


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


def reaches_below(structure: Structure, scale: float, gap: float) -> bool:
    """Return whether a few steps of Lanczos' method prove a singular value of A / scale < `gap`.

    Its estimate of the smallest is never too low. It takes far fewer products than a search, but
    `False` proves nothing.
    """
    if structure.size > _MAX_SIZE or gap < _LEAST_RESOLVED:
        return False
    # In a differential equation, a constant is close to the last singular vector.
    starts = np.ones(structure.size), np.random.default_rng(0).normal(size=structure.size)
    return any(_falls_below(structure, scale, gap, normalise(start)[0]) for start in starts)


def _falls_below(structure: Structure, scale: float, gap: float, vector: Array) -> bool:
    before, norm, estimate = np.zeros_like(vector), 0.0, np.inf
    diagonal: list[float] = []
    beside: list[float] = []
    checked_at = _FIRST_STEPS
    while len(diagonal) * structure.entries < _MAX_WORK:
        product = structure.times(structure.times(vector) / scale, True) / scale - norm * before
        diagonal.append(float(np.vdot(vector, product).real))
        product -= diagonal[-1] * vector
        norm = float(np.linalg.norm(product))
        is_exact = norm < _LEAST_RESOLVED**2
        if is_exact or len(diagonal) % _FIRST_STEPS == 0:
            (least,) = eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))
            if least < gap**2 or is_exact:
                return bool(least < gap**2)
            if len(diagonal) == checked_at:
                if np.sqrt(least) > _STILL_FALLING * estimate:
                    return False
                estimate, checked_at = np.sqrt(least), 2 * checked_at
        beside.append(norm)
        before, vector = vector, product / norm
    return False


def can_search(structure: Structure, gap: float) -> bool:
    """Return whether a search can afford to go down to this gap."""
    work = Reciprocal.within(_SHARP_TOL, gap).degree * structure.entries
    return structure.size <= _MAX_SIZE and work < _MAX_WORK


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
        while gap >= least and can_search(structure, gap):
            if (found := below_gap(structure, scale, gap, vector)) is None:
                return gap
            vector, gap = found[0], _MARGIN * min(found[1], gap)
            bar.update()
    return 0.0
