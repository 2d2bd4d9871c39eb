"""The rule that measures how far to go along each step."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch.optim import SGD

from hybridqml.backend import Backend
from hybridqml.errors import InputError
from hybridqml.optim import rates
from hybridqml.optim.history import Measurement
from hybridqml.optim.mismatch import MismatchWatch
from hybridqml.optim.polyak_rule import Rule, Step, Trust
from hybridqml.optim.problem import USE_LAYERWISE, Problem, Slot
from hybridqml.optim.problem_scheduler import ProblemScheduler
from hybridqml.optim.progress import StallWatch
from hybridqml.optim.steps import Steps

_RESTART = 1e-30  # at a momentum of exactly 0, SGD would leave its buffer stale


class QuantumPolyakLR(ProblemScheduler):
    """Set each step of SGD to land nearest the solution, by an overlap test after HHL.

    With w the weights, w* the solution and v the direction that SGD is about to take,

        lr = ⟨v, w − w*⟩ / ‖v‖²

    HHL on the residual gives w − w*, and an interference test gives its signed overlap with v. If
    the optimizer has momentum, that is set so that v is orthogonal to the last direction, which
    makes this Craig's method; without it the rate is scaled by 0.8. When the overlap is within two
    standard errors of zero, the momentum restarts and an exact line search takes the step.

    Every step brings the weights nearer w*, but the loss need not fall on each. The rate is
    negative when a mini-batch's gradient points away from w*. Each `step()` of the scheduler
    arms the optimizer's next step; other steps use your own rate and momentum. An armed step that
    follows one of those keeps your momentum, and must lower the loss as much as your rate would. A
    step with a non-finite gradient is skipped, with a warning. Groups keep the ratios of their
    initial rates, and a chained warm-up or decay scales the measured rate.

    A scheduler that takes over starts from your own rate and momentum, which the optimizer's
    checkpoint holds too. A deep copy of the optimizer alone keeps the measured rate, so set the
    copy's `lr` again. You are warned if the gradients are clearly not the problem's, or if training
    stalls.

    Args:
        optimizer: A `torch.optim.SGD`, without `nesterov`, `dampening`, `maximize` or
            `differentiable`, because the rule must know each step's direction. It sets one
            momentum for all groups, so give momentum to all or to none.
        problem: A `LeastSquares` or a `GaussNewton` for the loss being trained.
        backend: Where to run. A measurement spends its `shots` over up to four circuits.
        last_epoch: As for torch's schedulers.
        tol: HHL's relative error: by default 1e-4, or 1e-2 under a noise model.
        max_passes: The most runs of HHL that amplitude amplification may put in one circuit: by
            default 10,001 on an ideal simulator, and 1 (none) elsewhere.
        synchronize: Under `torch.distributed`, measure on rank 0 and share the result. Switch it
            off if the ranks train separate models.

    Attributes:
        history: The `Measurement`s so far, with `to_frame()` and `plot()`.

    Examples:
        >>> import torch, hybridqml as hq
        >>> X, y = torch.tensor([[10.0, 0.0], [0.0, 1.0]]), torch.tensor([10.0, -2.0])
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = torch.optim.SGD([w], lr=0.001, momentum=0.9)
        >>> scheduler = hq.QuantumPolyakLR(optimizer, hq.LeastSquares(X, y))
        >>> for _ in range(4):
        ...     optimizer.zero_grad()
        ...     torch.nn.functional.mse_loss(X @ w, y).backward()
        ...     optimizer.step()
        ...     scheduler.step()
        >>> w.detach().round(decimals=2)
        tensor([ 1., -2.])
    """

    _rule, _format_version = "polyak", 1

    def __init__(
        self,
        optimizer: SGD,
        problem: Problem,
        *,
        backend: Backend | None = None,
        last_epoch: int = -1,
        tol: float | None = None,
        max_passes: int | None = None,
        synchronize: bool = True,
    ) -> None:
        self._trust = Trust()
        self._watch, self._stall = MismatchWatch(), StallWatch()
        super().__init__(
            optimizer,
            problem,
            backend,
            tol,
            max_passes,
            synchronize=synchronize,
            last_epoch=last_epoch,
        )
        rates.begin_steering(self.optimizer)

    @torch.compiler.disable
    def get_lr(self) -> list[float | torch.Tensor]:
        """Arm the next step, and return the rates of the last. The next needs its gradient."""
        Steps.of(self.optimizer).arm(self)
        self._rates()
        return [rates.show(group) for group in self.optimizer.param_groups]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_hook_state": self._rule_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_stall": StallWatch()} | state)
        self._load_rule_state(self.__dict__.pop("_hook_state"))

    def _check_optimizer(self) -> None:
        if not isinstance(self.optimizer, SGD):
            raise InputError(
                f"QuantumPolyakLR must know each step's direction, so it drives only "
                f"torch.optim.SGD, not {type(self.optimizer).__name__}. Use SGD, or "
                f"QuantumAdaptiveLR. {USE_LAYERWISE}"
            )
        super()._check_optimizer()
        groups = self.optimizer.param_groups
        for option in ("nesterov", "dampening", "maximize", "differentiable"):
            if any(group.get(option) for group in groups):
                raise InputError(
                    f"QuantumPolyakLR does not support SGD's {option} option, which changes how "
                    f"the step is taken. Leave {option} out. {USE_LAYERWISE}"
                )
        if len({bool(group["momentum"]) for group in groups}) > 1:
            raise InputError(
                "QuantumPolyakLR sets one momentum for all parameter groups. "
                f"Give momentum to all of them or to none. {USE_LAYERWISE}"
            )

    def _steer_step(self, undo: ExitStack) -> None:
        groups = self.optimizer.param_groups
        if vars(self.optimizer).get("found_inf"):
            return
        self._check_optimizer()
        ratios = self._ratios()
        # A fused optimizer unscales inside its step, after this.
        scale = float(getattr(self.optimizer, "grad_scale", None) or 1.0)
        follows_plain_step = groups[0].get("measured_lr", 0) is None
        plain_rate = max(map(rates.own_rate, groups)) if follows_plain_step else None
        result = self._once(partial(self._measure, ratios, scale, plain_rate))
        if result is None:
            return
        rate, momentum, self._trust, measurement = result
        if measurement is not None:
            self.history.append(measurement)
        for group, ratio in zip(groups, ratios, strict=True):
            undo.callback(rates.override(group, rate * ratio))
            undo.callback(group.update, momentum=group["momentum"])
            group["momentum"] = group["momentum"] and (momentum or _RESTART)

    def _measure(
        self, ratios: list[float], gradient_scale: float, plain_rate: float | None
    ) -> tuple[float, float, Trust, Measurement | None] | None:
        slots = [
            replace(slot, trained=slot.trained and ratios[slot.group] > 0)
            for slot in self._slots(lambda t: t.requires_grad and t.grad is not None)
        ]
        quadratic = self._linearise(slots, self._trust.caution)
        if quadratic is None:
            return None
        rule = Rule(
            quadratic,
            self._inverter(quadratic),
            gradient=quadratic.pack(partial(_gradient, scale=gradient_scale)),
            buffer=quadratic.pack(self._buffer),
            ratios=quadratic.pack(lambda slot: slot.constant(ratios[slot.group])),
        )
        self._watch.observe(quadratic, rule.gradient, rule.inverter.embedding.scale)
        momentum = float(self.optimizer.param_groups[0]["momentum"])
        if plain_rate is None:
            if not self._watch.warned:
                self._stall.observe(quadratic)
            step = rule.measure(self._max_passes, bool(momentum))
        else:
            step = rule.measure_among_plain_steps(self._max_passes, Step(plain_rate, momentum))
        step, trust = rule.safeguard(step, self._trust)
        limit = min(torch.finfo(slot.tensor.dtype).max for slot in slots if slot.trained)
        if not max(abs(step.rate), abs(step.momentum)) < limit:
            step = Step(fallback=True, overlap=step.overlap)
        record = None
        if step.overlap is not None:
            cost = step.overlap.resources
            reading = step.overlap.value, step.overlap.error, step.rate
            spent = cost.shots, cost.circuits, cost.passes
            record = Measurement(self.last_epoch, *reading, *spent, step.fallback)
        return step.rate, step.momentum, trust, record

    def _buffer(self, slot: Slot) -> torch.Tensor:
        buffer = self.optimizer.state.get(slot.tensor, {}).get("momentum_buffer")
        has_momentum = self.optimizer.param_groups[slot.group]["momentum"]
        return buffer if has_momentum and buffer is not None else slot.constant(0.0)

    def _rule_state(self) -> dict[str, Any]:
        return {
            "armed": self in Steps.of(self.optimizer).armed,
            "caution": self._trust.caution,
            "recent_losses": list(self._trust.losses),
        }

    def _load_rule_state(self, state: dict[str, Any]) -> None:
        trust = Trust(float(state["caution"]), tuple(map(float, state["recent_losses"])))
        armed, self._trust = bool(state["armed"]), trust
        Steps.of(self.optimizer).arm(self, armed)


def _gradient(slot: Slot, scale: float) -> torch.Tensor:
    assert slot.tensor.grad is not None
    return slot.tensor.grad.to_dense().double() / scale + slot.decay * slot.tensor.detach().double()
