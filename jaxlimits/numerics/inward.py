"""The outermost point at which a noisy or jagged function of a distance d ≥ 0 is below zero.

The function should rise by about one in a `scale`, as a significance does. The search goes out until it
is well above zero, comes back in steps that shrink with its height, and halves the last of them. A jagged
function is followed further in, for the gaps in which it is above zero again.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.numerics.bracket import REACH, Bracket
from jaxlimits.numerics.status import code
from jaxlimits.tracing.backend import select, while_loop, xp
from jaxlimits.tracing.trees import Array, Value, put

# The heights from which on the function is taken not to return to zero.
_WELL_ABOVE, _WELL_BELOW = 0.4, -0.2
# In units of the scale.
_PRECISION = 1e-5
_MOST_GAPS = 8


class Pace(NamedTuple):
    """A step inwards is `share` of the height, but at least `least`."""

    share: float
    least: float


JAGGED, SMOOTH = Pace(0.2, 0.02), Pace(0.8, 0.1)


class _Phase(enum.IntEnum):
    OUT = 0
    IN = 1
    HALVE = 2
    INSIDE = 3
    HALVE_INSIDE = 4
    DONE = 5


class Outermost(NamedTuple):
    distance: Value  # `end` if the function is below zero there; NaN if it is undefined on the way
    error: Value
    gaps: Array  # [k, 2]: where the function is clearly above zero again further in; and rows of NaN
    is_nowhere: Array  # it is above zero all the way in
    memory: Any


class _Gaps(NamedTuple):
    edges: Array  # from the outside in
    count: Value
    outer: Value  # the two sides of the next edge
    inner: Value
    resume: Value  # where the steps go on once it is found

    @property
    def is_open(self) -> Array:
        return self.count % 2 == 1

    def after(
        self, phase: Array, d: Value, height: Array, error: Array, back: Value, tolerance: Value
    ) -> tuple["_Gaps", Array, Value]:
        """After a sample inside the outermost edge. Also the next phase and distance."""
        is_halving, is_same = phase == _Phase.HALVE_INSIDE, (height < 0) != self.is_open
        starts = ~is_halving & ~is_same & (self.is_open | (height > 3 * error))
        outer, inner = xp.where(is_same, d, self.outer), xp.where(is_same, self.inner, d)
        is_found = is_halving & (outer - inner <= tolerance)
        is_halving, resume = starts | (is_halving & ~is_found), xp.where(is_halving, self.resume, back)
        is_deep = (phase == _Phase.INSIDE) & ((d <= 0) | (height < _WELL_BELOW))
        count = self.count + is_found
        phase = code(
            (xp.isnan(height) | (count == len(self.edges)), _Phase.DONE),
            (is_halving, _Phase.HALVE_INSIDE),
            (is_deep, _Phase.DONE),
            otherwise=_Phase.INSIDE,
        )
        edges = xp.where(is_found, put(self.edges, self.count, (outer + inner) / 2), self.edges)
        gaps = _Gaps(edges, count, xp.where(is_found, inner, outer), inner, resume)
        return gaps, phase, xp.where(is_halving, (outer + inner) / 2, resume)


class _State(NamedTuple):
    phase: Array
    distance: Value
    bracket: Bracket
    blur: Value  # the error of the function, as a distance
    maybe: Value  # the outermost points that are below zero within their error, and beyond it
    surely: Value
    gaps: _Gaps
    memory: Any


def outermost(
    evaluate: Callable[[Array, Any], tuple[Array, Array, Any]],
    memory: Any,
    guess: Array,
    scale: Array,
    end: Array,
    pace: Pace,
    wanted: Value = np.True_,
) -> Outermost:
    """`evaluate(d, memory)` gives the height, its error and the new memory."""

    def advance(state: _State) -> _State:
        phase, d = state[:2]
        height, error, memory = evaluate(d, state.memory)
        height, is_below = xp.clip(height, -2.0, 2.0), height < 0
        # Far out the function rises more slowly.
        unit = xp.maximum(scale, scale * d / (guess + 2 * scale))
        searching = phase < _Phase.INSIDE
        bracket = select(searching, state.bracket.updated(d, xp.where(is_below, -1.0, 1.0)), state.bracket)
        inner, outer = bracket[:2]
        blur = xp.where(searching, error * unit, state.blur)

        onward = (phase == _Phase.OUT) & (height < _WELL_ABOVE) & (d < end)
        back = xp.maximum(d - unit * xp.maximum(pace.share * xp.abs(height), pace.least), 0.0)
        closing = (phase == _Phase.HALVE) | ((phase == _Phase.IN) & is_below) | (back <= inner)
        closed = outer - inner <= xp.maximum(_PRECISION * unit, 0.3 * blur)
        tolerance = unit * xp.maximum(_PRECISION, 0.3 * error)
        gaps, inside, inward = state.gaps.after(phase, d, height, error, back, tolerance)
        phase = code(
            (xp.isnan(height) | (onward & (d > REACH * scale)), _Phase.DONE),
            (onward, _Phase.OUT),
            ((phase == _Phase.OUT) & is_below, _Phase.DONE),
            (closing & closed, _Phase.DONE if pace is SMOOTH else _Phase.INSIDE),
            (closing, _Phase.HALVE),
            (d <= 0, _Phase.DONE),
            otherwise=_Phase.IN,
        )
        ahead = xp.minimum(d + unit * xp.maximum(_WELL_ABOVE + 0.2 - height, 0.25), end)
        back = xp.where(closing, xp.maximum(inner - unit * pace.least, 0.0), back)
        onwards = xp.where(
            phase == _Phase.OUT, ahead, xp.where(phase == _Phase.HALVE, (inner + outer) / 2, back)
        )
        return _State(
            phase=xp.where(searching, phase, inside),
            distance=xp.where(searching, onwards, inward),
            bracket=bracket._replace(
                low=xp.where(xp.isnan(height), np.nan, inner), high=xp.where(onward, np.inf, outer)
            ),
            blur=blur,
            maybe=xp.where(height < error, xp.maximum(state.maybe, d), state.maybe),
            surely=xp.where(height < -error, xp.maximum(state.surely, d), state.surely),
            gaps=select(searching, state.gaps._replace(outer=inner), gaps),
            memory=memory,
        )

    none, zero = np.float64(-np.inf), np.float64(0)
    phase = code((wanted, _Phase.OUT), otherwise=_Phase.DONE)
    gaps = _Gaps(np.full(2 * _MOST_GAPS, np.nan), np.int32(0), zero, zero, zero)
    start = _State(phase, xp.minimum(guess, end), Bracket.unknown(zero), zero, none, none, gaps, memory)
    state = while_loop(lambda state: state.phase != _Phase.DONE, advance, start)
    inner, outer = state.bracket[:2]
    is_open, is_nowhere = outer == np.inf, inner == none
    distance = xp.where(is_nowhere, 0.0, (inner + outer) / 2)
    # Where the function is jagged, an error can move the edge by a whole tooth.
    doubt = xp.maximum(state.maybe - distance, (distance - xp.maximum(state.surely, 0.0)) * (pace is JAGGED))
    error = xp.maximum(xp.maximum(state.blur, doubt), outer - distance)
    distance = xp.where(xp.isnan(inner), np.nan, xp.where(is_open, end, distance))
    # A gap may reach all the way in.
    edges = xp.where(state.gaps.is_open, put(state.gaps.edges, state.gaps.count, 0.0), state.gaps.edges)
    return Outermost(
        distance, xp.where(is_open, 0.0, error), edges.reshape(-1, 2), is_nowhere & ~is_open, state.memory
    )
