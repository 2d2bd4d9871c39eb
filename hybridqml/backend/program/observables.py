"""Observables as Pauli words, and the gradients of their own coefficients."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, VarianceMP
from pennylane.pauli import PauliSentence, PauliWord

from hybridqml._inputs import Array
from hybridqml.backend.program.frameworks import is_finite, is_numpy, is_real
from hybridqml.backend.program.refusal import not_supported

_MOST_WIRES_AS_WORDS = 6
_MOST_WIRES_AS_MATRIX = 12

Combine = Callable[[Sequence[Any]], Any]


def summands(observable: Any) -> tuple[dict[PauliWord, float], list[tuple[float, Any]]]:
    """Return a sum's Pauli words with their coefficients, and its other terms."""
    words: dict[PauliWord, complex] = {}
    others = []
    is_sum = observable.pauli_rep is None and isinstance(observable, qml.ops.Sum | qml.ops.SProd)
    terms = zip(*observable.terms(), strict=True) if is_sum else [(1.0, observable)]
    for factor, term in terms:
        if term.pauli_rep is None:
            if not (term.is_verified_hermitian and is_real(factor)):  # as in A @ B + B @ A
                return {}, [(1.0, observable)]
            others.append((float(np.real(factor)), term))
            continue
        for word, coefficient in term.pauli_rep.items():
            words[word] = words.get(word, 0.0) + factor * coefficient
    real = dict(zip(words, _real(np.array(list(words.values()))).tolist(), strict=True))
    return (real if real or others else {PauliWord({}): 0.0}), others


def own_groups(observable: Any) -> list[tuple[PauliWord, ...]]:
    """Return the Pauli words in each group of a sum that has `grouping_indices`."""
    if not (groups := getattr(observable, "grouping_indices", None)):
        return []
    if isinstance(observable, qml.ops.LinearCombination) or observable.pauli_rep is None:
        terms = [term.pauli_rep or () for term in observable.terms()[1]]
    else:  # these are its terms, which are slow to build
        terms = [[word] for word in observable.pauli_rep]
    return [tuple(word for index in group for word in terms[index] if word) for group in groups]


def diagonalised(observable: Any) -> tuple[list[Any], Array]:
    """Return the gates that diagonalise an observable, and then its value for each outcome."""
    if not all(map(is_finite, observable.data)):
        raise not_supported(f"NaN or an infinite value in {observable.name}", "Check the inputs.")
    is_simple = not getattr(observable, "has_overlapping_wires", False)
    if not (is_simple and observable.has_diagonalizing_gates):
        matrix = _matrix_of(observable, _MOST_WIRES_AS_MATRIX)
        _real(1j * np.abs(matrix - matrix.conj().T))  # eigh would read only one triangle
        observable = qml.Hermitian(matrix, observable.wires)
    return observable.diagonalizing_gates(), _real(observable.eigvals())


def has_batch(observable: Any) -> bool:
    """Return whether some coefficient has a value for each row."""
    if isinstance(observable, qml.ops.SProd):
        return qml.math.ndim(observable.scalar) > 0 or has_batch(observable.base)
    is_composite = isinstance(observable, qml.ops.CompositeOp)
    return is_composite and any(map(has_batch, observable.operands))


def is_read_otherwise_if_trained(measurement: Any) -> bool:
    """Return whether `as_fixed_words` could replace a basis of the observable's own."""
    if not isinstance(measurement, ExpectationMP | VarianceMP):
        return False
    words, others = summands(measurement.obs)
    if others:
        is_small = all(len(term.wires) <= _MOST_WIRES_AS_WORDS for _, term in others)
        return is_small and not isinstance(measurement.obs, qml.Projector | qml.SparseHamiltonian)
    return isinstance(measurement, VarianceMP) and not share_a_basis(words)


def share_a_basis(words: Iterable[PauliWord]) -> bool:
    """Return whether the words commute qubit by qubit."""
    axes: dict[Any, str] = {}
    return all(axes.setdefault(w, axis) == axis for word in words for w, axis in word.items())


def as_fixed_words(measurement: Any) -> tuple[list[Any], Combine]:
    """Return expectations without coefficients, and how torch or autograd is to combine them."""
    if not isinstance(measurement, ExpectationMP | VarianceMP):
        raise not_supported(
            f"A trained or batched observable in {type(measurement).__name__}",
            "Use qml.expval or qml.var.",
        )
    first = sentence_of(measurement.obs)
    second = first @ first if isinstance(measurement, VarianceMP) else PauliSentence({})
    words = list(dict.fromkeys([*first, *second]))

    def combine(values: Sequence[Any]) -> Any:
        value_of = dict(zip(words, values, strict=False))
        mean, square = (
            sum(_real(c) * value_of[word] for word, c in sentence.items())
            for sentence in (first, second)
        )
        return square - mean**2 if second else mean

    expectations = [qml.expval(word.operation(measurement.wires[:1])) for word in words]
    if groups := own_groups(measurement.obs):  # a sum that is not used carries the user's groups
        terms = [word.operation() for group in groups for word in group]
        carrier, places = qml.Hamiltonian(np.ones(len(terms)), terms), iter(range(len(terms)))
        carrier.grouping_indices = [[next(places) for _ in group] for group in groups]
        expectations.append(qml.expval(carrier))
    return expectations, combine


def sentence_of(observable: Any) -> PauliSentence:
    """Read the coefficients anew. PennyLane's own forms go stale, and drop those that are zero."""
    if isinstance(observable, qml.ops.LinearCombination):
        scaled = map(_scaled, map(sentence_of, observable.ops), observable.coeffs)
        return reduce(operator.add, scaled, PauliSentence({}))
    if isinstance(observable, qml.ops.SProd):
        return _scaled(sentence_of(observable.base), observable.scalar)
    if isinstance(observable, qml.ops.Sum | qml.ops.Prod):
        join = operator.add if isinstance(observable, qml.ops.Sum) else operator.matmul
        return reduce(join, map(sentence_of, observable.operands))
    if observable.pauli_rep is not None and not observable.data:
        return observable.pauli_rep
    matrix, wires = _matrix_of(observable, _MOST_WIRES_AS_WORDS), observable.wires
    letters = product("IXYZ", repeat=len(wires))
    words = (PauliWord(dict(zip(wires, each, strict=True))) for each in letters)
    duals = {word: word.to_mat(wires).T / len(matrix) for word in words}
    terms = {w: qml.math.sum(matrix * qml.math.convert_like(m, matrix)) for w, m in duals.items()}
    return PauliSentence({w: c for w, c in terms.items() if not is_numpy(c) or abs(c) > 1e-15})


def _real(values: Any) -> Any:
    if not is_real(values):
        raise not_supported(
            "An observable that is not Hermitian", "Measure its two Hermitian parts separately."
        )
    return values if isinstance(values, float) else qml.math.real(values)


def _scaled(sentence: PauliSentence, factor: Any) -> PauliSentence:
    return PauliSentence({word: factor * coefficient for word, coefficient in sentence.items()})


def _matrix_of(observable: Any, most_wires: int) -> Any:
    if len(observable.wires) > most_wires:
        raise not_supported(
            f"Measuring {observable.name} this way on over {most_wires} wires",
            "Take the expectation of a sum of Pauli words instead.",
        )
    if not (observable.has_matrix or observable.has_sparse_matrix):
        raise not_supported(f"The observable {observable.name}", "Pass it as qml.Hermitian.")
    return observable.matrix() if observable.has_matrix else observable.sparse_matrix().toarray()
