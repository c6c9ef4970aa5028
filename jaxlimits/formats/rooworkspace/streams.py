"""The objects in a record of a ROOT file, read by the file's own descriptions of their classes.

Nearly every object starts with its length, and a pointer to an earlier object is that object's offset. So an
object is passed over at first, and read only when one of its members is asked for. However deep the objects
lie within each other, nothing recurses, and those that no likelihood uses may be of any class.
"""

import re
import struct
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

_HAS_LENGTH, _IS_CLASS, _NEW_CLASS = 0x40000000, 0x80000000, 0xFFFFFFFF
# ROOT adds this to an offset, which keeps 0 for a null pointer and 1 for the outermost object.
_OFFSET_SHIFT = 2
_IS_MEMBERWISE, _IS_REFERENCED = 0x4000, 0x10
_MOST_BASES = 32

# ROOT's codes for the members of a class.
_NUMBERS = {1: "i1", 2: "i2", 3: "i4", 4: "i8", 5: "f4", 6: "i4", 8: "f8", 9: "f4", 11: "u1", 12: "u2"}
_NUMBERS |= {13: "u4", 14: "u8", 15: "u4", 16: "i8", 17: "u8", 18: "?"}
_COUNTED_ARRAY, _TSTRING = 40, 65
_OBJECTS, _POINTERS = (61, 62, 63, 66, 67, 68, 300, 365, 500), (64, 69)
_ELEMENTS = {"double": "f8", "float": "f4", "int": "i4", "unsigned int": "u4", "bool": "?"}
_CONTAINER = re.compile(r"(vector|set|list|deque|map|unordered_map)<(.*?) ?>")


class DamageError(Exception):
    """The bytes are not what the descriptions of their classes say."""


class Member(NamedTuple):
    name: str
    type: str  # "BASE" for a base class
    code: int
    length: int  # of an array of fixed size
    counter: str  # the member that holds the length of any other array


class Layouts(NamedTuple):
    """The members of each class."""

    by_version: Mapping[tuple[str, int], list[Member]]
    by_checksum: Mapping[int, list[Member]]


class Streamed:
    """An object. Its members include those of its base classes, and the items of a list are "items"."""

    def __init__(self, record: "Record", kind: str, start: int, end: int) -> None:
        self.record, self.kind, self.start, self.end = record, kind, start, end
        self._members: dict[str, Any] | None = None

    @property
    def members(self) -> dict[str, Any]:
        if self._members is None:
            cursor = _Cursor(self.record, self.start, self.end)
            self._members = cursor.members_of(self.kind)
            if cursor.at != self.end:
                raise DamageError(f"an object of the class {self.kind} has the wrong length")
        return self._members

    def __getitem__(self, member: str) -> Any:
        return self.members[member]

    def get(self, member: str, default: Any = None) -> Any:
        return self.members.get(member, default)

    @cached_property
    def name(self) -> str:
        """It follows the headers of the base classes, so it can be read without knowing those."""
        cursor = _Cursor(self.record, self.start, self.end)
        while cursor.header()[1] is not None:
            pass
        _object(cursor, 1)
        return cursor.text()


class Record:
    """The uncompressed bytes of one key. Their offsets count from the start of the key's header."""

    def __init__(self, content: bytes, header_length: int, kind: str, layouts: Layouts) -> None:
        self.content, self.header_length, self.layouts = content, header_length, layouts
        self.outermost = Streamed(self, kind, 0, len(content))
        self._objects: dict[int, Streamed] = {}

    def _place(self, tag: int) -> int:
        place = tag - _OFFSET_SHIFT - self.header_length
        if not 0 <= place < len(self.content):
            raise DamageError("a pointer leads outside its record")
        return place

    def pointed_to(self, tag: int) -> Streamed | None:
        return None if tag == 0 else self.outermost if tag == 1 else self.object_at(self._place(tag))

    def object_at(self, place: int) -> Streamed:
        """The one whose length stands there. Its class follows, by name or as the offset of that name."""
        if place not in self._objects:
            length, tag = struct.unpack_from(">II", self.content, place)
            end = place + 4 + (length ^ _HAS_LENGTH)
            if not (length & _HAS_LENGTH and tag & _IS_CLASS and end <= len(self.content)):
                raise DamageError("a pointer leads to no object")
            name_at = place + 8 if tag == _NEW_CLASS else self._place(tag ^ _IS_CLASS) + 4
            name_end = self.content.index(b"\0", name_at, name_at + 1000)
            start = name_end + 1 if tag == _NEW_CLASS else place + 8
            kind = self.content[name_at:name_end].decode("ascii")
            self._objects[place] = Streamed(self, kind, start, end)
        return self._objects[place]


