"""Run tasks in this process, on a `concurrent.futures` executor or on a Dask client."""

import functools
import threading
import zlib
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, as_completed, wait
from contextlib import ExitStack
from typing import Any

import jax
import threadpoolctl

from jaxlimits import _double_precision
from jaxlimits.errors import InputError, quoted
from jaxlimits.model.failure import without_warnings
from jaxlimits.numerics.batches import devices
from jaxlimits.tracing.workers import as_worker

Task = Callable[[Any], Any]


def executor_from(given: Any) -> Executor | None:
    if hasattr(given, "get_executor"):
        return given.get_executor(pure=False)
    if given is not None and not isinstance(given, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {quoted(given)}."
        )
    context = getattr(given, "_mp_context", None) if isinstance(given, ProcessPoolExecutor) else None
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "JAX hangs in a forked process. "
            'Use ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    return given


def _packed(value: Any) -> bytes:
    import cloudpickle

    try:
        return zlib.compress(cloudpickle.dumps(value), 1)
    except Exception as error:
        raise InputError(f"the model cannot be sent to another process: {quoted(error)}.") from error


def _unpacked(content: bytes) -> Any:
    """Only ever of what `_packed` made in the same run; never of a file."""
    import cloudpickle

    return cloudpickle.loads(zlib.decompress(content))


_unpacked_task = functools.lru_cache(2)(_unpacked)


def _on_worker(task: bytes, item: bytes) -> Any:
    # The caller runs in 64 bits, whatever the environment of this process says.
    _double_precision.switch_on()
    with threadpoolctl.threadpool_limits(1, "blas"):
        return _quietly(_unpacked_task(task), _unpacked(item))


def _quietly(task: Task, item: Any, device: Any = None) -> Any:
    with without_warnings(), jax.default_device(device or jax.default_device.value):
        return task(item)


def _inline(task: Task, item: Any) -> Future[Any]:
    future: Future[Any] = Future()
    try:
        future.set_result(_quietly(task, item))
    except Exception as error:
        future.set_exception(error)
    return future


def finished(
    task: Task, items: Sequence[Any], executor: Executor | None, threads: int = 1
) -> Generator[tuple[Any, Future[Any]], None, None]:
    """Each item with the future of `task(item)`. Closing this cancels the rest.

    They come as they finish on an executor, and else in their own order.
    """
    if not items or (executor is None and threads == 1):
        yield from ((item, _inline(task, item)) for item in items)
        return
    with ExitStack() as cleanup:
        if is_own := executor is None:
            stop, executor = threading.Event(), ThreadPoolExecutor(threads)
            task = functools.partial(as_worker, stop, task)
            cleanup.callback(executor.shutdown, wait=False)
            cleanup.callback(stop.set)
        assert executor is not None
        if isinstance(executor, ThreadPoolExecutor):
            cleanup.enter_context(threadpoolctl.threadpool_limits(1, "blas"))
            places = devices() if jax.local_device_count() > 1 else [jax.default_device.value]
            calls = ((_quietly, task, item, places[i % len(places)]) for i, item in enumerate(items))
        else:
            packed = _packed(task)
            calls = ((_on_worker, packed, _packed(item)) for item in items)  # type: ignore[misc]
        waiting: dict[Future[Any], Any] = {}
        cleanup.callback(lambda: [future.cancel() for future in waiting])
        for item, call in zip(items, calls, strict=True):
            waiting[executor.submit(*call)] = item
        for future in list(waiting) if is_own else as_completed(list(waiting)):
            if is_own:
                wait([future])
            yield waiting.pop(future), future
