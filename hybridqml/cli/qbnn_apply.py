"""`hybridqml qbnn --apply`: a saved classifier on a table of new rows."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hybridqml._files import csv_bytes, printable
from hybridqml.cli import bits, output, qbnn_report, shared
from hybridqml.cli.qbnn_folder import FILES
from hybridqml.errors import InputError
from hybridqml.qbnn import saved
from hybridqml.qbnn.classifier import GroverClassifier
from hybridqml.qbnn.names import listed
from hybridqml.qbnn.tally import class_names, commonest
from hybridqml.tables.columns import find_column
from hybridqml.tables.options import ReadOptions
from hybridqml.tables.problems import Problem
from hybridqml.tables.reader import open_table
from hybridqml.tables.table import Table, is_text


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
    about = saved.restore(model := GroverClassifier(), folder)
    if about.get("is_finished") is False:
        output.say(f"Note: {folder} is from a run that was interrupted.")
    table, problems = open_table(data, reading)
    names = about["feature_names"]
    if names is None:  # it was fitted on an array, in Python
        names = [name for name in table.frame if not target or name != find_column(table, target)]
    X = _features(table, names, drop_missing, problems)
    if not problems and not model.binarize:
        problems += bits.not_bits(table, X, {})
    numbers = f"{len(X):,} of {len(table.frame):,} rows"
    table.notes.append(f"classifying {numbers} by {listed(names)}.")
    shared.report_on(problems, table)

    predicted = model.predict(X if about["feature_names"] else X.to_numpy())
    targets = [find_column(table, target)] if target else about.get("target_names", [])
    facts: dict[str, Any] = {"rows": X.index.tolist(), "predictions": predicted.tolist()}
    facts["scores"] = _scores(model, table.frame.loc[X.index], targets, predicted, about)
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
        headings = [f"predicted {name}" for name in targets]
        if len(columns) == 1 or len(headings) != len(columns):
            headings = ["predicted", *(f"predicted {n + 1}" for n in range(1, len(columns)))]
        frame = pd.DataFrame({"row": X.index, **dict(zip(headings, columns, strict=True))})
        output.save_files(out.parent, {out.name: csv_bytes(frame)})


def _features(
    table: Table, names: list[str], drop_missing: bool, problems: list[Problem]
) -> pd.DataFrame:
    """Return the named features. One named column=value is what --one-hot made of that column."""
    frame = table.frame
    sources = {name: _source(frame, name) for name in names}
    if missing := [name for name, source in sources.items() if source is None]:
        raise InputError(
            f"{table.source} has no column for {listed(missing)}, which the classifier reads. Its "
            f"columns are {listed(list(frame))}. Rename them, or check --header."
        )
    used = frame[list(dict.fromkeys(sources.values()))]
    gaps = used.isna() | used.isin([np.inf, -np.inf])
    if (lacking := gaps.any(axis=1)).any() and (lacking.all() or not drop_missing):
        row = lacking.idxmax()
        text = (
            f"{table.source}, row {row}, column {gaps.loc[row].idxmax()!r}: the value is missing. "
            f"Fill it in, or leave out such rows ({lacking.sum():,}) with --drop-missing."
        )
        problems.append(Problem(text, {} if lacking.all() else {"drop_missing": True}))
    features = {}
    for source, column in used[~lacking].items():
        own = [name for name in names if sources[name] == source]
        if source in own:
            features[source] = column
            if (words := is_text(column)).any():
                place = f"{table.source}, row {words.idxmax()}, column {source!r}"
                problems.append(Problem(f"{place} holds text. Write it as a number."))
            continue
        levels = column.map(lambda cell: cell if isinstance(cell, str) else f"{cell:g}")
        levels = f"{source}=" + levels.astype(str)
        features |= {name: (levels == name).astype(float) for name in own}
        if unseen := sorted(set(levels) - set(own)):
            table.notes.append(f"training never saw {listed(unseen)}, so those set no input.")
    return pd.DataFrame(features).reindex(columns=names)


def _source(frame: pd.DataFrame, name: str) -> str | None:
    fitting = (column for column in frame if name == column or name.startswith(f"{column}="))
    return max(fitting, key=len, default=None)


def _scores(
    model: GroverClassifier,
    frame: pd.DataFrame,
    targets: list[str],
    predicted: Any,
    about: dict[str, Any],
) -> dict[str, Any] | None:
    if len(targets) != predicted[0:1].size or not set(targets) <= set(frame):
        return None
    if not (known := frame[targets].notna().all(axis=1).to_numpy()).any():
        return None
    if predicted.ndim > 1:
        true, order = (frame[targets][known] == 1).to_numpy(), []
    else:
        true = frame[targets[0]][known].map(bits.name_of).to_numpy()
        predicted = np.array([bits.name_of(label) for label in predicted.tolist()])
        order = [bits.name_of(label) for label in model.classes_.tolist()]
    usual = about.get("commonest_class") or commonest(true)[0]
    return {"samples": len(true), **qbnn_report.by_class(true, predicted[known], order, usual)}
