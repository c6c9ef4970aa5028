"""Files of JSON lines that survive a kill. docs/formats.md describes them."""

import json
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgspec

from jaxlimits.errors import InputError, quoted
from jaxlimits.files import json_text
from jaxlimits.files.text import describe
from jaxlimits.files.writing import as_path, writing
from jaxlimits.files.writing import write_text as write_text

Record = dict[str, Any]
MAX_BYTES = 4 << 30
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


class Format(NamedTuple):
    name: str
    version: int
    schema: type

    def stamped(self, fields: Record) -> Record:
        return {"format": self.name, "format_version": self.version, **fields}


def _line(record: Record) -> bytes:
    return json.dumps(record, allow_nan=False, separators=(",", ":")).encode() + b"\n"


def _record(line: bytes, kind: Format, place: str) -> Record | None:
    """None if the line is not JSON."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    if not isinstance(record, dict) or record.get("format") != kind.name:
        raise InputError(
            f"{place}: this is not in the format {quoted(kind.name)}. The file is left as it is."
        )
    if record.get("format_version") != kind.version:
        raise InputError(
            f"{place}: has format version {quoted(record.get('format_version'))}, but this release reads "
            f"up to {kind.version}. Upgrade jaxlimits."
        )
    try:
        msgspec.convert(record, kind.schema)
        _line(record)
    except (msgspec.ValidationError, ValueError, RecursionError) as error:
        raise InputError(f"{place}: damaged: {quoted(error)}. Remove the line to compute it again.") from None
    return record


def _parse(content: bytes, kind: Format, label: str) -> tuple[list[Record], int]:
    """The records, and the length of the content without a torn last line."""
    records, lines = [], content.removeprefix(_BYTE_ORDER_MARK).split(b"\n")
    opening = _line({"format": kind.name})[:-2]
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        place = f"{label}, line {number}"
        if (record := _record(line, kind, place)) is not None:
            records.append(record)
            continue
        # After a power cut, a file can end in zeros.
        start = line.rstrip(b"\0")[: len(opening)]
        if number == len(lines) and (
            (start and opening.startswith(start)) or (records and start[:1] in b"{")
        ):
            return records, len(content) - len(line)
        if not records:
            raise InputError(f"{label}: this is not in the format {quoted(kind.name)}. It is left as it is.")
        raise InputError(f"{place}: damaged. Remove the line to compute it again.")
    return records, len(content)


def read(path: Any, kind: Format) -> list[Record]:
    """All complete records. The file may be compressed, or still growing."""
    label = describe(as_path(path), "file")
    records = _parse(json_text.read_utf8(path, label, MAX_BYTES), kind, label)[0]
    if not records:
        raise InputError(f"{label}: holds no results.")
    return records


def _lock(stream: BinaryIO, label: str) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    # Some network file systems have no locks.
    with suppress(OSError):
        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{label}: another run is writing to it.") from None


class Store:
    """The records of a file that one run at a time appends to. Nothing changes before the first write."""

    def __init__(self, path: Any, kind: Format) -> None:
        self.records: list[Record] = []
        self.label, self._stream = "the results", None
        if path is None:
            return
        self._path, self.label = as_path(path), describe(path, "")
        if self._path.exists() and not self._path.is_file():
            raise InputError(f"{self.label}: the output must be a plain file.")
        with writing(path):
            self._stream = stream = self._path.open("a+b", buffering=0)
        try:
            _lock(stream, self.label)
            if os.fstat(stream.fileno()).st_size > MAX_BYTES:
                raise InputError(f"{self.label}: larger than the limit of {MAX_BYTES >> 30} GiB.")
            stream.seek(0)
            content = stream.read()
            self.records, self._end = _parse(content, kind, self.label)
        except BaseException:
            stream.close()
            raise
        self._separator = b"" if content[self._end - 1 : self._end] in b"\n" else b"\n"

    def __enter__(self) -> "Store":
        return self

    def __exit__(self, *_: object) -> None:
        if self._stream is not None:
            self._stream.close()

    def append(self, record: Record) -> None:
        if self._stream is not None:
            with writing(self._path):
                self._stream.truncate(self._end)
                self._end += _write(self._stream, self._separator + _line(record))
            self._separator = b""
        self.records.append(record)

    def keep(self, records: list[Record]) -> None:
        """Drop all else, a torn line too. A kill leaves either the old file or the new one."""
        is_same, self.records = len(records) == len(self.records), records
        if self._stream is None:
            return
        with writing(self._path):
            if is_same:
                if os.fstat(self._stream.fileno()).st_size > self._end:
                    self._stream.truncate(self._end)
                return
            target = self._path.resolve()
            handle, name = tempfile.mkstemp(prefix=f".{target.name}.", dir=target.parent)
            stream = os.fdopen(handle, "ab", buffering=0)
            try:
                _lock(stream, self.label)
                shutil.copymode(target, name)
                end = _write(stream, b"".join(map(_line, records)))
                Path(name).replace(target)
            finally:
                Path(name).unlink(missing_ok=True)
            self._stream.close()
            self._stream, self._end, self._separator = stream, end, b""


def _write(stream: BinaryIO, content: bytes) -> int:
    rest = memoryview(content)
    while rest:
        rest = rest[stream.write(rest) :]
    os.fsync(stream.fileno())
    return len(content)


def write_new(path: Any, records: list[Record]) -> None:
    with writing(path), as_path(path).open("xb") as stream:
        stream.writelines(map(_line, records))
