"""The scheduler for any model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.optim import Optimizer

from hybridqml._inputs import Array, qubits_for, whole_number
from hybridqml.backend import Backend, Sampler
from hybridqml.errors import InputError, LimitError
from hybridqml.linalg.readout import Estimate
from hybridqml.optim import rates
from hybridqml.optim.envelope import envelope
from hybridqml.optim.hhl import hhl_settings, solve_rates
from hybridqml.optim.history import BaseHistory
from hybridqml.optim.layerwise import rule
from hybridqml.optim.layerwise.groups import names_of
from hybridqml.optim.layerwise.probe import STRETCH, Probe, ProbeReading
from hybridqml.optim.layerwise.recorder import RecordedStep, Recorder
from hybridqml.optim.layerwise.replay import NEEDS_CLOSURE
from hybridqml.optim.layerwise.trust_region import trust_region_for
from hybridqml.optim.layerwise.watch import Watch
from hybridqml.optim.replicas import from_every_rank
from hybridqml.optim.scheduler import QuantumScheduler
from hybridqml.optim.steps import Closure

_MAX_GROUPS = 64
_TOL = 1e-2  # a batch's curvature is far less certain than this


@dataclass(frozen=True)
class LayerMeasurement:
    """One measurement of the groups' rates. Each dict is keyed by the groups' names.

    Attributes:
        step: How many times the scheduler had stepped.
        rate: The new learning rates.
        value: The solution that the circuits gave, for the groups that the step moved. The rates
            move toward it, and decay over the run. It is empty if the circuits gave none.
        standard_error: The shot noise of `value` and any bias; zero for exact probabilities.
        forward_passes: How many times the batch was run again.
        shots: The shots spent; zero for exact probabilities.
        circuits: The circuits that they were spread over.
        passes: The runs of the HHL block in the deepest of those circuits.
        fallback: Whether the rates were chosen classically instead.
    """

    step: int
    rate: dict[str, float]
    value: dict[str, float]
    standard_error: dict[str, float]
    forward_passes: int
    shots: int
    circuits: int
    passes: int
    fallback: bool

    @classmethod
    def _of(
        cls,
        step: int,
        rates: dict[str, float],
        moved: Array,
        solution: Estimate[Array] | None,
        forward_passes: int,
    ) -> LayerMeasurement:
        if solution is None:
            return cls(step, rates, {}, {}, forward_passes, 0, 0, 0, True)
        value, error = (
            dict(zip(compress(rates, moved), part.tolist(), strict=False))
            for part in (solution.value, solution.error)
        )
        cost = solution.resources
        spent = cost.shots, cost.circuits, cost.passes
        return cls(step, rates, value, error, forward_passes, *spent, not value)


class LayerHistory(BaseHistory[LayerMeasurement]):
    """A list of `LayerMeasurement`s, oldest first, with `to_frame()` and `plot()`."""

    _entry, _value_label, _is_by_group = LayerMeasurement, "rate that HHL gave", True


class QuantumLayerwiseLR(QuantumScheduler):
    """Set each parameter group's rate by solving one small linear system with HHL.

    With d_j the step that the optimizer just gave group j, per unit of rate, the batch's loss at
    rates r is, to second order,

        L − bᵀr + rᵀGr / 2,    b_j = −⟨∇L, d_j⟩,    G_ij = d_iᵀ H d_j

    A few forward passes on the same batch give b and G. HHL solves Gr = b, damped and aimed
    at the edge of stability, and overlap tests read each rate. The system has one unknown per
    group, whatever the model's size, so it would be trivial to solve classically.

    The optimizer's own rate hardly matters: the first step is shortened until it is harmless, and
    measured. The ratios between the groups' rates are not kept, but a group whose rate is zero
    stays frozen. The closure must be free of side effects; the weights, modules, gradients and
    random streams are protected from it, even if it raises. Lightning's `self.log` is muted.

    A run whose rates collapse, or whose weights are no longer finite, gets one warning. A step
    with a non-finite gradient is skipped, with a warning.

    A checkpoint of format version 1 keeps its rates, and starts the averages anew.

    Args:
        optimizer: Any whose step is proportional to its rate, such as SGD, Adam, AdamW, RMSprop,
            Adafactor or Muon. `layer_groups(model)` gives it one group per layer. In groups of
            your own, a `"name"` labels each in `history`.
        model: The module that the closure calls. Its outputs show how the groups interact, in
            half the forward passes. By default, those of every outermost module are used.
        total_steps: How often the scheduler will be stepped. The rates fall to zero over the last
            part of the run. Without it they fall as one over the root of the step. It wins over a
            checkpoint's.
        every: The optimizer's steps between measurements. The first few come sooner.
        backend: Where to run. A measurement takes a few circuits of its `shots` each.
        last_epoch: As for torch's schedulers.
        synchronize: Under `torch.distributed`, average the ranks' batches and solve on rank 0.
            Switch it off if the ranks train separate models.

    Attributes:
        history: The `LayerMeasurement`s so far, with `to_frame()` and `plot()`.

    Examples:
        >>> import torch, hybridqml as hq
        >>> X, y = torch.tensor([[10.0, 0.0], [0.0, 1.0]]), torch.tensor([10.0, -2.0])
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = torch.optim.Adam([w], lr=1e-7)
        >>> scheduler = hq.QuantumLayerwiseLR(optimizer, total_steps=300)
        >>> def loss():
        ...     return torch.nn.functional.mse_loss(X @ w, y)
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     loss().backward()
        ...     optimizer.step()
        ...     scheduler.step(loss)
        >>> w.detach().round(decimals=1)
        tensor([ 1., -2.])
    """

    _rule, _format_version, _history_kind = "layerwise", 2, LayerHistory
    history: LayerHistory

    def __init__(
        self,
        optimizer: Optimizer,
        model: nn.Module | None = None,
        *,
        total_steps: int | None = None,
        every: int = 10,
        backend: Backend | None = None,
        last_epoch: int = -1,
        synchronize: bool = True,
    ) -> None:
        if not isinstance(model, nn.Module | None):
            raise InputError(
                f"model must be a torch.nn.Module, not {type(model).__name__}. Leave it out, and "
                "pass a bare cost function to scheduler.step."
            )
        # A scripted module does not accept hooks.
        model = None if isinstance(model, torch.jit.ScriptModule) else model
        # Accelerate takes a scheduler with a public `total_steps` for a OneCycleLR.
        self._total_steps = (
            None if total_steps is None else whole_number(total_steps, "total_steps")
        )
        self.every = whole_number(every, "every")
        self._model = model
        self._closure: Closure | None = None
        self._memory, self._watch = rule.Memory.at([]), Watch()
        self._tol, self._max_passes = hhl_settings(sampler := Sampler(backend), _TOL, None)
        super().__init__(optimizer, sampler, synchronize=synchronize, last_epoch=last_epoch)
        self._recorder = Recorder(model)

    def step(self, closure: Closure | None = None) -> None:  # type: ignore[override]
        """Update the rates, after `optimizer.step()`. If this raises, nothing has changed.

        Args:
            closure: Returns the loss of the batch just trained, without `backward`. Leave it out
                if the optimizer was given one, or if the model returns its own loss.
        """
        if closure is not None and not callable(closure):
            raise InputError(f"closure is a {type(closure).__name__}. {NEEDS_CLOSURE}")
        self._closure = closure or self._closure
        try:
            self._step_or_undo()
        finally:
            self._closure = None

    @torch.compiler.disable
    def get_lr(self) -> list[float | torch.Tensor]:
        """Measure if it is time to, and return the rates."""
        if self._is_initial:
            return self._take_over()
        self._rates()
        self._warn_past_the_end(self._total_steps)
        memory = self._memory.extended([float(rate) for rate in self.base_lrs])
        if (step := self._recorder.take(self._closure)) is not None:
            memory = self._measure(step, memory)
        self._memory = memory
        return list(
            map(rates.set_for_one_step, self.optimizer.param_groups, self._enveloped(memory))
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_recorder": self._recorder.state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_watch": Watch()} | state | {"_recorder": Recorder(state["_model"])})
        self._recorder.state = state["_recorder"]

    def _before_step(self, closure: Closure | None) -> None:
        if self._is_in_charge:
            self._recorder.before(self.optimizer, closure)

    def _after_step(self) -> None:
        if self._is_in_charge:
            self._recorder.after(self.optimizer)

    def _get_closed_form_lr(self) -> list[float | torch.Tensor]:
        """Take over at a milestone of `SequentialLR`, which is what calls this."""
        return self._take_over()

    def _accept(self, closure: Closure, arguments: tuple[Any, ...]) -> None:
        self._closure = closure

    def _enveloped(self, memory: rule.Memory) -> list[float]:
        return (memory.rates * envelope(self.last_epoch, self._total_steps)).tolist()

    def _measure(self, step: RecordedStep, memory: rule.Memory) -> rule.Memory:
        if step.closure is None:
            raise InputError(NEEDS_CLOSURE)
        self._check_optimizer()
        if self._recorder.steps >= 2 * self.last_epoch + 2:
            self._warn_of_rare_steps(self._recorder.steps)
        lengths = np.array([move.length for move in step.moves])
        if len(lengths) != len(memory.rates):
            return memory
        if not np.isfinite(lengths).all():
            self._watch.check_weights(step)
            return memory
        moved, taken = lengths > 0, np.array([move.rate for move in step.moves])
        # The recorder may have shortened a group's first step, so go on from the rate that was
        # taken.
        is_first = np.array([move.is_first for move in step.moves])
        memory = memory.with_rates(is_first, taken[is_first])
        is_rounded_away = ~moved & (taken > 0) & [move.gradient > 0 for move in step.moves]
        memory = memory.with_rates(is_rounded_away, STRETCH * memory.rates[is_rounded_away])
        if not moved.any():
            return memory

        groups = self.optimizer.param_groups
        region = trust_region_for(self.optimizer, self.last_epoch, self._total_steps)
        sign = -1.0 if groups[0].get("maximize") else 1.0
        probe = Probe(list(compress(step.moves, moved)), step.closure, self._model, sign)
        with np.errstate(all="ignore"):  # a reading that is not finite is dealt with as a whole
            reading = ProbeReading.mean(self._gathered(probe.read(region, self._gathered)))
        memory, solution = rule.update(memory, reading, moved, region, self._solve)
        is_idle = ~moved & ~is_rounded_away & (memory.rates > 0)
        memory = memory.with_rates(is_idle, memory.rates[moved].min())

        named = dict(zip(names_of(groups), self._enveloped(memory), strict=True))
        entry = LayerMeasurement._of(self.last_epoch, named, moved, solution, probe.passes)
        self._watch.check_rates(memory.rates.max(), step, reading)
        self.history.append(entry)
        self._recorder.due = self._recorder.steps + rule.spacing(self._recorder.steps, self.every)
        return memory

    def _solve(self, matrix: Array, rhs: Array) -> Estimate[Array]:
        solve = partial(solve_rates, matrix, rhs, self._sampler, self._tol, self._max_passes)
        return self._once(solve)

    def _gathered(self, value: Any) -> list[Any]:
        return from_every_rank(value) if self._synchronize else [value]

    def _check_task(self) -> None:
        groups = self.optimizer.param_groups
        if not any(group.get("initial_lr", group["lr"]) > 0 for group in groups):
            raise InputError("A group whose rate is zero is left frozen. Give the optimizer an lr.")
        self._sampler.require(qubits_for(len(groups)) + 2, "A measurement", "Use fewer groups")

    def _check_optimizer(self) -> None:
        super()._check_optimizer()
        groups = self.optimizer.param_groups
        self._require_proportional_steps()
        if len({bool(group.get("maximize")) for group in groups}) > 1:
            raise InputError("The groups share one loss. Set maximize on all of them or on none.")
        if len(groups) > _MAX_GROUPS:
            raise LimitError(
                f"The optimizer has {len(groups)} parameter groups, past the limit of "
                f"{_MAX_GROUPS}, and each costs a forward pass. Use hybridqml.layer_groups(model)."
            )

    def _rule_state(self) -> dict[str, Any]:
        return {
            "total_steps": self._total_steps,
            "every": self.every,
            "optimizer_steps": self._recorder.steps,
            "due": self._recorder.due,
            "usual_gradient": self._recorder.gradient,
            "first_sizes": list(self._recorder.sizes),
            "memory": self._memory.to_lists(),
        }

    def _load_rule_state(self, state: dict[str, Any]) -> None:
        memory = rule.Memory.from_lists(state["memory"])
        self._like_rates(memory.rates.tolist())
        total_steps = state["total_steps"] and whole_number(state["total_steps"], "total_steps")
        every = whole_number(state["every"], "every")
        recorded = int(state["optimizer_steps"]), int(state["due"]), float(state["usual_gradient"])
        sizes = [float(size) for size in state["first_sizes"]]
        self._memory, self.every = memory, every
        self._total_steps = self._total_steps or total_steps
        self._recorder.state = *recorded, sizes
