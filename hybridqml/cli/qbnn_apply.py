"""`hybridqml qbnn --apply`: a saved classifier on a table of new rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hybridqml._files import csv_bytes, printable
from hybridqml.cli import bits, output, qbnn_report, shared
from hybridqml.cli.qbnn_folder import FILES
from hybridqml.errors import InputError
from hybridqml.qbnn.classifier import GroverClassifier, restore
from hybridqml.qbnn.names import listed
from hybridqml.qbnn.tally import class_names, commonest
from hybridqml.tables.columns import columns_named, find_column, gaps_in, one_hot, stray_text
from hybridqml.tables.options import ReadOptions
from hybridqml.tables.problems import Fault
from hybridqml.tables.reader import open_table
from hybridqml.tables.summary import of_chosen
from hybridqml.tables.table import Table, is_gap, retyped
from hybridqml.tables.text.cells import as_written, tidy

_WHOLE = re.compile(r"(0|-?[1-9]\d*)(\.0+)?")


def apply_saved(
    folder: Path,
    data: str,
    reading: ReadOptions,
    target: str | None,
    drop_missing: bool,
    out: Path | None,
    as_json: bool,
) -> None:
    """Predict each row's class, and score the rows whose true class the table has."""
    if out:
        output.protect(data, [out])
        for source in (folder, *(folder / name for name in FILES)):
            output.protect(str(source), [out])
        output.check_writable(out, is_folder=False)
    about = restore(model := GroverClassifier(), folder)
    if about.get("is_finished") is False:
        output.say(f"Note: {folder} is from a run that was interrupted.")
    table, problems = open_table(data, reading)
    names = about["feature_names"]
    if names is None:  # it was fitted on an array, in Python
        names = [name for name in table.frame if not target or name != find_column(table, target)]
    wanted = [find_column(table, target)] if target else about.get("target_names", [])
    targets = [column for name in wanted if (column := _column_for(table, name))]
    is_exact = bool(about.get("names_as_written"))
    X = _features(table, names, targets, drop_missing, is_exact, problems)
    if not problems and not model.binarize:
        problems += bits.not_bits(table, X, {})
    labels = table.frame.loc[X.index, targets]
    if len(targets) == 1:
        written = as_written(table, targets).loc[X.index, targets[0]]
        classes = [bits.name_of(label) for label in model.classes_.tolist()]
        labels = _as_trained(table, written, classes, is_exact, bits.name_of).to_frame()
    shared.report_on(problems, table)

    predicted = model.predict(X if about["feature_names"] else X.to_numpy())
    facts: dict[str, Any] = {"rows": X.index.tolist(), "predictions": predicted.tolist()}
    facts["scores"] = _scores(model, labels, predicted, about)
    if as_json:
        output.show_json(facts)
    else:
        if not out:
            rows = zip(map(str, X.index), map(printable, class_names(predicted)), strict=True)
            output.show_table(["row", "predicted"], rows, text=(1,))
            output.show()
        if scores := facts["scores"]:
            qbnn_report.show_accuracy(scores, f"{scores['samples']:,} labelled rows")
            qbnn_report.show_classes(scores, targets)
    if out:
        columns = predicted.reshape(len(X), -1).T
        headings = [f"predicted {name}" for name in wanted]
        if len(columns) == 1 or len(headings) != len(columns):
            headings = ["predicted", *(f"predicted {n + 1}" for n in range(1, len(columns)))]
        frame = pd.DataFrame({"row": X.index, **dict(zip(headings, columns, strict=True))})
        output.save_files(out.parent, {out.name: csv_bytes(frame)})


