"""From a file to its bytes or its text: plain or gzip, in any Unicode encoding, within a limit of size."""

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


class ReadPath(str):
    """A path whose `content` has been read, since a pipe can be read only once."""

    content: bytes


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


def read_bytes(path: Any, label: str, most: int) -> bytes:
    if isinstance(path, ReadPath):
        return path.content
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


def read_plain_text(path: Any, label: str, most: int) -> str:
    """For a table of numbers. A legacy code page can only garble its words."""
    content = read_bytes(path, label, most)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{label}: this is a workbook or an archive. Save the table as CSV.")
    return content.decode(json.detect_encoding(content), errors="replace").lstrip("\ufeff")
