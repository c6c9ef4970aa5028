"""Where a rising function of a distance d > 0 crosses zero, with no bracket given.

The function should be about linear and of order one, as a significance is. Newton steps are kept
inside the bracket found so far, and the bracket grows geometrically until it holds the crossing.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.numerics.status import RUNNING, code
from jaxlimits.tracing.backend import while_loop, xp
from jaxlimits.tracing.trees import Array, Value

MAX_STEPS, _USUAL_STEPS = 200, 6
# A last Newton step squares what is left.
_TOLERANCE = 1e-6
_NEAR = 2e-3
# In units of the scale: where a level function, and any function, counts as never crossing.
LEVEL_REACH, _REACH = 1e6, 1e40


class Outcome(enum.IntEnum):
    CROSSED = 0
    NEVER = 1  # the function levels off below zero, or stays there up to `end`
    EDGE = 2  # it is below zero up to where it is not defined
    LOST = 3
    ALWAYS = 4  # it is above zero down to `least`


class Effort(NamedTuple):
    careful: Array  # the sample may end the search, so it must be the lowest there is
    troubled: Array  # the search is slow; the function may have several branches


class Sample(NamedTuple):
    height: Array  # NaN where the function is not defined
    slope: Value
    risen: Value  # whether it has moved at all since d = 0


class Crossing(NamedTuple):
    distance: Value
    outcome: Array
    memory: Any


class _State(NamedTuple):
    distance: Value
    below: Value
    above: Value
    defined_above: Value
    rechecked: Value
    careful: Value
    last_size: Value
    last_gain: Value  # the slope by the logarithm of the distance
    steps: Value
    outcome: Array
    memory: Any


def _next_distance(state: _State, sample: Sample, below: Array, above: Array, scale: Array) -> Array:
    d, size = state.distance, xp.abs(sample.height)
    newton = d - sample.height / sample.slope
    trusted = (sample.slope > 0) & (newton > below) & (newton < above)
    growth = xp.where(d > 30 * scale, 10.0, 3.0)
    # The slope of a function that has not moved is rounding.
    outward = xp.where(trusted & (sample.risen | (size < 0.01)), xp.minimum(newton, growth * d), growth * d)
    geometric = xp.where(below > 0, xp.sqrt(below * above), 0.2 * above)
    split = xp.where(above > 4 * below, geometric, 0.5 * (below + above))
    # Newton steps can bounce between the two sides of a bend for ever.
    inward = xp.where(trusted & ~(size > 0.8 * state.last_size), newton, split)
    return xp.where(above < np.inf, inward, outward)


def find_crossing(
    evaluate: Callable[[Array, Effort, Any], tuple[Sample, Any]],
    memory: Any,
    guess: Value,
    scale: Value,
    end: Array,
    wanted: Value = np.True_,
    least: Value = 0.0,
) -> Crossing:
    """Search (`least`, `end`], starting at `guess`. `scale` is about where the function rises by one.

    `evaluate(d, effort, memory)` returns a sample and its new memory. Only a careful sample
    ends the search; it may be lower than a quick one, and the search then goes on outwards.
    """

    def advance(state: _State) -> _State:
        d, troubled = state.distance, state.steps > _USUAL_STEPS
        sample, memory = evaluate(d, Effort(state.careful, troubled), state.memory)
        size, is_below = xp.abs(sample.height), sample.height < 0
        # What was seen of the bracket's upper end came from a higher branch.
        stale = is_below & (d >= state.above)
        dropped = state.careful & is_below & (size > state.last_size) & (state.last_size < _NEAR)
        below = xp.where(is_below, d, state.below)
        above = xp.where(is_below, xp.where(stale | dropped, np.inf, state.above), d)
        defined_above = xp.where(is_below, state.defined_above, ~xp.isnan(size))

        correction = xp.where(sample.slope > 0, -sample.height / sample.slope, 0.0)
        small = (size < _TOLERANCE) & (xp.abs(correction) < 1e-5 * xp.maximum(d, 1e-3 * scale))
        closed = (above - below < 1e-10 * below) | (above < 1e-13 * scale)
        gain = sample.slope * d
        # A power of the distance may be small yet, but its gain grows.
        level = (
            sample.risen
            & (size > 100 * gain)
            & (gain <= 1.5 * xp.abs(state.last_gain))
            & (d > LEVEL_REACH * scale)
        )
        outcome = code(
            (state.careful & small, Outcome.CROSSED),
            (is_below & ((d >= end) | level | (d > _REACH * scale)), Outcome.NEVER),
            ((d <= least) & (sample.height > 0), Outcome.ALWAYS),
            (closed & ~defined_above, Outcome.EDGE),
            # A jump that careful samples confirm, with nothing between its sides.
            (closed & state.careful & (size < 1e-4), Outcome.CROSSED),
            (state.steps >= MAX_STEPS, Outcome.LOST),
            otherwise=RUNNING,
        )
        onward = xp.minimum(xp.maximum(_next_distance(state, sample, below, above, scale), least), end)
        # If the function heads past the bracket's upper end, that end may belong to another branch.
        doubtful = troubled & is_below & defined_above & (d + correction > above + 0.5 * (above - d))
        onward = xp.where(small, d, xp.where(closed | (doubtful & (above != state.rechecked)), above, onward))
        final = xp.where(outcome == Outcome.EDGE.value, below, d + xp.where(small, correction, 0.0))
        return _State(
            distance=xp.where(outcome == RUNNING, onward, final),
            below=below,
            above=above,
            defined_above=defined_above,
            rechecked=xp.where(d >= state.above, d, state.rechecked),
            careful=(size < _NEAR) | closed | (troubled & (above < np.inf)),
            last_size=size,
            last_gain=gain,
            steps=state.steps + 1,
            outcome=outcome,
            memory=memory,
        )

    zero, infinity = np.float64(0), np.float64(np.inf)
    outcome = code((wanted, RUNNING), otherwise=Outcome.NEVER)
    first = xp.minimum(guess, end)
    start = _State(
        first, zero, infinity, np.True_, zero, np.False_, infinity, zero, np.int32(0), outcome, memory
    )
    state = while_loop(lambda state: state.outcome == RUNNING, advance, start)
    return Crossing(state.distance, state.outcome, state.memory)