def _features(
    table: Table,
    names: list[str],
    targets: list[str],
    drop_missing: bool,
    is_exact: bool,
    problems: list[Fault],
) -> pd.DataFrame:
    """Return the named features, and put a summary of their columns into the table."""
    sources = _sources(table, names)
    used = {column: table.frame[column] for column, _ in sources.values()}
    rows = ~pd.concat(map(is_gap, used.values()), axis=1).any(axis=1)
    if not (drop_missing and rows.any()):
        problems += gaps_in(table, used.values(), bool(rows.any()))
    features: dict[str, Any] = {}
    encoded = {column for column, feature in sources.values() if feature != column}
    written = as_written(table, sorted(encoded))
    for column, cells in used.items():
        own = {name: feature for name, (source, feature) in sources.items() if source == column}
        if column in own.values():
            found = retyped(cells[rows]).to_frame()
            problems += stray_text(table, [found[column]])
        else:
            levels = [feature.removeprefix(f"{column}=") for feature in own.values()]
            found = one_hot(_as_trained(table, written[column][rows], levels, is_exact, _level_of))
            if unseen := sorted(set(found) - set(own.values())):
                table.notes.append(f"training never saw {listed(unseen)}, so those set no input.")
        features |= {name: found.get(feature, 0.0) for name, feature in own.items()}
    shown = {name: cells for name, cells in table.frame.items() if name in used or name in targets}
    table.summary = of_chosen(table, shown, rows, len(names), dict.fromkeys(targets, "target"))
    return pd.DataFrame(features, rows.index[rows], names)


def _as_trained(
    table: Table,
    written: pd.Series,
    known: list[str],
    is_exact: bool,
    name_of: Callable[[Any], str],
) -> pd.Series:
    """Return a column of classes or categories in the spelling that training saved.

    Unless `is_exact`, it may have saved a number as `name_of` spells it, such as 7 for 007.
    """
    cells = written.dropna()
    value_of = dict(zip(cells, table.frame.loc[cells.index, written.name], strict=True))
    tidied = {tidy(name): name for name in known}
    spelling = {cell: tidied[tidy(cell)] for cell in value_of if tidy(cell) in tidied}
    # pandas saves whole numbers as 1.0 if their column has a gap, and as 1 if it has none.
    is_whole = all(map(_WHOLE.fullmatch, value_of))
    unused = [name for name in known if _WHOLE.fullmatch(name) and name not in value_of]
    for cell in (cell for cell in value_of if cell not in spelling):
        alike = [name for name in unused if name.split(".")[0] == cell.split(".")[0]]
        if not is_exact and name_of(value_of[cell]) in known:
            spelling[cell] = name_of(value_of[cell])
        elif is_whole and len(alike) == 1:
            spelling[cell] = alike[0]
            table.notes.append(f"in column {written.name!r}, took {cell!r} for {alike[0]!r}.")
    return written.map(lambda cell: spelling.get(cell, cell))


def _level_of(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _sources(table: Table, names: list[str]) -> dict[str, tuple[str, str]]:
    """Return each feature's column, and the feature's name as the table spells it.

    A feature named column=value is what --one-hot made of that column.
    """
    sources = {}
    for name in names:
        for end in [*(place for place, sign in enumerate(name) if sign == "="), len(name)]:
            if column := _column_for(table, name[:end]):
                sources[name] = column, column + name[end:]  # the longest name wins
    # Columns that differed only in letter case during training cannot share one now.
    claims = Counter(sources.values())
    sources = {n: found for n, found in sources.items() if claims[found] == 1 or found[1] == n}
    if missing := [name for name in names if name not in sources]:
        raise InputError(
            f"{table.source} has no column for {listed(missing)}, which the classifier reads. Its "
            f"columns are {listed(list(table.frame))}. Rename them, or check --header."
        )
    return sources


def _column_for(table: Table, name: str) -> str | None:
    """Return the column with a saved name. Another letter case will do, if that leaves one."""
    if name in table.frame:
        return name
    matches = columns_named(table, name)
    return matches[0] if len(matches) == 1 else None


def _scores(
    model: GroverClassifier, labels: pd.DataFrame, predicted: Any, about: dict[str, Any]
) -> dict[str, Any] | None:
    known = labels.notna().all(axis=1).to_numpy()
    if labels.shape[1] != predicted[0:1].size or not known.any():
        return None
    if predicted.ndim > 1:
        true, order = (labels[known] == 1).to_numpy(), []
    else:
        true = labels.iloc[known, 0].to_numpy()
        predicted = np.array([bits.name_of(label) for label in predicted.tolist()])
        order = [bits.name_of(label) for label in model.classes_.tolist()]
        if unseen := sorted(set(true) - set(order)):
            output.say(
                f"Note: training never saw the class(es) {listed(unseen)}, so their rows count as "
                f"wrong. It knows {listed(order)}."
            )
    usual = about.get("commonest_class") or commonest(true)[0]
    return {"samples": len(true), **qbnn_report.by_class(true, predicted[known], order, usual)}
