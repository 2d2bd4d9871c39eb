"""Writing files whole, with users' text kept as text."""

from __future__ import annotations

import io
import os
import re
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from hybridqml.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SIGNED_NUMBER = re.compile(r"[+-][.,]?\d[\d.,]*([eE][+-]?\d+)?%?")


def make_folder(path: str | Path) -> Path:
    """Create a folder and its parents, if they are missing."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot use {path} as a folder: {error.strerror}. Name another."
        ) from error
    return Path(path)


def write_atomically(files: Mapping[Path, bytes]) -> None:
    """Write every file beside its place, and only then move them all in."""
    drafts = {path: path.with_name(f".{path.name}.{secrets.token_hex(4)}") for path in files}
    try:
        for path, draft in drafts.items():
            if path.is_dir():
                raise InputError(f"Cannot write {path}: it is a folder. Move it away.")
            with draft.open("wb") as file:
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def image_bytes(figure: Figure, kind: str) -> bytes:
    """Return a figure as the content of a png, pdf or svg file."""
    figure.savefig(image := io.BytesIO(), format=kind, dpi=150)
    return image.getvalue()


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """Return CSV in which no spreadsheet takes a name or a text cell for a formula."""
    safe = frame.rename(columns=_defused)
    for index, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufc":
            safe.isetitem(index, frame.iloc[:, index].map(_defused))
    return str(safe.to_csv(index=False, lineterminator="\n")).encode()


def printable(text: object) -> str:
    """Return text with its control characters spelled out, so that it stays in its cell or line."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def _defused(cell: object) -> object:
    if not isinstance(cell, str) or _SIGNED_NUMBER.fullmatch(cell):  # -1 is no formula
        return cell
    if cell.startswith(_FORMULA_STARTS):
        cell = "'" + cell
    # Python quotes a cell only for the line ending in use, and a bare carriage return ends a row.
    return cell.replace("\r", "\\r")
