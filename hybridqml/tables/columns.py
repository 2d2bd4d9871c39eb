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
from hybridqml.tables import words
from hybridqml.tables.problems import Fault, TableError, listed
from hybridqml.tables.summary import of_chosen
from hybridqml.tables.table import MAX_CELLS, MAX_COLUMNS, Table, is_gap, is_text, is_whole, retyped
from hybridqml.tables.text.cells import as_written
from hybridqml.tables.text.names import distinct

_FEW_TYPOS = 5


@dataclass(frozen=True)
class Wanted:
    """What the user asked of the columns, and what the job can take.

    Attributes:
        target: Its name or number. By default it is the last column that is kept.
        has_target: Otherwise every column is a feature, and the last may be named as a label.
        most_classes: The most that the job takes. Without a limit, any target is text.
        classifier: The options that choose a job for more classes, if there are some.
        classifiers_most: The most classes that that job takes.
        role: `"target"`, or `"label"` for a column that only names rows, and so may have gaps.
        is_refused: The job has found a problem of its own, and will suggest another command.
    """

    target: str | None = None
    drop: Sequence[str] = ()
    drop_missing: bool = False
    one_hot: bool = False
    has_target: bool = True
    most_classes: float = np.inf
    classifier: dict[str, Any] = field(default_factory=dict)
    classifiers_most: int = 0
    most_features: int = MAX_COLUMNS
    role: str = "target"
    is_refused: bool = False


