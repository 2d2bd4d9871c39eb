"""Systems that are ill-conditioned only through their units."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import matrix_with, relative_error

import hybridqml as hq

CORE = 3 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
UNITS = np.array([1e-3, 1, 1e4])
A, B = UNITS[:, None] * CORE * UNITS, UNITS * [1, -2, 3]
X = np.linalg.solve(CORE, B / UNITS) / UNITS


@pytest.mark.slow
@given(
    size=st.integers(2, 8),
    decades=st.sampled_from([4, 8, 30]),
    kind=st.sampled_from(["symmetric", "general", "complex", "banded", "triangular"]),
    tol=st.sampled_from([1e-1, 1e-3, 1e-6]),
    seed=st.integers(0, 1000),
)
def test_tol_holds_in_the_users_units(size, decades, kind, tol, seed):
    rng = np.random.default_rng(seed)
    core = matrix_with(np.geomspace(1, 5, size), rng, is_complex=kind == "complex")
    band = np.triu(np.tril(core, 1), -1) + 12 * np.eye(size)
    core = {"symmetric": core @ core.T, "banded": band, "triangular": np.triu(band)}.get(kind, core)
    rows, columns = 10 ** rng.permuted([np.linspace(-decades, decades, size)] * 2, axis=1)
    columns, y = rows if kind == "symmetric" else columns, rng.normal(size=size)
    solution = hq.solve(rows[:, None] * core * columns, rows * (core @ y), tol=tol)
    assert relative_error(solution.x, y / columns) <= solution.error_bound <= tol


def test_an_error_that_the_units_would_magnify_is_refined_away():
    x = np.array([1.0, 1, 1])  # in the scaled system its first entry is 1e-7 of its last
    solution = hq.solve(A, A @ x)
    assert relative_error(solution.x, x) <= solution.error_bound <= 1e-3
    assert solution.resources.circuits > 2


def test_what_rounding_hides_is_reported():
    units = np.array([1e-9, 1, 1e9])
    with pytest.warns(hq.AccuracyWarning, match="units differ"):
        assert hq.solve(CORE * units, CORE @ units).error_bound > 1


def test_a_diagonal_matrix_goes_through_the_circuit():
    diagonal = np.array([3e-9, 1, 7e8])
    fits = [
        hq.solve(np.diag(diagonal), [1, 1, 1], backend=hq.Backend(shots=10_000, seed=seed))
        for seed in range(20)
    ]
    scores = [(fit.x[0] - 1 / diagonal[0]) / fit.standard_error[0] for fit in fits]
    assert np.std(scores) == pytest.approx(1, abs=0.4)


def test_the_other_read_outs():
    solver, v = hq.HHL(A), np.array([1.0, 2, -1])
    cosine = abs(X @ v) / np.linalg.norm(X) / np.linalg.norm(v)
    found = solver.overlap(B, v), solver.distance(B, v), solver.expectation(B, CORE)
    expected = v @ X, np.sqrt(2 - 2 * cosine), X @ CORE @ X
    assert [value.item() for value in found] == pytest.approx(expected, rel=2e-3)
    accepted = solver.circuit(B)().reshape(2, -1, 4)[1, 0, :3]
    x = np.sqrt(accepted) * solver.column_scales.numpy()
    assert x / x[0] == pytest.approx(np.abs(X / X[0]), rel=0.01)
    with pytest.raises(hq.LimitError, match="rescaled copy"):
        solver.spectrum(B)


@pytest.mark.parametrize("shape", [(3, 3), (9, 3), (3, 5)])
def test_least_squares_and_gradients(shape):
    rng, units = np.random.default_rng(0), torch.tensor(UNITS)
    core, y = (torch.tensor(rng.normal(size=size)) for size in (shape, shape[0]))
    rows, columns = (units, torch.ones(5)) if shape == (3, 5) else (torch.ones(shape[0]), units)
    matrix, b = (rows[:, None] * core * columns).requires_grad_(), (rows * y).requires_grad_()
    ours = hq.lstsq(matrix, b).x
    theirs = (matrix / rows[:, None] / columns).pinverse() @ (b / rows) / columns
    assert relative_error(ours.detach(), theirs.detach().numpy()) < 1e-3
    gradients = (torch.autograd.grad(x.sum(), (matrix, b)) for x in (ours, theirs))
    for found, expected in zip(*gradients, strict=True):
        assert relative_error(found, expected.numpy()) < 2e-3


def test_dependent_columns_are_not_scaled_since_that_would_change_the_shortest_fit():
    data = np.random.default_rng(0).normal(size=(9, 3)) * UNITS
    with pytest.raises(hq.LimitError, match="Scale its columns"):
        hq.lstsq(np.column_stack([data, 5 * data[:, 1]]), data[:, 0])


def test_a_singular_matrix_stays_singular_in_any_units():
    with pytest.raises(hq.InputError, match="singular"):
        hq.solve(np.array([[1, 2], [2, 4]]) * [1e-9, 1], [1, 2])
