"""A hopeless system is refused before any long search, and advice can be followed."""

import numpy as np
import pytest
import scipy.sparse as sparse

import hybridqml as hq
from hybridqml.backend import depolarizing_noise
from hybridqml.linalg.structures.sparse import SparseMatrix

SIZE = 50_000


def bands(values, offsets, size=SIZE):
    return sparse.diags_array(values, offsets=offsets, shape=(size, size))


@pytest.mark.slow
@pytest.mark.parametrize(
    "A",
    [
        bands([1.0, -1.0], [0, 1]),
        bands([1j, 0.5, -1j], [-1, 0, 1]),
        sparse.kronsum(*[bands([-1.0, 2, -1], [-1, 0, 1], 256)] * 2),
    ],
    ids=["a derivative", "complex and indefinite", "a plate"],
)
def test_a_hopeless_system_takes_few_products(A, monkeypatch):
    products, times = [], SparseMatrix.times
    monkeypatch.setattr(SparseMatrix, "times", lambda *given: products.append(1) or times(*given))
    with pytest.raises(hq.LimitError, match="too long to simulate") as refusal:
        hq.solve(A, np.ones(A.shape[0]))
    assert 0 < len(products) < 3000
    assert "Pass it as kappa" not in str(refusal.value)
    assert "hybridqml.lstsq" not in str(refusal.value)


def test_the_cost_of_a_refused_system_can_be_counted():
    A = np.array([[1, 1], [1, 1 + 1e-6]])
    with pytest.raises(hq.LimitError, match=r"QSVT\(A, kappa=...\).resources"):
        hq.solve(A, [1, 0], method="qsvt")
    assert hq.QSVT(A, kappa=np.linalg.cond(A)).resources().degree > np.linalg.cond(A)


def test_mixed_units_alone_are_not_hopeless():
    A = np.diag([1, 1e-7]) @ [[3.0, 1], [1, -2]]
    x = hq.solve(A, A @ [1, -2], method="qsvt").x
    assert x.tolist() == pytest.approx([1, -2], abs=3e-3)


@pytest.mark.parametrize(("last", "advice"), [(0, "lstsq"), (1e-7, "ridge")])
def test_least_squares_is_advised_only_where_it_fits(last, advice):
    for size, fits in ((4, True), (513, False)):
        basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
        A = basis * [*[1] * (size - 1), last] @ basis.T
        with pytest.raises(hq.HybridQMLError) as refusal:
            hq.solve(A, np.ones(size), method="hhl")
        assert (advice in refusal.value.arguments) == fits


def test_a_larger_kappa_is_not_advised_past_the_limit():
    with pytest.raises(hq.InputError, match="too large to simulate"):
        hq.solve([[1, 1], [1, 1 + 1e-9]], [1, 0], method="qsvt", kappa=3)


def test_exact_probabilities_are_not_advised_under_noise():
    backend = hq.Backend(shots=5, seed=0, noise_model=depolarizing_noise(0.001))
    with pytest.raises(hq.TooFewShotsError) as refusal:
        hq.solve([[1, 0], [0, 2]], [1, 1], backend=backend)
    assert "shots" not in refusal.value.arguments
