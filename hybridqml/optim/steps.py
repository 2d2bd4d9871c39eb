"""The one pair of hooks through which schedulers take part in an optimizer's steps."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Protocol, TypeAlias

import torch
from torch.optim import Optimizer

from hybridqml.optim import rates

Closure: TypeAlias = Callable[[], Any]

_ATTRIBUTE = "_hybridqml_steps"


class Observer(Protocol):
    """A scheduler, as the hooks see it."""

    @property
    def _is_in_charge(self) -> bool: ...

    def _before_step(self, closure: Closure | None) -> None: ...

    def _steer_step(self, undo: ExitStack) -> None: ...

    def _after_step(self) -> None: ...


class Steps:
    """An optimizer's hooks. It holds them for good, and they hold their schedulers weakly.

    Attributes:
        observers: They hear of each step, before and after it.
        armed: The one, if any, that is to steer the next step once its gradient exists.
    """

    def __init__(self) -> None:
        self.observers = weakref.WeakKeyDictionary[Observer, None]()  # a set, in order
        self.armed = weakref.WeakSet[Observer]()
        self._undo = ExitStack()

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
        self._undo.close()  # in case the last step raised
        closure: Closure | None = args[1] if len(args) > 1 else kwargs.get("closure")
        steerer = next((each for each in self.armed if each._is_in_charge), None)
        self.armed.clear()
        for group in optimizer.param_groups:
            rates.before_step(group, steerer is not None)
        for observer in list(self.observers):
            observer._before_step(closure)
        if steerer is None:
            return None

        def closure_then_steer() -> Any:
            loss = closure and closure()
            torch.compiler.disable(steerer._steer_step)(self._undo)
            return loss

        if closure is None:
            return closure_then_steer()
        return args[:1], kwargs | {"closure": closure_then_steer}

    @torch.compiler.disable
    def _after(self, optimizer: Optimizer, *_: Any) -> None:
        self._undo.close()
        for observer in list(self.observers):
            observer._after_step()
        for group in optimizer.param_groups:
            rates.take_back(group)
