"""What the solver returns: values, and what they cost."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import torch

from hybridqml.backend.qiskit.export import Tally

_QUICK_QUBITS, _QUICK_QUERIES = 16, 200


@dataclass(frozen=True)
class Resources:
    """What a quantum computer would run for a result. Simulator shortcuts do not lower it.

    `gates`, `gate_counts` and `depth` describe the last and largest circuit in U3 and CNOT gates,
    or on a Qiskit backend as it was routed, before mitigation triples it.
    They compile it on first use, which takes seconds for a large clock.

    Attributes:
        qubits: The width of the widest circuit.
        clock_qubits: The size of its clock; 0 for QSVT.
        circuits: How many circuits ran.
        shots: Their shots in all; 0 for exact probabilities.
        passes: The most runs of the solver's block in one circuit. Amplification raises it above 1.
        degree: QSVT's queries to the matrix in one run of the block; 0 for HHL.
    """

    qubits: int = 0
    clock_qubits: int = 0
    circuits: int = 0
    shots: int = 0
    passes: int = 0
    _count: Callable[[], Tally] | None = field(default=None, repr=False, compare=False)
    degree: int = 0

    def __repr__(self) -> str:
        """Show the gates and the depth too, unless that would compile a large circuit."""
        shown = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        is_quick = (
            self.qubits <= _QUICK_QUBITS and self.passes * (self.degree or 1) <= _QUICK_QUERIES
        )
        if self._count and (is_quick or "_counted" in vars(self)):
            shown |= {"gates": self.gates, "depth": self.depth}
        elif self._count:
            shown |= dict.fromkeys(("gates", "depth"), "<counted on first use>")
        return f"Resources({', '.join(f'{name}={value}' for name, value in shown.items())})"

    def __add__(self, other: Resources) -> Resources:
        largest = max(other, self, key=lambda part: (part.clock_qubits, part.passes, part.qubits))
        return replace(
            largest,
            qubits=max(self.qubits, other.qubits),
            circuits=self.circuits + other.circuits,
            shots=self.shots + other.shots,
            passes=max(self.passes, other.passes),
        )

    @property
    def gate_counts(self) -> dict[str, int]:
        """The number of elementary gates of each kind."""
        return dict(self._tally().counts)

    @property
    def gates(self) -> int:
        """The number of elementary gates."""
        return sum(self.gate_counts.values())

    @property
    def two_qubit_gates(self) -> int:
        """The number of those that act on two qubits."""
        return self._tally().two_qubit_gates

    @property
    def depth(self) -> int:
        """The depth in elementary gates."""
        return self._tally().depth

    def _tally(self) -> Tally:
        # Before Python 3.12 a cached_property holds a lock, which could deadlock with PennyLane's.
        if "_counted" not in vars(self):
            vars(self)["_counted"] = self._count() if self._count else Tally({}, 0, 0)
        return vars(self)["_counted"]


@dataclass(frozen=True)
class Solution:
    """A solved system.

    For a batch, the tensors have the batch's dimensions, `error_bound` is the largest, and
    `resources` adds up all circuits.

    Attributes:
        x: The solution, with its signs and scale.
        success_probability: The share of shots that the block accepts, without amplification.
            There is one per column for a matrix of right-hand sides.
        error_bound: The circuit's bound on ‖x − x_true‖ / ‖x_true‖. Shots and noise add to it.
        standard_error: The shot noise of each entry of `x`; zero for exact probabilities. For a
            complex entry it covers both parts. Under noise it includes `bias`.
        resources: The circuits that this took.
        fit_quality: From `lstsq` only: |⟨y|Xx⟩| of the normalised vectors, 1 for a perfect fit.
        bias: Under noise, an estimate of how far that may have moved each entry; otherwise `None`.
        classical_factor: Whether b was first multiplied by the matrix's polar factor classically,
            as happens in least squares where that step is too costly for the circuit.
        method: The algorithm that ran, `"hhl"` or `"qsvt"`. A batch can have both.
    """

    x: torch.Tensor
    success_probability: torch.Tensor
    error_bound: float
    standard_error: torch.Tensor
    resources: Resources
    fit_quality: torch.Tensor | None = None
    classical_factor: bool = False
    bias: torch.Tensor | None = None
    method: str = "hhl"

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if value is not None}
        if not self.resources.shots:
            del shown["standard_error"]
        shown["error_bound"] = float(f"{self.error_bound:.2g}")
        lines = (
            f"{name}={value!r},".replace("\n", "\n " + " " * len(name))
            for name, value in shown.items()
        )
        return "Solution(\n" + textwrap.indent("\n".join(lines), "    ") + "\n)"


class _Pair(NamedTuple):
    eigenvalues: torch.Tensor
    weights: torch.Tensor


class Spectrum(_Pair):
    """The pair of `eigenvalues`, ascending, and `weights`, the share of ‖b‖² that lies on each.

    Attributes:
        bias: Under noise, an estimate of how far that may have moved each eigenvalue.
    """

    bias: torch.Tensor | None = None
