"""Run one function on very many rows: in chunks of fixed size, on every core and device.

An eager call hands the chunks to threads, since XLA releases the interpreter's lock. Unlike
`shard_map`, that needs no CPU devices to be set up before JAX starts, and lets a fast chunk go on
without waiting for a slow one. Under a transformation the chunks run in a loop on one device.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.numerics import progress
from jaxlimits.tracing.backend import is_eager, take
from jaxlimits.tracing.threads import one_blas_thread
from jaxlimits.tracing.trees import Array, Value
from jaxlimits.tracing.workers import is_worker

T = TypeVar("T")
# Rows with more numbers than this hardly ever repeat.
_LONGEST_REPEATING_ROW = 6
# Searching in Python for more new rows than this takes longer than compiling the search.
_MOST_ROWS_UNCOMPILED = 100
# The starts of one fit that are tried at once, and the most parameters for which they go without lanes.
SEARCH_ROWS, MOST_WITHOUT_LANES = 32, 64
_MOST_IN_LANES, _MOST_DATA_IN_LANES = 512, 10_000
_MOST_FOR_WIDE_LANES = 600


def devices() -> list[Any]:
    """Those to work on: the one that `jax.default_device` names, or else all."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]


def platform() -> str:
    return jax.default_backend() if jax.default_device.value is None else devices()[0].platform


def _suits_lanes(likelihood: Any, parameters: int) -> bool:
    if parameters > _MOST_IN_LANES or not getattr(likelihood, "has_poisson_form", False):
        return False
    return sum(np.size(leaf) for leaf in jax.tree.leaves(likelihood.observation)) <= _MOST_DATA_IN_LANES


