"""Figures that leave pyplot's state and the user's style alone."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hybridqml._files import printable


class _NotebookFigure(Figure):
    """A figure that Jupyter shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, share_x: bool = True
) -> tuple[Figure, Any]:
    """Return a figure and its axes."""
    size = size or (3.4 + 3.6 * columns, 2.4 + 1.6 * rows)
    figure = _NotebookFigure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, sharex="col" if share_x else False)
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def scale_to_fit(axes: Axes, values: Any) -> None:
    """Use a logarithmic y axis, on both sides of zero if need be, for widely spread values."""
    values = np.asarray(values, dtype=float)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if len(sizes) == 0 or sizes.max() < 30 * sizes.min():
        return
    if np.nanmin(values) > 0:
        axes.set_yscale("log")
    else:
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(sizes, 0.1))))


def literal(text: object) -> str:
    """Escape a user's text, so that matplotlib neither typesets it nor hides it from a legend."""
    # XML cannot hold a control character, so one would break an SVG.
    escaped = printable(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
