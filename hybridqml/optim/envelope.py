"""The decay that a measured rate follows over a run."""

from __future__ import annotations

_HOLD = 0.6  # of the run, before the rates fall
_SETTLING_STEPS = 100


def envelope(step: int, total_steps: int | None) -> float:
    """Return the share of the measured rates that a step is taken at."""
    if total_steps is None:
        return (1 + step / _SETTLING_STEPS) ** -0.5
    return min(max(total_steps - step, 1) / ((1 - _HOLD) * total_steps), 1.0)
