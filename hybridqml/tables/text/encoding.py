"""The encoding of a text file."""

from __future__ import annotations

import codecs
from pathlib import Path

import charset_normalizer

from hybridqml.errors import InputError

_SAMPLE_BYTES = 2**16
_BLOCK_BYTES = 2**22
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949"]


def detect_encoding(path: Path, given: str | None, notes: list[str]) -> str:
    """Return the encoding to read with. A code page is a guess, so it gets a note."""
    with path.open("rb") as file:
        head = file.read(_SAMPLE_BYTES)
        if given is not None:
            try:
                "".encode(given)
            except LookupError as error:
                raise InputError(f"--encoding {given!r} is unknown. Try cp1252.") from error
            return "utf-8-sig" if codecs.lookup(given).name == "utf-8" else given
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        if b"\0" in head:
            return _unmarked_utf16(head)
        decoder, block = codecs.getincrementaldecoder("utf-8")(), head
        try:
            while block:
                decoder.decode(block)
                block = file.read(_BLOCK_BYTES)
            decoder.decode(block := b"", final=True)
        except UnicodeDecodeError:
            encoding = _code_page(block or head)
            notes.append(f"read as {encoding}; if names look wrong, pass --encoding.")
            return encoding
    return "utf-8"


def _unmarked_utf16(head: bytes) -> str:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) < len(head) / 4 or min(even, odd) > len(head) / 16:
        raise InputError(
            f"it is not text, for byte {head.index(0) + 1:,} is zero. If it was text once, remove "
            "such bytes. Otherwise save it as CSV, Parquet, .xlsx or .npy."
        )
    return "utf-16-be" if even > odd else "utf-16-le"


def _code_page(block: bytes) -> str:
    """Choose among the Windows code pages. Digits are the same in all, so only names can suffer."""
    words = b" ".join([word for word in block.split() if not word.isascii()][:500])
    letters = [byte for byte in words if byte > 127 or chr(byte).isalpha()]
    # A few accents among Latin letters are too little for the detector, and nearly always cp1252.
    if sum(byte > 127 for byte in letters) <= len(letters) / 3:
        candidates = ["cp1252"]
    else:
        matches = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES)
        candidates = [match.encoding for match in matches]
    for encoding in [*candidates, "cp1252"]:
        try:
            codecs.getincrementaldecoder(encoding)().decode(block)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"
