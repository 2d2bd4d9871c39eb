"""Values and gradients without shots, against default.qubit."""

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse
import torch
from pennylane import numpy as pnp
from random_circuits import GATES, U4, WIRES, assert_like_default, circuit_of, ours

import hybridqml as hq

RNG = np.random.default_rng(0)
ANGLES, BATCH = RNG.normal(size=6), RNG.normal(size=(5, 3))
HERMITIAN = U4 + U4.conj().T


def on_both(function, *arguments, wires=None):
    devices = ours(wires), qml.device("default.qubit", wires=wires)
    return [qml.QNode(function, device)(*arguments) for device in devices]


def check_circuit(gates):
    def measured(angles):
        gates(angles)
        hamiltonian = qml.X("a") @ qml.Y(0) - 0.5 * qml.Z(3) @ qml.Z("idle") + 2 * qml.Y(3) + 0.3
        return qml.expval(hamiltonian), qml.probs([0, "idle", "a"]), qml.var(qml.X(3) @ qml.Z(0))

    assert_like_default(measured, ANGLES, wires=WIRES)
    found, expected = on_both(lambda: (gates(ANGLES), qml.state())[1], wires=WIRES)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", GATES)
def test_every_gate(name):
    check_circuit(circuit_of([name, name], seed=0))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_circuits(seed):
    check_circuit(circuit_of(np.random.default_rng(seed).choice(list(GATES), 10), seed))


MEASUREMENTS = {
    "Hermitian": lambda: qml.expval(qml.Hermitian(HERMITIAN, [2, 0])),
    "its variance": lambda: qml.var(qml.Hermitian(HERMITIAN, [2, 0])),
    "Hadamard": lambda: qml.var(qml.H(1) @ qml.Y(0)),
    "Projector": lambda: qml.expval(qml.Projector([1, 0], [2, 1])),
    "state projector": lambda: qml.expval(qml.Projector(U4[0], [0, 2])),
    "mixed sum": lambda: qml.expval(2 * qml.Hermitian(HERMITIAN, [1, 0]) @ qml.X(2) - qml.Y(0)),
    "variance of a sum": lambda: qml.var(qml.X(2) + 0.5 * qml.Z(2) @ qml.Y(0) + qml.Z(1)),
    "of a commuting sum": lambda: qml.var(3 * qml.X(2) + qml.Y(0) - 0.2 * qml.Z(1)),
    "of a scaled word": lambda: qml.var(-2 * qml.X(2) @ qml.I(1) @ qml.Y(0)),
    "a constant": lambda: [qml.expval(3 * qml.I(0)), qml.var(qml.I(1)), qml.expval(qml.X(0))],
    "sparse": lambda: qml.expval(qml.Hermitian(HERMITIAN, [1, 2]) + 0 * qml.X(0)),
    "rotated probabilities": lambda: qml.probs(op=qml.Y(2) @ qml.X(0)),
    "all probabilities": qml.probs,
    "many": lambda: [qml.expval(kind(w)) for kind in (qml.X, qml.Y, qml.Z) for w in range(3)],
}


def layers(inputs, weights):
    qml.AngleEmbedding(inputs, range(3), rotation="Y")
    qml.StronglyEntanglingLayers(weights.reshape(1, 3, 3), range(3))
    qml.CRX(inputs[..., 0] * weights[0], [2, 0])


@pytest.mark.parametrize("inputs", [BATCH, BATCH[:1], BATCH[0]], ids=["batch", "one", "none"])
@pytest.mark.parametrize("name", MEASUREMENTS)
def test_measurements_with_batches(name, inputs):
    weights = np.linspace(-1, 2, 9)
    assert_like_default(lambda *both: (layers(*both), MEASUREMENTS[name]())[1], inputs, weights)


def test_a_sparse_hamiltonian():
    def circuit(kind, matrix):
        layers(BATCH, np.arange(9.0))
        return qml.expval(kind(matrix, [2, 0]))

    found = qml.QNode(circuit, ours())(qml.SparseHamiltonian, scipy.sparse.csr_matrix(HERMITIAN))
    assert found == pytest.approx(on_both(circuit, qml.Hermitian, HERMITIAN)[1])


