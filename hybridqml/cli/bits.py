"""From a table's columns to a classifier's rows and labels."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hybridqml.errors import InputError
from hybridqml.tables.problems import Problem
from hybridqml.tables.table import Table

_QUICK_WEIGHTS = 16
_MOST_PAIRED = 50  # 1,225 networks. More values than that are seldom classes


@dataclass(frozen=True)
class Examples:
    """Features and labels, and which rows are held out.

    Attributes:
        labels: Each row's class, or a column of bits per output.
        classes: In the order of the outputs. `None` for columns of bits, or for `--pairs`.
    """

    X: pd.DataFrame
    labels: pd.Series | pd.DataFrame
    classes: Any
    is_held_out: Any

    def part(self, held_out: bool) -> tuple[pd.DataFrame, Any]:
        """Return the held-out rows, or those to train on."""
        rows = self.is_held_out == held_out
        return self.X[rows], self.labels[rows].to_numpy()


def labelled(
    table: Table,
    X: pd.DataFrame,
    y: pd.Series,
    layers: list[int] | None,
    wanted: str | None,
    problems: list[Problem],
) -> tuple[pd.DataFrame, pd.Series | pd.DataFrame, Any]:
    """Return features, labels and classes. Without `layers`, any number of classes will do."""
    outputs = layers[-1] if layers else 0
    if layers and outputs > 1 and X.shape[1] + 1 == layers[0] + outputs and not wanted:
        X, labels = X.iloc[:, : layers[0]], pd.concat([X.iloc[:, layers[0] :], y], axis=1)
        problems += not_bits(table, labels, {})
        return X, labels[sorted(labels, key=lambda name: _place_of(table, name))] == 1, None
    names = y.map(name_of)
    if wanted:
        y = y[names.isin(_known(table, names, wanted))]
    values, needed = sorted(y.unique(), key=str), max(outputs, 2)
    as_class: Any = int if _are_whole(values) else name_of
    X, y, classes = X.loc[y.index], y.map(as_class), np.array(list(map(as_class, values)))
    if outputs == 1 and not (wanted and len(values) < 2):
        for bits in ([0, 1], [-1, 1]):
            if set(values) <= set(bits):
                return X, y, np.array(bits)
    counted = (
        f"{table.source}: column {y.name!r} has {len(values)} different values "
        f"({', '.join(map(name_of, values[:5]))})"
    )
    if not layers:
        if not 2 <= len(values) <= _MOST_PAIRED:
            advice = "Pick some with --classes, or use another --target."
            problems.append(Problem(f"{counted}, and --pairs takes 2 to {_MOST_PAIRED}. {advice}"))
        return X, y, None
    if len(values) != needed:
        common = sorted(name for name in names.value_counts().index[:needed] if "," not in name)
        text = (
            f"{counted}, for {outputs} output(s). Train a network for each pair with --pairs, pick "
            "some with --classes, give --layers one output per class, or use another --target."
        )
        problems.append(
            Problem(text, {"classes": ",".join(common)} if len(common) == needed else {})
        )
        return X, y, classes
    coded = map(name_of, values[-outputs:])
    table.notes.append(f"the outputs fire for {', '.join(map(repr, coded))}.")
    return X, y, classes


def check_features(
    table: Table,
    X: pd.DataFrame,
    layers: list[int],
    binarize: bool,
    search: dict[str, Any],
    problems: list[Problem],
) -> None:
    """Add the problems of the features, and with any, the options of a `search` that is quick."""
    if not binarize:
        problems += not_bits(table, X, {"binarize": True})
    sizes = [X.shape[1], *layers[1:]]
    if sizes != layers:
        text = f"{table.source} has {sizes[0]} features, but --layers starts with {layers[0]}."
        problems.append(Problem(text, {"layers": ",".join(map(str, sizes))}))
    if problems and search and (weights := sum(a * b for a, b in pairwise(sizes))) > _QUICK_WEIGHTS:
        text = f"One search of {weights:,} weights would be slow, or too wide. Use --block."
        problems.append(Problem(text, search))


def held_out_rows(rows: int, share: float, seed: int) -> Any:
    """Return which rows to keep back from training."""
    kept_back = round(share * rows)
    if share and not 0 < kept_back < rows:
        raise InputError(f"--held-out {share:g} of {rows} rows leaves one side empty. Use 0.")
    return np.random.default_rng(seed).permutation(rows) < kept_back


def name_of(label: object) -> str:
    """Return a cell as a class's name."""
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def _are_whole(values: list[Any]) -> bool:
    return all(isinstance(v, Real) and abs(float(v)) < 1e15 and v % 1 == 0 for v in values)


def _known(table: Table, names: pd.Series, wanted: str) -> list[str]:
    classes = [name.strip() for name in wanted.split(",")]
    if unknown := [name for name in classes if name not in set(names)]:
        raise InputError(
            f"{table.source}: column {names.name!r} has no class {unknown[0]!r}. Give --classes "
            f"some of {', '.join(sorted(set(names))[:10])}."
        )
    return classes


def _place_of(table: Table, name: str) -> int:
    return [*table.frame.columns, name].index(name)


def not_bits(table: Table, frame: pd.DataFrame, fix: dict[str, Any]) -> list[Problem]:
    """Return the problem of a frame that is not all bits, with the options that `fix` it."""
    wrong = ~frame.isin([1, -1 if frame.isin([-1]).any(axis=None) else 0])
    if not wrong.any(axis=None):
        return []
    row = wrong.any(axis=1).idxmax()
    name = wrong.loc[row].idxmax()
    text = (
        f"{table.source}, row {row}, column {name!r}: {frame.loc[row, name]} is not binary. "
        f"Use 0 and 1, or -1 and 1, throughout{', or pass --binarize' if fix else ''}."
    )
    return [Problem(text, fix)]
