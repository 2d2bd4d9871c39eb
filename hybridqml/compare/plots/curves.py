"""The loss and rate curves of a comparison."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hybridqml._plotting import literal, new_figure

_QUANTUM_COLOURS = ("#d62728", "#ff7f0e", "#7b1fa2", "#00796b", "#0d47a1", "#000000")
_COLOURS = ("#1f77b4", "#2ca02c", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf")
_LINES = ("-", "--", ":", "-.")
_INCHES_PER_ENTRY, _INCHES_PER_LETTER, _MOST_ROWS = 0.22, 0.08, 40


def plot_runs(methods: list[tuple[str, list[Any]]], settings: dict[str, Any]) -> Figure:
    """Plot the loss and the rate. Methods that measure their rate stand out."""
    figure, (losses, rates) = new_figure(rows=2, size=(8.5, 6))
    kind = methods[0][1][0]
    bold = cycle((colour, line, 2.4) for line in _LINES for colour in _QUANTUM_COLOURS)
    styles = cycle((colour, line, 1.1) for line in _LINES for colour in _COLOURS)
    for name, runs in methods:
        is_ours = getattr(runs[0], "measurements", runs[0].circuits)
        colour, line, width = next(bold if is_ours else styles)
        label = literal(name) + (" (diverged)" if all(r.status == "diverged" for r in runs) else "")
        for axes, column in zip((losses, rates), kind._curves[1:3], strict=True):
            steps, values = _aligned(runs, column)
            style = {"color": colour, "linestyle": line, "linewidth": width, "zorder": 2 + width}
            axes.plot(steps, np.median(values, axis=0), **style, label=label)
            if len(runs) > 1:
                low, high = values.min(axis=0), values.max(axis=0)
                axes.fill_between(steps, low, high, color=colour, alpha=0.2, linewidth=0)
    losses.set_title(literal(settings.get("data", "")), loc="left")
    early = [abs(rate) for _, runs in methods for rate in runs[0].rates[:10]]
    lowest = min(line.get_ydata().min() for line in losses.lines)
    losses.set(yscale="log" if lowest > -1e-12 else "linear", ylabel=kind._labels[0])
    rates.set(yscale="log", xlabel=settings.get("spent", "step"), ylabel=kind._labels[1])
    if target := settings.get("target"):  # runs end on reaching it, after very different steps
        losses.axhline(target, color="black", linewidth=0.6, linestyle="--")
        losses.set(ylim=(target / 10, 100), xscale="log")
    rates.set_ylim(bottom=max(rates.get_ylim()[0], (np.median(early) or 1) / 1e4))
    add_legend(figure, losses)
    return figure


def add_legend(figure: Figure, axes: Axes) -> None:
    """Put the legend beside the panels, and enlarge the figure if it would crowd them out."""
    handles, labels = axes.get_legend_handles_labels()
    columns = -(-len(labels) // _MOST_ROWS)
    wide = columns * (0.7 + _INCHES_PER_LETTER * min(max(map(len, labels)), 100))
    tall = _INCHES_PER_ENTRY * (len(labels) / columns + 2)
    width, height = figure.get_size_inches()
    figure.set_size_inches(max(width, 5 + wide), max(height, tall))
    figure.legend(
        handles, labels, loc="outside right center", frameon=False, ncols=columns, handlelength=3
    )


def _aligned(runs: list[Any], column: str) -> tuple[Any, Any]:
    """Put the runs on common steps. One that ended early keeps its last value."""
    own = [getattr(run, run._curves[0]) for run in runs]
    steps = np.unique(np.concatenate([each[1:] for each in own]))
    curves = zip(own, (getattr(run, column) for run in runs), strict=True)
    values = np.array([np.interp(steps, *curve) for curve in curves])
    # A loss may be negative. The rest go on logarithmic axes.
    return steps, np.abs(values).clip(1e-30) if column in ("gaps", "rates") else values
