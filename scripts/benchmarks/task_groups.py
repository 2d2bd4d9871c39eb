"""The tasks of `QuantumLayerwiseLR` by what they test, with those that only one group needs."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pennylane as qml
import torch
from sklearn import datasets
from sklearn.preprocessing import scale
from torch import nn
from torch.nn import functional as F
from torch.optim import SGD, Adagrad, RMSprop

from benchmarks import tasks
from benchmarks.later_tasks import LATER
from benchmarks.tasks import Task, floats, mlp

SHOTS = 1000


def transfer() -> Task:
    """Tell the MNIST digits 5 to 9 apart, with a body trained on 0 to 4 under a fresh head."""
    images = tasks.cnn()
    X, y = images.X.flatten(1), images.y

    torch.manual_seed(0)
    trained = mlp(784, 64, 64, 5)
    optimizer = torch.optim.Adam(trained.parameters(), 3e-3)
    for rows in torch.randint(2500, (300, 32)):
        optimizer.zero_grad()
        F.cross_entropy(trained(X[y < 5][rows]), y[y < 5][rows]).backward()
        optimizer.step()

    def make_model() -> nn.Module:
        return nn.Sequential(*copy.deepcopy(trained[:-1]), nn.Linear(64, 5))

    return Task(make_model, F.cross_entropy, X[y >= 5], y[y >= 5] - 5, 150)


def badly_scaled() -> Task:
    """Fit Friedman's function with a first layer whose outputs are multiplied by 0.05."""

    class Damped(nn.Linear):
        def forward(self, inputs: torch.Tensor) -> torch.Tensor:
            return 0.05 * super().forward(inputs)

    def make_model() -> nn.Module:
        return nn.Sequential(Damped(10, 64), nn.Tanh(), *mlp(64, 64, 1))

    plain = tasks.friedman()
    return replace(plain, make_model=make_model, X=floats(scale(plain.X)), optimizer=SGD)


def long_regression() -> Task:
    """Fit Friedman's second function for 5,000 steps."""
    X, y = datasets.make_friedman2(20_000, noise=20, random_state=0)
    data = floats(scale(X)), floats(scale(y))[:, None]
    return Task(partial(mlp, 4, 32, 32, 1), F.mse_loss, *data, 5000)


def long_classification() -> Task:
    """Separate six classes of four clusters each, for 6,000 steps."""
    X, y = datasets.make_classification(
        60_000, 16, n_informative=10, n_classes=6, n_clusters_per_class=4, random_state=1
    )
    return Task(partial(mlp, 16, 48, 48, 6), F.cross_entropy, floats(X), torch.tensor(y), 6000)


def dressed_circuit() -> Task:
    """A circuit between linear layers, with shots, on Bowles et al.'s hidden manifold."""
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(600, 6))
    X = np.tanh(hidden @ rng.normal(size=(6, 3)) / 6**0.5 - rng.uniform(-1, 1, 3))
    scores = np.tanh(hidden @ rng.normal(size=(6, 6))) @ rng.normal(size=6)

    def circuit(inputs: torch.Tensor, weights: torch.Tensor) -> list:
        qml.AngleEmbedding(np.pi / 2 * inputs, range(3), "Y")
        qml.BasicEntanglerLayers(weights, range(3), qml.RY)
        return [qml.expval(qml.Z(wire)) for wire in range(3)]

    def make_model() -> nn.Module:
        layer = _with_shots(circuit, weights=(2, 3))
        return nn.Sequential(nn.Linear(3, 3), nn.Tanh(), layer, nn.Linear(3, 2))

    labels = torch.tensor(scores > np.median(scores)).long()
    return Task(make_model, F.cross_entropy, floats(scale(X)), labels, 100, 16)


