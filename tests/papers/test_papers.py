import numpy as np
import pennylane as qml
import pytest
from problems import IDEAL_A, IDEAL_B, IRIS_A, IRIS_B, relative_error
from scipy.stats import unitary_group

import hybridqml as hq
from hybridqml import papers

ECE_A, ECE_B = np.array([[1, 1, 0], [-1, 1, -1], [0, 0.13, 1.3]]), [1, 3, 2]


def unit(vector):
    return np.asarray(vector) / np.linalg.norm(vector)


@pytest.mark.parametrize(
    ("A", "b", "clock", "error"),
    [
        (np.diag([1.25, 1]), [1, 1], 3, 0.0963),
        (np.diag([1.25, 1]), [1, 1], 5, 0),
        (np.diag([1.125, 1]), [1, 1], 6, 0.0605),
        (np.diag([1.125, 1]), [1, 1], 7, 0),
        (IRIS_A, IRIS_B, 8, 0.0122),
    ],
)
def test_hoffnagles_state_errors(A, b, clock, error):
    x = papers.textbook_hhl(A, b, clock_qubits=clock).x
    assert relative_error(unit(x), unit(np.linalg.solve(A, b))) == pytest.approx(error, abs=6e-5)


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize(("embedding", "clock"), [("dilation", 5), ("normal", 8)])
def test_textbook_hhl_is_exact_on_the_ideal_system(embedding, clock, reduced):
    found = papers.textbook_hhl(
        IDEAL_A, IDEAL_B, clock_qubits=clock, embedding=embedding, point=[1] * 4, reduced=reduced
    )
    assert found.x.tolist() == pytest.approx(np.array([11, 3, 3, 5]) / 32)
    assert found.distance == pytest.approx(np.sqrt(2 - 2 * 11 / np.sqrt(164)))


def test_an_entangled_clock_biases_the_swap_test():
    x = np.linalg.solve(IRIS_A, IRIS_B)
    assert papers.textbook_hhl(IRIS_A, IRIS_B, clock_qubits=8, point=x).distance > 0.3
    assert hq.HHL(IRIS_A).distance(IRIS_B, x) < 1e-3


@pytest.mark.parametrize("max_gates", [None, 20])
def test_duttas_solution(max_gates):
    found = papers.dutta_hhl(max_gates=max_gates)
    x = unit(found.x) * np.sqrt(340)
    assert x == pytest.approx([-0.8425, 6.9604, 10.9980, 13.0341], abs=1e-4)
    assert np.linalg.norm(x - [-1, 7, 11, 13]) <= 0.166
    assert found.qubits == 7


def test_duttas_regression_is_another_problem():
    a, b = np.sqrt(2), np.sqrt(0.5)
    X = np.array([[-a, 1, b, -0.5], [-a, 1, -b, 0.5], [-a, -1, b, 0.5], [a, 1, b, 0.5]])
    y = np.array([-1 + b, 3 - 3 * b, 1 + b, 3 + 3 * b]) / 8
    assert np.allclose(X @ X.T, IDEAL_A)
    assert relative_error(hq.lstsq(X, y).x, np.array([2, 4, 8, 16]) / 32) < 1e-3


@pytest.mark.parametrize(("size", "max_gates"), [(2, 3), (4, 20)])
def test_gloa_approximates_any_small_unitary_and_repeats(size, max_gates):
    target = unitary_group.rvs(size, random_state=0)
    found = papers.gloa(target, max_gates=max_gates, seed=1)
    wires = list(range(found.qubits))
    built = qml.matrix(found.apply, wire_order=wires)(wires)
    phase = np.trace(built.conj().T @ target)
    assert relative_error(built * phase / abs(phase), target) < 1e-4
    assert len(found.gates) <= max_gates
    assert found == papers.gloa(target, max_gates=max_gates, seed=1)


def test_gloa_says_when_it_falls_short():
    with pytest.warns(hq.AccuracyWarning, match="above tol"):
        assert (
            papers.gloa(unitary_group.rvs(4, random_state=0), max_gates=2, generations=5).error
            > 0.1
        )
    with pytest.raises(hq.InputError, match="not unitary"):
        papers.gloa(IDEAL_A)


@pytest.mark.parametrize("b", [[1, 1], [1, 0], [-2, 5]])
def test_reciprocals_by_swapping(b):
    x = np.linalg.solve([[1.5, 0.5], [0.5, 1.5]], b)
    assert papers.reciprocal_swap_hhl(b).x.tolist() == pytest.approx(x)


@pytest.mark.parametrize("shots", [None, 100_000])
def test_rotations_at_the_peaks(shots):
    x = np.linalg.solve(ECE_A, ECE_B)
    found = papers.peak_hhl(ECE_A, ECE_B, backend=hq.Backend(shots=shots, seed=0))
    assert found.probabilities.tolist() == pytest.approx(unit(x) ** 2, abs=0.01)
    assert relative_error(found.x, x) < (0.02 if shots else 1e-8)


def test_the_three_data_fitting_steps():
    found = papers.fit_by_peaks([[1, 1, 1], [0, 0, 1], [1, 0, 0], [0.5, 1, 0]], [0, 0, 1, 0])
    assert found.x.tolist() == pytest.approx(np.array([12, -8, -2]) / 13)
    assert found.fit_quality == pytest.approx(0.960769, abs=1e-6)


def test_a_textbook_clock_that_wraps_warns():
    with pytest.warns(hq.AccuracyWarning, match="wraps"):
        papers.textbook_hhl(np.diag([1, 12]), [1, 1], clock_qubits=4)
