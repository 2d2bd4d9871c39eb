"""Figures for quantum PCA."""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from hybridqml._inputs import Array, ArrayLike
from hybridqml._plotting import literal, new_figure
from hybridqml.errors import InputError

_MOST_POINTS = 20_000
_COLOURS = 10
_MARKERS = "o^sx"
_MOST_CLASSES = _COLOURS * len(_MARKERS)
_KEY_ROWS = 21
_MOST_NAMES, _MOST_TRIED = 40, 200
_LONGEST_NAME = 30
_SIZE, _GREY = 12, "0.8"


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


def checked_labels(labels: ArrayLike, rows: int) -> pd.Series:
    """Return one label for each row, under the name of their column."""
    if isinstance(labels, pd.DataFrame) and labels.shape[1] == 1:
        labels = labels.iloc[:, 0]
    # As one array, a list of text would turn its gaps into the word "nan".
    values = np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)
    if values.shape not in ((rows,), (rows, 1)):
        count = len(values) if values.ndim == 1 else "×".join(map(str, values.shape)) or 1
        raise InputError(f"There are {count} labels for {rows} rows. Give one each.")
    return pd.Series(values.ravel(), name=getattr(labels, "name", None)).infer_objects()


def scatter_labelled(axes: Axes, points: Array, labels: pd.Series) -> None:
    """Draw the points, in the way that suits their labels."""
    title, distinct = "" if labels.name is None else _short(labels.name), labels.nunique()
    if distinct > _COLOURS and labels.dtype.kind in "iuf":
        _with_colour_bar(axes, points, labels.to_numpy(), title)
    elif distinct > max(_COLOURS, labels.count() / 2):
        _with_names(axes, points, labels, title)
    else:
        _with_key(axes, points, labels, title)


def _scatter(axes: Axes, points: Array, **style: Any) -> PathCollection:
    return axes.scatter(points[:, 0], points[:, 1], s=_SIZE, **style)


def _with_colour_bar(axes: Axes, points: Array, values: Array, title: str) -> None:
    known = np.isfinite(values)
    drawn = _scatter(axes, points[known], c=values[known])
    axes.figure.colorbar(drawn, label=title)
    if not known.all():
        _scatter(axes, points[~known], color=_GREY, label="(missing)", zorder=0)
        axes.figure.legend(loc="outside upper right", frameon=False)


def _with_key(axes: Axes, points: Array, labels: pd.Series, title: str) -> None:
    """Give the commonest classes a colour and a marker each, and draw the others in grey."""
    codes, classes = pd.factorize(labels)
    known, names = codes >= 0, _names_of(classes)
    commonest = np.argsort(-np.bincount(codes[known]), kind="stable")[:_MOST_CLASSES]
    order = classes if labels.dtype.kind in "iuf" else names
    for place, code in enumerate(sorted(commonest, key=lambda code: order[code])):
        colour, marker = f"C{place % _COLOURS}", _MARKERS[place // _COLOURS]
        own = points[codes == code]
        _scatter(axes, own, color=colour, marker=marker, label=names[code])
    rare = known & ~np.isin(codes, commonest)
    others = f"({len(classes) - len(commonest):,} more)"
    for rows, name, marker in ((rare, others, "o"), (~known, "(missing)", "+")):
        if rows.any():
            _scatter(axes, points[rows], color=_GREY, marker=marker, label=name, zorder=0)
    entries = len(axes.collections)
    key = axes.figure.legend(
        title=title,
        loc="outside right center",
        frameon=False,
        ncols=math.ceil(entries / _KEY_ROWS),
        fontsize="x-small" if entries > _COLOURS + 1 else None,
    )
    # Widen the figure for a wide legend, so that the plot keeps its size.
    figure = cast(Figure, axes.figure)
    figure.set_figwidth(max(figure.get_figwidth(), 5 + key.get_window_extent().width / figure.dpi))


def _with_names(axes: Axes, points: Array, labels: pd.Series, title: str) -> None:
    """Write names beside their points, the outermost first, wherever there is room."""
    _scatter(axes, points, alpha=0.6)
    axes.margins(0.08)
    axes.set_title(title or " ", loc="left", fontsize="medium")
    figure = cast(Figure, axes.figure)
    figure.draw_without_rendering()  # room can be judged only in the final layout
    offsets = (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-300)
    order = np.argsort(-np.linalg.norm(offsets, axis=1), kind="stable")
    order = order[labels.notna().to_numpy()[order]][:_MOST_TRIED]
    taken: list[Bbox] = []
    named: list[int] = []
    for row, name in zip(order, _names_of(pd.Index(labels.iloc[order])), strict=True):
        if box := _write(axes, name, points[row], 1 if offsets[row, 0] > 0 else -1, taken):
            taken.append(box)
            named.append(row)
        if len(named) == _MOST_NAMES:
            break
    _scatter(axes, points[named], color="C0", edgecolors="black", linewidths=0.6)
    if len(named) < len(points):
        note = f"{len(named)} of {len(points):,} points are named"
        axes.set_title(f"{title}: {note}" if title else note, loc="left", fontsize="medium")


def _write(axes: Axes, name: str, point: Array, outward: int, taken: list[Bbox]) -> Bbox | None:
    """Write a name on a free side of its point, away from the crowd if it can. Return its box."""
    for side in (outward, -outward):
        text = axes.annotate(
            name,
            tuple(point),
            (4 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize="x-small",
            in_layout=False,
        )
        box = text.get_window_extent().padded(1)
        if axes.bbox.x0 < box.x0 and box.x1 < axes.bbox.x1 and not box.count_overlaps(taken):
            return box
        text.remove()
    return None


def _names_of(values: pd.Index) -> list[str]:
    if values.dtype.kind == "M":  # this leaves out the time, where all are at midnight
        values = values.astype(str)
    digits = 6 if values.dtype == np.float32 else 12
    return [_short(f"{each:.{digits}g}" if isinstance(each, float) else each) for each in values]


def _short(value: object) -> str:
    """Return text that fits. Names often differ only at their end, so the middle is cut."""
    text, half = str(value), _LONGEST_NAME // 2
    return literal(text if len(text) <= _LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}")
