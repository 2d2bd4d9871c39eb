"""What can be asked about x, whichever block inverts the matrix."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, overload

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
    refuse_gradient,
    result_dtype,
)
from hybridqml._progress import progress_bar
from hybridqml.backend import Backend, Circuit, Sampler
from hybridqml.circuits import experiments
from hybridqml.circuits.gates import Wires, check_registers
from hybridqml.circuits.overlap import swap_circuit
from hybridqml.circuits.states import prepare
from hybridqml.errors import InputError, LimitError
from hybridqml.linalg import gradients, readout
from hybridqml.linalg.following import Current, Follower, frozen
from hybridqml.linalg.inverter import MAX_PASSES, Design, Inverter, Outcome, check_tol
from hybridqml.linalg.readout import Column
from hybridqml.linalg.results import Resources, Solution
from hybridqml.linalg.scaling import Scaling
from hybridqml.linalg.structures.operators import on_wires
from hybridqml.linalg.structures.reading import matrix_shape, structure_of, tensors_in

_SINGLE_PRECISION_TOL = 1e-6


class Solver(Follower):
    """A prepared matrix. A subclass sets the attributes below in `_prepare`.

    One run of an equilibrated system is not accurate in the user's units. So it is refined, and
    every question about it reads all of x.
    """

    error_bound = Current[float]()
    system_qubits = Current[int]()
    _inverter: Inverter
    _matrix: torch.Tensor  # a copy, or for a structure only its type of number
    _scaling: Scaling | None = None

    @property
    def column_scales(self) -> torch.Tensor:
        """Ones, unless A was equilibrated. `circuit` and `qasm` give x over these."""
        self._follow()
        return torch.tensor(self._scaling.columns if self._scaling else np.ones(self._shape[1]))

    def __init__(self, A: ArrayLike, tol: float, backend: Backend | None, amplify: bool) -> None:
        self._tol, self._sampler = check_tol(tol), Sampler(backend)
        self._max_passes = MAX_PASSES if amplify else 1
        self._adopt(A)

    def solve(self, b: ArrayLike) -> Solution:
        """Return x for a vector b, or for each column of a matrix.

        Raises:
            TooFewShotsError: Too few shots were accepted. The message says how many would do.
        """
        self._follow()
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
        self._follow()
        self._require_simulable()
        rhs = self._right_side(b)
        vector = self._like_solution(v, "v", rhs)
        value = self._measure_overlap(rhs, vector)
        if not (self._needs_grad or gradients.needs_grad(b, v)):
            return self._result(value, b, v)
        surrogate = gradients.inner(gradients.on_graph(v, vector), self._solve_on_graph(b, rhs))
        return self._result(gradients.with_gradient_of(surrogate, value), b, v)

    @overload
    def distance(self, b: ArrayLike, point: ArrayLike, *, method: str = ...) -> torch.Tensor: ...

    @overload
    def distance(
        self, b: ArrayLike, point: ArrayLike, *, method: str = ..., return_error: Literal[True]
    ) -> tuple[torch.Tensor, torch.Tensor]: ...

    def distance(
        self, b: ArrayLike, point: ArrayLike, *, method: str = "swap", return_error: bool = False
    ) -> torch.Tensor | tuple[torch.Tensor, torch.Tensor]:
        """Return √(2 − 2|⟨x|point⟩|) of the normalised vectors, by a SWAP test.

        The test cannot tell `point` from `-point`. With shots, small distances read as zero.
        `method="tomography"` resolves those: it reads all of x, then the correction for its
        residual, and compares classically. `return_error=True` returns its standard error too.
        """
        self._follow()
        self._require_simulable()
        rhs = self._right_side(b)
        vector = self._point(point, rhs)
        is_swap = one_of(method, "method", readout.DISTANCE_METHODS) == "swap"
        found = (self._measure_distance if is_swap else self._read_distance)(rhs, vector)
        distance = self._distance_on_graph(found.value, b, rhs, point, vector)
        return (distance, self._result(found.error, b, point)) if return_error else distance

    def _distance_on_graph(
        self, value: float, b: ArrayLike, rhs: Array, point: ArrayLike, vector: Array
    ) -> torch.Tensor:
        if not (self._needs_grad or gradients.needs_grad(b, point)):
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

        M may be a matrix or an operator, as A may. Its wires are matched to A's by their labels.
        """
        self._follow()
        self._require_simulable()
        rhs, unknowns = self._right_side(b, (1,)), self._shape[1]
        if matrix_shape(M := on_wires(M, self._wires, unknowns), "M") != (unknowns, unknowns):
            raise InputError(f"M must be {unknowns}×{unknowns}, to match the entries of x.")
        value = (self._read_mean if self._scaling else self._measure_mean)(rhs, M)
        tensors = tensors_in(M)
        if not (self._needs_grad or gradients.needs_grad(b, *tensors)):
            return self._result(value, b, *tensors)
        surrogate = gradients.quadratic_form(
            self._solve_on_graph(b, rhs), structure_of(M, "M"), tensors
        )
        surrogate = surrogate if isinstance(value, complex) else surrogate.real
        return self._result(gradients.with_gradient_of(surrogate, value), b, *tensors)

    def circuit(self, b: ArrayLike, point: ArrayLike = None) -> qml.QNode:
        """Return the full circuit as a QNode without arguments, for drawing and export.

        It returns the probabilities of all wires, in the order that `apply` takes them. With a
        `point`, the SWAP test of `distance` follows, and its control is the last wire read.
        """
        circuit = self._whole_circuit(b, point)
        return self._inverter.sampler.qnode(circuit)

    def qasm(self, b: ArrayLike, version: int = 2, *, point: ArrayLike = None) -> str:
        """Return `circuit(b, point)` as OpenQASM 2 or 3, with the gates that `resources` counts.

        They are U3 and CNOT gates with wire i on qubit i, or a Qiskit backend's own, routed.
        """
        circuit = self._whole_circuit(b, point)
        return self._inverter.sampler.qasm(circuit, version)

    def resources(self, b: ArrayLike, point: ArrayLike = None) -> Resources:
        """Count the qubits and gates of `circuit(b, point)`, without running it.

        A solution's own `resources` count its largest read-out circuit, which has one qubit more.
        """
        self._follow()
        return self._inverter.cost(self._design(self._right_side(b), point), 1, 0)

    def load(self, b: ArrayLike, system: Wires) -> None:
        """Prepare the normalised b on `system_qubits` wires in |0…0⟩, inside your own QNode."""
        check_registers(system=(system, self.system_qubits))
        refuse_gradient(b, "b", "Use solve, overlap or expectation, which are differentiable")
        self._check(self._scaled(rhs := self._right_side(b, (1,))))
        prepare(self._state(rhs), list(system))

    def _require_simulable(self) -> None:
        """Refuse to run a circuit that could be planned, but is too large."""

    def _read_column(self, rhs: Array, adjoint: bool) -> Column:
        """Solve for one vector, with A or with A†."""
        if self._scaling is None:
            return self._read_once(rhs, adjoint)
        scaling = self._scaling.adjoint() if adjoint else self._scaling
        return scaling.refine(partial(self._read_once, adjoint=adjoint), rhs, self._tol)

    def _read_once(self, rhs: Array, adjoint: bool) -> Column:
        self._check(rhs, adjoint)
        inverter = self._inverter.adjoint() if adjoint else self._inverter
        read = readout.read_vector(inverter, self._max_passes, rhs, self._is_complex(rhs))
        return Column(*read, self.error_bound)

    def _measure_overlap(self, rhs: Array, vector: Array) -> complex:
        if self._scaling:
            return np.vdot(vector, self._solve_array(rhs)).item()
        self._check(rhs)
        inverter, is_complex = self._inverter, self._is_complex(rhs, vector)
        state, norm = normalise(inverter.rows.load(rhs))
        reference, length = normalise(inverter.columns.load(vector))
        if not (norm and length):
            return 0j if is_complex else 0.0
        design = partial(experiments.overlap, state=state, reference=reference)
        measured, _ = readout.read_amplitudes(inverter, state, design, self._max_passes, is_complex)
        return measured.value.item() * (inverter.unit * norm) * length

    def _measure_distance(self, rhs: Array, vector: Array) -> readout.Estimate[float]:
        if self._scaling and rhs.any():
            columns = [column.x for column in self._read_columns(rhs)]
            x, norm = normalise(_joined([each.value for each in columns], rhs).ravel())
            (read,) = self._inverter.sampler.read([swap_circuit(x, normalise(vector.ravel())[0])])
            found = readout.distance_of(
                Outcome(read.frequencies, read.shots, Resources(), read.doubt)
            )
            spread = np.linalg.norm([each.error for each in columns]) / norm
            return replace(found, error=math.hypot(found.error, spread))
        self._check(rhs)
        outcome = self._inverter.run_amplified(self._swap_test(rhs, vector), self._max_passes)
        readout.require_accepted(self._inverter, outcome, readout.MIN_ACCEPTED)
        return readout.distance_of(outcome)

    def _read_distance(self, rhs: Array, vector: Array) -> readout.Estimate[float]:
        def read(column: Array) -> readout.Estimate[Array]:
            return self._read_column(column, adjoint=False).x

        return readout.distance_by_tomography(read, self._times, rhs, vector)

    def _read_mean(self, rhs: Array, M: ArrayLike) -> complex:
        x, observable = self._solve_array(rhs), structure_of(M, "M")
        value = complex(np.vdot(x, observable.times(x)))
        is_complex = self._is_complex(rhs) or observable.is_complex
        return value if is_complex and not observable.is_hermitian else value.real

    def _check(self, rhs: Array, adjoint: bool = False) -> None:
        """Refuse right-hand sides, in the circuit's units, that its block cannot be trusted on."""

    def _require_own_units(self, method: str) -> None:
        self._follow()
        if self._scaling:
            raise LimitError(
                f"A is ill-conditioned in its own units, so the circuit holds a rescaled copy, for "
                f"which {method} would mislead. Scale A's rows and columns to similar sizes first."
            )

    def _scaled(self, rhs: Array) -> Array:
        return (rhs.T * self._scaling.rows).T if self._scaling else rhs

    def _times(self, x: Array) -> Array:
        return np.asarray(self._matrix.numpy(force=True) @ x)

    @abstractmethod
    def _measure_mean(self, rhs: Array, M: ArrayLike) -> complex:
        """Return ⟨x|M|x⟩, as a float if M is Hermitian or all is real."""

    def _right_side(self, b: ArrayLike, ndim: tuple[int, ...] = (1, 2)) -> Array:
        check_rows(self._shape[0], b, ndim)
        return as_array(b, "b", ndim, allow_complex=True)

    def _like_solution(self, vector: ArrayLike, name: str, rhs: Array) -> Array:
        shape, wanted = check_shape(vector, name, (1, 2)), (self._shape[1], *rhs.shape[1:])
        if shape != wanted:
            raise InputError(f"{name} has shape {shape} but x has shape {wanted}. They must match.")
        return as_array(vector, name, (1, 2), allow_complex=True)

    def _state(self, rhs: Array) -> Array:
        state, norm = normalise(self._inverter.rows.load(self._scaled(rhs)))
        if norm == 0:
            raise InputError(readout.NO_STATE)
        return state

    def _point(self, point: ArrayLike, rhs: Array) -> Array:
        if not (vector := self._like_solution(point, "point", rhs)).any():
            raise InputError("point is zero, so it has no direction. Pass a non-zero vector.")
        return vector

    def _design(self, rhs: Array, point: ArrayLike) -> Design:
        if point is None:
            return partial(experiments.solution, state=self._state(rhs))
        return self._swap_test(rhs, self._point(point, rhs))

    def _swap_test(self, rhs: Array, vector: Array) -> Design:
        self._require_own_units("a SWAP test in the same circuit")
        placed = normalise(self._inverter.columns.place(vector))[0]
        return partial(experiments.swap, state=self._state(rhs), point=placed)

    def _whole_circuit(self, b: ArrayLike, point: ArrayLike) -> Circuit:
        self._follow()
        self._check(self._scaled(rhs := self._right_side(b)))
        return self._design(rhs, point)(self._inverter.block).circuit()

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
        tensors = tensors_in(self._source.now()) if self._source and self._needs_grad else []
        wanted = [True, gradients.needs_grad(*tensors)]
        return gradients.measured(x, partial(frozen(self)._pull_back, rhs, x, wanted), b, *tensors)

    def _pull_back(
        self, rhs: Array, x: Array, wanted: Sequence[bool], gradient: Array
    ) -> list[Array | None]:
        """Return the gradients of b, A and a ridge, if wanted (Golub and Pereyra, 1973).

        That of b is a solve with A†. A's takes up to two more if A is not square.
        """
        rows, columns, solve = self._inverter.rows, self._inverter.columns, self._solve_array
        b, x, g = (each.reshape(len(each), -1) for each in (rhs, x, gradient))
        u, (wants_matrix, wants_ridge) = solve(g, adjoint=True), [*wanted, False][1:3]
        for_matrix = for_ridge = None
        if wants_ridge or (wants_matrix and rows.basis is not None):
            twice = solve(u)
            for_ridge = np.array(-1.0 * np.vdot(twice, x).real)
        if wants_matrix:
            for_matrix = (
                self._words.pull_back(-1.0 * u, x) if self._words else -1.0 * u @ x.conj().T
            )
            if rows.basis is not None:
                for_matrix += rows.outside(b) @ twice.conj().T
            if columns.basis is not None:
                for_matrix += solve(x, adjoint=True) @ columns.outside(g).conj().T
        return [u.reshape(rhs.shape), for_matrix, for_ridge]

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


def warm_up(solver: Solver) -> None:
    """Do now the work that all of a solver's right-hand sides share."""
    solver._inverter.warm_up()


def backward_of(
    solver: Solver, b: ArrayLike, x: Array, wanted: Sequence[bool]
) -> Callable[[Array], list[Array | None]]:
    """Return the function from the gradient of x to the `wanted` ones of b, A and a ridge."""
    return partial(solver._pull_back, solver._right_side(b), x, wanted)


def check_rows(rows: int, b: ArrayLike, ndim: tuple[int, ...] = (1, 2)) -> None:
    """Refuse a right-hand side that does not fit a matrix with so many rows."""
    if (given := check_shape(b, "b", ndim)[0]) != rows:
        raise InputError(f"A has {rows} rows but b has {given}. They must match.")


def _joined(columns: list[Array], rhs: Array) -> Array:
    """Return the columns as a vector or a matrix, as `rhs` is."""
    return np.stack(columns, axis=1).reshape(-1, *rhs.shape[1:])
