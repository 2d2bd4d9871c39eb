"""The QSVT solver."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from hybridqml._inputs import (
    Array,
    ArrayLike,
    check_entries,
    normalise,
    qubits_for,
    real_number,
    refuse_gradient,
)
from hybridqml.backend import Backend, Circuit, Sampler, with_seed
from hybridqml.circuits import experiments
from hybridqml.circuits.encodings.combination import Encoding
from hybridqml.circuits.gates import Wire, Wires, check_registers
from hybridqml.circuits.hhl import Block
from hybridqml.errors import InputError, LimitError, argument, warn_accuracy
from hybridqml.linalg import gradients, readout
from hybridqml.linalg.following import Current
from hybridqml.linalg.hhl.embedding import least_squares_advice
from hybridqml.linalg.qsvt.gap import below_gap, can_search, find_gap, reaches_below
from hybridqml.linalg.qsvt.inverter import COUNT_INSTEAD, MAX_DEGREE, PolynomialInverter
from hybridqml.linalg.qsvt.polynomial import Reciprocal
from hybridqml.linalg.results import Resources
from hybridqml.linalg.scaling import Scaling, equilibrate
from hybridqml.linalg.solver import Solver
from hybridqml.linalg.structures.reading import matrix_shape, structure_of
from hybridqml.linalg.structures.sparse import SparseMatrix
from hybridqml.linalg.structures.structure import Structure

# A given kappa is widened by this factor, because users round it.
_ROUNDED_KAPPA = 1.02
USUAL_DEGREE = 20_000  # past it, equilibration is tried
_MAX_EQUILIBRATED = 2**20
_QUICK_SECONDS = 20
_NEEDS_KAPPA = (
    "QSVT needs A's condition number, and it is too large, or A too large, to search for. "
    "Pass it as "
    + argument("kappa")
    + ". That lets resources() count the cost, and a solve run if the circuit is short enough."
)


class _OutOfReachError(InputError, LimitError):
    """A is singular, or else too ill-conditioned to simulate. Which of them is not known."""


class _Plan(NamedTuple):
    structure: Structure
    encoding: Encoding
    polynomial: Reciprocal
    kappa: float | None  # if the polynomial relies on one


class QSVT(Solver):
    """Solve Ax = b by quantum singular value transformation, for a large structured A.

    The circuit is built from A's terms or entries. A is never made dense or factorised. One in
    mixed units is equilibrated. The circuit applies a polynomial p(σ) ≈ 1/σ to the singular values,
    so A may be indefinite, complex or not Hermitian. Building a solver simulates nothing, and
    `resources` works at any size.

    An operator's matrix is `qml.matrix` with sorted wires, or Qiskit's `to_matrix`. For a matrix
    that is given by its entries, the encoding's terms times the rows may be up to 2²⁶. Constant
    diagonals need no memory, if they come as a `dia_array` of `np.broadcast_to` values.

    Args:
        A: A square matrix: a PennyLane operator or a `SparsePauliOp` that is a sum of Pauli words,
            a SciPy or torch sparse matrix, or a dense one.
        tol: The largest ‖x − x_true‖ / ‖x_true‖ with exact probabilities, from 1e-7 to 1.
        kappa: The condition number of A, or more. By default it is bounded or searched for
            classically, by products with A. Each b is checked against it.
        backend: Where to run. The default gives exact probabilities on `qiskit.aer`.
        amplify: With shots, raise a low success probability by amplitude amplification.

    Attributes:
        degree: The degree of p, which is the number of queries to A's block encoding.
        normalisation: α, by which that encoding divides A.
        work_qubits: The size of the encoding's work register.
        system_qubits: The size of the register that holds b and x.
        error_bound: The bound on the relative error that p guarantees.

    Raises:
        InputError: `kappa` is too large to search for, or, in a solve, is too small for that b.
        LimitError: In a solve, the circuit is too large to simulate.

    Examples:
        >>> import pennylane as qml, hybridqml as hq
        >>> solver = hq.QSVT(3 * qml.I(0) + qml.X(0) @ qml.Z(1))
        >>> solver.solve([8, 0, 0, 0]).x.round(decimals=2)[::2]
        tensor([ 3., -1.], dtype=torch.float64)
    """

    degree, work_qubits, normalisation = Current[int](), Current[int](), Current[float]()
    _inverter: PolynomialInverter
    # `simulable_qsvt` sets these two.
    _deepest_search = MAX_DEGREE
    _must_run = False
    _is_loaded = False

    def __init__(
        self,
        A: ArrayLike,
        *,
        tol: float = 1e-3,
        kappa: float | None = None,
        backend: Backend | None = None,
        amplify: bool = False,
    ) -> None:
        refuse_gradient(kappa, "kappa")
        self._given_kappa = None if kappa is None else real_number(kappa, "kappa", 1)
        super().__init__(A, tol, backend, amplify)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_inverted": state["_structure"]} | state)

    def _prepare(self, A: ArrayLike) -> None:
        if self._shape[0] != self._shape[1]:
            advice = least_squares_advice(self._shape[1])
            raise InputError(f"QSVT needs a square A, not {self._shape}. " + advice)
        if gradients.needs_grad(A):
            check_entries(self._shape, "The gradient of A")
        self._structure, self._scaling = structure_of(A, "A"), None
        self._matrix = torch.zeros(
            0, dtype=torch.cdouble if self._structure.is_complex else torch.double
        )
        if self._must_run and not self._given_kappa and self._is_out_of_reach(self._structure):
            scaling = self._equilibration()
            if scaling is None or self._is_out_of_reach(SparseMatrix(scaling.matrix)):
                raise self._out_of_reach()
        plan = self._plan(self._structure, self._given_kappa, USUAL_DEGREE)
        if not plan or plan.polynomial.degree > USUAL_DEGREE:
            plan = self._equilibrated(plan) or plan
        if not (plan := plan or self._plan(self._structure, None, self._deepest_search)):
            if self._must_run and can_search(self._structure, self._reach(self._structure)[1]):
                raise self._out_of_reach()  # the search went as far as any kappa could
            raise InputError(_NEEDS_KAPPA + self._if_singular())
        self._inverted, encoding, polynomial, self._kappa = plan
        self._inverter = PolynomialInverter(encoding, self._shape[0], polynomial, self._sampler)
        self.degree, self.error_bound = polynomial.degree, self._inverter.error_bound
        self.work_qubits, self.system_qubits = encoding.work_qubits, encoding.system_qubits
        self.normalisation = encoding.normalisation

    def __repr__(self) -> str:
        return (
            f"QSVT(shape={self._shape}, degree={self.degree}, error_bound={self.error_bound:.2g})"
        )

    def resources(self, b: ArrayLike = None, point: ArrayLike = None) -> Resources:
        """Count the qubits and gates of `circuit(b)`, or of the block alone, without simulating.

        Loading b takes about two gates per entry. `kappa` gives the smallest singular value only
        once the largest is known. For a Pauli sum on more than 17 qubits their root mean square
        stands in for the largest, so the count errs high.
        """
        self._follow()
        return self._inverter.count(_bare_circuit) if b is None else super().resources(b, point)

    def load(self, b: ArrayLike, system: Wires) -> None:
        """Prepare the normalised b on `system_qubits` wires in |0…0⟩, inside your own QNode."""
        super().load(b, system)
        self._is_loaded = True

    def apply(self, ancilla: Wire, work: Wires, system: Wires) -> None:
        """Apply the QSVT block inside your own QNode, after `load`.

        Where `ancilla` then reads 1 and `work` reads 0, the first amplitudes of `system` are a
        positive multiple of x, and the rest are zero. For a state of your own, `kappa` must hold
        for all of A.
        """
        self._require_own_units("apply")
        check_registers(
            ancilla=([ancilla], 1),
            work=(work, self.work_qubits),
            system=(system, self.system_qubits),
        )
        is_loaded, self._is_loaded = self._is_loaded, False
        if self._kappa and not is_loaded:
            self._check(np.random.default_rng(0).normal(size=self._shape[0]))
        self._inverter.block.apply(ancilla, list(work), list(system))

    def _plan(self, structure: Structure, kappa: float | None, search: int) -> _Plan | None:
        """Bound the singular values by dominance or `kappa`, or else search up to this degree."""
        floor, search = structure.floor(), min(search, self._deepest_search)
        if not (floor > 0 or kappa or search):  # before the encoding, which can be slow
            return None
        encoding = _encoding_of(structure)
        scale, least = (
            encoding.normalisation,
            kappa and structure.least_norm() / (_ROUNDED_KAPPA * kappa),
        )
        if least and least > floor:
            gap = least / scale
        elif floor > 1e-13 * scale:
            gap, kappa = floor / scale, None
        elif gap := find_gap(structure, scale, math.log(2 / self._tol) / (search or 1)):
            kappa = structure.least_norm() / scale / gap
        else:
            return None
        return _Plan(structure, encoding, Reciprocal.within(self._tol, gap), kappa)

    def _equilibrated(self, plain: _Plan | None) -> _Plan | None:
        """Return the plan for a rescaled A, if that is much shorter and can be simulated."""
        if (scaling := self._equilibration()) is None:
            return None
        most = min(plain.polynomial.degree // 4, MAX_DEGREE) if plain else USUAL_DEGREE
        plan = self._plan(SparseMatrix(scaling.matrix), None, most)
        if not plan or plan.polynomial.degree > most:
            return None
        self._scaling = replace(scaling, floor=plan.polynomial.gap * plan.encoding.normalisation)
        return plan

    def _equilibration(self) -> Scaling | None:
        structure = self._structure
        if not isinstance(structure, SparseMatrix) or structure.size > _MAX_EQUILIBRATED:
            return None
        return equilibrate(structure.matrix, 0.0, least_squares=False)

    def _reach(self, structure: Structure) -> tuple[float, float]:
        """Return α, and the smallest singular value of A / α that a simulation could invert."""
        encoding, shortest = _encoding_of(structure), Reciprocal.within(self._tol, 1.0)
        inverter = PolynomialInverter(encoding, structure.size, shortest, self._sampler)
        inverter.require_width()
        return encoding.normalisation, self._least_gap(inverter)

    def _least_gap(self, inverter: PolynomialInverter) -> float:
        return math.tanh(math.acosh(1 / self._tol) / (inverter.most_degree() + 1))

    def _is_out_of_reach(self, structure: Structure) -> bool:
        """Return whether a quick look shows that bounding the condition number would be in vain."""
        if not isinstance(structure, SparseMatrix) and structure.floor() > 0:
            return False  # this bound is free, and no search follows
        return reaches_below(structure, *self._reach(structure))

    def _out_of_reach(self) -> _OutOfReachError:
        return _OutOfReachError(
            "A is singular, or so ill-conditioned that its QSVT is too long to simulate. Use a "
            f"better conditioned matrix, or a classical solver. {COUNT_INSTEAD}."
            + self._if_singular()
        )

    def _if_singular(self) -> str:
        return " A singular A needs least squares. " + least_squares_advice(self._shape[1])

    def _require_simulable(self) -> None:
        self._inverter.require_simulable()
        if self.error_bound > self._tol:
            warn_accuracy(f"At this degree, rounding allows an error of {self.error_bound:.2g}.")

    def _check(self, rhs: Array, adjoint: bool = False) -> None:
        """Refuse a b with weight below the gap, where even a little can hide a large error in x."""
        if self._kappa is None or not rhs.any():
            return
        gap = self._inverter.polynomial.gap
        if found := below_gap(self._inverted, self.normalisation, gap, rhs, adjoint):
            least = self._kappa * max(gap / max(found[1], 1e-16), 1)
            advice = "Pass a larger kappa, or none."
            if found[1] < self._least_gap(self._inverter):
                advice = "That is too large to simulate. Use a better conditioned matrix."
            raise InputError(
                argument("kappa", f"{self._kappa:g}", f"kappa={self._kappa:g}")
                + " is too small: the solution would leave a residual that it "
                f"does not allow. The condition number is at least {least:.3g}, "
                f"or A is singular. {advice}"
            )

    def _times(self, x: Array) -> Array:
        return self._structure.times(x, False)

    def _measure_mean(self, rhs: Array, M: ArrayLike) -> complex:
        observable = structure_of(M, "M")
        self._check(rhs)
        is_complex = (
            self._is_complex(rhs) or observable.is_complex
        ) and not observable.is_hermitian
        (state, norm), encoding = normalise(self._inverter.rows.load(rhs)), observable.encoding()
        if encoding is None or norm == 0:
            return 0j if is_complex else 0.0
        design = partial(experiments.mean, state=state, observable=encoding)
        value = readout.read_mean(self._inverter, design, self._max_passes, is_complex)
        scale = self._inverter.unit * norm
        return value * encoding.normalisation * scale * scale


def simulable_qsvt(
    A: ArrayLike,
    *,
    backend: Backend,
    deepest_search: int = MAX_DEGREE,
    must_run: bool = False,
    **options: Any,
) -> QSVT:
    """Return a `QSVT` that can be simulated, or else raise.

    Args:
        A: The matrix.
        backend: Where to run.
        deepest_search: The highest degree up to which A's condition number is searched for.
        must_run: No other solver will be tried, so refuse an A that is out of reach before the
            search, and say why.
        **options: The others of `QSVT`.
    """
    # The shape alone can rule it out, before A is read. A copy leaves the user's shots alone.
    fewest = qubits_for(matrix_shape(A, "A")[0]) + 3
    Sampler(with_seed(backend, 0)).require(fewest, "Even the smallest QSVT of A", COUNT_INSTEAD)
    solver = QSVT.__new__(QSVT)
    solver._deepest_search, solver._must_run = deepest_search, must_run
    QSVT.__init__(solver, A, backend=backend, **options)
    solver._inverter.require_simulable()
    return solver


def is_short(solver: QSVT) -> bool:
    """Return whether it runs in seconds, or has a usual degree that no search had to find."""
    if solver._inverter.seconds() < _QUICK_SECONDS:
        return True
    is_bounded = solver._given_kappa is not None or solver._kappa is None
    return is_bounded and solver.degree <= USUAL_DEGREE


def _encoding_of(structure: Structure) -> Encoding:
    if (encoding := structure.encoding()) is None:
        raise InputError("A is zero, so it is singular. Pass an invertible matrix.")
    return encoding


def _bare_circuit(block: Block) -> Circuit:
    work = range(1, 1 + block.clock_qubits)
    system = range(work.stop, work.stop + block.system_qubits)
    return Circuit(partial(block.apply, 0, work, system), system.stop, range(system.stop))
