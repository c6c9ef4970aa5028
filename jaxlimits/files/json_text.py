"""Read JSON as people save it, within stated limits of size and depth."""

import json
from typing import Any

import msgspec
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.files.text import describe, is_path, read_bytes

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
    b"root\x00": "a ROOT file; give the XML or the datacard that names it, or export its RooWorkspace as HS3",
    b"<": "XML or HTML; HistFactory XML has a Combination, and is read by jl.load",
}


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
    return _as_utf8(read_bytes(path, label, most), label)


def read_text(path: Any, label: str) -> bytes:
    """The file's JSON text in UTF-8."""
    content = read_utf8(path, label, MAX_BYTES)
    if not content or content.isspace():
        raise InputError(f"{label}: the file is empty.")
    _check_depth(content, label)
    return content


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
