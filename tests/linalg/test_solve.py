import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    IDEAL_A,
    IDEAL_B,
    IRIS_A,
    IRIS_B,
    cases,
    full_circuits,
    matrix_with,
    numbers,
    relative_error,
)

import hybridqml as hq
from hybridqml.linalg.hhl.clock import plan_clock

PAPERS = [
    (IDEAL_A, IDEAL_B),
    (IDEAL_A, [0.5] * 4),
    (IRIS_A, IRIS_B),
    (np.diag([1.25, 1]), [1, 1]),
    (np.diag([1.125, 1]), [1, 1]),
    ([[2.5, 3], [1, 4]], [1, 1]),
    ([[1.5, 0.5], [0.5, 1.5]], [1, 0]),
    ([[1, 1, 0], [-1, 1, -1], [0, 0.13, 1.3]], [1, 3, 2]),
]


@pytest.mark.parametrize("case", cases("linear"))
def test_reported_cases(case):
    A, b = numbers(case["A"]), numbers(case["b"])
    x = numbers(case["x"])
    assert np.linalg.norm(hq.solve(A, b).x.numpy() - x) <= 1e-3 * np.linalg.norm(x)


@pytest.mark.parametrize(("A", "b"), PAPERS)
def test_the_papers_systems(A, b):
    assert relative_error(hq.solve(A, b).x, np.linalg.solve(A, b)) <= 1e-3


@pytest.mark.slow
@given(
    size=st.integers(1, 9),
    kind=st.sampled_from(["positive", "negative", "indefinite", "general"]),
    is_complex=st.booleans(),
    scales=st.tuples(st.integers(-12, 12), st.integers(-12, 12)),
    condition=st.floats(1, 200),
    tol=st.sampled_from([1e-1, 1e-2, 1e-3, 1e-5]),
    seed=st.integers(0, 1000),
)
def test_tol_is_kept(size, kind, is_complex, scales, condition, tol, seed):
    rng = np.random.default_rng(seed)
    values = condition ** -np.append([0, 1], rng.random(size))[:size]
    A = matrix_with(values, rng, is_complex=is_complex)
    if kind != "general":
        signs = {"positive": 1, "negative": -1, "indefinite": (-1) ** np.arange(size)}[kind]
        basis = np.linalg.svd(A)[0]
        A = basis * (signs * values) @ basis.conj().T
    A, b = A * 10.0 ** scales[0], rng.normal(size=size) * 10.0 ** scales[1]
    solution = hq.solve(A, b, tol=tol)
    assert relative_error(solution.x, np.linalg.solve(A, b)) <= solution.error_bound <= tol


@pytest.mark.parametrize("condition", [1.3, 5, 37, 300])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_bound_holds_on_every_eigenvalue_and_is_not_slack(condition, sign):
    values = np.geomspace(1 / condition, 1, 64) * np.resize([1, sign], 64)
    solution = hq.solve(np.diag(values), values)
    assert solution.error_bound / 10 < (solution.x - 1).abs().max() <= solution.error_bound


def test_the_iris_system_meets_its_targets():
    x = np.linalg.solve(IRIS_A, IRIS_B)
    assert hq.HHL(IRIS_A).clock_qubits <= 10
    assert relative_error(hq.solve(IRIS_A, IRIS_B, tol=1e-6).x, x) <= 1e-6


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-6])
@pytest.mark.parametrize("A", [IDEAL_A, IRIS_A, np.diag([1, 700.0])])
def test_the_clock_is_the_smallest_that_keeps_tol(A, tol):
    qubits = hq.HHL(A, tol=tol).clock_qubits
    for smaller in range(2, qubits):
        with pytest.warns(hq.AccuracyWarning, match="bound the relative error by only"):
            assert hq.HHL(A, tol=tol, clock_qubits=smaller).error_bound > tol
    assert qubits > 2


