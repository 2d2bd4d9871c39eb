"""What every scheduler shares: its circuits, its history and its checkpoints."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any, ClassVar, TypeVar

import torch
from torch.optim import LBFGS, Optimizer, Rprop
from torch.optim.lr_scheduler import LRScheduler

from hybridqml.backend import Backend, Sampler
from hybridqml.errors import InputError, warn_accuracy
from hybridqml.optim import rates
from hybridqml.optim.history import BaseHistory, history_from
from hybridqml.optim.replicas import check_whole, on_first_rank
from hybridqml.optim.response import delay_of
from hybridqml.optim.steps import Closure, Steps

_FROM_PENNYLANE = ' Use torch.optim.Adam: see "Coming from pennylane.numpy" in docs/overlap.md.'

Result = TypeVar("Result")


class QuantumScheduler(LRScheduler):
    """A scheduler that measures with circuits.

    A subclass names its `_rule`, the `_format_version` of its checkpoint and its `_history_kind`.
    It sees the optimizer's steps through `_before_step`, `_steer_step` and `_after_step`.
    `_most_delay` is the number of steps by which the optimizer may be late in taking a new rate.
    """

    _rule: ClassVar[str]
    _format_version: ClassVar[int]
    _history_kind: ClassVar[type[BaseHistory[Any]]]
    _most_delay: ClassVar[int] = 0
    _delay = 0.0
    _warned_of_rare_steps = _warned_of_the_end = False

    def __init__(
        self, optimizer: Optimizer, sampler: Sampler, *, synchronize: bool, last_epoch: int
    ) -> None:
        # Accelerate and Lightning wrap the optimizer that really steps.
        while isinstance(inner := getattr(optimizer, "optimizer", None), Optimizer):
            optimizer = inner
        if not isinstance(optimizer, Optimizer):
            message = f"optimizer must be a torch optimizer, not {type(optimizer).__name__}."
            if type(optimizer).__module__.startswith("pennylane"):
                message += _FROM_PENNYLANE
            raise InputError(message)
        try:
            optimizer.register_step_pre_hook(lambda *_: None).remove()
        except AttributeError:
            raise InputError(
                f"{type(optimizer).__name__} takes no hooks, so its steps cannot be seen. Pass the "
                "optimizer that it wraps. Rates measured on private data, as under Opacus, are not "
                "covered by its guarantee."
            ) from None
        self.optimizer = optimizer
        self.history: Any = self._history_kind()
        self._sampler, self._synchronize = sampler, synchronize
        # The base class writes to the optimizer, so every check comes before it.
        self._check_optimizer()
        self._require_trained_weights()
        self._check_task()
        self._require_steps_at_the_rate()
        super().__init__(optimizer, last_epoch)
        Steps.of(optimizer).observers[self] = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        Steps.of(self.optimizer).observers[self] = None  # a copied optimizer has lost its hooks

    def __repr__(self) -> str:
        rates = ", ".join(f"{float(rate):.3g}" for rate in self._last_lr)
        return (
            f"{type(self).__name__}(step={self.last_epoch}, lr=[{rates}], "
            f"measurements={len(self.history)}, backend={self._sampler.backend!r})"
        )

    def state_dict(self) -> dict[str, Any]:
        """Return the state as plain Python values, which load with `weights_only=True`."""
        return {
            "format_version": self._format_version,
            "rule": self._rule,
            "last_epoch": self.last_epoch,
            "step_count": self._step_count,
            "base_lrs": [float(rate) for rate in self.base_lrs],
            "last_lr": [float(rate) for rate in self._last_lr],
            "sampler_key": list(self._sampler.key),
            "sampler_position": self._sampler.position,
            "history": [asdict(measurement) for measurement in self.history],
            **self._rule_state(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`. Load the optimizer's state too, before or after."""
        self._check_checkpoint(state_dict)
        try:
            history = history_from(self._history_kind, state_dict["history"])
            key = [int(part) for part in state_dict["sampler_key"]]
            base, last = (self._like_rates(state_dict[name]) for name in ("base_lrs", "last_lr"))
            counts = [int(state_dict[n]) for n in ("last_epoch", "step_count", "sampler_position")]
            self._load_rule_state(state_dict)
        except InputError:
            raise
        except (TypeError, ValueError, KeyError) as error:
            raise InputError(f"The checkpoint is damaged ({error}). Load another.") from error
        self.history, self.base_lrs, self._last_lr, self._sampler.key = history, base, last, key
        self.last_epoch, self._step_count, self._sampler.position = counts

    def _accept(self, closure: Closure, arguments: tuple[Any, ...]) -> None:
        """Keep what the next `step` needs of a training loop's offer."""

    def _before_step(self, closure: Closure | None) -> None:
        """Hear that the optimizer is about to step, with this closure or without one."""

    def _steer_step(self, undo: ExitStack) -> None:
        """If armed, change the step once its gradient exists. `undo` runs when it is over."""

    def _after_step(self) -> None:
        """Hear that the optimizer has stepped. Its groups still hold the rates that it took."""

    def _check_task(self) -> None:
        """Refuse what cannot be measured, before the optimizer is touched."""
        raise NotImplementedError

    def _rule_state(self) -> dict[str, Any]:
        raise NotImplementedError

    def _load_rule_state(self, state: dict[str, Any]) -> None:
        """Restore `_rule_state`, whole or not at all."""
        raise NotImplementedError

    def _check_optimizer(self) -> None:
        for group in self.optimizer.param_groups:
            if group.get("lr") is None:
                raise InputError("The optimizer has no learning rate to schedule. Give it an lr.")
            for tensor in group["params"]:
                check_whole(tensor)
                if tensor.is_complex():
                    raise InputError("Complex parameters are not supported. Use real ones.")

    def _require_trained_weights(self) -> None:
        if not any(
            t.requires_grad for group in self.optimizer.param_groups for t in group["params"]
        ):
            raise InputError(
                "None of the optimizer's parameters requires a gradient. Unfreeze one."
            )

    def _require_proportional_steps(self) -> None:
        if isinstance(self.optimizer, LBFGS | Rprop):
            raise InputError(
                f"The step of {type(self.optimizer).__name__} is not proportional to its rate, so "
                "no rate can be measured for it. Use SGD, Adam, AdamW, RMSprop, Adafactor or Muon."
            )

    def _require_steps_at_the_rate(self) -> None:
        self._delay = delay_of(self.optimizer)
        if self._delay > self._most_delay:
            fault = "takes a new one a step late" if self._delay == 1 else "ignores a new one"
            raise InputError(
                f"The step of {type(self.optimizer).__name__} does not follow its rate: it "
                f"{fault}. So {type(self).__name__} cannot steer it. Use an optimizer that reads "
                "each group's lr at every step, such as torch.optim.SGD."
            )

    def _warn_of_rare_steps(self, taken: int) -> None:
        if not self._warned_of_rare_steps:
            self._warned_of_rare_steps = True
            warn_accuracy(
                f"The optimizer has taken {taken} steps and {type(self).__name__} only "
                f"{self.last_epoch}, so the others ran at the optimizer's own rate. Step it after "
                "every batch: interval='step' in Lightning, step_every='batch' in skorch."
            )

    def _warn_past_the_end(self, total_steps: int | None) -> None:
        if (
            total_steps is not None
            and self.last_epoch > total_steps
            and not self._warned_of_the_end
        ):
            self._warned_of_the_end = True
            warn_accuracy(
                f"{type(self).__name__} was stepped past total_steps={total_steps}, so its rates "
                "stay near zero. Build it with the length of the whole run. That also wins over a "
                "checkpoint's, to go on from one."
            )

    def _step_or_undo(self, epoch: int | None = None) -> None:
        counts = self.last_epoch, self._step_count
        try:
            super().step(epoch)
        except BaseException:
            self.last_epoch, self._step_count = counts
            raise

    def _check_checkpoint(self, state: dict[str, Any]) -> None:
        if not isinstance(state, dict) or state.get("rule") != self._rule:
            raise InputError(
                f"This is not the state of a {type(self).__name__}. Load it into the kind of "
                "scheduler that saved it."
            )
        if state.get("format_version") not in range(1, self._format_version + 1):
            raise InputError(
                f"The checkpoint has format version {state.get('format_version')!r}, and this "
                f"release reads up to version {self._format_version}. Upgrade hybridqml."
            )

    def _like_rates(self, saved: list[float]) -> list[float | torch.Tensor]:
        """Return saved rates as tensors wherever the optimizer's are."""
        groups = self.optimizer.param_groups
        if len(saved) > len(groups):
            raise InputError(
                f"The checkpoint has {len(saved)} parameter groups and the optimizer has "
                f"{len(groups)}. Build the optimizer as it was when saved."
            )
        return [
            torch.full_like(group["lr"], rate) if torch.is_tensor(group["lr"]) else float(rate)
            for group, rate in zip(groups, saved, strict=False)
        ]

    def _rates(self) -> list[float]:
        """Return the present rates, taking on any group that was added since the last call."""
        groups = self.optimizer.param_groups
        for group in groups[len(self.base_lrs) :]:
            self.base_lrs.append(group.setdefault("initial_lr", float(group["lr"])))
        return [float(group["lr"]) for group in groups]

    def _ratios(self) -> list[float]:
        """Return each group's first rate over the largest."""
        self._rates()
        largest = max(float(rate) for rate in self.base_lrs)
        return [float(rate) / largest if largest else 1.0 for rate in self.base_lrs]

    @property
    def _is_in_charge(self) -> bool:
        return self.last_epoch >= 0  # SequentialLR sets back one whose turn has not come

    def _take_over(self) -> list[float | torch.Tensor]:
        """Return the first rates. A chained warm-up's are kept, and a finished decay's are not."""
        is_fresh, first = rates.is_fresh(self.optimizer), list[float | torch.Tensor]()
        groups = self.optimizer.param_groups
        for group, rate, base in zip(groups, self._rates(), self.base_lrs, strict=True):
            own = rate if is_fresh and not rates.holds_temporary_rate(group) else float(base)
            first.append(
                rates.start(group, rate if rates.holds_temporary_rate(group) else own, own)
            )
        return first

    def _once(self, measure: Callable[[], Result]) -> Result:
        """Run a measurement once for all replicas."""
        if not self._synchronize:
            return measure()
        sampler = self._sampler
        result, sampler.key, sampler.position = on_first_rank(
            lambda: (measure(), sampler.key, sampler.position)
        )
        return result


def backend_of(scheduler: QuantumScheduler) -> Backend:
    """Return where a scheduler's circuits run."""
    return scheduler._sampler.backend
