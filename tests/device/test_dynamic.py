"""Mid-circuit measurements, resets, conditions and postselection."""

import numpy as np
import pennylane as qml
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error, depolarizing_error
from random_circuits import ours, value_and_gradient

import hybridqml as hq

X, Z = qml.X, qml.Z
ANGLES = np.array([1.1, 0.7, -0.9, 2.0])


def feed_forward(angles, channel=lambda: None):
    qml.RX(angles[0], 0), qml.RY(angles[1], 1), qml.CNOT([1, 2]), channel()
    first, second = qml.measure(0, reset=True), qml.measure(1)
    qml.cond(first & ~second, qml.CRY, qml.IsingXX)(angles[2], [2, 0])
    qml.cond(first + second == 1, qml.Rot)(angles[3], 0.3, angles[0], 1)
    qml.H(1)
    return (
        qml.expval(X(0) + Z(1) @ Z(2)),
        qml.probs(op=[second, first]),
        qml.var(first - 2 * second),
    )


def postselected(angles, channel=lambda: None):
    qml.RY(angles[0], 0), qml.CRX(angles[1], [0, 1]), channel()
    qml.RY(angles[2], 1), qml.CNOT([1, 2])
    kept = qml.measure(1, postselect=1, reset=True)
    qml.cond(kept, qml.RX)(angles[3], 1), qml.CRY(angles[0], [1, 2]), qml.H(2)
    qml.measure(2, postselect=0)
    return qml.expval(X(0) + 2 * Z(0) @ Z(1) + 1), qml.probs([1, 0]), qml.var(Z(0))


@pytest.mark.parametrize("is_recorded", [False, True])
@pytest.mark.parametrize("circuit", [feed_forward, postselected])
def test_values_and_gradients(circuit, is_recorded):
    def run(angles):  # a channel that does nothing keeps the measurements from being deferred
        return circuit(angles, lambda: qml.BitFlip(0.0, 0)) if is_recorded else circuit(angles)

    found = value_and_gradient(run, ours(3), ANGLES)
    expected = value_and_gradient(circuit, "default.qubit", ANGLES)
    assert np.concatenate(found) == pytest.approx(np.concatenate(expected), abs=1e-6)


def test_postselection_with_shots():
    def circuit(angle):
        qml.RY(angle, 0), qml.CRY(1.0, [0, 1]), qml.RY(0.8, 1)
        qml.measure(1, postselect=1)
        return qml.expval(Z(0)), qml.counts(wires=0), qml.sample(wires=[0, 1])

    mean, counts, samples = qml.QNode(circuit, ours(seed=0), shots=4000)(1.3)
    ones, zeros = (np.sin(0.65) * np.sin(0.9)) ** 2, (np.cos(0.65) * np.sin(0.4)) ** 2
    assert len(samples) == sum(counts.values()) == pytest.approx(4000 * (ones + zeros), abs=120)
    assert samples[:, 1].all()
    assert mean == pytest.approx(1 - 2 * samples[:, 0].mean())
    assert mean == pytest.approx((zeros - ones) / (zeros + ones), abs=0.08)
    with pytest.raises(hq.TooFewShotsError, match="postselection"):
        qml.QNode(lambda: (qml.measure(0, postselect=1), qml.probs(0))[1], ours(), shots=9)()


def test_many_rounds_take_no_qubit_each():
    def circuit(angle, postselect):
        qml.X(0)
        for _ in range(40):
            qml.CRY(angle, [0, 1])
            qml.cond(qml.measure(1, reset=True, postselect=postselect), qml.X)(0)
        return qml.expval(Z(0))

    survives = np.cos(0.15) ** 80
    value, slope = value_and_gradient(lambda a: circuit(a, None), ours(max_qubits=6), 0.3)
    assert [*value, *slope] == pytest.approx([1 - 2 * survives, 80 * survives * np.tan(0.15)])
    assert qml.QNode(circuit, ours(max_qubits=8))(0.3, 0) == pytest.approx(-1)


def test_many_results_are_sampled_shot_by_shot():
    def circuit():
        qml.H(0)
        results = []
        for _ in range(30):
            qml.CNOT([0, 1])
            results.append(qml.measure(1, reset=True))
        return qml.sample(results), qml.sample(wires=0)

    results, last = qml.QNode(circuit, ours(seed=0), shots=60)()
    assert results.shape == (60, 30)
    assert (results == last).all()
    assert 15 < last.sum() < 45


def test_the_state_after_a_measurement_is_mixed():
    qnode = qml.QNode(lambda: (qml.H(0), qml.measure(0), qml.density_matrix(0))[2], ours())
    assert qnode() == pytest.approx(np.eye(2) / 2)


def errors_everywhere():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.2), ["rx", "ry", "reset"])
    model.add_quantum_error(depolarizing_error(0.3, 1), "measure", [0])
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
    model.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.25, 0.75]]))
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("max_qubits", "shots", "tolerance"), [(26, None, 0.005), (3, 20_000, 0.015)]
)
def test_under_noise_it_has_the_distribution_of_aers_own_run(max_qubits, shots, tolerance):
    @qml.qnode(ours(seed=0, noise_model=errors_everywhere(), max_qubits=max_qubits), shots=shots)
    def circuit():
        qml.RY(1.9, 0), qml.CNOT([0, 1]), qml.RX(0.6, 1)
        result = qml.measure(0, reset=True)
        qml.cond(result, qml.RY)(1.2, 1), qml.cond(~result, qml.CNOT)([1, 0])
        qml.AmplitudeDamping(0.3, 1)
        return qml.probs([1, 0]), qml.expval(result)

    twin = QuantumCircuit(2, 3)
    twin.ry(1.9, 0), twin.cx(0, 1), twin.rx(0.6, 1), twin.measure(0, 2), twin.reset(0)
    with twin.if_test((2, 1)):
        twin.ry(1.2, 1)
    with twin.if_test((2, 0)):
        twin.cx(1, 0)
    twin.append(amplitude_damping_error(0.3), [1]), twin.measure([0, 1], [0, 1])
    simulator = AerSimulator(noise_model=errors_everywhere(), method="density_matrix")
    counts = simulator.run(twin, shots=100_000, seed_simulator=0).result().get_counts()
    table = (
        np.bincount([int(bits, 2) for bits in counts], list(counts.values())).reshape(2, 4) / 1e5
    )
    assert np.hstack(circuit()) == pytest.approx(
        [*table.sum(axis=0), table[1].sum()], abs=tolerance
    )


@pytest.mark.slow
@pytest.mark.parametrize("snapshot", ["manila", "torino"])
def test_teleportation_on_a_snapshot(snapshot):
    def circuit(angle):
        qml.RY(angle, 0), qml.H(1), qml.CNOT([1, 2]), qml.CNOT([0, 1]), qml.H(0)
        first, second = qml.measure(0), qml.measure(1)
        (
            qml.cond(second, qml.X)(2),
            qml.cond(first, qml.Z)(2),
            qml.cond(first & second, qml.CZ)([0, 2]),
        )
        qml.cond(first & second, qml.Z)(2)
        return qml.expval(X(2) + Z(2))

    (value,), (slope,) = value_and_gradient(circuit, ours(backend=snapshot), 0.3)
    assert 0.7 < value / (np.sin(0.3) + np.cos(0.3)) < 0.995
    assert 0.6 < slope / (np.cos(0.3) - np.sin(0.3)) < 1.1
