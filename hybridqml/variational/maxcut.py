"""The largest cut of a weighted graph, by QAOA. The loss is minus the mean cut."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pennylane as qml
import torch

from hybridqml.errors import LimitError
from hybridqml.variational.problem import VariationalProblem

MAX_NODES = 20
USUAL_LAYERS = 3

# The ramp's heights. With one layer they are near the best angles of a regular graph.
_COST_ANGLE, _MIXER_ANGLE = 1.6, 0.7


@dataclass(frozen=True)
class Graph:
    """Named nodes, and edges as two places in `nodes` and a weight. Each node has an edge."""

    nodes: Sequence[str]
    edges: Sequence[tuple[int, int, float]]

    def cuts(self, sides: np.ndarray) -> np.ndarray:
        """Return the weight that each row of 0 and 1, one for each node, cuts."""
        total = np.zeros(len(sides))
        for a, b, weight in self.edges:
            total += weight * (sides[:, a] != sides[:, b])
        return total

    def largest_cut(self) -> float:
        """Try every cut. Swapping the sides changes nothing, so the last node stays on side 0."""
        numbers = np.arange(2 ** (len(self.nodes) - 1))
        columns = [(numbers >> node & 1).astype(bool) for node in range(len(self.nodes))]
        return float(self.cuts(np.array(columns).T).max())


HOUSE = Graph("01234", [(a, b, 1.0) for a, b in [*pairwise([0, 1, 2, 3, 0]), (0, 4), (1, 4)]])


@dataclass(frozen=True)
class SampledCut:
    """The best of the circuit's outcomes, and how many of its `shots` were as good."""

    weight: float
    sides: tuple[list[str], list[str]]
    count: int
    shots: int


@dataclass(frozen=True, eq=False, kw_only=True)
class MaxCut(VariationalProblem):
    """QAOA on a graph. Each layer has an angle for the cost, and then one for the mixer."""

    graph: Graph

    def sample(self, angles: torch.Tensor, device: Any, shots: int) -> np.ndarray:
        """Run the circuit, and return each shot's side for each node."""

        def outcomes() -> Any:
            self.gates(angles)
            return qml.sample(wires=range(len(self.graph.nodes)))

        return np.asarray(qml.QNode(outcomes, device, shots=shots)()).reshape(shots, -1)

    def best_of(self, samples: np.ndarray) -> SampledCut:
        """Return the largest cut among the samples, with the first node's side first."""
        cuts = self.graph.cuts(samples)
        best = samples[cuts.argmax()]
        sides: tuple[list[str], list[str]] = [], []
        for name, side in zip(self.graph.nodes, best, strict=True):
            sides[int(side != best[0])].append(name)
        count = int(np.isclose(cuts, cuts.max(), rtol=1e-12, atol=0).sum())
        return SampledCut(float(cuts.max()), sides, count, len(samples))


def qaoa(graph: Graph, layers: int = USUAL_LAYERS) -> MaxCut:
    """Return the problem. Its angles start on a ramp from mixer to cost, as in annealing."""
    size = len(graph.nodes)
    if size > MAX_NODES:
        raise LimitError(
            f"The graph has {size:,} nodes, and each needs a qubit. The limit is {MAX_NODES}, so "
            "keep the edges among fewer nodes."
        )
    weights = [weight for _, _, weight in graph.edges]
    pairs = [qml.Z(a) @ qml.Z(b) for a, b, _ in graph.edges]
    loss = qml.dot([*(weight / 2 for weight in weights), -sum(weights) / 2], [*pairs, qml.I(0)])
    # In units of a node's typical field, one ramp suits any weights and any number of neighbours.
    field = math.hypot(*weights) * math.sqrt(2 / size)
    times = [(layer + 0.5) / layers for layer in range(layers)]
    ramp = [angle for t in times for angle in (_COST_ANGLE * t, _MIXER_ANGLE * (1 - t))]
    return MaxCut(
        f"MaxCut on {size} nodes and {len(weights):,} edge(s), by {layers} layer(s) of QAOA",
        loss,
        partial(_alternate, graph, layers, field),
        size=2 * layers,
        spread=0,
        centre=tuple(ramp),
        reference=lambda: -graph.largest_cut(),
        graph=graph,
    )


def _alternate(graph: Graph, layers: int, field: float, angles: Any) -> None:
    nodes = range(len(graph.nodes))
    for node in nodes:
        qml.H(node)
    for layer in range(layers):
        cost, mixer = angles[..., 2 * layer], -2 * angles[..., 2 * layer + 1]
        for a, b, weight in graph.edges:
            qml.IsingZZ(cost * (weight / field), [a, b])
        for node in nodes:
            qml.RX(mixer, node)
