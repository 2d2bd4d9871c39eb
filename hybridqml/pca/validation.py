"""Input checks in scikit-learn's words, which its users and its estimator checks expect."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse
import torch
from sklearn.utils.validation import check_array

from hybridqml._inputs import Array, ArrayLike, as_array, check_entries, dtypes_of, shape_of
from hybridqml.errors import InputError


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
