"""The network as reversible gates, on the thesis's wires or on as few as possible.

A layout runs the network on one sample, acts on a register where the outputs are right, and then
undoes the network. The weights are wires 0 to W − 1 in both.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import count, product

import numpy as np
import pennylane as qml

from hybridqml._inputs import Array
from hybridqml.circuits.gates import Phases, flip_where, undo
from hybridqml.qbnn.wiring import Layers, Neuron


class Layout(ABC):
    """Wires and gates for one network and a register of a given size."""

    marker: int | None = None

    def __init__(self, neurons: Layers, work_qubits: int, register_qubits: int) -> None:
        self.neurons = neurons
        self.weights = range(neurons[-1][-1].weights.stop)
        start = len(self.weights) + work_qubits
        self.register = range(start, start + register_qubits)
        self.qubits = self.register.stop

    def visit(self, row: Array, labels: Array, action: Callable[[], None]) -> None:
        """Apply `action` while the work qubits hold the network's values for one sample."""
        self._compute(row, labels)
        action()
        undo(lambda: self._compute(row, labels))()

    @abstractmethod
    def turn(self, row: Array, labels: Array, wire: int, angle: float) -> None:
        """During a visit, shift the phase of a register wire where every output is right."""

    @abstractmethod
    def gates_per_visit(self) -> int:
        """Return about how much work it is to build a visit, in gates."""

    @abstractmethod
    def _compute(self, row: Array, labels: Array) -> None: ...


class Textbook(Layout):
    """Wrighter's circuit: each weight has a qubit for its input, and labels have qubits too."""

    def __init__(self, neurons: Layers, register_qubits: int) -> None:
        weights, outputs = neurons[-1][-1].weights.stop, len(neurons[-1])
        super().__init__(neurons, weights + 2 * outputs, register_qubits)
        self._outputs = range(2 * weights, 2 * weights + outputs)
        self._labels = range(self._outputs.stop, self.register.start)
        self.marker = self.qubits
        self.qubits += 1

    def turn(self, row: Array, labels: Array, wire: int, angle: float) -> None:
        """Shift the phase once for each way in which outputs and labels can agree."""
        for agreement in self._agreements():
            table = np.zeros([2] * (len(agreement) + 1))
            table[(*agreement.values(), 1)] = angle
            Phases(table.ravel(), wires=[*agreement, wire])

    def increment(self) -> None:
        """During a visit, add 1 to the register where outputs and labels agree."""
        for agreement in self._agreements():
            for index, wire in enumerate(self.register):
                flip_where(agreement | dict.fromkeys(self.register[index + 1 :], 1), wire)

    def gates_per_visit(self) -> int:
        """Return an upper estimate: a gate per input pattern of each neuron."""
        patterns = sum(2 ** len(neuron.inputs) for layer in self.neurons for neuron in layer)
        return 6 * len(self.weights) + patterns + 4 ** len(self._outputs)

    def _agreements(self) -> Iterator[dict[int, int]]:
        for bits in product((1, 0), repeat=len(self._outputs)):
            yield dict(zip([*self._outputs, *self._labels], bits * 2, strict=True))

    def _slots(self, layer: list[Neuron]) -> dict[int, list[int]]:
        """Return the qubits that need a copy of each input of a layer."""
        slots: dict[int, list[int]] = {}
        for neuron in layer:
            for source, weight in zip(neuron.inputs, neuron.weights, strict=True):
                slots.setdefault(source, []).append(len(self.weights) + weight)
        return slots

    def _compute(self, row: Array, labels: Array) -> None:
        slots = [self._slots(layer) for layer in self.neurons]
        slots.append({index: [wire] for index, wire in enumerate(self._outputs)})
        loaded = [wires[0] for source, wires in slots[0].items() if row[source]]
        for wire in [*loaded, *(w for w, bit in zip(self._labels, labels, strict=True) if bit)]:
            qml.PauliX(wire)
        for layer, inputs, outputs in zip(self.neurons, slots, slots[1:], strict=False):
            for original, *copies in inputs.values():
                for copy in copies:
                    qml.CNOT([original, copy])
            for index, neuron in enumerate(layer):
                wires = [len(self.weights) + weight for weight in neuron.weights]
                for pair in zip(neuron.weights, wires, strict=True):
                    qml.CNOT(pair)
                for bits in product((1, 0), repeat=len(wires)):
                    if sum(bits) >= neuron.threshold and index in outputs:
                        flip_where(dict(zip(wires, bits, strict=True)), outputs[index][0])


class Compact(Layout):
    """One qubit per weight and per hidden neuron. The data is classical, so it selects gates.

    Each neuron is one gate, controlled on its own weights and on the hidden neurons that it reads.
    """

    def __init__(self, neurons: Layers, register_qubits: int) -> None:
        super().__init__(neurons, sum(map(len, neurons[:-1])), register_qubits)
        wires = count(len(self.weights))
        self._hidden = [[next(wires) for _ in layer] for layer in neurons[:-1]]

    def turn(self, row: Array, labels: Array, wire: int, angle: float) -> None:
        """Shift the phase, controlled on the output neurons' own controls."""
        controls, fired = self._truth_table(len(self.neurons) - 1, self.neurons[-1], row)
        right = (fired == labels[:, None]).all(axis=0)
        Phases(np.outer(right, [0, angle]).ravel(), wires=[*controls, wire])

    def gates_per_visit(self) -> int:
        """Return an estimate that counts a large truth table as many gates."""
        widest = [2 * len(neuron.inputs) for layer in self.neurons[:-1] for neuron in layer]
        widest.append(2 * sum(len(neuron.inputs) for neuron in self.neurons[-1]))
        return sum(6 + 2**qubits // 2**14 for qubits in widest)

    def _compute(self, row: Array, labels: Array) -> None:
        for depth, targets in enumerate(self._hidden):
            for neuron, target in zip(self.neurons[depth], targets, strict=True):
                controls, (fired,) = self._truth_table(depth, [neuron], row)
                if fired.sum() == 1:
                    bits = np.unravel_index(fired.argmax(), [2] * len(controls))
                    flip_where(dict(zip(controls, map(int, bits), strict=True)), target)
                else:
                    qml.Hadamard(target)
                    Phases(np.outer(fired, [0, np.pi]).ravel(), wires=[*controls, target])
                    qml.Hadamard(target)

    def _truth_table(
        self, depth: int, neurons: list[Neuron], row: Array
    ) -> tuple[list[int], Array]:
        """Return the wires that these neurons read, and whether each fires for each value."""
        below = self._hidden[depth - 1] if depth else []
        read = {below[source] for neuron in neurons for source in neuron.inputs if below}
        controls = [*(weight for neuron in neurons for weight in neuron.weights), *sorted(read)]
        values = np.arange(2 ** len(controls))

        def bit(wire: int) -> Array:
            return (values >> (len(controls) - 1 - controls.index(wire))) & 1

        def fires(neuron: Neuron) -> Array:
            inputs = (bit(below[source]) if below else row[source] for source in neuron.inputs)
            pairs = zip(inputs, neuron.weights, strict=True)
            return np.asarray(
                sum(value != bit(weight) for value, weight in pairs) >= neuron.threshold
            )

        return controls, np.array([fires(neuron) for neuron in neurons])