@pytest.mark.parametrize("wires", [None, [2, 5, 0, 1]])
def test_states_and_what_follows_from_them(wires):
    def circuit():
        qml.PhaseShift(BATCH[:, 1], 2)
        layers(BATCH, np.arange(9.0))
        return qml.state(), qml.density_matrix([2, 0]), qml.vn_entropy(2), qml.mutual_info(0, 1)

    for found, expected in zip(*on_both(circuit, wires=wires), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


OBSERVABLES = {
    "Hamiltonian": lambda c: qml.Hamiltonian(c, [qml.X(0), qml.Z(0) @ qml.Y(1), qml.I(0)]),
    "sum": lambda c: c[0] * qml.X(0) + c[1] * (qml.Z(0) + c[2] * qml.H(1)) @ qml.Y(2),
    "Hermitian": lambda c: qml.Hermitian(
        c[0] * torch.tensor(HERMITIAN) + c[1] * torch.diag(torch.arange(4.0)), [2, 0]
    ),
}


@pytest.mark.parametrize("coefficients", [[0.3, -1.2, 0.8], [0.0, 1.0, 0.0]], ids=["any", "zeros"])
@pytest.mark.parametrize("measure", [qml.expval, qml.var])
@pytest.mark.parametrize("name", OBSERVABLES)
def test_trainable_coefficients(name, measure, coefficients, device_name):
    def results(device, inputs, c):
        observable = OBSERVABLES[name](c)
        if device != "default.qubit":
            circuit = lambda: (layers(inputs, ANGLES.repeat(2)[:9]), measure(observable))[1]  # noqa: E731
            return qml.QNode(circuit, qml.device(device))()
        circuit = lambda: (layers(inputs, ANGLES.repeat(2)[:9]), qml.state())[1]  # noqa: E731
        states = qml.QNode(circuit, qml.device(device, wires=3))()
        moved = states @ qml.matrix(observable, wire_order=range(3)).to(states.dtype).T
        mean = (states.conj() * moved).sum(1).real
        return mean if measure is qml.expval else moved.abs().square().sum(1) - mean**2

    found = []
    for device in (device_name, "default.qubit"):
        arguments = [torch.tensor(np.array(a), requires_grad=True) for a in (BATCH, coefficients)]
        values = results(device, *arguments)
        slopes = torch.autograd.grad(values @ torch.arange(5.0).double(), arguments)
        found.append(torch.cat([values.detach(), slopes[0].ravel(), slopes[1]]))
    torch.testing.assert_close(*found, rtol=0, atol=1e-8)


STATES = {
    "zeros": [1.0, 0, 0, 0],
    "tiny": [1e-9, -1.0, 0, 1e-7],
    "batch": [[0.0, 0, 3, -4], [1, 2, -3, 4], [0, 1, 0, 0]],
    "padded": RNG.normal(size=(2, 3)),
    "complex": U4[:3] * [1, 0, 1, 2],
}


@pytest.mark.parametrize("name", STATES)
def test_amplitudes_of_data_have_gradients_even_at_zero(name):
    def gates(features, angles):
        qml.RX(angles[0], 1)
        qml.AmplitudeEmbedding(features, [2, 0], pad_with=0.0)
        qml.BasicEntanglerLayers(angles.reshape(2, 3), range(3))

    def reference(features, angles):  # default.qubit embeds amplitudes only at the start
        qml.AmplitudeEmbedding(features, [2, 0], pad_with=0.0)
        qml.RX(angles[0], 1)
        qml.BasicEntanglerLayers(angles.reshape(2, 3), range(3))

    def circuit(*both):
        (gates if len(calls) == 0 else reference)(*both)
        calls.append(1)
        return qml.expval(qml.Y(0) @ qml.X(2)), qml.probs([1, 2]), qml.var(qml.Z(2))

    calls = []
    assert_like_default(circuit, STATES[name], ANGLES)
    found, expected = on_both(lambda: (reference(STATES[name], ANGLES), qml.state())[1], wires=3)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_pennylane_numpy_has_the_same_gradients(device_name):
    constant = pnp.array(U4)  # marked trainable, as every such array is

    def circuit(inputs, weights, c, state):
        qml.StatePrep(state, [0, 1], normalize=True)
        layers(inputs, weights)
        qml.QubitUnitary(constant, [1, 2])
        return qml.expval(qml.Hamiltonian(c, [qml.X(0), qml.Z(1) @ qml.Z(2)])), qml.probs([1])

    arguments = list(map(pnp.array, (BATCH, np.linspace(0, 2, 9), [0.5, -2.0], U4[1])))
    found = []
    for name in (device_name, "default.qubit"):
        qnode = qml.QNode(circuit, qml.device(name))

        def outputs(*values, qnode=qnode):
            energies, probabilities = qnode(*values)
            return energies * probabilities[:, 0]

        found.append(qml.jacobian(outputs)(*arguments))
    for one, other in zip(*found, strict=True):
        np.testing.assert_allclose(one, other, rtol=0, atol=1e-8)


def test_rows_without_any_angle_or_with_matrices():
    matrices = np.stack([U4, U4.T, U4 @ U4])

    def unitaries(angle):
        qml.RY(angle, 0), qml.QubitUnitary(matrices, [0, 1])
        return qml.expval(qml.Z(1))

    assert_like_default(unitaries, 0.4)
    found = qml.QNode(lambda: (qml.X(0), qml.expval(qml.Z(0)))[1], ours())
    tapes = [qml.workflow.construct_tape(found)()] * 3
    assert qml.execute(tapes, ours()) == (-1, -1, -1)


def test_x_s_x_on_one_of_15_qubits():
    def circuit():
        qml.AngleEmbedding(np.arange(1.0, 16), range(15), rotation="Y")
        qml.Toffoli([0, 1, 2]), qml.X(0), qml.S(0), qml.X(0), qml.Toffoli([0, 1, 2]), qml.SX(0)
        return qml.probs([0, 2])

    np.testing.assert_allclose(*on_both(circuit), atol=1e-10)


@pytest.mark.parametrize("reset", [False, True])
def test_mid_circuit_measurements_are_deferred(reset):
    def circuit(angles):
        qml.RX(angles[0], 0), qml.RY(angles[1], 1)
        first, second = qml.measure(0, reset=reset), qml.measure(1)
        qml.cond(first, qml.RY)(angles[2], 1)
        qml.RX(angles[3], 0)
        return qml.probs([0, 1]), qml.expval(first + 2 * second), qml.probs(op=[second, first])

    expected = assert_like_default(circuit, ANGLES)[0]
    assert qml.QNode(circuit, ours(2))(ANGLES)[0] == pytest.approx(expected[:4])


def test_one_device_tells_apart_what_differs_only_in_its_settings():
    class Tilt(qml.operation.Operation):
        def __init__(self, angle, axis):
            self.axis = axis  # not among its hyperparameters
            super().__init__(angle, wires=0)

        def decomposition(self):
            return [self.axis(self.data[0], 0)]

    variants = [
        *(lambda w=w: qml.PauliRot(1.0, w, [0, 1]) for w in ("XY", "YX")),
        *(lambda v=v: qml.ctrl(qml.RX(1.0, 1), 0, control_values=v) for v in (0, 1)),
        *(lambda m=m: qml.QubitUnitary(m, [0, 1]) for m in (U4, U4.T)),
        *(lambda a=a: qml.RX(a, 0) for a in (1.0, 1 + 2 * np.pi)),
        *(lambda a=a: Tilt(1.0, a) for a in (qml.RX, qml.RY)),
        *(lambda b=b: qml.BasisState(np.array(b), [0, 1]) for b in ([0, 1], [1, 0])),
    ]
    devices = ours(2), qml.device("default.qubit", wires=2)
    for gate in variants:
        found, expected = (qml.QNode(lambda g=gate: (g(), qml.state())[1], d)() for d in devices)
        assert found == pytest.approx(expected)


def curved(x):
    qml.RX(x, 0), qml.CRY(2 * x, [0, 1])
    return qml.expval(qml.Z(0) + qml.X(1))


def test_a_second_derivative_is_refused_or_right():
    def second(device, **options):
        qnode, x = qml.QNode(curved, device, **options), torch.tensor(0.7).double().requires_grad_()
        return torch.autograd.grad(torch.autograd.grad(qnode(x), x, create_graph=True), x)[0].item()

    def by_autograd(**options):
        return qml.grad(qml.grad(qml.QNode(curved, ours(), **options)))(pnp.array(0.7))

    for attempt in (lambda: second(ours()), by_autograd):
        with pytest.raises(hq.InputError, match=r"second derivative.*max_diff=2"):
            attempt()
    expected = pytest.approx(second(qml.device("default.qubit")))
    assert second(ours(), max_diff=2) == expected
    assert by_autograd(max_diff=2) == expected


@pytest.mark.parametrize(
    "options",
    [
        {"diff_method": "parameter-shift"},
        {"diff_method": "parameter-shift", "gradient_kwargs": {"broadcast": True}},
        {
            "diff_method": "finite-diff",
            "gradient_kwargs": {"h": 1e-5, "strategy": "center", "approx_order": 2},
        },
        {"device_vjp": True},
        {"diff_method": "adjoint"},
    ],
    ids=str,
)
def test_other_ways_to_differentiate(options):
    assert_like_default(curved, 0.7, **options)


EXPONENTIALS = {
    "exp": lambda t: qml.exp(qml.X(0), -1j * t),
    "evolve": lambda t: qml.evolve(0.5 * (2 * qml.X(0)), t),
    "Trotter": lambda t: qml.TrotterProduct(qml.X(0) + 0.3 * qml.Z(1), t, n=2),
    "if measured": lambda t: qml.cond(qml.measure(1) == 0, qml.evolve)(qml.X(0), t),
}


@pytest.mark.parametrize("name", EXPONENTIALS)
def test_pennylanes_own_derivatives_of_an_exponential(name):
    def derivatives(count, **options):
        qnode = qml.QNode(
            lambda t: (EXPONENTIALS[name](t), qml.expval(qml.Z(0)))[1], ours(seed=0), **options
        )
        found = [qnode(time := torch.tensor(0.4, dtype=torch.float64, requires_grad=True))]
        for _ in range(count):
            found += torch.autograd.grad(found[-1], time, create_graph=count > 1)
        return [each.item() for each in found[1:]]

    slope, curvature = -2 * np.sin(0.8), -4 * np.cos(0.8)  # of cos 2t
    assert derivatives(2, max_diff=2) == pytest.approx([slope, curvature])
    assert derivatives(1, max_diff=2, shots=10_000) == pytest.approx([slope], abs=0.05)
    assert derivatives(1, diff_method="finite-diff") == pytest.approx([slope], abs=1e-5)


@pytest.mark.parametrize("options", [{"max_diff": 2}, {"diff_method": "finite-diff"}], ids=str)
def test_pennylanes_own_derivatives_after_a_random_result(options):
    def circuit(x):
        qml.H(1), qml.RY(0.9, 0)
        qml.cond(result := qml.measure(1), qml.CRY)(x[0], [0, 2])
        qml.cond(~result, qml.Rot)(x[1], x[0], 0.2, 0)
        return qml.expval(qml.Z(0) + qml.Z(2))

    tools, at = torch.autograd.functional, torch.tensor([0.4, 0.7], dtype=torch.float64)
    derive = tools.hessian if "max_diff" in options else tools.jacobian
    expected = derive(qml.QNode(circuit, qml.device("default.qubit")), at)
    found = derive(qml.QNode(circuit, ours(), **options), at)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-6)


