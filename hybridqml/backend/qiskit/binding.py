"""A Qiskit circuit in the only form whose parameters Aer binds correctly."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterExpression

from hybridqml._inputs import Array
from hybridqml.backend.qiskit.simulator import Simulator

# Aer takes a bound angle for 0 in others, such as crx and cp. Each of these has a test.
BINDABLE = frozenset({"rx", "ry", "rz", "p", "u1", "u2", "u3", "u", "rxx", "ryy", "rzz"})


class Binding:
    """Gives each angle of each gate a parameter of its own, a linear function of `columns`.

    Aer evaluates an expression in Python for every row, and misplaces one in the global phase.

    Attributes:
        circuit: The same gates, with plain parameters and without a global phase.
        parameters: Those parameters.
    """

    def __init__(self, source: QuantumCircuit, columns: Sequence[Parameter]) -> None:
        self.circuit = QuantumCircuit(source.num_qubits)
        self._column_of = {parameter: index for index, parameter in enumerate(columns)}
        self.parameters: list[Parameter] = []
        self._offsets = [0.0]  # row 0 of the map is the global phase
        self._entries: list[tuple[float, int, int]] = []
        self._inline(source, range(source.num_qubits))
        slopes, rows, places = np.reshape(self._entries, (-1, 3)).T
        indices, shape = (rows.astype(int), places.astype(int)), (len(self._offsets), len(columns))
        self._map = scipy.sparse.csr_array((slopes, indices), shape=shape)

    def bind(self, table: Array) -> tuple[Array, Array]:
        """Return the parameters' values for each of these rows, and each row's global phase."""
        values = self._map @ table.T + np.array(self._offsets)[:, None]
        return values[1:].T, values[0]

    def _inline(self, source: QuantumCircuit, qubits: Sequence[int]) -> None:
        self._add_to_row(0, source.global_phase)
        for step in source.data:
            gate, places = step.operation, [qubits[source.find_bit(q).index] for q in step.qubits]
            if gate.name in ("barrier", "measure"):
                continue
            if gate.name not in (BINDABLE if step.is_parameterized() else native_gates()):
                self._inline(gate.definition, places)
                continue
            if step.is_parameterized():
                gate = gate.base_class(*map(self._new_parameter, gate.params))
            self.circuit.append(gate, places, copy=False)

    def _new_parameter(self, angle: Any) -> Parameter:
        self._offsets.append(0.0)
        self._add_to_row(len(self._offsets) - 1, angle)
        self.parameters.append(Parameter(f"bound{len(self.parameters)}"))
        return self.parameters[-1]

    def _add_to_row(self, row: int, angle: Any) -> None:
        if isinstance(angle, ParameterExpression):
            # `float` raises unless the slope is constant.
            slopes = ((angle.gradient(each), each) for each in angle.parameters)
            self._entries += [(_real(s), row, self._column_of[each]) for s, each in slopes]
            angle = angle.bind(dict.fromkeys(angle.parameters, 0))
        self._offsets[row] += _real(angle)


def _real(number: Any) -> float:
    return number.real if isinstance(number, complex) and not number.imag else float(number)


@cache
def native_gates(method: str = "statevector") -> frozenset[str]:
    """Return the gates that Aer simulates as they are."""
    return frozenset(Simulator(method=method).configuration().basis_gates)
