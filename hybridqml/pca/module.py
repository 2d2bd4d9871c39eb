"""A fitted PCA as a layer of a torch model."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from hybridqml.errors import InputError


class Projection(nn.Module):
    """Maps (..., features) to (..., components). Its tensors are buffers, so it is not trained."""

    mean: Tensor
    components: Tensor
    scales: Tensor

    def __init__(self, mean: Tensor, components: Tensor, scales: Tensor) -> None:
        super().__init__()
        for name, tensor in (("mean", mean), ("components", components), ("scales", scales)):
            self.register_buffer(name, tensor)

    def forward(self, rows: Tensor) -> Tensor:
        """Return the coordinates along the components, in the rows' precision."""
        if rows.ndim == 0 or rows.shape[-1] != len(self.mean):
            raise InputError(
                f"The input has shape {tuple(rows.shape)}, but its last dimension must hold the "
                f"{len(self.mean)} features that were fitted."
            )
        # Centring in the wider type keeps the digits of data with a large mean.
        centred = rows - self.mean
        found = centred @ self.components.T.to(centred.dtype) / self.scales
        return found.to(rows.dtype) if torch.is_floating_point(rows) else found

    def extra_repr(self) -> str:
        """Return the sizes, for printing."""
        return f"features={len(self.mean)}, components={len(self.components)}"
