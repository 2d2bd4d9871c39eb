"""The batch just trained, run again for its loss and the model's outputs."""

from __future__ import annotations

import numbers
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hybridqml._inputs import Array
from hybridqml.errors import InputError
from hybridqml.optim.steps import Closure

NEEDS_CLOSURE = (
    "QuantumLayerwiseLR must run the batch again. Call scheduler.step(lambda: loss_fn(model(x), "
    "y)), with the batch just trained and no backward. Where something else steps the scheduler, "
    "as SequentialLR does, use optimizer.step(closure), or pass a model that returns its own loss."
)

STORED_LOSS = (
    "The closure returns a stored loss, which shows nothing about other weights. It must compute "
    "the loss anew: scheduler.step(lambda: loss_fn(model(x), y)), not lambda: loss."
)

_MAX_OUTPUTS = 2**16  # a sample of a language model's logits says as much as all of them


@dataclass(frozen=True)
class Sample:
    """One forward pass: the loss, its rounding error, any module's outputs, and the result."""

    loss: float
    rounding: float
    outputs: Array | None
    result: Any


class LastCall:
    """A forward pre-hook that remembers the arguments of the model's last training pass."""

    def __init__(self) -> None:
        self.arguments: tuple[tuple[Any, ...], dict[str, Any]] | None = None

    def __call__(self, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Remember this call. It is plain enough for `torch.compile` to trace."""
        if torch.is_grad_enabled():
            self.arguments = args, dict(kwargs)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return LastCall, ()  # a saved model must not carry a batch

    def closure(self, model: nn.Module) -> Closure | None:
        """Return a function for the loss that the model itself computes on that batch."""
        if self.arguments is None:
            return None
        args, kwargs = self.arguments

        def own_loss() -> Any:
            if (loss := _loss_in(model(*args, **kwargs))) is None:
                raise InputError(f"The model does not return its own loss. {NEEDS_CLOSURE}")
            return loss

        return own_loss


def take_sample(closure: Closure, model: nn.Module | None) -> Sample:
    """Call the closure, and catch what the model, or else each outermost module, returns."""
    caught: list[Array] = []
    thread, depth = threading.get_ident(), 0

    def enter(*_: Any) -> None:
        nonlocal depth
        if threading.get_ident() == thread:
            depth += 1

    def catch(module: nn.Module, inputs: Any, output: Any) -> None:
        nonlocal depth
        if threading.get_ident() != thread:
            return
        depth -= 1
        if not depth:
            caught.extend(_thinned(each) for each in _tensors_in(output) if each.numel() > 1)

    with ExitStack() as hooks:
        if model is None:
            hooks.enter_context(nn.modules.module.register_module_forward_pre_hook(enter))
            hooks.enter_context(nn.modules.module.register_module_forward_hook(catch))
        else:
            hooks.enter_context(model.register_forward_pre_hook(enter))
            hooks.enter_context(model.register_forward_hook(catch))
        result = closure()
    if (loss := _loss_in(result)) is None:
        found = f"shape {tuple(result.shape)}" if hasattr(result, "shape") else repr(result)
        raise InputError(
            f"The closure must return the batch's loss as one number, not {found:.80}. Return, "
            "for example, loss_fn(model(x), y)."
        )
    value = float(loss.detach() if isinstance(loss, Tensor) else loss)
    dtype = loss.dtype if isinstance(loss, Tensor) and loss.is_floating_point() else torch.float32
    rounding = torch.finfo(dtype).eps * abs(value)
    return Sample(value, rounding, np.concatenate(caught) if caught else None, loss)


def _loss_in(result: Any) -> Any:
    """Find the loss: the result itself, its `loss`, or the first of a tuple."""
    if isinstance(result, Mapping):
        result = result.get("loss")
    elif hasattr(result, "loss"):
        result = result.loss
    elif isinstance(result, tuple | list) and result:
        result = result[0]
    is_array = isinstance(result, Tensor | np.ndarray)
    is_number = np.prod(result.shape) == 1 if is_array else isinstance(result, numbers.Real)
    return result if is_number else None


def _tensors_in(output: Any) -> Iterator[Tensor]:
    if isinstance(output, Tensor):
        is_plain = output.layout == torch.strided and not output.is_nested
        if is_plain and output.is_floating_point() and torch.func.debug_unwrap(output) is output:
            yield output
    elif isinstance(output, Mapping | tuple | list):
        for part in output.values() if isinstance(output, Mapping) else output:
            yield from _tensors_in(part)


def _thinned(tensor: Tensor) -> Array:
    flat = tensor.detach().flatten()
    if len(flat) > _MAX_OUTPUTS:
        # A fixed stride could meet the same class in every row.
        flat = flat[torch.from_numpy(np.random.default_rng(0).integers(0, len(flat), _MAX_OUTPUTS))]
    return flat.cpu().double().nan_to_num(0.0, 0.0, 0.0).numpy()  # masked logits are infinite
