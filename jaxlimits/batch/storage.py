"""Files of JSON lines that only grow, and that survive a kill. docs/formats.md describes them."""

import json
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO, NamedTuple

import msgspec

from jaxlimits import __version__
from jaxlimits.batch.fingerprints import first_difference, is_same
from jaxlimits.batch.migration import migrate
from jaxlimits.errors import InputError, printable, quoted
from jaxlimits.files.text import FilePath, describe, read_plain_text
from jaxlimits.files.writing import as_path, write_bytes, writing
from jaxlimits.model.failure import warn

Record = dict[str, Any]
MAX_BYTES = 4 << 30
VERSION = 2
ADVICE = "Choose another output file."
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


class Line(msgspec.Struct, kw_only=True):
    """The keys that the lines of all formats have."""

    release: str | None
    warnings: list[str]
    blinded: bool = False
    replaces: list[dict[str, Any]] = []


class Format(NamedTuple):
    name: str
    schema: type[Line]
    identity: tuple[str, ...]  # the keys that tell the lines of one run apart
    unit: str  # what a message calls its lines

    def stamped(self, fields: Record) -> Record:
        return {"format": self.name, "format_version": VERSION, "release": __version__, **fields}

    def identified(self, record: Record) -> Record:
        return {key: record.get(key) for key in self.identity}

    def without(self, records: list[Record], replaced: list[Record]) -> list[Record]:
        gone = {repr(self.identified(record)) for record in replaced}
        return [record for record in records if repr(self.identified(record)) not in gone]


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
    if record.get("format_version") not in range(1, VERSION + 1):
        raise InputError(
            f"{place}: has format version {quoted(record.get('format_version'))}, but this release reads "
            f"up to {VERSION}. Upgrade jaxlimits."
        )
    try:
        migrate(record)
        msgspec.convert(record, kind.schema)
        _line(record)
    except (msgspec.ValidationError, ValueError, RecursionError) as error:
        raise InputError(f"{place}: damaged: {quoted(error)}. Remove the line to compute it again.") from None
    return record


def _parse(content: bytes, kind: Format, label: str) -> tuple[list[Record], int]:
    """The records that no later one replaces, and the length of the content without a torn last line."""
    records: list[Record] = []
    lines = content.removeprefix(_BYTE_ORDER_MARK).split(b"\n")
    opening = _line({"format": kind.name})[:-2]
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        place = f"{label}, line {number}"
        if (record := _record(line, kind, place)) is not None:
            if replaced := record.pop("replaces", None):
                records = kind.without(records, replaced)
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


def read(path: FilePath, kind: Format) -> list[Record]:
    """All complete records. The file may be compressed, or still growing."""
    label = describe(as_path(path), "file")
    records = _parse(read_plain_text(path, label, MAX_BYTES).encode(), kind, label)[0]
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

    def __init__(self, path: FilePath | None, kind: Format) -> None:
        self.records: list[Record] = []
        self._kind = kind
        self._replaced: list[Record] = []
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

    def require_settings(self, settings: Record, records: list[Record] | None = None) -> None:
        """Of all lines, or of these."""
        for record in self.records if records is None else records:
            if difference := first_difference(record["settings"], settings):
                raise InputError(
                    f"{self.label}: was made with other settings: {printable(difference[:300])}. {ADVICE}"
                )

    def require_blinding(self, record: Record, is_blinded: bool) -> None:
        """Lines that name no release do not say whether they are blinded."""
        if record["release"] is not None and record.get("blinded", False) != is_blinded:
            states = ("not blinded", "is") if is_blinded else ("blinded", "is not")
            raise InputError(f"{self.label}: its results are {states[0]}, and this run {states[1]}. {ADVICE}")

    def replace(self, records: list[Record]) -> None:
        """Set these aside. They stay in the file, where the next line says that they no longer count."""
        self._replaced += map(self._kind.identified, records)
        self.records = self._kind.without(self.records, records)

    def reuse(self, records: list[Record], has_same_inputs: Callable[[Record], bool]) -> None:
        """Of `records`, keep only those of this release and of the same inputs, and warn of the others."""
        causes: dict[str, list[Record]] = {}
        for record in records:
            if record["release"] != __version__:
                causes.setdefault("by another release of jaxlimits", []).append(record)
            elif not has_same_inputs(record):
                causes.setdefault("from other inputs", []).append(record)
        total = len(self.records)
        for cause, outdated in causes.items():
            warn(
                f"{self.label}: {len(outdated)} of its {total} {self._kind.unit} were computed {cause}, and "
                "are not reused. What this run needs is computed again. The earlier lines stay in the file."
            )
            self.replace(outdated)

    def resume(self, head: Record) -> None:
        """For a run whose lines all have the keys of `head`."""
        self.require_settings(head["settings"])
        for record in self.records:
            self.require_blinding(record, head.get("blinded", False))
        self.reuse(self.records, lambda record: is_same(record["inputs"], head["inputs"]))

    def append(self, fields: Record) -> None:
        record = self._kind.stamped(fields)
        if self._stream is not None:
            line = _line(record | {"replaces": self._replaced} if self._replaced else record)
            with writing(self._path):
                self._stream.truncate(self._end)
                self._end += _write(self._stream, self._separator + line)
            self._separator = b""
            self._replaced = []
        self.records.append(record)


def _write(stream: BinaryIO, content: bytes) -> int:
    rest = memoryview(content)
    while rest:
        rest = rest[stream.write(rest) :]
    os.fsync(stream.fileno())
    return len(content)


def write(path: FilePath, records: list[Record], overwrite: bool) -> None:
    write_bytes(path, b"".join(map(_line, records)), overwrite)
