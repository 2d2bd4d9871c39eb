"""Batches against `torch.linalg`, and solvers and gradients inside a torch model."""

from functools import partial

import numpy as np
import pennylane as qml
import pytest
import torch
from problems import noisy
from qiskit import qasm2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from torch.autograd import forward_ad, gradcheck
from torch.testing import assert_close

import hybridqml as hq

SMALL, LOAD = torch.tensor([[2.0, 1], [-1, 3]]).double(), torch.tensor([1.0, -2]).double()
close = partial(assert_close, rtol=0, atol=2e-3)


def random(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def matrices(*batch, rows=2, dtype=torch.float64):
    return random(*batch, rows, 2, seed=1, dtype=dtype) / 2 + 3 * torch.eye(rows, 2)


def ridge_fit(X, y, ridge):
    return torch.linalg.solve(X.mH @ X + ridge[..., None, None] * torch.eye(X.shape[-1]), X.mH @ y)


def with_gradients(function, *inputs):
    inputs = [each.clone().requires_grad_() for each in inputs]
    value = function(*inputs)
    return value, *torch.autograd.grad(value.sin().abs().sum(), inputs)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize(
    ("batch", "shape"),
    [((3,), (3, 2)), ((2,), (2, 2)), ((2,), (2,)), ((), (3, 2, 1)), ((2, 1), (3, 2, 2))],
)
def test_solve_broadcasts_as_torch_does(batch, shape, dtype):
    inputs = matrices(*batch, dtype=dtype), random(*shape, dtype=dtype)
    found = with_gradients(lambda A, b: hq.solve(A, b, tol=1e-4).x, *inputs)
    close(found, with_gradients(torch.linalg.solve, *inputs))


def test_lists_arrays_and_an_operator():
    A, b = matrices(2), random(2, 2)
    close(hq.solve(A.tolist(), b.numpy()).x, torch.linalg.solve(A, b))
    operator = 3 * qml.I(0) + qml.X(0)
    true = torch.linalg.solve(torch.tensor(qml.matrix(operator).real), b[..., None])
    close(hq.solve(operator, b[..., None]).x, true)


@pytest.mark.parametrize("ridge", [0.0, 0.5, [0.1, 2.0]])
def test_least_squares_with_a_trained_ridge(ridge):
    inputs = matrices(2, rows=3), random(2, 3, 2), torch.tensor(ridge).double()
    found = with_gradients(lambda X, y, ridge: hq.lstsq(X, y, ridge=ridge, tol=1e-4).x, *inputs)
    close(found, with_gradients(ridge_fit, *inputs))


def test_a_batch_has_the_fields_and_the_shots_of_a_loop():
    X, y = matrices(3, rows=4), random(3, 4)
    first, second = (hq.Backend(shots=50_000, seed=0) for _ in range(2))
    batch = hq.lstsq(X, y, backend=first)
    loop = [hq.lstsq(*pair, backend=second) for pair in zip(X, y, strict=True)]
    for name in ("x", "standard_error", "success_probability", "fit_quality"):
        expected = torch.stack([getattr(each, name) for each in loop])
        assert_close(getattr(batch, name), expected, rtol=0.1, atol=0.05)
    assert batch.resources.shots == sum(each.resources.shots for each in loop) == first.spent.shots
    assert torch.equal(batch.x, hq.lstsq(X, y, backend=hq.Backend(shots=50_000, seed=0)).x)


def test_overlaps_and_purities():
    def fidelity(a, b):
        return torch.cosine_similarity(a, b, dim=-1) ** 2

    def purity(S):
        return S.square().sum((-1, -2)) / S.diagonal(dim1=-1, dim2=-2).sum(-1) ** 2

    pair, factors = (random(2, 1, 3), random(4, 3, seed=1)), matrices(2, 2)
    assert_close(with_gradients(hq.swap_test, *pair), with_gradients(fidelity, *pair))
    S = factors @ factors.mT
    assert_close(with_gradients(hq.purity, S), with_gradients(purity, S))


def test_gradcheck():
    A, X, b = (t.requires_grad_() for t in (matrices(2), matrices(2, rows=3), random(2, 2)))
    ridge, check = torch.tensor(0.5).double().requires_grad_(), partial(gradcheck, eps=1e-3)
    assert check(lambda A, b: hq.solve(A, b, tol=1e-7).x, (A, b), fast_mode=True)
    fit = lambda X, ridge: hq.lstsq(X, [1.0, 0, -1], ridge=ridge, tol=1e-7).x  # noqa: E731
    assert check(fit, (X, ridge), fast_mode=True)


@pytest.mark.slow
def test_a_device_gets_one_job_each_way():
    backend = hq.Backend(GenericBackendV2(5, noise_info=False, seed=0), shots=20_000, seed=0)
    A, b = matrices(3), random(3, 2).requires_grad_()
    x = hq.solve(A, b, tol=0.05, backend=backend).x
    x.sum().backward()
    assert len(backend.jobs) == 2
    assert_close(x, torch.linalg.solve(A, b), rtol=0, atol=0.05)


@pytest.mark.parametrize(
    "make", [partial(hq.Backend, shots=9000), partial(noisy, 1e-5, shots=9000)]
)
def test_the_backend_counts_a_backward_pass(make):
    backend = make()
    solution = hq.solve(SMALL, LOAD.clone().requires_grad_(), tol=0.05, backend=backend)
    forward = backend.spent
    solution.x.sum().backward()
    assert forward == (solution.resources.circuits, solution.resources.shots)
    assert backend.spent - forward == (2, 18_000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hq.solve([[SMALL.tolist(), [[1, 1], [1, 1]]]], LOAD), r"item \[0, 1\].*singular"),
        (lambda: hq.solve(matrices(2), [[1, 1], [np.nan, 1]]), r"item \[1\].*NaN"),
        (lambda: hq.swap_test([[1, 0], [0, 0]], [1, 1]), r"item \[1\].*a is zero"),
        (lambda: hq.solve(matrices(2), random(3, 2, 1)), r"A has \(2,\), b has \(3,\)"),
        (lambda: hq.swap_test([[1], [2]], [[2], [-1]]), "last axis"),
        (lambda: hq.solve(torch.empty(0, 2, 2), LOAD), "A is empty"),
        (lambda: torch.vmap(partial(hq.solve, SMALL))(random(3, 2)), "b comes from torch.vmap"),
        (lambda: hq.solve(SMALL, LOAD, tol=torch.tensor(0.1, requires_grad=True)), "tol requires"),
        (lambda: hq.QSVT(SMALL, kappa=torch.tensor(9.0, requires_grad=True)), "kappa requires"),
    ],
)
def test_an_error_names_its_cause(call, message):
    with pytest.raises(hq.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        partial(hq.solve, SMALL),
        partial(hq.swap_test, LOAD),
        lambda dual: hq.lstsq(SMALL, LOAD, ridge=dual[0]),
        lambda dual: hq.purity(dual.abs().diag()),
    ],
)
def test_a_forward_mode_tangent_is_refused(call):
    with forward_ad.dual_level(), pytest.raises(hq.InputError, match="forward-mode"):
        call(forward_ad.make_dual(LOAD, LOAD))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [hq.HHL, hq.QSVT])
