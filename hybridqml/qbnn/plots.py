"""Figures for binary networks."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from hybridqml._inputs import Array, ArrayLike, as_array, qubits_for, whole_number
from hybridqml._plotting import literal, new_figure
from hybridqml.errors import InputError
from hybridqml.qbnn.wiring import Neuron

_LABELLED_STRINGS = 32
_LISTED_STRINGS = 12
_DRAWN_LINES = 4096
_DRAWN_NEURONS, _PER_ROW = 32, 8
_DRAWN_CLASSES, _LISTED_INPUTS, _NAMED_PIXELS, _NAME_LENGTH = 30, 200, 16, 32
_COLOURS = ListedColormap(["C0", "0.92"]).with_extremes(bad="white")
_KEY = "Blue: weight 0, so a 1 counts. Grey: weight 1, so a 0 counts."


def plot_probabilities(probabilities: ArrayLike) -> Figure:
    """Plot the result of `GroverTrainer.probabilities`, with the likeliest strings named."""
    values = as_array(probabilities, "probabilities", (1,))
    bits = qubits_for(len(values))
    if len(values) != 2**bits:
        raise InputError(f"There are {len(values)} probabilities. Pass one per weight string, 2^W.")
    if len(values) <= _LABELLED_STRINGS:
        figure, axes = new_figure()
        axes.bar([f"{index:0{bits}b}" for index in range(len(values))], values)
        axes.tick_params(axis="x", rotation=90 if bits > 3 else 0)
        axes.set(xlabel="weight string", ylabel="probability")
        return figure

    figure, (overview, listing) = new_figure(columns=2)
    # Bars thinner than a pixel vanish, so each line shows the highest of its strings.
    highest = values.reshape(min(len(values), _DRAWN_LINES), -1).max(axis=1)
    positions = np.arange(len(highest)) * (len(values) // len(highest))
    raised = highest > 1.5 / len(values)
    overview.vlines(positions[~raised], 0, highest[~raised], color="0.7")
    overview.vlines(positions[raised], 0, highest[raised], color="C0")
    overview.plot(positions[raised], highest[raised], ".", color="C0")
    overview.set(xlabel="weight string, as a number", ylabel="probability", ylim=(0, None))
    top = np.argsort(-values.round(12), kind="stable")[:_LISTED_STRINGS][::-1]
    above = values > 1.5 / len(values)
    listing.barh(
        [f"{i:0{bits}b}" for i in top], values[top], color=np.where(above[top], "C0", "0.7")
    )
    listing.tick_params(axis="y", labelfontfamily="monospace")
    listing.set(xlabel="probability", title=f"The likeliest ({above.sum():,} are amplified)")
    return figure


def plot_confusion(names: Sequence[str], counts: Array, commonest_accuracy: float) -> Figure:
    """Plot the rows by true and predicted class."""
    title = f"Accuracy {counts.trace() / counts.sum():.1%} on {counts.sum():,} rows"
    if not math.isnan(commonest_accuracy):
        title += f"\nAlways the commonest class: {commonest_accuracy:.1%}"
    if len(names) > _DRAWN_CLASSES:
        title += f"\nThe {_DRAWN_CLASSES} largest of {len(names):,} classes"
        kept = np.sort(np.argsort(-counts.sum(axis=1), kind="stable")[:_DRAWN_CLASSES])
        names, counts = [names[index] for index in kept], counts[np.ix_(kept, kept)]
    labels = [_label(name) for name in names]
    longest = max(map(len, labels))
    side = max(3.6, 1.5 + 0.45 * len(names)) + 0.08 * longest
    figure, axes = new_figure(size=(side + 0.4, side + 0.2))
    axes.imshow(counts, cmap="Blues", vmin=0)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if count > counts.max() / 2 else "black"
        axes.text(column, row, f"{count:,}", ha="center", va="center", color=colour)
    is_crowded = longest * len(names) > 30 and longest > 3
    axes.set_xticks(range(len(names)), labels, rotation=90 if is_crowded else 0)
    axes.set_yticks(range(len(names)), labels)
    axes.set(xlabel="predicted class", ylabel="true class")
    axes.set_title(title, size="medium")
    return figure


def plot_weights(
    layer: list[Neuron],
    weights: Array,
    inputs: int,
    shape: tuple[int, int] | None,
    names: Sequence[str] | None = None,
) -> Figure:
    """Return the figure of `BinaryNetwork.plot_weights`."""
    side = math.isqrt(inputs)
    if shape is None and names is not None and inputs <= _LISTED_INPUTS:
        are_numbered = len({re.sub(r"\d+", "", name) for name in names}) == 1
        if not (are_numbered and side**2 == inputs):
            return _named_weights(layer, weights, names)
    if shape is None:
        shape = (side, side) if side**2 == inputs else (1, inputs)
    if np.shape(shape) != (2,) or math.prod(whole_number(n, "shape") for n in shape) != inputs:
        raise InputError(f"shape must be rows and columns for {inputs} inputs, not {shape!r}.")
    drawn = layer[:_DRAWN_NEURONS]
    rows, columns = math.ceil(len(drawn) / _PER_ROW), min(len(drawn), _PER_ROW)
    figure, _ = new_figure(rows, columns, size=(max(2 * columns, 5), 0.5 + 2.2 * rows))
    for index, (panel, neuron) in enumerate(zip(figure.axes, drawn, strict=False)):
        image = _spread(neuron, weights, inputs).reshape(shape)
        panel.imshow(image, cmap=_COLOURS, vmin=0, vmax=1)
        for place, name in enumerate(names if names and inputs <= _NAMED_PIXELS else ()):
            row, column = divmod(place, shape[1])
            panel.text(column, row, _label(name), ha="center", va="center", size="x-small")
        panel.set_title(
            f"neuron {index} of {len(layer)}" if len(layer) > len(drawn) else f"neuron {index}"
        )
    for panel in figure.axes:
        panel.set_axis_off()
    figure.supxlabel(_KEY, size="small")
    return figure


def _named_weights(layer: list[Neuron], weights: Array, names: Sequence[str]) -> Figure:
    drawn = layer[:_DRAWN_NEURONS]
    figure, axes = new_figure(size=(max(5, 3 + 0.4 * len(drawn)), 1.3 + 0.25 * len(names)))
    table = np.stack([_spread(neuron, weights, len(names)) for neuron in drawn], axis=1)
    axes.pcolormesh(table, cmap=_COLOURS, vmin=0, vmax=1, edgecolors="white")
    axes.set_xticks(np.arange(len(drawn)) + 0.5, map(str, range(len(drawn))))
    axes.set_yticks(np.arange(len(names)) + 0.5, map(_label, names))
    axes.invert_yaxis()
    axes.set_xlabel(f"neuron, of {len(layer)}" if len(layer) > len(drawn) else "neuron")
    figure.supxlabel(_KEY, size="small")
    return figure


def _spread(neuron: Neuron, weights: Array, inputs: int) -> Array:
    """Return the weight on each input, or NaN where the neuron does not read it."""
    image = np.full(inputs, np.nan)
    image[list(neuron.inputs)] = weights[neuron.weights]
    return image


def _label(name: str) -> str:
    """Shorten a name in the middle, since long ones often differ only at an end."""
    half = _NAME_LENGTH // 2
    return literal(name if len(name) <= _NAME_LENGTH else f"{name[:half]}…{name[1 - half :]}")
