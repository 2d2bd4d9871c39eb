"""Runs of the user's code on trial weights, which leave no trace."""

from __future__ import annotations

import sys
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from hybridqml._locks import process_lock
from hybridqml._random import despite_interrupts, same_random_numbers

Result = TypeVar("Result")

_TORCH_ATTRIBUTES = set(vars(nn.Module()))


class Sandbox:
    """Points parameters at trial values, and modules at copies of their buffers and attributes.

    The real tensors are never written, so putting the pointers back restores every bit.

    Args:
        trials: Each parameter, with the tensor that stands in for it.
        roots: Modules to protect, with their parts. Unless they hold all of those parameters, any
            other module that is called is protected too.
    """

    def __init__(self, trials: Mapping[Tensor, Tensor], roots: Sequence[nn.Module]) -> None:
        self._trials = trials
        self._modules = [module for root in roots for module in root.modules()]
        owned = {t for root in roots for t in root.parameters() if not nn.parameter.is_lazy(t)}
        self._tensors, self._knows_every_module = {*trials, *owned}, owned >= set(trials)
        self._needs_graph = False
        self._clones: dict[Tensor, Tensor] = {}

    def run(self, function: Callable[[], Result]) -> Result:
        """Call `function`. Each call meets the same random numbers, so dropout cancels out."""
        with suppress(_NeedsGraph):
            return self._run(function)
        self._needs_graph = True
        return self._run(function)

    def _run(self, function: Callable[[], Result]) -> Result:
        saved = [(t, t.data, t.grad, t.requires_grad) for t in self._tensors]
        originals: dict[nn.Module, tuple[dict[str, Any], dict[str, Any]]] = {}
        thread = threading.get_ident()

        def protect(module: nn.Module, *_: Any) -> None:
            if module not in originals and threading.get_ident() == thread:
                originals[module] = attributes, buffers = (
                    dict(vars(module)),
                    dict(module._buffers.items()),
                )
                own = attributes.keys() - _TORCH_ATTRIBUTES
                vars(module).update({name: self._stand_in(attributes[name]) for name in own})
                for name, buffer in buffers.items():
                    module._buffers[name] = None if buffer is None else buffer.detach().clone()

        def restore() -> None:
            for tensor, data, gradient, requires_grad in saved:
                tensor.data, tensor.grad, tensor.requires_grad = data, gradient, requires_grad
            for module, (attributes, buffers) in originals.items():
                for name in vars(module).keys() - attributes.keys():
                    del vars(module)[name]
                vars(module).update(attributes)
                for name, buffer in buffers.items():
                    module._buffers[name] = buffer

        # torch.compile's stance is global, and two threads that swap it can leave it swapped.
        with process_lock("sandbox"), ExitStack() as stack:
            stack.callback(despite_interrupts, restore)
            stack.enter_context(same_random_numbers({t.device for t in self._trials}))
            for tensor in self._tensors:  # frozen weights keep no graph
                tensor.grad, tensor.requires_grad = None, tensor.requires_grad and self._needs_graph
            for tensor, trial in self._trials.items():
                tensor.data = trial
            for module in self._modules:
                protect(module)
            if not self._knows_every_module:
                stack.enter_context(nn.modules.module.register_module_forward_pre_hook(protect))
            stack.enter_context(torch.compiler.set_stance("force_eager"))
            _mute_lightning(stack)
            with torch.enable_grad(), _ForwardOnly(list(self._trials), self._needs_graph):
                return function()

    def _stand_in(self, value: Any) -> Any:
        """Copy what a call may change in place, such as a metric's sums or a log."""
        if type(value) in (list, dict, set, deque, defaultdict):
            return value.copy()
        if type(value) is not Tensor or value.requires_grad:
            return value
        # The tensor may be the whole data set, so it is cloned again only if the last clone was
        # written to.
        if value not in self._clones or self._clones[value]._version:
            self._clones[value] = value.clone()
        return self._clones[value]


def _mute_lightning(stack: ExitStack) -> None:
    """Drop this thread's calls of `self.log`, since Lightning's closure is the training step."""
    thread = threading.get_ident()
    for package in ("lightning.pytorch", "pytorch_lightning"):
        if kind := getattr(sys.modules.get(package), "LightningModule", None):

            def log(*args: Any, _log: Any = kind.log, **kwargs: Any) -> None:
                if threading.get_ident() != thread:
                    _log(*args, **kwargs)

            stack.callback(setattr, kind, "log", kind.log)
            kind.log = log


class _NeedsGraph(BaseException):
    """The loss takes a derivative, perhaps by the weights. No `except Exception` may stop this."""


class _ForwardOnly(TorchFunctionMode):
    """Skips `backward`, and has autocast keep float32, since bfloat16 cannot resolve a step."""

    def __init__(self, weights: list[Tensor], has_graph: bool) -> None:
        super().__init__()
        self._weights, self._has_graph = weights, has_graph
        self._device = weights[0].device.type

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func is torch.autograd.grad and not self._has_graph:
            raise _NeedsGraph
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
