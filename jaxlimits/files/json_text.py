"""Read JSON as people save it, within stated limits of size and depth."""

import json
from typing import Any

import msgspec
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.files.text import FilePath, describe, is_path, read_plain_text

# docs/histfactory.md states these.
MAX_BYTES, MAX_DEPTH = 512 << 20, 64

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_DEPTH_CHANGE = np.zeros(256, np.int8)
_DEPTH_CHANGE[list(b"[{")], _DEPTH_CHANGE[list(b"]}")] = 1, -1
_CHUNK = 1 << 22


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


def read_text(path: FilePath, label: str) -> bytes:
    """The file's JSON text in UTF-8."""
    content = read_plain_text(path, label, MAX_BYTES).encode()
    if content.startswith(b"<"):
        raise InputError(
            f"{label}: not JSON, but XML or HTML; HistFactory XML has a Combination, and is read by jl.load."
        )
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
        place = f"{label}, line {error.lineno}, column {error.colno}"
        if error.doc.startswith("\\x", error.pos):
            raise InputError(
                f"{place}: not valid UTF-8, or a wrong escape. Save the file as UTF-8."
            ) from None
        raise InputError(f"{place}: broken JSON: {error.msg}.") from None
    except ValueError:
        raise InputError(f"{label}: holds a number with too many digits.") from None


def read_json(source: Any, role: str) -> Any:
    """A path's parsed content; anything else is taken to be parsed already."""
    if not is_path(source):
        return source
    label = describe(source, role)
    return parse(read_text(source, label), label)
