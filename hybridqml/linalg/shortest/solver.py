"""HHL's interface, with the block left open."""

from __future__ import annotations

from hybridqml.linalg.hhl.embedding import Embedding
from hybridqml.linalg.hhl.inverter import EmbeddedInverter
from hybridqml.linalg.hhl.solver import HHL
from hybridqml.linalg.shortest.choice import inverter_for


class LeastErrorSolver(HHL):
    """`HHL`, or on a noisy device whichever of HHL and QSVT should err least.

    There `tol` is only the tightest to try.
    """

    def _inverter_of(self, embedding: Embedding, is_split: bool) -> EmbeddedInverter:
        if self._clock is not None or is_split:
            return super()._inverter_of(embedding, is_split)
        inverter = inverter_for(embedding, self._sampler, self._tol - embedding.perturbation)
        self._tol = max(self._tol, inverter.error_bound + embedding.perturbation)
        return inverter
