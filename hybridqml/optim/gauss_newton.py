"""Any small model, linearised at its present weights."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
import torch

from hybridqml._inputs import Array, ArrayLike, as_array, check_shape, precision_of, shape_of
from hybridqml.errors import InputError
from hybridqml.linalg.embedding import check_unknowns, triangle_of
from hybridqml.optim.problem import Problem, Quadratic, Slot, to_array

_OUTPUTS_PER_PASS = 128
_DAMPING = 0.1
_MAX_CONDITION = 300.0  # of the damped model; it keeps the clock at 10 qubits or fewer


class GaussNewton(Problem):
    """The loss `loss_fn(model(X), y)` of any model with up to 512 trained parameters.

    At each measurement the model is linearised, and HHL solves the damped Gauss–Newton system
    (JᵀHJ + μ) (w − w*) = gradient, through its square-root factor. J is the model's Jacobian and H
    the loss's curvature in the outputs. The damping μ is proportional to the gradient, so it fades
    at a minimum, and it grows after a step that the linearisation predicted badly.

    Each measurement costs a backward pass per output value, with the model in evaluation mode.

    Args:
        model: A `torch.nn.Module` that treats the rows of X independently.
        loss_fn: The training loss, as a function of `(outputs, y)`: squared error, or binary or
            multi-class cross-entropy.
        X: All the inputs.
        y: All the targets, as `loss_fn` takes them.

    Examples:
        >>> import torch, hybridqml as hq
        >>> X, y = torch.tensor([[0.0], [1.0], [2.0]]), torch.tensor([[0.0], [1.0], [1.0]])
        >>> problem = hq.GaussNewton(torch.nn.Linear(1, 1), torch.nn.BCEWithLogitsLoss(), X, y)
    """

    def __init__(
        self,
        model: torch.nn.Module,
        loss_fn: Callable[[torch.Tensor, torch.Tensor], torch.Tensor],
        X: ArrayLike,
        y: ArrayLike,
    ) -> None:
        if not isinstance(model, torch.nn.Module) or not callable(loss_fn):
            raise InputError("model must be a torch.nn.Module, and loss_fn a function. Pass both.")
        self._model, self._loss_fn = _unwrapped(model), loss_fn
        trained = [tensor for tensor in model.parameters() if tensor.requires_grad]
        if not trained:
            raise InputError("The model has no trainable parameters. Unfreeze some.")
        check_unknowns(sum(tensor.numel() for tensor in trained), "The model")
        # Whole numbers are features unless they come as a tensor, which an embedding needs.
        self._X = _tensor(X, "X", trained[0].dtype, keep_integers=isinstance(X, torch.Tensor))
        self._y = _tensor(y, "y", trained[0].dtype, keep_integers=True)
        if len(self._X) != len(self._y):
            raise InputError(
                f"X has {len(self._X)} rows but y has {len(self._y)}. They must match."
            )
        self._check_loss()

    def __repr__(self) -> str:
        return f"GaussNewton({type(self._model).__name__}, samples={len(self._X)})"

    def _check_loss(self) -> None:
        try:
            outputs = self._outputs({})
            if outputs.numel() == self._y.numel():
                self._y = self._y.to(outputs.dtype).reshape(-1, *self._target_shape(outputs))
            loss = self._loss_fn(outputs, self._y)
        except (RuntimeError, ValueError, IndexError, TypeError, AttributeError) as error:
            raise InputError(
                f"loss_fn(model(X), y) failed: {error}. Pass X and y as your training loop does, "
                "and a model that returns one tensor."
            ) from error
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            raise InputError("loss_fn must return one number, as a tensor. Use reduction='mean'.")
        probes = [torch.full_like(outputs, 0.5)]
        if outputs.numel() == self._y.numel():
            probes.append(self._y.reshape(outputs.shape))
        if not any(self._curvature(probe)[1].any() for probe in probes):
            raise InputError(
                "loss_fn has no curvature, which Gauss–Newton needs. Use squared error, or "
                "cross-entropy on logits (CrossEntropyLoss in place of log_softmax and NLLLoss)."
            )

    def _target_shape(self, outputs: torch.Tensor) -> torch.Size:
        """Return the shape of a row of y that loss_fn matches up. A wrong one broadcasts."""
        perfect = torch.stack([torch.zeros_like(outputs[0]), torch.ones_like(outputs[0])])

        def loss_with(shape: torch.Size) -> float:
            with suppress(RuntimeError, ValueError), warnings.catch_warnings(action="ignore"):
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
        check_unknowns(sum(tensor.numel() for tensor in tensors), "The model")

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
        # Only matrixᵀ · residual matters, so the whole gradient rides on the damping rows. The
        # textbook residual divides by the curvature, which vanishes for a confident mistake.
        matrix = np.vstack([factor, np.diag(root[:, 0])])
        residual = np.vstack([np.zeros((len(factor), 1)), gradient / root])
        named = {names[tensor]: tensor for tensor in tensors}
        loss_after = partial(self._loss_after, named, weights, decay)
        return Quadratic(
            matrix, residual, precision_of(outputs), pack, None, loss_after, root**2 - decay
        )

    def _reduce(self, outputs: torch.Tensor, tensors: list[torch.Tensor]) -> tuple[Array, Array]:
        """Return the triangular factor of √H · J, and the gradient."""
        slopes, roots = self._curvature(outputs)
        size = sum(tensor.numel() for tensor in tensors)
        factor, gradient = np.zeros((0, size)), np.zeros(size)
        rows = max(_OUTPUTS_PER_PASS // slopes.shape[1], 1)
        blocks = []
        for start in range(0, len(slopes), rows):
            part = slice(start, start + rows)
            jacobian = self._jacobian(self._X[part], tensors).reshape(-1, slopes.shape[1], size)
            gradient += np.einsum("no,nop->p", slopes[part], jacobian)
            blocks.append((roots[part] @ jacobian).reshape(-1, size))
            if len(blocks) == 32 or part.stop >= len(slopes):
                factor, blocks = triangle_of(factor, *blocks), []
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
            outputs = self._model(X.to(tensors[0].device)).reshape(-1)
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
        X = self._X.to(next(self._model.parameters()).device)
        with torch.no_grad(), _evaluating(self._model):
            return torch.func.functional_call(self._model, replaced, (X,)).cpu()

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


def _tensor(value: ArrayLike, name: str, dtype: torch.dtype, keep_integers: bool) -> torch.Tensor:
    axes = len(shape_of(value))
    check_shape(value, name, (axes,) if axes else (1, 2))
    checked = torch.from_numpy(as_array(value, name, (axes,)))
    if isinstance(value, torch.Tensor):
        is_integer = not value.is_floating_point()
    else:
        is_integer = np.asarray(value).dtype.kind in "iu"
    return checked.to(torch.int64 if keep_integers and is_integer else dtype)


def _unwrapped(model: torch.nn.Module) -> torch.nn.Module:
    """Strip wrappers that would synchronise or recompile on our extra forward passes."""
    if isinstance(model, torch.nn.parallel.DistributedDataParallel):
        return _unwrapped(model.module)
    return _unwrapped(model._orig_mod) if hasattr(model, "_orig_mod") else model  # type: ignore[arg-type]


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
