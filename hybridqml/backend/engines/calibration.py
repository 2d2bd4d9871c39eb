"""What a device has learnt of its qubits' read-out errors."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence

import numpy as np

from hybridqml._inputs import Array
from hybridqml.errors import JobError

CALIBRATION_SHOTS = 10_000  # for each of the two circuits

_LIFETIME = 3600.0  # seconds
_LEAST_CONTRAST = 0.1


class Calibration:
    """Each qubit's correction, from two circuits that prepare all zeros and all ones.

    Attributes:
        untracked: The calibration circuits that the device's tracker has yet to count.
    """

    def __init__(self, expires: bool) -> None:
        self.untracked, self._expires = 0, expires
        self._known: dict[int, tuple[float, Array]] = {}

    def is_due(self, qubits: Iterable[int], may_be_old: bool = False) -> bool:
        """Return whether any of these qubits is unknown, or was measured too long ago."""
        oldest = time.time() - _LIFETIME if self._expires and not may_be_old else -np.inf
        return any(qubit not in self._known or self._known[qubit][0] < oldest for qubit in qubits)

    def record(self, qubits: Sequence[int], ones: Array, when: float) -> None:
        """Take how often each qubit read 1, as [prepared bit, qubit]."""
        for qubit, (wrong, right) in zip(qubits, np.transpose(ones), strict=True):
            if abs(right - wrong) < _LEAST_CONTRAST:
                raise JobError(
                    f"Qubit {qubit} reads almost the same whatever its state, so it cannot be "
                    "corrected. Choose others with initial_layout=."
                )
            self._known[qubit] = when, np.linalg.inv([[1 - wrong, 1 - right], [wrong, right]])
        self.untracked += 2

    def clear(self) -> None:
        """Forget all qubits, so that the next circuit measures them anew."""
        self._known.clear()

    def inverse(self, qubit: int) -> Array:
        """Return the matrix [true, read] that undoes a qubit's errors."""
        return self._known[qubit][1]
