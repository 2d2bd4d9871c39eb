"""The one pair of hooks through which schedulers take part in an optimizer's steps."""

from __future__ import annotations

import inspect
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from traceback import walk_stack
from typing import Any, Protocol, TypeAlias

import torch
from torch.optim import Optimizer

from hybridqml.errors import warn_accuracy
from hybridqml.optim import rates

Closure: TypeAlias = Callable[[], Any]

_ATTRIBUTE = "_hybridqml_steps"
_HOOK_CALLER = Optimizer.profile_hook_step(lambda: None).__code__


class Observer(Protocol):
    """A scheduler, as the hooks see it."""

    @property
    def _is_in_charge(self) -> bool: ...

    def _accept(self, closure: Closure, arguments: tuple[Any, ...]) -> None: ...

    def _before_step(self, closure: Closure | None) -> None: ...

    def _steer_step(self, undo: ExitStack) -> None: ...

    def _after_step(self) -> None: ...


class Steps:
    """An optimizer's hooks. It holds them for good, and they hold their schedulers weakly.

    While a scheduler is in charge, a step whose gradient is not finite is skipped with a warning.

    Attributes:
        observers: They hear of each step, before and after it.
        armed: The one, if any, that is to steer the next step once its gradient exists.
    """

    def __init__(self) -> None:
        self.observers = weakref.WeakKeyDictionary[Observer, None]()  # a set, in order
        self.armed = weakref.WeakSet[Observer]()
        self._undo = ExitStack()
        self._is_skipped = False

    @classmethod
    def of(cls, optimizer: Optimizer) -> Steps:
        """Return the optimizer's hooks, registering them if it has none, as after a copy."""
        if _ATTRIBUTE not in vars(optimizer):
            steps = cls()
            optimizer.register_step_pre_hook(steps._before)
            optimizer.register_step_post_hook(steps._after)
            optimizer.register_state_dict_post_hook(rates.save_own_rates)
            setattr(optimizer, _ATTRIBUTE, steps)
        return getattr(optimizer, _ATTRIBUTE)

    def arm(self, observer: Observer, is_armed: bool = True) -> None:
        """Have this scheduler, and no other, steer the next step, or else withdraw it."""
        self.armed = weakref.WeakSet([observer] if is_armed else set(self.armed) - {observer})

    @torch.compiler.disable
    def _before(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
        if _is_nested(optimizer):
            return None
        self._undo.close()  # in case the last step raised
        self._is_skipped = False
        closure: Closure | None = args[1] if len(args) > 1 else kwargs.get("closure")
        steerer = next((each for each in self.armed if each._is_in_charge), None)
        self.armed.clear()
        for group in optimizer.param_groups:
            rates.before_step(group, steerer is not None)
        for observer in list(self.observers):
            observer._before_step(closure)
        if not any(each._is_in_charge for each in self.observers):
            return None
        if not callable(closure):
            self._on_gradient(optimizer, steerer, is_first=True)
            return None
        is_first = True

        def closure_then_steer() -> Any:
            nonlocal is_first
            loss = closure()
            self._on_gradient(optimizer, steerer, is_first)
            is_first = False
            return loss

        if len(args) > 1:
            return (args[0], closure_then_steer, *args[2:]), kwargs
        return args, kwargs | {"closure": closure_then_steer}

    @torch.compiler.disable
    def _on_gradient(self, optimizer: Optimizer, steerer: Observer | None, is_first: bool) -> None:
        """Skip or steer the step. A line search's later gradients are its own to judge."""
        weights = [w for g in optimizer.param_groups for w in g["params"] if w.grad is not None]
        if is_first and not all(is_finite(weight.grad) for weight in weights):
            # GradScaler expects such steps, and calls a fused optimizer even for them.
            if not vars(optimizer).get("found_inf"):
                warn_accuracy(
                    "The gradient is no longer finite, so this step was skipped. The weights and "
                    "the optimizer's state are as they were. Look for NaN in the batch or the "
                    "loss. If every step is skipped, restart from a checkpoint."
                )
            self._is_skipped = True
        if self._is_skipped:
            # Optimizers pass over a weight without a gradient. A rate of zero would spread NaN.
            for weight in weights:
                self._undo.callback(_put_back, weight, weight.grad)
                weight.grad = None
        elif steerer is not None:
            steerer._steer_step(self._undo)

    @torch.compiler.disable
    def _after(self, optimizer: Optimizer, *_: Any) -> None:
        if _is_nested(optimizer):
            return
        self._undo.close()
        try:
            if not self._is_skipped:
                for observer in list(self.observers):
                    observer._after_step()
        finally:
            for group in optimizer.param_groups:
                rates.take_back(group)


def schedulers_of(optimizer: Optimizer) -> list[Any]:
    """Return those of our schedulers that see an optimizer's steps, chained or not."""
    return list(Steps.of(optimizer).observers) if _ATTRIBUTE in vars(optimizer) else []


def offer(optimizer: Optimizer, closure: Closure, arguments: tuple[Any, ...] = ()) -> None:
    """Give an optimizer's schedulers what their `step` takes, for a loop that passes nothing.

    Args:
        optimizer: The one that has just stepped.
        closure: Computes that step's loss again.
        arguments: Those of the QNode that is trained, if one is.
    """
    for scheduler in schedulers_of(optimizer):
        scheduler._accept(closure, arguments)


def is_finite(tensor: torch.Tensor) -> bool:
    """Return whether every entry is. A finite sum shows that without a copy of the tensor."""
    values = tensor.detach().coalesce().values() if tensor.is_sparse else tensor.detach()
    return bool(values.sum().isfinite() or values.isfinite().all())


def _put_back(weight: torch.Tensor, gradient: torch.Tensor | None) -> None:
    if weight.grad is None:  # after a step that raised, it may have a newer one by now
        weight.grad = gradient


def _is_nested(optimizer: Optimizer) -> bool:
    """Return whether the hooks run inside another step, as for a subclass that calls `super()`.

    The call stack tells. A count of the hooks' calls would be left wrong by a step that raises.
    """
    frames = (frame for frame, _ in walk_stack(inspect.currentframe()))
    callers = (frame for frame in frames if frame.f_code is _HOOK_CALLER)
    return sum(frame.f_locals["self"] is optimizer for frame in callers) > 1
