"""Four more tasks for the layerwise rule, each under another optimizer.

They are not held out: like all its other tasks, they were in view while the rule was chosen.
"""

from functools import partial

import numpy as np
import torch
from sklearn import datasets
from torch import nn
from torch.nn import functional as F
from torch.optim import SGD, Adagrad, AdamW, RMSprop

from benchmarks.tasks import Task, floats, mlp


def denoiser() -> Task:
    """Clean noisy copies of scikit-learn's digits with three convolutions, under AdamW."""
    clean = np.tile(datasets.load_digits().images[:, None] / 16, (2, 1, 1, 1))
    noisy = clean + 0.4 * np.random.default_rng(0).normal(size=clean.shape)

    def make_model() -> nn.Module:
        first, second, last = (
            nn.Conv2d(*ends, 3, padding=1) for ends in ((1, 12), (12, 12), (12, 1))
        )
        return nn.Sequential(first, nn.LeakyReLU(), second, nn.LeakyReLU(), last)

    return Task(make_model, F.mse_loss, floats(noisy), floats(clean), 400, 16, optimizer=AdamW)


def spirals() -> Task:
    """Separate three noisy spirals with a tanh network, under plain SGD."""
    rng = np.random.default_rng(0)
    arms, radii = np.arange(6000) % 3, rng.uniform(0.1, 1, 6000)
    turns = 2 * np.pi * arms / 3 + 5 * radii + 0.35 * rng.normal(size=6000)
    X = 2 * radii[:, None] * np.c_[np.cos(turns), np.sin(turns)]
    make_model = partial(mlp, 2, 40, 40, 3, activation=nn.Tanh)
    return Task(make_model, F.cross_entropy, floats(X), torch.tensor(arms), 700, optimizer=SGD)


def claims() -> Task:
    """Predict Poisson counts from three categories by their embeddings, under Adagrad."""
    rng = np.random.default_rng(0)
    codes = rng.integers(20, size=(10_000, 3)) + 20 * np.arange(3)
    a, b, c = rng.normal(size=60)[codes].T
    counts = floats(rng.poisson(np.exp(0.5 * a + 0.6 * np.tanh(b * c))))[:, None]

    def make_model() -> nn.Module:
        return nn.Sequential(nn.Embedding(60, 6), nn.Flatten(), *mlp(18, 48, 1))

    loss_fn = partial(F.poisson_nll_loss, full=True)
    return Task(make_model, loss_fn, torch.tensor(codes), counts, 600, 64, optimizer=Adagrad)


def diameters() -> Task:
    """Find the diameter of a set of eight points, by pooling over them, under RMSprop."""
    rng = np.random.default_rng(0)
    sets = floats(rng.normal(size=(5000, 8, 2)) * rng.uniform(0.3, 1, (5000, 1, 1)))

    class Pooled(nn.Module):
        def forward(self, points: torch.Tensor) -> torch.Tensor:
            return points.amax(dim=1)

    def make_model() -> nn.Module:
        return nn.Sequential(*mlp(2, 32, 32), Pooled(), *mlp(32, 32, 1))

    widest = torch.cdist(sets, sets).amax(dim=(1, 2))[:, None]
    return Task(make_model, F.l1_loss, sets, widest, 500, optimizer=RMSprop)


LATER = denoiser, spirals, claims, diameters
