"""Quantum PCA as a scikit-learn transformer."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy.sparse
import torch
from sklearn import exceptions
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, validate_data

from hybridqml._inputs import (
    Array,
    ArrayLike,
    as_array,
    check_entries,
    dtypes_of,
    one_of,
    precision_of,
    shape_of,
    whole_number,
)
from hybridqml.backend import Backend, Sampler, check_backend, with_seed
from hybridqml.errors import HybridQMLError, InputError, argument
from hybridqml.pca.analysis import analyse, moments_of
from hybridqml.pca.density import check_features, check_square, density_of
from hybridqml.pca.gaussian import Gaussian, noise_left
from hybridqml.pca.module import Projection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SINGLE_RANGE = 1e-30, 1e30  # of a total variance that float32 can hold


class NotFittedError(HybridQMLError, exceptions.NotFittedError):
    """A `QuantumPCA` was used before it was fitted."""


class QuantumPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal component analysis whose variances and components are measured from circuits.

    The covariance becomes the density matrix ρ = Σ / Tr Σ. Phase estimation of ρ on its own
    purification shows a peak at each eigenvalue, and tomography of the shots in a peak gives its
    components. The clock grows until the wanted eigenvalues are sharp. Eigenvalues that it cannot
    separate are reported at their mean, with their subspace. Those too small to resolve are left
    out, with an `AccuracyWarning`.

    Fitted attributes and results are torch tensors for torch input, and NumPy arrays otherwise.
    They keep float32.

    Args:
        n_components: A count, a share of the variance between 0 and 1, or `None` for all.
        method: `"phase"`, for up to 1,024 features; or `"purity"`, the five-qubit algorithm of
            Boldini and Lumini (2024), for two. `"auto"` is `"phase"`, except for two features
            under noise.
        backend: Where to run. Each fit starts again from its seed.
        whiten: Scale the coordinates to unit variance. As in scikit-learn, this also changes
            `get_covariance` and `score`, which then no longer describe the data.
        random_state: Seeds the shots, in place of the backend's seed.
        copy: Accepted for programs that were written for scikit-learn. X is never changed.
        svd_solver: Accepted for them too, and unused.

    Attributes:
        components_: One unit row per component, with its largest entry positive.
        explained_variance_: Their variances, largest first.
        explained_variance_ratio_: The same, as shares of the total.
        standard_error_: The shot noise of `explained_variance_`, and the spread of any
            eigenvalues that share a peak.
        components_standard_error_: The shot noise of each entry of `components_`. It has length 1
            for a component that shares a peak, whose direction in that subspace is arbitrary.
        bias_: Under noise, an estimate of how far that may have moved each variance; otherwise
            `None`. Both standard errors then include an allowance for noise.
        resources_: The circuits and shots of the fit, and the gates of the one that `qasm` gives.
        probabilities_: The clock's histogram, or the SWAP test's two outcomes.
        singular_values_: Those of the centred data, from the variances. Not after `fit_covariance`.
        noise_variance_: The mean variance of the components that were not kept.
        mean_: The mean of each feature.
        n_components_: The number of components that were kept.

    Examples:
        >>> import hybridqml as hq
        >>> X, _ = hq.data.load("iris")
        >>> hq.QuantumPCA(2).fit(X).explained_variance_.round(3)
        array([4.228, 0.243])
    """

    # Older pickles lack these.
    whiten, random_state, copy, svd_solver = False, None, True, "auto"

    def __init__(
        self,
        n_components: float | None = None,
        *,
        method: str = "auto",
        backend: Backend | None = None,
        whiten: bool = False,
        random_state: Any = None,
        copy: bool = True,
        svd_solver: str = "auto",
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.backend = backend
        self.whiten = whiten
        self.random_state = random_state
        self.copy = copy
        self.svd_solver = svd_solver

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Find the components of the rows of X. `y` is ignored."""
        check_features(shape_of(X)[-1] if len(shape_of(X)) == 2 else 0)
        data = np.array(checked_rows(X, ensure_min_samples=2), dtype=np.float64)
        mean, covariance = moments_of(data)
        self._fit(X, covariance, precision_of(data), mean, min(data.shape))
        self.n_samples_ = len(data)
        self.singular_values_ = self.explained_variance_**0.5 * (len(data) - 1) ** 0.5
        return self

    def fit_covariance(self, S: ArrayLike) -> Self:
        """Find the components of a covariance matrix. The mean is taken to be zero."""
        size = check_square(S)
        self._fit(S, as_array(S, "The covariance", (2,)), precision_of(S), np.zeros(size), size)
        for stale in ("n_samples_", "singular_values_"):
            self.__dict__.pop(stale, None)
        return self

    def transform(self, X: ArrayLike) -> Any:
        """Return the coordinates of X along the components. A torch input keeps its gradient."""
        rows, mean, components, scales = self._alike(X, self._known_rows(X))
        return (rows - mean) @ components.T / scales

    def inverse_transform(self, X: ArrayLike) -> Any:
        """Return the points that have these coordinates."""
        self._require_fitted()
        data = checked_rows(X)
        if data.shape[1] != self.n_components_:
            raise InputError(
                f"X has {data.shape[1]} columns, but there are {self.n_components_} components. "
                "Pass the result of transform."
            )
        coordinates, mean, components, scales = self._alike(X, data)
        return coordinates * scales @ components + mean

    def to_module(self) -> torch.nn.Module:
        """Return `transform` as a layer for (..., features), with the fit in its buffers."""
        self._require_fitted()
        like = torch.as_tensor(self.components_)
        return Projection(*self._alike(like, like)[1:])

    def get_covariance(self) -> Any:
        """Return the covariance of the kept components, with `noise_variance_` in the rest."""
        return _like(self._gaussian().covariance(), self.components_)

    def get_precision(self) -> Any:
        """Return the inverse of `get_covariance()`."""
        return _like(self._gaussian().covariance(-1), self.components_)

    def score_samples(self, X: ArrayLike) -> Any:
        """Return each row's log-likelihood, under a Gaussian with that covariance."""
        data = self._known_rows(X)
        densities = self._gaussian().log_density(data - as_array(self.mean_, "", (1,)))
        return _like(densities, self._alike(X, data)[0])

    def score(self, X: ArrayLike, y: object = None) -> float:
        """Return the rows' mean log-likelihood. `y` is ignored."""
        return float(self.score_samples(X).mean())

    def qasm(self, version: int = 2) -> str:
        """Return the circuit that gave the variances, as OpenQASM 2 or 3.

        This compiles the full circuit, as counting its gates does. The gates grow with the square
        of the number of features, so do either only for small tables.
        """
        self._require_fitted()
        if not hasattr(self, "_export"):
            raise NotFittedError("This QuantumPCA was saved without its circuit. Fit it again.")
        return str(self._export(version))

    def plot_histogram(self) -> Figure:
        """Plot `probabilities_`, with the measured variances marked."""
        from hybridqml.pca.plots import plot_histogram

        self._require_fitted()
        arrays = (
            as_array(array, "", (1,)) for array in (self.probabilities_, self.explained_variance_)
        )
        return plot_histogram(self._bin_variances, *arrays)

    def plot_projection(self, X: ArrayLike, labels: ArrayLike | None = None) -> Figure:
        """Plot the rows of X along the first two components, coloured by their labels.

        Classes get a key, and many different numbers a colour bar. Labels that name single rows
        are written beside their points.

        A table of 20,000 rows or more is thinned evenly to at most that many points.
        """
        from hybridqml.pca.plots import plot_projection

        coordinates = as_array(self.transform(X), "X", (2,))
        return plot_projection(coordinates, self.explained_variance_ratio_.tolist(), labels)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _fit(
        self, source: ArrayLike, covariance: Array, precision: float, mean: Array, most: int
    ) -> None:
        wanted = self._wanted(most)
        method = one_of(self.method, "method", ("auto", "phase", "purity"))
        density = density_of(covariance, precision)
        found = analyse(density, self._sampler(), method, *wanted)
        with own_errors():
            names = source if hasattr(source, "columns") else covariance
            validate_data(self, names, reset=True, skip_check_array=True)
        is_single = (
            precision_of(source) > 1e-10 and _SINGLE_RANGE[0] < density.trace < _SINGLE_RANGE[1]
        )

        def convert(array: Array) -> Any:
            array = array.astype(np.float32) if is_single else array
            return torch.from_numpy(array) if isinstance(source, torch.Tensor) else array

        self.components_, self.mean_ = convert(found.components), convert(mean)
        self.explained_variance_ = convert(found.explained_variance)
        self.explained_variance_ratio_ = convert(found.explained_variance_ratio)
        self.standard_error_ = convert(found.standard_error)
        self.components_standard_error_ = convert(found.components_standard_error)
        self.bias_ = None if found.bias is None else convert(found.bias)
        self.probabilities_, self._bin_variances = convert(found.probabilities), found.bin_variances
        self.resources_, self._export = found.resources, found.export
        self.n_components_ = len(found.components)
        self.noise_variance_ = noise_left(found.explained_variance, density.trace, most)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "components_" in state and "noise_variance_" not in state:
            variances = as_array(self.explained_variance_, "", (1,))
            total = variances[0] / float(self.explained_variance_ratio_[0])
            self.noise_variance_ = noise_left(variances, total, len(self.mean_))

    def _sampler(self) -> Sampler:
        """Start afresh. scikit-learn expects a fit to leave its parameters alone, and to repeat."""
        backend, state = check_backend(self.backend), self.random_state
        if state is None:
            return Sampler(with_seed(backend, backend.seed))
        with own_errors():
            return Sampler(with_seed(backend, int(check_random_state(state).randint(2**31 - 1))))

    def _wanted(self, most: int) -> tuple[int, float | None]:
        """Return the most components to keep, and the share of variance at which to stop."""
        wanted = self.n_components
        if wanted is None:
            return most, None
        if isinstance(wanted, numbers.Real) and 0 < wanted < 1:
            return most, float(wanted)
        count = whole_number(wanted, argument("n_components") + " (unless a share between 0 and 1)")
        if count > most:
            raise InputError(
                argument("n_components", count)
                + f" is more than the {most} that the data has (the fewer of "
                f"n_samples and n_features={most}). Ask for fewer."
            )
        return count, None

    def _require_fitted(self) -> None:
        if not hasattr(self, "components_"):
            raise NotFittedError("This QuantumPCA is not fitted yet. Call fit or fit_covariance.")

    def _known_rows(self, X: ArrayLike) -> Array:
        """Return X as floats, if it has the features that were fitted."""
        self._require_fitted()
        data = checked_rows(X)
        with own_errors():
            named = X if hasattr(X, "columns") else data
            validate_data(self, named, reset=False, skip_check_array=True)
        return data

    def _gaussian(self) -> Gaussian:
        self._require_fitted()
        parts = (as_array(a, "", (1, 2)) for a in (self.components_, self.explained_variance_))
        (components, variances), noise = parts, self.noise_variance_
        if self.whiten:  # as in scikit-learn, where whitening scales the model's components too
            variances = (variances - noise).clip(0) * variances + noise
        return Gaussian(components, variances, noise)

    def _alike(self, X: ArrayLike, data: Any) -> list[Any]:
        """Return X, the mean, the components and their scales, all of X's kind and precision."""
        if isinstance(X, torch.Tensor):
            data = X.to_dense() if X.is_floating_point() else X.to_dense().double()
        fitted = self.mean_, self.components_, self.explained_variance_
        mean, components, variances = (as_array(part, "", (1, 2)) for part in fitted)
        scales = np.ones_like(variances)
        if self.whiten:
            scales = np.sqrt(np.where(variances > 0, variances, 1))
        return [data, *(_like(part, data) for part in (mean, components, scales))]


def _like(array: Array, other: Any) -> Any:
    """Return an array of another's kind and precision."""
    return (
        torch.from_numpy(array).to(other) if torch.is_tensor(other) else array.astype(other.dtype)
    )


class _WrongTypeError(InputError, TypeError):
    """Bad input for which scikit-learn requires a `TypeError`."""


@contextmanager
def own_errors() -> Iterator[None]:
    """Raise scikit-learn's complaints as this package's errors."""
    try:
        yield
    except (TypeError, RuntimeError) as error:
        raise _WrongTypeError(f"X must be a table of real numbers: {error}") from error
    except ValueError as error:
        raise InputError(str(error)) from error


def checked_rows(X: ArrayLike, **rules: int) -> Array:
    """Return dense floats."""
    check_entries(shape_of(X), "X")
    if any(getattr(dtype, "kind", None) in ("m", "M") for dtype in dtypes_of(X)):
        raise InputError("X holds dates or durations. Encode them as numbers, or leave them out.")
    if isinstance(X, torch.Tensor | np.matrix | np.ma.MaskedArray):
        X = as_array(X, "X", (2,))
    with own_errors():
        dense = X.toarray() if scipy.sparse.issparse(X) else X
        return check_array(dense, dtype=[np.float64, np.float32], input_name="X", **rules)
