"""The lowest minimum from several starts, with optax as the last resort."""

import numpy as np

from jaxlimits.numerics.backend import detached, is_eager, select, staged, update_if, while_loop, xp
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
    uninformed = (old.status == Status.NOT_FINITE.value) & ~(old.value < np.inf)
    return select((new.value < old.value - margin) | uninformed, new, old)


@staged
def _minimise(
    objective: Objective, box: Box, starts: Value, probe: Value, tries: Value, rescuer: Optimizer | None
) -> Minimum:
    last = len(starts) - 1
    final = last + (rescuer is not None)

    def unfinished(state: tuple[Value, Minimum]) -> Value:
        attempt, best = state
        hopeless = (attempt > last) & (best.status == Status.ZERO_LIKELIHOOD.value)
        return (attempt < tries) | ((tries > 0) & ~best.ok & ~hopeless & (attempt <= final))

    def try_next(state: tuple[Value, Minimum]) -> tuple[Value, Minimum]:
        attempt, best = state

        def rescue(start: Value) -> Value:
            return descend(objective, box, xp.where(best.value < np.inf, best.x, start), rescuer)

        start = starts[xp.minimum(attempt, last)]
        if rescuer is not None:
            start = update_if(attempt > last, rescue, start)
        return attempt + 1, better_of(best, newton(objective, box, start, probe))

    return while_loop(unfinished, try_next, (np.int32(0), no_minimum(objective, starts[0])))[1]


def minimise(
    objective: Objective, box: Box, starts: Value, probe: Value, tries: Value = None, *, warm: bool = False
) -> Minimum:
    """Newton's method from the first `tries` starts (default: all), and from the rest if those fail.

    With `tries` = 0 nothing is computed. For derivatives, see `implicit`. A `warm` fit starts next
    to a known minimum and hardly ever needs optax, so compiled code goes without it.
    """
    tries, probe = (xp.asarray(n, np.int32)[()] for n in (len(starts) if tries is None else tries, probe))
    rescuer = None if warm and not is_eager() else Optimizer()
    return _minimise(*detached((objective, box, xp.asarray(starts))), probe, tries, rescuer)
