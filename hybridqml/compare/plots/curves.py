"""The loss and rate curves of a comparison."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hybridqml._plotting import literal, new_figure
from hybridqml.compare.results import kind_of
from hybridqml.compare.table import errors_by_shots, summary_of

_QUANTUM_COLOURS = ("#d62728", "#ff7f0e", "#7b1fa2", "#00796b", "#0d47a1", "#000000")
_COLOURS = ("#1f77b4", "#2ca02c", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf")
_LINES = ("-", "--", ":", "-.")
_INCHES_PER_ENTRY, _INCHES_PER_LETTER, _MOST_ROWS = 0.22, 0.08, 40


def plot_runs(methods: list[tuple[str, list[Any]]], settings: dict[str, Any]) -> Figure:
    """Plot the loss and the rate. Methods that measure their rate stand out."""
    figure, (losses, rates) = new_figure(rows=2, size=(8.5, 6))
    kind = kind_of(methods[0][1][0])
    bold = cycle((colour, line, 2.4) for line in _LINES for colour in _QUANTUM_COLOURS)
    styles = cycle((colour, line, 1.1) for line in _LINES for colour in _COLOURS)
    for name, runs in methods:
        is_ours = getattr(runs[0], "measurements", runs[0].circuits)
        colour, line, width = next(bold if is_ours else styles)
        label = literal(name)
        if summary_of(runs)["status"] == "diverged":
            label += " (diverged)"
        for axes, column in zip((losses, rates), kind.curves[1:3], strict=True):
            steps, values = _aligned(runs, column)
            style = {"color": colour, "linestyle": line, "linewidth": width, "zorder": 2 + width}
            middle = _upper_median(values)
            axes.plot(steps, np.where(np.isfinite(middle), middle, np.nan), **style, label=label)
            if len(runs) > 1:
                finite = np.ma.masked_invalid(values)
                low, high = finite.min(axis=0), finite.max(axis=0)
                axes.fill_between(steps, low, high, color=colour, alpha=0.2, linewidth=0)
    losses.set_title(literal(settings.get("data", "")), loc="left")
    early = [abs(rate) for _, runs in methods for rate in runs[0].rates[:10]]
    drawn = np.concatenate([line.get_ydata() for line in losses.lines])
    drawn = drawn[np.isfinite(drawn)]
    is_log = len(drawn) > 0 and drawn.min() > -1e-12
    losses.set(yscale="log" if is_log else "linear", ylabel=kind.labels[0])
    rates.set(yscale="log", xlabel=settings.get("spent", "step"), ylabel=kind.labels[1])
    if target := settings.get("target"):  # runs end on reaching it, after very different steps
        losses.axhline(target, color="black", linewidth=0.6, linestyle="--")
        losses.set(ylim=(target / 10, 100), xscale="log")
    rates.set_ylim(bottom=max(rates.get_ylim()[0], (np.median(early) or 1) / 1e4))
    add_legend(figure, losses)
    return figure


def plot_budgets(groups: list[list[Any]], settings: dict[str, Any]) -> Figure:
    """Plot the error against the shots spent, in a panel for each budget."""
    budgets = list(dict.fromkeys(runs[0].values["total_shots"] for runs in groups))
    names = list(dict.fromkeys(runs[0].name for runs in groups))
    figure, _ = new_figure(rows=len(budgets), size=(8.5, 1.5 + 3 * len(budgets)), share_x=False)
    styles = cycle((colour, line) for line in _LINES for colour in (_QUANTUM_COLOURS[0], *_COLOURS))
    style_of = dict(zip(names, styles, strict=False))
    is_log = all(error > 0 for runs in groups for run in runs for error in run.errors)
    for runs in groups:
        name, budget = runs[0].name, runs[0].values["total_shots"]
        axes, (colour, line) = figure.axes[budgets.index(budget)], style_of[name]
        shots, errors = errors_by_shots(runs)
        low, median, high = np.ma.masked_invalid(errors)
        width = 2.4 if name == names[0] else 1.2
        axes.step(shots, median, where="post", label=literal(name), c=colour, ls=line, lw=width)
        axes.fill_between(shots, low, high, step="post", color=colour, alpha=0.1, linewidth=0)
        axes.set_yscale("log" if is_log else "linear")
        axes.set_ylabel(kind_of(runs[0]).labels[0] if settings["optimum"] else "loss")
        axes.set_xlabel(f"shots spent, of {budget:,}")
    band = f"The median and range of {len(groups[0])} seeds" if len(groups[0]) > 1 else ""
    title = "\n".join(filter(None, [literal(settings.get("data", "")), band]))
    figure.axes[0].set_title(title, loc="left")
    add_legend(figure, max(figure.axes, key=lambda axes: len(axes.lines)))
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
    """Return places along x, and each run's values there. One that ended early keeps its last."""
    steps = np.unique(np.concatenate([run.at_steps[1:] for run in runs]))

    def curves(name: str) -> Any:
        return np.array([np.interp(steps, run.at_steps, getattr(run, name)) for run in runs])

    values = curves(column)
    if column in ("losses", "errors"):
        for run, row in zip(runs, values, strict=True):
            if run.status == "diverged":  # it has no loss from then on, and ranks last
                row[steps > run.at_steps[-2]] = np.inf
    places = _upper_median(curves("spent")) if hasattr(runs[0], "spent") else steps
    # A loss may be negative. The rest go on logarithmic axes.
    return places, np.abs(values).clip(1e-30) if column in ("gaps", "rates") else values


def _upper_median(values: Any) -> Any:
    """Return each column's median as the table takes it: the higher of the middle two."""
    return np.sort(values, axis=0)[len(values) // 2]
