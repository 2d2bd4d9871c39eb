"""What can be asked about x, whichever block inverts the matrix."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np
import pennylane as qml
import torch

from hybridqml._inputs import (
    Array,
    ArrayLike,
    as_array,
    check_shape,
    normalise,
    one_of,
    result_dtype,
)
from hybridqml._progress import progress_bar
from hybridqml.backend import Circuit
from hybridqml.circuits import experiments
from hybridqml.circuits.gates import Wires, check_registers
from hybridqml.circuits.states import prepare
from hybridqml.errors import InputError, LimitError
from hybridqml.linalg import gradients, readout
from hybridqml.linalg.inverter import MAX_PASSES, Inverter, check_tol
from hybridqml.linalg.results import Resources, Solution
from hybridqml.linalg.structures.reading import matrix_shape, structure_of

_SINGLE_PRECISION_TOL = 1e-6


@dataclass(frozen=True)
class Column:
    """x for one right-hand side. The fields are as in `Solution`."""

    x: readout.Estimate[Array]
    success_probability: float
    error_bound: float
    classical_factor: bool = False


class Solver(ABC):
    """A prepared matrix. A subclass sets the attributes below."""

    error_bound: float
    system_qubits: int
    _inverter: Inverter
    _matrix: torch.Tensor  # for autograd, and to say whether A is complex

    def __init__(self, A: ArrayLike, shape: tuple[int, ...], tol: float, amplify: bool) -> None:
        self._shape, self._tol = shape, check_tol(tol)
        self._max_passes = MAX_PASSES if amplify else 1
        self._dtype_witness = torch.empty(0, dtype=A.dtype) if isinstance(A, torch.Tensor) else None

    def solve(self, b: ArrayLike) -> Solution:
        """Return x for a vector b, or for each column of a matrix.

        Raises:
            TooFewShotsError: Too few shots were accepted. The message says how many would do.
        """
        self._require_simulable()
        rhs = self._right_side(b)
        columns = self._read_columns(rhs)
        x = self._result(self._attach(_joined([c.x.value for c in columns], rhs), b, rhs), b)
        real = x.dtype.to_real()
        probabilities = torch.tensor([c.success_probability for c in columns], dtype=real)
        bias = None
        if self._inverter.sampler.target.is_noisy:
            biases = [0 * c.x.error if c.x.bias is None else c.x.bias for c in columns]
            bias = torch.tensor(_joined(biases, rhs), dtype=real)
        return Solution(
            x=x,
            success_probability=probabilities.reshape(rhs.shape[1:]),
            error_bound=max(c.error_bound for c in columns) + torch.finfo(real).eps / 2,
            standard_error=torch.tensor(_joined([c.x.error for c in columns], rhs), dtype=real),
            resources=sum((c.x.resources for c in columns), Resources()),
            classical_factor=any(c.classical_factor for c in columns),
            bias=bias,
            method=self._inverter.method,
        )

    def overlap(self, b: ArrayLike, v: ArrayLike) -> torch.Tensor:
        """Return ⟨v, x⟩ = Σ conj(v) · x, with sign and scale, without reading x out."""
        self._require_simulable()
        rhs = self._right_side(b)
        vector = self._like_solution(v, "v", rhs)
        value = self._measure_overlap(rhs, vector)
        if not gradients.needs_grad(self._matrix, b, v):
            return self._result(value, b, v)
        surrogate = gradients.inner(gradients.on_graph(v, vector), self._solve_on_graph(b, rhs))
        return self._result(gradients.with_gradient_of(surrogate, value), b, v)

    def distance(self, b: ArrayLike, point: ArrayLike, *, method: str = "swap") -> torch.Tensor:
        """Return √(2 − 2|⟨x|point⟩|) of the normalised vectors, by a SWAP test.

        The test cannot tell `point` from `-point`. With shots, small distances read as zero.
        `method="tomography"` resolves those: it reads all of x, then the correction for its
        residual, and compares classically.
        """
        self._require_simulable()
        rhs = self._right_side(b)
        vector = self._like_solution(point, "point", rhs)
        if not vector.any():
            raise InputError("point is zero, so it has no direction. Pass a non-zero vector.")
        is_swap = one_of(method, "method", readout.DISTANCE_METHODS) == "swap"
        value = (self._measure_distance if is_swap else self._read_distance)(rhs, vector)
        if not gradients.needs_grad(self._matrix, b, point):
            return self._result(value, b, point)
        x, target = self._solve_on_graph(b, rhs), gradients.on_graph(point, vector)
        cosine = np.vdot(normalise(x.numpy(force=True))[0], normalise(vector)[0]).item()
        # The distance has a cusp at each end of its range; zero is a valid subgradient there.
        steepness = 2 * value * (1 - value**2 / 2)
        slope = -1 / steepness if steepness > 1e-6 else 0.0
        surrogate = slope * gradients.fidelity(x, target, cosine)
        return self._result(gradients.with_gradient_of(surrogate, value), b, point)

    def expectation(self, b: ArrayLike, M: ArrayLike) -> torch.Tensor:
        """Return ⟨x|M|x⟩, with the scale of x. It is real if M is Hermitian or all is real.

        M may be a matrix or an operator, as A may.
        """
        self._require_simulable()
        rhs, unknowns = self._right_side(b, (1,)), self._shape[1]
        if matrix_shape(M, "M") != (unknowns, unknowns):
            raise InputError(f"M must be {unknowns}×{unknowns}, to match the entries of x.")
        value = self._measure_mean(rhs, M)
        if not gradients.needs_grad(self._matrix, b, M):
            return self._result(value, b, M)
        x = self._solve_on_graph(b, rhs)
        surrogate = gradients.quadratic_form(x, M, structure_of(M, "M").times)
        surrogate = surrogate if isinstance(value, complex) else surrogate.real
        return self._result(gradients.with_gradient_of(surrogate, value), b, M)

    def circuit(self, b: ArrayLike) -> qml.QNode:
        """Return the full circuit as a QNode without arguments, for drawing and export.

        It returns the probabilities of all wires, in the order that `apply` takes them.
        """
        return self._inverter.sampler.qnode(self._plain_circuit(b))

    def qasm(self, b: ArrayLike, version: int = 2) -> str:
        """Return `circuit(b)` as OpenQASM 2 or 3, with the gates that `resources(b)` counts.

        They are U3 and CNOT gates with wire i on qubit i, or a Qiskit backend's own, routed.
        """
        return self._inverter.sampler.qasm(self._plain_circuit(b), version)

    def resources(self, b: ArrayLike) -> Resources:
        """Count the qubits and gates of `circuit(b)`, without running it."""
        design = partial(experiments.solution, state=self._state(self._right_side(b)))
        return self._inverter._cost(design, 1, 0)

    def load(self, b: ArrayLike, system: Wires) -> None:
        """Prepare the normalised b on `system_qubits` wires in |0…0⟩, inside your own QNode."""
        check_registers(system=(system, self.system_qubits))
        prepare(self._state(self._right_side(b, (1,))), list(system))

    def _require_simulable(self) -> None:  # noqa: B027
        """Refuse to run a circuit that could be planned, but is too large."""

    def _read_column(self, rhs: Array, adjoint: bool) -> Column:
        """Solve for one vector, with A or with A†."""
        inverter = self._inverter.adjoint() if adjoint else self._inverter
        read = readout.read_vector(inverter, self._max_passes, rhs, self._is_complex(rhs))
        return Column(*read, self.error_bound)

    def _measure_overlap(self, rhs: Array, vector: Array) -> complex:
        inverter, is_complex = self._inverter, self._is_complex(rhs, vector)
        state, norm = normalise(inverter.rows.load(rhs))
        reference, length = normalise(inverter.columns.load(vector))
        if not (norm and length):
            return 0j if is_complex else 0.0
        design = partial(experiments.overlap, state=state, reference=reference)
        measured, _ = readout.read_amplitudes(inverter, state, design, self._max_passes, is_complex)
        return measured.value.item() * (inverter.unit * norm) * length

    def _measure_distance(self, rhs: Array, vector: Array) -> float:
        point = normalise(self._inverter.columns.place(vector))[0]
        design = partial(experiments.swap, state=self._state(rhs), point=point)
        outcome = self._inverter.run_amplified(design, self._max_passes)
        readout.require_accepted(self._inverter, outcome, readout.MIN_ACCEPTED)
        return readout.distance_of(outcome).value

    def _read_distance(self, rhs: Array, vector: Array) -> float:
        def read(column: Array) -> readout.Estimate[Array]:
            return self._read_column(column, adjoint=False).x

        return readout.distance_by_tomography(read, self._times, rhs, vector).value

    def _times(self, x: Array) -> Array:
        return np.asarray(self._matrix.numpy(force=True) @ x)

    @abstractmethod
    def _measure_mean(self, rhs: Array, M: ArrayLike) -> complex:
        """Return ⟨x|M|x⟩, as a float if M is Hermitian or all is real."""

    def _right_side(self, b: ArrayLike, ndim: tuple[int, ...] = (1, 2)) -> Array:
        rows = check_shape(b, "b", ndim)[0]
        if rows != self._shape[0]:
            raise InputError(f"A has {self._shape[0]} rows but b has {rows}. They must match.")
        return as_array(b, "b", ndim, allow_complex=True)

    def _like_solution(self, vector: ArrayLike, name: str, rhs: Array) -> Array:
        shape, wanted = check_shape(vector, name, (1, 2)), (self._shape[1], *rhs.shape[1:])
        if shape != wanted:
            raise InputError(f"{name} has shape {shape} but x has shape {wanted}. They must match.")
        return as_array(vector, name, (1, 2), allow_complex=True)

    def _state(self, rhs: Array) -> Array:
        state, norm = normalise(self._inverter.rows.load(rhs))
        if norm == 0:
            raise InputError(readout.NO_STATE)
        return state

    def _plain_circuit(self, b: ArrayLike) -> Circuit:
        state = self._state(self._right_side(b))
        return experiments.solution(self._inverter.block, state).circuit()

    def _is_complex(self, *arrays: Array) -> bool:
        return self._matrix.is_complex() or any(np.iscomplexobj(array) for array in arrays)

    def _read_columns(self, rhs: Array, adjoint: bool = False) -> list[Column]:
        columns = rhs.reshape(len(rhs), -1).T
        with progress_bar("Solving", len(columns), "column", columns) as bar:
            return [self._read_column(column, adjoint) for column in bar]

    def _solve_array(self, rhs: Array, adjoint: bool = False) -> Array:
        return _joined([column.x.value for column in self._read_columns(rhs, adjoint)], rhs)

    def _solve_on_graph(self, b: ArrayLike, rhs: Array) -> torch.Tensor:
        return self._attach(self._solve_array(rhs), b, rhs)

    def _attach(self, x: Array, b: ArrayLike, rhs: Array) -> torch.Tensor:
        inputs = self._matrix, gradients.on_graph(b, rhs)
        attached: torch.Tensor = gradients.PseudoInverse.apply(
            *inputs, x, self._inverter, self._solve_array
        )
        return attached

    def _result(self, value: torch.Tensor | Array | complex, *inputs: ArrayLike) -> torch.Tensor:
        tensor = value if isinstance(value, torch.Tensor) else torch.from_numpy(np.asarray(value))
        size = float(tensor.detach().abs().max()) if tensor.numel() else 0.0
        if not math.isfinite(size):
            raise LimitError(readout.OVERFLOW)
        if self._tol < _SINGLE_PRECISION_TOL or (size and not 1e-30 < size < 1e30):
            return tensor
        sources = self._dtype_sources(*inputs)
        return tensor.to(result_dtype(*sources, is_complex=tensor.is_complex()))

    def _dtype_sources(self, *inputs: ArrayLike) -> tuple[ArrayLike, ...]:
        return (self._dtype_witness, *inputs)


def _joined(columns: list[Array], rhs: Array) -> Array:
    """Return the columns as a vector or a matrix, as `rhs` is."""
    return np.stack(columns, axis=1).reshape(-1, *rhs.shape[1:])
