"""A solver inside a module that is copied, pickled or cast."""

import copy
import pickle

import numpy as np
import pennylane as qml
import pytest
import torch
from problems import SAMPLES
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import hybridqml as hq

B = torch.tensor([1.0, -2]).double()
WORDS = [qml.I(0), qml.X(0), qml.Z(0)]
ONE, X, Z = (torch.tensor(qml.matrix(word)).double() for word in WORDS)
TABLE, VECTOR = [[3, 0.5, -0.4], [0.2, 4, 0.7]], [3, 0.5, -0.4]


def summed(c):
    return c[0] * ONE + c[1] * X + c[2] * Z


# Each has a parameter, the A that is made of it, and its matrix if A is an operator.
KINDS = {
    "slice": (TABLE, lambda P: P.T[:2], None),
    "adjoint": ([[3, 1j], [0.5, 4 - 1j]], lambda P: P.mH, None),
    "hamiltonian": (TABLE, lambda P: qml.Hamiltonian(P[0], WORDS), lambda P: summed(P[0])),
    "dot": (VECTOR, lambda c: qml.dot(c, WORDS), summed),
    "hermitian": ([[3, 0.5], [0.5, 2]], lambda P: qml.Hermitian(P, 0), lambda P: P),
}


def flattened(module):
    vector_to_parameters(parameters_to_vector(module.parameters()), module.parameters())
    return module


def relaid(module):
    module.P.data = module.P.data.t().contiguous().t()
    return module


MOVES = {
    "deepcopy": copy.deepcopy,
    "pickle": lambda module: pickle.loads(pickle.dumps(module)),
    "double": nn.Module.double,
    "flattened": flattened,
    "relaid": relaid,
}


def check(module, matrix_of):
    x = module.solver.solve(B).x
    A = matrix_of(module.P).to(x.dtype)
    true = np.linalg.solve(A.numpy(force=True), B.numpy())
    assert x.numpy(force=True) == pytest.approx(true, abs=1e-3)
    exact = torch.linalg.solve(A, B.to(x.dtype))
    slopes = [torch.autograd.grad(each.abs().sum(), module.P)[0] for each in (x, exact)]
    torch.testing.assert_close(*slopes, rtol=0, atol=2e-3)


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_solver_follows_its_parameter_wherever_that_goes(kind, move):
    (start, build, matrix_of), first = KINDS[kind], nn.Module()
    first.bias = nn.Parameter(torch.zeros(3, dtype=torch.tensor(start).dtype))
    first.P = nn.Parameter(torch.tensor(start))
    first.solver = hq.HHL(build(first.P))
    moved = MOVES[move](first)
    with torch.no_grad():
        moved.P *= 1.5
    for module in {first, moved}:
        check(module, matrix_of or build)


def test_a_shallow_copy_follows_by_itself_and_a_view_keeps_its_own_gradient():
    P = torch.tensor(TABLE, requires_grad=True)
    twin = copy.copy(solver := hq.QSVT(view := P[:, :2]))
    (slope,) = torch.autograd.grad(solver.solve(B).x.sum(), view)
    true = torch.autograd.grad(torch.linalg.solve(view, B.float()).sum(), view)[0]
    torch.testing.assert_close(slope, true, rtol=0, atol=1e-3)
    P.data.mul_(2)
    for each in (solver, twin):
        assert each.solve(B).x.tolist() == pytest.approx(
            np.linalg.solve(view.detach(), B.numpy()), abs=1e-3
        )


def test_an_operator_that_was_built_before_a_cast_is_followed_or_refused():
    module = nn.ParameterList([torch.tensor(VECTOR), torch.tensor(TABLE)])
    whole, row = qml.Hamiltonian(module[0], WORDS), qml.Hamiltonian(module[1][0], WORDS)
    module.double()[0].data.mul_(2)
    true = np.linalg.solve(summed(module[0]).detach(), B.numpy())
    assert hq.solve(whole, B).x.tolist() == pytest.approx(true, abs=1e-3)
    with pytest.raises(hq.InputError, match="cannot be made again"):
        hq.solve(row, B)


@pytest.mark.parametrize("name", ["hhl", "equilibrated", "bands", "words"])
def test_a_released_solvers_pickle_still_answers(name):
    """The sample holds (matrix, solver) pairs, from before solvers followed their matrix."""
    A, solver = pickle.loads((SAMPLES / "solvers_v1.pkl").read_bytes())[name]
    A, b = np.array(A), B.clone().requires_grad_()
    x, found = np.linalg.solve(A, B.numpy()), solver.solve(b).x
    assert found.tolist() == pytest.approx(x, abs=1e-3)
    slopes = torch.autograd.grad(found.sum(), b)[0]
    assert slopes.tolist() == pytest.approx(np.linalg.solve(A.T, [1, 1]), abs=1e-3)
    assert solver.expectation(B, np.eye(2)).item() == pytest.approx(x @ x, rel=3e-3)
    assert solver.distance(B, x).item() < 3e-3
