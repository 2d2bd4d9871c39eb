"""Optimizer hooks that set one step's rate and momentum once its gradient exists."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch.optim import Optimizer

_ATTRIBUTE = "_hybridqml_hooks"
_RESTART = 1e-30  # at a momentum of exactly 0, SGD would leave its buffer stale


@dataclass(frozen=True)
class Setting:
    """The rate of each group, and the momentum of all, for one step."""

    rates: list[float]
    momentum: float


class Chooser(Protocol):
    """Whatever picks a step's setting."""

    last_epoch: int

    def _choose(self, gradient_scale: float) -> Setting | None: ...


class StepHooks:
    """An optimizer's hooks. It holds them; they hold their scheduler weakly.

    A chosen rate stays in its group for loggers to see. The next step that is not armed, whether
    or not the scheduler still exists, goes back to the user's own rate. The group holds both,
    so that they travel with the optimizer's checkpoint.
    """

    def __init__(self) -> None:
        self._armed_by: weakref.ref[Chooser] | None = None
        self._own_momenta: list[float] = []
        self._hidden: list[tuple[torch.Tensor, torch.Tensor]] = []

    @classmethod
    def of(cls, optimizer: Optimizer) -> StepHooks:
        """Return the optimizer's hooks, registering them if it has none, as after a copy."""
        if _ATTRIBUTE not in vars(optimizer):
            hooks = cls()
            optimizer.register_step_pre_hook(hooks._before)
            optimizer.register_step_post_hook(hooks._after)
            setattr(optimizer, _ATTRIBUTE, hooks)
        return getattr(optimizer, _ATTRIBUTE)

    def arm(self, chooser: Chooser) -> None:
        """Have `chooser` set the next step."""
        self._armed_by = weakref.ref(chooser)

    def disarm(self, chooser: Chooser) -> None:
        """Withdraw `arm`."""
        if self.is_armed_by(chooser):
            self._armed_by = None

    def is_armed_by(self, chooser: Chooser) -> bool:
        """Return whether `chooser` will set the next step."""
        return self._armed_by is not None and self._armed_by() is chooser

    @torch.compiler.disable
    def _before(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
        closure: Callable[[], Any] | None = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            self._set_step(optimizer)
            return None

        def closure_then_set() -> Any:
            loss = closure()
            self._set_step(optimizer)
            return loss

        return args[:1], kwargs | {"closure": closure_then_set}

    @torch.compiler.disable
    def _after(self, optimizer: Optimizer, *_: Any) -> None:
        for group, momentum in zip(optimizer.param_groups, self._own_momenta, strict=False):
            group["momentum"] = momentum
        for tensor, gradient in self._hidden:
            tensor.grad = gradient
        self._own_momenta, self._hidden = [], []

    @torch.compiler.disable
    def _set_step(self, optimizer: Optimizer) -> None:
        self._after(optimizer)  # in case the last step raised
        groups = optimizer.param_groups
        own = [_own_rate(group) for group in groups]

        chooser, setting = self._armed_by() if self._armed_by else None, None
        # SequentialLR sets back the epoch of a scheduler whose turn has not come.
        if chooser and chooser.last_epoch >= 0 and not self._hide_non_finite(optimizer):
            # A fused optimizer unscales inside its step, after this hook.
            scale = getattr(optimizer, "grad_scale", None)
            setting = chooser._choose(1.0 if scale is None else float(scale))
        self._armed_by = None

        for index, group in enumerate(groups):
            _set_rate(group, setting.rates[index] if setting else own[index])
            group["own_lr"], group["chosen_lr"] = own[index], float(group["lr"])
        if setting:
            self._own_momenta = [group["momentum"] for group in groups]
            for group in groups:
                group["momentum"] = group["momentum"] and (setting.momentum or _RESTART)

    def _hide_non_finite(self, optimizer: Optimizer) -> bool:
        """Make SGD skip a step with a non-finite gradient. Even a zero rate would spread NaN."""
        tensors = [tensor for group in optimizer.param_groups for tensor in group["params"]]
        pairs = [(tensor, tensor.grad) for tensor in tensors if tensor.grad is not None]
        if all(gradient.to_dense().isfinite().all() for _, gradient in pairs):
            return bool(getattr(optimizer, "found_inf", 0))
        self._hidden = pairs
        for tensor, _ in pairs:
            tensor.grad = None
        return True


def _set_rate(group: dict[str, Any], rate: float) -> None:
    """Set a group's rate, in place if it is a tensor."""
    if isinstance(group["lr"], torch.Tensor):
        group["lr"].detach().fill_(rate)
    else:
        group["lr"] = rate


def _own_rate(group: dict[str, Any]) -> float:
    """Return the last rate that anyone but these hooks set."""
    rate = float(group["lr"])
    return float(group["own_lr"]) if rate == group.get("chosen_lr") else rate
