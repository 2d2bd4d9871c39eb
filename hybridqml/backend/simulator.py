"""The Aer simulator that every device of this package runs on."""

from __future__ import annotations

from typing import Any

from qiskit_aer import AerSimulator

# Aer applies diag(±i, 1) to the wrong amplitudes, and fusion makes that gate out of X, S and X.
SAFE_OPTIONS: dict[str, Any] = {"fusion_enable": False}


class Simulator(AerSimulator):
    """Aer without gate fusion, and without the target that it builds only to count its qubits."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**SAFE_OPTIONS | options)

    @property
    def num_qubits(self) -> int:
        """The most that fit in memory."""
        return int(self.configuration().n_qubits)
