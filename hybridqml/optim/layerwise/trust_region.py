"""The limits on the layerwise rule's steps, for each kind of optimizer."""

from __future__ import annotations

from typing import NamedTuple

from torch.optim import SGD, Optimizer

from hybridqml.optim.envelope import SETTLING_STEPS, settling

# The radius shrinks as if this share of the run had passed already. Long first steps can leave
# units dead, and a long run does not need them.
_HEAD_START = 0.2


class TrustRegion(NamedTuple):
    """How far a step may go.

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


# With momentum, many steps in a row go the same way, so each must be short.
_MOMENTUM = TrustRegion(2.0, 0.15, 0.5)
# A step that does not grow with the gradient is stable past an edge of 2.
_NORMALISED = TrustRegion(3.5, 0.65, 2.0)
# So is SGD's, because the recorder clips it when the gradient surges.
_SGD = _NORMALISED._replace(radius=0.35, inflates=False)


def trust_region_for(optimizer: Optimizer, step: int, total_steps: int | None) -> TrustRegion:
    """Return the trust region that suits this optimizer, at this point of the run.

    Noisy steps add up as a random walk, so the radius shrinks as one over the root of their number.
    """
    region = _SGD if isinstance(optimizer, SGD) else _NORMALISED
    if any(g.get("momentum") or g.get("betas", [0])[0] for g in optimizer.param_groups):
        region = _MOMENTUM
    if total_steps is None:  # the envelope shrinks the whole rate in just that way
        return region
    head_start = max(_HEAD_START * total_steps - SETTLING_STEPS, 0)
    return region._replace(radius=region.radius * settling(step + head_start))
