"""Seeded circuits over PennyLane's gates, and their values and gradients on any device."""

from functools import partial

import numpy as np
import pennylane as qml
import torch
from scipy.stats import unitary_group

UNDER_TEST = "hybridqml.qubit"


def ours(wires=None, **options):
    """Return the device under test."""
    return qml.device(UNDER_TEST, wires=wires, **options)


def _plain(kind):
    if kind.num_wires is None or not isinstance(kind.num_params, int):
        return None
    return kind.num_params, kind.num_wires, lambda angles, wires: kind(*angles, wires=wires)


def _one_angle(make, wires):
    return 1, wires, lambda angles, on: make(angles[0], on)


NAMES = """X Y Z H S T SX CNOT CY CZ CH SWAP ISWAP SISWAP ECR CSWAP Toffoli CCZ RX RY RZ PhaseShift
Rot U1 U2 U3 CRX CRY CRZ CRot ControlledPhaseShift CPhaseShift00 CPhaseShift01 CPhaseShift10 IsingXX
IsingYY IsingZZ IsingXY PSWAP SingleExcitation SingleExcitationPlus SingleExcitationMinus
DoubleExcitation DoubleExcitationPlus DoubleExcitationMinus OrbitalRotation FermionicSWAP QubitCarry
QubitSum""".split()  # noqa: SIM905
U2, U4 = (unitary_group.rvs(size, random_state=0) for size in (2, 4))

# Each has its number of angles, its number of wires, and a function of both.
GATES = {name: _plain(getattr(qml, name)) for name in NAMES} | {
    "Identity": (0, 2, lambda _, w: qml.Identity(w)),
    "Barrier": (0, 2, lambda _, w: qml.Barrier(w)),
    "QubitUnitary": (0, 2, lambda _, w: qml.QubitUnitary(U4, w)),
    "diag(i, 1)": (0, 1, lambda _, w: qml.QubitUnitary(np.diag([1j, 1]), w)),
    "ControlledQubitUnitary": (0, 3, lambda _, w: qml.ControlledQubitUnitary(U2, w)),
    "Diagonal": (0, 2, lambda _, w: qml.DiagonalQubitUnitary(np.exp(1j * np.arange(4)), w)),
    "MultiControlledX": (0, 4, lambda _, w: qml.MultiControlledX(w, [0, 1, 0])),
    "QFT": (0, 3, lambda _, w: qml.QFT(w)),
    "Adjoint(SX)": (0, 1, lambda _, w: qml.adjoint(qml.SX(w))),
    "Pow(X)": (0, 1, lambda _, w: qml.X(w) ** 0.3),
    "GlobalPhase": _one_angle(lambda a, w: qml.GlobalPhase(a), 1),
    "MultiRZ": _one_angle(qml.MultiRZ, 3),
    "PauliRot XYZ": _one_angle(lambda a, w: qml.PauliRot(a, "XYZ", w), 3),
    "PauliRot YIX": _one_angle(lambda a, w: qml.PauliRot(a, "YIX", w), 3),
    "PauliRot II": _one_angle(lambda a, w: qml.PauliRot(a, "II", w), 2),
    "PCPhase": _one_angle(lambda a, w: qml.PCPhase(a, 3, w), 2),
    "Adjoint(CRY)": _one_angle(lambda a, w: qml.adjoint(qml.CRY(a, w)), 2),
    "Pow(RX)": _one_angle(lambda a, w: qml.RX(a, w) ** 3, 1),
    "evolve": _one_angle(lambda a, w: qml.evolve(0.7 * qml.X(w[0]) @ qml.Y(w[1]), a), 2),
    "C(GlobalPhase)": _one_angle(lambda a, w: qml.ctrl(qml.GlobalPhase(a), w), 2),
    "C(IsingXX)": _one_angle(lambda a, w: qml.ctrl(qml.IsingXX(a, w[1:]), w[0]), 3),
    "C(Rot)": (3, 3, lambda a, w: qml.ctrl(qml.Rot(*a, w[2]), w[:2])),
    "SpecialUnitary": (3, 1, lambda a, w: qml.SpecialUnitary(qml.math.stack(a), w)),
}


def _controlled(kind, values, angle, wires):
    return qml.ctrl(kind(angle, wires[-1]), wires[:-1], control_values=values)


for _kind in (qml.RX, qml.RY, qml.RZ, qml.PhaseShift):
    for _values in ([0], [1, 1], [1, 0, 1]):
        GATES[f"C({_kind.__name__}) on {_values}"] = _one_angle(
            partial(_controlled, _kind, _values), len(_values) + 1
        )

WIRES = ["a", 3, "idle", 0, "b"]
ACTIVE = [wire for wire in WIRES if wire != "idle"]


def circuit_of(names, seed):
    """Return gates between layers of rotations, as a function of six shared and scaled angles."""

    def gates(angles):
        rng = np.random.default_rng(seed)
        for wire in ACTIVE:
            qml.Rot(*rng.normal(size=3), [wire])
        for name in names:
            count, width, make = GATES[name]
            chosen = [rng.uniform(-3, 3) * angles[index] for index in rng.integers(6, size=count)]
            make(chosen, [ACTIVE[index] for index in rng.permutation(4)[:width]])
        for wire in ACTIVE:
            qml.RY(rng.normal(), [wire])

    return gates


def value_and_gradient(function, device, *arguments, copies=1, **options):
    """Return a QNode's results in one vector, and each argument's gradient of a fixed mix."""
    arguments = [torch.tensor(each, requires_grad=True) for each in map(np.asarray, arguments)]
    if isinstance(device, str):
        device = qml.device(device, wires=options.pop("wires", None))
    leaves = qml.pytrees.flatten(qml.QNode(function, device, **options)(*arguments))[0]
    values = torch.cat([torch.as_tensor(leaf).reshape(-1) for leaf in leaves * copies])
    loss = values @ torch.cos(torch.arange(len(values), dtype=values.dtype))
    if loss.requires_grad:
        loss.backward()
    slopes = [torch.zeros_like(a) if a.grad is None else a.grad for a in arguments]
    return values.detach().numpy(), np.concatenate([each.numpy().ravel() for each in slopes])


def assert_like_default(function, *arguments, wires=None, **options):
    """Compare values and gradients with those of backpropagation on default.qubit."""
    found = value_and_gradient(function, ours(wires), *arguments, **options)
    expected = value_and_gradient(function, "default.qubit", *arguments, wires=wires)
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=0, atol=1e-8)
    return found


INPUTS, WEIGHTS = np.random.default_rng(0).normal(size=(2, 2, 3))


def classifier(inputs, weights):
    qml.AngleEmbedding(inputs, range(3))
    qml.BasicEntanglerLayers(weights, range(3))
    return [qml.expval(qml.Z(wire)) for wire in range(3)]


def model_on(device, shots=1000):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layer = qml.qnn.TorchLayer(qml.QNode(classifier, device, shots=shots), {"weights": (2, 3)})
        return torch.nn.Sequential(torch.nn.Linear(2, 3), layer, torch.nn.Linear(3, 1))


def gradient_of(model, rows=8):
    loss = model(torch.linspace(-2, 2, 2 * rows).reshape(rows, 2)).square().mean()
    return torch.cat([each.ravel() for each in torch.autograd.grad(loss, model.parameters())])
