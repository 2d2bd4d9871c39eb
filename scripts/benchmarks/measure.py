"""Timing, peak memory, and figures beside their targets."""

import math
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass
class Log:
    """Prints a section's figures, and remembers whether it missed a target."""

    out: Path
    peers: dict[str, str | None]  # the Python of each other library's environment
    missed: bool = False

    def figure(
        self, name: str, value: float, *, at_most: float = math.inf, at_least: float = -math.inf
    ) -> None:
        """Print a measured value, and how it stands against its target."""
        met = at_least <= value <= at_most
        self.missed |= not met
        limits = [
            f"{word} {limit:g}"
            for word, limit in (("≥", at_least), ("≤", at_most))
            if math.isfinite(limit)
        ]
        verdict = f"  ({' and '.join(limits)}: {'met' if met else 'MISSED'})" if limits else ""
        print(f"{name}: {value:.4g}{verdict}", flush=True)

    def ratios(self, name: str, ratios: Iterable[float], *, at_most: float = math.inf) -> None:
        """Sum up our error over a rival's, task by task. The target is for the geometric mean."""
        found = list(ratios)
        losses = f"{sum(ratio > 1 for ratio in found)} of {len(found)}"
        summary = f"{name}: median {statistics.median(found):.3g}, loses on {losses}"
        self.figure(f"{summary}, geometric mean", statistics.geometric_mean(found), at_most=at_most)

    def row(self, *cells: Any) -> None:
        """Print a row of a Markdown table."""
        print(
            "| " + " | ".join(f"{c:,}" if isinstance(c, int) else str(c) for c in cells) + " |",
            flush=True,
        )


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the median seconds of a call, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def peak_gib(who: int = resource.RUSAGE_SELF) -> float:
    """Return the most memory that this process, or its largest child, has held."""
    return resource.getrusage(who).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
