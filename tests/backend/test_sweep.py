"""Gradients from one backward sweep: their values, and the noise that stands in for shots."""

import tracemalloc

import numpy as np
import pennylane as qml
import pytest
import torch
from random_circuits import ACTIVE, U4, circuit_of, value_and_gradient
from shot_noise import CASES, ENERGY, assert_alike, gradients, layers

import hybridqml as hq
from hybridqml.backend.device import settings
from hybridqml.backend.engines import stack

X, Z = qml.X, qml.Z


@pytest.mark.parametrize("name", CASES)
def test_normal_noise_has_the_mean_variance_and_correlation_of_real_counts(name):
    devices = (hq.Device(seed=0, gradient_noise=kind) for kind in ("normal", "sampled"))
    assert_alike(*(gradients(*CASES[name], device) for device in devices))


@pytest.mark.slow
def test_sampled_noise_is_that_of_aer():
    devices = hq.Device(seed=0, gradient_noise="sampled"), hq.AerDevice(seed=1)
    assert_alike(*(gradients(*CASES["four terms"], device, 2000) for device in devices))


@pytest.mark.parametrize(("shots", "has_counts"), [(99, True), (100, False)])
def test_few_shots_are_sampled(shots, has_counts):
    found = gradients(
        layers, lambda: qml.expval(Z(1)), [0.4, 1.9, 1, 1], shots, hq.Device(seed=0), 9
    )
    assert np.allclose(found[:, 0] * shots, np.round(found[:, 0] * shots)) == has_counts


@pytest.mark.parametrize("noise", ["normal", "sampled"])
def test_a_jacobians_outputs_share_their_shots(noise):
    def circuit(angles):
        layers(angles)
        return qml.probs([0, 1])

    with qml.Tracker(device := hq.Device(seed=0, gradient_noise=noise)) as tracker:
        found = qml.jacobian(qml.QNode(circuit, device, shots=500))(qml.numpy.array([0.4, 2, 1, 1]))
    assert tracker.totals["executions"] == 1 + 2 * 5
    assert found.sum(axis=0) == pytest.approx(0, abs=1e-12)  # as the probabilities sum to 1
    assert np.abs(found[:, 2]).max() > 1e-3  # an angle that has only noise


def test_a_wide_state_in_single_precision_and_in_tiles(monkeypatch):
    def circuit(inputs, weights):
        qml.AngleEmbedding(inputs, range(14))
        qml.BasicEntanglerLayers(weights, range(14), rotation=qml.RY)
        qml.CRX(inputs[0], [0, 13]), qml.IsingXX(inputs[1], [5, 2]), qml.RY(inputs[2], 3)
        return qml.expval(ENERGY + X(13) @ Z(7))

    arguments = np.linspace(0.1, 0.5, 14), np.linspace(-0.3, 0.3, 14)[None]
    expected = value_and_gradient(circuit, "default.qubit", *arguments)[1]
    monkeypatch.setattr(stack, "_TILED_FROM_QUBITS", 12)
    monkeypatch.setattr(stack, "_TILE_QUBITS", 9)
    assert value_and_gradient(circuit, hq.Device(), *arguments)[1] == pytest.approx(
        expected, abs=1e-8
    )
    noisy, sampled = (
        value_and_gradient(
            circuit, hq.Device(seed=0, gradient_noise=kind), *arguments, shots=10**6
        )[1]
        for kind in ("normal", "sampled")
    )
    assert 0.5 < np.std(noisy - expected) / np.std(sampled - expected) < 2


