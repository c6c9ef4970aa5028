"""The outermost point at which a noisy or jagged function of a distance d ≥ 0 is below zero.

The function should rise by about one in a `scale`, as a significance does. The search goes out until it
is well above zero, comes back in steps that shrink with its height, and halves the last of them.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.numerics.backend import select, while_loop, xp
from jaxlimits.numerics.bracket import REACH, Bracket
from jaxlimits.numerics.status import code
from jaxlimits.numerics.trees import Array, Value

# The heights from which on the function is taken not to return to zero.
_WELL_ABOVE, _WELL_BELOW = 0.4, -0.2
# In units of the scale.
_PRECISION = 1e-5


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
    DONE = 4


class Outermost(NamedTuple):
    distance: Value  # `end` if the function is below zero there; NaN if it is undefined on the way
    error: Value
    has_gap: Array  # further in, the function is clearly above zero again
    is_nowhere: Array  # it is above zero all the way in
    memory: Any


class _State(NamedTuple):
    phase: Array
    distance: Value
    bracket: Bracket
    blur: Value  # the error of the function, as a distance
    maybe: Value  # the outermost points that are below zero within their error, and beyond it
    surely: Value
    has_gap: Value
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
        deep = (d <= 0) | (height < _WELL_BELOW) | (pace is SMOOTH)
        phase = code(
            (xp.isnan(height) | (onward & (d > REACH * scale)), _Phase.DONE),
            (onward, _Phase.OUT),
            ((phase == _Phase.OUT) & is_below, _Phase.DONE),
            (~searching & deep, _Phase.DONE),
            (~searching, _Phase.INSIDE),
            (closing & closed, _Phase.DONE if pace is SMOOTH else _Phase.INSIDE),
            (closing, _Phase.HALVE),
            (d <= 0, _Phase.DONE),
            otherwise=_Phase.IN,
        )
        ahead = xp.minimum(d + unit * xp.maximum(_WELL_ABOVE + 0.2 - height, 0.25), end)
        back = xp.where(searching & closing, xp.maximum(inner - unit * pace.least, 0.0), back)
        return _State(
            phase=phase,
            distance=select(
                phase == _Phase.OUT, ahead, xp.where(phase == _Phase.HALVE, (inner + outer) / 2, back)
            ),
            bracket=bracket._replace(
                low=xp.where(xp.isnan(height), np.nan, inner), high=xp.where(onward, np.inf, outer)
            ),
            blur=blur,
            maybe=xp.where(height < error, xp.maximum(state.maybe, d), state.maybe),
            surely=xp.where(height < -error, xp.maximum(state.surely, d), state.surely),
            has_gap=state.has_gap | (~searching & (height > 3 * error)),
            memory=memory,
        )

    none, zero = np.float64(-np.inf), np.float64(0)
    phase = code((wanted, _Phase.OUT), otherwise=_Phase.DONE)
    start = _State(phase, xp.minimum(guess, end), Bracket.unknown(zero), zero, none, none, np.False_, memory)
    state = while_loop(lambda state: state.phase != _Phase.DONE, advance, start)
    inner, outer = state.bracket[:2]
    is_open, is_nowhere = outer == np.inf, inner == none
    distance = xp.where(is_nowhere, 0.0, (inner + outer) / 2)
    # Where the function is jagged, an error can move the edge by a whole tooth.
    doubt = xp.maximum(state.maybe - distance, (distance - xp.maximum(state.surely, 0.0)) * (pace is JAGGED))
    error = xp.maximum(xp.maximum(state.blur, doubt), outer - distance)
    distance = xp.where(xp.isnan(inner), np.nan, xp.where(is_open, end, distance))
    return Outermost(
        distance, xp.where(is_open, 0.0, error), state.has_gap, is_nowhere & ~is_open, state.memory
    )
