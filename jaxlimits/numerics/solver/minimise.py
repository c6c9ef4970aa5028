"""The lowest minimum from several starts, with optax as the last resort."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.numerics.backend import compiled, detached, is_eager, select, update_if, xp
from jaxlimits.numerics.solver.descent import Optimizer, descend
from jaxlimits.numerics.solver.exploration import Exploration
from jaxlimits.numerics.solver.newton import SAME_DEPTH, USUAL_STEPS, Minimum, newton, no_minimum
from jaxlimits.numerics.solver.objective import Box, Objective
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.trees import Value

_USUAL_STARTS = 3
# For a last attempt, from where the best one ran out of steps: it may be in a long, curved valley.
_PATIENT_STEPS = 4000


class _State(NamedTuple):
    best: Minimum
    attempts: Value
    starting: Value  # whether one of the given starts is next
    search: Exploration | None


def better_of(old: Minimum, new: Minimum) -> Minimum:
    """A failed attempt that went clearly lower wins: it shows that the other is not the minimum."""
    margin = xp.where(new.ok == old.ok, SAME_DEPTH, xp.where(new.ok, -1e-4, 1e-4))
    uninformed = (old.status == Status.NOT_FINITE.value) & ~(old.value < np.inf)
    # A fit with no signal may be impossible, and still be needed for its nuisance parameters.
    deeper = (new.breaches == old.breaches) & (new.relaxed < old.relaxed - SAME_DEPTH)
    less_impossible = old.converged & ~old.ok & new.converged & ((new.breaches < old.breaches) | deeper)
    best = select((new.value < old.value - margin) | uninformed | less_impossible, new, old)
    return best._replace(rivalled=old.rivalled | new.rivalled)


class _Starts(NamedTuple):
    points: Value
    size: Value  # further points are padding
    tries: Value


@compiled
def _minimise(
    objective: Objective,
    box: Box,
    starts: _Starts,
    probe: Value,
    signed: Value | None,
    rescuer: Optimizer | None,
) -> Minimum:
    points, size, tries = starts
    most = size + (rescuer is not None)

    def explored(
        old: Minimum, search: Exploration, start: Value, starting: Value, resuming: Value
    ) -> tuple[Minimum, Exploration]:
        start, within = select(starting, (start, box), search.start(old.x, box))
        start, steps = select(resuming, (old.x, _PATIENT_STEPS), (start, USUAL_STEPS))
        new = newton(objective, within, start, probe, jnp.where(old.ok, old.x, np.nan), steps)
        onward, was_held = search.advanced(old, new, box)
        new = select(was_held & ~starting, old, new)
        best = better_of(old, new)
        return best, select(starting, search.restarted(best), onward).widened_by(old, new)

    def attempt(state: _State) -> _State:
        old, attempts, starting, search = state
        start = points[jnp.minimum(attempts, size - 1)]
        if rescuer is not None:
            start = update_if(starting & (attempts == size), partial(_rescue, objective, box, old), start)
        if search is None:
            best = better_of(old, newton(objective, box, start, probe, None))
        else:
            best, search = explored(old, search, start, starting, starting & (attempts == most))
        attempts += starting
        hopeless = (attempts >= size) & (best.status == Status.ZERO_LIKELIHOOD.value)
        starting = (attempts < tries) | (~best.ok & ~hopeless & (attempts < most))
        if search is not None:
            starting |= (best.status == Status.TOO_MANY_STEPS.value) & (attempts == most)
        return _State(best, attempts, starting, search)

    def unfinished(state: _State) -> Value:
        if state.search is None:
            return state.starting
        return state.starting | (state.best.converged & state.search.unfinished(state.best.x, box))

    search = None if signed is None else Exploration.of(box, signed, probe)
    state = _State(no_minimum(objective, points[0]), np.int32(0), tries > 0, search)
    best, _, _, search = lax.while_loop(unfinished, attempt, state)
    return best if search is None else search.annotated(best)


def _rescue(objective: Objective, box: Box, failed: Minimum, start: Value) -> Value:
    return descend(objective, box, xp.where(failed.value < np.inf, failed.x, start), Optimizer())


def _eagerly(objective: Objective, box: Box, starts: _Starts, probe: Value, signed: Value | None) -> Minimum:
    """All the fits of a model share one program, and optax is compiled only once it is needed."""
    points, size, tries = starts
    if not tries:
        return no_minimum(objective, points[0])
    signed = np.zeros(points.shape[1], bool) if signed is None else signed
    padded = np.resize(points, (max(size, _USUAL_STARTS), points.shape[1]))
    found = _minimise(objective, box, _Starts(padded, size, tries), probe, signed, None)
    if found.ok or found.status == Status.ZERO_LIKELIHOOD:
        return found
    one, padded[0] = np.int32(1), _rescue(objective, box, found, points[-1])
    return better_of(found, _minimise(objective, box, _Starts(padded, one, one), probe, signed, None))


def minimise(
    objective: Objective,
    box: Box,
    starts: Value,
    probe: Value,
    tries: Value = None,
    *,
    signed: Value = None,
    warm: bool = False,
) -> Minimum:
    """Newton's method from the first `tries` starts (default: all), and from the rest if those fail.

    Other minima are looked for in the `signed` coordinates, if any are given. With `tries` = 0 nothing is
    computed. For derivatives, see `implicit`. A `warm` fit starts next to a known minimum and hardly ever
    needs optax, so compiled code goes without it.
    """
    size = np.int32(len(starts))
    tries, probe = (xp.asarray(n, np.int32)[()] for n in (size if tries is None else tries, probe))
    objective, box, given = detached((objective, box, _Starts(starts, size, tries)))
    if is_eager():
        return _eagerly(objective, box, given, probe, signed)
    return _minimise(objective, box, given, probe, signed, None if warm else Optimizer())
