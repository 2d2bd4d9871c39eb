"""How accurately, and how deeply, a scheduler runs HHL."""

from __future__ import annotations

from hybridqml._inputs import whole_number
from hybridqml.backend import Sampler
from hybridqml.linalg.inverter import check_tol

_TOL = 1e-4
_NOISY_TOL = 1e-2  # under noise, the gates of a larger clock cost more accuracy than they buy
_MAX_PASSES = 10_001


def hhl_settings(sampler: Sampler, tol: float | None, max_passes: int | None) -> tuple[float, int]:
    """Return the user's `tol` and `max_passes`, or the defaults for where the circuits run."""
    target = sampler.target
    tol = (_NOISY_TOL if target.is_noisy else _TOL) if tol is None else check_tol(tol)
    most = (_MAX_PASSES if target.is_ideal else 1) if max_passes is None else max_passes
    return tol, whole_number(most, "max_passes")
