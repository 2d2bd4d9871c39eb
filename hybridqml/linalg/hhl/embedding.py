"""Any matrix as a Hermitian one on whole qubits, scaled to a largest eigenvalue of 1."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from hybridqml._inputs import Array, qubits_for
from hybridqml.errors import InputError, LimitError, argument
from hybridqml.linalg.ports import Port
from hybridqml.linalg.triangle import MAX_CONDITION, numerical_rank, scaled_rank

MAX_UNKNOWNS = 512
MAX_SQUARE = 2048  # for the solver alone, on an ideal simulator


class ConditionLimitError(LimitError):
    """The condition number is past the limit, which no more room would change."""


@dataclass(frozen=True)
class Embedding:
    """H, such that H⁻¹ takes b at the `rows` port to `scale` · A⁺b at the `columns` port."""

    eigenvalues: Array
    eigenvectors: Array
    scale: float
    rows: Port
    columns: Port
    perturbation: float = 0.0  # a bound on the relative error of treating A as Hermitian

    @property
    def condition(self) -> float:
        """The ratio of the largest to the smallest singular value that is inverted."""
        return 1 / float(np.abs(self.eigenvalues).min())

    @property
    def signed(self) -> bool:
        """Whether the clock must hold negative eigenvalues."""
        return bool(self.eigenvalues.min() < 0)

    @property
    def is_dilated(self) -> bool:
        """Whether H is [[0, A†], [A, 0]]."""
        return self.rows.entries != self.columns.entries

    def singular_parts(self) -> tuple[Array, Array, Array]:
        """Return the values, and the left and right vectors, of the matrix before any dilation."""
        if not self.is_dilated:
            return self.eigenvalues, self.eigenvectors, self.eigenvectors
        size = self.columns.entries.stop
        extra = 2 ** max(qubits_for(size), 1) - size
        left, right = (
            scipy.linalg.block_diag(
                np.sqrt(2) * self.eigenvectors[port.entries, :size], np.eye(extra)
            )
            for port in (self.rows, self.columns)
        )
        return np.pad(self.eigenvalues[:size], (0, extra), constant_values=1.0), left, right


def check_unknowns(unknowns: int, name: str, limit: int = MAX_UNKNOWNS) -> None:
    """Refuse a matrix that is too wide. This needs its shape alone."""
    if unknowns > limit:
        raise LimitError(
            f"{name} has {unknowns:,} unknowns, past the limit of {limit:,} that can be "
            "simulated. Use fewer features, or a classical solver."
        )


def least_squares_advice(unknowns: int) -> str:
    """Return where to get the least-squares solution. `lstsq` takes fewer unknowns than `solve`."""
    if unknowns > MAX_UNKNOWNS:
        return (
            f"Past {MAX_UNKNOWNS} unknowns, the least-squares solution takes a classical solver, "
            "such as scipy.sparse.linalg.lsqr."
        )
    lstsq = argument("lstsq", True, "hybridqml.lstsq(A, b)")
    return "Use " + lstsq + ", which runs HHL, for the minimum-norm least-squares solution."


def conditioning_advice(unknowns: int) -> str:
    """Return how to lower a condition number. A ridge needs `lstsq`, so it must fit there."""
    scale = "Scale its columns to similar sizes (standardise the features)"
    if unknowns > MAX_UNKNOWNS:
        return f"{scale}, or drop nearly dependent ones"
    ridge = argument("ridge", words="lstsq's ridge, or an optimizer's weight_decay")
    return f"{scale}, drop nearly dependent ones, or add a ridge (" + ridge + ")"


def embed_square(matrix: Array, precision: float, allowance: float = 0.0) -> Embedding:
    """Embed an invertible matrix: as it is if Hermitian, and dilated otherwise.

    An asymmetry within the data's rounding is dropped, if that moves x by less than `allowance`.
    """
    size = len(matrix)
    largest = float(np.abs(matrix).max())
    matrix = matrix / (largest or 1)
    singular_values = scipy.linalg.svdvals(matrix, check_finite=False)
    if singular_values[-1] * MAX_CONDITION < singular_values[0] or largest == 0:
        if (rank := scaled_rank(matrix, precision)) < size:
            advice = least_squares_advice(size)
            if singular_values[max(rank - 1, 0)] * MAX_CONDITION < singular_values[0]:
                advice += " It is ill-conditioned too. " + conditioning_advice(size) + "."
            raise InputError(
                "A is singular (its condition number is infinite to working precision), so "
                "Ax = b has no unique solution. " + advice
            )
        _check_condition(singular_values)
    skew = (matrix - matrix.conj().T) / 2
    perturbation = 2 * float(np.linalg.norm(skew) / singular_values[-1])
    if np.abs(skew).max() <= 4 * precision and perturbation <= max(allowance, 1e-14):
        eigenvalues, eigenvectors = np.linalg.eigh(matrix - skew)
        return replace(_padded(eigenvalues, eigenvectors, largest, size), perturbation=perturbation)
    # H = [[0, A†], [A, 0]] has eigenvalues ±σ, where A†A would square the condition number.
    left, singular_values, right = np.linalg.svd(matrix)
    right = right.conj().T
    eigenvectors = np.block([[right, right], [left, -left]]) / np.sqrt(2)
    dilated = _padded(np.append(singular_values, -singular_values), eigenvectors, largest, size)
    return replace(dilated, rows=replace(dilated.rows, entries=slice(size, 2 * size)))


def embed_factor(matrix: Array, precision: float) -> Embedding:
    """Embed any matrix UΣV† by its square factor VΣV†, for the minimum-norm least squares."""
    size = matrix.shape[1]
    largest = float(np.abs(matrix).max()) or 1.0
    matrix = matrix / largest
    left, singular_values, right = np.linalg.svd(matrix, full_matrices=len(matrix) < size)
    rank = numerical_rank(matrix, singular_values, precision)
    _check_condition(singular_values[: rank or 1])
    # Neither port reaches the null space, so any eigenvalue inside the spectrum can fill it.
    eigenvalues = np.full(size, singular_values[0] or 1.0)
    eigenvalues[:rank] = singular_values[:rank]
    embedding = _padded(eigenvalues, right.conj().T, largest, size)
    kept = right[:rank].conj().T
    return replace(
        embedding,
        rows=replace(embedding.rows, basis=kept @ left[:, :rank].conj().T),
        columns=replace(embedding.columns, basis=None if rank == size else kept @ right[:rank]),
    )


def _check_condition(singular_values: Array) -> None:
    condition = singular_values[0] / max(singular_values[-1], 1e-300)
    if condition > MAX_CONDITION * (1 + 1e-9):
        raise ConditionLimitError(
            f"The matrix is too ill-conditioned to simulate: its condition number is "
            f"{condition:.3g}, past the limit of {MAX_CONDITION:.0e}. "
            + conditioning_advice(len(singular_values))
            + "."
        )


def _padded(eigenvalues: Array, eigenvectors: Array, unit: float, unknowns: int) -> Embedding:
    largest = float(np.abs(eigenvalues).max())
    register = 2 ** max(qubits_for(len(eigenvalues)), 1)
    extra = register - len(eigenvalues)
    port = Port(slice(0, unknowns), register)
    return Embedding(
        eigenvalues=np.pad(eigenvalues / largest, (0, extra), constant_values=1.0),
        eigenvectors=scipy.linalg.block_diag(eigenvectors, np.eye(extra)),
        scale=unit * largest,
        rows=port,
        columns=port,
    )
