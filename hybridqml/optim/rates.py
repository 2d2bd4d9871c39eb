"""The only writer of an optimizer's rates.

A measured rate stands in a group for one step, and then the user's own is back for other schedulers
to build on. A change that anyone makes meanwhile is a factor on the user's rate too. The marks that
tell the two apart are kept in the group, so that they travel with the optimizer's checkpoint:

- `own_lr`: the rate that the group would have without us, and `chosen_lr`: the last that we left.

A rule that chooses inside the step can only show its rate afterwards, and adds three:

- `measured_lr`: the rate of the last step, or `None` if that step was a plain one.
- `full_lr`: the own rate at which measured steps are taken in full. A warm-up stays below it.
- `shares_lr`: whether another scheduler writes after ours. Then no rate is shown any more.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import torch
from torch.optim import Optimizer

Group: TypeAlias = dict[str, Any]


def write(group: Group, rate: float) -> float:
    """Set a group's rate, in place if it is a tensor, and return it as it is held."""
    if isinstance(group["lr"], torch.Tensor):
        group["lr"].detach().fill_(rate)
    else:
        group["lr"] = rate
    return float(group["lr"])


def own_rate(group: Group) -> float:
    """Return the user's rate, with the factor that others have put on the one that we left."""
    rate, (own, left) = float(group["lr"]), _marks(group)
    if rate == left:
        return own
    return rate if left in (own, 0) else own * abs(rate / left)


def set_for_one_step(group: Group, rate: float) -> float:
    """Give the next step this rate, times what others have made of the group's first one."""
    own, first = own_rate(group), float(group["initial_lr"])
    return _leave(group, rate * (own / first if first else 1.0), own)


def start(group: Group, rate: float, own: float) -> float:
    """Begin anew, whatever an earlier scheduler has left in the group."""
    if "measured_lr" in group:
        group["measured_lr"] = None
    return _leave(group, rate, own)


def holds_temporary_rate(group: Group) -> bool:
    """Return whether the group holds a rate for one step, as it does after a checkpoint loads."""
    own, left = _marks(group)
    return own != left == float(group["lr"]) and not _is_shown(group)


def is_fresh(optimizer: Optimizer) -> bool:
    """Return whether it has yet to step. Its rates are then the user's, or a warm-up's."""
    if getattr(optimizer, "_opt_called", False):
        return False
    # A checkpoint does not keep `_opt_called`, so look at the state's values. That there is a state
    # proves nothing, because Adagrad creates its own when it is built.
    return all(_is_initial(state, weight) for weight, state in optimizer.state.items())


def take_back(group: Group) -> None:
    """Put the user's rate in place of ours. One that anyone has changed since is theirs."""
    if "chosen_lr" in group and float(group["lr"]) == group["chosen_lr"]:
        _leave(group, group["own_lr"], group["own_lr"])


def show(group: Group) -> float:
    """Put the last step's measured rate where loggers look."""
    own, (marked, left) = own_rate(group), _marks(group)
    if marked != left != float(group["lr"]) and _is_shown(group):
        group["shares_lr"] = True
    is_shown = _is_shown(group) and not group.get("shares_lr")
    return _leave(group, group["measured_lr"] if is_shown else own, own)


def begin_steering(optimizer: Optimizer) -> None:
    """Note the full rates of an optimizer that has not stepped. A warm-up may have lowered them."""
    for group in optimizer.param_groups if is_fresh(optimizer) else ():
        group.setdefault("full_lr", float(group["initial_lr"]))


def before_step(group: Group, is_armed: bool) -> None:
    """Withdraw a rate that was only shown."""
    if _is_shown(group):
        take_back(group)
        if not is_armed:
            _leave(group, float(group["lr"]), float(group["lr"]))
    if not is_armed and "chosen_lr" in group:
        group.update(measured_lr=None, full_lr=0.0)


def override(group: Group, rate: float) -> Callable[[], object]:
    """Give the step under way this rate, times any warm-up or decay, and return how to undo it."""
    found, own = float(group["lr"]), own_rate(group)
    # The two differ only just after a shown rate was changed, and then `own` may be too large.
    group["full_lr"] = max(group.get("full_lr", 0.0), min(own, found))
    group["measured_lr"] = write(group, rate * _share(group))
    return partial(write, group, found)


def rescale(group: Group, factor: float) -> float:
    """Note that the last step was rescaled, and return the share that others leave of any step."""
    group["measured_lr"] = (group.get("measured_lr") or 0.0) * factor
    return _share(group)


@contextmanager
def pretending(groups: Sequence[Group], rates: Sequence[float]) -> Iterator[None]:
    """Let a scheduler be built on these rates, and then put the present ones back."""
    originals = [group["lr"] for group in groups]
    for group, rate in zip(groups, rates, strict=True):
        group.update(lr=rate, initial_lr=rate)
    try:
        yield
    finally:
        for group, original in zip(groups, originals, strict=True):
            group["lr"] = original


def save_own_rates(_: Optimizer, state: dict[str, Any]) -> None:
    """Keep a shown rate out of a checkpoint, which may be loaded without our hooks."""
    for group in filter(_is_shown, state["param_groups"]):
        group["lr"] = group["lr"].clone() if torch.is_tensor(group["lr"]) else group["lr"]
        show(group)
        take_back(group)


def _is_initial(state: Any, weight: Any) -> bool:
    """Return whether a weight's state counts no step, or else holds only starting values."""
    if not isinstance(state, dict):
        return _is_starting_value(state, weight)
    if "step" in state:
        return not state["step"]
    return all(_is_starting_value(value, weight) for value in state.values())


def _is_starting_value(value: Any, weight: Any) -> bool:
    """Return whether it is empty, zero, one number throughout, or a copy of the weight."""
    if not torch.is_tensor(value):
        return not value if isinstance(value, int | float | None) else False
    entries = value.detach().to_dense().flatten()
    if not entries.any() or (len(entries) > 1 and bool((entries == entries[0]).all())):
        return True
    return torch.is_tensor(weight) and torch.equal(value.to(weight).to_dense(), weight)


def _share(group: Group) -> float:
    own, full = own_rate(group), group.get("full_lr", 0.0)
    return own / max(full, own) if own or full else 1.0


def _is_shown(group: Group) -> bool:
    return group.get("measured_lr") is not None


def _marks(group: Group) -> tuple[float, float]:
    rate = float(group["lr"])
    if "layerwise_lr" in group:  # the one mark of version 1
        return float(group["initial_lr"]), group["layerwise_lr"]
    return group.get("own_lr", rate), group.get("chosen_lr", rate)


def _leave(group: Group, rate: float, own: float) -> float:
    for old in ("layerwise_lr", "layerwise_spent"):
        group.pop(old, None)
    left = write(group, rate)
    group.update(own_lr=left if own == rate else own, chosen_lr=left)
    return left
