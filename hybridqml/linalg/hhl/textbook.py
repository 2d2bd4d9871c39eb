"""HHL with a Hadamard clock and a rotation by exactly 1/bin, as in Hoffnagle (2023)."""

from __future__ import annotations

import math

import numpy as np
import scipy.fft

from hybridqml.backend import Sampler
from hybridqml.circuits.hhl import Inversion
from hybridqml.circuits.phase import Evolution, kaiser_window
from hybridqml.errors import warn_accuracy
from hybridqml.linalg.hhl.embedding import Embedding
from hybridqml.linalg.hhl.inverter import EmbeddedInverter


class TextbookInverter(EmbeddedInverter):
    """Runs experiments on that block in full. It is exact only if the eigenvalues fall on bins."""

    method, error_bound = "hhl", math.inf

    def __init__(self, embedding: Embedding, sampler: Sampler, clock_qubits: int) -> None:
        self.embedding, self.sampler = embedding, sampler
        self.rows, self.columns = embedding.rows, embedding.columns
        sampler.require(clock_qubits + 3, "This textbook HHL", "Use fewer clock_qubits")
        self._block, constant = textbook_block(embedding, clock_qubits, scaling=True)
        self.unit, self.least_gain = 1 / constant, constant / embedding.scale

    @property
    def block(self) -> Inversion:
        """The full block."""
        return self._block


def textbook_block(
    embedded: Embedding, clock_qubits: int, scaling: bool
) -> tuple[Inversion, float]:
    """Return the block, and the C of its gain C/λ."""
    bins, lowest = 2**clock_qubits, 1
    bins_per_unit = 1.0
    if scaling:
        lowest = max(math.floor((bins / 2 - 1) / embedded.condition + 1e-9), 1)
        bins_per_unit = lowest * embedded.condition / embedded.scale
    position = scipy.fft.fftfreq(bins, 1 / bins)
    rotated = (np.abs(position) >= lowest) & (np.abs(position) < bins / 2)
    amplitudes = np.divide(lowest, position, out=np.zeros(bins), where=rotated)
    turns = embedded.eigenvalues * embedded.scale * bins_per_unit / bins
    if np.abs(turns).max() >= 0.5:
        warn_accuracy(
            "The largest eigenvalue wraps round the clock, so x is wrong. Raise clock_qubits."
        )
    hadamard_clock = kaiser_window(clock_qubits, 0)
    block = Inversion(Evolution(turns, embedded.eigenvectors), hadamard_clock, amplitudes)
    return block, lowest / bins_per_unit
