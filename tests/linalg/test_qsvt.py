import tracemalloc

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse as sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import IRIS_A, IRIS_B, full_circuits, noisy, relative_error
from qiskit import qasm2
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector, random_statevector
from scipy.optimize import linprog
from scipy.sparse.linalg import spsolve
from structured import ising, poisson, tridiagonal, unlisted_tridiagonal

import hybridqml as hq
from hybridqml.backend import Sampler

RNG = np.random.default_rng(0)


def scattered(size, per_row, is_complex=False):
    """Return a sum of weighted random permutations, which no few bands hold."""
    total = 1.5 * sparse.eye_array(size)
    for _ in range(per_row):
        values = RNG.uniform(-1, 1, size) * (np.exp(6j * RNG.random(size)) if is_complex else 1)
        total += sparse.coo_array((values / per_row, (RNG.permutation(size), range(size))))
    return total


def bands(size, *values, offsets):
    return sparse.diags_array(values, offsets=offsets, shape=(size, size))


MATRICES = {
    "Ising": ising(3),
    "indefinite words": 2 * qml.Z("b") @ qml.Y("a") + qml.X("a") @ qml.X("c") - 0.5 * qml.Y("b"),
    "wires out of order": qml.Z(5) @ qml.X(0) + 0.3 * qml.Y(2) + 0.1j * qml.Z(0),
    "Qiskit": SparsePauliOp(["XIY", "ZZI", "IYY", "XIY", "III"], [1, 0.4j, -0.3, 1, 0.2]),
    "tiny coefficients": SparsePauliOp(["IX", "ZI"], [3e-12, -1e-12]),
    "tridiagonal": tridiagonal(13),
    "unlisted": unlisted_tridiagonal(11),
    "periodic": bands(8, -1, -1, 3.0, -1, -1, offsets=[-7, -1, 0, 1, 7]),
    "Neumann": bands(16, -1, [1.5, *[2.5] * 14, -1.5], -1, offsets=[-1, 0, 1]),
    "varying": bands(20, RNG.random(17), 2 + RNG.random(20), -0.5, offsets=[-3, 0, 1]),
    "complex": bands(6, np.exp(1j * np.arange(5)), [-3, -3, 4, -3, -3, -3], offsets=[1, 0]),
    "2-D stencil": poisson(4, 2.5),
    "2-D, not a power of two": poisson(3),
    "scattered": scattered(40, 2),
    "scattered, complex": scattered(24, 1, is_complex=True),
    "dense": np.array([[1, 2, 0.5], [3, -1, 0], [0, 1, -2]]),
    "one unknown": [[-4]],
    "torch": torch.tensor([[2.0, 0], [1, -3]]).to_sparse(),
}
each_matrix = pytest.mark.parametrize("A", MATRICES.values(), ids=MATRICES)


def dense(A):
    if isinstance(A, qml.operation.Operator):
        return qml.matrix(A, wire_order=sorted(A.wires))
    A = A.to_matrix() if isinstance(A, SparsePauliOp) else A
    return (
        A.toarray() if sparse.issparse(A) else np.array(A.to_dense() if torch.is_tensor(A) else A)
    )


def prepared(A, **options):
    matrix = dense(A)
    b = np.random.default_rng(1).normal(size=len(matrix))
    return hq.QSVT(A, kappa=np.linalg.cond(matrix), **options), b, np.linalg.solve(matrix, b)


@pytest.mark.slow
@each_matrix
def test_signs_and_scale(A):
    solver, b, x = prepared(A)
    solution = solver.solve(b)
    assert relative_error(solution.x, x) <= solution.error_bound <= 1e-3
    assert solution.x.is_complex() == dense(A).imag.any()


