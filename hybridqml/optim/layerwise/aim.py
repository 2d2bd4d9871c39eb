"""How bold a step the layerwise rule aims at, for each kind of optimizer."""

from __future__ import annotations

from typing import NamedTuple

from torch.optim import SGD, Optimizer

from hybridqml.optim.envelope import SETTLING_STEPS, settling

_HEAD_START = 0.2  # of the run. A long run has no need of long first steps, which can kill units


class Aim(NamedTuple):
    """What a step should be like.

    Attributes:
        edge: The multiple of the best rate for one step. At 2 is the edge of stability.
        radius: The longest step, as a share of its group's size.
        bend: The most that it may bend the model's outputs.
        inflates: Whether noise inflates the weights, so that their present norm is no measure.
    """

    edge: float
    radius: float
    bend: float
    inflates: bool = True


_MOMENTUM = Aim(2.0, 0.15, 0.5)  # many steps in a row go the same way, so each must be short
_NORMALISED = Aim(3.5, 0.65, 2.0)  # a step that does not grow with the gradient is stable past 2
_SGD = _NORMALISED._replace(radius=0.35, inflates=False)  # as is one that is clipped in a surge


def aim_for(optimizer: Optimizer, step: int, total_steps: int | None) -> Aim:
    """Return the aim that suits this optimizer, at this point of the run.

    Noisy steps add up as a random walk, so the radius shrinks as one over the root of their number.
    """
    aim = _SGD if isinstance(optimizer, SGD) else _NORMALISED
    if any(g.get("momentum") or g.get("betas", [0])[0] for g in optimizer.param_groups):
        aim = _MOMENTUM
    if total_steps is None:  # the envelope shrinks the whole rate in just that way
        return aim
    head_start = max(_HEAD_START * total_steps - SETTLING_STEPS, 0)
    return aim._replace(radius=aim.radius * settling(step + head_start))
