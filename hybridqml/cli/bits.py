"""From a table's columns to a classifier's rows and labels."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hybridqml.errors import InputError
from hybridqml.tables.problems import Fault
from hybridqml.tables.table import Table

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")  # as an int, it is written back the same
_QUICK_WEIGHTS = 16
_MOST_PAIRED = 50  # 1,225 networks. More values than that are seldom classes


@dataclass(frozen=True)
class LabelledRows:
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
    pairs: dict[str, Any],
    problems: list[Fault],
) -> tuple[pd.DataFrame, pd.Series | pd.DataFrame, Any]:
    """Return features, labels and classes. Without `layers`, any number of classes will do.

    `pairs` has the options that train a network for each pair, if the user's others allow that.
    """
    outputs, values = layers[-1] if layers else 0, table.frame.loc[y.index, y.name]
    if layers and outputs > 1 and X.shape[1] + 1 == layers[0] + outputs and not wanted:
        X, labels = X.iloc[:, : layers[0]], pd.concat([X.iloc[:, layers[0] :], values], axis=1)
        problems += not_bits(table, labels, {})
        return X, labels[sorted(labels, key=lambda name: _place_of(table, name))] == 1, None
    value_of = dict(zip(y, values, strict=True))
    if wanted:
        y = y[y.isin(_known(table, str(y.name), value_of, wanted))]
    # Sort the labels by their values, so that -1 comes before +1, and the output fires for +1.
    names = sorted(y.unique(), key=lambda name: (str(value_of[name]), name))
    if outputs == 1 and not wanted and len(names) == 1 and value_of[names[0]] in (-1, 0, 1):
        names = ["0", *names] if value_of[names[0]] == 1 else [*names, "1"]
    as_class: Any = int if all(map(_PLAIN_INTEGER.fullmatch, names)) else str
    X, y, classes = X.loc[y.index], y.map(as_class), np.array(list(map(as_class, names)))
    counted = (
        f"{table.source}: column {y.name!r} has {len(names)} different values "
        f"({', '.join(names[:5])})"
    )
    if len(names) < 2:
        advice = "Give --classes two or more" if wanted else "Use another --target"
        problems.append(Fault(f"{counted}, so there is nothing to tell apart. {advice}."))
    elif len(names) > _MOST_PAIRED and len(names) != outputs:
        advice = "Pick some with --classes, or use another --target."
        problems.append(Fault(f"{counted}, and even --pairs takes only {_MOST_PAIRED}. {advice}"))
    elif layers and len(names) != max(outputs, 2):
        text = f"{counted}, for {outputs} output(s). "
        if pairs:
            text += "Train a network for each pair with --pairs, or pick some with --classes."
        else:
            text += "Give --layers one output per class, or pick some with --classes."
        # A target with a different value in nearly every row is a measurement or a name, not a
        # class.
        problems.append(Fault(text, pairs if len(names) <= len(y) / 2 else {}))
    elif layers and names != ["0", "1"] and names != ["-1", "1"]:
        table.notes.append(f"the outputs fire for {', '.join(map(repr, names[-outputs:]))}.")
    return X, y, classes if layers else None


def check_features(
    table: Table,
    X: pd.DataFrame,
    layers: list[int],
    binarize: bool,
    search: dict[str, Any],
    problems: list[Fault],
) -> None:
    """Add the problems of the features, and with any, the options of a `search` that is quick."""
    if not binarize:
        problems += not_bits(table, X, {"binarize": True})
    sizes = [X.shape[1], *layers[1:]]
    if sizes != layers:
        text = f"{table.source} has {sizes[0]} features, but --layers starts with {layers[0]}."
        problems.append(Fault(text, {"layers": ",".join(map(str, sizes))}))
    if problems and search and (weights := sum(a * b for a, b in pairwise(sizes))) > _QUICK_WEIGHTS:
        text = f"One search of {weights:,} weights would be slow, or too wide. Use --block."
        problems.append(Fault(text, search))


def held_out_rows(rows: int, share: float, seed: int) -> Any:
    """Return which rows to keep back from training."""
    kept_back = round(share * rows)
    if share and not 0 < kept_back < rows:
        raise InputError(f"--held-out {share:g} of {rows} rows leaves one side empty. Use 0.")
    return np.random.default_rng(seed).permutation(rows) < kept_back


def name_of(label: object) -> str:
    """Return what a cell was read as, in text."""
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def _known(table: Table, column: str, value_of: dict[str, Any], wanted: str) -> list[str]:
    """Return the classes that --classes names. 3 will do for 3.0, if no other class reads as 3."""
    classes = []
    for name in [wanted] if wanted in value_of else map(str.strip, wanted.split(",")):
        alike = [known for known, value in value_of.items() if name_of(value) == name]
        if name not in value_of and len(alike) != 1:
            raise InputError(
                f"{table.source}: column {column!r} has no class {name!r}. Give --classes "
                f"some of {', '.join(sorted(alike or value_of)[:10])}."
            )
        classes.append(name if name in value_of else alike[0])
    return classes


def _place_of(table: Table, name: str) -> int:
    return [*table.frame.columns, name].index(name)


def not_bits(table: Table, frame: pd.DataFrame, fix: dict[str, Any]) -> list[Fault]:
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
    return [Fault(text, fix)]
