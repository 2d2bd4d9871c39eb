"""A covariance matrix as the density matrix ρ = Σ / Tr Σ, and the pure state that holds it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pennylane as qml
import scipy.linalg

from hybridqml._inputs import Array, ArrayLike, check_shape, qubits_for
from hybridqml.circuits.gates import Wires
from hybridqml.circuits.phase import change_basis
from hybridqml.circuits.states import pad, prepare
from hybridqml.errors import InputError, LimitError

MAX_FEATURES = 1024
OUT_OF_RANGE = "The variance is too large or too small for float64. Rescale the data."


@dataclass(frozen=True)
class Density:
    """ρ on whole qubits. Its decomposition builds circuits, and is never read as a result.

    `rounding` is the share of the variance that the input's precision leaves uncertain. `rank` is
    only a check: it can withhold a verdict of zero, and never gives one.
    """

    weights: Array
    basis: Array
    trace: float
    features: int
    rounding: float
    rank: int

    @property
    def qubits(self) -> int:
        """The size of the system register, and of the mirror that purifies it."""
        return qubits_for(len(self.weights))

    def purify(self, system: Wires, mirror: Wires) -> None:
        """Prepare Σ √λ_k |v_k⟩|k⟩, whose system register alone is ρ."""
        prepare(np.sqrt(self.weights), mirror)
        for pair in zip(mirror, system, strict=True):
            qml.CNOT(pair)
        change_basis(self.basis, system)


def check_features(features: int) -> None:
    """Refuse too many features. This needs only a shape."""
    if features > MAX_FEATURES:
        raise LimitError(
            f"{features:,} features are past the limit of {MAX_FEATURES:,} that can be simulated. "
            "Select fewer, or use sklearn.decomposition.PCA."
        )


def check_square(covariance: ArrayLike) -> int:
    """Return the number of features of a covariance matrix."""
    rows, columns = check_shape(covariance, "The covariance", (2,))
    if rows != columns:
        raise InputError(
            f"The covariance must be square, not {rows}×{columns}. For rows of data, compute "
            "numpy.cov(X, rowvar=False) first."
        )
    check_features(rows)
    return rows


def density_of(covariance: Array, precision: float) -> Density:
    """Check a covariance matrix that was rounded to `precision`, and normalise it."""
    size, largest = len(covariance), float(np.abs(covariance).max())
    if largest == 0:
        raise InputError("The variance is zero, so there are no components. Pass data that varies.")
    scaled, rounding = covariance / largest, 4 * size * precision
    if np.abs(scaled - scaled.conj().T).max() > max(rounding, 1e-10):
        raise InputError("The covariance is not symmetric. Check it, or pass (S + S.T) / 2.")
    weights, basis = np.linalg.eigh(scaled)
    if weights[0] < -max(rounding, 1e-10) * weights[-1]:
        raise InputError(
            f"The covariance is not positive semi-definite: it has the eigenvalue "
            f"{weights[0] * largest:.3g}. Compute it from complete rows of data."
        )
    weights, rounding = weights.clip(0), min(max(rounding, 1e-12), 1e-6)
    qubits = max(qubits_for(size), 1)
    padded = scipy.linalg.block_diag(basis, np.eye(2**qubits - size))
    trace = float(np.trace(scaled).real) * largest
    if not 1e-280 < trace < np.inf:
        raise LimitError(OUT_OF_RANGE)
    shares = pad(weights / weights.sum(), qubits)
    return Density(shares, padded, trace, size, rounding, _rank_of(scaled, rounding))


def _rank_of(covariance: Array, rounding: float) -> int:
    """Return the rank of the correlations, where a small unit is not mistaken for no variance."""
    variances = covariance.diagonal().real
    scales = np.sqrt(np.where(variances > 1e-30, variances, np.inf))
    values = np.linalg.eigvalsh(covariance / np.outer(scales, scales))
    return int((values > rounding * values[-1]).sum())
