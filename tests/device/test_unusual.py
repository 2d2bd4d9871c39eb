"""Inputs for which the obvious way is silently wrong, or fails without saying why."""

import numpy as np
import pennylane as qml
import pytest
import torch
from pennylane import numpy as pnp
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from random_circuits import U2, ours, value_and_gradient

import hybridqml as hq

X, Y, Z = qml.X, qml.Y, qml.Z
ENERGY = qml.Hamiltonian([0.3, 0.8], [X(0) @ Y(1), Z(1)])
A, B = qml.Hermitian(U2 + U2.conj().T, 0), qml.Hermitian(np.diag([1.0, 3.0]), 0)


def between_rotations(gates, measure=lambda: qml.probs(range(4))):
    def circuit(*arguments):
        for wire in range(4):
            qml.Rot(0.3 + wire, 0.5 + 0.7 * wire, 0.2, wire)
        gates(*arguments)
        for wire in range(4):
            qml.RX(0.4 + wire, wire)
        return measure()

    return circuit


def run(gates, *arguments, measure=qml.probs, **options):
    return qml.QNode(between_rotations(gates, measure), ours(**options))(*arguments)


WRAPPED = {
    "RX": lambda a: qml.ctrl(qml.RX(a, 0), [2, 3], [1, 0]),
    "RY with a work wire": lambda a: qml.ctrl(qml.RY(a, 0), [2, 3], work_wires=[7]),
    "PhaseShift": lambda a: qml.ctrl(qml.PhaseShift(a, 0), [1, 2, 3]),
    "U3": lambda a: qml.ctrl(qml.adjoint(qml.U3(a, 2 * a, -a, 0)), [2, 3]),
    "IsingXY": lambda a: qml.ctrl(qml.IsingXY(a, [0, 1]), [2, 3]),
    "Select": lambda a: qml.Select([qml.RX(a, 2), qml.RZ(a, 3), X(2)], [0, 1]),
    "controlled Trotter": lambda a: qml.ctrl(qml.TrotterProduct(ENERGY, a), 3),
    "adjoint Trotter": lambda a: qml.adjoint(qml.TrotterProduct(ENERGY, a)),
    "exponential": lambda a: qml.ctrl(qml.exp(X(0) @ Y(2) + qml.I(), 1j * a), 1),
    "by rows": lambda a: qml.SpecialUnitary(qml.math.stack([a, 2 * a, a + 1], axis=-1), [0]),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_wrapped_gates_have_gradients_even_at_zero(name):
    angles, circuit = np.array([0.0, 0.6, np.pi]), between_rotations(WRAPPED[name])
    values, slopes = value_and_gradient(circuit, ours(), angles)
    reference = qml.QNode(circuit, qml.device("default.qubit"))
    at, up, down = (np.array([reference(a) for a in angles + h]) for h in (0, 1e-5, -1e-5))
    mix = np.cos(np.arange(at.size)).reshape(at.shape)
    assert values == pytest.approx(at.ravel(), abs=1e-8)
    assert slopes == pytest.approx(((up - down) * mix).sum(1) / 2e-5, abs=1e-7)


@pytest.mark.parametrize(
    "evolve", [lambda h: qml.ApproxTimeEvolution(h, 0.4, 1), lambda h: qml.CommutingEvolution(h, 1)]
)
def test_an_evolution_follows_coefficients_that_change_in_place(evolve):
    coefficients = torch.nn.Parameter(torch.tensor([0.3, 0.8]).double())
    kept = qml.Hamiltonian(coefficients, [X(0), Y(1)])
    run(evolve, kept)
    with torch.no_grad():
        coefficients.mul_(-2)
    reference = qml.QNode(between_rotations(evolve), qml.device("default.qubit"))
    fresh = qml.Hamiltonian(coefficients, [X(0), Y(1)])
    found, expected = run(evolve, kept), reference(fresh)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(p[1], coefficients) for p in (found, expected))
    )


def cosine():
    return qml.QNode(lambda angle: (qml.RX(angle, 0), qml.expval(Z(0)))[1], ours())