class _Cursor:
    def __init__(self, record: Record, at: int, end: int) -> None:
        self.record, self.at, self.end = record, at, end

    def take(self, size: int) -> int:
        """Moves on by so many bytes, and gives where they start."""
        if not 0 <= size <= self.end - self.at:
            raise DamageError("an object reaches past its end")
        self.at += size
        return self.at - size

    def array(self, kind: str, size: int) -> np.ndarray:
        dtype = np.dtype(f">{kind}")
        return np.frombuffer(self.record.content, dtype, size, self.take(size * dtype.itemsize))

    def number(self, kind: str) -> Any:
        return self.array(kind, 1).item()

    def count(self) -> int:
        """The number of items that follow, each of which takes at least a byte."""
        if not 0 <= (size := self.number("i4")) <= self.end - self.at:
            raise DamageError("a list is longer than its record")
        return size

    def text(self) -> str:
        size = self.number("u1")
        start = self.take(self.number("i4") if size == 255 else size)
        return self.record.content[start : self.at].decode("utf-8", "backslashreplace")

    def header(self) -> tuple[int, int | None]:
        """The version of an object, and its end if it states its length."""
        if not self.record.content[self.at] & (_HAS_LENGTH >> 24):
            return self.number("u2"), None
        end = (self.number("u4") ^ _HAS_LENGTH) + self.at
        if end > self.end:
            raise DamageError("an object reaches past the one that holds it")
        return self.number("u2"), end

    def pointer(self) -> Streamed | None:
        tag = self.number("u4")
        if not tag & _HAS_LENGTH:
            return self.record.pointed_to(tag)
        found = self.record.object_at(self.at - 4)
        self.take(found.end - self.at)
        return found

    def embedded(self, kind: str) -> Streamed:
        start, (_, end) = self.at, self.header()
        if end is None:
            self.at = start
            if kind not in _WITHOUT_LENGTH:
                raise DamageError(f"an object of the class {kind} has no length")
            self.members_of(kind)
        else:
            self.take(end - self.at)
        return Streamed(self.record, kind, start, self.at)

    def members_of(self, kind: str, depth: int = 0) -> dict[str, Any]:
        if depth > _MOST_BASES:
            raise DamageError(f"the class {kind} is its own base")
        if kind in _WITHOUT_HEADER:
            return _WITHOUT_HEADER[kind](self)
        version, end = self.header()
        if kind == "string":
            found = {"items": self.text()}
        elif container := _CONTAINER.fullmatch(kind):
            found = {"items": self._container(container[1], container[2], bool(version & _IS_MEMBERWISE))}
        elif kind in _BY_HAND and version in _BY_HAND[kind][0]:
            found = _BY_HAND[kind][1](self, version)
        else:
            found = self._described(self._layout(kind, version, end), depth)
        if end not in (None, self.at):
            raise DamageError(f"an object of the class {kind} has the wrong length")
        return found

    def _layout(self, kind: str, version: int, end: int | None) -> list[Member]:
        layouts = self.record.layouts
        # A class without a version is known by its checksum.
        has_checksum = version == 0 and end is not None and end - self.at >= 4
        layout = (
            layouts.by_checksum.get(self.number("u4"))
            if has_checksum
            else layouts.by_version.get((kind, version))
        )
        if layout is None and end != self.at:
            raise DamageError(f"the file does not describe version {version} of the class {kind}")
        return layout or []

    def _described(self, layout: list[Member], depth: int) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for member in layout:
            if member.type == "BASE":
                found |= self.members_of(member.name, depth + 1)
            else:
                found[member.name] = self._member(member, found)
        return found

    def _member(self, member: Member, earlier: Mapping[str, Any]) -> Any:
        code = member.code
        if code in _NUMBERS:
            return self.array(_NUMBERS[code], member.length) if member.length else self.number(_NUMBERS[code])
        if code - _COUNTED_ARRAY in _NUMBERS:
            is_there = self.number("?")
            return self.array(_NUMBERS[code - _COUNTED_ARRAY], earlier[member.counter]) if is_there else None
        if code == _TSTRING:
            return self.text()
        if code in _POINTERS:
            return self.pointer()
        if code in _OBJECTS:
            return self.embedded(member.type.removesuffix("*"))
        raise DamageError(f"the member {member.name} is of an unknown kind")

    def _item(self, kind: str) -> Any:
        if kind in _ELEMENTS:
            return self.number(_ELEMENTS[kind])
        if kind in ("string", "TString"):
            return self.text()
        return self.pointer() if kind.endswith("*") else self.embedded(kind)

    def _column(self, kind: str, size: int) -> Any:
        if kind in _ELEMENTS:
            return self.array(_ELEMENTS[kind], size)
        return [self._item(kind) for _ in range(size)]

    def _container(self, kind: str, content: str, is_memberwise: bool) -> Any:
        if is_memberwise and self.number("u2") == 0:
            self.take(4)
        size = self.count()
        if not kind.endswith("map"):
            return self._column(content, size)
        key, value = content.split(",", 1)
        if not is_memberwise:
            return {self._item(key): self._item(value) for _ in range(size)}
        columns = []
        for own in (key, value) if size else ():
            if own == "string":
                self.header()
            columns.append(self._column(own, size))
        return dict(zip(*columns, strict=True))


