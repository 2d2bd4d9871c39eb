"""Circuits that measure as they run: deferred to the end, or kept with classical bits."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pennylane as qml
from pennylane.ops import Conditional, MeasurementValue, MidMeasure

from hybridqml.backend.program.refusal import not_supported

_MOST_BITS_IN_A_CONDITION = 6


@dataclass(frozen=True)
class Bit:
    """The label under which a mid-circuit result is read at the end, as if it were a wire."""

    index: int


REJECTED = Bit(-1)  # it reads 1 if any postselection failed


class Marker(qml.operation.Operator):
    """A step that is no gate. Its hyperparameters say all about it."""

    num_params = 0

    def __init__(self, wires: Any = (), **settings: Hashable) -> None:
        super().__init__(wires=wires)
        self.hyperparameters.update(settings)


class Measure(Marker):
    """Reads its wire into `bit`, and then resets it if `reset`. `postselect` may be `None`."""


class If(Marker):
    """The gates up to `EndIf` run only if the `bits` hold one of the `patterns`."""


class EndIf(Marker):
    """Ends an `If`."""


class Postselect(Marker):
    """Keeps only the shots in which its wires end with these `bits`."""


def measures(operations: Sequence[Any]) -> bool:
    """Return whether there is a mid-circuit measurement."""
    return any(isinstance(op, MidMeasure) for op in operations)


def deferred(tape: Any) -> Any:
    """Return the tape with controlled gates, and a wire for each result whose own is reused."""
    selected = [op for op in tape.operations if getattr(op, "postselect", None) is not None]
    # PennyLane would project the state. Reading the results tells on which wires they end.
    results = [qml.sample(MeasurementValue([op])) for op in selected]
    gates = [_unselected(op) if op in selected else op for op in tape.operations]
    tape = tape.copy(operations=gates, measurements=[*tape.measurements, *results])
    (tape,), _ = qml.defer_measurements(tape, reduce_postselected=False)
    count = len(tape.measurements) - len(results)
    wires = [each.wires[0] for each in tape.measurements[count:]]
    marker = [Postselect(wires, bits=tuple(op.postselect for op in selected))] if wires else []
    return tape.copy(operations=[*tape.operations, *marker], measurements=tape.measurements[:count])


def recorded(tape: Any) -> Any:
    """Return the tape with markers, and a classical bit for each result."""
    bit_of: dict[MidMeasure, int] = {}
    gates: list[Any] = []
    for op in tape.operations:
        if isinstance(op, MidMeasure):
            bit_of[op] = len(bit_of)
            gates.append(
                Measure(op.wires, bit=bit_of[op], reset=op.reset, postselect=op.postselect)
            )
        elif isinstance(op, Conditional):
            bits = tuple(bit_of[each] for each in op.meas_val.measurements)
            if len(bits) > _MOST_BITS_IN_A_CONDITION:
                raise not_supported(
                    f"A condition on over {_MOST_BITS_IN_A_CONDITION} results",
                    "Split it. A parity, for one, is a conditional X for each result.",
                )
            # PennyLane orders the results by random ids, which would give each call a new shape.
            order = sorted(range(len(bits)), key=bits.__getitem__)
            true = (pattern for pattern, holds in op.meas_val.items() if holds)
            if patterns := tuple(sorted(tuple(pattern[i] for i in order) for pattern in true)):
                gates += [If(bits=tuple(sorted(bits)), patterns=patterns), op.base, EndIf()]
        else:
            gates.append(op)
    if any(op.postselect is not None for op in bit_of):
        gates.append(Postselect([REJECTED], bits=(0,)))
    measurements = [_on_bits(each, bit_of) for each in tape.measurements]
    return tape.copy(operations=gates, measurements=measurements)


def selection_in(operations: Sequence[Any]) -> tuple[tuple[Hashable, int], ...]:
    """Return the postselected wires, each with the bit that it must have."""
    markers = (op for op in operations if isinstance(op, Postselect))
    pairs = (zip(each.wires, each.hyperparameters["bits"], strict=True) for each in markers)
    return tuple(pair for each in pairs for pair in each)


def qubits_among(wires: Sequence[Any]) -> list[Any]:
    """Return the wires that are no classical bits."""
    return [wire for wire in wires if not isinstance(wire, Bit)]


def _unselected(measurement: MidMeasure) -> MidMeasure:
    plain = copy.copy(measurement)
    plain.hyperparameters["postselect"] = None
    return plain


def _on_bits(measurement: Any, bit_of: dict[MidMeasure, int]) -> Any:
    def moved(value: MeasurementValue) -> MeasurementValue:
        reads = [each.map_wires({each.wires[0]: Bit(bit_of[each])}) for each in value.measurements]
        return MeasurementValue(reads, value.processing_fn if value.has_processing else None)

    if measurement.mv is None:
        return measurement
    values, measurement = measurement.mv, copy.copy(measurement)
    measurement.mv = (
        moved(values) if isinstance(values, MeasurementValue) else [*map(moved, values)]
    )
    return measurement
