"""A report's runs as rows: one for each method and combination of varied values."""

from __future__ import annotations

from typing import Any, get_type_hints

import numpy as np
import pandas as pd

from hybridqml._inputs import Array
from hybridqml.compare.results import (
    OPTIMIZERS,
    Plain,
    kind_of,
    label_of,
    or_infinity,
    upper_median,
)


def groups_of(runs: list[Any]) -> list[list[Any]]:
    """Return the runs of each row."""
    groups: dict[str, list[Any]] = {}
    for run in runs:
        groups.setdefault(repr((run.name, sorted(run.values.items()))), []).append(run)
    return list(groups.values())


def varied_in(runs: list[Any]) -> dict[str, list[Plain]]:
    """Return each varied key's values."""
    found: dict[str, dict[str, Plain]] = {}
    # The run with the most keys has them in the user's order.
    for run in sorted(runs, key=lambda run: -len(run.values)):
        for key, value in run.values.items():
            found.setdefault(key, {})[repr(value)] = value  # True equals 1
    return {key: list(values.values()) for key, values in found.items()}


def labels_of(runs: list[Any]) -> list[str]:
    """Return each row's name, with the values that tell it from the method's other rows."""
    keys = [key for key, values in varied_in(runs).items() if len(values) > 1]
    return [
        label_of(run.name, {key: run.values[key] for key in keys if key in run.values})
        for run, *_ in groups_of(runs)
    ]


def rows_of(runs: list[Any]) -> list[dict[str, Any]]:
    """Return the table's rows."""
    groups = groups_of(runs)
    return with_values(list(map(summary_of, groups)), [group[0] for group in groups])


def summary_of(runs: list[Any]) -> dict[str, Any]:
    """Return the upper medians of one row's runs, and the range of the figure that ranks them."""
    kind = kind_of(runs[0])
    (figure, lowest, highest), curve = kind.ranked_by, kind.curves[1]
    ranked = sorted(map(vars, runs), key=lambda run: (or_infinity(run[figure]), run[curve][-1]))
    row = {name: ranked[len(ranked) // 2][name] for name in ("name", "status", "tuning")}
    row |= {lowest: ranked[0][figure], highest: ranked[-1][figure]}
    row |= {"runs": len(runs), "diverged": sum(run.status == "diverged" for run in runs)}
    return {
        column: row[column] if column in row else upper_median(run[column] for run in ranked)
        for column in kind.columns.split()
    }


def with_values(rows: list[dict[str, Any]], runs: list[Any]) -> list[dict[str, Any]]:
    """Put each run's varied values after its row's name."""
    keys, prefix = varied_in(runs), "" if kind_of(runs[0]) is OPTIMIZERS else "vary_"
    return [
        {"name": run.name} | {prefix + key: run.values.get(key) for key in keys} | row
        for row, run in zip(rows, runs, strict=True)
    ]


def typed(frame: pd.DataFrame, runs: list[Any]) -> pd.DataFrame:
    """Keep numeric the columns in which a run has no value."""
    kind, nullable = kind_of(runs[0]), {int | None: "Int64", float | None: "float64"}
    dtypes = {name: nullable[t] for name, t in get_type_hints(kind.run).items() if t in nullable}
    dtypes |= dict.fromkeys(kind.ranked_by[1:], dtypes[kind.ranked_by[0]])
    for key, values in varied_in(runs).items():
        types = {type(value) for value in values if value is not None}
        if types == {bool}:
            dtypes[f"vary_{key}"] = "boolean"
        elif types == {int} and all(abs(int(value or 0)) < 2**53 for value in values):
            dtypes[f"vary_{key}"] = "Int64"
    return frame.astype({name: dtypes[name] for name in frame.columns if name in dtypes})


def errors_by_shots(runs: list[Any]) -> tuple[Array, Array]:
    """Return numbers of shots, and the lowest, upper median and highest error that they bought.

    A run counts with its last error at or before each number, so the last column is the table's.
    """
    shots, errors = np.unique(np.concatenate([run.spent for run in runs])), []
    for run in runs:
        curve = [*run.errors[:-1], or_infinity(run.error)]
        errors.append(np.take(curve, np.searchsorted(run.spent, shots, side="right") - 1))
    return shots, np.sort(errors, axis=0)[[0, len(runs) // 2, -1]]
