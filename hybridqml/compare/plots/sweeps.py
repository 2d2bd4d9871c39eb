"""A race's result against one of the keys that it varied."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator, NullLocator

from hybridqml._plotting import literal, new_figure
from hybridqml.compare.least_squares.task import TARGET
from hybridqml.compare.plots.curves import add_legend
from hybridqml.compare.results import (
    NetworkRun,
    Plain,
    Run,
    kind_of,
    label_of,
    or_infinity,
    spelled,
)

# Okabe and Ito's colours stay apart for colour-blind readers, and the markers do in print.
_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_LEVEL_COLOURS = ("#000000", "#8c8c8c", "#8c564b", "#9467bd")
_LINES, _MARKERS = ("-", "--", ":", "-."), "osD^vP*"
_MOST_TICKS = 10
_WIDE = 10  # the ratio of values from which an axis is logarithmic


@dataclass(frozen=True)
class _Measure:
    """What a panel shows. `missing` says what it means that a run has no value."""

    label: str
    of: Callable[[Any], float | None]
    missing: str = "diverged"
    is_count: bool = False


@dataclass
class _Series:
    """One method at one combination of the other keys. A level has its runs under `None`."""

    name: str
    others: str
    runs: dict[int | None, list[Any]] = field(default_factory=dict)
    style: dict[str, Any] = field(default_factory=dict)


def plot_against(
    key: str, groups: list[list[Any]], varied: dict[str, list[Plain]], settings: dict[str, Any]
) -> Figure:
    """Plot each group's median within its seeds' range. Methods without the key are levels."""
    values = varied[key]
    is_numeric = all(type(value) in (int, float) for value in values)
    places = np.array(values if is_numeric else range(len(values)), dtype=float)
    others = [name for name in varied if name != key and len(varied[name]) > 1]
    series = _gather(groups, key, values, others)
    measures = _measures([run for runs in groups for run in runs if key in run.values])
    figure, _ = new_figure(rows=len(measures), size=(8.5, 1.8 + 2.4 * len(measures)))
    for axes, measure in zip(figure.axes, measures, strict=True):
        _draw(axes, measure, series, places)
    _mark_values(figure.axes[-1], values, places, is_numeric)
    figure.axes[-1].set_xlabel(literal(key))
    figure.axes[0].set_title(literal(settings.get("data", "")), loc="left")
    add_legend(figure, figure.axes[0])
    return figure


def _gather(
    groups: list[list[Any]], key: str, values: list[Plain], others: list[str]
) -> dict[str, _Series]:
    """Return each line by its label, with the levels last."""
    found: dict[str, _Series] = {}
    reprs = list(map(repr, values))  # True equals 1
    for runs in sorted(groups, key=lambda runs: key not in runs[0].values):
        name, own = runs[0].name, runs[0].values
        rest = {other: own[other] for other in others if other in own}
        line = found.setdefault(label_of(name, rest), _Series(name, repr(rest)))
        line.runs[reprs.index(repr(own[key])) if key in own else None] = runs
    swept = [line for line in found.values() if None not in line.runs]
    names = list(dict.fromkeys(line.name for line in swept))
    combinations = list(dict.fromkeys(line.others for line in swept))
    for line in swept:
        method, combination = names.index(line.name), combinations.index(line.others)
        colour = method if len(names) > 1 else combination
        line.style = {
            "color": _COLOURS[colour % len(_COLOURS)],
            "linestyle": _LINES[combination % len(_LINES)],
            "marker": _MARKERS[(combination if len(combinations) > 1 else method) % len(_MARKERS)],
        }
    styles = cycle((colour, dashes) for dashes in _LINES for colour in _LEVEL_COLOURS)
    for line in (line for line in found.values() if None in line.runs):
        line.style = dict(zip(("color", "linestyle"), next(styles), strict=True))
    return found


def _measures(swept: list[Any]) -> list[_Measure]:
    if isinstance(swept[0], NetworkRun):
        return [_Measure(kind_of(swept[0]).labels[0], lambda run: run.held_out_loss)]
    if not isinstance(swept[0], Run):
        return [_Measure(kind_of(swept[0]).labels[0], lambda run: run.error)]
    # Steps cannot tell apart the runs that never reach the target, and the last gap can.
    steps = _Measure("steps to the target", lambda run: run.steps, "not reached", is_count=True)
    gap = _Measure("last gap / starting gap", _last_gap)
    reached = [run.steps is not None for run in swept]
    return [steps] * any(reached) + [gap] * (not all(reached))


def _last_gap(run: Run) -> float | None:
    # How far past the target a run lands is chance, and would stretch the axis.
    return None if run.status == "diverged" else max(run.gaps[-1], TARGET)


def _draw(axes: Axes, measure: _Measure, series: dict[str, _Series], places: Any) -> None:
    spans = {
        label: {at: _span(measure, runs) for at, runs in line.runs.items()}
        for label, line in series.items()
    }
    every = np.array([span for line in spans.values() for span in line.values()])
    ceiling = _scale(axes, measure, every[np.isfinite(every)], not np.isfinite(every).all())
    for label, line in series.items():
        colour = line.style["color"]
        if None in line.runs:
            low, middle, high = spans[label][None]
            note = "" if math.isfinite(middle) else f" ({measure.missing})"
            axes.axhline(min(middle, ceiling), **line.style, lw=1, label=literal(label) + note)
            if low < high:
                axes.axhspan(low, min(high, ceiling), color=colour, alpha=0.08, linewidth=0)
            continue
        order = sorted(line.runs, key=places.__getitem__)
        low, middle, high = np.minimum([spans[label][at] for at in order], ceiling).T
        x = places[order]
        axes.plot(x, middle, **line.style, lw=1.8, markersize=5, zorder=3, label=literal(label))
        axes.fill_between(x, low, high, color=colour, alpha=0.13, linewidth=0)
        axes.vlines(x, low, high, color=colour, alpha=0.6, linewidth=1)


def _span(measure: _Measure, runs: list[Any]) -> tuple[float, float, float]:
    """Return the lowest, the upper median as in the table, and the highest."""
    ranked = sorted(or_infinity(measure.of(run)) for run in runs)
    return ranked[0], ranked[len(ranked) // 2], ranked[-1]


def _scale(axes: Axes, measure: _Measure, finite: Any, has_missing: bool) -> float:
    """Set the y axis, and return the height of a strip above it for runs without a value."""
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    is_log = low > 0 and high >= _WIDE * low
    axes.set(yscale="log" if is_log else "linear", ylabel=measure.label)
    if measure.is_count and is_log:
        axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.4)))
        axes.yaxis.set_major_formatter("{x:,.0f}")
    elif measure.is_count:
        axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if not has_missing:
        return math.inf

    def height(share: float) -> float:
        span = high - low or abs(high) or 1.0
        return float(low * (high / low) ** share if is_log else low + span * share)

    axes.set_ylim(height(-0.05), height(1.27))
    axes.axhspan(height(1.08), height(1.27), color="0.94", zorder=0)
    axes.text(0.01, 0.99, measure.missing, transform=axes.transAxes, va="top", size="small")
    # A tick inside the strip would give those runs a value.
    ticks = {minor: axes.get_yticks(minor=minor) for minor in (False, True)}
    for minor, at in ticks.items():
        axes.set_yticks(at[(at >= height(-0.05)) & (at < height(1.08))], minor=minor)
    return height(1.14)


def _mark_values(axes: Axes, values: list[Plain], places: Any, is_numeric: bool) -> None:
    if is_numeric and places.min() > 0 and places.max() >= _WIDE * places.min():
        steps = np.diff(np.sort(places))
        if len(steps) == 1 or steps.max() > 2 * steps.min():  # even steps stay even
            axes.set_xscale("log")
    if len(values) <= _MOST_TICKS or not is_numeric:
        axes.set_xticks(places, [literal(spelled(value)) for value in values])
        axes.xaxis.set_minor_locator(NullLocator())
