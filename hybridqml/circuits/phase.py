"""Phase estimation with a windowed clock."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pennylane as qml

from hybridqml._inputs import Array, qubits_for
from hybridqml.backend import Circuit
from hybridqml.circuits.gates import ControlledPhase, Phases, Stage, Wires, hadamards
from hybridqml.circuits.states import prepare


@dataclass(frozen=True)
class Evolution:
    """The unitary V · exp(2πi · diag(turns)) · V†. `eigenvectors=None` stands for V = 1."""

    turns: Array
    eigenvectors: Array | None = None

    @property
    def qubits(self) -> int:
        """The width of the register that it acts on."""
        return qubits_for(len(self.turns))

    def controlled_powers(self, clock: Wires, system: Wires) -> None:
        """Apply the unitary τ times when the clock holds τ.

        All powers share their eigenvectors, so the change of basis is made once.
        """
        change_basis(self.eigenvectors, system, inverse=True)
        for power, wire in enumerate(reversed(clock)):
            angles = 2 * np.pi * (self.turns * 2**power % 1)
            Phases(np.concatenate([np.zeros_like(angles), angles]), wires=[wire, *system])
        change_basis(self.eigenvectors, system)


def change_basis(basis: Array | None, wires: Wires, *, inverse: bool = False) -> None:
    """Take |j⟩ to column j of `basis`, or back."""
    if basis is not None:
        qml.QubitUnitary(basis.conj().T if inverse else basis, wires=wires)


def kaiser_window(qubits: int, shape: float) -> Array:
    """Return a clock's starting amplitudes. Shape 0 is uniform; larger shapes leak less."""
    window = np.kaiser(2**qubits, shape)
    return window / np.linalg.norm(window)


def inverse_fourier(wires: Wires) -> None:
    """Apply the inverse quantum Fourier transform. The first wire is the most significant."""
    for index in range(len(wires) // 2):
        qml.SWAP([wires[index], wires[-1 - index]])
    for target in reversed(range(len(wires))):
        for control in reversed(range(target + 1, len(wires))):
            angle = -np.pi / 2 ** (control - target)
            ControlledPhase(angle, wires=[wires[control], wires[target]])
        qml.Hadamard(wires[target])


def estimate_phase(evolution: Evolution, window: Array, clock: Wires, system: Wires) -> None:
    """Write each eigenvector's phase into the clock, as turns · 2^len(clock)."""
    Stage("Window", partial(prepare, window, clock), clock)
    Stage("exp(iAt)", partial(evolution.controlled_powers, clock, system), [*clock, *system])
    Stage("QFT†", partial(inverse_fourier, clock), clock)


def estimate_every_phase(turns: Array, window: Array) -> Circuit:
    """Return the circuit that reads [bin, eigenvector], with all eigenvectors equally likely."""
    evolution, clock = Evolution(turns), range(qubits_for(len(window)))
    system = range(clock.stop, clock.stop + evolution.qubits)

    def gates() -> None:
        prepare(window, clock)  # first, so that a simulator can do it on the clock alone
        hadamards(system[::-1])
        evolution.controlled_powers(clock, system)
        inverse_fourier(clock)

    return Circuit(gates, system.stop, range(system.stop))
