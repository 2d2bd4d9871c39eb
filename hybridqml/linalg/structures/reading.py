"""From a user's matrix or operator to its structure."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import torch

from hybridqml._inputs import ArrayLike, as_array, check_entries, check_shape
from hybridqml.errors import InputError
from hybridqml.linalg.structures.operators import (
    as_matrix,
    is_pauli_sum,
    parts_of,
    qubits_of,
    words_of,
)
from hybridqml.linalg.structures.paulis import PauliSum
from hybridqml.linalg.structures.sparse import ConstantBands, SparseMatrix
from hybridqml.linalg.structures.structure import Structure


def tensors_in(value: ArrayLike) -> list[torch.Tensor]:
    """Return the tensor that a matrix is made of, if any. A Pauli sum's is its coefficients."""
    if parts_of(value) and is_pauli_sum(value):
        factors = [each for _, each in words_of(value)]
        like = next(filter(torch.is_tensor, factors))
        return [torch.stack([like.new_zeros(()) + each for each in factors])]
    value = as_matrix(value, "The operator") if parts_of(value) else value
    return [value] if isinstance(value, torch.Tensor) else []


def matrix_shape(value: ArrayLike, name: str) -> tuple[int, ...]:
    """Return the shape of a matrix or an operator, without copying it."""
    if qubits := qubits_of(value, name):
        return (2**qubits,) * 2
    return check_shape(as_matrix(value, name), name, (2,))


def as_dense(value: ArrayLike, name: str) -> np.ndarray:
    """Return a finite copy of a matrix, or of an operator's."""
    if not is_pauli_sum(value):
        return as_array(as_matrix(value, name), name, (2,), allow_complex=True)
    check_entries(matrix_shape(value, name), name)
    operator = PauliSum(value, name)
    return operator.times(np.eye(operator.size, dtype=complex if operator.is_complex else float))


def structure_of(value: ArrayLike, name: str) -> Structure:
    """Return the structure of a square matrix or an operator."""
    if is_pauli_sum(value):
        return PauliSum(value, name)
    if isinstance(value, torch.Tensor) and value.layout != torch.strided:
        listed = value.detach().cpu().to_sparse_coo().coalesce()
        wide = listed.values().to(torch.complex128 if value.is_complex() else torch.float64)
        value = scipy.sparse.coo_array((wide.numpy(), listed.indices().numpy()), tuple(value.shape))
    if not scipy.sparse.issparse(value):
        return SparseMatrix(scipy.sparse.csr_array(as_dense(value, name)))
    size = value.shape[0]
    if value.format == "dia" and value.data.strides[1] == 0 and value.data.shape[1] >= size:
        values = as_array(value.data[:, 0], name, (1,), allow_complex=True).tolist()
        return ConstantBands(dict(zip(value.offsets.tolist(), values, strict=True)), size)
    check_entries((size,), f"The diagonal of {name}")
    # Widening first keeps repeated small integers from overflowing when they are added.
    matrix = scipy.sparse.csr_array(value.astype(complex if value.dtype.kind == "c" else float))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{name} holds NaN or an infinite value. Remove or fill in that entry.")
    return SparseMatrix(matrix)
