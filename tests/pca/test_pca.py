import warnings

import numpy as np
import pytest
import scipy.linalg
import torch
from problems import cases, full_circuits, noisy
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import parametrize_with_checks

import hybridqml as hq

REPORT = np.array([[0.38, 0.57], [0.57, 1.30]])  # Boldini and Lumini (2024)
IRIS, SPECIES = hq.data.load("iris")
DATA = {
    "iris": IRIS.to_numpy(),
    "wine": scale(hq.data.load("wine")[0]),
    "digits": hq.data.load("digits")[0].to_numpy(),
}


def covariance_with(eigenvalues, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(eigenvalues),) * 2))[0]
    return basis * eigenvalues @ basis.T, basis


@pytest.mark.slow
@pytest.mark.parametrize("method", ["purity", "phase"])
def test_the_reports_example(method):
    values, vectors = np.linalg.eigh(REPORT)
    exact = hq.QuantumPCA(method=method).fit_covariance(REPORT)
    assert exact.explained_variance_ == pytest.approx(values[::-1], abs=1e-9)
    assert np.abs(exact.components_ @ vectors[:, ::-1]) == pytest.approx(np.eye(2), abs=1e-9)
    fits = [
        hq.QuantumPCA(method=method, backend=hq.Backend(shots=50_000, seed=seed)).fit_covariance(
            REPORT
        )
        for seed in range(40)
    ]
    errors = np.array([fit.explained_variance_ - values[::-1] for fit in fits])
    assert 0 < (errors**2).mean() < 1.3e-5
    assert (errors / [fit.standard_error_ for fit in fits]).std() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("case", cases("qpca"))
def test_reported_cases(case):
    assert float(hq.purity(case["covariance"])) == pytest.approx(case["purity"], abs=1e-12)
    found = (
        hq.QuantumPCA().fit(case["data"])
        if "data" in case
        else hq.QuantumPCA().fit_covariance(case["covariance"])
    )
    assert found.explained_variance_ == pytest.approx(case["eigenvalues"], rel=1e-8)


@pytest.mark.parametrize("size", [1, 3, 9])
def test_purity_and_its_gradient(size):
    factor = torch.randn(size, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    covariance = (factor @ factor.T).requires_grad_()
    expected = covariance.square().sum() / covariance.trace() ** 2
    found = hq.purity(covariance)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(value, covariance) for value in (found, expected))
    )


@pytest.mark.filterwarnings("ignore:The directions of components")
def test_a_sampled_purity_below_a_half_gives_equal_variances():
    fits = [
        hq.QuantumPCA(method="purity", backend=hq.Backend(shots=100, seed=seed)).fit_covariance(
            np.eye(2)
        )
        for seed in range(6)
    ]
    below = [fit for fit in fits if fit.probabilities_[0] < 0.75]
    assert below
    assert all(
        fit.explained_variance_.tolist() == [1, 1] and fit.standard_error_[0] > 0 for fit in below
    )


@pytest.mark.parametrize(
    ("name", "shots", "tolerance", "cosine"),
    [
        *((name, None, 1e-6, 1 - 1e-9) for name in DATA),
        ("iris", 10**6, 0.01, 0.99),
        ("wine", 10**6, 0.01, 0.99),
    ],
)
def test_against_scikit_learn(name, shots, tolerance, cosine):
    ours = hq.QuantumPCA(3, backend=hq.Backend(shots=shots, seed=0)).fit(DATA[name])
    theirs = PCA(3, svd_solver="full").fit(DATA[name])
    assert ours.explained_variance_ == pytest.approx(theirs.explained_variance_, rel=tolerance)
    assert ours.explained_variance_ratio_ == pytest.approx(
        theirs.explained_variance_ratio_, rel=tolerance
    )
    assert (ours.components_ * theirs.components_).sum(axis=1).min() >= cosine


@pytest.mark.slow
def test_component_errors_are_calibrated():
    truth = PCA(3).fit(DATA["iris"]).components_
    fits = [
        hq.QuantumPCA(3, backend=hq.Backend(shots=20_000, seed=s)).fit(DATA["iris"])
        for s in range(25)
    ]
    scores = np.array([(fit.components_ - truth) / fit.components_standard_error_ for fit in fits])
    assert 0.9 < (np.abs(scores) < 2).mean() < 0.995


@pytest.mark.slow
@pytest.mark.parametrize("shots", [300, 1024, 30_000])
@pytest.mark.parametrize(
    ("method", "values"),
    [
        ("phase", [1.005, 1, 0.3, 0.1]),
        ("phase", [1.00001, 1, 0.3, 0.1]),
        ("phase", [1, 0.52, 0.5, 0.48, 0.2, 0.1]),
        ("purity", [1.02, 1]),
        ("purity", [1.5, 1]),
    ],
)
def test_component_errors_cover_with_close_eigenvalues(method, values, shots):
    (covariance, basis), scores = covariance_with(values), []
    for seed in range(8):
        model = hq.QuantumPCA(2, method=method, backend=hq.Backend(shots=shots, seed=seed))
        with warnings.catch_warnings(action="ignore", category=hq.AccuracyWarning):
            try:
                model.fit_covariance(covariance)
            except hq.TooFewShotsError:
                continue
        truth = basis.T[: model.n_components_]
        truth = truth * np.sign((truth * model.components_).sum(axis=1, keepdims=True))
        off, bars = model.components_ - truth, model.components_standard_error_
        scores += list(np.linalg.norm(off, axis=1) / np.linalg.norm(bars, axis=1))
    assert max(scores) < 3
    assert np.median(scores) > 0.1


