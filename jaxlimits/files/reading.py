"""Read JSON as people save it: plain or gzip, in any Unicode encoding, within stated limits."""

import gzip
import io
import json
import os
import sys
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np

from jaxlimits.errors import InputError, printable

# docs/histfactory.md states these.
MAX_BYTES, MAX_DEPTH = 512 << 20, 64

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_DEPTH_CHANGE = np.zeros(256, np.int8)
_DEPTH_CHANGE[list(b"[{")], _DEPTH_CHANGE[list(b"]}")] = 1, -1
_CHUNK = 1 << 22
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive; unpack it first",
    b"BZh": "compressed with bzip2; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"root\x00": "a ROOT file; convert it with `pyhf xml2json`",
    b"<": "XML or HTML; HistFactory XML converts with `pyhf xml2json`",
}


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


def _read_bytes(path: Any, label: str, most: int) -> bytes:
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


def _as_utf8(content: bytes, label: str) -> bytes:
    if content[257:262] == b"ustar":
        raise InputError(f"{label}: not JSON, but a tar archive; unpack it first.")
    for magic, what in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise InputError(f"{label}: not JSON, but {what}.")
    encoding = json.detect_encoding(content)
    if encoding == "utf-8" and content.isascii():
        return content
    try:
        return content.decode(encoding).lstrip("\ufeff").encode()
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{label}, line {line}: not valid {encoding.upper()}. Save the file as UTF-8."
        ) from None


def _check_depth(content: bytes, label: str) -> None:
    """Count brackets outside strings, before a recursive parser meets them."""
    if b"\\" in content:
        content = content.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(content.translate(None, _NOT_STRUCTURE).replace(b'""', b""), np.uint8)
    depth, in_string = 0, False
    for start in range(0, len(marks), _CHUNK):
        chunk = marks[start : start + _CHUNK]
        inside = np.logical_xor.accumulate(chunk == ord('"')) ^ in_string
        depths = depth + np.cumsum(_DEPTH_CHANGE[chunk] * ~inside, dtype=np.int32)
        if depths.max() > MAX_DEPTH:
            raise InputError(f"{label}: nested deeper than the limit of {MAX_DEPTH} levels.")
        depth, in_string = depths[-1], inside[-1]


def read_utf8(path: Any, label: str, most: int) -> bytes:
    return _as_utf8(_read_bytes(path, label, most), label)


def read_text(path: Any, label: str) -> bytes:
    """The file's JSON text in UTF-8."""
    content = read_utf8(path, label, MAX_BYTES)
    if not content or content.isspace():
        raise InputError(f"{label}: the file is empty.")
    _check_depth(content, label)
    return content


def read_plain_text(path: Any, label: str, most: int) -> str:
    """For a table of numbers. A legacy code page can only garble its words."""
    content = _read_bytes(path, label, most)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{label}: this is a workbook or an archive. Save the table as CSV.")
    return content.decode(json.detect_encoding(content), errors="replace").lstrip("\ufeff")


def parse(content: bytes, label: str) -> Any:
    try:
        return msgspec.json.decode(content)
    except msgspec.DecodeError:
        pass
    # The slower parser tells the line, and lets NaN through for the checks to name its place.
    try:
        return json.loads(content)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{label}, line {error.lineno}, column {error.colno}: broken JSON: {error.msg}."
        ) from None
    except ValueError:
        raise InputError(f"{label}: holds a number with too many digits.") from None


def read_json(source: Any, role: str) -> Any:
    """A path's parsed content; anything else is taken to be parsed already."""
    if not is_path(source):
        return source
    label = describe(source, role)
    return parse(read_text(source, label), label)