def reuploading() -> Task:
    """A qubit that loads its scaled data four times, with shots, on Bowles et al.'s two curves."""
    rng = np.random.default_rng(0)
    phases = np.pi * rng.random((600, 1)) * np.arange(6)
    series, labels = rng.random((12, 3)), np.arange(600) % 2
    X = np.c_[np.cos(phases), np.sin(phases)] @ series / np.linalg.norm(series)
    X += 0.1 * labels[:, None] + 0.01 * rng.normal(size=X.shape)

    def circuit(inputs: torch.Tensor, scales: torch.Tensor, shifts: torch.Tensor) -> list:
        for factor, shift in zip(scales / (2 * np.pi), shifts, strict=True):
            qml.Rot(*(factor * inputs + shift).unbind(-1), 0)
        return [qml.expval(qml.Z(0))]

    make_model = partial(_with_shots, circuit, scales=(4, 3), shifts=(4, 3))
    return Task(
        make_model, F.mse_loss, floats(scale(X)), floats(2.0 * labels - 1)[:, None], 100, 16
    )


def oscillators() -> Task:
    """Tell a damped oscillator's frequency and decay from 24 noisy samples, with an LSTM."""
    rng = np.random.default_rng(0)
    truth, times = rng.uniform([1, 0], [4, 1], (4000, 2)), np.linspace(0, 3, 24)
    waves = np.exp(-truth[:, 1:] * times) * np.cos(truth[:, :1] * times + rng.random((4000, 1)))

    class Reader(nn.LSTM):
        def forward(self, inputs: torch.Tensor) -> torch.Tensor:
            return super().forward(inputs)[0].mean(dim=1)

    def make_model() -> nn.Module:
        return nn.Sequential(Reader(1, 24, batch_first=True), nn.Linear(24, 2))

    X = floats(waves + 0.1 * rng.normal(size=waves.shape))[..., None]
    return Task(make_model, F.mse_loss, X, floats(scale(truth)), 500)


def multilabel() -> Task:
    """Give documents any of eight labels from their word counts, under SGD with momentum."""
    X, y = datasets.make_multilabel_classification(8000, 40, n_classes=8, random_state=0)
    loss_fn, kind = F.binary_cross_entropy_with_logits, partial(SGD, momentum=0.9)
    return Task(
        partial(mlp, 40, 64, 8), loss_fn, floats(X), floats(y), 600, rate=0.1, optimizer=kind
    )


def impedance() -> Task:
    """Fit Friedman's third function, a circuit's phase shift, with GELU under RMSprop."""
    X, y = datasets.make_friedman3(5000, noise=0.05, random_state=0)
    make_model = partial(mlp, 4, 48, 48, 1, activation=nn.GELU)
    data = floats(scale(X)), floats(scale(y))[:, None]
    return Task(make_model, F.mse_loss, *data, 800, optimizer=RMSprop)


def _with_shots(circuit: Callable, **shapes: tuple[int, ...]) -> nn.Module:
    device = qml.device("hybridqml.aer", seed=int(torch.randint(2**31, ())))
    return qml.qnn.TorchLayer(qml.QNode(circuit, device, shots=SHOTS), shapes)


def _named(*makers: Callable[[], Task]) -> dict[str, Callable[[], Task]]:
    return {make.__name__: make for make in makers}


def _under(kind: type, *makers: Callable[[], Task]) -> dict[str, Callable[[], Task]]:
    return {
        f"{make.__name__}, {kind.__name__}": lambda make=make: replace(make(), optimizer=kind)
        for make in makers
    }


_QUICK = tasks.digits, tasks.friedman, tasks.autoencoder, tasks.forecast
GROUPS = {
    "Adam": _named(*tasks.WITH_ADAM),
    **{kind.__name__: _under(kind, *_QUICK) for kind in (SGD, RMSprop, Adagrad)},
    "uneven layers": _named(transfer, badly_scaled)
    | _under(SGD, tasks.torch_layer, tasks.next_word),
    "long runs": _named(long_regression, long_classification),
    "circuits with shots": _named(dressed_circuit, reuploading),
    "others": _named(oscillators, multilabel, impedance),
    "four optimizers": _named(*LATER),
}
SLOW = {"fine_tuning", "transformer", *GROUPS["long runs"], *GROUPS["circuits with shots"]}
