"""A Hamiltonian, and a circuit whose angles are trained to lower its expectation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
import torch


@dataclass(frozen=True, eq=False)
class VariationalProblem:
    """What a variational run needs, and what judges it.

    Attributes:
        gates: Queues the circuit, for a vector of `size` angles.
        spread: How far the first angles lie from `centre`, at most.
        centre: The middle of the first angles. Zero by default.
        reference: Computes the lowest value that the circuit may aim for. By default it is the
            lowest eigenvalue of the whole Hamiltonian.
    """

    title: str
    hamiltonian: Any
    gates: Callable[[Any], None]
    size: int
    spread: float
    centre: tuple[float, ...] | None = None
    reference: Callable[[], float] | None = None

    def angles(self) -> torch.Tensor:
        """Return first angles, from torch's generator."""
        offsets = self.spread * (2 * torch.rand(self.size, dtype=torch.float64) - 1)
        if self.centre is None:
            return offsets
        return torch.tensor(self.centre, dtype=torch.float64) + offsets

    def expectation(self, angles: Any) -> Any:
        """Queue the circuit and its measurement."""
        self.gates(angles)
        return qml.expval(self.hamiltonian)

    def lowest(self) -> float:
        """Return the exact minimum, which is computed classically and only judges the runs."""
        if self.reference is not None:
            return self.reference()
        return float(np.linalg.eigvalsh(qml.matrix(self.hamiltonian))[0])