@jax.tree_util.register_static
@dataclass(frozen=True)
class Batching:
    """`chunk` rows make one call of a compiled program, of which `width` run side by side.

    With `lanes`, fits are first tried in so many lanes: see `solver.poisson_newton`.
    """

    chunk: int
    width: int
    lanes: int = 0

    @classmethod
    def for_fits(cls, parameters: int, data: int) -> "Batching":
        def rows(budget: int, most: int) -> int:
            """A power of two, for a budget of numbers in the Hessians and Jacobians."""
            return min(1 << max(budget // (parameters * (parameters + data)), 1).bit_length() - 1, most)

        if platform() != "cpu":
            return cls(rows(1 << 25, 1 << 16), rows(1 << 25, 1 << 16))
        # On a CPU, LAPACK takes one matrix at a time, and side by side all wait for the slowest fit.
        return cls(rows(1 << 20, 1 << 12), rows(1 << 13, 128) if parameters <= 4 else 1)

    @classmethod
    def for_search(cls, likelihood: Any, parameters: int) -> "Batching":
        """For the starts of one fit. In a small model, lanes would not pay for their compilation."""
        has_lanes = parameters > MOST_WITHOUT_LANES and _suits_lanes(likelihood, parameters)
        if platform() != "cpu":
            return cls(
                SEARCH_ROWS, SEARCH_ROWS if parameters <= _MOST_IN_LANES else 1, SEARCH_ROWS * has_lanes
            )
        return cls(SEARCH_ROWS, 1, 8 * (has_lanes and likelihood.wall_count > 0))

    def in_lanes(self, likelihood: Any, parameters: int) -> "Batching":
        """Up to four parameters, Newton's method side by side is as quick."""
        if parameters <= 4 or not _suits_lanes(likelihood, parameters):
            return self
        if platform() != "cpu":
            return Batching(self.chunk, min(self.width, 256), max(self.chunk // 8, 1))
        # Small tables stay in the cache with more lanes, which share the fixed cost of each operation.
        numbers = parameters * (likelihood.wall_count + 1)
        lanes = 64 if numbers <= _MOST_FOR_WIDE_LANES else 16 if numbers <= 8 * _MOST_FOR_WIDE_LANES else 8
        return Batching(min(32 * lanes, 1024), self.width, lanes)

    def for_rows(self, count: int) -> "Batching":
        """Where a whole chunk runs side by side, idle lanes cost as much as busy ones."""
        lanes = min(self.chunk, 1 << (max(count, 1) - 1).bit_length())
        return Batching(lanes, lanes, min(self.lanes, lanes)) if self.width == self.chunk else self


def rows_kept(count: Value, capacity: int) -> Any:
    """An eager call keeps just the rows that there are, and a transformed one as many as there can be."""
    return count if is_eager() else capacity


def map_used(function: Callable[[Any], Any], rows: Any, used: Array, width: int) -> Any:
    """`function` of the first `used` rows; what it gives for the rest is arbitrary. For compiled code."""
    size = len(jax.tree.leaves(rows)[0])
    # `jit` keeps the trace, so that asking for the shape costs no second one.
    one = jax.jit(function)
    shapes = jax.eval_shape(one, jax.tree.map(lambda leaf: leaf[0], rows))
    blank = jax.tree.map(lambda shape: jnp.zeros((size, *shape.shape), shape.dtype), shapes)
    return map_wanted(one, rows, np.arange(size) < used, width, blank)


def map_wanted(function: Callable[[Any], T], rows: Any, wanted: Array, width: int, others: T) -> T:
    """`function` of the `wanted` rows, and the rows of `others` for the rest. For compiled code."""
    size = len(wanted)
    width = min(width, size)
    count = jnp.sum(wanted)
    order = jnp.nonzero(wanted, size=size)[0]

    def step(turn: Value, outputs: T) -> T:
        # Past the end the last row is repeated, so that padding cannot be slow or fail.
        taken = order[jnp.minimum(turn * width + jnp.arange(width), count - 1)]
        at = taken if width > 1 else taken[0]
        found = (jax.vmap(function) if width > 1 else function)(
            jax.tree.map(lambda a: jnp.asarray(a)[at], rows)
        )
        return jax.tree.map(lambda whole, part: whole.at[at].set(part), outputs, found)

    return lax.fori_loop(0, (count + width - 1) // width, step, others)


def each_wanted(
    function: Callable[[Any], Array], rows: Any, wanted: Array, used: Array, blank: Array
) -> Array:
    """`function` of the `wanted` rows, which are among the first `used`, and `blank` for the others."""
    if not is_eager():
        return jnp.where(wanted[:, None], map_used(function, rows, used, 1), blank)
    return np.array([function(take(rows, i)) if wanted[i] else blank for i in range(len(wanted))])


def remembering(function: Callable[[Any, Any], Array], program: Callable[..., Array]) -> Callable[..., Array]:
    """`program(shared, rows, used)`, which maps `function(shared, row)`, for rows that often repeat.

    An eager call computes each row once for all, so `shared` must stay the same. It compiles `program` only
    if there are many new rows.
    """
    seen: dict[bytes, Value] = {}

    def run(shared: Any, rows: Any, used: Value) -> Value:
        if not is_eager():
            return program(shared, rows, used)
        leaves = jax.tree.leaves(rows)
        keys, size = [b"".join(leaf[i].tobytes() for leaf in leaves) for i in range(used)], len(leaves[0])
        new = {key: index for index, key in enumerate(keys) if key not in seen}
        found: Any = (function(shared, take(rows, index)) for index in new.values())
        if len(new) > _MOST_ROWS_UNCOMPILED:
            found = program(shared, take(rows, np.resize([*new.values()], size)), np.int64(len(new)))
        seen.update(zip(new, found, strict=False))
        return np.resize([seen[key] for key in keys], (size, *seen[keys[0]].shape))

    return run


def once_each(program: Callable[[Any, Value], Any], rows: Any, used: Value) -> Any:
    """`program(rows, used)`. In an eager call, short rows that repeat are computed once."""
    leaves = jax.tree.leaves(rows)
    if not is_eager() or sum(leaf[0].size for leaf in leaves) > _LONGEST_REPEATING_ROW:
        return program(rows, used)
    table = np.concatenate([leaf[:used].reshape(used, -1) for leaf in leaves], axis=1, dtype=float)
    order = np.lexsort(table.T)
    is_new = np.append(True, np.any(table[order[1:]] != table[order[:-1]], axis=1))
    place = np.zeros(len(leaves[0]), int)
    place[order] = np.cumsum(is_new) - 1
    distinct = np.resize(order[is_new], len(place))
    outputs = program(jax.tree.map(lambda leaf: leaf[distinct], rows), np.int64(is_new.sum()))
    return jax.tree.map(lambda leaf: leaf[place], outputs)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_threads(task: Callable[[int], Any], turns: int, workers: int) -> Iterator[Any]:
    """The results in order. Few tasks are ever waiting, so Ctrl-C stops the run at once."""
    if turns == 1 or is_worker():
        yield from map(task, range(turns))
        return
    pool = ThreadPoolExecutor(workers)
    waiting: deque[Future[Any]] = deque()
    with one_blas_thread:
        try:
            for turn in range(turns):
                waiting.append(pool.submit(task, turn))
                if len(waiting) > 2 * workers:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def in_chunks(
    function: Callable[[Any, Value, Value], Any], shared: Any, count: Value, capacity: int, batching: Batching
) -> Any:
    """The rows 0 to `count` − 1 of `function(shared, indices, used)`, of which the first `used` matter.

    Under a transformation the result has `capacity` rows, and those past `count` are arbitrary.
    """
    batching = batching.for_rows(-(-int(count) // len(devices())) if is_eager() else capacity)
    offsets = np.arange(batching.chunk)
    if not is_eager():

        def run(start: Value) -> Any:
            return function(shared, start + offsets, jnp.clip(count - start, 0, batching.chunk))

        chunks = lax.map(run, np.arange(0, capacity, batching.chunk))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:capacity], chunks)

    count, default = int(count), jax.default_device.value
    workers = max(len(devices()), cores() if platform() == "cpu" else 1)
    # Few rows are shared out too. Lanes stand idle at the end of each turn, so they get long ones.
    shares = workers if batching.lanes else 2 * workers
    step = min(batching.chunk, max(-(-count // shares), 4 * max(batching.width, batching.lanes)))
    starts = range(0, max(count, 1), step)
    sizes = np.diff([*starts, count])
    copies = [jax.device_put(shared, device) for device in devices()[: len(starts)]]

    def task(turn: int) -> Any:
        used = sizes[turn]
        # A thread does not inherit its caller's settings.
        with np.errstate(all="ignore"), jax.default_device(default):
            rows = function(copies[turn % len(copies)], starts[turn] + offsets, used)
        return jax.tree.map(lambda leaf: leaf[:used], rows)

    progress.announce(count)
    outputs = None
    for start, size, part in zip(starts, sizes, _in_threads(task, len(starts), workers), strict=True):
        if outputs is None:
            outputs = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), part)
        for whole, rows in zip(jax.tree.leaves(outputs), jax.tree.leaves(part), strict=True):
            whole[start : start + size] = rows
        progress.advance(int(size))
    return outputs
