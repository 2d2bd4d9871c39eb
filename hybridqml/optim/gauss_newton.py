"""Any small model, linearised at its present weights."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from hybridqml._inputs import (
    Array,
    ArrayLike,
    as_array,
    check_entries,
    check_shape,
    precision_of,
    shape_of,
)
from hybridqml._locks import process_lock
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

_OUTPUTS_PER_PASS = 128
_DAMPING = 0.1
_MAX_CONDITION = 300.0  # of the damped model; it keeps the clock at 10 qubits or fewer


class GaussNewton(Problem):
    """The loss `loss_fn(model(X), y)` of any model, of which an optimizer trains up to 512 weights.

    At each measurement the model is linearised, and HHL solves the damped Gauss–Newton system
    (JᵀHJ + μ) (w − w*) = gradient, through its square-root factor. J is the model's Jacobian and H
    the loss's curvature in the outputs. The damping μ is proportional to the gradient, so it fades
    at a minimum, and it grows after a step that the linearisation predicted badly.

    Each measurement costs a backward pass per output value, with the model in evaluation mode.

    Args:
        model: A `torch.nn.Module` that treats the rows of X independently. It may return a
            tensor, or a dict or tuple of them.
        loss_fn: The training loss, as a function of `(outputs, y)`: squared error, or binary or
            multi-class cross-entropy, which may be `NLLLoss` after `LogSoftmax`.
        X: All the inputs. Or, with `y` left out, a `DataLoader` or any other iterable of `(X, y)`
            batches, which is read once and kept.
        y: All the targets, as `loss_fn` takes them.

    Examples:
        >>> import torch, hybridqml as hq
        >>> X, y = torch.tensor([[0.0], [1.0], [2.0]]), torch.tensor([[0.0], [1.0], [1.0]])
        >>> problem = hq.GaussNewton(torch.nn.Linear(1, 1), torch.nn.BCEWithLogitsLoss(), X, y)
    """

    _packed: Packed | None = None

    def __init__(
        self,
        model: torch.nn.Module,
        loss_fn: Callable[[Any, torch.Tensor], torch.Tensor],
        X: ArrayLike,
        y: ArrayLike | None = None,
    ) -> None:
        if not isinstance(model, torch.nn.Module) or not callable(loss_fn):
            raise InputError("model must be a torch.nn.Module, and loss_fn a function. Pass both.")
        self._model, self._loss_fn = unwrapped(model), loss_fn
        trained = [tensor for tensor in model.parameters() if tensor.requires_grad]
        if not trained:
            raise InputError("The model has no trainable parameters. Unfreeze some.")
        self._X, self._y = tensors_of(X, y, trained[0].dtype)
        self._check_loss()

    def __repr__(self) -> str:
        return f"GaussNewton({type(self._model).__name__}, samples={len(self._X)})"

    def _check_loss(self) -> None:
        try:
            if not isinstance(returned := self._call({}), torch.Tensor):
                self._loss_fn = self._packed = Packed.of(self._loss_fn, returned, self._y)
            outputs = self._outputs({})
            if outputs.numel() == self._y.numel() and not self._packed:
                self._y = self._y.to(outputs.dtype).reshape(-1, *self._target_shape(outputs))
            loss = self._loss_fn(outputs, self._y)
        except (RuntimeError, ValueError, IndexError, TypeError, AttributeError) as error:
            raise InputError(
                f"loss_fn(model(X), y) failed: {error}. Pass X and y as your training loop does. "
                f"{USE_LAYERWISE}"
            ) from error
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            raise InputError("loss_fn must return one number, as a tensor. Use reduction='mean'.")
        probes = [torch.full_like(outputs, 0.5)]
        if outputs.numel() == self._y.numel():
            probes.append(self._y.reshape(outputs.shape))
        if any(self._curvature(probe)[1].any() for probe in probes):
            return
        if not are_log_probabilities(outputs):
            raise InputError(
                "loss_fn has no curvature, which Gauss–Newton needs. Use squared error or "
                f"cross-entropy. {USE_LAYERWISE}"
            )
        self._loss_fn = partial(renormalised, self._loss_fn)

    def _target_shape(self, outputs: torch.Tensor) -> torch.Size:
        """Return the shape of a row of y that loss_fn matches up. A wrong one broadcasts."""
        perfect = torch.stack([torch.zeros_like(outputs[0]), torch.ones_like(outputs[0])])

        def loss_with(shape: torch.Size) -> float:
            with (
                suppress(RuntimeError, ValueError),
                process_lock("filters"),  # two threads could leave them swapped
                warnings.catch_warnings(action="ignore"),
            ):
                return float(self._loss_fn(perfect, perfect.reshape(2, *shape)))
            return math.inf

        return min(self._y.shape[1:], outputs.shape[1:], key=loss_with)

    def _linearise(self, slots: Sequence[Slot], caution: float) -> Quadratic:
        names: dict[torch.Tensor, str] = {t: name for name, t in self._model.named_parameters()}
        trained = [slot for slot in slots if slot.trained]
        if any(slot.tensor not in names for slot in trained):
            raise InputError(
                "The optimizer trains parameters that are not the problem's model's. "
                "Build both from the same model."
            )
        tensors = [slot.tensor for slot in trained]
        check_size(sum(tensor.numel() for tensor in tensors), "The model")

        def pack(choose: Callable[[Slot], torch.Tensor]) -> Array:
            return np.concatenate([to_array(choose(slot)).ravel() for slot in trained])[:, None]

        weights = pack(lambda slot: slot.tensor)
        decay = pack(lambda slot: slot.constant(slot.decay))
        outputs = self._outputs({})
        factor, gradient = self._reduce(outputs, tensors)
        gradient = gradient[:, None] + decay * weights
        damping = caution * _DAMPING * np.linalg.norm(gradient) / (1 + np.linalg.norm(weights))
        curvatures = np.linalg.eigvalsh(factor.T @ factor).clip(0)
        floor = curvatures[-1] / (_MAX_CONDITION**2 - 1) - curvatures[0]
        root = np.sqrt(np.maximum(decay + damping, max(floor, 1e-200)))
        # Only matrixᵀ · residual matters, so the whole gradient is put into the damping rows. The
        # textbook residual divides by the curvature, which vanishes where the model is confident
        # and wrong.
        matrix = np.vstack([factor, np.diag(root[:, 0])])
        residual = np.vstack([np.zeros((len(factor), 1)), gradient / root])
        named = {names[tensor]: tensor for tensor in tensors}
        loss_after = partial(self._loss_after, named, weights, decay)
        loss = float(self._loss_fn(outputs, self._y)) + float((decay * weights**2).sum()) / 2
        return Quadratic(
            matrix, residual, loss, precision_of(outputs), pack, None, loss_after, root**2 - decay
        )

    def _reduce(self, outputs: torch.Tensor, tensors: list[torch.Tensor]) -> tuple[Array, Array]:
        """Return the triangular factor of √H · J, and the gradient."""
        slopes, roots = self._curvature(outputs)
        size = sum(tensor.numel() for tensor in tensors)
        gradient = np.zeros(size)

        def block(part: slice) -> Array:
            jacobian = self._jacobian(self._X[part], tensors).reshape(-1, slopes.shape[1], size)
            gradient[:] += np.einsum("no,nop->p", slopes[part], jacobian)
            return np.asarray((roots[part] @ jacobian).reshape(-1, size))

        rows = max(_OUTPUTS_PER_PASS // slopes.shape[1], 1)
        factor = triangle_of(map(block, chunks_of(len(slopes), rows)))
        if not np.isfinite(factor).all():
            raise FloatingPointError
        return factor, gradient

    def _curvature(self, outputs: torch.Tensor) -> tuple[Array, Array]:
        """Return each sample's loss gradient, and a square root of its Hessian, in the outputs."""
        with torch.enable_grad():
            leaf = outputs.clone().requires_grad_()
            (slopes,) = torch.autograd.grad(self._loss_fn(leaf, self._y), leaf, create_graph=True)
            slopes = slopes.reshape(len(leaf), -1)
            hessian = np.zeros((*slopes.shape, slopes.shape[1]))
            for column in range(slopes.shape[1] if slopes.requires_grad else 0):
                (row,) = torch.autograd.grad(
                    slopes[:, column].sum(), leaf, retain_graph=True, materialize_grads=True
                )
                hessian[:, column] = to_array(row).reshape(slopes.shape)
        if not np.isfinite(hessian).all():
            raise FloatingPointError
        values, vectors = np.linalg.eigh(hessian)
        return to_array(slopes), np.sqrt(values.clip(0))[..., None] * vectors.transpose(0, 2, 1)

    def _jacobian(self, X: torch.Tensor, tensors: list[torch.Tensor]) -> Array:
        with torch.enable_grad(), _evaluating(self._model):
            outputs = self._as_tensor(self._model(X.to(tensors[0].device))).reshape(-1)
        rows = torch.eye(len(outputs), dtype=outputs.dtype, device=outputs.device)
        backward = partial(
            torch.autograd.grad, outputs, tensors, retain_graph=True, allow_unused=True
        )
        parts: Sequence[torch.Tensor | None]
        try:
            parts = backward(rows, is_grads_batched=True)
        except (RuntimeError, TypeError):
            # A backward pass that leaves torch, as a QNode's may, cannot be vectorised.
            by_tensor = zip(*map(backward, rows), strict=True)
            parts = tuple(None if part[0] is None else torch.stack(part) for part in by_tensor)
        return np.hstack(
            [
                np.zeros((len(rows), t.numel()))
                if part is None
                else to_array(part).reshape(len(rows), -1)
                for part, t in zip(parts, tensors, strict=True)
            ]
        )

    def _outputs(self, replaced: dict[str, torch.Tensor]) -> torch.Tensor:
        return self._as_tensor(self._call(replaced)).cpu()

    def _as_tensor(self, outputs: Any) -> torch.Tensor:
        return self._packed.pack(outputs) if self._packed else outputs

    def _call(self, replaced: dict[str, torch.Tensor]) -> Any:
        X = self._X.to(next(self._model.parameters()).device)
        with torch.no_grad(), _evaluating(self._model):
            return torch.func.functional_call(self._model, replaced, (X,))

    def _loss_after(
        self, named: dict[str, torch.Tensor], weights: Array, decay: Array, step: Array
    ) -> float:
        moved = torch.from_numpy(weights + step).split([t.numel() for t in named.values()])
        trial = {
            name: values.reshape(tensor.shape).to(tensor)
            for (name, tensor), values in zip(named.items(), moved, strict=True)
        }
        outputs = self._outputs(trial)
        if not outputs.isfinite().all():
            return math.inf
        penalty = float((decay * (weights + step) ** 2).sum()) / 2
        return float(self._loss_fn(outputs, self._y)) + penalty