def test_an_earlier_error_is_not_taken_for_a_second_derivative():
    with pytest.raises(ZeroDivisionError):
        qml.grad(lambda _: 1 / 0)(pnp.array(0.1))
    assert qml.grad(cosine())(pnp.array(0.7)) == pytest.approx(-np.sin(0.7))


def test_a_mixed_second_derivative_is_refused():
    def slope(factor):
        return qml.grad(lambda angle: factor * cosine()(angle))(pnp.array(0.7))

    with pytest.raises(hq.InputError, match="second derivative"):
        qml.grad(slope)(pnp.array(2.0))


def test_other_number_types():
    angle = torch.tensor(0.75, dtype=torch.bfloat16, requires_grad=True)
    cosine()(angle).backward()
    assert angle.grad.item() == pytest.approx(-np.sin(0.75), abs=0.01)
    sampler = qml.QNode(lambda: qml.sample(Z(0), dtype="float32"), ours(seed=0), shots=5)
    assert sampler().dtype == np.float32
    with pytest.raises(hq.InputError, match=r"torch\.func"):
        torch.func.grad(cosine())(torch.tensor(0.3))


@pytest.mark.parametrize("make", [lambda: A @ B + B @ A, lambda: 1j * (A @ B) - 1j * (B @ A)])
def test_a_hermitian_sum_of_terms_that_are_not(make):
    state = run(lambda: None, measure=qml.state)
    expected = state.conj() @ qml.matrix(make(), wire_order=range(4)) @ state
    assert run(lambda: None, measure=lambda: qml.expval(make())) == pytest.approx(expected)


def test_coefficients_with_a_value_for_each_row():
    factors, angles = np.array([0.3, -2.0]), np.array([0.5, 1.5])

    def circuit():
        qml.RY(angles, 0)
        return qml.expval(qml.s_prod(factors, Z(0)) + X(0))

    expected = factors * np.cos(angles) + np.sin(angles)
    assert qml.QNode(circuit, ours())() == pytest.approx(expected)


@pytest.mark.parametrize("measure", [qml.expval, qml.var])
@pytest.mark.parametrize(
    "make",
    [
        lambda: qml.commutator(X(0), Y(0)),
        lambda: qml.S(0),
        lambda: A @ B,
        lambda: torch.tensor(1.0, requires_grad=True) * (X(0) @ Y(0)),
    ],
)
def test_an_observable_that_is_not_hermitian_is_refused(measure, make):
    with qml.QueuingManager.stop_recording():
        observable = make()
    with pytest.raises(hq.InputError, match="not Hermitian"):
        run(lambda: None, measure=lambda: measure(observable))


@pytest.mark.parametrize(
    ("gate", "cause"),
    [
        (lambda x: qml.RX(1j * x[0], 0), "complex angle in RX"),
        (lambda x: qml.RX(x[:0], 0), "empty batch"),
        (lambda x: qml.adjoint(qml.AmplitudeEmbedding(x, [0, 1])), "amplitude of zero"),
        (lambda x: qml.FABLE(0 * x.reshape(2, 2), range(3)), "FABLE"),
        (lambda x: qml.Rot(*x[:3], 0) ** 0.3, "gradient of Rot"),
        (lambda x: qml.exp(sum(X(w) + Z(w) for w in range(9)), 1j * x), "batch in Exp"),
    ],
)
def test_refusals_name_their_cause(gate, cause):
    with pytest.raises(hq.InputError, match=cause):
        run(gate, torch.tensor([1.0, 0, 0, 0], requires_grad=True))


def noise_on(**widths):
    model = NoiseModel()
    for name, width in widths.items():
        model.add_all_qubit_quantum_error(depolarizing_error(0.2, width), name)
    return model


def test_a_simulator_as_backend_keeps_the_gates_that_have_errors():
    def returned(backend):
        circuit = lambda: (qml.H(0), qml.H(0), qml.expval(Z(0)))[2]  # noqa: E731
        return qml.QNode(circuit, ours(backend=backend))()

    assert returned(AerSimulator(noise_model=noise_on(h=1))) == pytest.approx(0.8**2)
    assert returned(BasicSimulator()) == pytest.approx(1)