@pytest.mark.slow
@given(
    size=st.integers(2, 20),
    offsets=st.sets(st.integers(-19, 19).filter(bool), max_size=3),
    levels=st.sampled_from([1, 2, 100]),
    tol=st.sampled_from([0.3, 1e-2, 1e-5]),
    scale=st.integers(-100, 100),
    seed=st.integers(0, 1000),
)
def test_tol_is_kept_on_any_bands_without_kappa(size, offsets, levels, tol, scale, seed):
    rng, offsets = np.random.default_rng(seed), [0, *(k for k in offsets if abs(k) < size)]
    values = [rng.choice(rng.uniform(-1, 1, levels), size - abs(k)) for k in offsets]
    values[0] += 4 * np.sign(values[0])
    A, b = bands(size, *values, offsets=offsets).tocsc() * 10.0**scale, rng.normal(size=size)
    solution = hq.solve(A, b, method="qsvt", tol=tol)
    assert relative_error(solution.x, spsolve(A, b)) <= solution.error_bound <= tol


@pytest.mark.slow
def test_a_degree_above_2000_is_stable():
    values = np.array([1, -0.3, 0.01, -1 / 200])
    solution = hq.solve(sparse.diags_array(values), values, method="qsvt", tol=1e-5)
    assert solution.resources.degree > 2000
    assert solution.error_bound / 2 < (solution.x - 1).abs().max() <= solution.error_bound <= 1e-5


@pytest.mark.parametrize("kappa", [2, 10])
def test_no_lower_degree_keeps_tol(kappa):
    degree = hq.QSVT(np.diag([1, 1 / kappa])).degree
    x = np.linspace(1 / kappa, 1, 2000)
    terms = x[:, None] * np.polynomial.chebyshev.chebvander(x, degree - 2)[:, 1::2]
    ones, cost = np.ones((len(x), 1)), np.eye(terms.shape[1] + 1)[-1]
    rows = np.block([[terms, -ones], [-terms, -ones]])
    assert linprog(cost, rows, np.vstack([ones, -ones]), bounds=(None, None)).fun > 0.99e-3


@pytest.mark.parametrize("name", ["Ising", "Qiskit", "varying", "scattered, complex"])
def test_overlap_distance_and_expectation(name):
    solver, b, x = prepared(MATRICES[name], tol=1e-4)
    v, M = RNG.normal(size=len(x)), bands(len(x), RNG.random(len(x) - 1), 2j, offsets=[1, 0])
    cosine = abs(v @ x) / np.linalg.norm(x) / np.linalg.norm(v)
    found = solver.overlap(b, v), solver.expectation(b, M), solver.expectation(b, MATRICES[name])
    expected = v @ x, np.vdot(x, M @ x), np.vdot(x, b)
    assert [value.item() for value in found] == pytest.approx(expected, rel=3e-3)
    if len(x) < 10:
        assert solver.distance(b, v).item() == pytest.approx(np.sqrt(2 - 2 * cosine), abs=1e-3)


def test_scalars_take_as_many_circuits_at_any_size(monkeypatch):
    counts, exact = [], Sampler.exact_all
    monkeypatch.setattr(Sampler, "exact_all", lambda *a: counts.extend(a[1]) or exact(*a))
    for qubits in (2, 6):
        solver, b = hq.QSVT(ising(qubits, 2), tol=0.1), np.ones(2**qubits)
        solver.overlap(b, b), solver.expectation(b, ising(qubits))
        assert len(counts) == 3
        counts.clear()


@pytest.mark.parametrize("amplify", [False, True])
def test_error_bars_with_shots(amplify):
    backend = hq.Backend(shots=200_000, seed=0)
    solver, b, x = prepared(tridiagonal(64, 3), backend=backend, amplify=amplify)
    solution = solver.solve(b)
    assert np.std((solution.x.numpy() - x) / solution.standard_error.numpy()) == pytest.approx(
        1, 0.3
    )
    assert solver.expectation(b, sparse.eye_array(64)).item() == pytest.approx(x @ x, rel=0.05)


def test_amplification_in_the_full_circuit_and_on_another_device():
    for backend in (full_circuits(shots=10**6, seed=0), hq.Backend("default.qubit")):
        solver, b, x = prepared(-ising(2, 15), tol=0.02, backend=backend, amplify=True)
        solution = solver.solve(b)
        assert relative_error(solution.x, x) < 0.03
        assert (solution.resources.passes > 1) == bool(backend.shots)


