"""Sums of Pauli words, from PennyLane and from Qiskit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from hybridqml._inputs import Array, as_numbers, normalise
from hybridqml.circuits.encodings.paulis import PauliEncoding
from hybridqml.errors import InputError
from hybridqml.linalg.structures.operators import qubits_of, words_of
from hybridqml.linalg.structures.structure import Structure

_MAX_PROBED_QUBITS = 17


class PauliSum(Structure):
    """An operator's matrix: `qml.matrix` with sorted wires, or Qiskit's `to_matrix`."""

    def __init__(self, operator: Any, name: str) -> None:
        self.qubits, totals = qubits_of(operator, name) or 0, defaultdict[str, complex](complex)
        terms = words_of(operator)
        self._words = [word for word, _ in terms]
        for word, coefficient in terms:
            totals[word] += _number(coefficient, name)
        self._terms = {word: total for word, total in totals.items() if total}
        self.size = 2**self.qubits
        self.entries = self.size * len(self._terms)
        self.is_complex = any(_factor(*term).imag for term in self._terms.items()) or any(
            torch.is_tensor(c) and c.requires_grad and (c.is_complex() or word.count("Y") % 2)
            for word, c in terms  # a trained imaginary part may leave zero
        )

    @property
    def is_hermitian(self) -> bool:
        """Whether every coefficient is real."""
        return not any(coefficient.imag for coefficient in self._terms.values())

    def times(self, vectors: Array, adjoint: bool = False) -> Array:
        """Return A or A† times a vector, or times a matrix's columns."""
        return self._times(self._terms, vectors, adjoint)

    def pull_back(self, left: Array, right: Array) -> Array:
        """Return the gradient of the words' coefficients, where the matrix's is left · right†."""
        return np.array(
            [np.vdot(self._times({word: 1}, right, False), left) for word in self._words]
        )

    def _times(self, terms: Mapping[str, complex], vectors: Array, adjoint: bool) -> Array:
        is_complex = any(_factor(*term).imag for term in terms.items())
        tensor = vectors.reshape(*[2] * self.qubits, -1)
        total = np.zeros(tensor.shape, complex if is_complex else vectors.dtype)
        for word, coefficient in terms.items():
            factor = _factor(word, coefficient.conjugate() if adjoint else coefficient)
            term = tensor * (factor if is_complex else factor.real)
            for axis in (axis for axis, letter in enumerate(word) if letter in "YZ"):
                term.swapaxes(0, axis)[1] *= -1
            total += np.flip(
                term, tuple(axis for axis, letter in enumerate(word) if letter in "XY")
            )
        return total.reshape(vectors.shape)

    def encoding(self) -> PauliEncoding | None:
        """Return the block encoding, or `None` for a matrix of zeros."""
        return PauliEncoding(self._terms) if self._terms else None

    def floor(self) -> float:
        """Return how far the largest coefficient outweighs all the others."""
        sizes = np.abs(list(self._terms.values()))
        return float(2 * sizes.max(initial=0) - sizes.sum())

    def least_norm(self) -> float:
        """Return a lower bound on the largest singular value. Their mean square needs no vector."""
        typical = normalise(np.array(list(self._terms.values())))[1]
        return typical if self.qubits > _MAX_PROBED_QUBITS else max(typical, super().least_norm())


def _number(coefficient: Any, name: str) -> complex:
    if torch.is_tensor(coefficient) and not coefficient.ndim:
        coefficient = as_numbers(coefficient, name)
    try:
        value = complex(coefficient)
    except (TypeError, ValueError, RuntimeError):
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"{name} has the coefficient {coefficient}. Each must be a finite number.")
    return value


def _factor(word: str, coefficient: complex) -> complex:
    """Return a term's coefficient once each Y is written as i · XZ."""
    return coefficient * (1, 1j, -1, -1j)[word.count("Y") % 4]
