"""Reference problems, and a plain training loop for them."""

import json
from functools import cache, partial
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit_aer.noise import NoiseModel, depolarizing_error
from sklearn import datasets

import hybridqml as hq
from hybridqml.backend.aer import DirectAerDevice

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "tests" / "samples"

# From Hoffnagle (2023).
IDEAL_A = np.array([[15, 9, 5, -3], [9, 15, 3, -5], [5, 3, 15, -9], [-3, -5, -9, 15]]) / 4
IDEAL_B = np.array([3, 2, 1, 0]) / 2
IRIS_A = np.array(
    [[5.2, 6.6, 5.8, 6.3], [2.7, 2.9, 2.8, 2.9], [3.9, 4.6, 5.1, 5.6], [1.4, 1.3, 2.4, 1.8]]
)
IRIS_B = np.array([1.0, 1, 2, 2])


@cache
def regression(name):
    """Return X and y in float32, and whether the model has a bias."""
    if name.startswith("thesis"):
        X, y = (IDEAL_A, IDEAL_B) if name == "thesis-ideal" else (IRIS_A, IRIS_B)
    else:
        X, y = getattr(datasets, f"load_{name.removesuffix('-raw')}")(return_X_y=True)
        X = X[:, X.std(axis=0) > 0]
        if not name.endswith("raw"):
            X = (X - X.mean(axis=0)) / X.std(axis=0)
    X, y = (torch.tensor(array, dtype=torch.float32).contiguous() for array in (X, y[:, None]))
    return X, y, not name.startswith("thesis")


def zero_model(features, outputs=1, bias=True, dtype=torch.float32):
    model = torch.nn.Linear(features, outputs, bias=bias, dtype=dtype)
    for tensor in model.parameters():
        torch.nn.init.zeros_(tensor)
    return model


def weights_of(model):
    """Return one column per output, with the bias last."""
    parts = [model.weight.T, *([] if model.bias is None else [model.bias[None]])]
    return torch.cat(parts).detach().double().numpy()


def design_matrix(X, bias=True):
    X = np.asarray(X).astype(float)
    return np.column_stack([X, np.ones(len(X))]) if bias else X


def gap_function(X, y, bias=True):
    """Return a function from a model to its loss gap, as a share of the gap at zero weights."""
    design = design_matrix(X, bias)
    best = np.linalg.lstsq(design, np.asarray(y).astype(float), rcond=1e-7)[0]
    start = ((design @ best) ** 2).sum()
    return lambda model: ((design @ (weights_of(model) - best)) ** 2).sum() / start


def take_step(model, optimizer, scheduler, X, y, loss_fn=torch.nn.functional.mse_loss):
    optimizer.zero_grad()
    loss_fn(model(X), y).backward()
    optimizer.step()
    if scheduler is not None:
        scheduler.step()


def steps_to_target(model, optimizer, scheduler, X, y, limit, batch_size=None, seed=0):
    """Return the steps until the gap is a millionth of its start, or None."""
    gap, rng = gap_function(X, y, model.bias is not None), np.random.default_rng(seed)
    for step in range(1, limit + 1):
        rows = rng.choice(len(X), batch_size, replace=False) if batch_size else slice(None)
        take_step(model, optimizer, scheduler, X[rows], y[rows])
        if gap(model) <= 1e-6:
            return step
    return None


def matrix_with(singular_values, rng, rows=None, is_complex=False):
    """Return a random matrix with the given singular values."""
    size = len(singular_values)

    def basis(height):
        draw = rng.normal(size=(height, size))
        return np.linalg.qr(draw + 1j * rng.normal(size=draw.shape) if is_complex else draw)[0]

    return basis(rows or size) * singular_values @ basis(size).conj().T


def relative_error(x, reference):
    return np.linalg.norm(np.asarray(x) - reference) / np.linalg.norm(reference)


def cases(task):
    """Return inputs from other projects' reports, each with its source and recomputed answer."""
    entries = json.loads((SAMPLES / f"{task}_cases.json").read_text())
    return [pytest.param(entry, id=entry["id"]) for entry in entries]


def numbers(nested):
    """Return a case's array, whose complex entries are written as strings."""
    return np.real_if_close(np.vectorize(complex)(np.array(nested, dtype=object)))


def full_circuits(**options):
    """Return a qiskit.aer backend that takes no shortcut, as for any user's device."""
    return hq.Backend(DirectAerDevice, **options)


def noisy(level, seed=0, shots=100_000):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(level, 2), ["cx"])
    return hq.Backend(shots=shots, seed=seed, noise_model=model)


def _weights_as_angles(model):
    for wire, angle in enumerate(torch.cat([model.weight.ravel(), model.bias])):
        qml.RY(angle, wire)
    return qml.probs()


def state_of(model):
    """Return a QNode with a model's weights for angles. The overlap rule ignores the loss."""
    return qml.QNode(partial(_weights_as_angles, model), qml.device("default.qubit"))
