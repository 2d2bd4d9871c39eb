"""From a table to numbers. Nothing is dropped or recoded without a flag or a note.

Each problem is noted with its fix, and the fix is then applied, so that the next one is judged as
the corrected command would meet it.
"""

from __future__ import annotations

import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hybridqml.errors import InputError
from hybridqml.tables.problems import Problem, TableError, listed
from hybridqml.tables.summary import of_chosen
from hybridqml.tables.suspects import is_identifier, notes_on_codes
from hybridqml.tables.table import MAX_CELLS, MAX_COLUMNS, Table, is_gap, is_text, retyped
from hybridqml.tables.text.names import distinct
from hybridqml.tables.words import (
    FEW_VALUES,
    WITH_UNITS,
    is_worth_encoding,
    look_alikes,
    other_than_categories,
)

_FEW_TYPOS = 5


@dataclass(frozen=True)
class Wanted:
    """What the user asked of the columns, and what the job can take.

    Attributes:
        target: Its name or number. By default it is the last column that is kept.
        has_target: Otherwise every column is a feature, and the last may be named as a label.
        most_classes: The most values of a text target that the job takes.
        classifier: The options that choose a job that takes any number, if there are some.
        role: What the command calls its target.
    """

    target: str | None = None
    drop: Sequence[str] = ()
    drop_missing: bool = False
    one_hot: bool = False
    has_target: bool = True
    most_classes: float = np.inf
    classifier: dict[str, Any] = field(default_factory=dict)
    most_features: int = MAX_COLUMNS
    role: str = "target"


