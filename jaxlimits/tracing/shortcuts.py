"""Work that an eager call can skip, since it sees the values. A transformed call does all of it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.tracing.backend import each, is_eager, take
from jaxlimits.tracing.trees import Array


def is_seen_to_hold(check: Callable[[], Array]) -> bool:
    """Whether `check` can be made now, and passes."""
    with np.errstate(all="ignore"):
        return is_eager() and bool(check())


def refuse_tracing(message: str) -> None:
    """For a call that reads or writes files, or starts workers."""
    if not is_eager():
        raise InputError(message)


def by_rows(plain: Callable[..., Array], traced: Callable[..., Array]) -> Callable[..., Array]:
    """`traced(*arguments, rows)`. An eager call has `plain` of each row, and false for a row of NaN."""

    def call(*arguments: Any) -> Array:
        *shared, rows = arguments
        if not is_eager():
            return traced(*arguments)
        return np.array([not np.isnan(row).any() and plain(*shared, row) for row in rows])

    return call


def skippable(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with a first argument that says if its answer is wanted. If not, an old one may come."""
    answers: list[Any] = []

    def call(wanted: Array, *arguments: Any) -> Any:
        if not is_eager() or wanted or not answers:
            answers[:] = [function(*arguments)]
        return answers[0]

    return call


def each_but_last(function: Callable[[Any], Any], items: Any, last: Any) -> Any:
    """`each`, where the answers for the `last` items are known, though without their derivatives."""
    if not is_eager():
        return each(function, items)
    first = each(function, take(items, slice(-len(jax.tree.leaves(last)[0]))))
    return jax.tree.map(lambda *parts: np.concatenate(parts), first, last)
