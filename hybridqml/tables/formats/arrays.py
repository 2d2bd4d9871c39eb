"""Files that declare their types: NumPy's, SciPy's and Parquet. Nothing is unpickled."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from hybridqml.errors import InputError, LimitError
from hybridqml.tables.options import ReadOptions
from hybridqml.tables.table import MAX_CELLS, Table, check_bytes, check_size, from_typed, read_as
from hybridqml.tables.text.names import distinct
from hybridqml.tables.unpack import copied, members_of


def read_npy(path: Path) -> Any:
    """Read a vector, a matrix or a structured array."""
    with read_as("a whole .npy file of plain numbers"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    fields = [array.dtype[name] for name in array.dtype.names or ()]
    is_flat = array.ndim == 1 and all(field.kind != "V" for field in fields)
    is_plain = array.dtype.kind != "V" or (fields and is_flat)
    if array.ndim not in (1, 2) or array.size == 0 or not is_plain:
        raise InputError(f"it has shape {array.shape} of {array.dtype}. Save a vector or a matrix.")
    check_size(len(array), array.size // len(array) * (len(fields) or 1))
    return np.array(array, dtype=array.dtype.newbyteorder("="))


def read_npz(archive: zipfile.ZipFile, table: Table, options: ReadOptions) -> Any:
    """Read a sparse matrix, one array, or a matrix of features beside a vector of targets."""
    names = [name.removesuffix(".npy") for name in members_of(archive)]
    if {"format", "shape", "data"} <= set(names):
        return _read_sparse(archive)
    names = [options.sheet] if options.sheet in names else names
    if len(pair := [name for name in names if name.lower() in ("x", "y")]) == 2:
        names = pair
    arrays = {name: _member(archive, name) for name in names[:2]}
    if len(names) == 1:
        return arrays[names[0]]
    if len(names) == 2 and not options.is_matrix:
        (target, y), (_, X) = sorted(arrays.items(), key=lambda pair: pair[1].size)
        if X.ndim == 2 and y.shape in ((len(X),), (len(X), 1)):
            table.has_label = True
            return from_typed(pd.DataFrame(X).assign(**{target: y.ravel()}), table)
    raise InputError(f"name one array with --sheet, or save X and y. It holds: {names[:20]}.")


def _member(archive: zipfile.ZipFile, name: str) -> Any:
    with read_as("a whole .npz file"), archive.open(f"{name}.npy") as file, copied(file) as path:
        return read_npy(path)


def _read_sparse(archive: zipfile.ZipFile) -> Any:
    if not 0 < np.max(shape := _member(archive, "shape")) <= MAX_CELLS or len(shape) != 2:
        raise LimitError(f"its shape is {shape.tolist()}. Use up to {MAX_CELLS:,} rows.")
    with read_as("a whole sparse matrix"):
        matrix = scipy.sparse.load_npz(archive.filename)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # an index out of range would crash the process
        return scipy.sparse.coo_array(matrix)


def read_parquet(path: Path, table: Table) -> pd.DataFrame:
    """Read the columns, once the metadata shows that they fit."""
    import pyarrow.parquet

    with read_as("a whole Parquet file"):
        facts = pyarrow.parquet.read_metadata(path)
        schema = facts.schema.to_arrow_schema()
        if nested := [field.name for field in schema if pyarrow.types.is_nested(field.type)]:
            raise InputError(f"the columns {nested} hold lists or records. Save plain columns.")
        check_size(facts.num_rows, facts.num_columns)
        check_bytes(sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups)))
        # As categories, a long text that recurs is held once.
        with pyarrow.parquet.ParquetFile(path, read_dictionary=schema.names) as file:
            frame = file.read().to_pandas()
        if any(name is not None for name in frame.index.names):
            frame = frame.reset_index()
        elif not isinstance(frame.index, pd.RangeIndex):
            table.notes.append("left out a saved row index.")
        return from_typed(frame.set_axis(distinct(map(str, frame.columns)), axis=1), table)