def test_close_eigenvalues_get_a_larger_clock_even_with_few_shots():
    covariance, basis = covariance_with([1.005, 1, 0.3, 0.1])
    model = hq.QuantumPCA(2, backend=hq.Backend(shots=1024, seed=0)).fit_covariance(covariance)
    assert np.abs(np.diag(model.components_ @ basis)).min() > 0.98


@pytest.mark.parametrize(
    ("options", "values", "message"),
    [
        ({"n_components": 1}, [1.00001, 1, 0.3], "too close to resolve"),
        ({"method": "purity"}, [1.01, 1], "not resolved"),
    ],
)
def test_an_unresolved_component_warns(options, values, message):
    model = hq.QuantumPCA(**options, backend=hq.Backend(shots=1024, seed=0))
    with pytest.warns(hq.AccuracyWarning, match=message):
        model.fit_covariance(covariance_with(values)[0])


def test_zero_is_measured_and_not_taken_from_the_rank(monkeypatch):
    monkeypatch.setattr("hybridqml.pca.density._rank_of", lambda *_: 1)
    found = hq.QuantumPCA().fit_covariance(covariance_with([3, 1, 0])[0])
    assert found.explained_variance_ == pytest.approx([3, 1, 0], abs=1e-9)


def test_a_singular_float32_covariance_has_zero_variances():
    covariance = covariance_with([3, 1, 0, 0])[0].astype(np.float32)
    found = hq.QuantumPCA().fit_covariance(covariance)
    assert found.explained_variance_ == pytest.approx([3, 1, 0, 0], rel=1e-5, abs=0)


def test_the_shortcut_has_the_full_circuits_distribution():
    covariance = covariance_with([5, 2, 1])[0]
    short, full = (
        hq.QuantumPCA(backend=b).fit_covariance(covariance) for b in (None, full_circuits())
    )
    assert short.probabilities_ == pytest.approx(full.probabilities_, abs=1e-12)
    assert short.components_ == pytest.approx(full.components_, abs=1e-9)


@pytest.mark.parametrize("shots", [None, 10**6])
@pytest.mark.parametrize("split", [0, 1e-6, 1e-2])
def test_equal_and_close_eigenvalues(split, shots):
    values = np.array([5, 2 + split, 2, 2 - split, 1])
    covariance, basis = covariance_with(values)
    found = hq.QuantumPCA(backend=hq.Backend(shots=shots, seed=0)).fit_covariance(covariance)
    assert found.explained_variance_ == pytest.approx(values, rel=1e-3)
    assert scipy.linalg.subspace_angles(found.components_[1:4].T, basis[:, 1:4]).max() < 0.02


def test_eigenvalues_that_the_largest_clock_cannot_separate():
    covariance, basis = covariance_with([3, 2.02, 1.98, 1])
    with pytest.warns(hq.AccuracyWarning, match=r"\[2, 3\] have eigenvalues too close"):
        found = hq.QuantumPCA(backend=hq.Backend(max_qubits=10)).fit_covariance(covariance)
    assert found.explained_variance_ == pytest.approx([3, 2, 2, 1], rel=1e-3)
    assert scipy.linalg.subspace_angles(found.components_[1:3].T, basis[:, 1:3]).max() < 1e-6


@pytest.mark.parametrize("backend", [hq.Backend(max_qubits=14), hq.Backend(shots=10_000, seed=0)])
def test_eigenvalues_too_small_to_resolve_are_not_invented(backend):
    with pytest.warns(hq.AccuracyWarning, match="too small to resolve"):
        found = hq.QuantumPCA(backend=backend).fit_covariance(np.diag([1, 0.5, 1e-4, 1e-8]))
    assert found.explained_variance_ == pytest.approx([1, 0.5], rel=0.01)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_eigenvalues_below_the_rounding_are_not_called_zero(dtype):
    with pytest.warns(hq.AccuracyWarning, match="too small to resolve"):
        found = hq.QuantumPCA().fit_covariance(np.diag([1e14, 4, 1]).astype(dtype))
    assert found.explained_variance_ == pytest.approx([1e14], rel=1e-6)


@pytest.mark.parametrize("split", [2e-5, 2e-4, 1e-3])
def test_the_standard_error_covers_eigenvalues_that_share_a_peak(split):
    values = np.array([1 + split, 1, 0.3])
    found = hq.QuantumPCA(backend=hq.Backend(shots=10**6, seed=0)).fit_covariance(np.diag(values))
    assert (np.abs(found.explained_variance_ - values) < 3 * found.standard_error_).all()
    assert found.standard_error_.max() < 1e-3


