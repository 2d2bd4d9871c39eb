"""From a table to numbers. Nothing is dropped or recoded without a flag or a note."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hybridqml.data import bundled
from hybridqml.data.names import could_be_index
from hybridqml.data.options import ReadOptions
from hybridqml.data.reader import Table, read_table
from hybridqml.errors import InputError


def open_table(source: str, options: ReadOptions) -> Table:
    """Return a file's table or, if there is no such file, a bundled data set's."""
    if bundled.canonical(source) in bundled.NAMES and not Path(source).is_file():
        frame = pd.concat(bundled.load(source), axis=1)
        return Table(bundled.canonical(source), frame.set_axis(frame.index + 1), is_bundled=True)
    if not Path(source).exists():
        raise InputError(
            f"There is no file or data set named {source!r}. Check the path, or choose from "
            f"{', '.join(bundled.NAMES)}."
        )
    return read_table(Path(source), options)


def find_column(table: Table, wanted: str) -> str:
    """Return the column with this name, in any letter case, or else this number from 1."""
    names, wanted = list(table.frame.columns), " ".join(wanted.split())
    if any(name.startswith(f"{wanted} (column ") for name in names):
        matches = [wanted, wanted]
    else:
        matches = [name for name in names if name == wanted]
        matches = matches or [name for name in names if name.casefold() == wanted.casefold()]
    if not matches and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    if len(matches) == 1:
        return matches[0]
    listed = ", ".join(map(repr, names[:20])) + (", …" if len(names) > 20 else "")
    raise InputError(
        f"{table.source} has {'several columns' if matches else 'no column'} named {wanted!r}. "
        f"Give a column's number, or one of: {listed}."
    )


def select(
    table: Table,
    *,
    target: str | None = None,
    has_target: bool = True,
    text_target: bool = False,
    drop: Sequence[str] = (),
    drop_missing: bool = False,
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Return the numeric features, and the target: the last column that is kept, by default."""
    dropped = [find_column(table, name) for given in drop for name in _split(table, given)]
    names = [name for name in table.frame.columns if name not in dropped]
    label = None
    if has_target and names:
        label = names[-1] if target is None else find_column(table, target)
        if label in dropped:
            raise InputError(f"Column {label!r} is both the target and dropped. Choose one.")
    features = [name for name in names if name != label]
    if not features:
        raise InputError(
            f"{table.source} has no column left for the features. Check its --delimiter and --drop."
        )
    for name in features if text_target else names:
        _refuse_text(table, name, is_target=name == label, can_label=text_target and not has_target)
    if len(features) > 1 and could_be_index(table.frame[features[0]]):
        table.notes.append(f"column {features[0]!r} may be a row index; --drop leaves it out.")
    frame = _without_gaps(table, table.frame[names], drop_missing)
    return frame[features], None if label is None else frame[label]


def as_matrix(table: Table) -> pd.DataFrame:
    """Return a table that must be all numbers."""
    for name in table.frame.columns:
        _refuse_text(table, name, is_target=True, can_label=False)
    return _without_gaps(table, table.frame, drop_missing=None)


def _split(table: Table, names: str) -> list[str]:
    """Split a list of names at its commas, unless it is one column's name."""
    is_one = any(name.casefold() == names.casefold() for name in table.frame.columns)
    return [names] if is_one else names.split(",")


def _refuse_text(table: Table, name: str, is_target: bool, can_label: bool) -> None:
    column = table.frame[name]
    if column.dtype.kind in "biufc":
        return
    is_text = column.map(lambda cell: not isinstance(cell, int | float | complex)).astype(bool)
    row = is_text.idxmax()
    fixes = ["Write it as a number"]
    if not is_target:
        fixes.append(f"leave the column out with --drop {name!r}")
    if can_label:
        fixes.append(f"name it with --label {name!r}")
    if row == column.index[0] and name.startswith("column "):
        fixes.append("pass --header if this row holds the names")
    raise InputError(
        f"{table.source}, row {row}, column {name!r}: {str(column[row])[:40]!r} is text or a date, "
        f"not a number. {', or '.join(fixes)}."
    )


def _without_gaps(table: Table, frame: pd.DataFrame, drop_missing: bool | None) -> pd.DataFrame:
    gaps = frame.isna() | frame.isin([np.inf, -np.inf])
    rows = gaps.any(axis=1)
    if not rows.any():
        return frame
    if not drop_missing or rows.all():
        row = rows.idxmax()
        name = gaps.loc[row].idxmax()
        fix = ""
        if drop_missing is not None:
            fix = f", pass --drop-missing to leave out such rows ({rows.sum():,})" * (
                not rows.all()
            )
            fix += f", or leave the column out with --drop {name!r}"
        kind = "missing" if pd.isna(frame.loc[row, name]) else "infinite"
        raise InputError(
            f"{table.source}, row {row}, column {name!r}: the value is {kind}. Fill it in{fix}."
        )
    table.notes.append(f"left out {rows.sum():,} row(s) with missing or infinite values.")
    return frame[~rows]
