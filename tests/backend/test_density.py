"""The density engine against Aer, routing for a simulation, and trajectories past its limit."""

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit_aer import noise
from random_circuits import ACTIVE, GATES, U4, circuit_of, value_and_gradient
from shot_noise import CASES, assert_alike, gradients

import hybridqml as hq
from hybridqml.backend.device import execution
from hybridqml.backend.engines import compiled, density

X, Y, Z = qml.X, qml.Y, qml.Z
ANGLES = np.random.default_rng(0).normal(size=6)


def random_model(seed):
    rng, model = np.random.default_rng(seed), noise.NoiseModel()
    for qubit in range(4):
        relaxation = noise.thermal_relaxation_error(1, rng.uniform(0.5, 2), rng.uniform(0, 0.02))
        model.add_quantum_error(relaxation, [["sx", "x"], ["rx", "ry"], ["u3"]][seed % 3], [qubit])
        model.add_quantum_error(noise.amplitude_damping_error(0.1), "measure", [qubit])
        up, down = rng.uniform(0, 0.2, 2)
        model.add_readout_error(noise.ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    lopsided = noise.amplitude_damping_error(0.01).expand(noise.phase_damping_error(0.02))
    model.add_all_qubit_quantum_error(lopsided, ["cx", "cz"][seed % 2])
    return model


def random_circuit(seed):
    gates = circuit_of(np.random.default_rng(seed).choice(list(GATES), 4), seed)

    def circuit(angles, state):
        qml.AmplitudeEmbedding(state, ["b", 0], normalize=True)
        gates(angles)
        projector = qml.Projector(U4[0], [3, "a"])
        return qml.expval(X("a") @ Y(0) + Z(3)), qml.probs([0, "a"]), qml.var(projector)

    return circuit


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_values_and_gradients_are_aers(seed):
    options = (
        {"noise_model": random_model(seed)}
        if seed < 6
        else {"backend": ["manila", "torino"][seed % 2]}
    )
    found, expected = (
        value_and_gradient(random_circuit(seed), kind(ACTIVE, **options), ANGLES, [1.0, 0, -2, 1])
        for kind in (hq.Device, hq.AerDevice)
    )
    assert np.concatenate(found) == pytest.approx(np.concatenate(expected), abs=1e-6)


def test_states_that_do_not_fit_are_computed_again(monkeypatch):
    def run():
        device = hq.Device(ACTIVE, noise_model=random_model(0), seed=0)
        return value_and_gradient(random_circuit(0), device, ANGLES, [1.0, 0, -2, 1], shots=500)[1]

    expected = run()
    monkeypatch.setattr(density, "_KEPT_ENTRIES", 2 * 4**4)
    assert run() == pytest.approx(expected, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_normal_noise_has_the_mean_and_variance_of_real_counts(name):
    model = random_model(0)
    devices = (
        hq.Device(seed=0, noise_model=model, gradient_noise=kind) for kind in ("normal", "sampled")
    )
    assert_alike(*(gradients(*CASES[name], device, 1500) for device in devices))


@pytest.mark.slow
@pytest.mark.parametrize("qubits", [5, 8])
def test_a_ring_stays_on_as_many_qubits_as_it_has(qubits, monkeypatch):
    routed, route = [], compiled.compile_for_backend
    monkeypatch.setattr(
        compiled, "compile_for_backend", lambda *a: routed.append(route(*a)) or routed[-1]
    )

    def circuit():
        qml.BasicEntanglerLayers(np.full((2, qubits), 0.2), range(qubits))
        return [qml.expval(Z(wire)) for wire in range(qubits)]

    noisy, ideal = (qml.QNode(circuit, hq.Device(backend=each))() for each in ("torino", None))
    assert len(routed[0].used) == qubits
    assert 0.6 < np.median(np.divide(noisy, ideal)) < 0.99


@pytest.mark.slow
def test_trajectories_give_the_density_matrixs_values(monkeypatch):
    def circuit(angle):
        qml.RY(angle, 0), qml.CNOT([0, 1]), qml.PauliError("XZ", 0.2, [2, 1]), qml.CNOT([1, 2])
        return qml.probs([2, 0]), qml.expval(X(0) @ X(1) @ X(2))

    wide = hq.Device(seed=0, backend="manila", max_qubits=4)
    expected = value_and_gradient(circuit, hq.Device(backend="manila"), 0.9)
    found = value_and_gradient(circuit, wide, 0.9, shots=8000)
    assert np.concatenate(found) == pytest.approx(np.concatenate(expected), abs=0.035)
    with pytest.raises(hq.LimitError, match="pass shots"):
        qml.QNode(circuit, wide)(0.9)
    monkeypatch.setattr(execution, "_HOURS_TO_WARN_OF", 0)
    value = qml.QNode(circuit, wide, shots=[5, 5])(torch.tensor(0.9, requires_grad=True))[0][1]
    with pytest.warns(UserWarning, match="2 shifted circuits, and will take about"):
        value.backward()
