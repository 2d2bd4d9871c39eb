"""Standard input and compressed files, as a plain file within the limit."""

from __future__ import annotations

import bz2
import gzip
import lzma
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from hybridqml._progress import progress_bar
from hybridqml.errors import InputError
from hybridqml.tables.table import check_bytes, read_as

STANDARD_INPUT = "-"
ZIP = b"PK\x03\x04"
WORKBOOK_PART = "[Content_Types].xml"  # every Office file has this member

_BLOCK_BYTES = 2**22
_MAX_LAYERS = 3
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}


def unpacked(source: str, stack: ExitStack) -> Path:
    """Return the path of the content. Unless the source can serve, it lasts as long as `stack`."""
    path = Path(source)
    if source == STANDARD_INPUT:
        path = stack.enter_context(copied(sys.stdin.buffer))
    elif not path.is_file():  # a pipe can be read only once
        path = stack.enter_context(copied(stack.enter_context(path.open("rb"))))
    for _ in range(_MAX_LAYERS):
        check_bytes(path.stat().st_size)
        with read_as("a readable .xlsx, .npz, zip or compressed file"):
            if (inner := _content(path, stack)) is None:
                return path
            path = stack.enter_context(copied(inner))
    raise InputError("it is packed several times over. Unpack it first.")


@contextmanager
def copied(stream: Any) -> Iterator[Path]:
    """Yield a temporary copy. It counts as it goes, because a declared size can be false."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "content"
        with path.open("wb") as file, progress_bar("Unpacking", None, "MiB") as bar:
            while block := stream.read(_BLOCK_BYTES):
                check_bytes(file.tell() + len(block))
                bar.update(file.write(block) >> 20)
        yield path


def members_of(archive: zipfile.ZipFile) -> list[str]:
    """Return the names of an archive's files, without those that a file manager adds."""
    check_bytes(sum(entry.file_size for entry in archive.infolist()))
    names = (entry.filename for entry in archive.infolist() if not entry.is_dir())
    return [name for name in names if not PurePosixPath(name).name.startswith(("._", ".DS_Store"))]


def _content(path: Path, stack: ExitStack) -> Any:
    """Return a stream of what a file wraps, or `None` if it is not a wrapper."""
    with path.open("rb") as file:
        magic = file.read(16)
    for mark, opener in _OPENERS.items():
        if magic.startswith(mark):
            return stack.enter_context(opener(path))
    if not magic.startswith(ZIP):
        return None
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = members_of(archive)
    if WORKBOOK_PART in members or all(name.endswith(".npy") for name in members):
        return None
    if len(members) > 1:
        raise InputError(
            f"it holds {len(members):,} files ({', '.join(members[:5])}). Unpack it, and name one."
        )
    return stack.enter_context(archive.open(members[0]))
