"""Solving for the natural gradient: by HHL, or by its classical twin."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hybridqml._inputs import Array
from hybridqml.backend import Sampler
from hybridqml.backend.options import Spent
from hybridqml.errors import LimitError
from hybridqml.optim.hhl import hhl_settings, solve_rates

MOST_UNKNOWNS = 128  # past these, simulating HHL takes far longer than a gradient

_TOL = 1e-2  # the metric itself is less certain than this

Solver = str | Callable[[Array, Array], Array]


class Solved(NamedTuple):
    """A solution, its relative shot noise, its cost, and whether HHL had to be replaced."""

    x: Array
    error: float = 0.0
    spent: Spent = Spent()
    is_fallback: bool = False


def solve(solver: Solver, matrix: Array, rhs: Array, sampler: Sampler) -> Solved:
    """Return the solution of a positive definite system."""
    if not rhs.any():
        return Solved(rhs)
    if callable(solver):
        return Solved(np.asarray(solver(matrix, rhs), dtype=float))
    spent = Spent()
    if solver == "hhl" and len(rhs) <= MOST_UNKNOWNS:
        try:
            found = solve_rates(matrix, rhs, sampler, *hhl_settings(sampler, _TOL, None))
        except LimitError:  # too wide or too long for the solver's backend
            pass
        else:
            spent = Spent(found.resources.circuits, found.resources.shots)
            if len(found.value):
                error = np.linalg.norm(found.error) / np.linalg.norm(found.value)
                return Solved(np.real(found.value), float(error), spent)
    return Solved(np.linalg.solve(matrix, rhs), 0.0, spent, is_fallback=solver == "hhl")
