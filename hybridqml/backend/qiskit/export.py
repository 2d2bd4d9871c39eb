"""Counting a compiled circuit's gates, and writing it as OpenQASM."""

from __future__ import annotations

from typing import NamedTuple

from qiskit import QuantumCircuit, qasm2, qasm3

from hybridqml._inputs import whole_number
from hybridqml.errors import InputError

_NOT_GATES = ("barrier", "measure")


class Tally(NamedTuple):
    """The number of gates of each kind, their depth, and how many act on two qubits."""

    counts: dict[str, int]
    depth: int
    two_qubit_gates: int


def tally_of(compiled: QuantumCircuit) -> Tally:
    """Count a compiled circuit's gates."""
    counts = {name: n for name, n in compiled.count_ops().items() if name not in _NOT_GATES}
    depth = compiled.depth(lambda step: step.name not in _NOT_GATES)
    return Tally(counts, int(depth), int(compiled.num_nonlocal_gates()))


def to_qasm(compiled: QuantumCircuit, version: int) -> str:
    """Return OpenQASM 2 or 3. A circuit without measurements reads wire i into bit i."""
    if whole_number(version, "version") not in (2, 3):
        raise InputError(f"version must be 2 or 3, not {version}.")
    if not compiled.num_clbits:
        compiled = compiled.measure_all(inplace=False)
    return str((qasm2 if version == 2 else qasm3).dumps(compiled))