def test_a_second_derivative_of_a_special_unitary_is_refused():
    qnode = qml.QNode(
        lambda x: (qml.SpecialUnitary(x, 0), qml.expval(qml.Z(0)))[1], ours(), max_diff=2
    )
    with pytest.raises(hq.InputError, match="second derivative of SpecialUnitary"):
        torch.autograd.functional.hessian(qnode, torch.ones(3, dtype=torch.float64))


@pytest.mark.slow
@pytest.mark.parametrize("name", GATES)
def test_every_gate_by_pennylanes_own_shifts(name):
    def measured(angles):
        qml.RY(angles[0], 0), circuit_of([name], seed=1)(angles)
        return qml.probs(WIRES)

    assert_like_default(measured, ANGLES, wires=WIRES, max_diff=2)


def backward(function, value=0.3):
    x = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    qml.QNode(function, ours())(x).real.sum().backward()


def exponential(x):
    return torch.linalg.matrix_exp(1j * x * torch.tensor(HERMITIAN))


@pytest.mark.parametrize(
    ("gate", "measure", "cause"),
    [
        (lambda x: qml.CRY(x, [0, 1]), lambda: qml.purity(0), "gradient of purity"),
        (lambda x: qml.QubitUnitary(exponential(x), [0, 1]), qml.probs, "QubitUnitary's matrix"),
        (lambda x: qml.ControlledQubitUnitary(exponential(x), range(3)), qml.probs, "'s matrix"),
        (lambda x: qml.evolve(x * qml.X(0) + qml.Z(0), 1), qml.probs, "Evolution"),
        (lambda x: qml.BitFlip(x, 0), qml.probs, "strength of BitFlip"),
        (lambda x: qml.measure(0, postselect=1), qml.probs, "postselected outcome never"),
        (lambda x: qml.measure(0, reset=True), qml.state, "mid-circuit"),
        (lambda x: qml.QubitUnitary(HERMITIAN, [0, 1]), qml.probs, "not unitary"),
        (lambda x: qml.StatePrep([1, 1], 0), qml.probs, "normalize=True"),
        (lambda x: qml.RX(x * np.nan, 0), qml.probs, "NaN.* in RX"),
        (lambda x: qml.RX(x, 0), qml.sample, "set_shots"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(gate, measure, cause):
    with pytest.raises(hq.InputError, match=cause):
        backward(lambda x: (gate(x), measure())[1])


def test_a_forward_tangent_is_not_dropped():
    with torch.autograd.forward_ad.dual_level():
        x = torch.autograd.forward_ad.make_dual(torch.tensor(0.3), torch.tensor(1.0))
        with pytest.raises(hq.InputError, match="forward-mode"):
            qml.QNode(curved, ours())(x)
