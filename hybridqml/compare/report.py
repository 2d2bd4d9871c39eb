"""The result of a comparison: a table, a figure and a saved form."""

from __future__ import annotations

import json
import platform
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from hybridqml._files import csv_bytes, image_bytes, make_folder, printable, write_atomically
from hybridqml._version import __version__
from hybridqml.compare.results import KINDS, Plain, Run, label_of
from hybridqml.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 4
FILES = ("table.csv", "runs.csv", "report.json", "curves.png", "curves.pdf")

_PACKAGES = ("torch", "pennylane", "pennylane-qiskit", "qiskit", "qiskit-aer", "numpy", "scipy")


@dataclass(frozen=True, repr=False)
class Report:
    """What `compare` or `compare_schedulers` measured. In Jupyter it shows as its table.

    Attributes:
        settings: Facts about the data, and the options of the comparison.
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
        column `vary_<key>`. That is missing where the method does not take the key.
        """
        return self._typed(pd.DataFrame(self._rows()))

    def plot(self, by: str | None = None) -> Figure:
        """Plot each method's loss and rate, as the median over the seeds within their range.

        Args:
            by: A key of `vary`, to plot the result against instead. There is a line for each method
                and combination of the other keys, and a level for a method that does not take it.
        """
        from hybridqml.compare.plots.curves import plot_runs
        from hybridqml.compare.plots.sweeps import plot_against

        varied = self._varied()
        if by is None:
            return plot_runs(list(zip(self._labels(), self._groups(), strict=True)), self.settings)
        if not isinstance(by, str) or by not in varied:
            keys = ", ".join(map(repr, varied))
            fix = f"Use one of {keys}." if varied else "Pass vary= to the race, or leave out by."
            raise InputError(f"This race did not vary {by!r}. {fix}")
        return plot_against(by, self._groups(), varied, self.settings)

    def save(self, folder: str | Path) -> None:
        """Write `report.json`, `table.csv`, `runs.csv`, `curves.png` and `curves.pdf`.

        No file is replaced until all are ready, and none is ever left half-written.
        """
        content = {
            "format_version": FORMAT_VERSION,
            "kind": self.runs[0]._kind,
            "settings": self.settings,
            "versions": self.versions,
            "runs": [asdict(run) for run in self.runs],
        }
        runs = pd.DataFrame(self._with_values([vars(run) for run in self.runs], self.runs))
        runs = runs.drop(columns=[*self.runs[0]._curves, "values", "backend"], errors="ignore")
        figure = self.plot()
        contents = (
            csv_bytes(self.table),
            csv_bytes(self._typed(runs)),
            json.dumps(content, allow_nan=False).encode(),
            *(image_bytes(figure, kind) for kind in ("png", "pdf")),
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
                kind = KINDS[content.get("kind", Run._kind)]
                if not (runs := [kind._load(run) for run in content["runs"]]):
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
        table = self.table.drop(columns="tuning")
        texts = [name for name, column in table.items() if column.dtype.kind == "O"]
        shown = {name: table[name].map(printable, na_action="ignore") for name in texts}
        return table.assign(**shown).rename(columns=printable).to_string(index=False)

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, escape=True, float_format="{:.6g}".format)

    def _groups(self) -> list[list[Any]]:
        """Return the runs of each row."""
        groups: dict[str, list[Any]] = {}
        for run in self.runs:
            groups.setdefault(repr((run.name, sorted(run.values.items()))), []).append(run)
        return list(groups.values())

    def _varied(self) -> dict[str, list[Plain]]:
        """Return each varied key's values."""
        found: dict[str, dict[str, Plain]] = {}
        # The run with the most keys has them in the user's order.
        for run in sorted(self.runs, key=lambda run: -len(run.values)):
            for key, value in run.values.items():
                found.setdefault(key, {})[repr(value)] = value  # True equals 1
        return {key: list(values.values()) for key, values in found.items()}

    def _labels(self) -> list[str]:
        """Return each row's name, with the values that tell it from the method's other rows."""
        keys = [key for key, values in self._varied().items() if len(values) > 1]
        return [
            label_of(run.name, {key: run.values[key] for key in keys if key in run.values})
            for run, *_ in self._groups()
        ]

    def _rows(self) -> list[dict[str, Any]]:
        groups = self._groups()
        rows = [runs[0]._summarise(runs) for runs in groups]
        return self._with_values(rows, [runs[0] for runs in groups])

    def _with_values(self, rows: list[dict[str, Any]], runs: list[Any]) -> list[dict[str, Any]]:
        """Put each run's varied values after its row's name."""
        keys = self._varied()
        return [
            {"name": run.name} | {f"vary_{key}": run.values.get(key) for key in keys} | row
            for row, run in zip(rows, runs, strict=True)
        ]

    def _typed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Keep numeric the columns in which a run has no value."""
        dtypes = self.runs[0]._dtypes()
        for key, values in self._varied().items():
            kinds = {type(value) for value in values if value is not None}
            if kinds == {bool}:
                dtypes[f"vary_{key}"] = "boolean"
            elif kinds == {int} and all(abs(int(value or 0)) < 2**53 for value in values):
                dtypes[f"vary_{key}"] = "Int64"
        return frame.astype({name: dtypes[name] for name in frame.columns if name in dtypes})


def package_versions() -> dict[str, str]:
    """Return the versions that can change a result."""
    ours = {"hybridqml": __version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in _PACKAGES}
