"""Finding the best weight string with no knowledge of the best score.

This is the maximum finding of Dürr and Høyer (1996): look for any string that beats the best so
far. How many do is unknown, so the rounds are planned to catch every possible number of them.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hybridqml._inputs import Array
from hybridqml._progress import progress_bar

_IDLE_SWEEPS = 2


@dataclass
class Search:
    """The best weights so far, and what it took to find them.

    Attributes:
        score: Returns the correct samples of some weights, by a forward pass.
        perfect: The score that nothing can beat.
        failure_probability: The chance allowed that `improve` stops while a better string exists.
    """

    score: Callable[[Array], int]
    perfect: int
    failure_probability: float
    weights: Array
    correct: int = -1
    oracle_calls: int = 0
    rounds: int = 0
    searches: int = 0
    qubits: int = 0

    def improve(self, free: Array, sample: Callable[[int, int], int]) -> None:
        """Find the best values of the `free` weights.

        `sample` takes a threshold and a number of iterations, and returns one shot's string.
        """
        # The search could stop too early at any score that it reaches, so the allowed failure is
        # shared among those. A shot is uniform among the better strings, so it reaches the r-th
        # best with a chance of at most 1/r.
        levels = min(self.perfect, 1 + len(free) * math.log(2))
        plan = plan_rounds(2 ** len(free), self.failure_probability / levels)
        self.searches += 1
        position = misses = 0
        with progress_bar("Searching", None, "round") as bar:
            while self.correct < self.perfect and misses < len(plan):
                string, candidate = sample(self.correct + 1, plan[position]), self.weights.copy()
                candidate[free] = string >> np.arange(len(free))[::-1] & 1
                self.oracle_calls += plan[position]
                self.rounds += 1
                if (correct := self.score(candidate)) > self.correct:
                    self.weights, self.correct, misses = candidate, correct, 0
                else:
                    position, misses = (position + 1) % len(plan), misses + 1
                left = len(plan) - misses
                bar.set_postfix_str(f"best {self.correct}/{self.perfect}, sure in {left}", False)
                bar.update()


@lru_cache(maxsize=16)
def plan_rounds(strings: int, miss: float) -> tuple[int, ...]:
    """Return numbers of iterations that all fail with a chance of at most `miss`.

    With M strings marked and sin²θ = M / `strings`, j iterations fail with a chance of
    cos²((2j + 1)θ). Each round suits the M that the rounds before it were likeliest to miss.
    """
    angles = np.arcsin(np.sqrt(np.arange(1, strings) / strings))
    chances, plan = np.ones(len(angles)), []
    while len(angles):
        plan.append(round(np.pi / (4 * angles[chances.argmax()]) - 0.5))
        chances *= np.cos((2 * plan[-1] + 1) * angles) ** 2
        angles, chances = angles[chances > miss], chances[chances > miss]
    return tuple(sorted(plan))


def blocks_of(
    search: Search, pool: Array, size: int, generator: np.random.Generator
) -> Iterator[Array]:
    """Sweep over the `pool` of weights in random blocks, until sweeps stop helping."""
    if size >= len(pool):
        yield pool
        return
    idle, per_sweep = 0, math.ceil(len(pool) / size)
    with progress_bar("Training", None, "block") as bar:
        for sweep in itertools.count(1):
            before = search.correct
            # The last block is filled up from the first.
            for block in np.resize(generator.permutation(pool), (per_sweep, size)):
                if search.correct == search.perfect:
                    return
                yield np.sort(block)
                bar.set_postfix_str(f"sweep {sweep}, best {search.correct}/{search.perfect}", False)
                bar.update()
            if (idle := idle + 1 if search.correct == before else 0) == _IDLE_SWEEPS:
                return
