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
from random_circuits import ACTIVE, circuit_of, ours, value_and_gradient
from vendors import ibm_device

import hybridqml as hq
from hybridqml.backend.engines import compiled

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


@pytest.mark.slow
@pytest.mark.parametrize("labels", [None, "wxyz"])
def test_a_noise_model_acts_on_the_gates_as_written(labels):
    wire = labels or range(4)

    @qml.qnode(ours(labels and list(labels), noise_model=every_kind_of_error()))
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [FakeManilaV2, lambda: GenericBackendV2(4, seed=0)], ids=["snapshot", "generic"]
)
def test_a_device_is_routed_once_and_has_its_own_noise(make, monkeypatch):
    routed, route = [], compiled.compile_for_backend
    monkeypatch.setattr(
        compiled, "compile_for_backend", lambda *a: routed.append(route(*a)) or routed[-1]
    )
    qnode = qml.QNode(ring, ours(backend=make()))
    qnode(0.1)
    found, ideal = qnode(ANGLES), qml.QNode(ring, qml.device("default.qubit"))(ANGLES)
    assert 0.002 < np.abs(found - ideal).max() < 0.12
    (parts,) = routed
    circuit = QuantumCircuit(parts.body.num_qubits, 2).compose(parts.body).compose(parts.tails[0])
    circuit.measure(parts.read[0], [0, 1])  # the basis has wire 0 first, and the result has it last
    for angle, probabilities in zip(ANGLES, found, strict=True):
        bound = circuit.assign_parameters(angle * np.array([1, 1, 2, 1]))
        assert_sampled_from(probabilities, make(), bound)


@pytest.mark.slow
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
    for device in (ours(noise_model=model), ours(backend=snapshot)):
        for one, other in zip(
            value_and_gradient(circuit, device, *arguments), expected, strict=True
        ):
            np.testing.assert_allclose(one, other, atol=1e-6)


def test_the_gradient_is_that_of_the_noisy_value():
    @qml.qnode(ours(backend="manila"))
    def circuit(angle):
        qml.RX(angle, 0), qml.CNOT([0, 1])
        return qml.expval(qml.Z(1))

    angle = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    circuit(angle).backward()
    assert angle.grad.item() == pytest.approx((circuit(0.8001) - circuit(0.7999)) / 2e-4, abs=1e-7)
    assert 0.85 < -angle.grad.item() / np.sin(0.8) < 0.99


def test_what_noise_would_hide_is_refused():
    unrouted = ours(noise_model=NoiseModel.from_backend(FakeManilaV2()))
    with pytest.raises(hq.InputError, match=r"not on \[2, 0\].*backend=device"):
        qml.QNode(ring, unrouted)(0.1)
    with pytest.raises(hq.InputError, match="snapshot"):
        hq.AerDevice(backend=ibm_device())
    with pytest.raises(hq.InputError, match="not both"):
        ours(backend="manila", noise_model=every_kind_of_error())


@pytest.fixture
def routed(monkeypatch):
    """Each circuit's shared gates, as they were routed."""
    bodies, route = [], compiled.compile_for_backend

    def watched(*arguments):
        bodies.append((parts := route(*arguments)).body)
        return parts

    monkeypatch.setattr(compiled, "compile_for_backend", watched)
    return bodies


@pytest.mark.slow
@pytest.mark.parametrize(
    ("snapshot", "gate", "each"),
    [("manila", qml.CNOT, 1), ("torino", qml.CZ, 1), ("kyiv", qml.SWAP, 3)],
)
def test_folding_adds_gates_and_their_noise(routed, snapshot, gate, each):
    def circuit():
        qml.H(0), qml.H(1), gate([0, 1])
        return qml.expval(qml.X(0) @ (qml.Z(1) if gate is qml.CZ else qml.X(1)))

    qnode = qml.QNode(circuit, ours(backend=snapshot))
    values = [qml.noise.fold_global(qnode, scale)() for scale in (1, 3, 9)]
    assert [body.num_nonlocal_gates() for body in routed] == [each, 3 * each, 9 * each]
    assert values[0] > values[1] > values[2]
    assert values[1] - values[2] > 2.5 * (values[0] - values[1])


def test_an_overlap_test_keeps_the_users_two_qubit_gates():
    def circuit(angles):
        qml.RY(angles[0], 0), [qml.CNOT([0, 1]) for _ in range(5)]
        return qml.expval(qml.Z(1))

    backend = hq.Backend(FakeManilaV2(), shots=200, seed=0, mitigate=False)
    angles, energy = torch.tensor([0.5], requires_grad=True), qml.QNode(circuit, ours())
    optimizer = torch.optim.Adam([angles])
    scheduler = hq.QuantumOverlapLR(optimizer, energy, total_steps=5, backend=backend)
    energy(angles).backward()
    optimizer.step(), scheduler.step(angles)
    assert {count for job in backend.jobs for count in job.two_qubit_gates} == {10}


@pytest.mark.parametrize(
    ("barrier", "kept"),
    [(qml.Barrier, 8), (lambda: qml.Barrier(1), 0), (lambda: qml.Barrier(0, only_visual=True), 0)],
)
def test_gates_merge_unless_a_barrier_parts_them(routed, barrier, kept):
    def circuit():
        for _ in range(8):
            qml.X(0), barrier()
        return qml.probs([0, 1])

    qml.QNode(circuit, ours(60, backend="manila"))()
    assert routed[0].count_ops().get("x", 0) == kept


@pytest.mark.parametrize(
    ("noisy", "gates", "observable", "errors"),
    [
        (["rx", "ry"], lambda: qml.RX(-np.pi / 2, 0), qml.Y(0), 1),
        (["ry"], lambda: qml.RY(np.pi / 2, 0), qml.X(0), 1),
        (["h"], lambda: qml.H(0), qml.X(0), 2),
        (["sx", "x"], lambda: (qml.SX(0), qml.S(0)), qml.X(0), 2),
    ],
)
def test_a_change_of_basis_meets_only_the_errors_of_h_and_sx(noisy, gates, observable, errors):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.2, 1), noisy)
    qnode = qml.QNode(lambda: (gates(), qml.expval(observable))[1], ours(noise_model=model))
    assert qnode() == pytest.approx(0.8**errors)


@pytest.mark.slow
@pytest.mark.parametrize("measure", [qml.expval, qml.var])
@pytest.mark.parametrize(
    "make",
    [
        lambda c: c[0] * qml.X(0) + c[1] * qml.Z(0) @ qml.Y(1),
        lambda c: qml.Hamiltonian(c, [qml.Z(0), qml.Z(0) @ qml.Z(1)]),
        lambda c: qml.Hermitian(c[0] * qml.math.ones_like(c)[:, None] * c + c[:, None] * c[0], 1),
    ],
)
def test_noise_gives_one_value_with_a_gradient_and_without(measure, make):
    def circuit(c):
        qml.RY(0.4, 0), qml.CNOT([0, 1])
        return measure(make(c))

    qnode, c = qml.QNode(circuit, ours(backend="manila")), np.array([1.0, 0.5])
    assert qnode(torch.tensor(c, requires_grad=True)).item() == pytest.approx(qnode(c), abs=1e-12)
