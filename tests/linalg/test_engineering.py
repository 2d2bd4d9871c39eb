"""Large or badly scaled sparse systems, operators of all kinds, and their coefficients."""

import copy
import pickle

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse as sparse
import torch
from qiskit.quantum_info import Operator
from scipy.sparse.linalg import spsolve

import hybridqml as hq

X, Y, Z, ONE = qml.X, qml.Y, qml.Z, qml.I
B = np.array([1.0, -2, 0.5, 3])
INDEFINITE = X(0) @ X(1) + 0.8 * Z(0) @ Z(1) + 0.4 * Z(0)


def bands(size, *values):
    return sparse.diags_array(values, offsets=[-1, 0, 1], shape=(size, size), dtype=float).tocsr()


def error(solution, A, b):
    true = spsolve(sparse.csc_array(A), b)
    return np.linalg.norm(solution.x.numpy() - true) / np.linalg.norm(true)


@pytest.mark.slow
def test_a_system_past_512_whose_qsvt_would_be_long_goes_to_hhl():
    A = sparse.kronsum(bands(26, -1, 2, -1), bands(20, -1, 2, -1)) - 0.06 * sparse.eye_array(520)
    b = np.cos(np.arange(520))
    solution = hq.solve(A, b)
    assert solution.method == "hhl"
    assert error(solution, A, b) <= solution.error_bound <= 1e-3


