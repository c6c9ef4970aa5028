"""Fits by Newton's method on the exact Hessian: each from its starts, and then along the scans."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.numerics.batches import Batching, map_wanted
from jaxlimits.numerics.minimum import Minimum, is_better, no_minima, no_minimum
from jaxlimits.numerics.objective import Box, Objective
from jaxlimits.numerics.search.scanning import Scan
from jaxlimits.numerics.search.terrain import Terrain
from jaxlimits.numerics.solver.newton import USUAL_STEPS, newton
from jaxlimits.tracing.backend import compiled, select, xp
from jaxlimits.tracing.exports import exportable
from jaxlimits.tracing.trees import Array, Flag, Value

MOST_STEPS = np.int32(USUAL_STEPS)
ObjectiveT = TypeVar("ObjectiveT", bound=Objective)


class Requests(NamedTuple):
    """A row for each fit."""

    observation: Any  # None if all rows have that of the likelihood
    box: Box
    starts: Array  # [rows, m, n]: the first `tries` are used, and the others if those fail
    tries: Array  # 0 for a row that is not wanted
    is_exact: Array  # whether it needs the exact Hessian, as a fit that is reported does
    known: Array | None  # [rows, n], or NaN: a row that heads for this minimum ends with an infinite value

    @classmethod
    def of(
        cls, observation: Any, box: Box, starts: Array, tries: Array, is_exact: Value, known: Value = None
    ) -> "Requests":
        """All but the `observation` and the `tries` may be the same for all rows."""
        shape = len(tries), starts.shape[-1]
        box = Box(*(xp.broadcast_to(end, shape) for end in box))
        starts = xp.broadcast_to(starts, (len(tries), *starts.shape[-2:]))
        known = None if known is None else xp.broadcast_to(known, shape)
        return cls(observation, box, starts, tries, xp.broadcast_to(is_exact, len(tries)), known)


class _State(NamedTuple):
    best: Minimum
    attempts: Value
    is_starting: Flag  # whether one of the starts is next
    scan: Scan | None


def _lowest_attempt(
    objective: Objective, row: Requests, probe: Value, scans: Terrain | None, most_steps: Value
) -> Minimum:
    """The fit of one row. A search, which knows a minimum, descends into every valley of a scan."""
    box = row.box
    size = len(row.starts)
    if scans is None and size == 1:
        return newton(objective, box, row.starts[0], probe, row.known, most_steps)

    def attempt(state: _State) -> _State:
        old, attempts, is_starting, scan = state
        request = row.starts[jnp.minimum(attempts, size - 1)], box
        known = row.known
        is_held = None
        if scans is not None and scan is not None:
            request = select(is_starting, request, scan.request(scans, box, old, probe))
            is_held = ~is_starting & ~scan.descends
            known = jnp.where(old.ok & ~is_held, old.x, np.nan)
            known = known if row.known is None else jnp.where(is_starting, row.known, known)
        new = newton(objective, request[1], request[0], probe, known, most_steps, is_held)

        # Only a start that the caller gave may turn a good fit into a failure.
        counts = is_starting if is_held is None else is_starting | (new.converged & ~is_held)
        best = select(counts & is_better(old, new), new, old)
        if scans is not None and scan is not None:
            onward = scan.after(new, best, np.bool_(row.known is not None))
            scan = select(is_starting, scan.unless_idle(scans, box, best, probe), onward)
        attempts += is_starting
        is_starting &= (attempts < row.tries) | (~best.ok & (attempts < size))
        return _State(best, attempts, is_starting, scan)

    def is_unfinished(state: _State) -> Flag:
        return state.is_starting if state.scan is None else state.is_starting | state.scan.is_unfinished

    scan = None if scans is None else Scan.of(scans, box)
    start = _State(no_minimum(objective, row.starts[0]), np.int32(0), np.True_, scan)
    return lax.while_loop(is_unfinished, attempt, start).best


def of_row(objective: ObjectiveT, observation: Any) -> ObjectiveT:
    return objective if observation is None else replace(objective, observation=observation)  # type: ignore[type-var]


@compiled
@exportable
def _exact_numbers(
    objective: Objective,
    requests: Requests,
    probe: Value,
    scans: Terrain | None,
    most_steps: Value,
    batching: Batching,
) -> Array:
    def fit(row: Requests) -> Minimum:
        return _lowest_attempt(of_row(objective, row.observation), row, probe, scans, most_steps)

    nothing = no_minima(objective, requests.starts[0, 0], len(requests.tries))
    return map_wanted(fit, requests, requests.tries > 0, batching.width, nothing).numbers


def exact_fits(objective: Objective, requests: Requests, *settings: Any) -> Minimum:
    """The `settings` are the probe, the scans, the most steps and the batching."""
    return Minimum(_exact_numbers(objective, requests, *settings), requests.starts.shape[-1])
