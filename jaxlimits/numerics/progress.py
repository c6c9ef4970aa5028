"""A progress bar for a long eager run, in a terminal or a notebook."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from jaxlimits.tracing.backend import is_eager

# Seconds before a bar appears.
DELAY = 1.0

_BAR: ContextVar[Any] = ContextVar("bar", default=None)


def _is_watched() -> bool:
    stream = sys.stderr
    return stream is not None and (stream.isatty() or type(stream).__module__.startswith("ipykernel"))


@contextmanager
def progress() -> Iterator[None]:
    """One bar for all the batches of a call. Its total grows as a search asks for more."""
    if _BAR.get() is not None or not is_eager() or not _is_watched():
        yield
        return
    from tqdm import tqdm

    with tqdm(total=0, unit=" data sets", unit_scale=True, delay=DELAY, leave=False) as bar:
        token = _BAR.set(bar)
        try:
            yield
        finally:
            _BAR.reset(token)


def announce(count: int) -> None:
    if (bar := _BAR.get()) is not None:
        bar.total += count


def advance(count: int) -> None:
    if (bar := _BAR.get()) is not None:
        bar.update(count)


def counted(items: Iterable[Any], total: int, unit: str) -> Iterable[Any]:
    """`items`, with a bar of their own."""
    if not _is_watched():
        return items
    from tqdm import tqdm

    return tqdm(items, total=total, unit=f" {unit}", delay=DELAY, leave=False)
