"""Two tests of how alike the states of two circuits are."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import pennylane as qml

from hybridqml.backend import Circuit
from hybridqml.circuits.gates import Stage, undo
from hybridqml.circuits.overlap import swap_test
from hybridqml.circuits.states import prepare


def wires_of(*circuits: Sequence[Any]) -> list[Any]:
    """Return the wires that these lists of gates act on."""
    return list(dict.fromkeys(wire for gates in circuits for gate in gates for wire in gate.wires))


def swap_circuit(before: Sequence[Any], after: Sequence[Any]) -> Circuit:
    """Return the SWAP test. Its one wire reads 0 with probability (1 + fidelity) / 2."""
    wires = wires_of(before, after)
    first, second = range(1, 1 + len(wires)), range(1 + len(wires), 1 + 2 * len(wires))

    def gates() -> None:
        Stage("before", partial(_apply, before, wires, first), first)
        Stage("after", partial(_apply, after, wires, second), second)
        swap_test(0, first, second)

    return Circuit(gates, 1 + 2 * len(wires), [0], keeps_gates=True)


def inversion_circuit(before: Sequence[Any], after: Sequence[Any]) -> Circuit:
    """Return one circuit and the other's inverse. The fidelity is the chance of reading all 0."""
    wires = wires_of(before, after)
    register = range(len(wires))

    def gates() -> None:
        Stage("before", partial(_apply, before, wires, register), register)
        qml.Barrier(register)  # a transpiler would cancel the halves, and their noise with them
        Stage("after†", undo(partial(_apply, after, wires, register)), register)

    return Circuit(gates, len(wires), register, keeps_gates=True)


def _apply(gates: Sequence[Any], wires: Sequence[Any], register: Sequence[int]) -> None:
    places = dict(zip(wires, register, strict=True))
    for gate in gates:
        if isinstance(gate, qml.StatePrep):
            prepare(gate.data[0], [places[wire] for wire in gate.wires])
        elif gate.wires:
            with qml.QueuingManager.stop_recording():
                placed = gate.map_wires(places)
            qml.apply(placed)
