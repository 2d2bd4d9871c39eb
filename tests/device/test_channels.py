"""Channels in a circuit, PennyLane's noise models and mixed states, against default.mixed."""

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit_aer.noise import NoiseModel, depolarizing_error
from random_circuits import ACTIVE, GATES, U4, circuit_of, ours, value_and_gradient

import hybridqml as hq

X, Y, Z = qml.X, qml.Y, qml.Z
ANGLES = np.random.default_rng(0).normal(size=6)
CHANNELS = [
    lambda w: qml.AmplitudeDamping(0.2, w[0]),
    lambda w: qml.GeneralizedAmplitudeDamping(0.2, 0.3, w[0]),
    lambda w: qml.PhaseDamping(0.3, w[0]),
    lambda w: qml.DepolarizingChannel(0.1, w[0]),
    lambda w: qml.BitFlip(0.15, w[0]),
    lambda w: qml.ResetError(0.1, 0.2, w[0]),
    lambda w: qml.ThermalRelaxationError(0.1, 1.2, 1.0, 0.3, w[0]),
    lambda w: qml.QubitChannel([0.8 * np.eye(4), 0.6 * U4], w[:2]),
]


def mixed():
    return qml.device("default.mixed")


def assert_like_mixed(circuit, *arguments, transform=lambda device: device, device=None):
    """Backpropagation on default.mixed gives NaN at a probability of 0, so take differences."""
    values, slopes = value_and_gradient(circuit, device or transform(ours()), *arguments)
    reference = qml.QNode(circuit, transform(mixed()))

    def at(last):
        leaves = qml.pytrees.flatten(reference(*arguments[:-1], last))[0]
        return np.concatenate(list(map(np.ravel, leaves)))

    last, mix = arguments[-1], np.cos(np.arange(len(values)))
    steps = 1e-5 * np.eye(last.size).reshape(-1, *last.shape)
    expected = [mix @ (at(last + step) - at(last - step)) / 2e-5 for step in steps]
    assert values == pytest.approx(at(last), abs=1e-6)
    assert slopes[-last.size :].real == pytest.approx(expected, abs=1e-6)


def measured():
    energy = X("a") @ Y(0) - 0.5 * Z(3) + 2 * Y(3) @ X("b") + 0.3
    return qml.expval(energy), qml.probs([0, "a"]), qml.var(X(3) @ Z(0))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(CHANNELS)))
def test_random_circuits_with_channels(seed):
    names = np.random.default_rng(seed).choice(list(GATES), (2, 3))

    def circuit(angles):
        rng = np.random.default_rng(seed)
        for index, own in enumerate(names):
            circuit_of(own, seed + index)(angles)
            CHANNELS[seed - index]([ACTIVE[place] for place in rng.permutation(4)])
        return measured()

    assert_like_mixed(circuit, ANGLES)


def layers(inputs, weights):
    qml.AngleEmbedding(inputs, range(3))
    qml.BasicEntanglerLayers(weights.reshape(2, 3), range(3), rotation=qml.RY)
    return qml.expval(X(0) @ Z(1) + Y(2)), qml.expval(qml.Hermitian(U4 + U4.conj().T, [2, 0]))


MODEL = qml.NoiseModel(
    {qml.noise.op_eq(qml.RY): qml.noise.partial_wires(qml.AmplitudeDamping, 0.1)}
)
INPUTS = np.random.default_rng(1).normal(size=(3, 3))


@pytest.mark.parametrize(
    "transform",
    [
        lambda device: qml.noise.insert(device, qml.DepolarizingChannel, 0.05),
        lambda device: qml.add_noise(device, MODEL),
    ],
)
def test_noise_added_to_the_device(transform):
    assert_like_mixed(layers, INPUTS, ANGLES, transform=transform)


def test_pennylanes_noise_model_as_an_argument_or_on_the_qnode():
    assert_like_mixed(
        layers,
        INPUTS,
        ANGLES,
        transform=lambda d: qml.add_noise(d, MODEL),
        device=ours(noise_model=MODEL),
    )
    found = []
    for device, level in ((mixed(), "user"), (ours(), "user"), (ours(), "device")):
        weights = torch.tensor(ANGLES, requires_grad=True)
        sum(
            qml.add_noise(qml.QNode(layers, device), MODEL, level=level)(INPUTS[0], weights)
        ).backward()
        found.append(weights.grad)
    torch.testing.assert_close(found[1:], [found[0]] * 2)


def test_a_pauli_error():
    def circuit():
        qml.PauliError("YIX", 0.2, [2, 1, 0])
        return qml.probs(range(3))

    assert qml.QNode(circuit, ours())() == pytest.approx([0.8, 0, 0, 0, 0, 0.2, 0, 0])


def test_trained_amplitudes_before_a_channel():
    def circuit(state):
        qml.AmplitudeEmbedding(state, [0, 1], normalize=True)
        qml.AmplitudeDamping(0.3, 0), qml.CNOT([1, 2]), qml.RY(0.4, 2)
        return qml.expval(X(0) @ Y(1) + Z(2))

    assert_like_mixed(circuit, U4[:2])


