"""Correcting a device's frequencies for read-out errors and for gate noise.

Read-out errors are undone qubit by qubit, from two calibration circuits. Gate noise is measured by
running every gate three times (forwards, back, forwards), and extrapolated to none (Temme, Bravyi
and Gambetta, 2017; Giurgica-Tiron et al., 2020).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from hybridqml._inputs import Array
from hybridqml.backend.qiskit.noise import through
from hybridqml.backend.qiskit.routing import in_device_gates, measured_qubits

MIN_SHOTS = 100
# A result whose doubt is above this gets a warning.
UNTRUSTED = 0.25

_WORTH_FOLDING = 0.35  # below this fidelity, the tripled circuit's signal is lost in its shots
# The share of the damping that may be left after the extrapolation.
_LEFT = 0.25
# The damping is estimated only from a signal with this many times the power of the shot noise.
_CLEAR = 200
_FREE = ("barrier", "delay", "if_else", "measure", "reset", "rz")


def doubt_at(fidelity: float, is_mitigated: bool) -> float:
    """Return the relative bias of a signal that noise has damped by this factor."""
    damping = 1 / max(fidelity, 1e-6) - 1
    return _LEFT * damping if is_mitigated and fidelity >= _WORTH_FOLDING else damping


class MitigationPlan:
    """The circuits that mitigate a batch of routed ones.

    Attributes:
        circuits: The batch, its tripled copies, and the two calibrations.
        circuits_per_reading: Their number, shared out among the batch.
    """

    def __init__(
        self, routed: list[QuantumCircuit], fidelities: list[float], backend: BackendV2
    ) -> None:
        self._fidelities, self._read = fidelities, [measured_qubits(each) for each in routed]
        self._qubits = sorted({qubit for qubits in self._read for qubit in qubits})
        is_folded = [fidelity >= _WORTH_FOLDING for fidelity in fidelities]
        self._folded = [index for index, wanted in enumerate(is_folded) if wanted]
        extra = [tripled(routed[index]) for index in self._folded]
        extra += [calibration(self._qubits, bit) for bit in (0, 1)]
        target = backend.target  # a simulator builds this anew each time
        self.circuits = [*routed, *(in_device_gates(each, backend, target) for each in extra)]
        self.circuits_per_reading = [2 if each else 1 for each in is_folded]
        if self.circuits_per_reading:
            self.circuits_per_reading[0] += 2  # the first one also pays for the calibration

    def correct(self, found: list[Array], shots: int) -> list[tuple[Array, int, float]]:
        """Return each circuit's frequencies, their effective shots and their doubt."""
        *found, zeros, ones = found
        folded = dict(zip(self._folded, found[len(self._read) :], strict=True))
        results = []
        for index, qubits in enumerate(self._read):
            matrices = [_confusion(zeros, ones, self._qubits.index(qubit)) for qubit in qubits]
            once = _unconfused(found[index], matrices)
            contrast = math.prod(float(np.linalg.det(matrix)) for matrix in matrices)
            if index in folded and contrast > 0.1:
                thrice = _unconfused(folded[index], matrices)
                expected = self._fidelities[index]
                once, inflation, doubt = _extrapolated(once, thrice, shots, expected)
            else:
                inflation, doubt = 1.0, doubt_at(self._fidelities[index], is_mitigated=False)
            effective = shots * max(contrast, 0.01) / inflation
            results.append((once.clip(0) / once.clip(0).sum(), max(round(effective), 1), doubt))
        return results


def _extrapolated(
    once: Array, thrice: Array, shots: int, expected: float
) -> tuple[Array, float, float]:
    """Return the frequencies without gate noise, the factor on their variance, and their doubt.

    The frequencies come from counts alone. The fidelity that is `expected` only sets their doubt.
    """
    uniform = 1 / len(once)
    first, third = once - uniform, thrice - uniform
    power = float(first @ first) - 1 / shots
    if power > _CLEAR / shots:
        # Noise mostly damps the whole signal by one factor, which the two circuits give.
        damping = min(math.sqrt(max(float(first @ third) / power, 0)), 1.0)
        if damping < _WORTH_FOLDING:  # the device is worse than its figures
            return once, 1.0, doubt_at(damping, is_mitigated=False)
        doubt = doubt_at(min(damping, expected), is_mitigated=True)
    else:
        damping, restored = 1.0, 1.5 * expected - 0.5 * expected**3
        doubt = max(doubt_at(expected, is_mitigated=True), doubt_at(restored, is_mitigated=False))
    # What that factor misses is extrapolated linearly.
    weights = 1.5 / damping, -0.5 / damping**3
    return uniform + weights[0] * first + weights[1] * third, math.hypot(*weights) ** 2, doubt


def tripled(routed: QuantumCircuit, fewest_qubits: int = 1) -> QuantumCircuit:
    """Return the circuit with each gate of at least that width run forwards, back and forwards."""
    folded = QuantumCircuit(routed.qubits, routed.clbits, *routed.cregs)
    for step in routed.data:
        gate = step.operation
        if step.is_control_flow():
            gate = gate.replace_blocks([tripled(block, fewest_qubits) for block in gate.blocks])
        is_kept = step.name in _FREE or gate.num_qubits < fewest_qubits
        for part in [gate] if is_kept else [gate, gate.inverse(), gate]:
            folded.append(part, step.qubits, step.clbits)
    return folded


def calibration(qubits: Sequence[int], bit: int) -> QuantumCircuit:
    """Return the circuit that prepares `bit` on each qubit, and reads the i-th into bit i."""
    circuit = QuantumCircuit(max(qubits) + 1, len(qubits))
    if bit:
        circuit.x(qubits)
    circuit.measure(qubits, range(len(qubits)))
    return circuit


def _confusion(zeros: Array, ones: Array, place: int) -> Array:
    """Return the chance of [read, true] for one bit."""
    is_one = (np.arange(len(zeros)) >> place & 1).astype(bool)
    up, stays = zeros[is_one].sum(), ones[is_one].sum()
    return np.array([[1 - up, 1 - stays], [up, stays]])


def _unconfused(frequencies: Array, matrices: list[Array]) -> Array:
    return through(frequencies, [np.linalg.pinv(matrix) for matrix in matrices])