def test_noise_acts():
    A, b = 2 * qml.I(0) + qml.X(0), [1.0, 0]
    solutions = (hq.solve(A, b, tol=0.03, backend=noisy(level)) for level in (1e-6, 2e-3))
    quiet, loud = (relative_error(each.x, np.array([2, -1]) / 3) for each in solutions)
    assert quiet < 0.05 < loud


def test_statevectors_and_several_right_hand_sides():
    A, state = MATRICES["Qiskit"], random_statevector(8, seed=0)
    solver = prepared(A)[0]
    assert relative_error(solver.solve(state).x, np.linalg.solve(dense(A), state.data)) < 1e-3
    assert (
        relative_error(hq.solve(IRIS_A, Statevector(IRIS_B)).x, np.linalg.solve(IRIS_A, IRIS_B))
        < 1e-3
    )
    B = np.column_stack([np.arange(8), np.zeros(8), 1e-9 * state.data])
    assert solver.solve(B).x.numpy() == pytest.approx(np.linalg.solve(dense(A), B), rel=0.02, abs=0)


@pytest.mark.slow
def test_gradients():
    A = torch.tensor([[3, 1j, 0], [0.5, -2, 0.5], [0, 1, 4]], dtype=torch.cdouble).requires_grad_()
    b, M = torch.tensor([1.0, 2, -1]).double().requires_grad_(), tridiagonal(3)
    x = torch.linalg.solve(A, b.cdouble())
    theirs = (x.conj() @ torch.tensor(M.toarray()).cdouble() @ x).real
    ours = hq.QSVT(A, tol=1e-5).expectation(b, M)
    for found, expected in zip(
        *(torch.autograd.grad(v, (A, b)) for v in (ours, theirs)), strict=True
    ):
        assert relative_error(found, expected.numpy()) < 1e-4


@pytest.mark.parametrize("weight", [1, 1e-6], ids=["plain", "hidden below tol in the residual"])
@pytest.mark.parametrize("shots", [None, 10_000])
def test_a_wrong_kappa_is_reported(weight, shots):
    A, b = np.diag([1, 0.5, -0.4, 1e-5]), np.array([1, 1, 1, weight])
    solver = hq.QSVT(A, kappa=3, backend=hq.Backend(shots=shots, seed=0))
    for call in (solver.solve, solver.qasm, lambda b: solver.overlap(b, b)):
        with pytest.raises(hq.InputError, match=r"kappa=3 is too small.*at least \d"):
            call(b)


def test_a_kappa_that_is_slightly_wrong_never_gives_a_wrong_answer():
    A, b = poisson(4).toarray() - 1.2 * np.eye(16), np.ones(16)
    refused = 0
    for share in (1, 0.99, 0.96, 0.9, 0.7):
        try:
            found = hq.solve(A, b, method="qsvt", kappa=share * np.linalg.cond(A), tol=0.05)
        except hq.InputError:
            refused += 1
            assert share < 0.98
        else:
            assert relative_error(found.x, np.linalg.solve(A, b)) <= found.error_bound
    assert refused


def test_auto_takes_qsvt_only_where_hhl_cannot_go(monkeypatch):
    assert hq.solve(tridiagonal(8), np.ones(8)).resources.degree == 0
    assert hq.solve(ising(2), np.ones(4), method="hhl").resources.clock_qubits > 0
    assert hq.solve(tridiagonal(8), np.ones(8), backend=hq.Backend(max_qubits=8)).resources.degree
    A, b = tridiagonal(600, 4).tocsc(), RNG.normal(size=600)
    x = spsolve(A, b)
    for name in ("toarray", "todense"):
        monkeypatch.setattr(sparse.csr_array, name, lambda *_: pytest.fail("made dense"))
    assert relative_error(hq.solve(A, b).x, x) <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Ising", "Qiskit", "Neumann", "varying", "scattered, complex"])