def select(
    table: Table, wanted: Wanted, problems: list[Problem]
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Return the numeric features and the target, and add to `problems` what stands in the way."""
    return _Selection(table, wanted, problems).result()


def as_matrix(table: Table, problems: list[Problem]) -> Any:
    """Return a table that must be all numbers, as a frame or a sparse matrix."""
    matrix = table.frame if table.sparse is None else table.sparse
    columns = dict(table.frame.items())
    problems += stray_text(table, columns.values()) + gaps_in(table, columns.values(), False)
    if matrix.shape[0] > matrix.shape[1] > 1:  # measurements, for least squares
        table.notes += notes_on_codes(columns)
    return matrix


def stray_text(table: Table, columns: Iterable[pd.Series]) -> list[Problem]:
    """Return a problem for each column that holds text, where only numbers will do."""
    kind = f"text in {table.source}"
    return [
        Problem(f"{_first_text(table, column)} Write it as a number.", {}, kind, column.name)
        for column in columns
        if is_text(column).any()
    ]


def gaps_in(table: Table, columns: Iterable[pd.Series], can_drop_rows: bool) -> list[Problem]:
    """Return a problem for each column that has gaps."""
    problems, fix = [], {"drop_missing": True} if can_drop_rows else {}
    for column in columns:
        if count := is_gap(column).sum():
            other_way = f", or leave out such rows ({count:,}) with --drop-missing" if fix else ""
            text = f"{_first_gap(table, column)} Fill it in{other_way}."
            problems.append(Problem(text, fix, f"gaps in {table.source}", column.name))
    return problems


def one_hot(column: pd.Series) -> pd.DataFrame:
    """Return a feature for each of a column's values, named column=value."""
    levels = column.map(lambda cell: cell if isinstance(cell, str) else f"{cell:g}")
    return pd.get_dummies(levels, prefix=column.name, prefix_sep="=", dtype=float)


def columns_named(table: Table, wanted: str) -> list[str]:
    """Return the columns with exactly this name, or else with this name in any letter case."""
    names = list(table.frame.columns)
    return (
        [name for name in names if name == wanted or name.startswith(f"{wanted} (column ")]
        or [name for name in names if name.casefold() == wanted.casefold()]
        # The first name of a commented header may still carry the mark.
        or [name for name in names[:1] if name.lstrip("#%/ ").casefold() == wanted.casefold()]
    )


def find_column(table: Table, wanted: str) -> str:
    """Return the column with this name, in any letter case, or else this number from 1."""
    names, wanted = list(table.frame.columns), " ".join(wanted.split())
    matches = columns_named(table, wanted)
    if not matches and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    if len(matches) == 1:
        return matches[0]
    raise InputError(
        f"{table.source} has {'several columns' if matches else 'no column'} named {wanted!r}. "
        f"Give a column's number, or one of: {listed(names, 20)}."
    )


class _Selection:
    def __init__(self, table: Table, wanted: Wanted, problems: list[Problem]) -> None:
        self._table, self._wanted, self._problems = table, wanted, problems
        dropped = [
            find_column(table, name) for given in wanted.drop for name in _split(table, given)
        ]
        self._columns = {name: c for name, c in table.frame.items() if name not in dropped}
        self._label: str | None = None
        if wanted.has_target and wanted.target is not None:
            self._label = find_column(table, wanted.target)
            if self._label in dropped:
                raise InputError(
                    f"Column {self._label!r} is both the target and dropped. Choose one."
                )
        self._drops_rows = wanted.drop_missing

    def result(self) -> tuple[pd.DataFrame, pd.Series | None]:
        for name in self._features():
            if self._columns[name].isna().all():
                self._drop(name, "empty", f"{self._table.source}, column {name!r}: it is empty")
        if self._wanted.has_target and self._label is None and self._columns:
            self._label = list(self._columns)[-1]
        if self._label is not None:
            self._check_target(self._columns[self._label])
        for name in self._features():
            self._check_text(self._columns[name])
        self._check_width()
        rows = self._whole_rows()
        if not (features := self._features()):
            text = f"{self._table.source} has no column left for the features."
            self._problems.append(Problem(f"{text} Check its --delimiter and --drop."))
            raise TableError(*self._problems)
        if not self._table.is_bundled:
            self._note_suspects()
        kept = (retyped(self._columns[name][rows]) for name in features)
        X = pd.concat([one_hot(each) if each.dtype.kind == "O" else each for each in kept], axis=1)
        y = None if self._label is None else self._columns[self._label][rows]
        if not self._problems:
            roles = {} if self._label is None else {self._label: self._wanted.role}
            self._table.summary = of_chosen(self._table, self._columns, rows, X.shape[1], roles)
        return X.set_axis(distinct(X.columns), axis=1), y

    def _note_suspects(self) -> None:
        self._table.notes += notes_on_codes(self._columns)
        keys = [name for name in self._features() if is_identifier(self._columns[name])]
        if keys and len(keys) < len(self._features()):
            options = " ".join(f"--drop {shlex.quote(self._spelled(name))}" for name in keys)
            self._table.notes.append(
                f"{listed(keys)} may identify rows, not measure them. If so, pass {options}"
            )

    def _features(self) -> list[str]:
        return [name for name in self._columns if name != self._label]

    def _check_target(self, column: pd.Series) -> None:
        if not is_text(column).any():
            return
        found, classes = _first_text(self._table, column), column.nunique()
        most = self._wanted.most_classes
        other = None if most == np.inf else other_than_categories(column)
        if _is_mostly_numbers(column) and (most <= 2 or classes > FEW_VALUES):
            if not self._are_typos(column):
                self._problems += stray_text(self._table, [column])
        elif classes <= most and not other:
            self._note_look_alikes(column)
        elif self._wanted.classifier and not other:
            text = f"{found} This job fits a number, and a network can classify."
            self._problems.append(Problem(text, self._wanted.classifier))
        else:
            # Another target is offered only if none was named, and this one is no quantity.
            may_move = self._wanted.target is None and other != WITH_UNITS
            numeric = [n for n, c in self._columns.items() if may_move and c.dtype.kind == "f"]
            held = f" It holds {other}." if other else ""
            advice = f"Write plain numbers, or use another --target{', such as ' * bool(numeric)}"
            fix = {"target": self._spelled(numeric[-1])} if numeric else {}
            self._problems.append(Problem(f"{found}{held} {advice}{listed(numeric[-1:])}.", fix))
            self._label = numeric[-1] if numeric else self._label

    def _check_text(self, column: pd.Series) -> None:
        if not (text := is_text(column)).any():
            return
        found, is_numeric = _first_text(self._table, column), _is_mostly_numbers(column)
        # Words that are common among a few numbers, as in 2, 4 and more, are categories too.
        is_graded = column.nunique() <= FEW_VALUES and text.sum() > max(2, len(text) / 10)
        if is_numeric and not is_graded and self._are_typos(column):
            return
        other = "numbers and words" if is_numeric and column.nunique() > FEW_VALUES else None
        if other := other or other_than_categories(column):
            self._drop(column.name, other, f"{found} It holds {other}")
        elif self._wanted.one_hot:
            self._note_look_alikes(column)
        elif self._label is None and column.name == list(self._columns)[-1]:
            self._label = column.name
            advice = f"Name it with --label {column.name!r}, or encode it with --one-hot."
            self._problems.append(
                Problem(f"{found} {advice}", {"label": self._spelled(column.name)})
            )
        elif is_worth_encoding(column):
            advice = f"Encode its {column.nunique()} values with --one-hot, or use --drop."
            self._report(column.name, "categories", f"{found} {advice}", one_hot=True)
        else:
            reason = f"{found} Its {column.nunique():,} values would make poor features"
            self._drop(column.name, "rare values", reason)

    def _note_look_alikes(self, column: pd.Series) -> None:
        if pair := look_alikes(column):
            text = f"in column {column.name!r}, {pair[0]!r} and {pair[1]!r} count as two values."
            self._table.notes.append(text)

    def _are_typos(self, column: pd.Series) -> bool:
        """Take a few words in a column of numbers for gaps, if there are just a few."""
        words = list(column[is_text(column)].unique())
        if len(words) > _FEW_TYPOS or not all(word.isprintable() for word in words):
            return False
        found = _first_text(self._table, column)
        advice = "Write it as a number, or leave out its row with --missing and --drop-missing."
        self._report(column.name, "typos", f"{found} {advice}", missing=words, drop_missing=True)
        # The option holds for every column.
        self._columns = {name: retyped(c.mask(c.isin(words))) for name, c in self._columns.items()}
        self._drops_rows = True
        return True

    def _check_width(self) -> None:
        levels = {n: c.nunique() for n in self._features() if is_text(c := self._columns[n]).any()}
        most = min(self._wanted.most_features, MAX_CELLS // len(self._table.frame))
        while levels and len(self._features()) - len(levels) + sum(levels.values()) > most:
            widest = max(levels, key=levels.__getitem__)
            text = f"{self._table.source}, column {widest!r}: its {levels.pop(widest):,} values"
            self._drop(widest, "width", f"{text} would pass the limit of {most:,} features")

    def _whole_rows(self) -> pd.Series:
        """Return the rows without gaps, after dropping columns that would cost most of them."""
        gaps = pd.DataFrame(
            {name: is_gap(c) for name, c in self._columns.items()}, self._table.frame.index
        )
        if self._label is not None and gaps[self._label].all():
            text = f"{self._table.source}, column {self._label!r}: it has no values."
            raise TableError(*self._problems, Problem(f"{text} Fill it in, or name another."))
        labelled = len(gaps) - (0 if self._label is None else gaps[self._label].sum())
        needed = 1 if self._wanted.drop_missing else labelled / 2
        while (whole := ~gaps.any(axis=1)).sum() < needed and gaps[self._features()].any(axis=None):
            worst = self._columns[gaps[self._features()].sum().idxmax()]
            self._drop(
                worst.name,
                "mostly gaps",
                f"{_first_gap(self._table, worst)} So are too many others",
            )
            del gaps[worst.name]
        if not (self._drops_rows and whole.any()):
            self._problems += gaps_in(self._table, self._columns.values(), bool(whole.any()))
        return whole

    def _report(self, name: str, kind: str, text: str, **fix: Any) -> None:
        self._problems.append(Problem(text, fix, kind, name))

    def _drop(self, name: str, kind: str, reason: str) -> None:
        text = f"{reason}, so leave the column out with --drop."
        self._report(name, kind, text, drop=[self._spelled(name)])
        del self._columns[name]

    def _spelled(self, name: str) -> str:
        """Return a column's name, or its number if the name cannot be typed or is not its alone."""
        if name.isprintable() and columns_named(self._table, name) == [name]:
            return name
        return str(self._table.frame.columns.get_loc(name) + 1)


def _split(table: Table, names: str) -> list[str]:
    """Split a list of names at its commas, unless it is one column's name."""
    return [names] if columns_named(table, names) else names.split(",")


def _is_mostly_numbers(column: pd.Series) -> bool:
    return bool(is_text(column).sum() < column.notna().sum() / 2)


def _first_text(table: Table, column: pd.Series) -> str:
    row = is_text(column).idxmax()
    place = f"{table.source}, row {row}, column {column.name!r}"
    return f"{place}: {column[row][:40]!r} is text or a date, not a number."


def _first_gap(table: Table, column: pd.Series) -> str:
    row = is_gap(column).idxmax()
    kind = "missing" if pd.isna(column[row]) else "infinite"
    return f"{table.source}, row {row}, column {column.name!r}: the value is {kind}."
