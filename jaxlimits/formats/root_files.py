"""Histograms and RooWorkspaces from local ROOT files.

uproot finds and decompresses the objects. It would take a millisecond to build each histogram, and a
datacard can name ten thousand, so the three arrays that matter are read from the bytes here.
"""

import math
import re
import struct
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from jaxlimits.errors import InputError, printable, quoted, suggestion
from jaxlimits.files.text import FilePath
from jaxlimits.formats.rooworkspace.streams import Layouts, Member, Record, Streamed
from jaxlimits.model.failure import warn

MAX_HISTOGRAM_BYTES, MAX_WORKSPACE_BYTES = 32 << 20, 1 << 30
# Of all that one `RootFiles` reads, uncompressed.
MAX_TOTAL_BYTES = 4 << 30

_LARGEST = 1e30
_HISTOGRAM_CLASS = re.compile(r"TH([123])([CSILFD])")
_CONTENTS = {"C": ">i1", "S": ">i2", "I": ">i4", "L": ">i8", "F": ">f4", "D": ">f8"}
# From this version of TH1, of ROOT 3, its members up to the squared weights have not changed.
_OLDEST_TH1 = 3
_BYTE_COUNT_FLAG = 0x40000000
# Between the axes of a TH1 and its contour levels: two short numbers, and eight doubles.
_STATISTICS_BYTES = 2 * 2 + 8 * 8


class Histogram(NamedTuple):
    """Without underflow and overflow. The arrays have one axis for each of x, y and z that it has."""

    values: np.ndarray
    variances: np.ndarray  # the squared weights, or else the size of the values, as ROOT's GetBinError
    edges: tuple[np.ndarray, ...]


class _Cursor:
    """Each record of a ROOT object starts with its length and its version."""

    def __init__(self, content: bytes) -> None:
        self.content, self.at = content, 0

    def numbers(self, layout: str) -> tuple[Any, ...]:
        found = struct.unpack_from(layout, self.content, self.at)
        self.at += struct.calcsize(layout)
        return found

    def enter(self) -> tuple[int, int]:
        """The end of the record, and its version."""
        count, version = self.numbers(">IH")
        if not count & _BYTE_COUNT_FLAG:
            raise ValueError("a record has no length")
        return self.at - 2 + (count ^ _BYTE_COUNT_FLAG), version

    def skip(self, records: int) -> None:
        for _ in range(records):
            self.at = self.enter()[0]

    def array(self, kind: str = ">f8") -> np.ndarray:
        (size,) = self.numbers(">I")
        found = np.frombuffer(self.content, kind, size, self.at)
        self.at += found.nbytes
        return found


def _axis(cursor: _Cursor) -> np.ndarray:
    end, _ = cursor.enter()
    cursor.skip(2)
    bins, low, high = cursor.numbers(">idd")
    edges, cursor.at = cursor.array(), end
    if not 0 < bins < len(cursor.content) or len(edges) not in (0, bins + 1):
        raise ValueError("an axis has the wrong length")
    return edges.astype(float) if len(edges) else low + (high - low) / bins * np.arange(bins + 1)


def _decoded(content: bytes, axes: int, kind: str) -> Histogram:
    cursor = _Cursor(content)
    cursor.enter()
    # The contents follow the base class, which for several axes holds a TH1 as its own base.
    contents_at, version = cursor.enter()
    if axes > 1:
        version = cursor.enter()[1]
    if version < _OLDEST_TH1:
        raise ValueError("it is older than ROOT 3")
    cursor.skip(4)
    (cells,) = cursor.numbers(">i")
    edges = tuple(_axis(cursor) for _ in range(axes))
    cursor.skip(3 - axes)
    cursor.at += _STATISTICS_BYTES
    cursor.array()
    squares, cursor.at = cursor.array(), contents_at
    contents, shape = cursor.array(kind), [len(own) + 1 for own in reversed(edges)]
    if not len(contents) == cells == math.prod(shape) or cursor.at != len(content):
        raise ValueError("its contents do not fit its axes")

    def inner(array: np.ndarray) -> np.ndarray:
        return array.reshape(shape)[(slice(1, -1),) * axes].T.astype(float, order="C")

    values = inner(contents)
    return Histogram(values, inner(squares) if len(squares) else np.abs(values), edges)


