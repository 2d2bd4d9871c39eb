"""The three oracles of Wrighter (2023), and Grover's circuit around them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pennylane as qml

from hybridqml._inputs import Array
from hybridqml.backend import Circuit
from hybridqml.circuits.gates import Phases, flip_where, hadamards, negate_where, undo
from hybridqml.circuits.phase import inverse_fourier
from hybridqml.qbnn.layouts import Compact, Layout, Textbook
from hybridqml.qbnn.wiring import Layers

METHODS = ("counting", "qpe", "qpe-doubled")
LAYOUTS: dict[str, Callable[[Layers, int], Layout]] = {"compact": Compact, "textbook": Textbook}

_SINGLY_MARKED = 2  # more marked strings are cheaper as one diagonal


class Oracle:
    """Counts each weight string's correct samples into a register, and marks the high counts."""

    def __init__(
        self, neurons: Layers, X: Array, y: Array, method: str, layout: str, register: int | None
    ) -> None:
        self.X, self.y, self.method = X, y, method
        exact = len(X).bit_length()
        self.layout = LAYOUTS[layout](neurons, register or exact)
        # A correct sample turns the phase by 2π / period, so any count below the period is exact.
        self._period = 2 ** max(exact, len(self.layout.register))
        self._samples_per_unit = self._period // 2 ** len(self.layout.register)

    @property
    def is_exact(self) -> bool:
        """Whether the register holds the whole count."""
        return self._samples_per_unit == 1

    @property
    def visits(self) -> int:
        """How many times one count runs the network."""
        qubits = len(self.layout.register)
        return (
            len(self.X) * {"counting": 1, "qpe": 2**qubits - 1, "qpe-doubled": qubits}[self.method]
        )

    def lowest_marked(self, min_correct: int) -> int:
        """Return the smallest register value that is marked."""
        return math.ceil(min_correct / self._samples_per_unit)

    def scoring_circuit(self) -> Circuit:
        """Return the circuit that counts for all weight strings at once, and reads both."""
        layout = self.layout

        def gates() -> None:
            hadamards(layout.weights)
            self.count()

        return Circuit(gates, layout.qubits, [*layout.weights, *layout.register])

    def search_circuit(self, min_correct: int, iterations: int) -> Circuit:
        """Return the whole Grover circuit."""
        gates = partial(grover, self.layout.weights, partial(self.mark, min_correct), iterations)
        return Circuit(gates, self.layout.qubits, self.layout.weights)

    def mark(self, min_correct: int) -> None:
        """Negate the weight strings with at least `min_correct`, and clear the work qubits."""
        register, marker = self.layout.register, self.layout.marker
        marked = np.arange(2 ** len(register)) >= self.lowest_marked(min_correct)
        self.count()
        if marker is None:
            Phases(np.pi * marked, wires=register)
        else:
            qml.RY(-np.pi / 2, marker)
            for value in np.flatnonzero(marked):
                flip_where(_pattern(int(value), register), marker)
            qml.RY(np.pi / 2, marker)
        undo(self.count)()

    def count(self) -> None:
        """Write the number of correct samples into the register."""
        layout = self.layout
        if self.method == "counting" and isinstance(layout, Textbook):
            for row, labels in zip(self.X, self.y, strict=True):
                layout.visit(row, labels, layout.increment)
            return
        step = 2 * np.pi / self._period
        places = {wire: 2**place for place, wire in enumerate(reversed(layout.register))}
        hadamards(layout.register)
        if self.method == "counting":
            # Draper's adder: in the Fourier basis, adding 1 needs no carries.
            self._pass({wire: step * place for wire, place in places.items()})
        else:
            for wire, place in places.items():
                repeats = place if self.method == "qpe" else 1
                for _ in range(repeats):
                    self._pass({wire: step * place / repeats})
        inverse_fourier(layout.register)

    def _pass(self, angles: dict[int, float]) -> None:
        """Go through the data once, turning register wires for each correct sample."""

        def turn_all(row: Array, labels: Array) -> None:
            for wire, angle in angles.items():
                self.layout.turn(row, labels, wire, angle)

        for row, labels in zip(self.X, self.y, strict=True):
            self.layout.visit(row, labels, partial(turn_all, row, labels))


def reused_oracle_circuit(marked: Array, iterations: int) -> Circuit:
    """Return Grover's circuit on the weights alone, from the phases that the oracle gave them."""
    wires = range(len(marked).bit_length() - 1)
    few, angles = np.flatnonzero(marked)[: _SINGLY_MARKED + 1], np.pi * marked

    def mark() -> None:
        if len(few) > _SINGLY_MARKED:
            Phases(angles, wires=wires)
        else:
            for index in few:
                negate_where(_pattern(int(index), wires))

    return Circuit(partial(grover, wires, mark, iterations), len(wires), wires)


def grover(wires: range, oracle: Callable[[], None], iterations: int) -> None:
    """Start from all strings, and alternate the oracle with the diffuser."""
    hadamards(wires)
    for _ in range(iterations):
        oracle()
        # This rotation takes |+⟩ to |1⟩, where a Hadamard would need an X gate as well.
        for wire in wires:
            qml.RY(np.pi / 2, wire)
        negate_where(dict.fromkeys(wires, 1))
        for wire in wires:
            qml.RY(-np.pi / 2, wire)


def _pattern(value: int, wires: range) -> dict[int, int]:
    return {wire: value >> place & 1 for place, wire in enumerate(reversed(wires))}
