"""From data to measured components, with what is kept of them and their errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hybridqml._inputs import Array, qubits_for
from hybridqml.backend import Sampler, warn_if_untrusted
from hybridqml.errors import LimitError, TooFewShotsError, argument, warn_accuracy
from hybridqml.linalg.results import Resources
from hybridqml.pca.density import OUT_OF_RANGE, Density
from hybridqml.pca.phase import measure_by_phase
from hybridqml.pca.spectrum import Components, measure_by_purity
from hybridqml.pca.tomography import UNRESOLVED

_NOTICEABLE_SPREAD = 1e-3


@dataclass(frozen=True)
class Analysis:
    """A fit. The fields are the estimator's attributes of the same names."""

    components: Array
    explained_variance: Array
    explained_variance_ratio: Array
    standard_error: Array
    components_standard_error: Array
    bias: Array | None
    probabilities: Array
    bin_variances: Array | None
    resources: Resources
    export: Callable[[int], str]


def moments_of(data: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of the rows, which are centred in place."""
    # A constant column's mean can differ from it by rounding, which would pass for variance.
    mean = np.where(np.ptp(data, axis=0) == 0, data[0], data.mean(axis=0))
    data -= mean
    with np.errstate(over="ignore", invalid="ignore"):
        covariance = data.T @ data / (len(data) - 1)
    if not np.isfinite(covariance).all() or covariance.any() != data.any():
        raise LimitError(OUT_OF_RANGE)
    return mean, covariance


def analyse(
    density: Density, sampler: Sampler, method: str, count: int, share: float | None
) -> Analysis:
    """Measure `count` components, or as many of those as pass a `share` of the variance."""
    is_enough = partial(_is_enough, count=count, share=share)
    is_noisy_pair = sampler.target.is_noisy and density.features == 2
    if method == "purity" or (method == "auto" and is_noisy_pair):
        found = measure_by_purity(density, sampler)
    else:
        found = measure_by_phase(density, sampler, is_enough)
    resolved = len(found.shares)
    kept = next((n for n in range(resolved) if is_enough(found.shares[:n])), resolved)
    zeros = count - kept if found.rest_is_zero and share is None else 0
    _report_shortfall(found, kept, is_enough(found.shares) or found.rest_is_zero, sampler)

    shares, errors = (np.pad(a[:kept], (0, zeros)) for a in (found.shares, found.share_errors))
    meter, circuit, trace, bins = found.meter, found.circuit, density.trace, found.bin_shares
    tilt = min(meter.doubt / 2, 1) / np.sqrt(density.features)
    clock, tally = 0 if bins is None else qubits_for(len(bins)), partial(sampler.tally, circuit)
    return Analysis(
        components=_basis_from(found.vectors[:kept], kept + zeros),
        explained_variance=shares * trace,
        explained_variance_ratio=shares,
        standard_error=np.hypot(errors, found.bias) * trace,
        components_standard_error=np.pad(
            np.hypot(found.vector_errors[:kept], tilt), [(0, zeros), (0, 0)]
        ),
        bias=np.full(len(shares), found.bias * trace) if sampler.target.is_noisy else None,
        probabilities=found.probabilities,
        bin_variances=None if bins is None else bins * trace,
        resources=Resources(circuit.qubits, clock, meter.circuits, meter.shots, 0, tally),
        export=partial(sampler.qasm, circuit),
    )


def _basis_from(vectors: Array, size: int) -> Array:
    """Straighten what shots left askew, complete the basis, and make largest entries positive."""
    rows = np.linalg.qr(vectors.T, mode="complete")[0].T[:size]
    largest = rows[np.arange(len(rows)), np.abs(rows).round(9).argmax(axis=1)]
    return np.asarray(rows * np.sign(largest)[:, None])


def _is_enough(shares: Array, count: int, share: float | None) -> bool:
    return len(shares) >= count or (share is not None and shares.sum() > share)


def _report_shortfall(found: Components, kept: int, is_whole: bool, sampler: Sampler) -> None:
    advice = "Use more shots" if sampler.shots else "Standardise the features"
    if kept == 0:
        kind = TooFewShotsError if sampler.shots else LimitError
        raise kind(f"No eigenvalue could be resolved. {advice}, less noise, or more qubits.")
    warn_if_untrusted(found.meter.doubt)
    if not is_whole:
        warn_accuracy(
            f"Only {kept} component(s) could be resolved. The rest, with "
            f"{max(1 - found.shares.sum(), 0):.2g} of the variance, are too small to resolve and "
            f"are left out. {advice}, or ask for " + argument("n_components", kept) + "."
        )
    groups = found.groups[:kept]
    is_merged = found.spreads[:kept] > _NOTICEABLE_SPREAD * found.shares[:kept]
    # With shots, a component is arbitrary if it shares its peak with one that is not kept.
    if sampler.shots:
        is_merged |= np.isin(groups, found.groups[kept:])
    is_blurred = np.linalg.norm(found.vector_errors[:kept], axis=1) > UNRESOLVED
    if len(blurred := np.flatnonzero(is_blurred & (np.bincount(found.groups)[groups] == 1))):
        warn_accuracy(
            f"The directions of components {(blurred + 1).tolist()} are not resolved: shot noise "
            "is about as large as they are. Use more shots."
        )
    if len(merged := np.flatnonzero(is_merged)):
        warn_accuracy(
            f"Components {(merged + 1).tolist()} have eigenvalues too close to resolve. Each group "
            "gets its mean variance, and vectors that span its subspace."
        )
