"""The one reader behind every command. It finds a table and decides nothing about its columns."""

from __future__ import annotations

import weakref
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hybridqml.data import bundled
from hybridqml.errors import HybridQMLError, InputError
from hybridqml.tables import unpack
from hybridqml.tables.footer import without_footer
from hybridqml.tables.formats import arff, arrays, libsvm, matrix_market, workbook
from hybridqml.tables.options import ReadOptions
from hybridqml.tables.problems import Fault, TableError, read_past_doubts
from hybridqml.tables.table import Table, all_retyped, check_size, from_typed
from hybridqml.tables.text.cells import to_number
from hybridqml.tables.text.delimited import read_delimited
from hybridqml.tables.text.encoding import detect_encoding

_HEAD_CHARACTERS = 2**18
_UNSUPPORTED = (b"\xd0\xcf\x11\xe0", b"%PDF", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"\x89HDF")


def open_table(source: str, options: ReadOptions) -> tuple[Table, list[Fault]]:
    """Return a file's table or, if there is no such file, a bundled data set's, and any doubts."""
    if bundled.canonical(source) in bundled.NAMES and not Path(source).is_file():
        frame = pd.concat(bundled.load(source), axis=1)
        frame = frame.set_axis(frame.index + 1)
        return Table(bundled.canonical(source), frame, is_bundled=True, has_label=True), []
    if source != unpack.STANDARD_INPUT and not Path(source).exists():
        raise InputError(
            f"There is no file or data set named {source!r}. Check the path, or choose from "
            f"{', '.join(bundled.NAMES)}."
        )
    with ExitStack() as files:
        table, problems = read_past_doubts(reader_of(source, files), options)
        weakref.finalize(table, files.pop_all().close)  # its `cells` may read them again
    return table, problems


def reader_of(source: str, files: ExitStack) -> partial[Table]:
    """Unpack a file once, and return a function that reads it until `files` is closed."""
    name = name_of(source)
    with about(name):
        return partial(_read, name, unpack.unpacked(source, files), files)


def name_of(source: str) -> str:
    """Return what messages call a source."""
    return "standard input" if source == unpack.STANDARD_INPUT else source


def magic_of(path: Path) -> bytes:
    """Return the first bytes, which tell the format. Refuse a format that no reader takes."""
    with path.open("rb") as file:
        magic = file.read(262)
    if magic.startswith(_UNSUPPORTED) or magic[257:] == b"ustar":
        raise InputError("its format is not supported. Unpack it, or save it as .xlsx or as CSV.")
    return magic


def densified(table: Table) -> Table:
    """Put any sparse matrix into the table's frame."""
    if table.sparse is not None:
        check_size(*table.sparse.shape)
        table.frame, table.sparse = from_typed(pd.DataFrame(table.sparse.toarray()), table), None
    return table


@contextmanager
def about(name: str) -> Iterator[None]:
    """Put the file's name before any error."""
    try:
        yield
    except TableError as error:
        named = (replace(each, text=f"Cannot read {name}: {each.text}") for each in error.problems)
        raise TableError(*named) from error
    except HybridQMLError as error:
        raise type(error)(f"Cannot read {name}: {error}") from error
    except UnicodeError as error:
        raise InputError(f"Cannot read {name}: {error}. Pass its --encoding.") from error
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}. Check the path.") from error


def _read(name: str, path: Path, files: ExitStack, options: ReadOptions) -> Table:
    table = Table(name, pd.DataFrame())
    with about(name):
        content = _by_content(path, files, table, options)
        if isinstance(content, np.ndarray):
            content = from_typed(pd.DataFrame(content), table)
        if not isinstance(content, pd.DataFrame):
            table.sparse = content
            if options.is_matrix and content.shape[0] == content.shape[1]:
                return table
            content = densified(table).frame
        table.frame = without_footer(_with_gaps(content, options.missing), options, table.notes)
    return table


def _by_content(path: Path, files: ExitStack, table: Table, options: ReadOptions) -> Any:
    """Return a frame, an array or a sparse matrix."""
    magic = magic_of(path)
    if magic.startswith(b"\x93NUMPY"):
        return arrays.read_npy(path)
    if magic.startswith(b"PAR1\x15"):
        return arrays.read_parquet(path, table)
    if magic.startswith(unpack.ZIP):
        with zipfile.ZipFile(path) as archive:
            if unpack.WORKBOOK_PART not in unpack.members_of(archive):
                return arrays.read_npz(archive, table, options)
        return workbook.read_workbook(path, table, options)
    encoding = detect_encoding(path, options.encoding, table.notes)
    text = files.enter_context(path.open(encoding=encoding))
    head = text.read(_HEAD_CHARACTERS)
    text.seek(0)
    if "%%matrixmarket" in head[:1000].lower():
        return matrix_market.read_matrix_market(text)
    if arff.is_arff(head):
        return arff.read_arff(text, table)
    if not options.delimiter and libsvm.is_libsvm(head):
        return libsvm.read_libsvm(text, table)
    return read_delimited(text, table, options)


def _with_gaps(frame: pd.DataFrame, marks: Sequence[str]) -> pd.DataFrame:
    """Take the user's own marks for missing values."""
    numbers = [number for mark in marks if (number := to_number(mark, ".")) is not None]
    return all_retyped(frame, [*marks, *numbers]) if marks else frame
