"""The fits that are reported. Under `jit` they share one call site; plainly, optax is a last resort."""

from dataclasses import replace

import numpy as np

from jaxlimits.fitting.many import Plan, fit_many
from jaxlimits.fitting.search import Task, lowest_minimum
from jaxlimits.model.problem import Likelihood
from jaxlimits.numerics.batches import SEARCH_ROWS, Batching
from jaxlimits.numerics.minimum import Minimum, better_of, no_minima, no_minimum
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.search.attempts import Requests
from jaxlimits.numerics.search.terrain import Search, Terrain
from jaxlimits.numerics.solver.descent import Optimizer, descend
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import compiled, each, is_eager, search, select, take, xp
from jaxlimits.tracing.trees import Array, Value

_MOST_STARTS = 3
_NUMBERS = ("has_valley", "is_rugged", "draws", "rough", "rough_points", "slice_points")
_VECTORS = ("centre", "width", "valley")


@compiled
def run_solver(likelihood: Likelihood, terrain: Terrain, request: Array) -> Minimum:
    """Its request is one array, as `Minimum` is, and holds the part of the terrain that every model has."""
    tries, probe, effort, has_valley, is_rugged, *numbers = request[: 3 + len(_NUMBERS)].astype(np.int32)
    rows = request[3 + len(_NUMBERS) :].reshape(5 + _MOST_STARTS, -1)
    parts = has_valley > 0, is_rugged > 0, *numbers, *rows[2:5]
    terrain = replace(terrain, **dict(zip(_NUMBERS + _VECTORS, parts, strict=True)))
    return lowest_minimum(Task(likelihood, Box(rows[0], rows[1]), rows[5:], tries, probe, terrain, effort))


def _traced(task: Task) -> Minimum:
    numbers, vectors = ([getattr(task.terrain, name) for name in names] for names in (_NUMBERS, _VECTORS))
    head = xp.array([task.tries, task.probe, task.effort, *numbers], float)
    absent: dict[str, Value] = dict.fromkeys(_NUMBERS + _VECTORS)
    request = xp.concatenate([head, *task.box, *vectors, task.starts.ravel()])
    return run_solver(task.likelihood, replace(task.terrain, **absent), request)


def _padded(starts: Array) -> Array:
    return xp.vstack([starts, np.full((_MOST_STARTS - len(starts), starts.shape[1]), np.nan)])


@search
def _minimise(task: Task) -> Minimum:
    likelihood = task.likelihood
    last_start = task.starts[-1]
    if (closed_form := getattr(likelihood, "minimum", None)) is not None:
        return select(task.tries > 0, closed_form(task.box, task.probe), no_minimum(likelihood, last_start))
    task = task._replace(starts=_padded(task.starts), effort=task.effort * (task.tries > 0))
    if not is_eager():
        return _traced(task)
    if not task.tries:
        return no_minimum(likelihood, task.starts[0])
    found = lowest_minimum(task)
    if found.ok or found.status == Status.ZERO_LIKELIHOOD:
        return found
    # optax is compiled only now that it is needed.
    start = descend(likelihood, task.box, found.x if found.value < np.inf else last_start, Optimizer())
    return better_of(found, lowest_minimum(task._replace(starts=_padded(start[None]), tries=np.int32(1))))


def minimise(
    likelihood: Likelihood,
    box: Box,
    starts: Array,
    probe: Value,
    tries: Value = None,
    *,
    terrain: Terrain,
    effort: Value = Search.LOCAL,
) -> Minimum:
    """Newton's method from the first `tries` starts (default: all), and from the rest if those fail.

    Other minima are looked for in the `terrain`, as hard as the `Search` in `effort` says. With `tries` = 0
    nothing is computed. For derivatives, see `implicit`.
    """
    tries = np.int32(len(starts)) if tries is None else tries
    effort = np.int32(int(effort)) if isinstance(effort, int) else effort
    return _minimise(Task(likelihood, box, starts, tries, probe, replace(terrain, toy_starts=None), effort))


def minimise_rows(
    likelihood: Likelihood,
    box: Box,
    starts: Array,
    probe: Value,
    is_wanted: Array,
    known: Value,
    terrain: Terrain,
) -> Minimum:
    """The nearest minimum of each wanted row. It may give up on one that heads for its `known` minimum."""
    requests = Requests.of(None, box, starts[:, None], 1 * is_wanted, True, known)
    if not is_eager():
        # One call site compiles far sooner than two.
        return each(
            lambda row: minimise(likelihood, row.box, row.starts, probe, row.tries, terrain=terrain), requests
        )
    plan = Plan(
        probe, replace(terrain, toy_starts=None), Batching.for_search(likelihood, starts.shape[1]), starts[0]
    )
    fits = no_minima(likelihood, starts[0], len(starts))
    wanted = np.flatnonzero(is_wanted)
    for first in range(0, len(wanted), SEARCH_ROWS):
        rows = wanted[first : first + SEARCH_ROWS]
        # In the shape of a search's rows, so that both share a program.
        padded = take(requests, np.resize(rows, SEARCH_ROWS))._replace(
            tries=1 * (np.arange(SEARCH_ROWS) < len(rows))
        )
        fits.numbers[rows] = fit_many(likelihood, padded, plan).numbers[: len(rows)]
    return fits