def test_a_system_that_qsvt_took_before_still_gets_it():
    assert hq.solve(bands(600, -1, 9, -1), np.ones(600)).method == "qsvt"


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_a_few_eigenvectors_at_a_time_give_the_outcomes_of_the_full_circuit(is_symmetric):
    A = np.random.default_rng(0).normal(size=(4, 4)) + np.diag([3, -3, 4, 2])
    A = A + A.T if is_symmetric else A
    whole = hq.Backend(lambda wires: qml.device("default.qubit", wires=wires))
    full = hq.solve(A, B, tol=0.02, backend=whole)
    narrow = hq.Backend(max_qubits=full.resources.clock_qubits + is_symmetric)
    split = hq.solve(A, B, tol=0.02, method="hhl", backend=narrow)
    assert split.resources == full.resources
    torch.testing.assert_close(split.x, full.x, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("A", [bands(16, -1, 0.7, 1), bands(12, 1, 0.2, 1), INDEFINITE])
def test_qsvt_finds_kappa(A):
    matrix = qml.matrix(A).real if A is INDEFINITE else A.toarray()
    solver, b = hq.QSVT(A), np.cos(np.arange(len(matrix)))
    assert error(solver.solve(b), matrix, b) <= 1e-3
    assert solver.degree <= 1.3 * hq.QSVT(A, kappa=np.linalg.cond(matrix)).degree


@pytest.mark.parametrize(("side", "form"), [(1000, "line"), (64, "unlisted"), (128, "grid")])
def test_a_poisson_problem_is_costed_near_its_true_degree(side, form):
    line = bands(side, -1, 2, -1)
    if form == "unlisted":
        values = np.broadcast_to([[-1.0], [2], [-1]], (3, side))
        line = sparse.dia_array((values, [-1, 0, 1]), shape=line.shape)
    solver = hq.QSVT(sparse.kronsum(line, line) if form == "grid" else line)
    needed = np.log(2e3) / np.sin(np.pi / 2 / (side + 1)) ** 2
    assert 0.99 * needed <= solver.degree <= 1.15 * needed


@pytest.mark.slow
def test_qsvt_equilibrates():
    rng = np.random.default_rng(0)
    A = (
        bands(12, -1, 4, -2) * np.logspace(0, 8, 12)[:, None] * 10 ** rng.uniform(-2, 2, 12)
    ).tocsr()
    b, solver = torch.ones(12).double().requires_grad_(), hq.QSVT(A)
    true = spsolve(A, np.ones(12))
    assert solver.degree < 200
    assert error(solver.solve(np.ones(12)), A, np.ones(12)) <= 1e-3
    (overlap := solver.overlap(b, np.ones(12))).backward()
    assert overlap.item() == pytest.approx(true.sum(), rel=2e-3)
    adjoint = spsolve(A.T.tocsr(), np.ones(12))
    assert np.linalg.norm(b.grad.numpy() - adjoint) <= 1e-3 * np.linalg.norm(adjoint)
    with pytest.raises(hq.LimitError, match="rescaled copy"):
        solver.apply(0, [], [])


@pytest.mark.parametrize("is_loaded", [True, False])
def test_a_small_kappa_is_refused_in_a_circuit_of_ones_own(is_loaded):
    solver = hq.QSVT(INDEFINITE, kappa=1.5)
    with pytest.raises(hq.InputError, match="too small"):
        solver.load(B, [0, 1]) if is_loaded else solver.apply("a", ["w0", "w1"], [0, 1])


def test_load_refuses_a_b_that_needs_a_gradient():
    with pytest.raises(hq.InputError, match="b requires a gradient"):
        hq.HHL(np.eye(2)).load(torch.ones(2, requires_grad=True), [0])


@pytest.mark.parametrize("kind", [hq.HHL, hq.QSVT])
def test_an_observables_wires_are_matched_by_label(kind):
    A, order = 3 * ONE("a") + X("a") @ Z([(0, 1)]) + 0.5 * X(7), [7, "a", (0, 1)]
    b, solver = np.arange(8.0), kind(A)
    x = np.linalg.solve(qml.matrix(A, order), b)
    for M in (Z("a"), X([(0, 1)]) @ Z(7), qml.Hermitian(np.array([[1, 2], [2, -1]]), 7)):
        true = (x.conj() @ qml.matrix(M, order) @ x).real
        norm = np.linalg.norm(qml.matrix(M), 2)
        assert solver.expectation(b, M).item() == pytest.approx(
            true, abs=2e-3 * norm * (x @ x).real
        )
    with pytest.raises(hq.InputError, match=r"M acts on wires \[2\]"):
        solver.expectation(b, Z("a") @ Z(7) @ ONE(2))


@pytest.mark.parametrize("method", ["auto", "qsvt"])
def test_operators_that_are_no_pauli_sums(method):
    matrix = np.array([[2, 1], [1, 3.0]])
    mixed = qml.Hermitian(matrix, 1) + 0.5 * qml.Hadamard(0)
    for A, dense in ((Operator(matrix), matrix), (mixed, qml.matrix(mixed, [0, 1]).real)):
        assert error(hq.solve(A, B[: len(dense)], method=method), dense, B[: len(dense)]) <= 1e-3


@pytest.mark.parametrize("kind", [hq.HHL, hq.QSVT])
@pytest.mark.parametrize("build", [qml.dot, qml.Hamiltonian])
def test_coefficients_are_trained(kind, build):
    words, b = [ONE(0), X(0) @ Y(1), Z(1), X(0)], torch.tensor(B) + 0j
    c = torch.tensor([3.0, 0.6, -0.4, 0.0], dtype=torch.float64, requires_grad=True)
    weight = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    matrices = torch.tensor(np.array([qml.matrix(word, [0, 1]) for word in words]))
    solver = kind(build(c, words), tol=1e-5)
    for _ in range(2):
        x = torch.linalg.solve((c[:, None, None] * matrices).sum(0), b)
        true = weight * (x.conj() @ matrices[2] @ x).real
        found = solver.expectation(B, qml.s_prod(weight, Z(1)))
        pairs = [(each, *torch.autograd.grad(each, [c, weight])) for each in (found, true)]
        torch.testing.assert_close(*pairs, rtol=0, atol=1e-4)
        with torch.no_grad():
            c -= 0.2


def test_a_coefficient_of_one_keeps_its_gradient():
    c = torch.tensor([1.0, 4.0], requires_grad=True)
    with pytest.warns(hq.AccuracyWarning, match=r"qml.dot drops.*Terms \[0\].*qml.Hamiltonian"):
        hq.solve(qml.dot(c, [Z(0), ONE(0)]), [1, 0]).x[0].backward()
    assert c.grad.tolist() == pytest.approx([-1 / 25, -1 / 25], abs=2e-4)
    (unused,) = torch.autograd.grad(hq.solve(qml.sum(Z(0), c[1] * ONE(0)), [1, 0]).x[0], c)
    assert unused[0] == 0


@pytest.mark.parametrize(
    "build",
    [
        lambda c: qml.dot(c, [Z(0), ONE(0)]) + X(0),
        lambda c: qml.s_prod(2, qml.dot(c, [Z(0), ONE(0)])),
        lambda c: qml.dot(c.repeat(2, 1)[1], [Z(0), ONE(0)]),
        lambda c: (qml.dot(c, [Z(0), ONE(0)]), c.detach().add_(0.5))[0],
    ],
)
def test_a_dropped_coefficient_whose_place_is_lost_is_refused(build):
    A = build(torch.tensor([1.0, 4.0], requires_grad=True))
    for call in (lambda: hq.solve(A, [1, 0]), lambda: hq.HHL(np.eye(2)).expectation([1, 0], A)):
        with pytest.raises(hq.InputError, match=r"qml.dot drops.*qml.Hamiltonian"):
            call()


@pytest.mark.parametrize("build", [qml.Hamiltonian, lambda c, w: qml.dot(c, w, pauli=True)])
def test_coefficients_that_are_all_one_are_trained(build):
    c = torch.ones(2, requires_grad=True)
    hq.solve(build(c, [Z(0), X(0)]), [1, 0]).x[1].backward()  # c₁ / (c₀² + c₁²)
    assert c.grad.tolist() == pytest.approx([-0.5, 0], abs=2e-3)


@pytest.mark.slow
def test_the_overlap_of_an_ising_system_by_its_coefficients():
    words = [ONE(0), *(Z(i) @ Z(i + 1) for i in range(9)), *map(X, range(10))]
    matrices = [word.sparse_matrix(range(10)).real for word in words]
    rng = np.random.default_rng(0)
    start, (b, v) = np.r_[60, -rng.uniform(0.5, 1.5, 19)], rng.normal(size=(2, 1024))

    def overlap(values):
        return v @ sparse.linalg.cg(sum(map(np.multiply, values, matrices)), b, rtol=1e-13)[0]

    c = torch.tensor(start, requires_grad=True)
    hq.QSVT(qml.Hamiltonian(c, words), tol=1e-4).overlap(b, v).backward()
    slopes = [(overlap(start + step) - overlap(start - step)) / 2e-3 for step in 1e-3 * np.eye(20)]
    gap = np.linalg.norm(c.grad.numpy() - slopes) / np.linalg.norm(slopes)
    print(f"relative gap {gap:.1e}")  # noqa: T201
    assert gap < 1e-3


@pytest.mark.parametrize(
    ("start", "build"),
    [
        ([3.0, 0.0], lambda c: c[0] * ONE(0) + c[1] * Y(0)),
        ([3 + 0j, 0.5], lambda c: qml.Hamiltonian(c, [ONE(0), X(0)])),
        ([3 + 1j, 0.5j], lambda c: qml.Hamiltonian(c.conj(), [ONE(0), X(0)])),
        ([2.0, 0.0], lambda c: c[0] * ONE(0) + qml.RX(c[1], 0)),
    ],
)
def test_the_gradient_of_any_trained_operator_in_a_batch(start, build):
    c, b = torch.tensor(np.array(start), requires_grad=True), torch.tensor(B).reshape(2, 2, 1)
    found = hq.solve(build(c), b, tol=1e-5).x
    true = torch.linalg.solve(qml.matrix(build(c)) + 0j, b + 0j)
    slopes = [torch.autograd.grad((x * (1 + 1j)).real.sum(), c)[0] for x in (found, true)]
    torch.testing.assert_close(*slopes, rtol=0, atol=1e-4)


@pytest.mark.parametrize("build", [torch.diag, lambda c: c[0] * ONE(0) - c[1] * X(0)])
@pytest.mark.parametrize(
    "change", [lambda c: torch.optim.SGD([c]).step(), lambda c: c.data.add_(1)]
)
def test_a_matrix_computed_from_a_parameter_is_refused_once_that_is_stepped(build, change):
    c = torch.tensor([3.0, 0.5], requires_grad=True)
    solver = hq.HHL(build(c))
    solver.solve([1, 0]).x.sum().backward()
    for duplicate in (copy.deepcopy, pickle.dumps):
        with pytest.raises(hq.InputError, match="no copy could follow"):
            duplicate(solver)
    change(c)
    with pytest.raises(hq.InputError, match="out of date"):
        solver.solve([1, 0])


def test_a_wide_circuit_that_starts_on_its_clock_alone_keeps_its_bound():
    A, b = np.array([[2.0, 1], [1, -3]]), np.array([1.0, 2])
    solution = hq.solve(A, b, clock_qubits=16)
    assert error(solution, A, b) <= solution.error_bound < 1e-7
