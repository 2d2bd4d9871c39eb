"""The three oracles of Wrighter (2023), and Grover's circuit around them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import pennylane as qml

from hybridqml._inputs import Array
from hybridqml.backend import Circuit
from hybridqml.circuits import arithmetic
from hybridqml.circuits.arithmetic import BasisStates, Flip
from hybridqml.circuits.gates import (
    Phases,
    Recurring,
    flip_where,
    hadamards,
    negate_where,
    pattern_of,
    undo,
)
from hybridqml.circuits.phase import inverse_fourier
from hybridqml.qbnn.layouts.layout import Layout, Visit

METHODS = ("counting", "qpe", "qpe-doubled")

# Up to this many strings are marked by a gate each. For more, one diagonal gate is cheaper.
_SINGLY_MARKED = 2


class Oracle:
    """Counts each weight string's correct samples into a register, and marks the high counts."""

    def __init__(self, layout: Layout, X: Array, y: Array, method: str) -> None:
        self.layout, self.X, self.y, self.method = layout, X, y, method
        # The probabilities of the last simulated search, by its threshold and iterations.
        self.last_outcomes: dict[tuple[int, int], Array] = {}
        # A correct sample turns the phase by 2π / period, so any count below the period is exact.
        self._period = 2 ** max(len(X).bit_length(), len(layout.register))
        self._samples_per_unit = self._period // 2 ** len(layout.register)

    @property
    def is_exact(self) -> bool:
        """Whether the register holds the whole count."""
        return bool(self._samples_per_unit == 1)

    @property
    def visits(self) -> int:
        """How many times one count runs the network."""
        qubits = len(self.layout.register)
        passes = {"counting": 1, "qpe": 2**qubits - 1, "qpe-doubled": qubits}[self.method]
        return int(len(self.X) * passes)

    def lowest_marked(self, min_correct: int) -> int:
        """Return the smallest register value that is marked."""
        return int(-(-min_correct // self._samples_per_unit))

    def search_circuit(self, min_correct: int, iterations: int) -> Circuit:
        """Return the whole Grover circuit."""
        mark = partial(self.mark, min_correct)
        return _grover(self.layout.weights, self.layout.qubits, mark, iterations)

    def shortcut_circuit(self, min_correct: int, iterations: int) -> Circuit:
        """Return Grover's circuit on the weights alone, with the signs that the oracle gives."""
        wires, marked = (
            self.layout.weights,
            self._counted.negated_by(self.layout.at_least(min_correct)),
        )
        few = np.flatnonzero(marked)[: _SINGLY_MARKED + 1].tolist()

        def mark() -> None:
            if len(few) > _SINGLY_MARKED:
                Phases(np.pi * marked, wires=wires)
            else:
                for index in few:
                    negate_where(pattern_of(index, wires))

        return _grover(wires, len(wires), mark, iterations)

    def mark(self, min_correct: int) -> None:
        """Negate the weight strings with at least `min_correct`, and clear the work qubits."""
        marker, patterns = self.layout.marker, self.layout.at_least(self.lowest_marked(min_correct))
        self.count()
        if marker is None:
            for pattern in filter(None, patterns):  # an empty one is a global phase
                negate_where(pattern)
        else:
            qml.RY(-np.pi / 2, marker)
            arithmetic.queue(Flip(pattern, marker) for pattern in patterns)
            qml.RY(np.pi / 2, marker)
        undo(self.count)()

    def count(self) -> None:
        """Write the number of correct samples into the register."""
        if self.method == "counting":
            arithmetic.queue(self._counting_gates())
            return
        hadamards(self.layout.register)
        for place, wire in enumerate(reversed(self.layout.register)):
            repeats = 2**place if self.method == "qpe" else 1
            for _ in range(repeats):
                self._turn(wire, 2 * np.pi * 2**place / (self._period * repeats))
        inverse_fourier(self.layout.register)

    @cached_property
    def _counted(self) -> BasisStates:
        """Every weight string, after the counting gates. They are the same in every iteration."""
        states = BasisStates(len(self.layout.weights), self.layout.qubits)
        states.apply(self._counting_gates())
        return states

    def _each_visit(self) -> Iterator[Visit]:
        return map(self.layout.visit, self.X, self.y)

    def _counting_gates(self) -> Iterator[Flip]:
        always = sometimes = 0
        for gates, right in self._each_visit():
            if right == [{}]:
                always += 1
            elif right:
                sometimes += 1
                yield from gates
                for pattern in right:
                    yield from self.layout.increment(pattern, sometimes)
                yield from reversed(gates)
        yield from arithmetic.add(self.layout.register, always)

    def _turn(self, wire: int, angle: float) -> None:
        """Go through the data once, and turn a register wire for each correct sample."""
        for gates, right in self._each_visit():
            arithmetic.queue(gates)
            # A controlled RZ. It differs from a phase gate by what undoing the count takes back.
            for pattern in right:
                for half in (angle / 2, -angle / 2):
                    qml.RZ(half, wire)
                    flip_where(pattern, wire)
            arithmetic.queue(reversed(gates))


def _grover(
    wires: Sequence[int], qubits: int, oracle: Callable[[], None], iterations: int
) -> Circuit:
    """Start from all strings, and alternate the oracle with the diffuser."""

    def iterate() -> None:
        oracle()
        # This rotation takes |+⟩ to |1⟩, where a Hadamard would need an X gate as well.
        for wire in wires:
            qml.RY(np.pi / 2, wire)
        negate_where(dict.fromkeys(wires, 1))
        for wire in wires:
            qml.RY(-np.pi / 2, wire)

    def gates() -> None:
        hadamards(wires)
        memo: dict[object, object] = {}
        for _ in range(iterations):
            Recurring("Grover iteration", iterate, range(qubits), memo)

    return Circuit(gates, qubits, wires)
