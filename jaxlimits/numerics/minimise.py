"""The lowest minimum from several starts, with optax as the last resort.

A function that is nearly even in a coordinate has a twin of its minimum on the other side of
zero. Systematics whose two variations go the same way are the common case. So a minimum is
also mirrored in the `signed` coordinates: in all at once, then singly in those that stayed over.
"""

from typing import NamedTuple

import numpy as np

from jaxlimits.numerics.backend import detached, is_eager, select, staged, update_if, while_loop, xp
from jaxlimits.numerics.descent import Optimizer, descend
from jaxlimits.numerics.newton import Minimum, newton, no_minimum
from jaxlimits.numerics.objective import Box, Objective
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.trees import Value

# Two values closer than this belong to one minimum.
SAME_DEPTH = 1e-7
_MAX_MIRRORS = 6


class _State(NamedTuple):
    best: Minimum
    attempts: Value
    starting: Value  # whether a start is next, and not a mirror image
    mirrors: Value
    pending: Value  # the coordinates that are still to be mirrored


def signed_coordinates(box: Box, start: Value) -> Value:
    """Those that start at zero and may go as far to either side."""
    return detached((start == 0) & (box.lower == -box.upper) & (box.upper > 0))


def better_of(old: Minimum, new: Minimum) -> Minimum:
    """A failed attempt that went clearly lower wins: it shows that the other is not the minimum."""
    margin = xp.where(new.ok == old.ok, SAME_DEPTH, xp.where(new.ok, -1e-4, 1e-4))
    uninformed = (old.status == Status.NOT_FINITE.value) & ~(old.value < np.inf)
    return select((new.value < old.value - margin) | uninformed, new, old)


def _stayed_over(old: Minimum, new: Minimum, signed: Value) -> Value:
    """The coordinates in which two minima lie on opposite sides, if there is more than one."""
    apart = xp.abs(new.x - old.x) * signed
    over = (new.x * old.x < 0) & (apart > 0.2 * apart.max())
    return over & new.ok & (xp.abs(new.value - old.value) > SAME_DEPTH) & (over.sum() > 1)


@staged
def _minimise(
    objective: Objective,
    box: Box,
    starts: Value,
    probe: Value,
    tries: Value,
    signed: Value,
    rescuer: Optimizer | None,
) -> Minimum:
    last = len(starts) - 1
    most = len(starts) + (rescuer is not None)

    def attempt(state: _State) -> _State:
        old, attempts, starting, mirrors, pending = state

        def rescue(start: Value) -> Value:
            assert rescuer is not None
            return descend(objective, box, xp.where(old.value < np.inf, old.x, start), rescuer)

        start = starts[xp.minimum(attempts, last)]
        if rescuer is not None:
            start = update_if(starting & (attempts > last), rescue, start)
        flipped = pending & ((mirrors == 0) | (np.arange(len(pending)) == pending.argmax()))
        new = newton(objective, box, select(starting, start, xp.where(flipped, -old.x, old.x)), probe)
        best = better_of(old, new)

        pending = select(starting, signed & (best.x != 0) & (mirrors == 0), pending & ~flipped)
        pending = update_if(~starting & (mirrors == 0), lambda _: _stayed_over(old, new, signed), pending)
        attempts, mirrors = attempts + starting, mirrors + ~starting
        hopeless = (attempts > last) & (best.status == Status.ZERO_LIKELIHOOD.value)
        starting = (attempts < tries) | (~best.ok & ~hopeless & (attempts < most))
        return _State(best, attempts, starting, mirrors, pending)

    def unfinished(state: _State) -> Value:
        return state.starting | (state.best.ok & (state.mirrors < _MAX_MIRRORS) & state.pending.any())

    none = np.int32(0)
    return while_loop(
        unfinished, attempt, _State(no_minimum(objective, starts[0]), none, tries > 0, none, signed)
    ).best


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

    With `tries` = 0 nothing is computed. For derivatives, see `implicit`. A `warm` fit starts next
    to a known minimum and hardly ever needs optax, so compiled code goes without it.
    """
    tries, probe = (xp.asarray(n, np.int32)[()] for n in (len(starts) if tries is None else tries, probe))
    signed = signed_coordinates(box, starts[-1]) if signed is None else signed
    rescuer = None if warm and not is_eager() else Optimizer()
    return _minimise(*detached((objective, box, starts)), probe, tries, signed, rescuer)