def test_counts_are_those_of_the_exported_circuit(name):
    solver, b, x = prepared(MATRICES[name], tol=0.05)
    built = qasm2.loads(solver.qasm(b), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)
    built.remove_final_measurements()
    counted = solver.resources(b)
    assert solver.degree > 7
    assert (counted.gate_counts, counted.depth) == (built.count_ops(), built.depth())
    assert counted.qubits == built.num_qubits
    if built.num_qubits < 8:
        state = Statevector(built).reverse_qargs().data.reshape(2, -1, len(x))[1, 0]
        assert abs(np.vdot(state, x)) > 0.99 * np.linalg.norm(state) * np.linalg.norm(x)


def test_the_block_in_a_users_qnode():
    solver, b, x = prepared(MATRICES["periodic"], tol=0.01)
    work, system = [f"w{i}" for i in range(solver.work_qubits)], list("xyz")

    @qml.qnode(qml.device("default.qubit", wires=["a", *work, *system]))
    def mine():
        solver.load(b, system)
        solver.apply("a", work, system)
        return qml.state()

    accepted = mine().reshape(2, -1, 8)[1, 0]
    assert relative_error(accepted / np.linalg.norm(accepted), x / np.linalg.norm(x)) < 0.01
    assert f"degree {solver.degree}" in qml.draw(solver.circuit(b))()


@pytest.mark.slow
@pytest.mark.parametrize("family", [ising, lambda qubits: unlisted_tridiagonal(2**qubits)])
def test_gates_grow_as_a_polynomial_up_to_2_to_the_40(family):
    small, large = (hq.QSVT(family(qubits)).resources() for qubits in (20, 40))
    assert large.degree == small.degree
    assert 2 * small.gates < large.gates < 4.5 * small.gates


@pytest.mark.slow
def test_listed_stencils_get_the_same_short_circuits():
    listed, unlisted = (hq.QSVT(f(1024)).resources() for f in (tridiagonal, unlisted_tridiagonal))
    assert listed.gates == pytest.approx(unlisted.gates, rel=0.05)
    small, large = (hq.QSVT(poisson(side, 3)).resources().gates for side in (16, 256))
    assert large < 4.5 * small


@pytest.mark.parametrize(
    ("A", "kappa"),
    [
        (ising(40), None),
        (unlisted_tridiagonal(2**40), None),
        (ising(19, 200), None),
        (qml.X(0), 1e9),
    ],
)
def test_too_large_to_simulate_is_refused_before_memory_is_taken(A, kappa):
    A = A + qml.Z(0) if kappa else A
    b = np.broadcast_to(1.0, hq.QSVT(A, kappa=kappa)._shape[0])
    tracemalloc.start()
    try:
        with pytest.raises(hq.LimitError, match=r"resources\(\)"):
            hq.solve(A, b, kappa=kappa, method="qsvt" if kappa else "auto")
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (qml.I(0) + qml.Z(0), {"method": "qsvt"}, "singular.*lstsq"),
        (qml.X(0), {"kappa": 0.5}, "kappa must be"),
        (qml.X(0) - qml.X(0), {}, "singular"),
        (qml.X(0) - qml.X(0), {"method": "qsvt", "kappa": 2}, "A is zero, so"),
        (sparse.csr_array((2, 2)), {"method": "qsvt"}, "zero"),
        (sparse.csr_array((2, 2)), {"method": "qsvt", "kappa": 2}, "A is zero, so"),
        (qml.I(), {}, "no wires"),
        (qml.BitFlip(0.1, 0), {}, "no matrix"),
        (np.nan * qml.X(0), {}, "finite"),
        (SparsePauliOp("X", np.array([Parameter("t")])), {}, "finite"),
        (sparse.diags_array([1, np.inf]), {"method": "qsvt"}, "infinite"),
        (np.ones((2, 3)), {"method": "qsvt"}, "square"),
        (qml.X(0), {"method": "qsvt", "clock_qubits": 3}, "no clock"),
        (qml.X(0), {"method": "svd"}, "method must be"),
        (qml.X(0) @ qml.X(1), {}, "4 rows but b has 2"),
        (qml.I(0) + qml.Z(0), {"kappa": 10}, "singular"),
    ],
)
def test_bad_input(A, options, message):
    with pytest.raises(hq.InputError, match=message):
        hq.solve(A, [1, 1], **options)
