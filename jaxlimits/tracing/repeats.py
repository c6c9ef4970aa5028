"""Let the several calls on one model share a search that each would make."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np

from jaxlimits.tracing.internals import is_eager

T = TypeVar("T")
_LAST: ContextVar[dict[Any, Any] | None] = ContextVar("last", default=None)


@contextmanager
def sharing_searches() -> Iterator[None]:
    token = _LAST.set({})
    try:
        yield
    finally:
        _LAST.reset(token)


def shared(function: Callable[..., T]) -> Callable[..., T]:
    """Within `sharing_searches`, a plain call with the same arrays as the last gets the same answer."""

    @functools.wraps(function)
    def call(*args: Any) -> T:
        if (last := _LAST.get()) is None or not is_eager():
            return function(*args)
        leaves, structure = jax.tree.flatten(args)
        old_leaves, old_structure, answer = last.get(function, (None, None, None))
        pairs = zip(leaves, old_leaves, strict=True) if old_leaves and structure == old_structure else None
        if pairs is None or not all(a is b or np.array_equal(a, b) for a, b in pairs):
            last[function] = leaves, structure, (answer := function(*args))
        return answer

    return call
