"""A linear model under squared error."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch

from hybridqml._inputs import Array, ArrayLike, as_array, check_shape, one_of, precision_of
from hybridqml._progress import progress_bar
from hybridqml.errors import InputError
from hybridqml.linalg.triangle import chunks_of, triangle_of
from hybridqml.optim.problem import (
    USE_LAYERWISE,
    Problem,
    Quadratic,
    Slot,
    batches_of,
    check_size,
    to_array,
)


class LeastSquares(Problem):
    """The loss `mse_loss(model(X), y, reduction)` of an `nn.Linear` or a bare weight vector.

    The rows are reduced once, in one pass, to a triangular factor whose size depends on the
    columns alone. An optimizer's `weight_decay` makes the target the ridge solution, unless it
    shrinks the weights directly, as in AdamW, Adafactor and Muon.

    Constant and repeated columns are fine. A bare square weight matrix is refused, since it could
    be used as `X @ W` or `X @ W.T`. Use an `nn.Linear` for it.

    Args:
        X: One row per sample and up to 512 columns, counting a bias. Or, with `y` left out, a
            `DataLoader` or any other iterable of `(X, y)` batches.
        y: One value per row, or one column per output.
        reduction: That of your loss, `"mean"` or `"sum"`. It matters only with weight decay.
        model: The `nn.Linear`. It is needed only if it has a frozen weight or bias that the
            optimizer does not hold; otherwise the parameters are recognised by their shapes.

    Examples:
        >>> import hybridqml as hq
        >>> hq.LeastSquares([[0, 1], [1, 0], [1, 1]], [1, 2, 3])
        LeastSquares(samples=3, features=2, outputs=1)
    """

    _unexplained = 0.0  # the loss that no weights can remove

    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        reduction: str = "mean",
        model: torch.nn.Linear | None = None,
    ) -> None:
        one_of(reduction, "reduction", ("mean", "sum"))
        if model is not None and not isinstance(model, torch.nn.Linear):
            raise InputError(
                "model must be a torch.nn.Linear. Use GaussNewton for other small models. "
                f"{USE_LAYERWISE}"
            )
        self._model = model
        self._samples = self._features = self._outputs = 0
        self._precision = 0.0
        factor = self._reduce(batches_of(X) if y is None else [(X, y)])
        if reduction == "mean":
            factor /= np.sqrt(self._samples * self._outputs)
        # Columns: the features, a one for the bias, the targets. Later rows hold no unknown.
        self._factor = np.sqrt(2) * factor[: self._features + 1]
        self._unexplained = float((factor[self._features + 1 :] ** 2).sum())

    def __repr__(self) -> str:
        return (
            f"LeastSquares(samples={self._samples}, features={self._features}, "
            f"outputs={self._outputs})"
        )

    def _reduce(self, batches: Iterable[tuple[ArrayLike, ArrayLike]]) -> Array:
        first: list[Array] = []

        def blocks(bar: Any) -> Iterator[Array]:
            for X, y in batches:
                for block in self._blocks(X, y):
                    bar.update(len(block))
                    if self._samples <= self._features:
                        first.append(block)
                    yield block
            if not self._samples:
                raise InputError("The loader gave no batches. Pass one with at least one row.")

        with progress_bar("Reducing", None, "row") as bar:
            triangle = triangle_of(blocks(bar))
        # A square system is as small already, and the textbook HHL needs it as it was given.
        return np.vstack(first) if self._samples == self._features else triangle

    def _blocks(self, X: ArrayLike, y: ArrayLike) -> Iterator[Array]:
        """Yield the checked rows of [X, 1, y], a few thousand at a time."""
        (rows, features), targets = check_shape(X, "X", (2,)), check_shape(y, "y", (1, 2))
        if rows != targets[0]:
            raise InputError(f"X has {rows} rows but y has {targets[0]}. They must match.")
        widths = features, targets[1] if len(targets) == 2 else 1
        if self._samples and widths != (self._features, self._outputs):
            raise InputError(
                f"A batch has {widths[0]} features and {widths[1]} outputs, but the first had "
                f"{self._features} and {self._outputs}. Give every batch the same columns."
            )
        check_size(max(widths), "X" if features >= widths[1] else "y")
        self._features, self._outputs = widths
        self._precision = max(self._precision, precision_of(X))
        X, y = _sliceable(X), _sliceable(y)
        for part in chunks_of(rows):
            block = as_array(X[part], "X", (2,), first_row=self._samples)
            values = as_array(y[part], "y", (1, 2), first_row=self._samples)
            self._samples += len(block)
            yield np.column_stack([block, np.ones(len(block)), values])

    def _linearise(self, slots: Sequence[Slot], caution: float) -> Quadratic:
        parts = self._recognise(slots)
        inputs, targets = np.split(self._factor, [self._features + 1], axis=1)
        residual = sum((inputs[:, part.rows] @ part.values for part in parts), -targets)
        trained = [part for part in parts if part.slot.trained]
        matrix = np.hstack([inputs[:, part.rows] for part in trained])
        check_size(matrix.shape[1], "The model")

        def pack(choose: Callable[[Slot], torch.Tensor]) -> Array:
            return np.vstack([part.arrange(choose(part.slot)) for part in trained])

        penalty = np.sqrt(pack(lambda slot: slot.constant(slot.decay)))
        if penalty.any():
            matrix = np.vstack([matrix, np.diag(penalty[:, 0])])
            residual = np.vstack([residual, penalty * pack(lambda slot: slot.tensor)])
        key = tuple((part.rows.start, part.slot.decay) for part in trained)
        loss = float(np.vdot(residual, residual)) / 2 + self._unexplained
        return Quadratic(matrix, residual, loss, self._precision, pack, key)

    def _recognise(self, slots: Sequence[Slot]) -> list[_Part]:
        """Find the weight, and the bias if there is one, among the optimizer's parameters."""
        trained = [slot for slot in slots if slot.trained]
        for weight, *bias in self._candidates(slots, trained):
            if (
                set(trained) <= {weight, *bias}
                and self._is_weight(weight.tensor)
                and all(slot.tensor.numel() == self._outputs for slot in bias)
            ):
                size = self._features
                linear = weight.tensor.shape == (self._outputs, size)
                if size == self._outputs > 1 and not isinstance(weight.tensor, torch.nn.Parameter):
                    raise InputError(
                        "A bare square weight matrix could be used as X @ W or as X @ W.T. "
                        f"Use nn.Linear({size}, {size})."
                    )
                return [
                    _Part(weight, slice(0, size), self._outputs, linear),
                    *(_Part(slot, slice(size, size + 1), self._outputs, False) for slot in bias),
                ]
        shapes = ", ".join(str(tuple(slot.tensor.shape)) for slot in trained[:6])
        raise InputError(
            f"The optimizer's parameters, of shapes {shapes}, do not fit {self!r}. Train one "
            f"nn.Linear({self._features}, {self._outputs}) or one weight vector and freeze the "
            f"rest, or use GaussNewton for other small models. {USE_LAYERWISE}"
        )

    def _candidates(self, slots: Sequence[Slot], trained: list[Slot]) -> list[list[Slot]]:
        if self._model is not None:
            held = {slot.tensor: slot for slot in slots}
            own = (self._model.weight, self._model.bias)
            return [[held.get(t, Slot(t, 0, 0.0, False)) for t in own if t is not None]]
        if len(trained) != 1:
            pair = sorted(trained, key=lambda slot: -slot.tensor.ndim)
            return [pair, pair[::-1]] if len(pair) == 2 else []
        # A layer lists its bias right after its weight, so a frozen one is a neighbour.
        index = slots.index(trained[0])
        pairs = [list(slots[start : start + 2]) for start in (index - 1, index) if start >= 0]
        layers = [p for p in pairs if [slot.tensor.ndim for slot in p] in ([2, 1], [1, 0])]
        return [*layers, trained]

    def _is_weight(self, tensor: torch.Tensor) -> bool:
        size = self._features, self._outputs
        return tensor.shape in (size, size[::-1]) or size == (tensor.numel(), 1)


@dataclass(frozen=True)
class _Part:
    """A weight or a bias, and its rows among the unknowns."""

    slot: Slot
    rows: slice
    outputs: int
    transposed: bool

    @property
    def values(self) -> Array:
        return self.arrange(self.slot.tensor)

    def arrange(self, tensor: torch.Tensor) -> Array:
        array = to_array(tensor)
        return array.T if self.transposed else array.reshape(-1, self.outputs)


def _sliceable(value: ArrayLike) -> ArrayLike:
    if scipy.sparse.issparse(value):
        return value.tocsr()
    if isinstance(value, torch.Tensor):
        return value.to_dense()
    return getattr(value, "iloc", value)


def data_shape(problem: LeastSquares) -> tuple[int, int]:
    """Return the rows and columns of the X that a problem was given."""
    return problem._samples, problem._features
