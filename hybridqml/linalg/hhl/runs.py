"""Simulating a circuit for a few eigenvectors at a time, where they do not interact."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hybridqml._inputs import Array, qubits_for
from hybridqml._progress import progress_bar
from hybridqml.backend import Sampler
from hybridqml.circuits.phase import estimate_every_phase

_QUBITS_AT_ONCE = 22


def runs_of(count: int, others: int, sampler: Sampler) -> Iterator[slice]:
    """Split eigenvectors into runs that fill a register, and fit beside `others` qubits."""
    room = min(_QUBITS_AT_ONCE, sampler.target.qubit_limit) - others
    start = 0
    while start < count:
        wanted = qubits_for(count - start)
        # Padding a small circuit costs less than running another, but a large one is not padded.
        if others + wanted > _QUBITS_AT_ONCE - 4 and 2**wanted > count - start:
            wanted -= 1
        stop = min(start + 2 ** max(min(room, wanted), 0), count)
        yield slice(start, stop)
        start = stop


def clock_readings(turns: Array, window: Array, sampler: Sampler) -> Iterator[tuple[slice, Array]]:
    """Yield each run of eigenvalues, with the probability of each [eigenvalue, reading]."""
    qubits = qubits_for(len(window))
    with progress_bar(f"Clock of {qubits} qubits", len(turns), "eigenvalue") as bar:
        for run in runs_of(len(turns), qubits, sampler):
            count = run.stop - run.start
            padded = np.resize(turns[run], 2 ** qubits_for(count))
            joint = sampler.exact(estimate_every_phase(padded, window))
            yield run, len(padded) * joint.reshape(len(window), -1).T[:count]
            bar.update(count)
