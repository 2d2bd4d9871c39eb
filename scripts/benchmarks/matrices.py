"""Engineers' sparse matrices, and where a QSVT simulation's time and memory go.

The lid-driven cavity is the pressure correction of Rolls-Royce's qc-cfd (arXiv 2206.00419,
CC BY 4.0) on its 33×33 mesh, and is not in this repository. To include it, set `CAVITY` to a folder
with the matrix as `cavity.mtx` and the right-hand side as `cavity-b.txt`.
"""

import os
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.io
import scipy.sparse as sparse
from qiskit_aer import AerSimulator
from scipy.sparse.csgraph import laplacian, minimum_spanning_tree
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

import hybridqml as hq
from benchmarks.measure import Log, peak_gib, timed
from benchmarks.structured import _ising, _tridiagonal


def matrices(log: Log) -> None:
    """Solve a stiffness matrix, a power grid, and any system in the folder that `CAVITY` names."""
    loads = np.random.default_rng(0).normal(size=1024)
    systems = {"Elasticity": (elasticity(), loads), "Power grid": (power_grid(), loads[:1000])}
    if folder := os.environ.get("CAVITY"):
        matrix = sparse.csr_array(scipy.io.mmread(Path(folder, "cavity.mtx")))
        systems["Cavity"] = matrix, np.loadtxt(Path(folder, "cavity-b.txt"))
    for name, (A, b) in systems.items():
        seconds, solution = timed(partial(hq.solve, A, b))
        classical, true = timed(partial(spsolve, A.tocsc(), b))
        facts = f"{A.nnz / len(b):.0f} entries a row, κ = {np.linalg.cond(A.toarray()):,.0f}"
        log.row(name, facts, solution.method, f"{solution.resources.qubits} qubits")
        log.figure("  s", seconds, at_most=600)
        error = np.linalg.norm(solution.x.numpy() - true) / np.linalg.norm(true)
        log.figure("  error", error, at_most=1e-3)
        log.figure("  peak GiB so far", peak_gib(), at_most=4)
        log.figure("  SciPy's spsolve, s", classical)


def elasticity() -> sparse.csr_array:
    """Return the stiffness of a tilted cantilever of trilinear bricks, with 1,024 unknowns."""
    nodes = np.array([8, 7, 7])
    stiffness, tilt = 0, Rotation.from_rotvec([0.3, 0.5, 0.2]).as_matrix()
    for i in range(3):
        for j in range(3):
            parts = [_element_integrals(n, axis == i, axis == j) for axis, n in enumerate(nodes)]
            across = sparse.kron(sparse.kron(parts[0], parts[1]), parts[2])
            unit = np.outer(np.eye(3)[i], np.eye(3)[j])
            lame = 1.5 * unit + unit.T + (i == j) * np.eye(3)  # Poisson's ratio is 0.3
            stiffness = stiffness + sparse.kron(across, tilt @ lame @ tilt.T)
    held = 3 * nodes.prod() - 1024  # the nodes at one end, and five more entries
    return sparse.csr_array(stiffness)[held:, held:]


def _element_integrals(nodes: int, left: bool, right: bool) -> np.ndarray:
    """Integrate products of a line's hat functions, or of their slopes, on an uneven mesh."""
    total = np.zeros((nodes, nodes))
    for start, width in enumerate(np.geomspace(1, 1.5, nodes - 1) * (2.3 if nodes > 7 else 1)):
        for point in (0.5 - 12**-0.5, 0.5 + 12**-0.5):
            shapes = {False: np.array([1 - point, point]), True: np.array([-1, 1]) / width}
            total[start : start + 2, start : start + 2] += (
                np.outer(shapes[left], shapes[right]) * width / 2
            )
    return total


def power_grid(buses: int = 1000) -> sparse.csr_array:
    """Return the DC power flow of a planar grid, whose susceptances span a factor of 275.

    The lines are the shortest that connect all buses, and some more between neighbours. One
    further bus is the slack.
    """
    rng = np.random.default_rng(0)
    places = rng.uniform(size=(buses + 1, 2))
    corners = Delaunay(places).simplices
    pairs = np.unique(np.sort([corners.ravel(), np.roll(corners, 1, 1).ravel()], axis=0), axis=1)
    lengths = np.linalg.norm(places[pairs[0]] - places[pairs[1]], axis=1)
    tree = minimum_spanning_tree(sparse.coo_array((lengths, pairs), (buses + 1,) * 2)).toarray()
    is_built = (tree[*pairs] > 0) | (rng.uniform(size=len(lengths)) < 0.3)
    susceptances = 275 ** rng.uniform(size=is_built.sum())
    lines = sparse.coo_array((susceptances, pairs[:, is_built]), tree.shape)
    return sparse.csr_array(laplacian(lines + lines.T))[1:, 1:]


def qsvt_costs(log: Log) -> None:
    """Compare the guard's estimate with the time taken, and find Aer's share of that."""
    weights = sparse.diags_array(np.random.default_rng(0).uniform(1, 2, 1024))
    grid = weights @ sparse.kronsum(*[_tridiagonal(32, 2.0)] * 2) @ weights
    scattered = sparse.random_array((256, 256), density=0.01, rng=0) + 5 * sparse.eye_array(256)
    systems = {
        "Five varying bands, shifted by 16": grid + 16 * sparse.eye_array(1024),
        "The same, shifted by 0.3": grid + 0.3 * sparse.eye_array(1024),
        "Poisson, 16×16": sparse.kronsum(*[_tridiagonal(16, 2.0)] * 2),
        "Ising, 1,024": _ising(10),
        "Scattered entries, 256": scattered,
    }
    hq.solve(_ising(2), np.ones(4))
    for index, (name, A) in enumerate(systems.items()):
        solver = hq.QSVT(A)
        seconds, inside = _with_aers_share(partial(solver.solve, np.ones(2**solver.system_qubits)))
        log.row(name, f"degree {solver.degree}", f"{seconds:.2g} s", f"{1024 * peak_gib():.0f} MiB")
        ratio = solver._inverter.seconds() / seconds
        log.figure("  estimate over time", ratio, at_least=1 / 3, at_most=3)
        log.figure("  share inside Aer", inside / seconds, at_least=0.5 if index else 0)


def _with_aers_share(function: partial) -> tuple[float, float]:
    """Return a call's CPU seconds, and those in Aer's compiled code."""
    execute, inside = AerSimulator._execute_circuits, []

    def watched(*arguments: object) -> object:
        began = time.process_time()
        try:
            return execute(*arguments)
        finally:
            inside.append(time.process_time() - began)

    with mock.patch.object(AerSimulator, "_execute_circuits", watched):
        began = time.process_time()
        function()
    return time.process_time() - began, sum(inside)
