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


class LinearMap:
    """Computes angles that are linear in some columns, for many rows at once."""

    def __init__(self, angles: Sequence[Any], columns: Sequence[Parameter]) -> None:
        column_of = {parameter: index for index, parameter in enumerate(columns)}
        entries, self._offsets = [], np.zeros(len(angles))
        for index, angle in enumerate(angles):
            if isinstance(angle, ParameterExpression):
                # `float` raises unless the slope is constant.
                entries += [
                    (_real(angle.gradient(p)), index, column_of[p]) for p in angle.parameters
                ]
                angle = angle.bind(dict.fromkeys(angle.parameters, 0))
            self._offsets[index] = _real(angle)
        slopes, *indices = np.reshape(entries, (-1, 3)).T
        places, shape = tuple(each.astype(int) for each in indices), (len(angles), len(columns))
        self._matrix = scipy.sparse.csc_array((slopes, places), shape=shape)
        self._slopes: dict[Any, Array] = {}

    def __call__(self, table: Array) -> Array:
        """Return each row's angles."""
        return (self._matrix @ table.T).T + self._offsets

    def moved_by(self, columns: range) -> Array:
        """Return the indices of the angles that depend on these columns."""
        starts = self._matrix.indptr
        return self._matrix.indices[starts[columns.start] : starts[columns.stop]]

    def slopes_of(self, angles: Sequence[int], columns: Array) -> Array:
        """Return the slope of each of these angles in each of these columns."""
        if (key := (tuple(angles), columns.tobytes())) not in self._slopes:
            self._slopes[key] = self._matrix[:, columns].toarray()[angles]
        return self._slopes[key]


class Binding:
    """Gives each angle of each gate a parameter of its own, a linear function of `columns`.

    Aer evaluates an expression in Python for every row, and misplaces one in the global phase.

    Attributes:
        circuit: The same gates, with plain parameters and without a global phase.
        parameters: Those parameters.
    """

    def __init__(self, source: QuantumCircuit, columns: Sequence[Parameter]) -> None:
        self.circuit, self.parameters = QuantumCircuit(source.num_qubits), list[Parameter]()
        self._angles: list[Any] = []
        self._phases: list[Any] = []
        self._inline(source, range(source.num_qubits))
        self._maps = LinearMap(self._angles, columns), LinearMap(self._phases, columns)

    def bind(self, table: Array) -> tuple[Array, Array]:
        """Return the parameters' values for each of these rows, and each row's global phase."""
        return self._maps[0](table), self._maps[1](table).sum(axis=1)

    def _inline(self, source: QuantumCircuit, qubits: Sequence[int]) -> None:
        self._phases.append(source.global_phase)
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
        self._angles.append(angle)
        self.parameters.append(Parameter(f"bound{len(self.parameters)}"))
        return self.parameters[-1]


def _real(number: Any) -> float:
    return number.real if isinstance(number, complex) and not number.imag else float(number)


@cache
def native_gates(method: str = "statevector") -> frozenset[str]:
    """Return the gates that Aer simulates as they are."""
    return frozenset(Simulator(method=method).configuration().basis_gates)
