"""The HHL solver."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import torch

from hybridqml._inputs import (
    Array,
    ArrayLike,
    normalise,
    precision_of,
    qubits_for,
    whole_number,
)
from hybridqml.backend import Backend, Sampler
from hybridqml.circuits.gates import Wire, Wires, check_registers
from hybridqml.errors import HybridQMLError, InputError, LimitError, TooFewShotsError, warn_accuracy
from hybridqml.linalg import readout
from hybridqml.linalg.following import Current
from hybridqml.linalg.hhl import spectrum
from hybridqml.linalg.hhl.clock import MIN_CLOCK_QUBITS
from hybridqml.linalg.hhl.embedding import (
    MAX_SQUARE,
    MAX_UNKNOWNS,
    ConditionLimitError,
    Embedding,
    check_unknowns,
    embed_factor,
    embed_square,
)
from hybridqml.linalg.hhl.inverter import ClockInverter, EmbeddedInverter, with_factor_in_circuit
from hybridqml.linalg.readout import Column
from hybridqml.linalg.results import Spectrum
from hybridqml.linalg.scaling import Scaling, equilibrate
from hybridqml.linalg.solver import Solver
from hybridqml.linalg.structures.reading import as_dense

InverterChoice: TypeAlias = Callable[[Embedding, Sampler, float], EmbeddedInverter]


class HHL(Solver):
    """Solve Ax = b by the algorithm of Harrow, Hassidim and Lloyd (2009), for many b.

    Signs, phases and the norm of x are all measured, by interference with a known state. A matrix
    that is not square gives the minimum-norm least-squares solution. Results are differentiable
    with respect to torch inputs, and an A that requires a gradient is followed as it is trained
    or loaded. Any other is copied. A matrix that is past the limits only through its units is
    equilibrated, and x is refined until `tol` holds in your own units.

    For an equilibrated A, overlaps, distances and expectations read all of x. `circuit` prepares x
    divided by `column_scales`, and `spectrum` and `apply` are refused.

    Args:
        A: Any matrix or operator, with a condition number up to 1e5. It may have 2,048 columns if
            it is square, and otherwise 512.
        tol: The largest ‖x − x_true‖ / ‖x_true‖ with exact probabilities, from 1e-7 to 1. The
            smallest clock that guarantees it is used.
        clock_qubits: Force a clock size. If it cannot keep `tol`, a warning gives its bound.
        backend: Where to run. The default gives exact probabilities on `qiskit.aer`.
        amplify: With shots, raise a low success probability by amplitude amplification. The
            circuits get up to about 2κ times deeper.

    Attributes:
        clock_qubits: The size of the clock.
        system_qubits: The size of the register that holds b and x.
        error_bound: The bound on the relative error that this clock guarantees.

    Raises:
        InputError: A is square and singular; use `lstsq`.
        LimitError: A is too large or too ill-conditioned.

    Examples:
        >>> import hybridqml as hq
        >>> solver = hq.HHL([[1, 2], [3, -1]])
        >>> solver.solve([0, 7]).x.round(decimals=2)
        tensor([ 2., -1.], dtype=torch.float64)
    """

    clock_qubits = Current[int]()
    _inverter: EmbeddedInverter
    # `build_hhl` sets these two.
    _may_split = True
    _choose_inverter: InverterChoice | None = None

    def __init__(
        self,
        A: ArrayLike,
        *,
        tol: float = 1e-3,
        clock_qubits: int | None = None,
        backend: Backend | None = None,
        amplify: bool = False,
    ) -> None:
        if clock_qubits is not None:
            clock_qubits = whole_number(clock_qubits, "clock_qubits", MIN_CLOCK_QUBITS)
        self._clock = clock_qubits
        super().__init__(A, tol, backend, amplify)

    def _prepare(self, A: ArrayLike) -> None:
        may_split = self._may_split and self._sampler.target.is_ideal and not self._is_least_squares
        check_unknowns(self._shape[1], "A", MAX_SQUARE if may_split else MAX_UNKNOWNS)
        precision, matrix = self._precision_of(A), as_dense(A, "A")
        embed = cache(partial(self._embedding, matrix, precision))
        # A system that fits in one state vector once it is equilibrated is far quicker that way.
        refusals: dict[bool, HybridQMLError] = {}
        for is_split, is_scaled in product((False, True) if may_split else (False,), (False, True)):
            if isinstance(refusals.get(is_scaled), InputError | ConditionLimitError):
                continue
            try:
                if found := embed(is_scaled):
                    self._scaling, embedding = found
                    self._inverter = self._inverter_of(embedding, is_split)
                    break
            except (InputError, LimitError) as error:
                refusals[is_scaled] = error
        else:
            raise refusals.get(True, refusals[False])
        self._with_factor = with_factor_in_circuit(self._inverter)
        self._matrix = torch.from_numpy(matrix)
        self.clock_qubits = self._inverter.block.clock_qubits
        self.system_qubits = self._inverter.block.system_qubits
        self.error_bound = self._inverter.error_bound + self._inverter.embedding.perturbation
        if self.error_bound > self._tol:
            warn_accuracy(
                f"{self.clock_qubits} clock qubits bound the relative error by only "
                f"{self.error_bound:.3g}, above tol={self._tol:g}. Raise clock_qubits, or leave it "
                "out to have it chosen."
            )

    def __repr__(self) -> str:
        return (
            f"HHL(shape={self._shape}, clock_qubits={self.clock_qubits}, "
            f"error_bound={self.error_bound:.2g})"
        )

    def spectrum(self, b: ArrayLike) -> Spectrum:
        """Return the eigenvalues that b touches and their weights, by phase estimation.

        They are those of the Hermitian matrix that is inverted: ±σ for a square A that is not
        Hermitian, and the singular values σ for one that is not square. Eigenvalues within about
        `tol` of each other are reported as one. Under noise the clock is small, so only well
        separated eigenvalues with a large weight are found.
        """
        self._require_own_units("spectrum")
        state, embedding = self._state(self._right_side(b)), self._inverter.embedding
        peaks = spectrum.read_peaks(embedding, state, self._inverter.sampler, self._tol)
        is_noisy = self._inverter.sampler.target.is_noisy
        if not (is_noisy or all(spectrum.is_resolved(peak, 10 * self._tol) for peak in peaks)):
            warn_accuracy(
                "The largest clock that fits cannot separate some eigenvalues, so each such "
                "group is reported as its mean. Use a looser tol or a smaller matrix."
            )
        values = np.array([peak.value for peak in peaks]) * embedding.scale
        weights = np.array([peak.weight for peak in peaks])
        found = Spectrum(self._result(values, b), self._result(weights, b))
        if is_noisy:
            found.bias = self._result(np.array([peak.error for peak in peaks]) * embedding.scale, b)
        return found

    def apply(self, ancilla: Wire, clock: Wires, system: Wires) -> None:
        """Apply the HHL block inside your own QNode, after `load`.

        Where `ancilla` then reads 1 and `clock` reads 0, the first amplitudes of `system` are a
        positive multiple of x, and the rest are zero.
        """
        self._require_own_units("apply")
        check_registers(
            ancilla=([ancilla], 1),
            clock=(clock, self.clock_qubits),
            system=(system, self.system_qubits),
        )
        self._inverter.block.apply(ancilla, list(clock), list(system))

    @property
    def _is_least_squares(self) -> bool:
        return self._shape[0] != self._shape[1]

    def _precision_of(self, A: ArrayLike) -> float:
        return precision_of(A)

    def _embedding(
        self, matrix: Array, precision: float, is_scaled: bool
    ) -> tuple[Scaling | None, Embedding] | None:
        scaling = equilibrate(matrix, precision, self._is_least_squares) if is_scaled else None
        if is_scaled and scaling is None:
            return None
        matrix = scaling.matrix if scaling else matrix
        if self._is_least_squares:
            return scaling, embed_factor(matrix, precision)
        return scaling, embed_square(matrix, precision, self._tol / 10)

    def _inverter_of(self, embedding: Embedding, is_split: bool) -> EmbeddedInverter:
        tol = self._tol - embedding.perturbation
        if self._choose_inverter is None or self._clock is not None or is_split:
            return ClockInverter(embedding, self._sampler, tol, self._clock, is_split=is_split)
        inverter = self._choose_inverter(embedding, self._sampler, tol)
        self._tol = max(self._tol, inverter.error_bound + embedding.perturbation)
        return inverter

    def _read_once(self, rhs: Array, adjoint: bool) -> Column:
        if self._with_factor and not adjoint:
            # The part of b that no x fits is rejected, and can leave too few shots.
            with suppress(TooFewShotsError):
                is_complex = self._is_complex(rhs)
                read = readout.read_vector(self._with_factor, self._max_passes, rhs, is_complex)
                return Column(*read, self.error_bound)
        return replace(super()._read_once(rhs, adjoint), classical_factor=self._is_least_squares)

    def _measure_mean(self, rhs: Array, M: ArrayLike) -> complex:
        observable = as_dense(M, "M")
        skew = (observable - observable.conj().T) / 2j
        is_skew = abs(skew).max() > 1e-14 * abs(observable).max()
        is_complex = is_skew and self._is_complex(rhs, observable)
        real = self._mean_of((observable + observable.conj().T) / 2, rhs)
        return real + 1j * self._mean_of(skew, rhs) if is_complex else real

    def _mean_of(self, hermitian: Array, rhs: Array) -> float:
        state, norm = normalise(self._inverter.rows.load(rhs))
        if norm == 0:
            return 0.0
        values, vectors = np.linalg.eigh(hermitian)
        basis = scipy.linalg.block_diag(vectors, np.eye(2 ** qubits_for(len(state)) - len(values)))
        outcome = readout.read_solution(self._inverter, state, self._max_passes, 0, basis)
        scale = self._inverter.unit * norm
        return float(values @ outcome.unamplified[: len(values)]) * scale * scale


def build_hhl(
    A: ArrayLike, *, choose_inverter: InverterChoice | None, may_split: bool = True, **options: Any
) -> HHL:
    """Return an `HHL` with the options that its public constructor does not offer.

    Args:
        A: The matrix.
        choose_inverter: Picks the block in place of HHL's own. `tol` is then only the tightest
            tolerance to try.
        may_split: Whether a large phase estimation may be simulated a few eigenvectors at a time.
        **options: Those of `HHL`.
    """
    solver = HHL.__new__(HHL)
    solver._choose_inverter, solver._may_split = choose_inverter, may_split
    HHL.__init__(solver, A, **options)
    return solver
