"""Whole circuits around a block that inverts a matrix. Each reads from the accepted branch.

Wires run: ancilla, clock, control (if any), data, and a second data register for the SWAP test.
The data register ends with the system's wires; those before them index several right-hand sides.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pennylane as qml

from hybridqml._inputs import Array, qubits_for
from hybridqml.backend import Circuit
from hybridqml.circuits.amplify import amplify
from hybridqml.circuits.encodings.combination import Encoding
from hybridqml.circuits.gates import Stage, flip_where, undo
from hybridqml.circuits.hhl import Block, Bypass
from hybridqml.circuits.overlap import recombine, split, swap_test
from hybridqml.circuits.phase import change_basis
from hybridqml.circuits.states import prepare

ANCILLA = 0


@dataclass(frozen=True)
class Experiment:
    """A circuit, the pattern that accepts a shot, and the wires read from accepted shots."""

    gates: Callable[[], object]
    qubits: int
    accept: dict[int, int]
    read: list[int]

    def circuit(self, passes: int = 1) -> Circuit:
        """Return the circuit, with acceptance amplified over `passes` runs of it."""
        gates = partial(amplify, self.gates, self.accept, range(self.qubits), passes)
        return Circuit(gates, self.qubits, sorted([*self.accept, *self.read]))

    def accepted(self, frequencies: Array) -> Array:
        """Return the share of all shots that was accepted with each value of the read wires."""
        wires = sorted([*self.accept, *self.read])
        index = tuple(self.accept.get(wire, slice(None)) for wire in wires)
        return np.ravel(frequencies.reshape([2] * len(wires))[index])


class _Layout:
    def __init__(self, block: Block, state: Array, *, controlled: bool) -> None:
        self.block = block
        self.clock = list(range(1, 1 + block.clock_qubits))
        self.control = 1 + block.clock_qubits
        start = self.control + 1 if controlled else self.control
        self.qubits = start + qubits_for(len(state))
        self.data = list(range(start, self.qubits))
        self.system = self.data[-block.system_qubits :]
        # A clock left entangled would mix the solution, so it must read 0 too.
        self.accept = {ANCILLA: 1} | dict.fromkeys(self.clock, 0)

    def solve(self, state: Array, basis: Array | None = None) -> None:
        Stage("Load b", partial(prepare, state, self.data), self.data)
        self.block.apply(ANCILLA, self.clock, self.system)
        change_basis(basis, self.system, inverse=True)

    def compare(self, state: Array, point: Array, copy: list[int], reduced: bool) -> None:
        self.solve(state)
        Stage("Load \npoint", partial(prepare, point, copy), copy)
        swap_test(self.control, self.data, copy, reduced=reduced)

    def observe(
        self, state: Array, observable: Encoding, spare: list[int], imaginary: bool
    ) -> None:
        self.solve(state)
        # Once acceptance is noted on one wire, the observable can reuse the others.
        flip_where(self.accept, spare[0])
        qml.Hadamard(self.control)
        work = [*self.clock, *spare[1:]][: observable.work_qubits]
        observable.apply(work, self.system, [self.control])
        recombine(self.control, imaginary)

    def interfere(
        self, state: Array, reference: Array, shift: float, imaginary: bool, share: float = 0.5
    ) -> None:
        split(self.block.entering(reference), state, self.control, self.data, share)
        self.block.apply(ANCILLA, self.clock, self.system, Bypass(self.control, shift))
        recombine(self.control, imaginary)

    def project(
        self, state: Array, reference: Array, shift: float, imaginary: bool, share: float = 0.5
    ) -> None:
        self.interfere(state, reference, shift, imaginary, share)
        undo(partial(prepare, reference, self.data))()


def solution(block: Block, state: Array, basis: Array | None = None) -> Experiment:
    """Read |y_j|², where y is the accepted branch, in the columns of `basis` if given."""
    wires = _Layout(block, state, controlled=False)
    return Experiment(partial(wires.solve, state, basis), wires.qubits, wires.accept, wires.data)


def swap(block: Block, state: Array, point: Array, reduced: bool = False) -> Experiment:
    """Read the control of a SWAP test between y and `point`."""
    wires = _Layout(block, state, controlled=True)
    copy = [wire + len(wires.data) for wire in wires.data]
    gates = partial(wires.compare, state, point, copy, reduced)
    return Experiment(gates, copy[-1] + 1, wires.accept, [wires.control])


def mean(block: Block, state: Array, observable: Encoding, imaginary: bool = False) -> Experiment:
    """Read the control of a Hadamard test, whose two outcomes differ by ⟨y|M|y⟩ / α."""
    wires = _Layout(block, state, controlled=True)
    qubits = wires.qubits + 1 + max(observable.work_qubits - block.clock_qubits, 0)
    spare = list(range(wires.qubits, qubits))
    gates = partial(wires.observe, state, observable, spare, imaginary)
    return Experiment(gates, qubits, {spare[0]: 1}, [wires.control])


def interference(
    block: Block, state: Array, reference: Array, shift: float = 1.0, imaginary: bool = False
) -> Experiment:
    """Read |shift · reference_j ± y_j|² / 4, with the sign on the control."""
    wires = _Layout(block, state, controlled=True)
    gates = partial(wires.interfere, state, reference, shift, imaginary)
    return Experiment(gates, wires.qubits, wires.accept, [wires.control, *wires.data])


def overlap(
    block: Block,
    state: Array,
    reference: Array,
    shift: float = 1.0,
    imaginary: bool = False,
    share: float = 0.5,
) -> Experiment:
    """Read |√share · shift ± √(1 − share) · ⟨reference|y⟩|² / 2, with the sign on the control."""
    wires = _Layout(block, state, controlled=True)
    gates = partial(wires.project, state, reference, shift, imaginary, share)
    accept = wires.accept | dict.fromkeys(wires.data, 0)
    return Experiment(gates, wires.qubits, accept, [wires.control])


def shifted_overlap(block: Block, state: Array, reference: Array, shift: float) -> Experiment:
    """Accept with amplitude (shift + ⟨reference|y⟩) / 2. A known shift reveals the sign."""
    wires = _Layout(block, state, controlled=True)
    gates = partial(wires.project, state, reference, shift, False)
    accept = wires.accept | dict.fromkeys([wires.control, *wires.data], 0)
    return Experiment(gates, wires.qubits, accept, [])
