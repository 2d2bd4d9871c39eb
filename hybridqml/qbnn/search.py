"""Finding the best weight string with no knowledge of the best score.

This is the maximum finding of Dürr and Høyer (1996): look for any string that beats the best so
far, with the schedule of Boyer, Brassard, Høyer and Tapp (1998) for an unknown number of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hybridqml._progress import progress_bar

_GROWTH = 6 / 5


@dataclass
class Search:
    """The best string so far, and what it took to find."""

    best: int = 0
    correct: int = -1
    oracle_calls: int = 0
    rounds: int = 0


def find_best(
    sample: Callable[[int, int], int],
    score: Callable[[int], int],
    strings: int,
    perfect: int,
    failure_probability: float,
    generator: np.random.Generator,
) -> Search:
    """Return a best string, except with at most the given probability.

    Args:
        sample: Takes a threshold and a number of iterations, and returns one shot's string.
        score: Returns a string's correct samples, by a forward pass.
        strings: How many strings there are.
        perfect: The score that nothing can beat.
        failure_probability: The chance allowed of stopping while a better string exists.
        generator: Draws the numbers of iterations.
    """
    longest = math.ceil(math.sqrt(strings))
    # By their lemma 2, a round of fewer than √N iterations, chosen at random, misses at most this
    # often. The search could stop too early at any of the scores below the best.
    miss = 1 / 2 + 1 / (8 * math.sqrt(1 - 1 / strings))
    patience = math.ceil(math.log(failure_probability / perfect) / math.log(miss))
    search, limit, misses = Search(), 1.0, 0
    with progress_bar("Searching", None, "round") as bar:
        while search.correct < perfect and misses < patience:
            iterations = int(generator.integers(math.ceil(limit)))
            candidate = sample(search.correct + 1, iterations)
            search.oracle_calls += iterations
            search.rounds += 1
            if (correct := score(candidate)) > search.correct:
                search.best, search.correct, misses = candidate, correct, 0
            else:
                misses += math.ceil(limit) == longest
                limit = min(limit * _GROWTH, longest)
            bar.set_postfix_str(
                f"best {search.correct}/{perfect}, sure in {patience - misses}", False
            )
            bar.update()
    return search
