"""One Aer job: a circuit that saves its results, for many rows of angles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector

from hybridqml._inputs import Array
from hybridqml.backend.aer_device.binding import Binding
from hybridqml.backend.noise import through
from hybridqml.backend.simulator import RowSimulator
from hybridqml.errors import JobError

_SHARED_STATE_QUBITS = 14  # from here Aer's threads share one state, and not the rows
_SMALL_QUBITS = 8  # up to here, what Aer reports of a circuit can cost more than simulating it


@dataclass
class Job:
    """Runs a binding's circuit, which saves its results under the labels "0", "1", and so on.

    Attributes:
        qubit_cost: The logarithm of the size of its state.
        noise_model: If there is one, the state is a density matrix.
        confusions: The read-out errors of the qubits whose probabilities are saved.
    """

    binding: Binding
    saves: int
    qubit_cost: int
    noise_model: object = None
    confusions: Sequence[Array] = ()
    _chains: dict[int, tuple[QuantumCircuit, list[Parameter]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._simulator = RowSimulator(
            method="statevector" if self.noise_model is None else "density_matrix",
            noise_model=self.noise_model,
            runtime_parameter_bind_enable=True,
            max_parallel_experiments=1 if self.qubit_cost >= _SHARED_STATE_QUBITS else 0,
        )

    def __call__(self, table: Array) -> tuple[list[Array], Array]:
        """Return what each row saved under each label, and each row's global phase."""
        (angles, phases), rows = self.binding.bind(table), len(table)
        length = self._rows_per_circuit(rows)
        circuit, parameters = self._chain(length)
        # Aer returns one result for a circuit without parameters, however many rows there are.
        circuits = math.ceil(rows / length) if parameters else 1
        padded = np.resize(angles, (circuits, len(parameters)))
        found = self._simulator.saved(
            circuit, dict(zip(parameters, padded.T.tolist(), strict=True))
        )
        if len(found) != circuits:
            raise JobError(f"Aer returned {len(found)} results for {circuits} circuits.")
        saved = []
        for label in range(self.saves):
            keys = [f"{label} {link}" for link in range(length)]
            values = np.array([data[key] for data in found for key in keys])
            saved.append(through(np.resize(values, (rows, values.shape[1])), self.confusions))
        return saved, phases

    def _rows_per_circuit(self, rows: int) -> int:
        """Return a power of two that balances gates to hand over against reports to read."""
        is_small = self.noise_model is None and self.qubit_cost <= _SMALL_QUBITS
        best = math.isqrt(rows // len(self.binding.circuit))
        return 2 ** (best.bit_length() - 1) if best and is_small and self.binding.parameters else 1

    def _chain(self, length: int) -> tuple[QuantumCircuit, list[Parameter]]:
        """Return so many copies of the circuit in a row, each from |0⟩, and their parameters."""
        if length not in self._chains:
            own, source = self.binding.parameters, self.binding.circuit
            chain, parameters = source.copy_empty_like(), list[Parameter]()
            for link in range(length):
                if link:
                    chain.set_statevector(np.eye(1, 2**source.num_qubits)[0])
                fresh = list(ParameterVector(f"row{link}", len(own)))
                for step in source.assign_parameters(dict(zip(own, fresh, strict=True))):
                    gate = step.operation
                    if gate.name.startswith("save_"):
                        (gate := gate.copy()).label = f"{gate.label} {link}"
                    chain.append(gate, step.qubits, copy=False)
                parameters += fresh
            self._chains[length] = chain, parameters
        return self._chains[length]
