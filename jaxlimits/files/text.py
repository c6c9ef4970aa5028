"""From a file to its text: plain or gzip, in any Unicode encoding, within a limit of size."""

import gzip
import io
import json
import os
import sys
import zlib
from pathlib import Path
from typing import Any, BinaryIO

from jaxlimits.errors import InputError, printable

FilePath = str | os.PathLike[str]
_CHUNK = 1 << 22
# Files that users mistake for ours, by the place and the bytes of their signatures.
_BINARY_FORMATS = {
    (0, b"PK\x03\x04"): "a zip archive or a workbook; unpack it, or save the table as CSV",
    (0, b"\xd0\xcf\x11\xe0"): "a workbook; save the table as CSV",
    (0, b"BZh"): "compressed with bzip2; unpack it first",
    (0, b"\xfd7zXZ"): "compressed with xz; unpack it first",
    (
        0,
        b"root\x00",
    ): "a ROOT file, which is read only as a plain file with a RooWorkspace, or through an XML or a datacard",
    (257, b"ustar"): "a tar archive; unpack it first",
}


class ReadPath(str):
    """A path whose `text` has been read, since a pipe can be read only once."""

    text: str


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def describe(source: Any, role: str) -> str:
    """What to call a source in a message."""
    if not is_path(source):
        return f"the {role}"
    return "standard input" if source == "-" else printable(os.fsdecode(source)[:300])


def _read_capped(stream: BinaryIO | gzip.GzipFile, label: str, most: int) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        if size > most:
            raise InputError(f"{label}: larger than the limit of {most >> 20} MiB, uncompressed.")
        chunks.append(chunk)
    return b"".join(chunks)


def _read_bytes(path: FilePath, label: str, most: int) -> bytes:
    try:
        if path == "-":
            content = _read_capped(sys.stdin.buffer, label, most)
        else:
            with Path(path).expanduser().open("rb") as stream:
                content = _read_capped(stream, label, most)
    except (OSError, RuntimeError) as error:
        is_text = str(path).lstrip().startswith(("{", "["))
        hint = " For JSON text, pass json.loads(text)." if is_text else ""
        raise InputError(
            f"{label}: cannot be read: {getattr(error, 'strerror', None) or error}.{hint}"
        ) from None
    # Browsers and servers sometimes compress a .gz file once more.
    for _ in range(2):
        if content.startswith(b"\x1f\x8b"):
            try:
                content = _read_capped(gzip.GzipFile(fileobj=io.BytesIO(content)), label, most)
            except (OSError, EOFError, zlib.error) as error:
                raise InputError(f"{label}: damaged gzip file: {error}.") from None
    return content


def read_plain_text(path: FilePath, label: str, most: int) -> str:
    """The text of a file of at most `most` bytes. Every reader gets its text here.

    A byte of a legacy code page is spelt out, as in "caf\\xe9". That is harmless in a comment, spoils any
    number that holds it, and keeps different names apart.
    """
    if isinstance(path, ReadPath):
        return path.text
    content = _read_bytes(path, label, most)
    for (place, signature), what in _BINARY_FORMATS.items():
        if content.startswith(signature, place):
            raise InputError(f"{label}: not text, but {what}.")
    return content.decode(json.detect_encoding(content), errors="backslashreplace").lstrip("\ufeff")
