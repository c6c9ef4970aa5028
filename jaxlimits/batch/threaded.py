"""The points of a scan in threads of this process, with the results that one thread would give."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

from jaxlimits.batch import executors
from jaxlimits.batch.fingerprints import fingerprint
from jaxlimits.model.failure import without_warnings
from jaxlimits.model.family import Point

# The models that are held at once, for each thread.
_AHEAD = 16


def _independent_models(build: Callable[[Point], Any], points: Sequence[Point]) -> list[Any] | None:
    """For each point its model and data, or the error. None if a later call changes an earlier model.

    That happens if the models read a global, or share an array that the function fills for each.
    """
    built: list[Any] = []
    marks = {}
    with without_warnings():
        for index, point in enumerate(points):
            try:
                marks[index] = fingerprint(*(made := build(point)))
            except Exception as error:
                made = error
            built.append(made)
        try:
            return built if all(fingerprint(*built[index]) == mark for index, mark in marks.items()) else None
        except Exception:
            return None


def in_threads(
    job: Any, points: Sequence[Point], executor: Executor | None, threads: int
) -> Generator[tuple[Point, Future[Any]], None, None]:
    """As `executors.finished`. A user's function is called from this thread alone, while no other runs."""
    if getattr(job.make, "is_thread_safe", False) or (executor is None and threads == 1):
        yield from executors.finished(job, points, executor, threads)
        return
    size = _AHEAD * threads
    for start in range(0, len(points), size):
        block = points[start : start + size]
        if (built := _independent_models(job.built, block)) is None:
            yield from executors.finished(job, points[start:], None)
            return
        models = {point.name: made for point, made in zip(block, built, strict=True)}
        yield from executors.finished(partial(_with_model, job, models), block, executor, threads)


def _with_model(job: Any, models: dict[str, Any], point: Point) -> Any:
    if isinstance(made := models[point.name], Exception):
        raise made
    return job(point, made)
