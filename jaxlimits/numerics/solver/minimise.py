"""The lowest minimum from several starts. In a plain call, optax is the last resort."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.numerics.backend import compiled, is_eager, search, select, xp
from jaxlimits.numerics.solver.descent import Optimizer, descend
from jaxlimits.numerics.solver.exploration import Exploration
from jaxlimits.numerics.solver.minimum import SAME_DEPTH, Minimum, no_minimum
from jaxlimits.numerics.solver.newton import USUAL_STEPS, newton
from jaxlimits.numerics.solver.objective import Box, Objective
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.trees import Array, Value

MOST_STARTS = 3
# For a last attempt, from where the best one ran out of steps: it may be in a long, curved valley.
_PATIENT_STEPS = 4000


class _State(NamedTuple):
    best: Minimum
    attempts: Value
    starting: Value  # whether one of the given starts is next
    others: Exploration | None


def better_of(old: Minimum, new: Minimum) -> Minimum:
    """A failed attempt that went clearly lower wins: it shows that the other is not the minimum."""
    margin = xp.where(new.ok == old.ok, SAME_DEPTH, xp.where(new.ok, -1e-4, 1e-4))
    uninformed = (old.status == Status.NOT_FINITE.value) & ~(old.value < np.inf)
    # A fit with no signal may be impossible, and still be needed for its nuisance parameters.
    deeper = (new.breaches == old.breaches) & (new.relaxed < old.relaxed - SAME_DEPTH)
    less_impossible = old.converged & ~old.ok & new.converged & ((new.breaches < old.breaches) | deeper)
    best = select((new.value < old.value - margin) | uninformed | less_impossible, new, old)
    return best.marked(has_second_minimum=old.has_second_minimum | new.has_second_minimum)


def lowest_minimum(
    objective: Objective,
    box: Box,
    starts: Array,
    size: Value,
    tries: Array,
    probe: Array,
    signed: Array | None = None,
) -> Minimum:
    """For compiled code. Of the first `size` starts, `tries` are used, and the rest if those fail."""

    def explored(
        old: Minimum, others: Exploration, start: Array, starting: Array, resuming: Array
    ) -> tuple[Minimum, Exploration]:
        start, within = select(starting, (start, box), others.start(old.x, box))
        start, steps = select(resuming, (old.x, _PATIENT_STEPS), (start, USUAL_STEPS))
        new = newton(objective, within, start, probe, jnp.where(old.ok, old.x, np.nan), steps)
        onward, was_held = others.advanced(old, new, box)
        new = select(was_held & ~starting, old, new)
        best = better_of(old, new)
        return best, select(starting, others.restarted(best), onward).widened_by(old, new)

    def attempt(state: _State) -> _State:
        old, attempts, starting, others = state
        start = starts[jnp.minimum(attempts, size - 1)]
        if others is None:
            best = better_of(old, newton(objective, box, start, probe, None))
        else:
            best, others = explored(old, others, start, starting, starting & (attempts == size))
        attempts += starting
        starting = (attempts < tries) | (~best.ok & (attempts < size))
        if others is not None:
            starting |= (best.status == Status.TOO_MANY_STEPS.value) & (attempts == size)
        return _State(best, attempts, starting, others)

    def unfinished(state: _State) -> Array:
        if state.others is None:
            return state.starting
        return state.starting | (state.best.converged & state.others.unfinished(state.best.x, box))

    others = None if signed is None else Exploration.of(box, signed, probe)
    state = _State(no_minimum(objective, starts[0]), np.int32(0), tries > 0, others)
    best, _, _, others = lax.while_loop(unfinished, attempt, state)
    return best if others is None else others.annotated(best)


@compiled
def run_solver(objective: Objective, request: Array) -> Minimum:
    """The one program for all the fits of a model. Its request is one array, as `Minimum` is."""
    (size, tries, probe), rows = request[:3].astype(np.int32), request[3:].reshape(3 + MOST_STARTS, -1)
    return lowest_minimum(objective, Box(rows[0], rows[1]), rows[3:], size, tries, probe, rows[2] != 0)


@search
def _minimise(
    objective: Objective, box: Box, starts: Array, probe: Array, tries: Value, signed: Array
) -> Minimum:
    def solved(starts: Array, tries: Value) -> Minimum:
        padding = np.zeros((MOST_STARTS - len(starts)) * len(signed))
        head = xp.array([len(starts), tries, probe], float)
        return run_solver(objective, xp.concatenate([head, *box, signed, starts.ravel(), padding]))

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
    objective: Objective, box: Box, starts: Array, probe: Value, tries: Value = None, *, signed: Value = None
) -> Minimum:
    """Newton's method from the first `tries` starts (default: all), and from the rest if those fail.

    Other minima are looked for in the `signed` coordinates, if any are given. With `tries` = 0 nothing is
    computed. For derivatives, see `implicit`.
    """
    signed = np.zeros(starts.shape[1], bool) if signed is None else signed
    return _minimise(objective, box, starts, probe, np.int32(len(starts)) if tries is None else tries, signed)
