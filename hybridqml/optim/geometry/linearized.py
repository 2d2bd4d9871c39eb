"""A circuit's angles as a linear function of small moves of its weights, and tests along those."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from hybridqml._inputs import Array
from hybridqml.backend import Sampler, off_the_record
from hybridqml.backend.options import Spent
from hybridqml.backend.program.amplitudes import tree_angles, tree_gates
from hybridqml.backend.program.frameworks import is_differentiated, to_numpy
from hybridqml.backend.program.gates import with_data
from hybridqml.circuits.fidelity import wires_of
from hybridqml.errors import InputError, LimitError
from hybridqml.optim.geometry.circuit import chosen_rows, row_of
from hybridqml.optim.geometry.overlaps import infidelities

_LEAST_CONTRAST = 0.1
_MOST_WEIGHTS = 4096
_MOST_WIRES_AS_TABLE = 16


@dataclass(frozen=True)
class Linearized:
    """Elementary gates at the present weights.

    Attributes:
        gates: With NumPy's data.
        slots: The gate and the parameter of each trained angle.
        rows: The rows of a batch that tests use, in turn.
        batch_size: The number of all rows.
        jacobian: The angles' slopes, as [row, angle, weight], in the weights that reach any.
        is_reached: Which weights those are.
        probe: A random mix of the slopes, which tells whether they have changed.
    """

    gates: list[Any]
    slots: list[tuple[int, int]]
    rows: Array
    batch_size: int
    jacobian: Array
    is_reached: Array
    probe: Array

    @classmethod
    def of(
        cls, gates: Sequence[Any], weights: Sequence[Tensor], last: Linearized | None
    ) -> Linearized:
        """Take gates that hold the weights' graph. The `last` Jacobian serves while it is right."""
        gates = [part for gate in gates for part in _as_rotations(gate)]
        slots = [
            (index, place)
            for index, gate in enumerate(gates)
            for place, value in enumerate(gate.data)
            if gate.wires and is_differentiated(value)
        ]
        batch_size = max((gate.batch_size or 1 for gate in gates), default=1)
        rows, values = chosen_rows(batch_size), [gates[i].data[place].real for i, place in slots]
        angles = torch.broadcast_tensors(*(v[rows] if v.ndim else v[None] for v in values))
        stacked = torch.stack(angles, dim=1) if angles else torch.zeros(1, 0)
        mix = torch.arange(stacked.numel()).cos().to(stacked).view_as(stacked)
        found = _slopes(stacked, weights, mix) if angles else []
        reached = [weight for weight, each in zip(weights, found, strict=False) if each is not None]
        if not reached:
            raise InputError(
                "None of the optimizer's tensors reaches an angle of the circuit. Pass those in "
                "step(args=...), or what you compute from them outside torch.no_grad(). To train "
                "amplitudes alone, use another optimizer."
            )
        if (count := sum(weight.numel() for weight in reached)) > _MOST_WEIGHTS:
            raise LimitError(
                f"{count:,} weights reach the circuit, past the limit of {_MOST_WEIGHTS:,} for a "
                "metric. Give some to another optimizer."
            )
        probe = np.concatenate([to_numpy(each).ravel() for each in found if each is not None])
        is_same = last and last.jacobian.shape[:2] == stacked.shape
        if last and is_same and np.array_equal(last.probe, probe):
            jacobian = last.jacobian
        else:
            units = torch.eye(stacked.numel()).to(stacked).view(-1, *stacked.shape)
            parts = _slopes(stacked, reached, units, is_batched=True)
            jacobian = np.hstack([to_numpy(each).reshape(len(units), -1) for each in parts])
            jacobian = jacobian.reshape(*stacked.shape, -1)
        is_reached = np.repeat([each is not None for each in found], [w.numel() for w in weights])
        plain = [with_data(gate, list(map(to_numpy, gate.data))) for gate in gates]
        return cls(plain, slots, rows, batch_size, jacobian, is_reached, probe)

    def diagonal(self) -> Array:
        """Return Σ c²/4 over each weight's rotations. One without any gets the others' mean."""
        diagonal = np.zeros(len(self.is_reached))
        diagonal[self.is_reached] = (self.jacobian**2).sum(axis=1).mean(axis=0) / 4
        return np.where(
            diagonal > 0, diagonal, diagonal.sum() / max(np.count_nonzero(diagonal), 1) or 1
        )

    def on_device(
        self, moves: Array, device: Any, shots: int | None
    ) -> tuple[Array | None, float, Spent]:
        """Run all tests as one batch of a QNode: a circuit, and the inverse of its moved copy."""
        with off_the_record():
            before, after = self._pairs(moves)
            wires = wires_of(self.gates)
            gates = [
                *before,
                qml.Barrier(wires),
                *(qml.adjoint(g, lazy=False) for g in after[::-1]),
            ]
        is_wide = shots and len(wires) > _MOST_WIRES_AS_TABLE

        def test() -> Any:
            for gate in gates:
                qml.apply(gate)
            return qml.counts(wires=wires) if is_wide else qml.probs(wires)

        found = qml.QNode(test, device, shots=shots, diff_method=None)()
        zeros = (
            [each.get("0" * len(wires), 0) / shots for each in found] if is_wide else found[:, 0]
        )
        spent = Spent(len(zeros), len(zeros) * (shots or 0))
        return _undamped(np.asarray(zeros), shots or math.inf, len(wires), spent)

    def on_backend(self, moves: Array, sampler: Sampler) -> tuple[Array | None, float, Spent]:
        """Run the tests as the scheduler's are: SWAP tests, where those fit."""
        with off_the_record():
            count, pair = len(moves) + 1, self._pairs(moves)
            before, after = (
                [[row_of(g, row) for g in gates] for row in range(count)] for gates in pair
            )
        misses, _, method, spent = infidelities(sampler, "auto", before, after)
        shots = (sampler.shots or math.inf) / (2 if method == "swap" else 1)
        return _undamped(1 - misses, shots, len(wires_of(self.gates)), spent)

    def _pairs(self, moves: Array) -> tuple[list[Any], list[Any]]:
        """Return batches of the gates half a move back, and half on. The last has no move."""
        moves = np.vstack([moves, np.zeros(moves.shape[1])])
        turns = np.arange(len(moves)) % len(self.rows)
        changes = np.zeros((len(moves), len(self.slots)))
        for turn in range(len(self.rows)):
            changes[turns == turn] = (
                moves[turns == turn] @ self.jacobian[turn % len(self.jacobian)].T
            )
        change_of = dict(zip(self.slots, changes.T / 2, strict=True))

        def moved(index: int, sign: int) -> Any:
            gate = self.gates[index]
            data = [
                value[self.rows[turns]] if np.ndim(value) > ndim else value
                for value, ndim in zip(gate.data, gate.ndim_params, strict=True)
            ]
            for place, value in enumerate(data):
                if (index, place) in change_of:
                    data[place] = value + sign * change_of[index, place]
            return with_data(gate, data)

        before, after = ([moved(i, sign) for i in range(len(self.gates))] for sign in (-1, 1))
        return before, after


