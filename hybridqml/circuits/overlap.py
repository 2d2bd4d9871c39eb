"""Overlap tests, as quantum functions. Each leaves its answer in ⟨Z⟩ of one control wire."""

from __future__ import annotations

from functools import partial

import numpy as np
import pennylane as qml

from hybridqml._inputs import Array, ArrayLike, as_array, normalise, one_of, qubits_for
from hybridqml.backend import Circuit
from hybridqml.circuits.gates import Wire, Wires, check_registers
from hybridqml.circuits.states import pad, prepare
from hybridqml.errors import InputError


def swap_test(control: Wire, first: Wires, second: Wires, *, reduced: bool = False) -> None:
    """Compare two registers: afterwards ⟨Z⟩ on `control` is |⟨first|second⟩|².

    Args:
        control: A wire in |0⟩.
        first: One register.
        second: Another of the same size.
        reduced: Drop the last CNOT of each controlled swap. That changes what is left in the
            registers, and not what `control` reads.

    Examples:
        >>> import pennylane as qml
        >>> from hybridqml import circuits
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def fidelity():
        ...     qml.Hadamard("a")
        ...     circuits.swap_test("control", ["a"], ["b"])
        ...     return qml.expval(qml.Z("control"))
        >>> round(float(fidelity()), 6)
        0.5
    """
    check_registers(first=(first, None))
    check_registers(control=([control], 1), first=(first, None), second=(second, len(first)))
    qml.Hadamard(control)
    for one, other in zip(first, second, strict=True):
        if reduced:
            qml.CNOT([other, one])
            qml.Toffoli([control, one, other])
        else:
            qml.CSWAP([control, one, other])
    qml.Hadamard(control)


def overlap_test(
    a: ArrayLike, b: ArrayLike, control: Wire, wires: Wires, *, part: str = "real"
) -> None:
    """Interfere two vectors: afterwards ⟨Z⟩ on `control` is their normalised ⟨a|b⟩, signed.

    Args:
        a: A non-zero vector, of at most 2^len(wires) entries.
        b: Another of the same length.
        control: A wire in |0⟩.
        wires: A register in |0…0⟩.
        part: `"real"` or `"imaginary"`.
    """
    check_registers(control=([control], 1), wires=(wires, None))
    imaginary = one_of(part, "part", ("real", "imaginary")) == "imaginary"
    first, second = unit_pair(a, b)
    if len(first) > 2 ** len(wires):
        raise InputError(f"{len(first)} entries do not fit on {len(wires)} wires. Pass more wires.")
    split(pad(first, len(wires)), pad(second, len(wires)), control, wires)
    recombine(control, imaginary)


def unit_pair(a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    """Return two inputs of one length as unit vectors."""
    first, second = unit_vector(a, "a"), unit_vector(b, "b")
    if len(first) != len(second):
        raise InputError(f"a has {len(first)} entries and b has {len(second)}. They must match.")
    return first, second


def unit_vector(vector: ArrayLike, name: str) -> Array:
    """Return an input as a unit vector."""
    unit, norm = normalise(as_array(vector, name, (1,), allow_complex=True))
    if norm == 0:
        raise InputError(f"{name} is zero, so it has no direction. Pass a non-zero vector.")
    return unit


def split(zero: Array, one: Array, control: Wire, wires: Wires, share: float = 0.5) -> None:
    """Prepare √share · |0⟩|zero⟩ + √(1 − share) · |1⟩|one⟩."""
    qml.RY(2 * np.arccos(np.sqrt(share)), control)
    prepare(np.stack([zero, one]), wires, [control])


def recombine(control: Wire, imaginary: bool = False) -> None:
    """Interfere the two branches of `split`."""
    if imaginary:
        qml.PhaseShift(-np.pi / 2, control)
    qml.Hadamard(control)


def swap_circuit(first: Array, second: Array) -> Circuit:
    """Return the SWAP test of two unit vectors."""
    width = max(qubits_for(len(first)), 1)
    return Circuit(
        partial(_load_and_swap, pad(first, width), pad(second, width)), 2 * width + 1, [0]
    )


def _load_and_swap(first: Array, second: Array) -> None:
    width = qubits_for(len(first))
    one, other = range(1, 1 + width), range(1 + width, 1 + 2 * width)
    prepare(first, one)
    prepare(second, other)
    swap_test(0, one, other)
