"""The decay that a measured rate follows over a run."""

from __future__ import annotations

SETTLING_STEPS = 100


def settling(step: float) -> float:
    """Return a decay from 1 that needs no end: in the long run, one over the root of the step."""
    return (1 + step / SETTLING_STEPS) ** -0.5


def envelope(step: int, total_steps: int | None, hold: float = 0.6, power: float = 1.0) -> float:
    """Return the share of the measured rates that a step is taken at.

    It is 1 for the share `hold` of the run, and then falls as this power of the steps left.
    """
    if total_steps is None:
        return settling(step)
    return min(max(total_steps - step, 1) / ((1 - hold) * total_steps), 1.0) ** power
