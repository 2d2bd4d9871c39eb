"""The table of values, and the folder of figures."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure


def unit(vector: Any) -> np.ndarray:
    """Return a vector at length 1."""
    return np.asarray(vector) / np.linalg.norm(vector)


class Results:
    """Collects the paper's value, its circuit's value here, and the default solver's."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.paper = ""
        self.rows: list[dict[str, str]] = []

    @property
    def failures(self) -> list[dict[str, str]]:
        """The rows that should match and do not."""
        return [row for row in self.rows if row["check"].startswith("DIFFERS")]

    @property
    def checked(self) -> int:
        """The number of rows that should match."""
        return sum(row["check"] != "not checked" for row in self.rows)

    def add(
        self,
        quantity: str,
        published: Any,
        ours: Any,
        default: Any = None,
        *,
        within: float | None = None,
        of: Any = None,
    ) -> None:
        """Add a row. Ours must be `within` the published value, or else the recomputed one `of`."""
        check = "not checked"
        if within is not None:
            expected = published if of is None else of
            agrees = np.shape(ours) == np.shape(expected) and np.allclose(ours, expected, 0, within)
            source = "the paper" if of is None else _text(of)
            check = f"{'ok' if agrees else 'DIFFERS'}: within {within:.2g} of {source}"
        values = {"published": published, "ours": ours, "default": default}
        row = {"paper": self.paper, "quantity": quantity}
        self.rows.append(
            row | {name: _text(value) for name, value in values.items()} | {"check": check}
        )

    def figure(self, name: str, figure: Figure) -> None:
        """Save a figure."""
        figure.savefig(self.folder / f"{self.paper}-{name}.png", dpi=130)

    def write(self) -> str:
        """Save the table, and return it as Markdown."""
        pd.DataFrame(self.rows).to_csv(self.folder / "results.csv", index=False)
        lines = [self.rows[0].keys(), ["---"] * len(self.rows[0]), *(r.values() for r in self.rows)]
        table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        (self.folder / "results.md").write_text(table, encoding="utf-8")
        return table


def _text(value: Any) -> str:
    if value is None:
        return ""
    numbers = np.ravel(np.asarray(value))
    form = "{}" if numbers.dtype.kind in "iu" else "{:z.6g}"
    return ", ".join(form.format(round(number, 7)) for number in numbers.tolist())
