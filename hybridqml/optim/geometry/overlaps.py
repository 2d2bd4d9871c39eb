"""Measuring the angle arccos |⟨before|after⟩| between the states of two circuits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridqml._inputs import Array
from hybridqml.backend import Circuit, Sampler
from hybridqml.backend.options import Spent
from hybridqml.circuits.fidelity import inversion_circuit, swap_circuit, wires_of

METHODS = ("auto", "swap", "inversion")

_MOST_SWAP_QUBITS = 15  # a wider SWAP test takes longer to simulate than the step
_ROUNDING = 1e-14

Rows = list[list[Any]]  # the gates, for each row of a batch


@dataclass(frozen=True)
class Angle:
    """The rows' mean infidelity, with its standard error, and what it took."""

    infidelity: float
    error: float
    method: str
    circuits: int
    shots: int

    def plus(self, errors: float) -> float:
        """Return the angle, so many standard errors higher."""
        return math.asin(math.sqrt(min(max(self.infidelity + errors * self.error, 0), 1)))


def circuit_of(method: str, before: list[Any], after: list[Any]) -> Circuit:
    """Return one row's test."""
    return (swap_circuit if method == "swap" else inversion_circuit)(before, after)


def infidelities(
    sampler: Sampler, method: str, before: Rows, after: Rows
) -> tuple[Array, Array, str, Spent]:
    """Test each row. Return the infidelities, their variances, the method and the cost."""
    qubits, target = len(wires_of(*before, *after)), sampler.target
    if method == "auto":
        fits = 1 + 2 * qubits <= min(_MOST_SWAP_QUBITS, target.qubit_limit)
        method = "swap" if fits and not target.is_noisy else "inversion"
    circuits = [circuit_of(method, *pair) for pair in zip(before, after, strict=True)]
    sampler.require(circuits[0].qubits, f"The {method} test", "Use method='inversion'")
    readings = sampler.read(circuits)
    misses = np.array([1 - each.frequencies[0] for each in readings])
    shots = np.array([each.shots or math.inf for each in readings])
    variances = np.maximum(misses * (1 - misses), 1 / shots) / shots
    if method == "swap":
        misses, variances = 2 * misses, 4 * variances
    spent = Spent(sum(each.circuits for each in readings), sum(each.spent for each in readings))
    return misses, variances, method, spent


def measure(sampler: Sampler, method: str, before: Rows, after: Rows) -> Angle:
    """Return the rows' mean angle. Where there may be noise, the first row meets itself too."""
    qubits, target = len(wires_of(*before, *after)), sampler.target
    itself = [] if target.is_ideal else after[:1]
    misses, variances, method, spent = infidelities(
        sampler, method, before + itself, after + itself
    )
    own, own_variance = (0.0, 0.0) if target.is_ideal else (misses[-1], variances[-1])
    rows = len(before)
    # Noise adds the maximally mixed state, whose overlap with any state is 2^-qubits. That shrinks
    # every difference between overlaps by the same factor.
    contrast = 1.0 if target.is_ideal else max(1 - own / (1 - 2.0**-qubits), _ROUNDING)
    error = math.sqrt(variances[:rows].sum() / rows**2 + own_variance) + _ROUNDING
    return Angle(
        float((misses[:rows].mean() - own) / contrast), float(error / contrast), method, *spent
    )


def guess(before: Rows, after: Rows) -> float:
    """Return the angle that the gates' changes suggest. It only sizes and bounds a test."""
    changes = (
        np.sum(np.abs(one - other) ** 2)
        for first, second in zip(before, after, strict=True)
        for old, new in zip(first, second, strict=False)
        for one, other in zip(old.data, new.data, strict=False)
        if np.shape(one) == np.shape(other)
    )
    return math.sqrt(sum(changes) / len(before)) / 2
