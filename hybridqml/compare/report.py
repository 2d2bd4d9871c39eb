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
from hybridqml.compare.results import KINDS, Run
from hybridqml.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 3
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
        """One row per method: upper medians over the seeds, and the range of the main figure."""
        return self._typed(pd.DataFrame(self._rows()))

    def plot(self) -> Figure:
        """Plot each method's loss and rate, as the median over the seeds within their range."""
        from hybridqml.compare.plots import plot_runs

        return plot_runs(self._by_method(), self.settings)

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
        runs = pd.DataFrame(self.runs).drop(columns=list(self.runs[0]._curves))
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
        shown = {text: table[text].map(printable) for text in ("name", "status")}
        return table.assign(**shown).to_string(index=False)

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, escape=True, float_format="{:.6g}".format)

    def _by_method(self) -> dict[str, list[Any]]:
        groups: dict[str, list[Any]] = {}
        for run in self.runs:
            groups.setdefault(run.name, []).append(run)
        return groups

    def _rows(self) -> list[dict[str, Any]]:
        return [runs[0]._summarise(runs) for runs in self._by_method().values()]

    def _typed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Keep numeric the columns in which a run has no value."""
        dtypes = self.runs[0]._dtypes()
        return frame.astype({name: dtypes[name] for name in frame.columns if name in dtypes})


def package_versions() -> dict[str, str]:
    """Return the versions that can change a result."""
    ours = {"hybridqml": __version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in _PACKAGES}
