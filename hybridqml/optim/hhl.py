"""HHL as schedulers run it: its accuracy and depth, and the solve of a damped Gram system."""

from __future__ import annotations

import numpy as np

from hybridqml._inputs import Array, precision_of, whole_number
from hybridqml.backend import Sampler
from hybridqml.errors import TooFewShotsError
from hybridqml.linalg.hhl.embedding import embed_square
from hybridqml.linalg.inverter import check_tol
from hybridqml.linalg.readout import Estimate, read_vector
from hybridqml.linalg.results import Resources
from hybridqml.linalg.shortest import inverter_for

_TOL = 1e-4
_NOISY_TOL = 1e-2  # under noise, the gates of a larger clock cost more accuracy than they buy
_MAX_PASSES = 10_001


def hhl_settings(sampler: Sampler, tol: float | None, max_passes: int | None) -> tuple[float, int]:
    """Return the user's `tol` and `max_passes`, or the defaults for where the circuits run."""
    target = sampler.target
    tol = (_NOISY_TOL if target.is_noisy else _TOL) if tol is None else check_tol(tol)
    most = (_MAX_PASSES if target.is_ideal else 1) if max_passes is None else max_passes
    return tol, whole_number(most, "max_passes")


def solve_rates(
    matrix: Array, rhs: Array, sampler: Sampler, tol: float, max_passes: int
) -> Estimate[Array]:
    """Return the solution of a damped Gram system, or an empty one if shot noise hides it."""
    units = np.sqrt(np.diag(matrix))  # a unit diagonal keeps κ small
    embedding = embed_square(matrix / np.outer(units, units), precision_of(matrix), tol)
    inverter, scaled, nothing = inverter_for(embedding, sampler, tol), rhs / units, np.zeros(0)
    try:
        read, _ = read_vector(inverter, max_passes, scaled)
    except TooFewShotsError:
        return Estimate(nothing, nothing, Resources(circuits=1, shots=sampler.shots or 0))
    if not read.value @ scaled > 2 * np.linalg.norm(read.error * scaled):
        return Estimate(nothing, nothing, read.resources)
    return Estimate(read.value / units, read.error / units, read.resources)
