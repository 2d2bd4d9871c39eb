"""A small network for any table: the command's `--model mlp`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from torch import nn
from torch.nn import functional as F

from hybridqml._inputs import Array, as_array
from hybridqml.compare.networks.examples import HELD_OUT, split_rows
from hybridqml.compare.race import compare_schedulers
from hybridqml.compare.report import Report
from hybridqml.errors import InputError, LimitError

_WIDTH = 64
_MAX_GUESSED_CLASSES = 20
MAX_CLASSES = 1_000


def compare_on_table(
    X: pd.DataFrame, y: pd.Series, classify: bool | None, standardize: bool, **options: Any
) -> Report:
    """Run `compare_schedulers` on a network that classifies the target, or fits it scaled."""
    if y.nunique() < 2:
        raise InputError(f"Column {y.name!r} has one value only. Choose another --target.")
    trained, judged = (rows.numpy() for rows in split_rows(len(y), HELD_OUT))
    inputs = as_array(X, "The table", (2,))
    inputs = _standardized(inputs, trained) if standardize else inputs
    classes = y.nunique() if classify or (classify is None and _looks_like_classes(y)) else None
    if classes is None:
        targets = _standardized(as_array(y, "The target", (1,))[:, None], trained)
    elif classes <= MAX_CLASSES:
        targets = pd.factorize(y)[0]
    else:
        raise LimitError(
            f"Column {y.name!r} has {classes:,} classes, past the limit of {MAX_CLASSES:,}. "
            "Choose another --target, or pass --no-classes if it holds numbers."
        )
    report = compare_schedulers(
        partial(_network, inputs.shape[1], classes or 1),
        F.cross_entropy if classes else F.mse_loss,
        inputs[trained],
        targets[trained],
        held_out=(inputs[judged], targets[judged]),
        **options,
    )
    report.settings.update(features=inputs.shape[1], classes=classes)
    return report


def _looks_like_classes(target: pd.Series) -> bool:
    """Return whether a target is text, or a few whole numbers that each come several times."""
    if target.dtype.kind not in "iuf":
        cells = [cell for cell in target.unique() if isinstance(cell, str)]
        if len(cells) < target.nunique() / 2 and target.nunique() > _MAX_GUESSED_CLASSES:
            raise InputError(
                f"Column {target.name!r} is neither a few classes nor all numbers. Pass "
                "--no-classes to find the first cell that is not a number, or else --classes."
            )
        return True
    few = min(_MAX_GUESSED_CLASSES, len(target) // 2)
    return bool(target.nunique() <= few and (target == target.round()).all())


def _network(inputs: int, outputs: int) -> nn.Module:
    hidden = nn.Linear(inputs, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, _WIDTH), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(_WIDTH, outputs))


def _standardized(columns: Array, trained: Array) -> Array:
    """Centre and scale by the training rows alone, so that nothing leaks from the others."""
    columns = columns / np.abs(columns).max(axis=0).clip(1e-300)  # squares must not overflow
    seen = columns[trained]
    spread = np.where(np.ptp(seen, axis=0) > 0, seen.std(axis=0), 1.0)
    return (columns - seen.mean(axis=0)) / spread
