"""QSVT on large structured systems, and against other libraries.

Each peer needs an environment of its own, passed as `--nwqlib-python` (Python 3.12) or
`--qrisp-python`. We solve to the peer's error. Our time is the median of five warm calls. A peer's
is one call, and Qrisp's includes its compilation.
"""

import json
import math
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sparse
from qiskit.quantum_info import SparsePauliOp
from scipy.sparse.linalg import cg

import hybridqml as hq
from benchmarks.measure import Log, peak_gib, timed
from benchmarks.solver import FULL
from hybridqml.linalg.qsvt.polynomial import symmetric_phases_of

TWO_MINUTES = 120
COMPARED_QUBITS = (2, 4)


def structured(log: Log) -> None:
    """Solve the three systems, count gates up to 2^40 unknowns, and time a refusal."""
    _solve(_ising(2))
    grid = sparse.kronsum(*[_tridiagonal(16, 2.0)] * 2)
    for name, A, limit in (
        ("Ising, 16,384", _ising(14), TWO_MINUTES),
        ("Tridiagonal, 4,096", _tridiagonal(4096).tocsr(), 60),
        ("Poisson, 16×16", grid, math.inf),
    ):
        seconds, solution = timed(partial(_solve, A))
        cost, x = solution.resources, _reference(_listed(A))
        log.figure(f"{name}: {cost.qubits} qubits, degree {cost.degree}, s", seconds, at_most=limit)
        log.figure("  error", _error(solution.x.numpy(), x), at_most=1e-3)
        log.figure("  peak GiB so far", peak_gib(), at_most=2)
        log.figure("  SciPy's conjugate gradients, s", _seconds_of_cg(_listed(A), x))
    for name, family in (("Ising", _ising), ("Tridiagonal", lambda n: _tridiagonal(2**n))):
        costs = [hq.QSVT(family(qubits)).resources() for qubits in (10, 20, 40)]
        log.row(name, costs[0].degree, *(cost.gate_counts["cx"] for cost in costs))
        log.figure(
            "  exponent in the qubits", math.log2(costs[2].gates / costs[1].gates), at_most=3
        )
    log.figure("Refusing 2^40 unknowns, s", timed(partial(_refused, _ising(40)))[0], at_most=1)


def peers(log: Log) -> None:
    """Solve Ising systems with each library, and find the largest that takes two minutes."""
    _solve(_ising(2))
    for name, python in log.peers.items():
        if python is None:
            print(f"Skipped {name}. Install it in another environment, and pass --{name}-python.")
            continue
        for qubits in range(2, 21, 2):
            is_compared = qubits in COMPARED_QUBITS
            if not (theirs := _run_peer(python, name, qubits, is_compared)):
                break
            version, seconds, x, gates = theirs
            true = _reference(_listed(_ising(qubits)))
            # Qrisp returns probabilities, so it is judged without sign or scale.
            error = _error(x, np.abs(true) / np.linalg.norm(true) if name == "qrisp" else true)
            log.row(f"{name} {version}", 2**qubits, f"{seconds:.3g} s", f"{error:.2g}", gates)
            if is_compared:
                _beside(log, qubits, seconds, error)
            if seconds > TWO_MINUTES / 2:  # the next size is four times as large
                break


def _beside(log: Log, qubits: int, their_seconds: float, their_error: float) -> None:
    A = _ising(qubits)
    seconds, solution = timed(partial(_solve, A, max(their_error, 1e-7), FULL), 5)
    error = _error(solution.x.numpy(), _reference(_listed(A)))
    gates = hq.QSVT(A, tol=max(their_error, 1e-7)).resources(_b(2**qubits)).gate_counts["cx"]
    log.row("hybridqml, full circuit", 2**qubits, f"{seconds:.3g} s", f"{error:.2g}", gates)
    log.figure("  speed-up", their_seconds / seconds, at_least=20)


def _run_peer(python: str, name: str, qubits: int, count: bool) -> list | None:
    script, job = Path(__file__).with_name("run_peer.py"), json.dumps([name, qubits, 1e-3, count])
    try:
        timeout = None if count else TWO_MINUTES + 15
        done = subprocess.run([python, "-P", script, job], capture_output=True, timeout=timeout)
    except subprocess.TimeoutExpired:
        print(f"{name} took over two minutes at {2**qubits:,} unknowns.")
        return None
    if done.returncode:
        print(f"{name} stopped at {2**qubits:,} unknowns: {done.stderr.decode()[-300:]}")
        return None
    return json.loads(done.stdout[done.stdout.rindex(b'["') :])


def _ising(qubits: int) -> SparsePauliOp:
    """Return a transverse-field chain, shifted so that its terms bound κ by 5."""
    terms = [("ZZ", [i, i + 1], -1) for i in range(qubits - 1)]
    terms += [("X", [i], -1) for i in range(qubits)]
    return SparsePauliOp.from_sparse_list([("", [], 1.5 * len(terms)), *terms], qubits)


def _tridiagonal(size: int, diagonal: float = 2.2) -> sparse.dia_array:
    values = np.broadcast_to([[-1], [diagonal], [-1]], (3, size))
    return sparse.dia_array((values, [-1, 0, 1]), shape=(size, size))


def _listed(A: object) -> sparse.csr_array:
    return sparse.csr_array(A.to_matrix(sparse=True).real if isinstance(A, SparsePauliOp) else A)


def _b(size: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=size)


def _solve(A: object, tol: float = 1e-3, backend: hq.Backend | None = None) -> hq.Solution:
    """Solve with the search for the phases included, which a second call would reuse."""
    symmetric_phases_of.cache_clear()
    size = 2**A.num_qubits if isinstance(A, SparsePauliOp) else A.shape[0]
    return hq.solve(A, _b(size), method="qsvt", tol=tol, backend=backend)


def _reference(A: sparse.csr_array) -> np.ndarray:
    return cg(A, _b(A.shape[0]), rtol=1e-12)[0]


def _seconds_of_cg(A: sparse.csr_array, true: np.ndarray) -> float:
    """Time conjugate gradients at the loosest residual that keeps the error within our `tol`."""
    runs = (partial(cg, A, _b(len(true)), rtol=10.0**-digits) for digits in range(3, 13))
    return timed(next(run for run in runs if _error(run()[0], true) <= 1e-3), 9)[0]


def _error(x: np.ndarray, true: np.ndarray) -> float:
    return float(np.linalg.norm(x - true) / np.linalg.norm(true))


def _refused(A: SparsePauliOp) -> None:
    try:
        hq.solve(A, np.broadcast_to(1.0, 2**A.num_qubits))
    except hq.LimitError:
        return
    raise AssertionError("The system was not refused.")
