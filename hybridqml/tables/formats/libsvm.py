"""The sparse lines of LIBSVM and SVMlight: a label, then index:value pairs."""

from __future__ import annotations

import io
import re

import pandas as pd

from hybridqml.tables.table import Table, check_size, numbered, read_as

_LINE = re.compile(r"[-+.,\deE]+((?:[ \t]+(?:\d+|qid):[^\s:,]+)*)\s*")
_JUDGED_LINES = 50


def is_libsvm(head: str) -> bool:
    """Return whether the first lines are such. One pair in each could be a time of day."""
    lines = [data for line in head.splitlines() if (data := line.split("#")[0].strip())]
    found = [_LINE.fullmatch(line) for line in lines[: min(len(lines) - 1, _JUDGED_LINES) or 1]]
    return all(found) and any(each[1].count(":") > 1 for each in found if each)


def read_libsvm(text: io.TextIOBase, table: Table) -> pd.DataFrame:
    """Return the features, named by their indices, and the label last."""
    from sklearn.datasets import load_svmlight_file

    content, entries = io.BytesIO(), 0
    for line in text:
        check_size(entries := entries + line.count(":") + 1, 1)
        content.write(line.encode())
    content.seek(0)
    with read_as("valid libsvm text"):
        X, y = load_svmlight_file(content, zero_based=True)
    first = int(0 not in X.indices)
    check_size(X.shape[0], X.shape[1] - first + 1)
    labels = re.findall(r"^[ \t]*([^\s#]+)", content.getvalue().decode(), re.MULTILINE)
    names = [f"feature {index}" for index in range(first, X.shape[1])]
    frame = numbered(pd.DataFrame(X[:, first:].toarray(), columns=names).assign(label=y))
    table.has_label, table.cells = True, lambda names: frame.assign(label=labels)[names]
    return frame