@pytest.mark.parametrize("measure", [qml.state, lambda: qml.density_matrix([0, "a"])])
def test_states_have_gradients(measure):
    def circuit(angles, state):
        qml.StatePrep(state, ["a", 0], normalize=True)
        circuit_of(["CRot", "GlobalPhase", "U3", "C(GlobalPhase)", "IsingXY"], 0)(angles)
        return measure()

    found = []
    for device in (hq.Device(ACTIVE[::-1]), qml.device("default.qubit", wires=ACTIVE[::-1])):
        arguments = [torch.tensor(each, requires_grad=True) for each in (np.arange(6.0), U4[0])]
        overlap = qml.QNode(circuit, device)(*arguments).ravel() @ torch.tensor(U4.ravel())
        found.append(torch.cat(torch.autograd.grad(overlap.abs() + overlap.imag, arguments)))
    torch.testing.assert_close(*found, rtol=0, atol=1e-8)
    with pytest.raises(hq.InputError, match=r"gradient of .*hybridqml\.qubit"):
        qml.QNode(circuit, hq.AerDevice())(*arguments).real.sum().backward()


def test_several_prepared_states_have_gradients():
    def circuit(first, second):
        qml.AmplitudeEmbedding(first, [3, 0], normalize=True)
        qml.AmplitudeEmbedding(second, [1], normalize=True)
        qml.BasicEntanglerLayers(np.ones((1, 4)), range(4))
        return qml.expval(ENERGY)

    arguments = U4[:3], [0.3, -1.0]
    found, expected = (
        value_and_gradient(circuit, d, *arguments) for d in (hq.Device(), hq.AerDevice())
    )
    assert np.concatenate(found) == pytest.approx(np.concatenate(expected), abs=1e-8)


@pytest.mark.slow
def test_a_molecule_with_hundreds_of_terms():
    spaced = qml.qchem.Molecule(["H"] * 4, np.outer(range(4), [0, 0, 1.9]))
    hamiltonian = qml.qchem.molecular_hamiltonian(spaced)[0]
    singles, doubles = qml.qchem.excitations_to_wires(*qml.qchem.excitations(4, 8))

    def circuit(angles):
        qml.UCCSD(angles, range(8), singles[:3], doubles[3:7], qml.qchem.hf_state(4, 8))
        return qml.expval(hamiltonian)

    angles = np.linspace(-0.4, 0.5, 7)
    with qml.Tracker(device := hq.Device()) as tracker:
        found = value_and_gradient(circuit, device, angles)
    expected = value_and_gradient(circuit, "default.qubit", angles)
    assert np.concatenate(found) == pytest.approx(np.concatenate(expected), abs=1e-8)
    assert tracker.history["executions"][1] == 4 * 7 * tracker.history["executions"][0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [hq.Device, hq.AerDevice])
def test_memory_does_not_grow_with_the_groups(kind):
    letters = np.random.default_rng(0).choice(list("XYZ"), (80, 17))
    words = [qml.pauli.string_to_pauli_word("".join(word)) for word in letters]
    energy = qml.QNode(
        lambda a: (qml.RY(a, 0), qml.expval(qml.sum(*words)))[1], kind(seed=0), shots=500
    )
    tracemalloc.start()
    energy(torch.tensor(0.3, requires_grad=True)).backward()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80 * 8 * 2**17 / 2  # half of all groups' probabilities


def test_what_the_machine_cannot_hold_is_refused(monkeypatch):
    memory = settings.psutil.virtual_memory()._replace(available=2**30)
    monkeypatch.setattr(settings.psutil, "virtual_memory", lambda: memory)
    with pytest.raises(hq.LimitError, match=r"24 qubits takes up to 1\.8 GiB.*1\.0 GiB free"):
        qml.QNode(lambda: qml.expval(qml.prod(*map(Z, range(24)))), hq.Device())()


def test_the_solver_runs_on_it():
    A, b = np.array([[2.0, 1], [1, -3]]), np.array([0.0, 7])
    for backend in (hq.Backend("hybridqml.qubit"), hq.Backend(hq.Device)):
        assert hq.solve(A, b, backend=backend).x.numpy() == pytest.approx([1, -2], abs=0.02)


def test_a_bad_kind_of_noise():
    with pytest.raises(hq.InputError, match=r"gradient_noise.*'normal'"):
        hq.Device(gradient_noise="gaussian")