@pytest.mark.parametrize("way", ["in place", "data", "replaced", "loaded"])
def test_a_solver_follows_its_parameter(kind, way):
    layer, new = torch.nn.Linear(2, 2, bias=False).double(), SMALL + torch.eye(2) * LOAD.abs() ** 3
    layer.load_state_dict({"weight": SMALL})
    with torch.no_grad():
        solver = kind(layer.weight)
    earlier = solver.solve(LOAD).x
    {
        "in place": lambda: layer.weight.detach().copy_(new),
        "data": lambda: layer.weight.data.copy_(new),
        "replaced": lambda: setattr(layer.weight, "data", new.clone()),
        "loaded": lambda: layer.load_state_dict({"weight": new}),
    }[way]()
    assert solver.error_bound == kind(new).error_bound
    for x, matrix in ((solver.solve(LOAD).x, new), (earlier, SMALL)):
        found = x, *torch.autograd.grad(x.sin().abs().sum(), layer.weight)
        close(found, with_gradients(lambda A: torch.linalg.solve(A, LOAD), matrix))


def test_other_matrices_are_copied_and_a_bad_value_is_not_answered_for():
    plain, trained = SMALL.clone(), SMALL.clone().requires_grad_()
    copied, following = hq.HHL(plain), hq.HHL(trained)
    plain.zero_()
    trained.data.zero_()
    close(copied.solve(LOAD).x, torch.linalg.solve(SMALL, LOAD))
    for _ in range(2):
        with pytest.raises(hq.InputError, match="singular"):
            following.overlap(LOAD, LOAD)


def test_hhl_and_the_swap_test_are_one_circuit():
    solver, point = hq.HHL(SMALL, tol=0.02), torch.tensor([1.0, 1]).double()
    qnode, read = solver.circuit(LOAD, point=point), solver.clock_qubits + 2
    exported = qasm2.loads(
        solver.qasm(LOAD, point=point), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS
    ).remove_final_measurements(inplace=False)
    true = torch.cosine_similarity(torch.linalg.solve(SMALL, LOAD), point, dim=0).item() ** 2
    for found in (qnode(), Statevector(exported).probabilities(range(read)[::-1])):
        same, different = found.reshape(2, -1, 2)[1, 0]
        assert (same - different) / (same + different) == pytest.approx(true, abs=0.01)
    assert "point" in qml.draw(qnode)()


@pytest.mark.parametrize("method", ["swap", "tomography"])
def test_a_distance_comes_with_its_standard_error(method):
    solver = hq.HHL(SMALL, backend=hq.Backend(shots=4000, seed=0))
    found = [solver.distance(LOAD, [1, -0.1], method=method, return_error=True) for _ in range(40)]
    distances, errors = torch.tensor(found).T
    assert distances.std() / errors.mean() == pytest.approx(1, abs=0.3)


def test_a_solution_shows_its_value_and_its_gates():
    solution = hq.solve(SMALL, LOAD, tol=0.05)
    assert f"x={solution.x!r}" in repr(solution)
    assert f"gates={solution.resources.gates}, depth={solution.resources.depth}" in repr(solution)
