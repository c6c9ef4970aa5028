"""Threads that each have a core's share of the work. They start no others, and can be stopped."""

import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

_STOP: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


def as_worker(stop: threading.Event, task: Callable[[Any], Any], item: Any) -> Any:
    """`task(item)`, which ends at its next compiled program once `stop` is set."""
    token = _STOP.set(stop)
    try:
        return task(item)
    finally:
        _STOP.reset(token)


def is_worker() -> bool:
    return _STOP.get() is not None


def end_if_stopped() -> None:
    """Ctrl-C reaches only the main thread, and Python waits for the others before it exits."""
    if (stop := _STOP.get()) is not None and stop.is_set():
        raise KeyboardInterrupt
