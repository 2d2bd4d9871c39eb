"""The Aer simulator that every device of this package runs on, its limit, and its shots."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_aer import AerSimulator

from hybridqml._inputs import Array
from hybridqml.backend.internals import Assembler, PlainResults
from hybridqml.errors import JobError

MAX_QUBITS = 26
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


class RowSimulator(PlainResults, Simulator):
    """The same, for one circuit with many rows of parameters, or many circuits without any."""

    def saved(
        self, circuit: QuantumCircuit | list[QuantumCircuit], binds: dict[Parameter, list[float]]
    ) -> list[Any]:
        """Return what each row's circuit saved, by label."""
        output = self.run(circuit, [binds] if binds else None, shots=1, seed_simulator=0).result()
        return _saved_in(output)


class StateSimulator(Assembler, Simulator):
    """The same, for one piece of a long circuit."""

    def state_after(self, circuit: QuantumCircuit) -> Array:
        """Return the state that a circuit saves."""
        return np.asarray(_saved_in(self.output_of(circuit))[0]["statevector"])


def _saved_in(output: dict[str, Any]) -> list[Any]:
    if not output["success"]:
        raise JobError(f"Aer failed: {output['status']}")
    return [each["data"] for each in output["results"]]


def too_wide(qubits: int, limit: int, cost: int) -> str:
    """Say what so many qubits would take. `cost` is 2 for a density matrix, and otherwise 1."""
    units = ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB")
    unit, power = divmod(exponent := qubits * cost + 4, 10)  # an amplitude has 16 bytes
    memory = f"{2**power} {units[unit]}" if unit < len(units) else f"2^{exponent} bytes"
    return f"and {memory} of memory, past the limit of {limit} qubits" + " under noise" * (cost - 1)
