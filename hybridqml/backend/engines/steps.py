"""A shape's gates as steps for the kernels of PennyLane's Lightning."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pennylane as qml

from hybridqml._inputs import Array
from hybridqml.backend.internals import has_kernel
from hybridqml.backend.program.gates import with_data
from hybridqml.backend.program.shape import Shape
from hybridqml.backend.qiskit.translate import TABLE_GATES

_HALF, _WITH_ZERO, _PHASE = (-0.5, 0.5), (-0.5, 0.0, 0.5), (-1.0, 0.0)
# Lightning's rotations exp(−iθG), each with the eigenvalues of G.
_SPECTRA = {
    **dict.fromkeys(["RX", "RY", "RZ", "IsingXX", "IsingYY", "IsingZZ", "MultiRZ"], _HALF),
    **dict.fromkeys(["CRX", "CRY", "CRZ", "IsingXY"], _WITH_ZERO),
    **dict.fromkeys(["SingleExcitation", "DoubleExcitation"], _WITH_ZERO),
    **dict.fromkeys(["PhaseShift", "ControlledPhaseShift"], _PHASE),
}
# Gates of several angles, as rotations that each take one: by its index, or else a fixed value.
_FACTORS: dict[str, list[tuple[str, int | float]]] = {
    "Rot": [("RZ", 0), ("RY", 1), ("RZ", 2)],
    "CRot": [("CRZ", 0), ("CRY", 1), ("CRZ", 2)],
    "U1": [("PhaseShift", 0)],
    "U2": [("PhaseShift", 1), ("RY", np.pi / 2), ("PhaseShift", 0)],
    "U3": [("PhaseShift", 2), ("RY", 0), ("PhaseShift", 1)],
}
# Kernels that have controls of their own, each with its base and their number.
_CONTROLLED = {
    "CNOT": ("PauliX", 1),
    "CY": ("PauliY", 1),
    "CZ": ("PauliZ", 1),
    "Toffoli": ("PauliX", 2),
    "CSWAP": ("SWAP", 1),
    "CRX": ("RX", 1),
    "CRY": ("RY", 1),
    "CRZ": ("RZ", 1),
    "ControlledPhaseShift": ("PhaseShift", 1),
}


@dataclass(frozen=True, eq=False)
class GateStep:
    """A fixed gate, or a rotation exp(−iθG) by the angle in one column of the table.

    Attributes:
        kernel: Lightning's name for it, a Pauli word, or "matrix".
        matrix: For that last kind, the gate's matrix at any angle.
        spectrum: The distinct eigenvalues of a rotation's G.
        angle: The angle of a rotation that has no column.
    """

    kernel: str
    targets: tuple[int, ...]
    controls: tuple[int, ...] = ()
    control_values: tuple[bool, ...] = ()
    is_inverted: bool = False
    matrix: Callable[[float], Array] | None = None
    column: int | None = None
    spectrum: tuple[float, ...] = ()
    angle: float | None = None
    _wires_by_offset: dict[int, tuple[Any, ...]] = field(default_factory=dict, init=False)

    @property
    def qubits(self) -> tuple[int, ...]:
        """All that it acts on."""
        return self.controls + self.targets

    def moved(self, place_of: Callable[[int], int]) -> GateStep:
        """Return the same gate on other qubits."""
        targets, controls = (tuple(map(place_of, qs)) for qs in (self.targets, self.controls))
        return replace(self, targets=targets, controls=controls)

    def apply(self, vector: Any, offset: int, dtype: Any, angle: float | None, undo: bool) -> None:
        """Apply it to Lightning's vector, whose first `offset` qubits number the stacked states."""
        if (wires := self._wires_by_offset.get(offset)) is None:
            controls, targets = ([offset + q for q in qs] for qs in (self.controls, self.targets))
            wires = (controls, list(self.control_values), targets) if controls else (targets,)
            self._wires_by_offset[offset] = wires
        is_inverted = undo != self.is_inverted
        if self.matrix is not None:
            matrix = np.ascontiguousarray(self.matrix(angle or 0.0), dtype)
            apply = vector.applyControlledMatrix if self.controls else vector.applyMatrix
            apply(matrix, *wires, is_inverted)
        elif self.kernel.startswith("word "):
            vector.applyPauliRot(*wires, is_inverted, [angle], self.kernel.removeprefix("word "))
        else:
            getattr(vector, self.kernel)(*wires, is_inverted, [] if angle is None else [angle])


def steps_of(
    shape: Shape, qubit_of: Mapping[Any, int], angles: Sequence[float] = ()
) -> list[GateStep]:
    """Return a shape's gates, apart from its states. Given `angles`, it has those for good."""
    steps = [
        step
        for gate, start in zip(shape.gates, shape.starts, strict=False)
        if not isinstance(gate, qml.StatePrep)
        for step in _steps_of(gate, start, qubit_of)
    ]
    if not len(angles):
        return steps
    return [
        s if s.column is None else replace(s, column=None, angle=angles[s.column]) for s in steps
    ]


