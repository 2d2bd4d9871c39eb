"""What QSVT needs to know about a matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from hybridqml._inputs import Array, normalise
from hybridqml.circuits.encodings.combination import Encoding

_POWER_STEPS = 40


class Structure(ABC):
    """A square matrix that can be multiplied by and block-encoded."""

    size: int
    entries: int  # the work of one product
    is_complex: bool

    @property
    @abstractmethod
    def is_hermitian(self) -> bool:
        """Whether A = A†, to rounding."""

    @abstractmethod
    def times(self, vectors: Array, adjoint: bool = False) -> Array:
        """Return A or A† times a vector, or times a matrix's columns."""

    @abstractmethod
    def encoding(self) -> Encoding | None:
        """Return the block encoding, or `None` for a matrix of zeros."""

    @abstractmethod
    def floor(self) -> float:
        """Return a cheap lower bound on the smallest singular value. It may be 0 or less."""

    def pull_back(self, left: Array, right: Array) -> Array:
        """Return the gradient of A's numbers, where that of its entries is left · right†."""
        return np.asarray(left @ right.conj().T)

    def least_norm(self) -> float:
        """Return a lower bound on the largest singular value, by the power method."""
        vector, norm = normalise(np.random.default_rng(0).normal(size=self.size))
        for step in range(_POWER_STEPS):
            vector, norm = normalise(self.times(vector, adjoint=bool(step % 2)))
        return norm