def test_a_small_clock_changes_the_answer_as_theory_predicts():
    values, qubits = np.array([1 / 32, 0.11, 0.4, 1.0]), 3
    plan, bins = plan_clock(qubits, 32, signed=False), np.arange(2**qubits)
    offsets = (values[:, None] * plan.top - bins)[..., None]
    landing = np.abs(np.exp(2j * np.pi * offsets * bins / len(bins)) @ plan.window) ** 2 / len(bins)
    predicted = landing @ plan.amplitudes * plan.top / plan.constant
    with pytest.warns(hq.AccuracyWarning):
        x = hq.solve(np.diag(values), np.ones(4), clock_qubits=qubits).x.numpy()
    assert x == pytest.approx(predicted, rel=1e-9)
    assert np.abs(x * values - 1).max() > 0.05


@pytest.mark.parametrize("shape", [(3, 3), (7, 3), (2, 5)])
def test_every_read_out_matches_numpy_with_and_without_the_shortcut(shape):
    rng = np.random.default_rng(0)
    A, b, v, M = (
        rng.normal(size=size) + 1j * rng.normal(size=size)
        for size in (shape, shape[0], shape[1], (shape[1], shape[1]))
    )
    x = np.linalg.pinv(A) @ b
    cosine = abs(np.vdot(x, v)) / np.linalg.norm(x) / np.linalg.norm(v)
    expected = [*x, np.vdot(v, x), np.sqrt(2 - 2 * cosine), np.vdot(x, M @ x)]

    def read(backend):
        solver = hq.HHL(A, tol=1e-4, backend=backend)
        scalars = solver.overlap(b, v), solver.distance(b, v), solver.expectation(b, M)
        return [*solver.solve(b).x.tolist(), *(value.item() for value in scalars)]

    assert read(None) == pytest.approx(expected, rel=1e-3)
    assert read(None) == pytest.approx(read(full_circuits()), rel=1e-9)


def test_a_matrix_of_right_hand_sides():
    B = np.column_stack([IRIS_B, np.zeros(4), -1e-9 * IDEAL_B])
    solver, X = hq.HHL(IRIS_A), np.linalg.solve(IRIS_A, B)
    solution = solver.solve(B)
    assert solution.x.numpy() == pytest.approx(X, rel=2e-3, abs=0)
    assert solution.success_probability.shape == (3,)
    assert float(solver.overlap(B, np.ones((4, 3)))) == pytest.approx(X.sum(), rel=2e-3)


def test_the_swap_distance_of_the_thesis():
    distance = hq.HHL(IDEAL_A).distance(IDEAL_B, [0.5] * 4)
    assert float(distance) == pytest.approx(np.sqrt(2 - 2 * 11 / np.sqrt(164)), abs=1e-4)


@pytest.mark.parametrize("A", [IDEAL_A, IDEAL_A - 3 * np.eye(4), np.diag([1, 1.01, 5, 5])])
def test_spectrum(A):
    values, vectors = np.linalg.eigh(A)
    b = np.array([3.0, 1, 2, -5])
    weights = pd.Series((vectors.T @ b) ** 2 / (b @ b)).groupby(values.round(9)).sum()
    spectrum = hq.HHL(A).spectrum(b)
    assert spectrum.eigenvalues.numpy() == pytest.approx(weights.index, rel=1e-6)
    assert spectrum.weights.numpy() == pytest.approx(weights.to_numpy(), abs=1e-9)


def test_spectrum_from_counts_shows_signed_singular_values():
    solver = hq.HHL(IRIS_A, backend=hq.Backend(shots=100_000, seed=0))
    values = np.linalg.svd(IRIS_A)[1]
    expected = np.sort([*values, *-values])
    assert solver.spectrum(IRIS_B).eigenvalues.numpy() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.tolist(),
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(np.float16),
        lambda a: torch.tensor(a),
        lambda a: torch.tensor(a, dtype=torch.float32).to_sparse(),
        lambda a: torch.tensor(a, dtype=torch.bfloat16),
        lambda a: scipy.sparse.csr_array(a),
        lambda a: scipy.sparse.coo_matrix(a.reshape(2, -1)),
        lambda a: pd.DataFrame(a).astype("Int64"),
    ],
)
def test_input_types(convert):
    x = hq.solve(convert(np.array([[200, 100], [100, 250]])), convert(np.array([0, 200]))).x
    assert x.ravel().tolist() == pytest.approx([-0.5, 1], rel=1e-3)


