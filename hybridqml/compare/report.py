"""The result of a comparison: a table, a figure and a saved form."""

from __future__ import annotations

import json
import math
import platform
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from hybridqml._files import csv_bytes, image_bytes, make_folder, printable, write_atomically
from hybridqml._inputs import real_number
from hybridqml._version import __version__
from hybridqml.compare.results import KINDS, LEAST_SQUARES, OPTIMIZERS, kind_of
from hybridqml.compare.results import Run as Run  # the first release documented it here
from hybridqml.compare.table import (
    errors_by_shots,
    groups_of,
    labels_of,
    rows_of,
    typed,
    varied_in,
    with_values,
)
from hybridqml.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = max(kind.format_version for kind in KINDS.values())
FILES = ("table.csv", "runs.csv", "report.json", "curves.png", "curves.pdf")

_PACKAGES = ("torch", "pennylane", "pennylane-qiskit", "qiskit", "qiskit-aer", "numpy", "scipy")


@dataclass(frozen=True, repr=False)
class Report:
    """What a race measured. In Jupyter it shows as its table.

    Attributes:
        settings: Facts about the data, and the options of the comparison. `device`, `shots` and
            `noise` are those that the schedulers used, as a list where they differ. After
            `compare_schedulers`, `grid` has the loss at every rate that was tried.
        runs: Every run, with its curves.
        versions: The packages that produced it.
    """

    settings: dict[str, Any]
    runs: list[Any]
    versions: dict[str, str]

    @property
    def table(self) -> pd.DataFrame:
        """One row per method: upper medians over the seeds, and the range of the main figure.

        With `vary`, a method has a row for each combination that it ran at, and each key has a
        column `vary_<key>`. That is missing where the method does not take the key, or the
        value is `None`. A value that is no number or text, such as a function, is shown by name.

        An upper median is the higher of the middle two, and a run that diverged ranks last. `runs`
        and `diverged` count seeds. `fewest_steps` and `most_steps`, or the `lowest_` and `highest_`
        columns, give the range. The classes in `compare/results.py` describe the other columns.
        """
        return typed(pd.DataFrame(rows_of(self.runs)), self.runs)

    def shots_to_reach(self, error: float) -> pd.DataFrame:
        """Return the shots from which each method's median error stays at or below `error`.

        This is for `compare_optimizers`. `shots` is missing for a method that ends above it.
        """
        error, rows = real_number(error, "error", low=-math.inf), []
        if kind_of(self.runs[0]) is not OPTIMIZERS:
            raise InputError("Only a report of compare_optimizers has errors by shots. Use table.")
        for runs in groups_of(self.runs):
            shots, (_, median, _) = errors_by_shots(runs)
            stays_below = [at for place, at in enumerate(shots) if median[place:].max() <= error]
            rows.append({"name": runs[0].name, **runs[0].values})
            rows[-1]["shots"] = min(stays_below, default=None)
        return pd.DataFrame(rows).astype({"shots": "Int64"})

    def plot(self, by: str | None = None) -> Figure:
        """Plot each method's loss and rate, as the median over the seeds within their range.

        A race of optimizers has a panel for each budget, with the error against the shots spent.

        Args:
            by: A key of `vary`, to plot the result against instead. There is a line for each method
                and combination of the other keys, and a level for a method that does not take it.
        """
        from hybridqml.compare.plots.curves import plot_budgets, plot_runs
        from hybridqml.compare.plots.sweeps import plot_against

        varied, groups = varied_in(self.runs), groups_of(self.runs)
        if by is None and kind_of(self.runs[0]) is OPTIMIZERS:
            return plot_budgets(groups, self.settings)
        if by is None:
            return plot_runs(list(zip(labels_of(self.runs), groups, strict=True)), self.settings)
        if not isinstance(by, str) or by not in varied:
            keys = ", ".join(map(repr, varied))
            fix = f"Use one of {keys}." if varied else "Pass vary= to the race, or leave out by."
            raise InputError(f"This race did not vary {by!r}. {fix}")
        return plot_against(by, groups, varied, self.settings)

    def save(self, folder: str | Path) -> None:
        """Write `report.json`, `table.csv`, `runs.csv`, `curves.png` and `curves.pdf`.

        `report.json` holds `format_version`, `kind`, `settings`, package `versions`, and `runs`
        with their curves and varied `values`. `runs.csv` has a row for each run, without curves.

        No file is replaced until all are ready, and none is ever left half-written.
        """
        kind = kind_of(self.runs[0])
        content = {
            "format_version": kind.format_version,
            "kind": kind.name,
            "settings": self.settings,
            "versions": self.versions,
            "runs": [asdict(run) for run in self.runs],
        }
        runs = pd.DataFrame(with_values([vars(run) for run in self.runs], self.runs))
        runs = runs.drop(columns=[*kind.curves, "values", "backend"], errors="ignore")
        figure = self.plot()
        contents = (
            csv_bytes(self.table),
            csv_bytes(typed(runs, self.runs)),
            json.dumps(content, allow_nan=False).encode(),
            *(image_bytes(figure, suffix) for suffix in ("png", "pdf")),
        )
        target = make_folder(folder)
        write_atomically({target / name: data for name, data in zip(FILES, contents, strict=True)})

    @classmethod
    def load(cls, path: str | Path) -> Report:
        """Read a saved report, from its folder or its `report.json`."""
        path = Path(path) / "report.json" if Path(path).is_dir() else Path(path)
        try:
            content = json.loads(path.read_bytes())
            if content["format_version"] in range(1, FORMAT_VERSION + 1):
                kind = KINDS[content.get("kind", LEAST_SQUARES.name)]
                if not (runs := [kind.load(run) for run in content["runs"]]):
                    raise ValueError("it has no runs")
                if not isinstance(dict(content["settings"]).get("target", 1.0), float):
                    raise ValueError("its target is not a number")
                return cls(dict(content["settings"]), runs, dict(content["versions"]))
        except (OSError, ValueError, TypeError, KeyError) as error:
            cause = f"{path} is not a whole saved report ({printable(error)})"
            raise InputError(f"{cause}. Pass a folder written by save().") from error
        raise InputError(
            f"{path} has format version {content['format_version']!r:.40}, and this release reads "
            f"versions up to {FORMAT_VERSION}. Upgrade hybridqml."
        )

    def __repr__(self) -> str:
        table = self.table.drop(columns=kind_of(self.runs[0]).unprinted.split())
        texts = [name for name, column in table.items() if column.dtype.kind == "O"]
        shown = {name: table[name].map(printable, na_action="ignore") for name in texts}
        return table.assign(**shown).rename(columns=printable).to_string(index=False)

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, escape=True, float_format="{:.6g}".format)


def package_versions() -> dict[str, str]:
    """Return the versions that can change a result."""
    ours = {"hybridqml": __version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in _PACKAGES}
