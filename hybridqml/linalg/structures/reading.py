"""From a user's matrix or operator to its structure."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import torch

from hybridqml._inputs import ArrayLike, as_array, check_entries, check_shape
from hybridqml.errors import InputError
from hybridqml.linalg.structures.paulis import OPERATORS, PauliSum
from hybridqml.linalg.structures.sparse import ConstantBands, SparseMatrix
from hybridqml.linalg.structures.structure import Structure


def is_operator(value: ArrayLike) -> bool:
    """Return whether this is an operator of PennyLane or Qiskit."""
    return isinstance(value, OPERATORS)


def tensors_in(value: ArrayLike) -> list[torch.Tensor]:
    """Return the tensors that a matrix is made of."""
    return [value] if isinstance(value, torch.Tensor) else []


def matrix_shape(value: ArrayLike, name: str) -> tuple[int, ...]:
    """Return the shape of a matrix or an operator, without copying it."""
    if is_operator(value):
        return (PauliSum(value, name).size,) * 2
    return check_shape(value, name, (2,))


def as_dense(value: ArrayLike, name: str) -> np.ndarray:
    """Return a finite copy of a matrix, or of an operator's."""
    if not is_operator(value):
        return as_array(value, name, (2,), allow_complex=True)
    check_entries(matrix_shape(value, name), name)
    operator = PauliSum(value, name)
    return operator.times(np.eye(operator.size))


def structure_of(value: ArrayLike, name: str) -> Structure:
    """Return the structure of a square matrix or an operator."""
    if is_operator(value):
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