class _Directory:
    def __init__(self, source: Any) -> None:
        self.source, self._inner = source, dict[str, _Directory]()
        # For each name its cycles, in the order of the file.
        self.cycles: dict[str, list[int]] = {}
        for label in source.iterkeys(recursive=False, cycle=True):
            name, _, cycle = label.rpartition(";")
            self.cycles.setdefault(name, []).append(int(cycle))

    def key(self, label: str) -> Any:
        """Without a cycle such as ";2", the first that the file lists, as in ROOT. None if there is none."""
        name, _, cycle = label.partition(";")
        cycles = [own for own in self.cycles.get(name, ()) if cycle in ("", str(own))]
        return self.source.key(f"{name};{cycles[0]}") if cycles else None

    def inner(self, name: str) -> "_Directory | None":
        if name not in self._inner:
            if (key := self.key(name)) is None or not key.fClassName.startswith("TDirectory"):
                return None
            self._inner[name] = _Directory(key.get())
        return self._inner[name]


def _layouts(file: Any) -> Layouts:
    """The file's descriptions of its classes."""
    by_version, by_checksum = {}, {}
    for kind, versions in file.streamers.items():
        for version, description in versions.items():
            members = [
                Member(
                    element.name,
                    element.member("fTypeName"),
                    element.member("fType"),
                    element.member("fArrayLength"),
                    element.all_members.get("fCountName", ""),
                )
                for element in description.elements
            ]
            by_version[kind, version] = by_checksum[description.member("fCheckSum")] = members
    return Layouts(by_version, by_checksum)


def label_of(path: FilePath) -> str:
    return printable(str(path)[-300:])


