"""Sparse matrices, split into bands or else into permutations."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.sparse.linalg import cg

from hybridqml._inputs import Array, qubits_for
from hybridqml.circuits.encodings.permutations import Network
from hybridqml.circuits.encodings.sparse import Entries, SparseEncoding
from hybridqml.errors import LimitError
from hybridqml.linalg.structures.structure import Structure

MAX_TABLE = 2**26  # terms times unknowns

_BANDS_PER_PERMUTATION = 3  # a band costs so much less than a permutation that more are worth it
_BOUND_WORK = 10**9  # entries times products, in one round
_WORTHWHILE = 1.01
# A dominance of this share of the largest diagonal entry is not worth improving.
_STRONG = 0.05
_CORNER = 4096


class SparseMatrix(Structure):
    """A matrix that is listed entry by entry."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self.matrix, self._adjoint = matrix, matrix.T.conj(copy=False)
        self.size, self.is_complex = matrix.shape[0], matrix.dtype.kind == "c"
        self.entries = matrix.nnz

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"matrix": state.get("_matrix")} | state)  # its name in older pickles

    @property
    def is_hermitian(self) -> bool:
        """Whether A = A†, to rounding."""
        return bool(abs(self.matrix - self._adjoint).max() <= 1e-14 * abs(self.matrix).max())

    def times(self, vectors: Array, adjoint: bool = False) -> Array:
        """Return A or A† times a vector, or times a matrix's columns."""
        return np.asarray((self._adjoint if adjoint else self.matrix) @ vectors)

    def encoding(self) -> SparseEncoding | None:
        """Return the block encoding, padded with zeros, or `None` for a matrix of zeros."""
        if not self.matrix.nnz:
            return None
        listed, qubits = self.matrix.tocoo(), max(qubits_for(self.size), 1)
        (rows, columns), register = listed.coords, 2**qubits
        offsets, band = np.unique((rows.astype(int) - columns) % register, return_inverse=True)
        fullest = max(np.bincount(rows).max(), np.bincount(columns).max())
        is_banded = len(offsets) <= _BANDS_PER_PERMUTATION * fullest
        if (terms := len(offsets) if is_banded else fullest) * register > MAX_TABLE:
            raise LimitError(
                f"The block encoding needs {terms:,} terms of {register:,} entries, past the limit "
                f"of {MAX_TABLE:,} in all. Use a matrix with fewer entries in its fullest row."
            )
        if is_banded:
            table = np.zeros((len(offsets), register), listed.dtype)
            table[band, columns] = listed.data
            return SparseEncoding([*map(Entries.of, table)], offsets.tolist(), qubits)
        targets, table = map(np.array, zip(*_matchings(listed, register), strict=True))
        network = Network.of(targets)
        return SparseEncoding([*map(Entries.of, table * network.signs)], network, qubits)

    def floor(self) -> float:
        """Return the diagonal's dominance (Johnson, 1989), with Gershgorin's weights if it is weak.

        Any positive weights give a bound. Inverse iteration by conjugate gradients finds the best.
        """
        sizes = abs(self.matrix)
        diagonal = sizes.diagonal()
        comparison = scipy.sparse.diags_array(2 * diagonal) - (sizes + sizes.T) / 2
        weights, best = np.ones(self.size), -math.inf
        # No bound exceeds a Rayleigh quotient, and conjugate gradients would not converge.
        while (weights > 0).all() and (pulled := comparison @ weights) @ (
            weights / weights.max()
        ) > 0:
            bound = float((pulled / weights).min())
            best, is_better = max(best, bound), bound > max(_WORTHWHILE * best, best)
            if not is_better or best > _STRONG * diagonal.max():
                break
            steps = min(4 * self.size, _BOUND_WORK // max(sizes.nnz, 1))
            with np.errstate(all="ignore"):  # without dominance there are no such weights
                weights = cg(comparison, weights / weights.max(), rtol=1e-9, maxiter=steps or 1)[0]
        return best if best > 1e-13 * diagonal.max() else 0.0


class ConstantBands(Structure):
    """A matrix with one value on each diagonal, which takes no memory whatever its size."""

    def __init__(self, values: dict[int, complex], size: int) -> None:
        self._values = {k: value for k, value in values.items() if value and abs(k) < size}
        self.size, self.is_complex = size, any(isinstance(v, complex) for v in values.values())
        self.entries = size * len(self._values)

    @property
    def is_hermitian(self) -> bool:
        """Whether A = A†."""
        return all(self._values.get(-k) == value.conjugate() for k, value in self._values.items())

    def times(self, vectors: Array, adjoint: bool = False) -> Array:
        """Return A or A† times a vector, or times a matrix's columns."""
        total = np.zeros(vectors.shape, complex if self.is_complex else vectors.dtype)
        for offset, value in self._values.items():
            k, factor = (-offset, value.conjugate()) if adjoint else (offset, value)
            total[max(-k, 0) : self.size - max(k, 0)] += factor * vectors[max(k, 0) : self.size + k]
        return total

    def encoding(self) -> SparseEncoding | None:
        """Return the block encoding, padded with zeros, or `None` for a matrix of zeros."""
        qubits = max(qubits_for(self.size), 1)
        entries = [
            Entries.constant(value, range(max(k, 0), self.size + min(k, 0)), qubits)
            for k, value in self._values.items()
        ]
        return SparseEncoding(entries, [-k for k in self._values], qubits) if entries else None

    def floor(self) -> float:
        """Return the diagonal's dominance. A band's chain of n entries pulls cos(π / (n + 1))."""
        slack = sum(
            2 * abs(value) * math.sin(math.pi / 2 / (-(-self.size // abs(k)) + 1)) ** 2
            for k, value in self._values.items()
            if k
        )
        return 2 * abs(self._values.get(0, 0)) - sum(map(abs, self._values.values())) + slack

    def least_norm(self) -> float:
        """Return a lower bound on the largest singular value, from a corner of the matrix."""
        corner = ConstantBands(self._values, min(self.size, _CORNER))
        return max(Structure.least_norm(corner), *map(abs, self._values.values()))


def _matchings(listed: scipy.sparse.coo_array, register: int) -> Iterator[tuple[Array, Array]]:
    """Split the entries into permutations, and yield each column's row and value in each."""
    (rows, columns), values, states = listed.coords, listed.data, np.arange(register)
    # The diagonal usually has the largest entries, so it gets a permutation of its own.
    taken = rows == columns
    while len(values):
        if not taken.any():
            graph = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), listed.shape)
            taken = maximum_bipartite_matching(graph, perm_type="row")[columns] == rows
        targets, weights = np.full(register, -1), np.zeros(register, values.dtype)
        targets[columns[taken]], weights[columns[taken]] = rows[taken], values[taken]
        targets[targets < 0] = np.setdiff1d(states, rows[taken])
        yield targets, weights
        rows, columns, values = rows[~taken], columns[~taken], values[~taken]
        taken = np.zeros(len(values), bool)
