"""The QSVT solver."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch

from hybridqml._inputs import (
    Array,
    ArrayLike,
    check_entries,
    normalise,
    real_number,
    refuse_gradient,
)
from hybridqml.backend import Backend, Circuit
from hybridqml.circuits import experiments
from hybridqml.circuits.gates import Wire, Wires, check_registers
from hybridqml.circuits.hhl import Block
from hybridqml.errors import InputError, argument, warn_accuracy
from hybridqml.linalg import gradients, readout
from hybridqml.linalg.qsvt.inverter import PolynomialInverter
from hybridqml.linalg.qsvt.polynomial import Reciprocal
from hybridqml.linalg.results import Resources
from hybridqml.linalg.solver import Column, Current, Solver
from hybridqml.linalg.structures.reading import structure_of

_ROUNDED_KAPPA = 1.02  # people round it
_CHECK_TOL = 1e-9
_NEEDS_KAPPA = (
    "QSVT needs A's condition number, and no term or diagonal dominates enough to bound it. "
    "Pass it as "
    + argument("kappa")
    + "; too large a value only costs time. If A is zero or singular, use least squares."
)


class QSVT(Solver):
    """Solve Ax = b by quantum singular value transformation, for a large structured A.

    The circuit is built from A's terms or entries. A is never made dense, factorised or solved
    with. It applies a polynomial p(σ) ≈ 1/σ to the singular values, so A may be indefinite, complex
    or not Hermitian. Building a solver simulates nothing, and `resources` works at any size.

    Args:
        A: A square matrix: a PennyLane operator or a `SparsePauliOp` that is a sum of Pauli words,
            a SciPy or torch sparse matrix, or a dense one.
        tol: The largest ‖x − x_true‖ / ‖x_true‖ with exact probabilities, from 1e-7 to 1.
        kappa: The condition number of A, or more. It may be left out where one Pauli word or the
            diagonal outweighs the rest. Each b is checked against it.
        backend: Where to run. The default gives exact probabilities on `qiskit.aer`.
        amplify: With shots, raise a low success probability by amplitude amplification.

    Attributes:
        degree: The degree of p, which is the number of queries to A's block encoding.
        normalisation: α, by which that encoding divides A.
        work_qubits: The size of the encoding's work register.
        system_qubits: The size of the register that holds b and x.
        error_bound: The bound on the relative error that p guarantees.

    Raises:
        InputError: `kappa` is needed, or, in a solve, is too small for that b.
        LimitError: In a solve, the circuit is too large to simulate.

    Examples:
        >>> import pennylane as qml, hybridqml as hq
        >>> solver = hq.QSVT(3 * qml.I(0) + qml.X(0) @ qml.Z(1))
        >>> solver.solve([8, 0, 0, 0]).x.round(decimals=2)[::2]
        tensor([ 3., -1.], dtype=torch.float64)
    """

    degree, work_qubits, normalisation = Current[int](), Current[int](), Current[float]()
    _inverter: PolynomialInverter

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

    def _prepare(self, A: ArrayLike) -> None:
        if self._shape[0] != self._shape[1]:
            raise InputError(f"QSVT needs a square A, not {self._shape}. Use hybridqml.lstsq.")
        if gradients.needs_grad(A):
            check_entries(self._shape, "The gradient of A")
        self._kappa = self._given_kappa
        self._structure = structure_of(A, "A")
        floor = self._structure.floor()
        if self._kappa is None and floor <= 0:  # before the encoding, which can be slow
            raise InputError(_NEEDS_KAPPA)
        if (encoding := self._structure.encoding()) is None:
            raise InputError("A is zero, so it is singular. Pass an invertible matrix.")
        self.normalisation = encoding.normalisation
        polynomial = Reciprocal.within(self._tol, self._smallest_value(floor) / self.normalisation)
        self._inverter = PolynomialInverter(encoding, self._shape[0], polynomial, self._sampler)
        self._matrix = torch.from_numpy(
            np.zeros(0, complex if self._structure.is_complex else float)
        )
        self.degree, self.error_bound = polynomial.degree, self._inverter.error_bound
        self.work_qubits, self.system_qubits = encoding.work_qubits, encoding.system_qubits

    def __repr__(self) -> str:
        return (
            f"QSVT(shape={self._shape}, degree={self.degree}, error_bound={self.error_bound:.2g})"
        )

    def resources(self, b: ArrayLike = None, point: ArrayLike = None) -> Resources:
        """Count the qubits and gates of `circuit(b)`, or of the block alone, without simulating."""
        self._follow()
        return self._inverter.count(_bare_circuit) if b is None else super().resources(b, point)

    def apply(self, ancilla: Wire, work: Wires, system: Wires) -> None:
        """Apply the QSVT block inside your own QNode, after `load`.

        Where `ancilla` then reads 1 and `work` reads 0, the first amplitudes of `system` are a
        positive multiple of x, and the rest are zero.
        """
        check_registers(
            ancilla=([ancilla], 1),
            work=(work, self.work_qubits),
            system=(system, self.system_qubits),
        )
        self._inverter.block.apply(ancilla, list(work), list(system))

    def _smallest_value(self, floor: float) -> float:
        """Return a lower bound on the singular values. It keeps `kappa` only if it relies on it."""
        claimed = self._kappa and self._structure.least_norm() / (_ROUNDED_KAPPA * self._kappa)
        if claimed and claimed > floor:
            return claimed
        if floor <= 1e-13 * self.normalisation:
            raise InputError(_NEEDS_KAPPA)
        self._kappa = None
        return floor

    def _require_simulable(self) -> None:
        self._inverter.require_simulable()
        if self.error_bound > self._tol:
            warn_accuracy(f"At this degree, rounding allows an error of {self.error_bound:.2g}.")

    def _check_kappa(self, rhs: Array, adjoint: bool = False) -> None:
        """Refuse a b that has weight on singular values below those that `kappa` allows.

        The circuit leaves that weight in its residual, where a little of it can hide a large error
        in x. So this looks at the residual of a far more accurate polynomial.
        """
        if self._kappa is None or not rhs.any():
            return

        def times(vector: Array, flipped: bool) -> Array:
            return self._structure.times(vector, adjoint != flipped) / self.normalisation

        sharp = Reciprocal.within(_CHECK_TOL, self._inverter.polynomial.gap)
        left, size = normalise(
            sharp.residual(lambda v: times(times(v, True), False), normalise(rhs)[0])
        )
        if size > 2 * _CHECK_TOL:
            least = self._kappa * sharp.gap / max(normalise(times(left, True))[1], 1e-16)
            raise InputError(
                argument("kappa", f"{self._kappa:g}", f"kappa={self._kappa:g}")
                + " is too small: the solution would leave a residual that it "
                f"does not allow. The condition number is at least {max(least, self._kappa):.3g}, "
                "or A is singular. Pass a larger kappa."
            )

    def _times(self, x: Array) -> Array:
        return self._structure.times(x, False)

    def _whole_circuit(self, b: ArrayLike, point: ArrayLike) -> Circuit:
        self._follow()
        self._check_kappa(self._right_side(b))
        return super()._whole_circuit(b, point)

    def _read_column(self, rhs: Array, adjoint: bool) -> Column:
        self._check_kappa(rhs, adjoint)
        return super()._read_column(rhs, adjoint)

    def _measure_overlap(self, rhs: Array, vector: Array) -> complex:
        self._check_kappa(rhs)
        return super()._measure_overlap(rhs, vector)

    def _measure_distance(self, rhs: Array, vector: Array) -> readout.Estimate[float]:
        self._check_kappa(rhs)
        return super()._measure_distance(rhs, vector)

    def _measure_mean(self, rhs: Array, M: ArrayLike) -> complex:
        observable = structure_of(M, "M")
        self._check_kappa(rhs)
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


def _bare_circuit(block: Block) -> Circuit:
    work = range(1, 1 + block.clock_qubits)
    system = range(work.stop, work.stop + block.system_qubits)
    return Circuit(partial(block.apply, 0, work, system), system.stop, range(system.stop))
