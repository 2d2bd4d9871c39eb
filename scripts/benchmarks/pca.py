"""Quantum PCA against scikit-learn's."""

import warnings
from functools import partial

import numpy as np
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

import hybridqml as hq
from benchmarks.measure import Log, peak_gib, timed


def pca(log: Log) -> None:
    """Fit the top three components, exactly and from a million shots."""
    iris, wine, digits = (hq.data.load(name)[0].to_numpy() for name in ("iris", "wine", "digits"))
    cases = [
        ("iris", iris, None, 2),
        ("wine", scale(wine), None, np.inf),
        ("digits", digits, None, 60),
    ]
    cases += [(name, X, 10**6, np.inf) for name, X, *_ in cases[:2]]
    for name, X, shots, limit in cases:
        seconds, ours = timed(
            partial(hq.QuantumPCA(3, backend=hq.Backend(shots=shots, seed=0)).fit, X)
        )
        classical, theirs = timed(partial(PCA(3).fit, X), 9)[0], PCA(3, svd_solver="full").fit(X)
        log.figure(f"{name}, {shots or 'no'} shots, s", seconds, at_most=limit)
        log.figure("  scikit-learn, s", classical)
        error = np.abs(ours.explained_variance_ / theirs.explained_variance_ - 1).max()
        log.figure("  variances' relative error", error, at_most=0.01 if shots else 1e-3)
        cosine = (ours.components_ * theirs.components_).sum(axis=1).min()
        log.figure("  1 − cosine", 1 - cosine, at_most=0.01 if shots else 1e-3)
    with warnings.catch_warnings(action="ignore", category=hq.AccuracyWarning):
        seconds, everything = timed(partial(hq.QuantumPCA().fit, digits))
    log.figure(f"digits, all {everything.n_components_} that resolve, s", seconds, at_most=60)
    log.figure("Peak GiB", peak_gib(), at_most=2)