# The classes that write themselves by hand. The layouts are those of their `Streamer` in ROOT's source.


def _object(cursor: _Cursor, _: int) -> dict[str, Any]:
    bits = cursor.array("u4", 2)[1]
    cursor.take(2 if bits & _IS_REFERENCED else 0)
    return {}


def _list(cursor: _Cursor, _: int) -> dict[str, Any]:
    cursor.members_of("TObject")
    name, items = cursor.text(), []
    for _index in range(cursor.count()):
        items.append(cursor.pointer())
        cursor.text()
    return {"fName": name, "items": items}


def _object_array(cursor: _Cursor, _: int) -> dict[str, Any]:
    cursor.members_of("TObject")
    name, size = cursor.text(), cursor.count()
    cursor.take(4)
    return {"fName": name, "items": [cursor.pointer() for _ in range(size)]}


def _linked_list(cursor: _Cursor, version: int) -> dict[str, Any]:
    cursor.members_of("TObject")
    items = [cursor.pointer() for _ in range(cursor.count())]
    return {"items": items, "fName": cursor.text() if version in (2, 3) else ""}


def _variable(cursor: _Cursor, _: int) -> dict[str, Any]:
    found = cursor.members_of("RooAbsRealLValue", _MOST_BASES // 2)
    found["_error"] = cursor.array("f8", 3)[0]
    found["_binning"] = cursor.pointer()
    return found | {"shared": cursor.embedded("RooRealVarSharedProperties")}


def _binning(cursor: _Cursor, _: int) -> dict[str, Any]:
    return cursor.members_of("TNamed", _MOST_BASES // 2) | cursor.members_of("RooPrintable", _MOST_BASES)


def _category(cursor: _Cursor, _: int) -> dict[str, Any]:
    found = cursor.members_of("RooAbsCategoryLValue", _MOST_BASES // 2)
    cursor.embedded("RooCategorySharedProperties")
    return found


def _basket(cursor: _Cursor) -> dict[str, Any]:
    """The entries of a tree that was in memory. They come last, after a second copy of the header."""
    _, version, _, _, header_length = struct.unpack_from(">iHiIh", cursor.record.content, cursor.take(18))
    cursor.take(16 if version > 1000 else 8)
    for _name in range(3):
        cursor.text()
    used = struct.unpack_from(">hiiii", cursor.record.content, cursor.take(18))[-1]
    cursor.take(cursor.end - cursor.at - (used - header_length))
    return {"items": cursor.array("u1", used - header_length)}


def _reference(cursor: _Cursor) -> dict[str, Any]:
    cursor.take(12)
    return {}


_WITHOUT_LENGTH = ("TObject", "TRef", "RooLinkedList")
_WITHOUT_HEADER = {"TBasket": _basket, "TRef": _reference}
_BY_HAND = {
    "TObject": (range(1, 2), _object),
    "TList": (range(5, 6), _list),
    "TObjArray": (range(3, 4), _object_array),
    "RooLinkedList": (range(1, 100), _linked_list),
    "RooRealVar": (range(4, 100), _variable),
    "RooAbsBinning": (range(2, 100), _binning),
    "RooCategory": (range(2, 3), _category),
}
