"""Starting weights for a single layer, from its least-squares solution by HHL.

With inputs and weights as ±1, a neuron thresholds a linear function. Section 2.5.4 of Hoffnagle
(2023) proposes SWAP tests between HHL's solution and fixed states, to narrow the search for it.

The thesis leaves open which states to test against and how to narrow the search, so those two
choices are ours.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hybridqml._inputs import Array
from hybridqml._progress import progress_bar
from hybridqml.backend import Backend
from hybridqml.errors import InputError
from hybridqml.linalg.hhl.solver import HHL
from hybridqml.qbnn.wiring import Layers

STARTS = ("lstsq", "swap")

_RIDGE = 1.0  # a ±1 input's largest variance. Without it, rare inputs get the largest weights
_TOL = 1e-2  # only signs and a ranking are used


def check_start(neurons: Layers, start: str) -> None:
    """Refuse a network that is not a linear classifier."""
    if len(neurons) > 1 or any(neuron.activation is not None for neuron in neurons[0]):
        raise InputError(
            f"The start {start!r} fits a linear function, so it needs a single layer of threshold "
            "neurons. Leave it out."
        )


def measured_start(
    neurons: Layers, X: Array, y: Array, start: str, backend: Backend
) -> tuple[Array, Array]:
    """Return the starting weights, and the indices of those that are left to search."""
    weights, unsure = [], []
    for neuron, labels in zip(neurons[0], y.T, strict=True):
        inputs = X[:, neuron.inputs]
        varies = inputs.any(axis=0) & ~inputs.all(axis=0)
        solution = np.zeros(inputs.shape[1])
        solution[varies] = _fit(inputs[:, varies], labels, start, backend)
        bits = solution < 0
        # Constant inputs are the neuron's only bias. They start by cancelling in pairs.
        bits[~varies] = inputs[0, ~varies] ^ (np.arange((~varies).sum()) % 2 == 1)
        weights.append(bits)
        weakest = np.argsort(np.abs(solution), kind="stable")[: (len(bits) + 1) // 2]
        unsure.append(neuron.weights.start + weakest)
    every = np.concatenate(weights).astype(np.int64)
    return every, np.sort(np.concatenate(unsure)) if start == "swap" else np.arange(len(every))


def _fit(inputs: Array, labels: Array, start: str, backend: Backend) -> Array:
    """Return a positive multiple of the ridge regression's coefficients."""
    centred, targets = 2 * (inputs - inputs.mean(axis=0)), 2 * (labels - labels.mean())
    rhs = centred.T @ targets / len(labels)
    if np.allclose(rhs, 0, atol=1e-12):
        return np.zeros(len(rhs))
    matrix = centred.T @ centred / len(labels) + _RIDGE * np.eye(len(rhs))
    if start == "lstsq":
        return HHL(matrix, tol=_TOL, backend=backend, amplify=True).solve(rhs).x.numpy()
    return _by_swap_tests(matrix, rhs, backend)


def _by_swap_tests(matrix: Array, rhs: Array, backend: Backend) -> Array:
    """Test the solution x against (|a⟩ ± |i⟩) / √2, whose fidelities differ by 2 x_a x_i.

    A SWAP test sees no signs, so the system gets one more unknown, a, that is positive.
    """
    anchor = np.linalg.norm(rhs) ** 3 / (rhs @ matrix @ rhs)  # of the order of ‖x‖
    solver = HHL(scipy.linalg.block_diag(matrix, 1), tol=_TOL, backend=backend, amplify=True)

    def fidelity(state: Array) -> float:
        distance = solver.distance(np.append(rhs, anchor), np.append(state, 1))
        return (1 - float(distance) ** 2 / 2) ** 2

    with progress_bar("SWAP tests", len(rhs), "weight", np.eye(len(rhs))) as states:
        return np.array([fidelity(state) - fidelity(-state) for state in states])
