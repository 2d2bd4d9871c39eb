import pytest
import torch

import hybridqml as hq

TOL = 1e-7


def leaves(*shapes, dtype):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(s, dtype=dtype, generator=generator).requires_grad_() for s in shapes]


def cosine(a, b):
    return torch.vdot(a, b).abs() / a.norm() / b.norm()


def pinv(A, b):
    return torch.linalg.pinv(A, rtol=1e-10) @ b


def ridge(X, y):
    return torch.linalg.solve(X.mH @ X + 0.3 * torch.eye(X.shape[1]), X.mH @ y)


FUNCTIONS = {
    "solve": ([(3, 3), (3,)], lambda A, b: hq.solve(A, b, tol=TOL).x, pinv),
    "several": ([(3, 3), (3, 2)], lambda A, b: hq.solve(A, b, tol=TOL).x, pinv),
    "hermitian": (
        [(3, 3), (3,)],
        lambda A, b: hq.solve(A + A.mH, b, tol=TOL).x,
        lambda A, b: pinv(A + A.mH, b),
    ),
    "tall": ([(6, 3), (6,)], lambda X, y: hq.lstsq(X, y, tol=TOL).x, pinv),
    "wide": ([(2, 5), (2,)], lambda X, y: hq.lstsq(X, y, tol=TOL).x, pinv),
    "low rank": (
        [(5, 2), (2, 4), (5,)],
        lambda U, V, y: hq.lstsq(U @ V, y, tol=TOL).x,
        lambda U, V, y: pinv(U @ V, y),
    ),
    "ridge": ([(3, 4), (3,)], lambda X, y: hq.lstsq(X, y, ridge=0.3, tol=TOL).x, ridge),
    "overlap": (
        [(3, 3), (3,), (3,)],
        lambda A, b, v: hq.HHL(A, tol=TOL).overlap(b, v),
        lambda A, b, v: torch.vdot(v, pinv(A, b)),
    ),
    "distance": (
        [(3, 3), (3,), (3,)],
        lambda A, b, v: hq.HHL(A, tol=TOL).distance(b, v),
        lambda A, b, v: (2 - 2 * cosine(v, pinv(A, b))).sqrt(),
    ),
    "expectation": (
        [(3, 3), (3,), (3, 3)],
        lambda A, b, M: hq.HHL(A, tol=TOL).expectation(b, M),
        lambda A, b, M: torch.vdot(pinv(A, b), M @ pinv(A, b)),
    ),
    "swap": ([(5,), (5,)], hq.swap_test, lambda a, b: cosine(a, b) ** 2),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("shapes", "ours", "reference"), FUNCTIONS.values(), ids=FUNCTIONS)
def test_gradients_match_torch(shapes, ours, reference, dtype):
    inputs = leaves(*shapes, dtype=dtype)
    found, expected = (
        torch.autograd.grad((function(*inputs) - 0.3).abs().square().sum(), inputs)
        for function in (ours, reference)
    )
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6)


def test_a_real_matrix_with_a_complex_right_hand_side():
    (A,), (b,) = leaves((2, 2), dtype=torch.float64), leaves((2,), dtype=torch.complex128)
    found = torch.autograd.grad(hq.solve(A, b, tol=TOL).x.abs().sum(), (A, b))
    expected = torch.autograd.grad(pinv(A + 0j, b).abs().sum(), (A, b))
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-7)


def test_zero_amplitudes_and_cusps_give_no_nan():
    A, b = torch.eye(4, requires_grad=True), torch.tensor([1.0, 0, 0, 0], requires_grad=True)
    solver = hq.HHL(A)
    flat = solver.distance(b, b) + solver.distance(b, b.flip(0)) + hq.swap_test(b, b.flip(0))
    (solver.solve(b).x.sum() + solver.solve(0 * b).x.sum() + flat).backward()
    assert b.grad.tolist() == pytest.approx([1, 1, 1, 1], abs=1e-5)
    assert A.grad[:, 0].tolist() == pytest.approx([-1] * 4, abs=1e-5)


def test_the_backward_pass_is_sampled_too():
    solver = hq.HHL([[2, 1], [0, 1]], backend=hq.Backend(shots=100_000, seed=0))
    b = torch.ones(2, requires_grad=True)
    first, second = (torch.autograd.grad(solver.solve(b).x[0], b)[0] for _ in range(2))
    assert first.tolist() == pytest.approx([0.5, -0.5], abs=0.03)
    assert not torch.equal(first, second)


def test_a_model_trains_through_the_solver():
    def chain(springs):
        stretch = torch.eye(3) - torch.diag(torch.ones(2), -1)
        return stretch.T * springs @ stretch

    loads, truth = torch.tensor([0.0, 0, 1]), torch.tensor([2.0, 1, 0.5])
    seen = torch.linalg.solve(chain(truth), loads)
    log_springs = torch.zeros(3, requires_grad=True)
    optimizer = torch.optim.LBFGS([log_springs], max_iter=30, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = (hq.solve(chain(log_springs.exp()), loads, tol=1e-5).x - seen).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert log_springs.exp().tolist() == pytest.approx(truth.tolist(), rel=0.01)


def test_a_second_derivative_is_refused_and_not_zero():
    with pytest.raises(hq.InputError, match="first derivatives only"):
        torch.autograd.functional.hessian(
            lambda b: hq.solve([[2]], b).x.square().sum(), torch.ones(1)
        )
