"""Traced programs on disk, for the command. JAX's own cache saves compiling them, but not tracing them."""

import dataclasses
import functools
import hashlib
import inspect
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import jax

from jaxlimits.errors import InputError
from jaxlimits.files.writing import write_bytes

F = TypeVar("F", bound=Callable[..., Any])
# Set by the command, in whose process nothing changes what the package's functions do.
folder: Path | None = None


def exportable(function: F) -> F:
    """Mark a function that takes long to trace, and gives an array or a tuple of them."""
    function.is_exportable = True  # type: ignore[attr-defined]
    return function


@functools.cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _described(value: Any) -> Any:
    """The static parts of a pytree in full. A `TypeError` if the package's source does not determine one."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, tuple | list):
        return [_described(item) for item in value]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children(), value.num_leaves))
    if isinstance(value, type) or (inspect.isfunction(value) and not value.__closure__):
        if value.__module__.partition(".")[0] in ("jaxlimits", "builtins") and "<" not in value.__qualname__:
            return value.__module__, value.__qualname__
    elif dataclasses.is_dataclass(value):
        return _described((type(value), *vars(value).items()))
    raise TypeError


def traced_once(function: Callable[..., Any], structure: Any, flat: Any, leaves: Sequence[Any]) -> Any:
    """`flat`, which is `function` of these `leaves`; or the same from an earlier command's trace."""
    if folder is None or not getattr(function, "is_exportable", False):
        return flat
    try:
        inputs = _described(structure), [repr(jax.typeof(leaf)) for leaf in leaves]
    except TypeError:
        return flat
    key = _source_digest(), jax.__version__, jax.default_backend(), inputs
    path = folder / f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()}-trace"
    try:
        # The checksum of zlib shows a damaged file.
        content = zlib.decompress(path.read_bytes())
    except (OSError, zlib.error):
        content = bytes(jax.export.export(jax.jit(flat))(*leaves).serialize())
        with suppress(InputError):
            write_bytes(path, zlib.compress(content), overwrite=True)
    return jax.export.deserialize(bytearray(content)).call
