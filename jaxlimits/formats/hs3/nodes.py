"""The objects of an HS3 file. Each knows its place for an error, and which of its keys were read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from jaxlimits.errors import InputError, quoted

# Squares and products of larger numbers would overflow.
_LARGEST = 1e100
# These say what an object is or describe it for people, wherever they stand.
_LABELS = frozenset({"name", "type", "title", "label", "unit", "description", "comment", "$schema"})


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= _LARGEST


@dataclass(frozen=True, eq=False)
class Node:
    content: Mapping[str, Any]
    place: str
    _read: set[str] = field(default_factory=set)
    _children: dict[str, list["Node"]] = field(default_factory=dict)

    @classmethod
    def of(cls, content: Any, place: str) -> "Node":
        if not isinstance(content, Mapping):
            raise InputError(f"{place}: must be a JSON object, not {quoted(content)}.")
        return cls(content, place)

    def fail(self, cause: str) -> NoReturn:
        raise InputError(f"{self.place}: {cause}")

    def __contains__(self, key: str) -> bool:
        return self.content.get(key) is not None

    def __getitem__(self, key: str) -> Any:
        return self._get(key) if key in self else self.fail(f"needs {quoted(key)}.")

    def _get(self, key: str) -> Any:
        self._read.add(key)
        return self.content.get(key)

    def pass_over(self, *keys: str) -> None:
        """Accept keys that are known to have no effect on the likelihood here."""
        self._read.update(keys)

    def require_own_keys_read(self) -> None:
        """Refuse a key that no reader asked for, since it may change the likelihood."""
        for key in self.content:
            if key in self and key not in self._read and key not in _LABELS:
                self.fail(
                    f"the key {quoted(key)} is not supported here, or contradicts another, and may change "
                    "the likelihood. Check its spelling, or remove it if it has no effect."
                )

    def require_all_read(self) -> None:
        """Refuse such a key here, or in an object within this one."""
        self.require_own_keys_read()
        for children in self._children.values():
            for child in children:
                child.require_all_read()

    def key_among(self, *keys: str) -> str:
        """The first that is there, of the spellings of one key. The others may only repeat its value."""
        first = next((key for key in keys if key in self), keys[0])
        self.pass_over(*(key for key in keys if key != first and self.peek(key) == self.peek(first)))
        return first

    @property
    def name(self) -> str:
        return self.text("name")

    @property
    def type(self) -> str:
        return self.text("type")

    def text(self, key: str, default: str | None = None) -> str:
        value = self[key] if default is None or key in self else default
        if not isinstance(value, str) or not (value or value == default):
            self.fail(f"{quoted(key)} must be a name, not {quoted(value)}.")
        return value

    def flag(self, key: str, default: bool) -> bool:
        if key not in self:
            return default
        value = self[key]
        return bool(value) if value in (0, 1) else self.fail(f"{quoted(key)} must be true or false.")

    def number(self, key: str) -> float:
        if not is_number(value := self[key]):
            self.fail(f"{quoted(key)} must be a number within ±{_LARGEST:g}, not {quoted(value)}.")
        return float(value)

    def bound(self, key: str, open_end: float) -> float:
        """For RooFit, 10³⁰ is infinite."""
        value = self._get(key)
        if (
            value is None
            or value in ("inf", "-inf")
            or (isinstance(value, int | float) and abs(value) >= 1e30)
        ):
            return open_end
        return self.number(key)

    def listed(self, key: str) -> list[Any]:
        value = self._get(key)
        if not isinstance(value, list | tuple | None):
            self.fail(f"{quoted(key)} must be a list, not {quoted(value)}.")
        return list(value or ())

    def names(self, key: str) -> list[str]:
        """A single name counts as a list of one."""
        values = [self[key]] if isinstance(self.content.get(key), str) else self.listed(key)
        for value in (value for value in values if not isinstance(value, str) or not value):
            self.fail(f"{quoted(key)} must hold names, not {quoted(value)}.")
        return values

    def numbers(self, key: str, *shape: int) -> np.ndarray:
        """A list, or for a `shape` of two a list of lists. Without a shape it may have any length."""
        rows = self.listed(key) if len(shape) == 2 else [self[key]]
        for row in rows:
            if not isinstance(row, list | tuple):
                self.fail(f"{quoted(key)} must be a list of {'lists of ' * (len(shape) == 2)}numbers.")
            if shape and len(row) != shape[-1]:
                self.fail(f"{quoted(key)} needs a row of {shape[-1]} numbers, but has one of {len(row)}.")
            for value in (value for value in row if not is_number(value)):
                self.fail(f"{quoted(key)} must hold numbers within ±{_LARGEST:g}, not {quoted(value)}.")
        if len(shape) == 2 and len(rows) != shape[0]:
            self.fail(f"{quoted(key)} must have {shape[0]} rows.")
        return np.array(rows, float).reshape(shape or -1)

    def child(self, key: str) -> "Node":
        if key not in self._children or not isinstance(self[key], Mapping):
            self._children[key] = [Node.of(self[key], f"{self.place}, {key}")]
        return self._children[key][0]

    def optional_child(self, key: str) -> "Node":
        return self.child(key) if key in self else Node({}, f"{self.place}, {key}")

    def children(self, key: str, kind: str) -> list["Node"]:
        if key not in self._children:
            found = []
            for index, content in enumerate(self.listed(key)):
                name = content.get("name") if isinstance(content, Mapping) else None
                label = index if name is None else quoted(name)
                found.append(Node.of(content, f"{self.place}, {kind} {label}"))
            self._children[key] = found
        return self._children[key]

    def by_name(self, key: str, kind: str) -> dict[str, "Node"]:
        found: dict[str, Node] = {}
        for node in self.children(key, kind):
            first = found.setdefault(node.name, node)
            if first.content != node.content:
                node.fail("appears twice.")
        return found

    def peek(self, *keys: str) -> Any:
        """What lies there in a part that has no fixed form, or None. It does not count as read."""
        value: Any = self.content
        for key in keys:
            value = value.get(key) if isinstance(value, Mapping) else None
        return value
