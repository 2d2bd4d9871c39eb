"""Where every shot's random numbers come from."""

from __future__ import annotations

import secrets

import numpy as np

from hybridqml._inputs import Array
from hybridqml._locks import process_lock


class Stream:
    """A sequence of generators. Saving `key` and `position` resumes it exactly."""

    def __init__(self, seed: int | None, *branch: int) -> None:
        self.key = [secrets.randbits(63) if seed is None else seed, *branch]
        self.position = 0

    def generator(self) -> np.random.Generator:
        """Return the next generator."""
        with process_lock("streams"):
            self.position += 1
            return np.random.default_rng([*self.key, self.position])


def draw_counts(probabilities: Array, shots: int, generator: np.random.Generator) -> Array:
    """Return counts from exact probabilities, which lie along the last axis."""
    # Where outcomes are equally likely, the last bits decide which way the sampler counts, and
    # those differ between machines. So drop dust, and keep 40 significant bits (Veltkamp's split).
    weights = np.round(probabilities.clip(0), 15)
    scaled = weights * (2**13 + 1)
    weights -= scaled  # in place, since these arrays can be half as large as the state
    weights += scaled
    weights /= weights.sum(axis=-1, keepdims=True)
    return generator.multinomial(shots, weights)