@pytest.mark.parametrize(("name", "width"), [("cp", 2), ("iswap", 2), ("cswap", 3), ("unitary", 2)])
def test_noise_that_no_gate_would_meet_is_refused(name, width):
    with pytest.raises(hq.InputError, match=f"Noise on .*{name}"):
        ours(noise_model=noise_on(cx=2, **{name: width}))


def against_differences(circuit, device, reference, at):
    """Compare values and slopes with central differences, which lose no gradient."""
    values, slopes = value_and_gradient(circuit, device, at)
    exact = qml.QNode(circuit, reference)
    mix = np.cos(np.arange(len(values)))
    steps = 1e-5 * np.eye(len(at))
    expected = [mix @ np.ravel(exact(at + h) - exact(at - h)) / 2e-5 for h in steps]
    assert values == pytest.approx(np.ravel(exact(at)), abs=1e-8)
    assert slopes == pytest.approx(expected, abs=1e-7)


ODD_DECOMPOSITIONS = {
    "FlipSign": lambda a: qml.FlipSign([0], [2]),
    "no controls": lambda a: qml.ops.op_math.ControlledOp(qml.RY(a[0], 1), []),
    "Grover": lambda a: qml.Reflection(qml.H(0), a[0], reflection_wires=[0]),
    "power": lambda a: qml.pow(qml.evolve(Y(0) @ Z(1), a[0]), 3),
    "root": lambda a: qml.pow(qml.exp(X(1), 0.2j), 0.5),
    "evolution": lambda a: qml.evolve(0.3 * X(0) @ Y(1) + Z(1) + X(1) - 0.4 * Y(3), a[0] * a[1]),
    "exponential": lambda a: qml.exp(1j * (X(0) + 2 * Z(0) @ Z(2)), a[1]),
    "controlled evolution": lambda a: qml.ctrl(qml.evolve(X(0) + Z(0) + qml.I(0), a[0]), 3),
    "single excitation": lambda a: qml.FermionicSingleExcitation(a[0], [3, 0, 1, 2]),
    "double excitation": lambda a: qml.FermionicDoubleExcitation(a[0], [3, 4, 0], [1, 5, 2]),
}


@pytest.mark.parametrize("name", ODD_DECOMPOSITIONS)
def test_gates_with_odd_decompositions(name):
    def gates(angles):
        qml.RY(angles[1], 4), qml.RX(angles[0], 5), ODD_DECOMPOSITIONS[name](angles)

    circuit = between_rotations(gates)
    against_differences(circuit, ours(), qml.device("default.qubit"), np.array([0.7, -0.4]))


@qml.transform
def overturned(tape):
    gates = [
        qml.RX(1.1 * op.data[0], op.wires) if op.name == "RX" else op for op in tape.operations
    ]
    return [tape.copy(operations=gates)], lambda results: results[0]


@pytest.mark.parametrize(
    "transform",
    [
        qml.transforms.merge_rotations,
        overturned,
        lambda device: qml.noise.insert(device, qml.RY, 0.2, position="all"),
        lambda device: overturned(qml.transforms.cancel_inverses(device)),
    ],
)
def test_a_transform_on_the_device_keeps_the_gradient_right(transform):
    def gates(angles):
        qml.H(1), qml.H(1), qml.RX(angles[0], 0), qml.RX(angles[1], 0)
        qml.BasicEntanglerLayers(qml.math.stack([angles]), [0, 1])

    devices = transform(ours()), transform(qml.device("default.qubit"))
    against_differences(between_rotations(gates), *devices, np.array([0.7, -0.4]))


def turn(angle):
    return torch.linalg.matrix_exp(angle * torch.tensor([[0, 1.0, 2], [-1, 0, 0], [-2, 0, 0]]))


@pytest.mark.parametrize(
    "gate",
    [
        lambda a: qml.BasisRotation([0, 1, 2], turn(a)),
        lambda a: qml.adjoint(qml.BasisRotation([3, 1, 2], turn(a))),
        lambda a: qml.BlockEncode(turn(a)[:2, :2] / 2, [0, 1]),
    ],
)
def test_a_gradient_that_a_decomposition_would_lose_is_refused(gate):
    with pytest.raises(hq.InputError, match="The gradient of"):
        run(gate, torch.tensor(0.3, requires_grad=True))