def _steps_of(gate: Any, column: int, qubit_of: Mapping[Any, int]) -> Iterator[GateStep]:
    name, qubits = gate.name, tuple(qubit_of[wire] for wire in gate.wires)
    if name in ("Barrier", "Identity", "WireCut"):
        return
    if name in TABLE_GATES:
        yield from _table_steps(gate, qubit_of)
    elif name in _SPECTRA:
        yield GateStep(name, qubits, column=column, spectrum=_SPECTRA[name])
    elif not gate.data and has_kernel(name):
        yield GateStep(name, qubits)
    elif name in _FACTORS:
        for kernel, angle in _FACTORS[name]:
            if isinstance(angle, int):
                yield GateStep(kernel, qubits, column=column + angle, spectrum=_SPECTRA[kernel])
            else:
                yield GateStep(kernel, qubits, angle=angle)
    elif isinstance(gate, qml.ops.Adjoint):
        for step in reversed(list(_steps_of(gate.base, column, qubit_of))):
            spectrum = tuple(sorted(-value for value in step.spectrum))
            yield replace(step, is_inverted=not step.is_inverted, spectrum=spectrum)
    elif isinstance(gate, qml.ops.Controlled):
        controls = tuple(qubit_of[wire] for wire in gate.control_wires)
        for step in _steps_of(gate.base, column, qubit_of):
            yield from _controlled(step, controls, tuple(map(bool, gate.control_values)))
    elif name == "GlobalPhase":
        yield GateStep(name, (0,), column=column, spectrum=(1.0,))
    elif name == "PauliRot":
        yield _pauli_rotation(gate.hyperparameters["pauli_word"], qubits, column)
    elif name == "PSWAP":
        yield GateStep("SWAP", qubits)
        yield _rotation_about(np.diag([0.0, -1, -1, 0]), qubits, column)
    elif gate.data:
        generator = qml.matrix(with_data(gate, [0.0]).generator(), wire_order=gate.wires)
        yield _rotation_about(-generator, qubits, column)
    elif gate.has_decomposition and len(qubits) > 3:
        for part in gate.decomposition():
            yield from _fixed_steps(part, qubit_of)
    else:
        yield _matrix_step(gate.matrix(), qubits)


def _fixed_steps(gate: Any, qubit_of: Mapping[Any, int]) -> Iterator[GateStep]:
    if gate.data and gate.name not in TABLE_GATES:
        yield _matrix_step(gate.matrix(), tuple(qubit_of[wire] for wire in gate.wires) or (0,))
    else:
        yield from _steps_of(gate, 0, qubit_of)


def _table_steps(gate: Any, qubit_of: Mapping[Any, int]) -> Iterator[GateStep]:
    if isinstance(gate, qml.QubitUnitary):
        yield _matrix_step(gate.data[0], tuple(qubit_of[wire] for wire in gate.wires))
    else:
        for part in gate.decomposition():
            yield from _fixed_steps(part, qubit_of)


def _matrix_step(matrix: Array, qubits: tuple[int, ...]) -> GateStep:
    kept = np.array(matrix, dtype=complex) * np.eye(2) if np.size(matrix) == 1 else np.array(matrix)
    return GateStep("matrix", qubits, matrix=lambda _: kept)


def _rotation_about(generator: Array, qubits: tuple[int, ...], column: int | None) -> GateStep:
    values, vectors = np.linalg.eigh(generator)

    def matrix(angle: float) -> Array:
        return vectors * np.exp(-1j * angle * values) @ vectors.conj().T

    spectrum = tuple(np.unique(values.round(12)).tolist())
    return GateStep("matrix", qubits, matrix=matrix, column=column, spectrum=spectrum)


def _pauli_rotation(word: str, qubits: tuple[int, ...], column: int) -> GateStep:
    letters = {qubit: letter for qubit, letter in zip(qubits, word, strict=True) if letter != "I"}
    if not letters:
        return _rotation_about(np.eye(2) / 2, qubits[:1], column)
    word = "".join(letters.values())
    kernel = f"R{word}" if len(word) == 1 else "MultiRZ" if set(word) == {"Z"} else f"word {word}"
    return GateStep(kernel, tuple(letters), column=column, spectrum=_HALF)


def _controlled(
    step: GateStep, controls: tuple[int, ...], values: tuple[bool, ...]
) -> Iterator[GateStep]:
    """Yield the step under more controls, in a form for which Lightning has a controlled kernel."""
    if step.kernel == "GlobalPhase":
        generator = np.diag([0.0, 1.0] if values[-1] else [1.0, 0.0]) * step.spectrum[0]
        step = _rotation_about(generator, controls[-1:], step.column)
        controls, values = controls[:-1], values[:-1]
    elif step.kernel.startswith("word "):
        word = step.kernel.removeprefix("word ")
        turns = [
            GateStep("Hadamard", (qubit,)) if letter == "X" else GateStep("SX", (qubit,))
            for qubit, letter in zip(step.targets, word, strict=True)
            if letter != "Z"
        ]
        yield from turns
        yield from _controlled(replace(step, kernel="MultiRZ"), controls, values)
        yield from (replace(turn, is_inverted=True) for turn in turns)
        return
    elif step.kernel in _CONTROLLED:
        kernel, count = _CONTROLLED[step.kernel]
        controls, values = controls + step.targets[:count], values + (True,) * count
        step = replace(step, kernel=kernel, targets=step.targets[count:])
    yield replace(
        step,
        controls=controls + step.controls,
        control_values=values + step.control_values,
        spectrum=tuple(sorted({*step.spectrum, 0.0})) if step.spectrum else (),
    )