@contextmanager
def _evaluating(model: torch.nn.Module) -> Iterator[None]:
    """Switch off dropout and running statistics, then put each module's mode back."""
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training


def tensors_of(X: ArrayLike, y: ArrayLike | None, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return all the inputs and targets, from arrays or from a loader."""
    pairs, rows = [], 0
    for inputs, targets in batches_of(X) if y is None else [(X, y)]:
        # Whole numbers are features unless they come as a tensor, which an embedding needs.
        inputs = _tensor(inputs, "X", dtype, keep_integers=isinstance(inputs, Tensor))
        targets = _tensor(targets, "y", dtype, keep_integers=True)
        if len(inputs) != len(targets):
            raise InputError(f"X has {len(inputs)} rows but y has {len(targets)}. They must match.")
        pairs.append((inputs, targets))
        if any(
            new.shape[1:] != old.shape[1:] for new, old in zip(pairs[-1], pairs[0], strict=True)
        ):
            raise InputError(
                "The loader's batches differ in shape. Give them all the same columns."
            )
        rows += len(inputs)
        check_entries((rows, *inputs.shape[1:]), "X")
    if not pairs:
        raise InputError("The loader gave no batches. Pass one with at least one row.")
    return torch.cat([pair[0] for pair in pairs]), torch.cat([pair[1] for pair in pairs])


def unwrapped(model: nn.Module) -> nn.Module:
    """Strip wrappers that would synchronise or recompile on our extra forward passes."""
    if isinstance(model, nn.parallel.DistributedDataParallel):
        return unwrapped(model.module)
    return unwrapped(model._orig_mod) if hasattr(model, "_orig_mod") else model  # type: ignore[arg-type]


@dataclass(frozen=True)
class Packed:
    """A loss of a dict or a tuple, as a loss of one matrix: the tensors it uses, side by side."""

    loss_fn: Callable[[Any, Tensor], Tensor]
    leaves: list[Any]
    structure: Any
    used: list[int]

    @classmethod
    def of(cls, loss_fn: Callable[[Any, Tensor], Tensor], outputs: Any, y: Tensor) -> Packed:
        """Find out which of a model's outputs the loss depends on."""
        leaves, structure = tree_flatten(outputs)
        leaves = [leaf.detach().cpu() if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        floats = {i: leaf for i, leaf in enumerate(leaves) if _is_float(leaf)}
        with torch.enable_grad():
            inputs = [leaf.requires_grad_() for leaf in floats.values()]
            loss = loss_fn(tree_unflatten(leaves, structure), y)
            slopes = torch.autograd.grad(loss, inputs, allow_unused=True)
        used = [index for index, slope in zip(floats, slopes, strict=True) if slope is not None]
        if any(leaves[index].shape[:1] != y.shape[:1] for index in used):
            raise ValueError("the loss uses an output that has no row per sample")
        return cls(loss_fn, leaves, structure, used)

    def pack(self, outputs: Any) -> Tensor:
        """Return the outputs that the loss uses."""
        leaves = tree_leaves(outputs)
        return torch.cat([leaves[i].reshape(len(leaves[i]), -1) for i in self.used], dim=1)

    def __call__(self, packed: Tensor, y: Tensor) -> Tensor:
        """Return the loss."""
        leaves = [leaf.detach() if _is_float(leaf) else leaf for leaf in self.leaves]
        parts = packed.split([leaves[index][0].numel() for index in self.used], dim=1)
        for index, part in zip(self.used, parts, strict=True):
            leaves[index] = part.reshape(-1, *leaves[index].shape[1:])
        return self.loss_fn(tree_unflatten(leaves, self.structure), y)


def are_log_probabilities(outputs: Tensor) -> bool:
    """Return whether a model ends in `log_softmax`."""
    return outputs.ndim > 1 and bool(outputs.logsumexp(dim=1).abs().max() < 1e-4)


def renormalised(loss_fn: Callable[..., Tensor], outputs: Tensor, y: Tensor) -> Tensor:
    """Return the same loss of log-probabilities, with the softmax's curvature brought into it."""
    return loss_fn(outputs.log_softmax(dim=1), y)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, Tensor) and leaf.is_floating_point()


def _tensor(value: ArrayLike, name: str, dtype: torch.dtype, keep_integers: bool) -> Tensor:
    axes = len(shape_of(value))
    check_shape(value, name, (axes,) if axes else (1, 2))
    checked = torch.from_numpy(as_array(value, name, (axes,)))
    if isinstance(value, Tensor):
        is_integer = not value.is_floating_point()
    else:
        is_integer = np.asarray(value).dtype.kind in "iu"
    return checked.to(torch.int64 if keep_integers and is_integer else dtype)
