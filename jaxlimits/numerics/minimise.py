"""The lowest minimum from several starts, with optax as the last resort."""

from typing import NamedTuple

import numpy as np

from jaxlimits.numerics.backend import detached, either, is_eager, select, staged, update_if, while_loop, xp
from jaxlimits.numerics.descent import Optimizer, descend
from jaxlimits.numerics.exploration import Exploration
from jaxlimits.numerics.newton import SAME_DEPTH, Minimum, newton, no_minimum
from jaxlimits.numerics.objective import Box, Objective
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.trees import Value


class _State(NamedTuple):
    best: Minimum
    attempts: Value
    starting: Value  # whether one of the given starts is next
    search: Exploration | None


def better_of(old: Minimum, new: Minimum) -> Minimum:
    """A failed attempt that went clearly lower wins: it shows that the other is not the minimum."""
    margin = xp.where(new.ok == old.ok, SAME_DEPTH, xp.where(new.ok, -1e-4, 1e-4))
    uninformed = (old.status == Status.NOT_FINITE.value) & ~(old.value < np.inf)
    return select((new.value < old.value - margin) | uninformed, new, old)


def _known(found: Minimum) -> Value:
    return xp.where(found.ok, found.x, np.nan)


@staged
def _minimise(
    objective: Objective,
    box: Box,
    starts: Value,
    probe: Value,
    tries: Value,
    signed: Value | None,
    rescuer: Optimizer | None,
) -> Minimum:
    last = len(starts) - 1
    most = len(starts) + (rescuer is not None)

    def explored(
        old: Minimum, search: Exploration, start: Value, starting: Value
    ) -> tuple[Minimum, Exploration]:
        start, within = either(starting, lambda: (start, box), lambda: search.start(old.x, box))
        new = newton(objective, within, start, probe, _known(old))
        onward, was_held = either(starting, lambda: (search, np.False_), lambda: search.advanced(old, new))
        new = select(was_held, old, new)
        best = better_of(old, new)
        return best, either(starting, lambda: onward.restarted(best), lambda: onward).widened_by(old, new)

    def attempt(state: _State) -> _State:
        old, attempts, starting, search = state

        def rescue(start: Value) -> Value:
            assert rescuer is not None
            return descend(objective, box, xp.where(old.value < np.inf, old.x, start), rescuer)

        start = starts[xp.minimum(attempts, last)]
        if rescuer is not None:
            start = update_if(starting & (attempts > last), rescue, start)
        if search is None:
            best = better_of(old, newton(objective, box, start, probe, _known(old) if is_eager() else None))
        else:
            best, search = explored(old, search, start, starting)
        attempts += starting
        hopeless = (attempts > last) & (best.status == Status.ZERO_LIKELIHOOD.value)
        starting = (attempts < tries) | (~best.ok & ~hopeless & (attempts < most))
        return _State(best, attempts, starting, search)

    def unfinished(state: _State) -> Value:
        if state.search is None:
            return state.starting
        return state.starting | (state.best.ok & state.search.unfinished(state.best.x))

    search = None if signed is None else Exploration.of(box, signed, probe)
    state = _State(no_minimum(objective, starts[0]), np.int32(0), tries > 0, search)
    return while_loop(unfinished, attempt, state).best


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
    tries, probe = (xp.asarray(n, np.int32)[()] for n in (len(starts) if tries is None else tries, probe))
    if is_eager() and signed is not None and not signed.any():
        signed = None
    rescuer = None if warm and not is_eager() else Optimizer()
    return _minimise(*detached((objective, box, starts)), probe, tries, signed, rescuer)
