"""The lowest minimum from several starts. In a plain call, optax is the last resort."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.numerics.minimum import SAME_DEPTH, Minimum, no_minimum
from jaxlimits.numerics.objective import Box, Objective
from jaxlimits.numerics.search.exploration import Exploration, factors_on_bounds
from jaxlimits.numerics.search.probing import Probe
from jaxlimits.numerics.search.scanning import Scan
from jaxlimits.numerics.search.terrain import Search, Terrain
from jaxlimits.numerics.solver.descent import Optimizer, descend
from jaxlimits.numerics.solver.newton import USUAL_STEPS, newton
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import compiled, is_eager, search, select, xp
from jaxlimits.tracing.trees import Array, Value

MOST_STARTS = 3
# For a last attempt, from where the best one ran out of steps: it may be in a long, curved valley.
_PATIENT_STEPS = 4000
_IN_REQUEST: tuple[str, ...] = ("has_valley", "is_rugged", "draws", "rough", "rough_points", "slice_points")
_IN_REQUEST += ("centre", "width", "valley")


class _State(NamedTuple):
    """The given starts come first, then a scan, then the draws."""

    best: Minimum
    attempts: Value
    starting: Value  # whether one of the given starts is next
    scan: Scan | None
    others: Exploration | None


def _is_better(old: Minimum, new: Minimum) -> Array:
    """A failed attempt that went clearly lower wins: it shows that the other is not the minimum."""
    margin = xp.where(new.ok == old.ok, SAME_DEPTH, xp.where(new.ok, -1e-4, 1e-4))
    uninformed = (old.status == Status.NOT_FINITE.value) & ~(old.value < np.inf)
    # A fit with no signal may be impossible, and still be needed for its nuisance parameters.
    deeper = (new.breaches == old.breaches) & (new.relaxed < old.relaxed - SAME_DEPTH)
    less_impossible = old.converged & ~old.ok & new.converged & ((new.breaches < old.breaches) | deeper)
    return (new.value < old.value - margin) | uninformed | less_impossible


def better_of(old: Minimum, new: Minimum) -> Minimum:
    return select(_is_better(old, new), new, old)


def lowest_minimum(
    objective: Objective,
    box: Box,
    starts: Array,
    size: Value,
    tries: Array,
    probe: Array,
    terrain: Terrain,
    level: Array | None = None,
) -> Minimum:
    """For compiled code. Of the first `size` starts, `tries` are used, and the rest if those fail.

    `level` is a `Search`. Without one, the program holds nothing but the scans.
    """
    is_on = np.False_ if level is None else level > Search.LOCAL.value

    def attempt(state: _State) -> _State:
        old, attempts, starting, scan, others = state
        start, within = starts[jnp.minimum(attempts, size - 1)], box
        steps: Value = USUAL_STEPS
        waits: Value = np.False_
        scans = np.False_ if scan is None else ~starting & scan.is_unfinished
        explores = ~starting & ~scans
        if others is not None:
            drawn, waits = others.request(terrain, box, old, probe)
            start = jnp.where(starting, jnp.where(attempts == size, old.x, start), drawn)
            waits &= explores
            within = box.hold(waits & (terrain.width < 0), drawn)
            steps = jnp.where(starting & (attempts == size), _PATIENT_STEPS, USUAL_STEPS)
        is_held = None if scan is None else scans & ~scan.descends
        if scan is not None:
            start, within = select(scans, scan.request(terrain, box, old, probe), (start, within))
        is_known = old.ok if is_held is None else old.ok & ~is_held
        known = None if scan is others is None else jnp.where(is_known, old.x, np.nan)
        new = newton(objective, within, start, probe, known, steps, is_held)

        # Only a start that the caller gave may turn a good fit into a failure.
        is_void = (
            waits if others is None else waits | (explores & others.has_run_away(terrain, box, old, new))
        )
        counts = starting | (new.converged & ~(is_void if is_held is None else is_void | is_held))
        best = select(counts & _is_better(old, new), new, old)
        if scan is not None:
            scan = select(scans, scan.after(new, best, is_on), scan.unless_idle(terrain, box, best, probe))
        attempts, was_starting = attempts + starting, starting
        starting &= (attempts < tries) | (~best.ok & (attempts < size))
        if others is not None:
            on_bounds = factors_on_bounds(terrain, box, best, probe)
            others = others.after(terrain, old, new, explores, waits, is_on & ~scans & ~is_void, on_bounds)
            starting |= was_starting & (best.status == Status.TOO_MANY_STEPS.value) & (attempts == size)
        return _State(best, attempts, starting, scan, others)

    def unfinished(state: _State) -> Array:
        more = state.starting if state.scan is None else state.starting | state.scan.is_unfinished
        return more if state.others is None else more | state.others.is_unfinished(state.best)

    has_scan = terrain.grid is not None or terrain.probed is not None
    state = _State(
        no_minimum(objective, starts[0]),
        np.int32(0),
        tries > 0,
        Scan.of(terrain, box, tries > 0) if has_scan else None,
        None if level is None else Exploration.of(terrain, box, level),
    )
    if level is None or terrain.probed is None:
        state = lax.while_loop(unfinished, attempt, state)
        return state.best if state.others is None else state.others.annotated(terrain, state.best, is_on)

    def slices(state: _State, lines: Probe) -> tuple[_State, Probe]:
        lines, scan = lines.advanced(objective, terrain, box, state.best, level)
        return state._replace(scan=scan), lines

    def fit_and_slice(both: tuple[_State, Probe]) -> tuple[_State, Probe]:
        state = lax.while_loop(unfinished, attempt, both[0])
        both = state, both[1].renewed(terrain, box, state.best, level)
        return lax.while_loop(lambda b: b[1].pending.any() & ~unfinished(b[0]), lambda b: slices(*b), both)

    state, lines = lax.while_loop(lambda b: unfinished(b[0]), fit_and_slice, (state, Probe.of(terrain, box)))
    assert state.others is not None
    return lines.annotated(terrain, box, state.others.annotated(terrain, state.best, is_on))


@compiled
def run_solver(objective: Objective, terrain: Terrain, request: Array) -> Minimum:
    """The one program for all the fits of a model.

    Its request is one array, as `Minimum` is, and holds the part of the terrain that every model has.
    """
    size, tries, probe, level, has_valley, is_rugged, *numbers = request[:10].astype(np.int32)
    rows = request[10:].reshape(5 + MOST_STARTS, -1)
    parts = has_valley > 0, is_rugged > 0, *numbers, *rows[2:5]
    terrain = replace(terrain, **dict(zip(_IN_REQUEST, parts, strict=True)))
    return lowest_minimum(objective, Box(rows[0], rows[1]), rows[5:], size, tries, probe, terrain, level)


@search
def _minimise(
    objective: Objective, box: Box, starts: Array, probe: Array, tries: Value, terrain: Terrain, level: Value
) -> Minimum:
    def solved(starts: Array, tries: Value) -> Minimum:
        padding = np.zeros((MOST_STARTS - len(starts)) * starts.shape[1])
        parts = [getattr(terrain, name) for name in _IN_REQUEST]
        head = xp.array([len(starts), tries, probe, level * (tries > 0), *parts[:-3]], float)
        request = xp.concatenate([head, *box, *parts[-3:], starts.ravel(), padding])
        absent: dict[str, Value] = dict.fromkeys(_IN_REQUEST)
        return run_solver(objective, replace(terrain, **absent), request)

    if (closed_form := getattr(objective, "minimum", None)) is not None:
        return select(tries > 0, closed_form(box, probe), no_minimum(objective, starts[0]))
    if not is_eager():
        return solved(starts, tries)
    if not tries:
        return no_minimum(objective, starts[0])
    found = solved(starts, tries)
    if found.ok or found.status == Status.ZERO_LIKELIHOOD:
        return found
    # optax is compiled only now that it is needed.
    start = descend(objective, box, found.x if found.value < np.inf else starts[-1], Optimizer())
    return better_of(found, solved(start[None], 1))


def minimise(
    objective: Objective,
    box: Box,
    starts: Array,
    probe: Value,
    tries: Value = None,
    *,
    terrain: Terrain | None = None,
    effort: Value = Search.LOCAL,
) -> Minimum:
    """Newton's method from the first `tries` starts (default: all), and from the rest if those fail.

    Other minima are looked for in the `terrain`, as hard as the `Search` in `effort` says. With `tries` = 0
    nothing is computed. For derivatives, see `implicit`.
    """
    tries = np.int32(len(starts)) if tries is None else tries
    effort = np.int32(int(effort)) if isinstance(effort, int) else effort
    return _minimise(
        objective, box, starts, probe, tries, terrain or Terrain.unknown(starts.shape[1]), effort
    )
