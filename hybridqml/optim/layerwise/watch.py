"""Noticing that the layerwise rule has lost a run. These checks only warn."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from hybridqml.errors import warn_accuracy
from hybridqml.optim.layerwise.probe import ProbeReading
from hybridqml.optim.layerwise.recorder import RecordedStep

# Warn if the rate has fallen below this share of the highest one, while the gradient is still above
# `_UNSOLVED` times what it was then.
_COLLAPSED = 1e-3
_UNSOLVED = 0.1  # of the gradient at that time


@dataclass
class Watch:
    """Gives a run one warning at most. It keeps the highest rate, and the gradient beside it."""

    rate: float = 0.0
    gradient: float = 0.0
    has_warned: bool = False

    def check_weights(self, step: RecordedStep) -> None:
        """Look at the weights, after a step that was not finite."""
        if not all(torch.isfinite(w).all() for move in step.moves for w in move.weights):
            self._warn(
                "The weights are no longer finite, so QuantumLayerwiseLR has nothing to measure. "
                "Restart from a checkpoint. Look for NaN in the data, standardise the inputs, "
                "and clip the gradient."
            )

    def check_rates(self, rate: float, step: RecordedStep, reading: ProbeReading) -> None:
        """Look at the largest rate before the envelope, and at the reading behind it."""
        if rate >= self.rate:
            self.rate, self.gradient = rate, step.gradient
        if reading.is_lost and step.gradient > _UNSOLVED * self.gradient:
            self._warn(
                "The closure's loss does not change along the optimizer's step, so "
                "QuantumLayerwiseLR cannot measure it. Compute it anew in the closure. If it holds "
                "a large constant, leave that out, or use float64."
            )
        if rate < _COLLAPSED * self.rate and step.gradient > _UNSOLVED * self.gradient:
            self._warn(
                f"The rates of QuantumLayerwiseLR have fallen from {self.rate:.1e} to {rate:.1e}, "
                "and the gradient has not. Check that the closure returns the loss of the batch "
                "just trained, and that it is smooth and finite. Or try a cosine from a tuned rate."
            )

    def _warn(self, message: str) -> None:
        if not self.has_warned:
            self.has_warned = True
            warn_accuracy(message)
