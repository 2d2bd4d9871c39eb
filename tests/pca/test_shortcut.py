"""The shortcut against the full circuit, and the many features that it makes possible."""

import numpy as np
import pytest
from problems import full_circuits
from sklearn.decomposition import PCA

import hybridqml as hq
from hybridqml.backend import Sampler
from hybridqml.linalg.peaks import Ruler
from hybridqml.pca import phase
from hybridqml.pca.density import density_of
from hybridqml.pca.meter import Meter

BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 7)))[0]
# Two eigenvalues share a peak, two are zero, and the register has a padded state.
DENSITY = density_of(BASIS * [9, 5.1, 5, 2, 0.3, 0, 0] @ BASIS.T, 1e-16)
RULER = Ruler(8, 0.0, 0.5)


def run_on(backend):
    return phase._Run(DENSITY, RULER, Meter(Sampler(backend)))


@pytest.fixture(scope="module")
def full():
    run = run_on(full_circuits())
    return run.histogram, run.peaks[:3], np.array([*run.conditioned_on(run.peaks[:3])])


@pytest.mark.parametrize(("qubits", "held"), [(22, 2**24), (9, 128), (4, 1)])
def test_every_outcome_has_the_full_circuits_probability(full, monkeypatch, qubits, held):
    monkeypatch.setattr("hybridqml.linalg.hhl.runs._QUBITS_AT_ONCE", qubits)
    monkeypatch.setattr("hybridqml.pca.shortcut._HELD_OUTCOMES", held)
    (histogram, peaks, tables), run = full, run_on(None)
    assert tables.shape == (3, 8, 8)
    assert run.histogram == pytest.approx(histogram, abs=1e-13)
    assert np.array([*run.conditioned_on(peaks)]) == pytest.approx(tables, abs=1e-13)


def test_peaks_that_are_read_in_turn_share_each_settings_shots(full, monkeypatch):
    monkeypatch.setattr("hybridqml.pca.shortcut._HELD_OUTCOMES", 1)
    shots, (_, peaks, exact) = 10**6, full
    run = run_on(backend := hq.Backend(shots=shots, seed=0))
    drawn = np.array([[*run.conditioned_on(peaks)] for _ in range(4)])
    assert backend.spent.shots == run.meter.shots == (1 + 4 * 8) * shots
    assert drawn * shots == pytest.approx((drawn * shots).round(), abs=1e-6)
    # Drawn apart, the peaks' total would vary six times as much as one multinomial allows.
    for found, chance in ((drawn, exact), (drawn.sum(axis=(1, 3)), exact.sum(axis=(0, 2)))):
        seen = chance > 1e-5
        scores = (found - chance)[:, seen] / np.sqrt(chance * (1 - chance) / shots)[seen]
        assert np.sqrt((scores**2).mean()) == pytest.approx(1, abs=0.35)


@pytest.mark.slow
def test_a_wide_table_at_the_limit():
    X = np.random.default_rng(0).normal(size=(4, 1024)) * [[1], [2], [3], [4]]
    ours, theirs = hq.QuantumPCA().fit(X), PCA().fit(X)
    assert ours.explained_variance_ == pytest.approx(theirs.explained_variance_, abs=1e-7)
    assert ours.components_[:3] == pytest.approx(theirs.components_[:3], abs=1e-9)


@pytest.mark.parametrize("backend", [hq.Backend(max_qubits=16), full_circuits(max_qubits=23)])
def test_too_few_qubits_are_refused_before_any_circuit_runs(backend):
    with pytest.raises(hq.LimitError, match="This PCA needs"):
        hq.QuantumPCA(backend=backend).fit_covariance(np.eye(300))
    assert backend.spent.circuits == 0
