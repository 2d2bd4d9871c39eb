"""`solve`, which picks a method."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

from scipy.sparse import issparse

from hybridqml._inputs import ArrayLike, one_of, real_number, refuse_gradient
from hybridqml.backend import Backend, check_backend
from hybridqml.backend.targets import target_of
from hybridqml.errors import InputError, LimitError
from hybridqml.linalg.batches import Operand, right_side, solve_all
from hybridqml.linalg.hhl.embedding import MAX_SQUARE, MAX_UNKNOWNS, ConditionLimitError
from hybridqml.linalg.hhl.solver import build_hhl
from hybridqml.linalg.inverter import check_tol
from hybridqml.linalg.qsvt.solver import is_short, simulable_qsvt
from hybridqml.linalg.results import Solution
from hybridqml.linalg.shortest import inverter_for
from hybridqml.linalg.solver import Solver, check_rows
from hybridqml.linalg.structures.operators import is_pauli_sum
from hybridqml.linalg.structures.reading import matrix_shape

_SHORT_SEARCH = 2000  # past this degree of QSVT, HHL is quicker


def solve(
    A: ArrayLike,
    b: ArrayLike,
    *,
    method: str = "auto",
    kappa: float | None = None,
    tol: float = 1e-3,
    clock_qubits: int | None = None,
    backend: Backend | None = None,
    amplify: bool = False,
) -> Solution:
    """Solve Ax = b. This is `HHL(A, ...).solve(b)` or `QSVT(A, ...).solve(b)`.

    Args:
        A: A matrix, or an operator of PennyLane or Qiskit. Leading dimensions, as in
            (..., n, n), are a batch, which broadcasts as in `torch.linalg.solve`.
        b: A vector, or a matrix of right-hand sides. For a batch it is (..., n) with just the
            batch of A, or else (..., n, k). A Qiskit `Statevector` or `QuantumCircuit` stands for
            its amplitudes, which are computed classically. Qubit 0 is the lowest bit. A circuit
            may have no measurement, no reset of a qubit in use and no parameter without a value.
        method: `"hhl"`, `"qsvt"`, or `"auto"`: HHL for a matrix of up to 512 unknowns. A
            Pauli sum or a larger square matrix gets QSVT if its circuit is short, or HHL cannot
            take it. On a noisy Qiskit backend, `"auto"` takes the
            method and the tolerance with the least expected error.
        kappa: See `QSVT`. HHL has no use for it.
        tol: The largest ‖x − x_true‖ / ‖x_true‖ with exact probabilities.
        clock_qubits: See `HHL`, which it selects.
        backend: Where to run. The default gives exact probabilities on `qiskit.aer`.
        amplify: With shots, raise a low success probability by amplitude amplification.

    Examples:
        >>> import hybridqml as hq
        >>> hq.solve([[-0.5, 0], [0, -0.5]], [2, 1]).x
        tensor([-4.0000, -2.0000], dtype=torch.float64)
    """
    method, tol = one_of(method, "method", ("auto", "hhl", "qsvt")), check_tol(tol)
    refuse_gradient(kappa, "kappa")
    kappa = None if kappa is None else real_number(kappa, "kappa", 1)
    if method == "qsvt" and clock_qubits is not None:
        raise InputError("QSVT has no clock. Leave out clock_qubits, or use method='hhl'.")
    prepare = partial(
        _solver_for, method, kappa, tol, clock_qubits, check_backend(backend), amplify
    )
    rhs = right_side(b, "b", matrices := Operand(A, "A", 2))
    if not (matrices.batch or rhs.batch):
        check_rows(matrix_shape(A, "A")[0], b)  # before A is prepared, which can be slow
        return prepare(A).solve(b)
    return solve_all(prepare, rhs, matrices)


def _solver_for(
    method: str,
    kappa: float | None,
    tol: float,
    clock_qubits: int | None,
    backend: Backend,
    amplify: bool,
    A: ArrayLike,
) -> Solver:
    options: dict[str, Any] = {"tol": tol, "backend": backend, "amplify": amplify}
    choice = inverter_for if method == "auto" else None
    hhl = partial(build_hhl, A, choose_inverter=choice, clock_qubits=clock_qubits, **options)
    qsvt = partial(simulable_qsvt, A, kappa=kappa, **options)
    rows, columns = matrix_shape(A, "A")
    if method == "hhl" or clock_qubits is not None or (method == "auto" and rows != columns):
        return hhl()
    # No circuit from a matrix's structure alone is short enough for today's devices.
    if method == "auto" and target_of(backend).is_routed and columns <= MAX_UNKNOWNS:
        return hhl()
    if method == "qsvt" or (columns > MAX_SQUARE and is_pauli_sum(A)):
        return qsvt(must_run=True)
    if columns > MAX_SQUARE:
        try:
            return qsvt(must_run=True)
        except (InputError, LimitError) as error:
            raise LimitError(
                f"A is past HHL's limit of {MAX_SQUARE:,} unknowns. " + error.args[0]
            ) from None
    refusal = None
    try:
        if not is_pauli_sum(A):
            return hhl(may_split=False)
    except LimitError as error:
        refusal = error
    solver, is_structured = None, is_pauli_sum(A) or (columns > MAX_UNKNOWNS and issparse(A))
    with suppress(InputError, LimitError):
        solver = qsvt(deepest_search=_SHORT_SEARCH if is_structured else 0)
        if is_short(solver):
            return solver
    try:
        if isinstance(refusal, ConditionLimitError):
            raise refusal
        return hhl()
    except LimitError:
        if solver is None:
            raise
        return solver
