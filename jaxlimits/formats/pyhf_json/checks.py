"""Take values out of parsed JSON, with errors that name the place."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from itertools import chain
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.model.inputs import floats, is_histogram
from jaxlimits.tracing.trees import Array, Value, is_traced, known

_PLAIN = {float, int}
# A dict is recognised sooner than a Mapping.
_OBJECT = (dict, Mapping)


def _kind(value: Any) -> str:
    kinds: dict[Any, str] = {
        dict: "an object",
        list: "a list",
        str: f"the text {quoted(value)}" if isinstance(value, str) else "",
    }
    return "null" if value is None else kinds.get(type(value)) or quoted(value)


def fields(
    node: Any, place: str, required: Collection[str], optional: Collection[str] = ()
) -> Mapping[str, Any]:
    """An object with these keys alone: a misspelt key would otherwise change the model in silence."""
    if not isinstance(node, _OBJECT):
        raise InputError(f"{place}: must be an object, but is {_kind(node)}.")
    for key in required:
        if key not in node:
            unknown = [str(other)[:200] for other in node if other not in required and other not in optional]
            for misspelt in get_close_matches(key, unknown, n=1, cutoff=0.7):
                raise InputError(f'{place}: unknown key {quoted(misspelt)}. Did you mean "{key}"?')
            raise InputError(f'{place}: "{key}" is missing.')
    if len(node) > len(required):
        for key in node:
            if key not in required and key not in optional:
                raise InputError(
                    f"{place}: unknown key {quoted(key)}. {suggestion(key, [*required, *optional])}"
                )
    return node


def items(node: Any, place: str, *, may_be_empty: bool = False) -> list[Any]:
    if not isinstance(node, list | tuple):
        raise InputError(f"{place}: must be a list, but is {_kind(node)}.")
    if not node and not may_be_empty:
        raise InputError(f"{place}: the list is empty.")
    return list(node)


def name_of(node: Any, place: str) -> str:
    if not isinstance(node, _OBJECT):
        raise InputError(f"{place}: must be an object, but is {_kind(node)}.")
    if not isinstance(node.get("name"), str):
        raise InputError(f'{place}: needs a "name" that is text.')
    return node["name"]


def named(node: Any, place: str, role: str, *, may_be_empty: bool = False) -> dict[str, Any]:
    """A list of objects, by their names."""
    found, prefix = {}, f"{place}, " if place else ""
    for number, item in enumerate(items(node, f'{prefix}"{role}s"', may_be_empty=may_be_empty)):
        name = name_of(item, f"{prefix}{role} {number}")
        if name in found:
            raise InputError(f"{prefix}{role} {quoted(name)}: appears twice.")
        found[name] = item
    return found


def _is_number(value: Any) -> bool:
    if hasattr(value, "dtype"):
        return value.shape == () and (value.dtype.kind in "iuf" or jnp.issubdtype(value.dtype, jnp.floating))
    return isinstance(value, int | float) and not isinstance(value, bool)


def numbers(node: Any, place: str, size: int | None = None, unit: str = "bin", finite: bool = True) -> Array:
    """A vector of floats. It may be traced, or hold traced elements."""
    if is_histogram(node):
        node = floats(node, place).ravel()
    if getattr(node, "ndim", None) == 1 and node.dtype.kind in "iuf":
        plain = False
    else:
        node = items(node.tolist() if isinstance(node, np.ndarray) else node, place)
        plain = set(map(type, node)) <= _PLAIN
        for index, value in enumerate(() if plain else node):
            if not _is_number(value):
                raise InputError(f"{place}, {unit} {index}: must be a number, but is {_kind(value)}.")
    if len(node) == 0 or (size is not None and len(node) != size):
        raise InputError(f"{place}: has {len(node)} values, but needs {size or 'at least 1'}.")
    try:
        array = np.array(node, float) if plain or not is_traced(node) else jnp.asarray(node, float)
    except OverflowError:
        raise InputError(f"{place}: holds a number that is too large.") from None
    each(array, np.isfinite if finite else lambda a: ~np.isnan(a), place, "must be a finite number", unit)
    return array


def plain_table(rows: list[Any], shape: tuple[int, ...]) -> np.ndarray | None:
    """Nested lists of finite Python numbers as an array of this shape; None for anything else."""
    for size in shape[1:]:
        if set(map(type, rows)) != {list} or set(map(len, rows)) != {size}:
            return None
        rows = list(chain.from_iterable(rows))
    try:
        table = np.array(rows, float).reshape(shape) if set(map(type, rows)) <= _PLAIN else None
    except OverflowError:
        return None
    return table if table is not None and np.isfinite(table).all() else None


def each(array: Value, test: Any, place: str, demand: str, unit: str = "bin") -> None:
    """Raise for the first element that is known to fail `test`."""
    values = known(array)
    if values is not None and not (passed := test(values)).all():
        index = int(np.argmin(passed))
        raise InputError(f"{place}, {unit} {index}: {demand}, but is {values[index]:g}.")


def number(node: Any, place: str) -> Value:
    if not _is_number(node):
        raise InputError(f"{place}: must be a number, but is {_kind(node)}.")
    try:
        value = node if is_traced(node) else float(node)
    except OverflowError:
        raise InputError(f"{place}: the number is too large.") from None
    if (seen := known(value)) is not None and not np.isfinite(seen):
        raise InputError(f"{place}: must be a finite number, but is {seen}.")
    return value
