"""Under noise, the distribution is that of Aer's own sampled run."""

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino
from random_circuits import ACTIVE, circuit_of, value_and_gradient
from vendors import ibm_device

import hybridqml as hq
from hybridqml.backend import routing

SHOTS, ANGLES = 200_000, np.array([0.4, 2.0, -1.1])


def assert_sampled_from(probabilities, simulator, circuit):
    counts = simulator.run(circuit, shots=SHOTS, seed_simulator=0).result().get_counts()
    found = np.zeros(len(probabilities))
    found[[int(bits, 2) for bits in counts]] = list(counts.values())
    errors = np.sqrt(probabilities * (1 - probabilities) / SHOTS)
    assert (np.abs(found / SHOTS - probabilities) < 4.5 * errors + 1e-9).all()


def every_kind_of_error():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.1), ["ry", "h"])
    model.add_quantum_error(amplitude_damping_error(0.3), "rx", [3])
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
    model.add_all_qubit_quantum_error(depolarizing_error(0.2, 2), "cz")
    model.add_quantum_error(amplitude_damping_error(0.25), "measure", [0])
    model.add_readout_error(ReadoutError([[0.98, 0.02], [0.2, 0.8]]), [3])
    model.add_readout_error(ReadoutError([[0.7, 0.3], [0.05, 0.95]]), [0])
    return model


@pytest.mark.parametrize("labels", [None, "wxyz"])
def test_a_noise_model_acts_on_the_gates_as_written(labels):
    wire = labels or range(4)

    @qml.qnode(hq.AerDevice(labels and list(labels), noise_model=every_kind_of_error()))
    def circuit(angles):
        qml.RX(2 * angles, wire[3]), qml.RY(angles, wire[0]), qml.H(wire[2]), qml.H(wire[2])
        qml.CNOT([wire[3], wire[2]]), qml.CZ([wire[0], wire[3]]), qml.RY(0.7, wire[0])
        return qml.probs([wire[3], wire[0], wire[2]])

    for angle, probabilities in zip(ANGLES, circuit(ANGLES), strict=True):
        twin = QuantumCircuit(4, 3)
        twin.rx(2 * angle, 3), twin.ry(angle, 0), twin.h(2), twin.h(2)
        twin.cx(3, 2), twin.cz(0, 3), twin.ry(0.7, 0)
        twin.measure([2, 0, 3], range(3))
        assert_sampled_from(probabilities, AerSimulator(noise_model=every_kind_of_error()), twin)


def ring(angles):
    qml.RY(angles, 0), qml.PhaseShift(angles, 0), qml.RX(2 * angles, 1)
    qml.CNOT([0, 1]), qml.CRY(angles, [1, 2]), qml.CNOT([2, 0])
    return qml.probs(op=qml.X(2) @ qml.Z(0))


@pytest.mark.parametrize(
    "make", [FakeManilaV2, lambda: GenericBackendV2(4, seed=0)], ids=["snapshot", "generic"]
)
def test_a_device_is_routed_once_and_has_its_own_noise(make, monkeypatch):
    routed, route = [], routing.route
    monkeypatch.setattr(routing, "route", lambda *a: routed.append(route(*a)) or routed[-1])
    qnode = qml.QNode(ring, hq.AerDevice(backend=make()))
    qnode(0.1)
    found, ideal = qnode(ANGLES), qml.QNode(ring, qml.device("default.qubit"))(ANGLES)
    assert 0.002 < np.abs(found - ideal).max() < 0.12
    (circuit,) = routed
    for angle, probabilities in zip(ANGLES, found, strict=True):
        bound = circuit.assign_parameters(angle * np.array([1, 1, 2, 1]))
        assert_sampled_from(probabilities, make(), bound)


def test_faint_noise_leaves_values_and_gradients_as_they_were():
    model, snapshot = NoiseModel(), FakeTorino()
    model.add_all_qubit_quantum_error(depolarizing_error(1e-12, 2), "cx")
    for by_qubits in snapshot.target.values():
        for properties in filter(None, by_qubits.values()):
            properties.error, properties.duration = 1e-12, 0.0

    def circuit(angles, state):
        qml.AmplitudeEmbedding(state, ACTIVE[:2], normalize=True)
        circuit_of(["CRot", "QubitUnitary", "IsingXY", "U3", "Toffoli", "GlobalPhase"], 0)(angles)
        return qml.expval(qml.X("a") @ qml.Y(0) + qml.Z("a")), qml.probs(["b", 3])

    arguments = np.arange(6.0), [1.0, 0, 2, -1]
    expected = value_and_gradient(circuit, "default.qubit", *arguments)
    for device in (hq.AerDevice(noise_model=model), hq.AerDevice(backend=snapshot)):
        for one, other in zip(
            value_and_gradient(circuit, device, *arguments), expected, strict=True
        ):
            np.testing.assert_allclose(one, other, atol=1e-6)


def test_the_gradient_is_that_of_the_noisy_value():
    @qml.qnode(hq.AerDevice(backend="manila"))
    def circuit(angle):
        qml.RX(angle, 0), qml.CNOT([0, 1])
        return qml.expval(qml.Z(1))

    angle = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    circuit(angle).backward()
    assert angle.grad.item() == pytest.approx((circuit(0.8001) - circuit(0.7999)) / 2e-4, abs=1e-7)
    assert 0.85 < -angle.grad.item() / np.sin(0.8) < 0.99


def test_what_noise_would_hide_is_refused():
    unrouted = hq.AerDevice(noise_model=NoiseModel.from_backend(FakeManilaV2()))
    with pytest.raises(hq.InputError, match=r"not on \[2, 0\].*backend=device"):
        qml.QNode(ring, unrouted)(0.1)
    with pytest.raises(hq.InputError, match=r"state.*under noise"):
        qml.QNode(qml.state, hq.AerDevice(1, backend="manila"))()
    with pytest.raises(hq.InputError, match="snapshot"):
        hq.AerDevice(backend=ibm_device())
    with pytest.raises(hq.InputError, match="not both"):
        hq.AerDevice(backend="manila", noise_model=every_kind_of_error())
