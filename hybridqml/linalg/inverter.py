"""Running experiments on a block that inverts a matrix, whatever its method."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeAlias

import numpy as np

from hybridqml._inputs import Array, real_number, refuse_gradient
from hybridqml.backend import Sampler
from hybridqml.circuits.amplify import angle_of, odd_below
from hybridqml.circuits.experiments import Experiment
from hybridqml.circuits.hhl import Block
from hybridqml.errors import LimitError
from hybridqml.linalg.ports import Port
from hybridqml.linalg.results import Resources

MIN_TOL = 1e-7
MAX_PASSES = 10**6

_PILOTS = 4
_PILOT_SHARE = 8
_MIN_PILOT_SHOTS = 100
_CLEAR_COUNT = 10  # accepted shots that fix θ well enough

Design: TypeAlias = Callable[[Block], Experiment]


def check_tol(tol: float) -> float:
    """Return `tol` if a circuit can guarantee it."""
    refuse_gradient(tol, "tol")
    tol = real_number(tol, "tol", 0, 1)
    if tol < MIN_TOL:
        raise LimitError(f"tol={tol:g} is past the limit of {MIN_TOL:g}. Use a looser tol.")
    return tol


@dataclass(frozen=True)
class Outcome:
    """The share of all shots that was accepted with each value of the read wires."""

    frequencies: Array
    shots: int | None
    resources: Resources
    doubt: float = 0.0

    @property
    def accepted(self) -> float:
        """The share of shots that was accepted."""
        return float(self.frequencies.sum())

    @property
    def count(self) -> float:
        """The number of accepted shots; infinite for exact probabilities."""
        return round(self.accepted * self.shots) if self.shots else math.inf

    @property
    def angle(self) -> float:
        """The θ for which one pass is accepted with probability sin²θ."""
        return angle_of(self.accepted) / self.resources.passes

    @property
    def unamplified(self) -> Array:
        """The frequencies that a single pass would have."""
        if self.resources.passes == 1 or self.accepted == 0:
            return self.frequencies
        return self.frequencies * math.sin(self.angle) ** 2 / self.accepted


class Inverter(ABC):
    """Runs experiments on a block that inverts a matrix.

    Attributes:
        method: The algorithm of the block, `"hhl"` or `"qsvt"`.
        sampler: Where they run.
        rows: Where b enters it.
        columns: Where x leaves it.
        unit: The factor from the accepted branch to A⁺b, for a unit b.
        least_gain: The length of that branch for the b that is accepted least.
        error_bound: On the relative error of that branch.
    """

    method: str
    sampler: Sampler
    rows: Port
    columns: Port
    unit: float
    least_gain: float
    error_bound: float

    @property
    @abstractmethod
    def block(self) -> Block:
        """The full block."""

    def adjoint(self) -> Self:
        """Return the inverter of A†."""
        other = copy.copy(self)
        other.rows, other.columns = self.columns, self.rows
        return other

    def run(self, design: Design, passes: int = 1, shots: int | None = None) -> Outcome:
        """Run an experiment, with acceptance amplified over `passes` runs of the block."""
        return self._prepared(design)(passes, shots)

    def run_together(self, designs: Sequence[Design]) -> list[Outcome]:
        """Run experiments without amplification, as one job on a device."""
        if self.sampler.target.is_ideal:
            return [run(1, None) for run in self._simulated(designs)]
        return self._run_in_full(designs, 1, None)

    def run_amplified(self, design: Design, max_passes: int) -> Outcome:
        """Spend a few of the shots on finding how far to amplify, and the rest on that depth."""
        shots, passes, spent = self.sampler.shots or 0, 1, Resources()
        run, per_pilot = self._prepared(design), shots // _PILOT_SHARE
        for _ in range(_PILOTS if max_passes >= 3 and per_pilot >= _MIN_PILOT_SHOTS else 0):
            pilot = run(passes, per_pilot)
            spent += pilot.resources
            # Judged from an upper limit on θ, the next run cannot turn past π/2 and wrap round.
            most = (pilot.count + 4 * math.sqrt(pilot.count) + 10) / per_pilot
            passes = max(passes, odd_below(min(1.1 * passes / angle_of(most), max_passes)))
            if pilot.count >= _CLEAR_COUNT or passes == pilot.resources.passes:
                break
        outcome = run(passes, shots - spent.shots)
        return replace(outcome, resources=spent + outcome.resources)

    def warm_up(self) -> None:
        """Run whatever all experiments share."""
        if self.sampler.target.is_ideal:
            self.shortcut()

    def shortcut(self) -> Block:
        """Return the block with the same accepted branch that is quickest to simulate."""
        return self.block

    def cost(self, design: Design, passes: int, shots: int) -> Resources:
        """Return the resources of one circuit."""
        circuit, clock = design(self.block).circuit(passes), self.block.clock_qubits
        return Resources(
            circuit.qubits, clock, 1, shots, passes, partial(self.sampler.tally, circuit)
        )

    def _prepared(self, design: Design) -> Callable[[int, int | None], Outcome]:
        """Return a function that runs an experiment at any depth. A simulator runs it once."""
        if not self.sampler.target.is_ideal:
            return lambda passes, shots: self._run_in_full([design], passes, shots)[0]
        return self._simulated([design])[0]

    def _simulated(self, designs: Sequence[Design]) -> list[Callable[[int, int | None], Outcome]]:
        def run(design: Design, exact: Array, passes: int, shots: int | None) -> Outcome:
            shots = shots or self.sampler.shots
            frequencies = self._draw_amplified(exact, passes, shots)
            return Outcome(frequencies, shots, self.cost(design, passes, shots or 0))

        short = [design(self.shortcut()) for design in designs]
        found = zip(
            designs, short, self.sampler.exact_all([e.circuit() for e in short]), strict=True
        )
        return [partial(run, design, each.accepted(exact)) for design, each, exact in found]

    def _run_in_full(
        self, designs: Sequence[Design], passes: int, shots: int | None
    ) -> list[Outcome]:
        experiments = [design(self.block) for design in designs]
        readings = self.sampler.read([each.circuit(passes) for each in experiments], shots)
        outcomes = []
        for design, experiment, read in zip(designs, experiments, readings, strict=True):
            cost = replace(self.cost(design, passes, read.spent), circuits=read.circuits)
            outcomes.append(
                Outcome(experiment.accepted(read.frequencies), read.shots, cost, read.doubt)
            )
        return outcomes

    def _draw_amplified(self, accepted: Array, passes: int, shots: int | None) -> Array:
        if passes > 1 and accepted.any():
            # Amplification rescales the accepted branch and changes nothing within it.
            accepted = accepted * math.sin(passes * angle_of(accepted.sum())) ** 2 / accepted.sum()
        return self.sampler.draw(np.append(accepted, 1 - accepted.sum()), shots)[:-1]
