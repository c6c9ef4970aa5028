"""The lowest minimum from several starts, with optax as the last resort."""

import numpy as np

from jaxlimits.numerics.backend import detached, select, staged, update_if, while_loop, xp
from jaxlimits.numerics.descent import Optimizer, descend
from jaxlimits.numerics.newton import Minimum, newton, no_minimum
from jaxlimits.numerics.objective import Box, Objective
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.trees import Value

# Two values closer than this belong to one minimum.
SAME_DEPTH = 1e-7


def better_of(old: Minimum, new: Minimum) -> Minimum:
    """A failed attempt that went clearly lower wins: it shows that the other is not the minimum."""
    margin = xp.where(new.ok == old.ok, SAME_DEPTH, xp.where(new.ok, -1e-4, 1e-4))
    uninformed = (old.status == Status.NOT_FINITE) & ~(old.value < np.inf)
    return select((new.value < old.value - margin) | uninformed, new, old)


@staged
def _minimise(objective: Objective, box: Box, starts: Value, probe: Value, tries: Value) -> Minimum:
    last = len(starts) - 1

    def unfinished(state: tuple[Value, Minimum]) -> Value:
        attempt, best = state
        hopeless = (attempt > last) & (best.status == Status.ZERO_LIKELIHOOD)
        return (attempt < tries) | ((tries > 0) & ~best.ok & ~hopeless & (attempt <= last + 1))

    def try_next(state: tuple[Value, Minimum]) -> tuple[Value, Minimum]:
        attempt, best = state
        start = xp.where(best.value < np.inf, best.x, starts[last])
        start = xp.where(attempt > last, start, starts[xp.minimum(attempt, last)])
        start = update_if(attempt > last, lambda x: descend(objective, box, x, Optimizer()), start)
        return attempt + 1, better_of(best, newton(objective, box, start, probe))

    return while_loop(unfinished, try_next, (np.int32(0), no_minimum(objective, starts[0])))[1]


def minimise(objective: Objective, box: Box, starts: Value, probe: Value, tries: Value = None) -> Minimum:
    """Newton's method from the first `tries` starts (default: all), and from the rest if those fail.

    With `tries` = 0 nothing is computed. For derivatives, see `implicit`.
    """
    tries = xp.asarray(len(starts) if tries is None else tries, np.int32)
    return _minimise(*detached((objective, box, xp.asarray(starts))), xp.asarray(probe, np.int32), tries)
