"""Circuits whose gradients' shot noise is compared between two ways of drawing it."""

import numpy as np
import pennylane as qml
import pytest
import torch

X, Y, Z = qml.X, qml.Y, qml.Z
DRAWS = 6000
ENERGY = qml.Hamiltonian([0.7, -1.1, 0.5, 0.9, 3], [X(0) @ X(1), Z(1) @ Z(2), Y(2), Z(0), qml.I(0)])


def layers(angles):
    qml.AngleEmbedding(angles[..., :3], range(3), rotation="Y")
    qml.CNOT([0, 1]), qml.CNOT([1, 2])
    qml.RX(angles[..., 3], 2), qml.RX(2 * angles[..., 3], 0)


def four_terms(angles):
    qml.RY(angles[..., 0], 0), qml.H(2)
    qml.SingleExcitation(angles[..., 1], [0, 1]), qml.CRX(angles[..., 2], [2, 1])
    qml.DoubleExcitation(angles[..., 3], [0, 2, 1, 3])


def amplitudes(values):
    qml.AmplitudeEmbedding(values, [2, 0], normalize=True)
    qml.H(1), qml.CNOT([0, 1])


CASES = {
    "several groups": (layers, lambda: qml.expval(ENERGY), [0.4, 1.9, -0.8, 0.3], 200),
    "near an eigenstate": (layers, lambda: qml.expval(Z(0) + Z(2)), [0.02, -0.01, 0.03, 0.01], 200),
    "four terms": (four_terms, lambda: qml.expval(ENERGY), [1.2, 0.7, -0.5, 2.0], 200),
    "probabilities": (layers, lambda: qml.probs([2, 0]), [0.4, 1.9, -0.8, 0.3], (100, 400)),
    "a variance": (layers, lambda: qml.var(Z(0) + Z(1)), [0.4, 1.9, -0.8, 0.3], 200),
    "amplitudes": (amplitudes, lambda: qml.expval(ENERGY), [0.6, 0.0, -0.3, 0.9], 200),
}


def gradients(gates, measure, at, shots, device, draws=DRAWS):
    """Each row of a batch has shots of its own, so one call gives many draws."""
    angles = torch.tensor(at, dtype=torch.float64).repeat(draws, 1).requires_grad_()
    results = qml.QNode(lambda a: (gates(a), measure())[1], device, shots=shots)(angles)
    results = torch.column_stack(results if isinstance(results, tuple) else [results])
    (results @ torch.cos(torch.arange(results.shape[1]).double())).sum().backward()
    return angles.grad.numpy()


def assert_alike(normal, sampled):
    """The bounds are five standard errors."""
    spread, count = sampled.std(axis=0), len(sampled)
    assert (
        np.abs(normal.mean(axis=0) - sampled.mean(axis=0)) < 5 * spread * (2 / count) ** 0.5
    ).all()
    assert normal.std(axis=0) == pytest.approx(spread, rel=5 * (1.3 / count) ** 0.5)
    assert np.corrcoef(normal.T) == pytest.approx(
        np.corrcoef(sampled.T), abs=5 * (2 / count) ** 0.5
    )