class RootFiles(ExitStack):
    """Opens each file once, until its `with` block ends. A name may hold folders, as in "SR/top"."""

    def __init__(self) -> None:
        super().__init__()
        self._roots, self._bytes, self._has_warned = dict[FilePath, _Directory](), 0, False
        self._layouts: dict[FilePath, Layouts] = {}

    def __enter__(self) -> Self:
        return self

    def _root(self, path: FilePath) -> _Directory:
        if path not in self._roots:
            try:
                if not Path(path).is_file():
                    hint = " Copy it to a local disk." if re.search(r"\w\w:/", str(path)) else ""
                    raise InputError(f"{label_of(path)}: there is no such file.{hint}")
                with Path(path).open("rb") as stream:
                    is_root = stream.read(4) == b"root"
            except OSError as error:
                raise InputError(f"{label_of(path)}: cannot be read: {error.strerror}.") from None
            if not is_root:
                raise InputError(f"{label_of(path)}: is no ROOT file.")
            import uproot

            # With this source, uproot takes no path for an address, and starts no threads.
            file = uproot.ReadOnlyFile(
                str(Path(path).resolve()), handler=uproot.MemmapSource, object_cache=None, array_cache=None
            )
            self._roots[path] = _Directory(self.enter_context(file).root_directory)
        return self._roots[path]

    def _located(self, path: FilePath, name: str) -> tuple[Any, _Directory, str]:
        """The key or None, the deepest folder on the way that exists, and what was looked for in it."""
        *folders, last = [part for part in name.split("/") if part] or [""]
        try:
            directory = self._root(path)
            for folder in folders:
                if (inner := directory.inner(folder)) is None:
                    return None, directory, folder
                directory = inner
            return directory.key(last), directory, last
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{label_of(path)}: the ROOT file is damaged ({type(error).__name__})."
            ) from None

    def class_of(self, path: FilePath, name: str) -> str | None:
        """Such as "TH1F" or "RooWorkspace". None if the file has no such object."""
        key = self._located(path, name)[0]
        return None if key is None else key.fClassName

    def names_of_class(self, path: FilePath, kind: str) -> list[str]:
        """Those in the file's top folder."""
        directory = self._located(path, "")[1]
        return [name for name in directory.cycles if ";" not in name and self.class_of(path, name) == kind]

    def workspace(self, path: FilePath, name: str) -> Streamed:
        """Its members are read when they are asked for."""
        key, directory, sought = self._located(path, name)
        if key is None or key.fClassName != "RooWorkspace":
            nearest = suggestion(sought, self.names_of_class(path, "RooWorkspace"))
            raise InputError(f"{label_of(path)} has no RooWorkspace {quoted(name)}. {nearest}")
        self._bytes += key.data_uncompressed_bytes
        if key.data_uncompressed_bytes > MAX_WORKSPACE_BYTES or self._bytes > MAX_TOTAL_BYTES:
            raise InputError(
                f"{label_of(path)}: {quoted(name)} is past the limit of {MAX_WORKSPACE_BYTES >> 30} GiB for "
                f"a workspace, or of {MAX_TOTAL_BYTES >> 30} GiB in all, uncompressed."
            )
        try:
            if path not in self._layouts:
                self._layouts[path] = _layouts(directory.source.file)
            content = key.get_uncompressed_chunk_cursor()[0].raw_data.tobytes()
        except Exception as error:
            raise InputError(
                f"{label_of(path)}: the ROOT file is damaged ({type(error).__name__})."
            ) from None
        return Record(content, key.fKeylen, key.fClassName, self._layouts[path]).outermost

    def tree_columns(self, path: FilePath, name: str, columns: Sequence[str]) -> list[np.ndarray]:
        """Of a tree that has a key of its own."""
        key = self._located(path, name)[0]
        try:
            tree = key.get()
            if sum(tree[column].uncompressed_bytes for column in columns) > MAX_WORKSPACE_BYTES:
                raise OverflowError
            return [tree[column].array(library="np", array_cache=None) for column in columns]
        except Exception as error:
            cause = f"is missing, too large or damaged ({type(error).__name__})"
            raise InputError(f"{label_of(path)}: the tree {quoted(name)} {cause}.") from None

    def histogram(self, path: FilePath, name: str, needs_errors: bool = True) -> Histogram:
        """Its values may be negative, but are finite. So are its variances, if it `needs_errors`."""
        key, directory, sought = self._located(path, name)
        if key is None:
            nearest = suggestion(sought, sorted(directory.cycles))
            raise InputError(f"{label_of(path)} has no histogram {quoted(name)}. {nearest}")
        try:
            found = self._read(key, needs_errors)
            # ROOT lists the latest cycle first, but uproot writes it last.
            latest = max(directory.cycles.get(sought, [key.fCycle]), key=abs)
            if latest != key.fCycle and not self._has_warned:
                other = self._read(directory.key(f"{sought};{latest}"), False)
                if not np.array_equal(other.values, found.values):
                    self._has_warned = True
                    warn(
                        f"{label_of(path)}: {quoted(name)} was written more than once, and cycle "
                        f"{key.fCycle} is read, as in ROOT, although {latest} is later. Write each histogram "
                        "only once."
                    )
            return found
        except InputError as error:
            raise InputError(f"{label_of(path)}: {quoted(name)} {error}") from None

    def _read(self, key: Any, needs_errors: bool) -> Histogram:
        if not (kind := _HISTOGRAM_CLASS.fullmatch(key.fClassName)):
            raise InputError(f"is a {quoted(key.fClassName)}, and no TH1, TH2 or TH3.")
        self._bytes += key.data_uncompressed_bytes
        if key.data_uncompressed_bytes > MAX_HISTOGRAM_BYTES:
            raise InputError(f"is larger than the limit of {MAX_HISTOGRAM_BYTES >> 20} MiB, uncompressed.")
        if self._bytes > MAX_TOTAL_BYTES:
            raise InputError(f"takes the histograms past their limit of {MAX_TOTAL_BYTES >> 30} GiB in all.")
        try:
            content = key.get_uncompressed_chunk_cursor()[0].raw_data.tobytes()
            with np.errstate(all="ignore"):
                found = _decoded(content, int(kind[1]), _CONTENTS[kind[2]])
        except Exception as error:
            raise InputError(f"is damaged ({type(error).__name__}).") from None
        if not np.abs(found.values).max() < _LARGEST:
            raise InputError(f"has a bin whose content is not finite, or beyond {_LARGEST:g}.")
        if needs_errors and not (found.variances.min() >= 0 and found.variances.max() < _LARGEST**2):
            raise InputError("has a bin whose squared error is negative or not finite.")
        return found
