"""Training under noise: on a device's snapshot, and with channels in the circuit."""

from functools import partial

import networkx as nx
import numpy as np
import pennylane as qml

from benchmarks.measure import Log, timed
from benchmarks.own_circuits import AER, OURS, SHOTS, classifier_step, seconds


def noisy_step(log: Log) -> None:
    """Time a step with shots on Torino's snapshot."""
    for qubits, layers in ((4, 6), (6, 2)):
        step = partial(classifier_step, qubits=qubits, layers=layers, rows=32, backend="torino")
        log.figure(f"{qubits} qubits, {layers} layers, 32 rows, s", ours := seconds(step(OURS)))
        log.figure(f"  {AER}, s", aer := seconds(step(AER)))
        log.figure("  speed-up", aer / ours, at_least=50)
    for qubits, rows in ((8, 32), (10, 4)):
        step = classifier_step(OURS, qubits, 2, rows, backend="torino")
        log.figure(f"{qubits} qubits, 2 layers, {rows} rows, s", seconds(step))


def noisy_channels(log: Log) -> None:
    """Time a step without shots, with depolarising noise on every wire after each of two layers."""
    channel = partial(qml.DepolarizingChannel, 0.01)
    for qubits in (4, 6, 8):
        step = partial(
            classifier_step, qubits=qubits, layers=2, rows=32, shots=None, channel=channel
        )
        log.figure(f"{qubits} qubits, 32 rows, s", ours := seconds(step(OURS)))
        log.figure("  default.mixed, s", mixed := seconds(step("default.mixed")))
        log.figure("  speed-up", mixed / ours, at_least=1)


def noisy_energies(log: Log) -> None:
    """Time H₄'s energy against one of its groups, and a QAOA past the density matrix's limit."""
    chain = qml.qchem.Molecule(["H"] * 4, np.outer(range(4), [0, 0, 1.9]))
    hamiltonian = qml.qchem.molecular_hamiltonian(chain)[0]
    singles, doubles = qml.qchem.excitations(4, 8)

    @qml.qnode(qml.device(OURS, backend="torino", seed=0), shots=SHOTS)
    def energy(observable: object) -> object:
        qml.AllSinglesDoubles(
            np.full(26, 0.05), range(8), qml.qchem.hf_state(4, 8), singles, doubles
        )
        return qml.expval(observable)

    group = qml.dot(np.ones(8), list(map(qml.X, range(8))))
    log.figure("H₄: the first energy, with routing, s", timed(partial(energy, hamiltonian))[0])
    log.figure("  later energies, s", whole := seconds(partial(energy, hamiltonian)))
    log.figure("  over one group", whole / seconds(partial(energy, group)), at_most=5)

    cost, mixer = qml.qaoa.maxcut(nx.random_regular_graph(3, 14, seed=0))

    def qaoa() -> object:
        for wire in range(14):
            qml.H(wire)
        for gamma, beta in ((0.49, -0.55), (0.9, -0.29)):
            qml.qaoa.cost_layer(gamma, cost)
            qml.qaoa.mixer_layer(beta, mixer)
        return qml.expval(cost)

    log.figure("QAOA on 14 nodes, without noise", qml.QNode(qaoa, qml.device(OURS))())
    noisy = qml.QNode(qaoa, qml.device(OURS, backend="torino", seed=0), shots=SHOTS)
    took, value = timed(noisy)
    log.figure("  on Torino", value)
    log.figure("  s", took)
