"""Which of PennyLane's gates stay whole: those whose angles can be bound and shifted."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pennylane as qml
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector

from hybridqml._inputs import Array
from hybridqml.backend.qiskit.binding import Binding
from hybridqml.backend.qiskit.translate import append_all

# A gate's rule for each angle, as rows of a weight and a shift, or `None` if it cannot stay whole.
_RULES: dict[Hashable, list[Array] | None] = {}


def kind_of(gate: Any) -> tuple[Any, ...] | None:
    """Return all that decides a gate apart from its angles and wires, or `None` if that is unknown.

    Templates and users' classes may keep state anywhere, so only PennyLane's plain gates have one.
    """
    if isinstance(gate, qml.ops.Controlled | qml.ops.Adjoint):
        base = None if getattr(gate, "work_wires", None) else kind_of(gate.base)
        return base and (type(gate), base, *map(bool, getattr(gate, "control_values", ())))
    is_plain = type(gate).__module__.startswith(("pennylane.ops.qubit", "pennylane.ops.identity"))
    settings = tuple(gate.hyperparameters.items())
    if (is_plain or isinstance(gate, qml.Barrier)) and not any(gate.ndim_params):
        return type(gate), len(gate.wires), repr(settings)
    return None


def shift_rules(gate: Any) -> list[Array] | None:
    """Return the rule for each of a gate's angles, or `None` if it must be decomposed first."""
    if (kind := kind_of(gate)) is None:
        return None
    if kind not in _RULES:
        try:
            _RULES[kind] = _rules_if_bindable(gate)
        except Exception:  # whatever a decomposition raises when its angles are symbols
            _RULES[kind] = None
    return _RULES[kind]


def with_data(gate: Any, data: Sequence[Any]) -> Any:
    """Return the gate with other parameters, which may be Qiskit's symbols."""
    return qml.ops.functions.bind_new_parameters(gate, data) if len(data) else gate


def with_gates(tape: Any, gates: Sequence[Any]) -> Any:
    """Return the tape with other gates. A plain `copy` would copy every term of its observables."""
    return tape.copy(operations=gates, measurements=tape.measurements)


def _rules_if_bindable(gate: Any) -> list[Array]:
    symbols: list[Parameter] = list(ParameterVector("angle", len(gate.data)))
    circuit = QuantumCircuit(len(gate.wires))
    placed = gate.map_wires({wire: index for index, wire in enumerate(gate.wires)})
    append_all(circuit, [with_data(placed, symbols)], native=True)
    Binding(circuit, symbols)
    if isinstance(gate, qml.GlobalPhase) or not symbols:
        return [np.zeros((0, 2))] * len(symbols)
    frequencies = with_data(placed, [0.5] * len(symbols)).parameter_frequencies
    return [_rule_for(tuple(each)) for each in frequencies]


@cache
def _rule_for(frequencies: tuple[float, ...]) -> Array:
    return np.asarray(qml.gradients.generate_shift_rule(frequencies))
