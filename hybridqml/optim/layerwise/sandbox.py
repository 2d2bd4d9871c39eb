"""Runs of the user's code on trial weights, which leave no trace."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from hybridqml._locks import process_lock
from hybridqml._random import despite_interrupts, same_random_numbers

Result = TypeVar("Result")


class Sandbox:
    """Points parameters at trial values, and modules at copies of their buffers.

    The real tensors are never written, so putting the pointers back restores every bit.

    Args:
        trials: Each parameter with the tensor that stands in for it.
        model: The module whose buffers and other parameters are protected, if there is one.
    """

    def __init__(self, trials: Sequence[tuple[Tensor, Tensor]], model: nn.Module | None) -> None:
        self._trials = trials
        self._modules = [] if model is None else list(model.modules())
        owned = set() if model is None else set(model.parameters())
        self._knows_every_module = all(tensor in owned for tensor, _ in trials)
        self._tensors = list(owned | {tensor for tensor, _ in trials})
        self._mode = _ForwardOnly([tensor for tensor, _ in trials])

    def run(self, function: Callable[[], Result]) -> Result:
        """Call `function`. Each call meets the same random numbers, so dropout cancels out."""
        saved = [(t, t.data, t.grad, t.requires_grad) for t in self._tensors]
        buffers: dict[nn.Module, dict[str, Tensor | None]] = {}
        thread = threading.get_ident()

        def protect(module: nn.Module, *_: Any) -> None:
            if module._buffers and module not in buffers and threading.get_ident() == thread:
                buffers[module] = dict(module._buffers)
                for name, buffer in buffers[module].items():
                    module._buffers[name] = None if buffer is None else buffer.detach().clone()

        def restore() -> None:
            for tensor, data, gradient, requires_grad in saved:
                tensor.data, tensor.grad, tensor.requires_grad = data, gradient, requires_grad
            for module, originals in buffers.items():
                module._buffers.update(originals)

        # torch.compile's stance is global, and two threads that swap it can leave it swapped.
        with process_lock("sandbox"), ExitStack() as stack:
            stack.callback(despite_interrupts, restore)
            stack.enter_context(same_random_numbers({t.device for t, _ in self._trials}))
            # With the weights frozen no graph is kept, yet a loss may differentiate by its inputs.
            for tensor in self._tensors:
                tensor.grad, tensor.requires_grad = None, False
            for tensor, trial in self._trials:
                tensor.data = trial
            for module in self._modules:
                protect(module)
            if not self._knows_every_module:
                stack.enter_context(nn.modules.module.register_module_forward_pre_hook(protect))
            stack.enter_context(torch.compiler.set_stance("force_eager"))
            with torch.enable_grad(), self._mode:
                return function()


class _ForwardOnly(TorchFunctionMode):
    """Skips `backward`, and has autocast keep float32, since bfloat16 cannot resolve a step."""

    def __init__(self, weights: list[Tensor]) -> None:
        super().__init__()
        self._weights = weights
        self._device = weights[0].device.type

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func in (Tensor.backward, torch.autograd.backward):
            # An optimizer's closure may go on to clip or log the gradients.
            for weight in self._weights:
                weight.grad = torch.zeros_like(weight)
            return None
        if not torch.is_autocast_enabled(self._device):
            return func(*args, **kwargs or {})
        narrow = torch.get_autocast_dtype(self._device)
        try:
            torch.set_autocast_dtype(self._device, torch.float32)
            return func(*args, **kwargs or {})
        finally:
            torch.set_autocast_dtype(self._device, narrow)