def select(
    table: Table, wanted: Wanted, problems: list[Fault]
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Return the numeric features and the target, and add to `problems` what stands in the way."""
    return _Selection(table, wanted, problems).result()


def as_matrix(table: Table, problems: list[Fault]) -> Any:
    """Return a table that must be all numbers, as a frame or a sparse matrix."""
    matrix = table.frame if table.sparse is None else table.sparse
    columns = dict(table.frame.items())
    problems += stray_text(table, columns.values()) + gaps_in(table, columns.values(), False)
    if matrix.shape[0] > matrix.shape[1] > 1:  # measurements, for least squares
        table.notes += words.notes_on_codes(columns, "delete its rows from both files")
    return matrix


def stray_text(table: Table, columns: Iterable[pd.Series]) -> list[Fault]:
    """Return a problem for each column that holds text, where only numbers will do."""
    kind = f"text in {table.source}"
    return [
        Fault(f"{_first_text(table, column)} Write it as a number.", {}, kind, column.name)
        for column in columns
        if is_text(column).any()
    ]


def gaps_in(table: Table, columns: Iterable[pd.Series], can_drop_rows: bool) -> list[Fault]:
    """Return a problem for each column that has gaps."""
    problems, fix = [], {"drop_missing": True} if can_drop_rows else {}
    for column in columns:
        if count := is_gap(column).sum():
            other_way = f", or leave out such rows ({count:,}) with --drop-missing" if fix else ""
            text = f"{_first_gap(table, column)} Fill it in{other_way}."
            problems.append(Fault(text, fix, f"gaps in {table.source}", column.name))
    return problems


def one_hot(column: pd.Series) -> pd.DataFrame:
    """Return a feature for each value of a column of text, named column=value."""
    return pd.get_dummies(column, prefix=column.name, prefix_sep="=", dtype=float)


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
    def __init__(self, table: Table, wanted: Wanted, problems: list[Fault]) -> None:
        self._table, self._wanted, self._problems = table, wanted, problems
        lists = ([text] if columns_named(table, text) else text.split(",") for text in wanted.drop)
        dropped = [find_column(table, name) for names in lists for name in names]
        self._columns = {name: c for name, c in table.frame.items() if name not in dropped}
        self._label: str | None = None
        if wanted.has_target and wanted.target is not None:
            self._label = find_column(table, wanted.target)
            if self._label in dropped:
                raise InputError(f"{self._label!r} is both the target and dropped. Choose one.")
        self._rows, self._drops_rows = table.frame.index, wanted.drop_missing

    def result(self) -> tuple[pd.DataFrame, pd.Series | None]:
        self._refuse_another_header()
        for name in self._features():
            if self._columns[name].isna().all():
                self._drop(name, "empty", f"{self._table.source}, column {name!r}: it is empty")
        if self._wanted.has_target and self._label is None and self._columns:
            self._label = list(self._columns)[-1]
        if self._label is not None:
            self._check_target(self._columns[self._label])
        for name in self._features():
            if is_text(self._columns[name]).any():
                self._check_text(self._columns[name])
        self._check_width()
        self._restore_text()
        rows = self._whole_rows()
        if not self._table.is_bundled:
            self._check_suspects()
        if not (features := self._features()):
            text = f"{self._table.source} has no column left for the features."
            raise TableError(*self._problems, Fault(f"{text} Check its --delimiter and --drop."))
        kept = (retyped(self._columns[name][rows]) for name in features)
        X = pd.concat([one_hot(each) if each.dtype.kind == "O" else each for each in kept], axis=1)
        y = None if self._label is None else self._columns[self._label][rows]
        if not self._problems:
            roles = {} if self._label is None else {self._label: self._wanted.role}
            self._table.summary = of_chosen(self._table, self._columns, rows, X.shape[1], roles)
        return X.set_axis(distinct(X.columns), axis=1), y

    def _refuse_another_header(self) -> None:
        """Refuse a row with a different word over each column of numbers, or the names anew."""
        frame = self._table.frame
        text = {name: is_text(c) for name, c in frame.items() if c.dtype.kind == "O"}
        if len(text) < max(frame.shape[1], 2):
            return
        numeric = [name for name in text if words.is_mostly_numbers(frame[name])]
        rows = frame[pd.DataFrame(text).all(axis=1)]
        is_header = rows.isin(list(frame)).all(axis=1) | (len(numeric) > 1)
        for row, *cells in rows[is_header].itertuples():
            if len(set(cells)) == len(cells) and not any(map(words.LEVEL.match, cells)):
                place = f"{self._table.source}, row {row} ({listed(cells, 3)})"
                advice = "Give each table a file, or all the same header. If it is data, mend it."
                raise TableError(Fault(f"{place} looks like another header. {advice}"))

    def _restore_text(self) -> None:
        """Give classes and categories the text that they have in the file."""
        names = [n for n, c in self._columns.items() if self._is_named(c)]
        for name, column in as_written(self._table, names).items():
            self._columns[name] = column.mask(self._columns[name].isna())
            if pair := words.look_alikes(column):
                text = f"in column {name!r}, {pair[0]!r} and {pair[1]!r} count as two values."
                self._table.notes.append(text)

    def _is_named(self, column: pd.Series) -> bool:
        """Return whether a column's values are names, even those that look like numbers."""
        if column.name != self._label or self._wanted.most_classes <= 2:
            return bool(column.dtype.kind == "O")
        is_few = words.is_graded(column) and (column.dtype.kind == "O" or is_whole(column.dropna()))
        has_words = not words.is_mostly_numbers(column.drop_duplicates())
        return self._wanted.most_classes == np.inf or is_few or has_words

    def _check_suspects(self) -> None:
        advice = "pass --missing {} --drop-missing"
        self._table.notes += words.notes_on_codes(self._columns, advice)
        keys = [name for name in self._features() if words.is_identifier(self._table.frame[name])]
        for name in keys if len(keys) < len(self._features()) else ():
            text = f"column {name!r} may identify rows, not measure them"
            if self._problems or self._wanted.is_refused:
                self._drop(name, "identifier", f"{self._table.source}, {text}")
            else:
                option = f"--drop {shlex.quote(self._spelled(name))}"
                self._table.notes.append(f"{text}. If so, pass {option}")

    def _features(self) -> list[str]:
        return [name for name in self._columns if name != self._label]

    def _check_target(self, column: pd.Series) -> None:
        if (most := self._wanted.most_classes) == np.inf or not is_text(column).any():
            return
        classes = as_written(self._table, [column.name])[column.name].nunique()
        found, other = _first_text(self._table, column), words.other_than_categories(column)
        if words.is_mostly_numbers(column) and (most <= 2 or classes > words.FEW_VALUES):
            if not self._are_typos(column):
                self._problems += stray_text(self._table, [column])
        elif not other and most < classes <= self._wanted.classifiers_most:
            text = f"{found} This job fits a number, and a network can classify."
            self._problems.append(Fault(text, self._wanted.classifier))
        elif other or classes > most:
            # Another target is offered only if none was named, and this one is no quantity.
            is_quantity = other == words.WITH_UNITS or words.is_mostly_numbers(column)
            others = () if self._wanted.target or is_quantity else self._columns.items()
            numeric = [n for n, c in others if c.dtype.kind == "f" and not words.is_identifier(c)]
            held = f" It holds {other}." if other else ""
            advice = "Write plain numbers, or use another --target"
            if numeric:
                advice += f", such as {listed(numeric[-1:])}"
            fix = {"target": self._spelled(numeric[-1])} if numeric else {}
            self._problems.append(Fault(f"{found}{held} {advice}.", fix))
            self._label = numeric[-1] if numeric else self._label

    def _check_text(self, column: pd.Series) -> None:
        found, is_numeric = _first_text(self._table, column), words.is_mostly_numbers(column)
        if is_numeric and not words.is_graded(column) and self._are_typos(column):
            return
        other = "numbers and words" if is_numeric and column.nunique() > words.FEW_VALUES else None
        if other := other or words.other_than_categories(column):
            self._drop(column.name, other, f"{found} It holds {other}")
        elif self._wanted.one_hot:
            return
        elif self._label is None and column.name == list(self._columns)[-1]:
            self._label = column.name
            advice = f"Name it with --label {column.name!r}, or encode it with --one-hot."
            self._report(column.name, "", f"{found} {advice}", label=self._spelled(column.name))
        elif words.is_worth_encoding(column) and not words.is_identifier(column):
            advice = f"Encode its {column.nunique()} values with --one-hot, or use --drop."
            self._report(column.name, "categories", f"{found} {advice}", one_hot=True)
        else:
            reason = f"{found} Its {column.nunique():,} values would make poor features"
            self._drop(column.name, "rare values", reason)

    def _are_typos(self, column: pd.Series) -> bool:
        """Report the words in a column of numbers, if they are few. Some may be taken for gaps."""
        marks = list((cells := column[is_text(column)]).unique())
        if len(marks) > _FEW_TYPOS or not all(mark.isprintable() for mark in marks):
            return False
        # --missing holds for every column, and in another the word may be a category.
        others = (c for c in self._columns.values() if c.dtype.kind == "O" and c.isin(marks).any())
        is_category = any(words.is_graded(c) or not words.is_mostly_numbers(c) for c in others)
        is_code = cells[cells.duplicated()].str.contains(r"\d").any()
        if is_category or is_code or any(map(words.LEVEL.match, marks)):
            self._problems += stray_text(self._table, [column])
            return True
        found = _first_text(self._table, column)
        advice = "Write it as a number, or leave out its row with --missing and --drop-missing."
        self._report(column.name, "typos", f"{found} {advice}", missing=marks, drop_missing=True)
        self._columns = {name: retyped(c.mask(c.isin(marks))) for name, c in self._columns.items()}
        self._drops_rows = True
        return True

    def _check_width(self) -> None:
        levels = {n: c.nunique() for n in self._features() if is_text(c := self._columns[n]).any()}
        most = min(self._wanted.most_features, MAX_CELLS // len(self._rows))
        while levels and len(self._features()) - len(levels) + sum(levels.values()) > most:
            widest = max(levels, key=levels.__getitem__)
            text = f"{self._table.source}, column {widest!r}: its {levels.pop(widest):,} values"
            self._drop(widest, "width", f"{text} would pass the limit of {most:,} features")

    def _whole_rows(self) -> pd.Series:
        """Return the rows without gaps, after dropping columns that would cost most of them."""
        gaps = pd.DataFrame({n: is_gap(c) for n, c in self._columns.items()}, self._rows)
        if self._label is not None and gaps[self._label].all():
            text = f"{self._table.source}, column {self._label!r}: it has no values."
            raise TableError(*self._problems, Fault(f"{text} Fill it in, or name another."))
        labelled = len(gaps) - (0 if self._label is None else gaps[self._label].sum())
        needed = 1 if self._wanted.drop_missing else labelled / 2
        while (whole := ~gaps.any(axis=1)).sum() < needed and gaps[self._features()].any(axis=None):
            worst = self._columns[gaps[self._features()].sum().idxmax()]
            reason = f"{_first_gap(self._table, worst)} So are too many others"
            self._drop(worst.name, "mostly gaps", reason)
            del gaps[worst.name]
        if self._wanted.role == "label" and not self._drops_rows:
            whole |= not gaps[self._features()].any(axis=None)
        if not (whole.all() or (self._drops_rows and whole.any())):
            self._problems += gaps_in(self._table, self._columns.values(), bool(whole.any()))
        for name, column in self._columns.items():
            if column.dtype.kind != "O" or self._wanted.drop_missing or not whole.any():
                continue
            if lost := sorted(set(column[column.duplicated()].dropna()) - set(column[whole])):
                text = f"every row with {listed(lost)} has a gap, so --drop-missing would lose all."
                self._report(name, "", f"{self._table.source}, column {name!r}: {text}")
        return whole

    def _report(self, name: str, kind: str, text: str, **fix: Any) -> None:
        self._problems.append(Fault(text, fix, kind, name))

    def _drop(self, name: str, kind: str, reason: str) -> None:
        text = f"{reason}, so leave the column out with --drop."
        self._report(name, kind, text, drop=[self._spelled(name)])
        del self._columns[name]

    def _spelled(self, name: str) -> str:
        """Return a column's name, or its number if the name cannot be typed or is not its alone."""
        if name.isprintable() and columns_named(self._table, name) == [name]:
            return name
        return str(self._table.frame.columns.get_loc(name) + 1)


def _first_text(table: Table, column: pd.Series) -> str:
    row = is_text(column).idxmax()
    place = f"{table.source}, row {row}, column {column.name!r}"
    return f"{place}: {column[row][:40]!r} is text or a date, not a number."


def _first_gap(table: Table, column: pd.Series) -> str:
    row = is_gap(column).idxmax()
    kind = "missing" if pd.isna(column[row]) else "infinite"
    return f"{table.source}, row {row}, column {column.name!r}: the value is {kind}."