def _as_rotations(gate: Any) -> list[Any]:
    """A prepared state has no inverse that takes a batch. Its amplitudes count as fixed."""
    if not isinstance(gate, qml.StatePrep):
        return [gate]
    states = to_numpy(gate.data[0])
    angles = tree_angles(np.atleast_2d(states)).T
    columns = iter(angles if states.ndim > 1 else angles[:, 0])
    return list(tree_gates(columns, list(gate.wires), np.iscomplexobj(states)))


def _slopes(
    angles: Tensor, weights: Sequence[Tensor], mix: Tensor, is_batched: bool = False
) -> Sequence[Any]:
    try:
        return torch.autograd.grad(
            angles, weights, mix, retain_graph=True, allow_unused=True, is_grads_batched=is_batched
        )
    except RuntimeError as error:
        raise InputError(
            "An argument's graph was used up by the backward pass. Compute it anew from the "
            "weights, and pass that in step(args=...)."
        ) from error


def _undamped(
    fidelities: Array, shots: float, qubits: int, spent: Spent
) -> tuple[Array | None, float, Spent]:
    """Noise draws every fidelity toward 2^-qubits. The last test, without a move, shows how far."""
    floor = 2.0**-qubits
    contrast = (fidelities[-1] - floor) / (1 - floor)
    if contrast < _LEAST_CONTRAST:
        return None, shots, spent
    return floor + (fidelities[:-1] - floor) / contrast, shots * min(contrast, 1) ** 2, spent
