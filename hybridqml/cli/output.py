"""Printing. Names from users' files are shown as they are, never as markup or control codes."""

from __future__ import annotations

import json
import os
import re
import sys
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from hybridqml._files import make_folder, write_atomically
from hybridqml.errors import InputError

if TYPE_CHECKING:
    pass

IMAGE_SUFFIXES = (".png", ".pdf", ".svg")


def say(message: str) -> None:
    """Write a note or an error, away from the results."""
    typer.echo(_printable(message), err=True)


def show(line: str = "") -> None:
    """Write a line of results."""
    typer.echo(_printable(line))


def show_json(content: dict[str, Any]) -> None:
    """Write the results as one JSON object."""
    typer.echo(json.dumps(content, indent=2, allow_nan=False))


def show_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], text: Sequence[int] = (0,)
) -> None:
    """Write a table. Columns other than those in `text` are aligned right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for index, heading in enumerate(headings):
        side = "left" if index in text else "right"
        table.add_column(Text(_printable(heading)), justify=side, overflow="fold")  # type: ignore[arg-type]
    for row in rows:
        table.add_row(*(Text(_printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def protect(source: str, outputs: Iterable[Path]) -> None:
    """Refuse to run if an output would replace the input, by whatever path or link."""
    try:
        read = os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).stat()
    except OSError:
        return  # a bundled data set, or an error that the reader will explain
    for path in outputs:
        with suppress(OSError, RuntimeError):
            if os.path.samestat(read, path.resolve().stat()):
                raise InputError(f"Writing {path} would replace the input. Choose another --out.")


def check_writable(path: Path, is_folder: bool) -> None:
    """Refuse an output that could not be written, before any work is spent on it.

    Missing folders above it are fine, if they can be made. Nothing is left behind.
    """
    try:
        if not is_folder and path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Give --out a file's name.")
        folder = (path if is_folder else path.parent).absolute()
        nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
        if not nearest.is_dir():
            raise InputError(
                f"Cannot use {nearest} as a folder: something else has that name. "
                "Choose another --out."
            )
        # Permissions do not show a read-only disk or a name that is too long, so try a write.
        with tempfile.TemporaryDirectory(prefix=".", dir=nearest) as trial:
            for name in path.absolute().relative_to(nearest).parts:
                if name != os.pardir:
                    Path(trial, name).touch()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --out.") from error


def save_files(folder: Path, files: dict[str, bytes]) -> None:
    """Write results into a folder, and say so."""
    write_atomically({make_folder(folder) / name: data for name, data in files.items()})
    say(f"Saved {', '.join(files)} in {folder if folder.parts else 'the current folder'}")


def _printable(text: str) -> str:
    shown = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
    encoding = sys.stdout.encoding or "utf-8"
    return shown.encode(encoding, "replace").decode(encoding)