def test_mixed_states_and_their_entropies():
    def circuit():
        qml.RY(INPUTS[0], 2), qml.CNOT([2, 0]), qml.RX(0.7, 1), qml.CNOT([1, 2])
        qml.AmplitudeDamping(0.3, 0)
        return (
            qml.state(),
            qml.density_matrix([2, 0]),
            qml.vn_entropy(0),
            qml.purity([0, 1, 2]),
            qml.mutual_info(0, 2),
        )

    reference = qml.device("default.mixed", wires=4)
    for found, expected in zip(
        *(qml.QNode(circuit, d)() for d in (ours(4), reference)), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_state_on_a_snapshot_is_that_of_the_users_wires():
    def circuit():
        qml.RY(1.0, 0), qml.CNOT([0, 1]), qml.RX(2.0, 2), qml.CNOT([1, 2]), qml.CNOT([2, 0])
        return qml.density_matrix([1, 2, 0])

    noisy, ideal = (qml.QNode(circuit, d)() for d in (ours(backend="manila"), mixed()))
    assert 0.9 < np.trace(noisy @ ideal).real < 0.99


def test_channels_combine_with_a_devices_own_noise():
    def parity(flip, **options):
        circuit = lambda: (qml.X(0), qml.BitFlip(flip, 0), qml.CNOT([0, 1]), qml.expval(Z(1)))[3]  # noqa: E731
        return qml.QNode(circuit, ours(**options))()

    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
    assert parity(0.2, noise_model=model) == pytest.approx(-0.6 * 0.9)
    never, sometimes, always = (parity(flip, backend="manila") for flip in (0.0, 0.2, 1.0))
    assert -0.99 < never < -0.85
    assert sometimes == pytest.approx(0.8 * never + 0.2 * always)


def test_the_gradient_by_a_strength_is_exact_without_shots():
    def circuit(strength):
        qml.BitFlip(strength, 0)
        return qml.expval(Z(0))

    found = value_and_gradient(circuit, ours(), 0.2, diff_method="finite-diff")[1]
    assert found == pytest.approx(-2)


def test_the_gradient_by_a_strength_follows_the_advice():
    def circuit(strength):
        qml.X(0), qml.AmplitudeDamping(strength, 0)
        return qml.expval(Z(0))

    with pytest.raises(hq.InputError, match=r"finite-diff.*'h': 0\.05"):
        value_and_gradient(circuit, ours(), 0.2, max_diff=2)
    advice = {"diff_method": "finite-diff", "gradient_kwargs": {"h": 0.05}}
    found = value_and_gradient(circuit, ours(seed=0), np.float32(0.2), shots=10**5, **advice)[1]
    assert found == pytest.approx(2, abs=0.25)


def test_pennylanes_zero_noise_extrapolation():
    def circuit(angle):
        qml.RY(angle, 0), qml.CNOT([0, 1])
        return qml.expval(Z(1))

    found = []
    for device in (ours(), mixed()):
        noisy = qml.QNode(circuit, qml.noise.insert(device, qml.DepolarizingChannel, 0.01))
        folding = [1, 3, 5], qml.noise.fold_global, qml.noise.richardson_extrapolate
        angle = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
        (value := qml.noise.mitigate_with_zne(noisy, *folding)(angle)).backward()
        found.append([value.item(), angle.grad.item()])
        assert abs(value.item() - np.cos(0.7)) < abs(noisy(0.7) - np.cos(0.7)) / 3
    assert found[0] == pytest.approx(found[1], abs=1e-6)


@pytest.mark.parametrize(
    "middle",
    [
        lambda w: qml.DepolarizingChannel(0.02, 0),
        lambda w: qml.cond(qml.measure(1, reset=True), qml.RY)(w[2], 0),
    ],
)
def test_the_overlap_scheduler_trains_a_circuit_that_is_not_unitary(middle):
    def circuit(w):
        qml.RY(w[0], 0), qml.CRY(w[1], [0, 1]), middle(w), qml.RX(w[2], 1)
        return qml.expval(Z(0))

    weights, energy = torch.tensor([0.4, 0.3, 0.2], requires_grad=True), qml.QNode(circuit, ours())
    optimizer = torch.optim.Adam([weights])
    scheduler = hq.QuantumOverlapLR(optimizer, energy, total_steps=25)
    for _ in range(25):
        optimizer.zero_grad()
        energy(weights).backward()
        optimizer.step(), scheduler.step(weights)
    assert energy(weights) < -0.95


def test_shadows():
    def circuit(angle, measure):
        qml.RY(angle, "a"), qml.CNOT(["a", 1]), qml.S(1)
        return measure()

    qnode = qml.QNode(circuit, ours(seed=0), shots=3000)
    bits, recipes = qnode(1.0, lambda: qml.classical_shadow([1, "a"], seed=5))
    stock = qml.QNode(circuit, qml.device("default.qubit", seed=0), shots=3000)
    assert (recipes == stock(1.0, lambda: qml.classical_shadow([1, "a"], seed=5))[1]).all()
    observables = [X("a") @ Y(1), 2 * Z(1) + qml.I(1), Y("a")]
    expected = [np.sin(1), 2 * np.cos(1) + 1, 0]
    assert qml.ClassicalShadow(bits, recipes, [1, "a"]).expval(observables) == pytest.approx(
        expected, abs=0.2
    )
    angle = torch.tensor(1.0, requires_grad=True)
    values, mean = qnode(
        angle, lambda: (qml.shadow_expval(observables, k=3, seed=5), qml.expval(Z(1)))
    )
    values[1].backward()
    assert [*values.tolist(), mean.item()] == pytest.approx([*expected, np.cos(1)], abs=0.2)
    assert angle.grad.item() == pytest.approx(-2 * np.sin(1), abs=0.25)


def test_shadows_of_a_batch_with_a_shot_vector_under_noise():
    def circuit():
        qml.RX(np.array([0, np.pi]), 0), qml.BitFlip(0.2, 0)
        return qml.shadow_expval(Z(0), seed=1)

    found = qml.QNode(circuit, ours(seed=0), shots=[900, 800])()
    assert np.array(found) == pytest.approx(np.array([[0.6, -0.6]] * 2), abs=0.2)
    with pytest.raises(hq.InputError, match="shadow without shots"):
        qml.QNode(circuit, ours())()
