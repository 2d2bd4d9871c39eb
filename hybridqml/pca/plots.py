"""Figures for quantum PCA."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from hybridqml._inputs import Array, ArrayLike
from hybridqml._plotting import new_figure
from hybridqml.pca.labels import checked_labels, scatter_labelled

_MOST_POINTS = 20_000


def plot_histogram(bins: Array | None, probabilities: Array, variances: Array) -> Figure:
    """Return the figure of `QuantumPCA.plot_histogram`."""
    figure, axes = new_figure()
    if bins is None:
        axes.bar(["0", "1"], probabilities)
        axes.set(xlabel="outcome of the SWAP test", ylabel="probability")
        return figure
    resolved = variances[variances > 0]
    floor = resolved.min() / bins[-1] / 1e4
    shown = probabilities > floor
    axes.vlines(bins[shown], floor, probabilities[shown], label="clock readings")
    top = np.full(len(resolved), 2 * probabilities.max())
    axes.plot(resolved, top, "v", color="C3", label="measured variances")
    axes.set(yscale="log", ylim=(floor, None), xlabel="variance", ylabel="probability")
    if resolved.max() > 20 * resolved.min():
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(resolved.min())))
    axes.set_xlim(left=0)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def plot_projection(coordinates: Array, shares: list[float], labels: ArrayLike | None) -> Figure:
    """Return the figure of `QuantumPCA.plot_projection`."""
    figure, axes = new_figure(size=(6.5, 4.5))
    rows = np.arange(0, len(coordinates), len(coordinates) // _MOST_POINTS + 1)
    x, y = coordinates[rows, 0], coordinates[rows, 1] if len(shares) > 1 else rows
    names = [f"component {index + 1} ({share:.1%})" for index, share in enumerate(shares)]
    axes.set(xlabel=names[0], ylabel=names[1] if len(shares) > 1 else "row")
    if labels is None:
        axes.scatter(x, y, s=12)
    else:
        labels = checked_labels(labels, len(coordinates))
        scatter_labelled(axes, np.column_stack([x, y]), labels.iloc[rows])
    return figure
