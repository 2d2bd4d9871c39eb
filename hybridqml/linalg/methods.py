"""`solve`, which picks a method."""

from __future__ import annotations

from functools import partial

from hybridqml._inputs import ArrayLike, one_of, qubits_for, real_number, refuse_gradient
from hybridqml.backend import Backend, Sampler, check_backend
from hybridqml.backend.targets import target_of
from hybridqml.errors import InputError, LimitError
from hybridqml.linalg.batches import Operand, right_side, solve_all
from hybridqml.linalg.hhl.embedding import MAX_UNKNOWNS
from hybridqml.linalg.hhl.solver import HHL
from hybridqml.linalg.inverter import check_tol
from hybridqml.linalg.qsvt.inverter import COUNT_INSTEAD
from hybridqml.linalg.qsvt.solver import QSVT
from hybridqml.linalg.results import Solution
from hybridqml.linalg.shortest.solver import LeastErrorSolver
from hybridqml.linalg.solver import Solver
from hybridqml.linalg.structures.reading import is_operator, matrix_shape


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
        A: A matrix, or a sum of Pauli words from PennyLane or Qiskit. Leading dimensions, as in
            (..., n, n), are a batch, which broadcasts as in `torch.linalg.solve`.
        b: A vector, a Qiskit `Statevector`, or a matrix of right-hand sides. For a batch it is
            (..., n) with just the batch of A, or else (..., n, k).
        method: `"hhl"`, `"qsvt"`, or `"auto"`: HHL for a matrix within its limits, and QSVT for
            an operator or any other square matrix. On a noisy Qiskit backend, `"auto"` takes the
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
    kind = LeastErrorSolver if method == "auto" else HHL
    hhl = partial(kind, A, tol=tol, clock_qubits=clock_qubits, backend=backend, amplify=amplify)
    qsvt = partial(_simulable_qsvt, A, kappa, tol, backend, amplify)
    rows, columns = matrix_shape(A, "A")
    if method == "hhl" or clock_qubits is not None or (method == "auto" and rows != columns):
        return hhl()
    # No circuit from a matrix's structure alone is short enough for today's devices.
    if method == "auto" and target_of(backend).is_routed and columns <= MAX_UNKNOWNS:
        return hhl()
    if method == "qsvt" or is_operator(A):
        return qsvt()
    try:
        return hhl()
    except LimitError as refusal:
        try:
            return qsvt()
        except (InputError, LimitError) as error:
            if columns <= MAX_UNKNOWNS:
                raise refusal from None
            raise LimitError(f"A is past HHL's limit of {MAX_UNKNOWNS} unknowns. {error}") from None


def _simulable_qsvt(
    A: ArrayLike, kappa: float | None, tol: float, backend: Backend, amplify: bool
) -> QSVT:
    # The shape alone can rule it out, before A is read. A copy leaves the user's shots alone.
    fewest = qubits_for(matrix_shape(A, "A")[0]) + 3
    Sampler(backend._reseeded(0)).require(fewest, "Even the smallest QSVT of A", COUNT_INSTEAD)
    solver = QSVT(A, tol=tol, kappa=kappa, backend=backend, amplify=amplify)
    solver._require_simulable()
    return solver