@pytest.mark.parametrize("seed", range(8))
def test_no_spurious_peaks_with_shots(seed):
    values = np.sort(np.random.default_rng(seed).uniform(0.3, 3, size=6))[::-1]
    backend = hq.Backend(shots=5_000, seed=seed)
    found = hq.QuantumPCA(backend=backend).fit_covariance(covariance_with(values, seed)[0])
    assert found.explained_variance_ == pytest.approx(values, rel=0.01)


def test_noise_acts():
    errors = [
        abs(
            hq.QuantumPCA(backend=noisy(level)).fit_covariance(REPORT).explained_variance_[0]
            - 1.572462
        )
        for level in (1e-5, 2e-2)
    ]
    assert errors[0] < 0.01 < errors[1]


@pytest.mark.parametrize(
    "X",
    [
        DATA["iris"][:, :1],
        np.column_stack([DATA["iris"], np.full(150, 0.1)]),
        DATA["wine"][:4],
        DATA["iris"] * 1e-12,
    ],
    ids=["one feature", "constant column", "more features than rows", "tiny"],
)
def test_awkward_data(X):
    ours, theirs = hq.QuantumPCA().fit(X), PCA().fit(X)
    assert ours.explained_variance_ratio_ == pytest.approx(
        theirs.explained_variance_ratio_, abs=1e-9
    )
    assert ours.inverse_transform(ours.transform(X)) == pytest.approx(X, abs=1e-8 * np.abs(X).max())


@pytest.mark.parametrize("share", [0.5, 0.95, 0.99])
def test_a_share_of_the_variance(share):
    assert hq.QuantumPCA(share).fit(IRIS).n_components_ == PCA(share).fit(IRIS).n_components_


def test_a_pipeline_keeps_names():
    steps = StandardScaler(), hq.QuantumPCA(2), LogisticRegression()
    pipeline = make_pipeline(*steps).set_output(transform="pandas").fit(IRIS, SPECIES)
    assert pipeline[1].feature_names_in_.tolist() == IRIS.columns.tolist()
    assert pipeline[:2].transform(IRIS).columns.tolist() == ["quantumpca0", "quantumpca1"]
    assert pipeline.score(IRIS, SPECIES) > 0.9


def test_torch_in_torch_out_with_gradients():
    X = torch.tensor(DATA["iris"], dtype=torch.float32, requires_grad=True)
    model = hq.QuantumPCA(2).fit(X)
    model.transform(X)[:, 0].sum().backward()
    assert isinstance(model.probabilities_, torch.Tensor)
    torch.testing.assert_close(X.grad[0], model.components_[0].float())
    assert isinstance(model.transform(DATA["iris"]), np.ndarray)


@pytest.mark.slow
@parametrize_with_checks([hq.QuantumPCA()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_plots():
    model = hq.QuantumPCA(2).fit(IRIS)
    assert model.plot_histogram().axes[0].lines[0].get_xdata() == pytest.approx(
        [4.228, 0.2427], 1e-3
    )
    assert len(model.plot_projection(IRIS, SPECIES).axes[0].collections) == 3


@pytest.mark.parametrize(
    ("options", "method", "data", "message"),
    [
        ({}, "fit", [[1, np.nan], [2, 3]], "NaN"),
        ({}, "fit", [[1, 2]], "1 sample"),
        ({}, "fit", np.ma.masked_equal([[1, 2], [9, 3]], 9), "masked"),
        ({}, "fit", IRIS.assign(day=np.datetime64("2024-01-01")), "dates"),
        ({}, "fit", [[1j, 2], [2, 3]], "real numbers"),
        ({}, "fit", IRIS.rename(columns={IRIS.columns[0]: 0}), "string names"),
        ({}, "fit", IRIS * 1e-162, "Rescale"),
        ({}, "fit_covariance", np.diag([1.5e308, 1e308]), "Rescale"),
        ({}, "fit", np.full((3, 2), 0.1), "variance is zero"),
        ({}, "fit", np.zeros((3, 1025)), "limit of 1,024"),
        ({"n_components": 5}, "fit", IRIS, "Ask for fewer"),
        ({"n_components": 1.5}, "fit", IRIS, "n_components"),
        ({"method": "purity"}, "fit", IRIS, "method='phase'"),
        ({"method": "svd"}, "fit", IRIS, "method must be"),
        ({"backend": hq.Backend(shots=5, seed=0)}, "fit", IRIS, "more shots"),
        ({}, "fit_covariance", [[1, 0.5], [0, 1]], "not symmetric"),
        ({}, "fit_covariance", [[1, 2], [2, 1]], "not positive semi-definite"),
        ({}, "fit_covariance", np.ones((2, 3)), "square"),
        ({}, "transform", IRIS, "not fitted"),
    ],
)
def test_bad_input_leaves_the_estimator_unfitted(options, method, data, message):
    model = hq.QuantumPCA(**options)
    with pytest.raises(hq.HybridQMLError, match=message):
        getattr(model, method)(data)
    assert not [name for name in vars(model) if name.endswith("_")]