def test_inputs_are_left_alone_and_precision_follows_torch():
    A, b = torch.tensor(IRIS_A, dtype=torch.float32), torch.tensor(IRIS_B, dtype=torch.float32)
    before = A.clone(), b.clone()
    assert hq.solve(A, b).x.dtype == hq.lstsq(A, b).x.dtype == torch.float32
    assert hq.solve(A, b, tol=1e-7).x.dtype == hq.solve(IRIS_A, IRIS_B).x.dtype == torch.float64
    assert torch.equal(A, before[0])
    assert torch.equal(b, before[1])


@pytest.mark.parametrize(
    ("A", "b", "options", "message"),
    [
        ([[1, np.nan], [0, 1]], [1, 1], {}, r"A holds NaN at index \[0, 1\]"),
        (np.eye(2), [1, np.inf], {}, "b holds an infinite value"),
        (np.eye(2), [1, 2, 3], {}, "A has 2 rows but b has 3"),
        ([1, 2], [1, 2], {}, "A must be a matrix"),
        ([[1, 2], [3]], [1, 2], {}, "rectangular"),
        ([["a", "b"]], [1], {}, "text"),
        (np.zeros((0, 0)), [], {}, "empty"),
        ([[1, 2], [2, 4]], [1, 2], {}, "singular.*lstsq"),
        (np.zeros((2, 2)), [1, 2], {}, "singular.*lstsq"),
        ([[1, 1], [1, 1 + 1e-7]], [1, 1], {}, "condition number.*Scale.*ridge"),
        (np.eye(2), [1, 1], {"tol": 0}, "looser tol"),
        (np.eye(2), [1, 1], {"tol": np.nan}, "tol must be"),
        (np.eye(2), [1, 1], {"clock_qubits": 0}, "clock_qubits must be"),
        (np.eye(2), [1, 1], {"clock_qubits": 60}, "past the limit"),
        (IRIS_A, IRIS_B, {"backend": hq.Backend(max_qubits=8)}, "9 qubits.*looser tol"),
        (np.eye(2), [1, 1], {"backend": "qiskit.aer"}, "hybridqml.Backend"),
        (np.eye(2) * 1e-200, [1e200, 1], {}, "overflows"),
    ],
)
def test_bad_input(A, b, options, message):
    with pytest.raises(hq.HybridQMLError, match=message) as caught:
        hq.solve(A, b, **options)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize("call", [hq.solve, hq.lstsq, hq.LeastSquares, hq.compare])
def test_a_huge_system_is_refused_before_it_is_copied(call):
    huge = np.broadcast_to(np.float32(1), (50_000, 50_000))
    tracemalloc.start()
    try:
        with pytest.raises(hq.LimitError, match=r"limit of (512|2,048)"):
            call(huge, huge[0])
        assert tracemalloc.get_traced_memory()[1] < 100_000
    finally:
        tracemalloc.stop()


def test_float32_rounding_does_not_hide_a_symmetry():
    A, b = torch.tensor([[2, 1.0000001], [1, 3]]), torch.tensor([1.0, 0])
    solver = hq.HHL(A)
    assert solver.spectrum(b).eigenvalues.tolist() == pytest.approx(np.linalg.eigvalsh(A.numpy()))
    x = np.linalg.solve(A.double().numpy(), [1, 0])
    assert relative_error(solver.solve(b).x.double(), x) <= solver.error_bound


@pytest.mark.parametrize("scale", [1e25, 1e-25, 3])
def test_float32_inputs_keep_the_bound_at_any_scale(scale):
    A, b = torch.eye(2) / scale, torch.tensor([1.0, 7]) * scale
    solution = hq.solve(A.to_sparse_csr(), b)
    assert (
        relative_error(solution.x.double(), (b.double() / A[0, 0]).numpy()) <= solution.error_bound
    )
