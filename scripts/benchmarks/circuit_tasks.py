"""Variational problems. Each circuit takes a row of angles, or a batch of such rows."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pennylane as qml

BATCH = 4


@dataclass(frozen=True)
class Problem:
    """Minimise ⟨observable⟩, or with `data`, its squared distance from labels of ±1."""

    gates: Callable[..., object]
    observable: Any
    qubits: int
    size: int
    spread: float = np.pi  # the first angles are uniform within this of zero
    data: tuple[np.ndarray, np.ndarray] | None = None
    lowest: float | None = None  # by default the lowest eigenvalue

    def start(self, seed: int) -> np.ndarray:
        """Return the first angles."""
        return np.random.default_rng(seed).uniform(-self.spread, self.spread, self.size)

    def floor(self) -> float:
        """Return the loss from which errors are counted."""
        if self.data is not None or self.lowest is not None:
            return self.lowest or 0.0
        return float(np.linalg.eigvalsh(qml.matrix(self.observable))[0])


def pairs(kind: Any, edges: Any, weights: Any = None) -> Any:
    """Return the sum of one Pauli operator on both ends of each edge."""
    edges = list(edges)
    weights = np.ones(len(edges)) if weights is None else weights
    return qml.dot(list(weights), [kind(a) @ kind(b) for a, b in edges])


def layered(qubits: int, layers: int, axes: tuple = (qml.RY,), link: Any = qml.CNOT) -> Callable:
    """Return layers of rotations, with a chain of two-qubit gates between them."""

    def gates(angles: Any) -> None:
        index = iter(range(qubits * layers * len(axes)))
        for layer in range(layers):
            for pair in pairwise(range(qubits * bool(layer))):
                link(pair)
            for wire in range(qubits):
                for axis in axes:
                    axis(angles[..., next(index)], wire)

    return gates


def ising() -> Problem:
    """A transverse-field chain of six, with four layers of RY and CNOT."""
    energy = -pairs(qml.Z, pairwise(range(6))) - qml.sum(*map(qml.X, range(6)))
    return Problem(layered(6, 4), energy, 6, 24)


def heisenberg() -> Problem:
    """A chain of six, with four layers of its own terms on singlets."""
    bonds = list(pairwise(range(6)))

    def gates(angles: Any) -> None:
        for a, b in bonds[::2]:
            qml.X(a), qml.X(b), qml.H(a), qml.CNOT([a, b])
        for step in range(8):
            for bond in bonds[1 - step % 2 :: 2]:
                qml.IsingXY(-2 * angles[..., 2 * step], bond)
                qml.IsingZZ(angles[..., 2 * step + 1], bond)

    return Problem(gates, qml.sum(*(pairs(k, bonds) for k in (qml.X, qml.Y, qml.Z))), 6, 16, 0.3)


def _maxcut(heaviest: float, depth: int, seed: int, nodes: int = 7) -> Problem:
    rng = np.random.default_rng(seed)
    edges = [edge for edge in combinations(range(nodes), 2) if rng.random() < 0.45]
    weights = heaviest * rng.uniform(0.1, 1, len(edges))

    def gates(angles: Any) -> None:
        for wire in range(nodes):
            qml.H(wire)
        for layer in range(depth):
            for edge, weight in zip(edges, weights, strict=True):
                qml.IsingZZ(weight * angles[..., 2 * layer], edge)
            for wire in range(nodes):
                qml.RX(2 * angles[..., 2 * layer + 1], wire)

    return Problem(gates, pairs(qml.Z, edges, weights / 2), nodes, 2 * depth, 0.1)


def heavy_maxcut() -> Problem:
    """QAOA on seven nodes, with weights up to 10 and three layers."""
    return _maxcut(10, 3, 0)


def maxcut() -> Problem:
    """The same with weights up to 1 and four layers."""
    return _maxcut(1, 4, 1)


def couplings() -> Problem:
    """Random couplings on five qubits, with 50 angles."""
    rng, edges = np.random.default_rng(0), list(combinations(range(5), 2))
    energy = qml.sum(*(pairs(kind, edges, rng.normal(size=10)) for kind in (qml.X, qml.Y, qml.Z)))
    return Problem(layered(5, 5, (qml.RY, qml.RZ), qml.CZ), energy, 5, 50)


def _molecule(places: list, charge: int) -> Problem:
    return molecule_problem(
        qml.qchem.Molecule(["H"] * len(places), np.array(places), charge=charge)
    )


def molecule_problem(molecule: Any, electrons: int = 2, **active_space: int) -> Problem:
    """Return singles and doubles of so many electrons, from Hartree–Fock."""
    energy, qubits = qml.qchem.molecular_hamiltonian(molecule, **active_space)
    singles, doubles = qml.qchem.excitations(electrons, qubits)

    def gates(angles: Any) -> None:
        for wire in range(electrons):
            qml.X(wire)
        for index, wires in enumerate(doubles + singles):
            kind = qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation
            kind(angles[..., index], wires)

    kept = [state for state in range(2**qubits) if state.bit_count() == electrons]
    lowest = np.linalg.eigvalsh(energy.sparse_matrix(range(qubits))[kept][:, kept].toarray())[0]
    return Problem(gates, energy, qubits, len(singles + doubles), 0.0, lowest=float(lowest))


def h2() -> Problem:
    """H₂ from Hartree–Fock."""
    return _molecule([[0, 0, 0], [1.4, 0, 0]], 0)


def h3() -> Problem:
    """H₃⁺ from Hartree–Fock, with singles and doubles."""
    return _molecule([[0, 0, 0], [1.65, 0, 0], [0.825, 1.429, 0]], 1)


def hubbard() -> Problem:
    """Three sites with two electrons and U = 4, with three layers of hops and phases."""
    hops = [(0, 1), (1, 2), (3, 4), (4, 5)]
    energy = -0.5 * (pairs(qml.X, hops) + pairs(qml.Y, hops))
    energy += qml.sum(*((qml.I(s) - qml.Z(s)) @ (qml.I(s) - qml.Z(s + 3)) for s in range(3)))

    def gates(angles: Any) -> None:
        qml.X(0), qml.X(5)
        for layer in range(3):
            for index, hop in enumerate(hops):
                qml.IsingXY(angles[..., 7 * layer + index], hop)
            for site in range(3):
                qml.IsingZZ(angles[..., 7 * layer + 4 + site], [site, site + 3])

    energy = qml.simplify(energy)
    paired = [s for s in range(64) if (s >> 3).bit_count() == (s & 7).bit_count() == 1]
    lowest = np.linalg.eigvalsh(qml.matrix(energy, range(6))[np.ix_(paired, paired)])[0]
    return Problem(gates, energy, 6, 21, 1.0, lowest=float(lowest))


def classifier(X: np.ndarray, y: np.ndarray, layers: int, is_reloaded: bool) -> Problem:
    """Return a classifier with a qubit for each feature."""
    qubits = X.shape[1]

    def gates(angles: Any, rows: Any) -> None:
        for layer in range(layers):
            for wire in range(qubits):
                if is_reloaded or not layer:
                    qml.RX(rows[..., wire], wire)
                qml.RY(angles[..., 2 * (layer * qubits + wire)], wire)
                qml.RZ(angles[..., 2 * (layer * qubits + wire) + 1], wire)
            for wire in range(qubits):
                qml.CNOT([(wire + 1) % qubits, wire])

    data = (X - X.mean(axis=0)) / X.std(axis=0) * 0.8, 2.0 * y - 1
    return Problem(gates, qml.Z(0), qubits, 2 * layers * qubits, data=data)


def frustrated_ring() -> Problem:
    """A J₁–J₂ ring of four, with three layers of RX, RY and CNOT."""
    first, second = [*pairwise([0, 1, 2, 3, 0])], [(0, 2), (1, 3)]
    terms = (pairs(k, first) + 0.4 * pairs(k, second) for k in (qml.X, qml.Y, qml.Z))
    return Problem(layered(4, 3, (qml.RX, qml.RY)), qml.simplify(qml.sum(*terms)), 4, 24)


def schwinger() -> Problem:
    """The lattice Schwinger model on four sites, from its bare vacuum."""
    bonds = list(pairwise(range(4)))
    fields = [qml.sum(0 * qml.I(0), *(qml.Z(s) + (-1) ** s for s in range(n))) for n in (1, 2, 3)]
    energy = 0.5 * (pairs(qml.X, bonds) + pairs(qml.Y, bonds))
    energy += qml.sum(
        *(0.15 * (-1) ** s * qml.Z(s) for s in range(4)), *(f @ f / 4 for f in fields)
    )

    def gates(angles: Any) -> None:
        qml.X(0), qml.X(2)
        for layer in range(2):
            for index, bond in enumerate(bonds):
                qml.IsingXY(angles[..., 7 * layer + index], bond)
            for site in range(4):
                qml.RZ(angles[..., 7 * layer + 3 + site], site)

    return Problem(gates, qml.simplify(energy), 4, 14, 0.5)


def vertex_cover() -> Problem:
    """QAOA for the least vertex cover of a house-shaped graph, with three layers."""
    edges = [*pairwise([0, 1, 2, 3, 0]), (0, 4), (1, 4)]
    pulls = [0.75 * sum(node in edge for edge in edges) - 0.5 for node in range(5)]

    def gates(angles: Any) -> None:
        for node in range(5):
            qml.H(node)
        for layer in range(3):
            for edge in edges:
                qml.IsingZZ(1.5 * angles[..., 2 * layer], edge)
            for node, pull in enumerate(pulls):
                qml.RZ(2 * pull * angles[..., 2 * layer], node)
                qml.RX(2 * angles[..., 2 * layer + 1], node)

    energy = 0.75 * pairs(qml.Z, edges) + qml.dot(pulls, [*map(qml.Z, range(5))])
    return Problem(gates, energy, 5, 6, 0.5)


def xxz_ring() -> Problem:
    """An XXZ ring of four in a field, with four layers of RY and CZ."""
    bonds = [*pairwise([0, 1, 2, 3, 0])]
    energy = pairs(qml.X, bonds) + pairs(qml.Y, bonds) + 0.5 * pairs(qml.Z, bonds)
    energy += 0.3 * qml.sum(*map(qml.Z, range(4)))
    return Problem(layered(4, 4, link=qml.CZ), qml.simplify(energy), 4, 16)


def cluster_chain() -> Problem:
    """A cluster chain of five in a transverse field, with two layers of its own terms."""
    triples = [qml.Z(s - 1) @ qml.X(s) @ qml.Z(s + 1) for s in (1, 2, 3)]
    energy = -qml.sum(*triples) - 0.7 * qml.sum(*map(qml.X, range(5)))

    def gates(angles: Any) -> None:
        for site in range(5):
            qml.H(site)
        for layer in range(2):
            for site in range(3):
                qml.H(site + 1)
                qml.MultiRZ(angles[..., 8 * layer + site], range(site, site + 3))
                qml.H(site + 1)
            for site in range(5):
                qml.RX(angles[..., 8 * layer + 3 + site], site)

    return Problem(gates, qml.simplify(energy), 5, 16, 0.5)


def partition() -> Problem:
    """QAOA for splitting four numbers into equal sums, with three layers."""
    numbers, edges = (0.3, 0.5, 0.8, 1.1), list(combinations(range(4), 2))
    weights = [2 * numbers[a] * numbers[b] for a, b in edges]

    def gates(angles: Any) -> None:
        for wire in range(4):
            qml.H(wire)
        for layer in range(3):
            for edge, weight in zip(edges, weights, strict=True):
                qml.IsingZZ(2 * weight * angles[..., 2 * layer], edge)
            for wire in range(4):
                qml.RX(2 * angles[..., 2 * layer + 1], wire)

    return Problem(gates, pairs(qml.Z, edges, weights), 4, 6, 0.5)
