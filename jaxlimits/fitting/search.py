"""The lowest of several minima: one loop around `fit_many`, each round of which has further starts as rows.

A few draws show whether the likelihood has several minima. If so, they go on until many in a row have found
nothing deeper.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxlimits.fitting.choices import unused_by_choice
from jaxlimits.fitting.many import Plan, fit_many
from jaxlimits.fitting.starts import (
    PRIME,
    RUNGS,
    drawn,
    exchanged,
    free_factors,
    half_open,
    has_run_away,
    open_ended,
    with_larger_signal,
)
from jaxlimits.model.problem import Likelihood
from jaxlimits.numerics.batches import MOST_WITHOUT_LANES, SEARCH_ROWS, Batching
from jaxlimits.numerics.minimum import DEEPER, ELSEWHERE, Minimum, is_better, no_minimum
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.search.attempts import MOST_STEPS, Requests
from jaxlimits.numerics.search.probing import Probe, sliced
from jaxlimits.numerics.search.terrain import Search, Terrain
from jaxlimits.numerics.status import REJOINED, Status
from jaxlimits.tracing.backend import select, take, update_if, while_loop, xp
from jaxlimits.tracing.trees import Array, Flag, Value

_ROWS = np.arange(SEARCH_ROWS, dtype=np.int32)
_NO_ROWS = _ROWS < 0
# For a thorough search: the first draws, and how many in a row must find nothing deeper among several minima.
_DRAWS, _PATIENCE = 24, 256
_RAISED_EVERY = 6
# With so few coordinates, a draw costs little more than a call of the solver.
FEW_COORDINATES = 32
# For open-ended coordinates: in a thorough search or beside a second minimum, and with both.
_FIRST_OPEN_DRAWS, _OPEN_DRAWS = 12, 40
# With more, a long search takes many seconds.
_MANY_COORDINATES = 128
# For a last attempt, from where the best one ran out of steps: it may be in a long, curved valley.
_PATIENT_STEPS = 4000
# In −ln L: two minima are distinct, and a second one is a sign of a deeper one.
_DISTINCT, _NEAR = 1e-4, 3.0


class Task(NamedTuple):
    """A fit from the first `tries` of its starts, and from the others if those fail."""

    likelihood: Likelihood
    box: Box
    starts: Array  # NaN for one that is absent
    tries: Value
    probe: Value
    terrain: Terrain
    effort: Value  # a `Search`

    @property
    def looks_further(self) -> Flag:
        return self.effort > Search.LOCAL.value

    @property
    def listed(self) -> Array:
        """The starts after the first: the caller's, another fit's second valley, the user's, the model's."""
        return xp.vstack([self.starts[1:], self.terrain.listed, self.terrain.centre])


class _Round(NamedTuple):
    """The rows that are fitted next."""

    starts: Array
    is_wanted: Array
    is_given: Array = _NO_ROWS  # by the caller, and so able to turn a good fit into a failure
    is_listed: Array = _NO_ROWS
    is_drawn: Array = _ROWS >= 0  # any but those and the mirror image
    is_held: Array = _NO_ROWS  # the free factors wait while the other coordinates settle
    is_plain: Array = _NO_ROWS  # from the start values, as other programs fit
    scans_grid: Flag = np.False_
    line: Value = np.int32(0)  # a coordinate to scan, at so many `points`
    points: Value = np.int32(0)
    most_steps: Value = MOST_STEPS

    @classmethod
    def from_one(cls, x: Array, is_wanted: Flag) -> "_Round":
        is_first = _ROWS == 0
        return cls(
            xp.broadcast_to(x, (len(_ROWS), len(x))), is_first & is_wanted, is_first, is_first, _NO_ROWS
        )


class _State(NamedTuple):
    round: _Round
    best: Minimum
    second: Array  # the second lowest minimum
    second_value: Value
    lost_value: Value  # the lowest of the attempts that failed
    plain_value: Value  # where the fit from the start values ended, or else that from the first start
    is_rugged: Flag  # draws have found a minimum that no other start did
    is_first: Flag
    was_patient: Flag
    begun: Value  # how many of the further starts: those that are listed, the mirror image, and the draws
    last_gain: Value  # the same when a deeper minimum was last found
    probe: Probe | None


def draws_of(task: Task) -> tuple[Value, Value]:
    """The least number of draws, with the mirror image, and the patience among several minima."""
    size = len(task.box.lower)
    is_cheap = size <= MOST_WITHOUT_LANES or Batching.for_search(task.likelihood, size).lanes
    share = 1.0 if is_cheap else np.clip(256 / size, 0.2, 1.0) / 3
    widths = xp.where(task.box.lower < task.box.upper, task.terrain.width, -1.0)
    # Without constraints, draws reach little that a scan or the mirror image does not.
    share = xp.where(widths.max() > 0, share, 1 / 6)
    is_thorough = task.effort == Search.THOROUGH.value
    # A careful fit relies on the thorough ones beside it.
    careful = xp.where(widths.max() > 0, 1 + _DRAWS / 3, 1.0) * (size <= FEW_COORDINATES)
    least = xp.where(is_thorough, 1 + share * _DRAWS, careful)
    patience = share * xp.where(is_thorough, _PATIENCE, _PATIENCE / 8)
    patience /= 3 if is_cheap and size > _MANY_COORDINATES else 1
    is_drawn = task.looks_further & (widths.max() >= 0)
    least, patience = ((is_drawn * xp.ceil(count)).astype(np.int32) for count in (least, patience))
    return least, patience


def _lowest(old: Minimum, fits: Minimum, counts: Array) -> Minimum:
    """Among equally deep minima the first is kept, whatever their rounding."""

    def improved(state: tuple[Minimum, Array]) -> tuple[Minimum, Array]:
        row = xp.argmax(state[1])
        best = take(fits, row)
        return best, counts & (row < _ROWS) & is_better(best, fits)

    return while_loop(lambda state: state[1].any(), improved, (old, counts & is_better(old, fits)))[0]


def _absorbed(task: Task, state: _State, last: _Round, fits: Minimum) -> _State:
    """With what the `last` round has found, and with the round that follows it up, if it needs one."""
    old = state.best
    is_void = last.is_held | (~last.is_listed & old.ok & has_run_away(task.terrain, task.box, old.x, fits.x))
    is_plain = last.is_wanted & last.is_plain & fits.converged
    # That fit is made for comparison, and gives no reason to search on.
    is_void |= is_plain & (fits.relaxed >= old.relaxed)
    is_minimum = last.is_wanted & fits.converged & ~is_void
    best = _lowest(old, fits, is_minimum | (last.is_wanted & last.is_given))

    others = xp.vstack([fits.x, old.x, state.second])
    values = xp.hstack([xp.where(is_minimum, fits.relaxed, np.inf), old.relaxed, state.second_value])
    # The valleys of a scan say nothing about the other coordinates.
    is_compared = task.looks_further & (last.points == 0)
    # Where the rates are curved, minima that are equally deep at one signal need not be so at another.
    is_curved = (task.terrain.width == 0) & (best.units != 1) & best.ok
    is_other = (values > best.relaxed + _DISTINCT) | xp.any(
        is_curved & (xp.abs(others - best.x) > best.units), axis=1
    )
    heights = xp.where(
        is_compared & is_other & (values < np.inf), xp.maximum(values - best.relaxed, 0.0), np.inf
    )
    lowest = xp.argmin(heights)
    is_new = is_minimum & (xp.abs(fits.relaxed - state.second_value) > _DISTINCT)
    is_new &= is_compared & old.converged & (xp.abs(fits.relaxed - old.relaxed) > _DISTINCT)
    is_near = fits.relaxed < old.relaxed + _NEAR
    is_deeper = best.relaxed < old.relaxed - _DISTINCT

    has_second = heights[lowest] < np.inf
    is_news = has_second & (is_deeper | (values[lowest] < state.second_value - _DISTINCT))
    starts, exists = exchanged(task.terrain, best, others, heights, len(_ROWS) // 2)
    is_released = last.is_wanted & last.is_held & fits.converged
    is_exchanged = is_news & (_ROWS % 2 == 0) & exists[_ROWS // 2]
    following = _Round(xp.where(is_released[:, None], fits.x, starts[_ROWS // 2]), is_released | is_exchanged)
    lost = xp.where(last.is_wanted & ~last.is_given & ~last.is_plain & ~fits.ok, fits.value, np.inf)
    return state._replace(
        round=following,
        best=best,
        second=xp.where(has_second, others[lowest], state.second),
        second_value=xp.where(has_second, values[lowest], state.second_value),
        plain_value=xp.where(is_plain.any(), fits.relaxed[xp.argmax(is_plain)], state.plain_value),
        lost_value=xp.minimum(state.lost_value, lost.min()),
        is_rugged=state.is_rugged | xp.any(is_new & last.is_drawn & is_near),
        last_gain=xp.where(is_compared & (best.relaxed < old.relaxed - DEEPER), state.begun, state.last_gain),
    )


def _with_further_starts(task: Task, state: _State) -> _State:
    """With the next rows of the one list of starts."""
    best = state.best
    listed = task.listed
    size = len(best.x)
    on_bounds = xp.sum(free_factors(task.terrain, task.box, task.probe) & best.pinned)
    # Two free factors on bounds lie in a corner, and other corners may hold minima too.
    is_cornered = (on_bounds >= 2) & (size <= _MANY_COORDINATES)
    count, patience = (number * best.converged for number in draws_of(task))
    # Where there are two minima, there is often a third.
    count = xp.maximum(count, (is_cornered | (state.second_value < best.relaxed + _NEAR)) * patience // 4)
    # No constraint keeps the valleys of open-ended coordinates near each other.
    is_thorough = task.effort == Search.THOROUGH.value
    is_open = open_ended(task.terrain, task.box).any() & task.looks_further
    has_second = (state.second_value < np.inf) | task.terrain.has_valley
    open_draws = xp.where(
        is_thorough & has_second, _OPEN_DRAWS, (is_thorough | has_second) * _FIRST_OPEN_DRAWS
    )
    count = xp.maximum(count, (is_open & best.converged) * open_draws)
    is_rising = half_open(task.terrain, task.box)[task.probe] & is_thorough
    count = xp.maximum(count, (is_rising & best.converged) * (1 + RUNGS))
    count = xp.maximum(count, state.is_rugged * (xp.minimum(state.last_gain, 2 * patience) + patience))

    place = state.begun + _ROWS
    numbers = place - len(listed) - 1
    is_listed = numbers < -1
    is_given = place < len(task.starts) - 1
    own = listed[xp.minimum(place, len(listed) - 1)]
    is_offered = task.looks_further & (task.terrain.has_valley | (place >= len(task.starts)))
    is_plain = place == len(listed) - 1
    is_offered &= ~is_plain | (best.ok & (is_thorough | task.terrain.has_valley))
    is_offered = xp.where(is_given, (place + 1 < task.tries) | ~best.ok, is_offered) & ~xp.isnan(own[:, 0])
    is_wanted = xp.where(is_listed, is_offered, numbers + 1 < count)

    # Systematics may make room for a far larger signal. It waits there until they have settled.
    rungs, step = numbers // _RAISED_EVERY, numbers % _RAISED_EVERY
    is_signal_free = free_factors(task.terrain, task.box, -1)[task.probe] & (task.probe >= 0)
    is_raised = is_thorough & is_signal_free & (numbers >= 0) & (numbers < _DRAWS) & (step == 0)

    def with_draws(starts: Array) -> Array:
        moves_factors = is_cornered | (size <= FEW_COORDINATES)
        draws = drawn(task.terrain, task.box, best, task.probe, numbers, moves_factors)
        draws = xp.where(
            is_raised[:, None], with_larger_signal(task.box, best, task.probe, draws, rungs), draws
        )
        return xp.where(is_listed[:, None], starts, draws)

    starts = update_if(xp.any(is_wanted & ~is_listed), with_draws, own)
    # Free factors could absorb what was drawn.
    has_factors = xp.any((task.terrain.width < 0) & (task.box.lower < task.box.upper))
    is_held = (numbers >= 0) & (_ROWS % 2 == 1) & ((state.is_rugged & has_factors) | (on_bounds > 0))
    is_held |= is_raised
    begun = xp.clip(len(listed) + count, state.begun, state.begun + len(_ROWS)).astype(np.int32)
    following = _Round(starts, is_wanted, is_given, is_listed & ~is_plain, numbers >= 0, is_held, is_plain)
    # If that fit rejoins the best one, it is not heard of again.
    plain_value = xp.where(xp.any(is_plain & is_wanted), best.relaxed, state.plain_value)
    return state._replace(round=following, begun=begun, plain_value=plain_value)


def _with_patience(state: _State) -> _State:
    patient = _Round.from_one(state.best.x, np.True_)._replace(most_steps=np.int32(_PATIENT_STEPS))
    return state._replace(round=patient, was_patient=np.True_)


def _with_next_slice(task: Task, state: _State) -> _State:
    """With a scan of the next probed coordinate, if a slice along it shows that one is needed."""
    assert state.probe is not None
    is_thorough = task.effort == Search.THOROUGH.value
    given = task.likelihood, task.terrain, task.box, state.best, task.probe, is_thorough
    probe, line, points = sliced(state.probe, *given)
    scan = _Round.from_one(state.best.x, points > 0)._replace(is_given=_NO_ROWS, line=line, points=points)
    return state._replace(round=scan, probe=probe)


def _without_unused(task: Task, state: _State) -> _State:
    """A coordinate of a choice that is not taken is level, but no scan of it can gain."""
    assert state.probe is not None
    pending = state.probe.pending & ~unused_by_choice(task.likelihood, task.terrain, state.best.x)
    return state._replace(probe=state.probe._replace(pending=pending))


def _planned(task: Task, state: _State, fits: Minimum) -> _State:
    """With the next round. None of its rows is wanted if the search is over."""

    def is_idle(state: _State) -> Flag:
        return ~state.round.is_wanted.any()

    # Most rounds end in the minimum that is known, and the first has nothing to be compared with.
    is_news = ~state.is_first & xp.any(state.round.is_wanted & (fits.status != REJOINED))
    last = state.round
    state = state._replace(round=last._replace(is_wanted=_NO_ROWS))
    state = update_if(is_news, lambda state: _absorbed(task, state, last, fits), state)
    state = update_if(is_idle(state), lambda state: _with_further_starts(task, state), state)
    is_slow = ~state.was_patient & (state.best.status == Status.TOO_MANY_STEPS.value)
    state = select(is_idle(state) & is_slow, _with_patience(state), state)
    if state.probe is None:
        return state
    state = state._replace(probe=state.probe.renewed(task.terrain, task.box, state.best, task.looks_further))
    if task.terrain.choices:
        state = update_if(is_idle(state) & state.probe.pending.any(), partial(_without_unused, task), state)  # type: ignore[union-attr]
    return while_loop(
        lambda state: is_idle(state) & state.probe.pending.any(),  # type: ignore[union-attr]
        lambda state: _with_next_slice(task, state),
        state,
    )


def _fitted(task: Task, state: _State) -> Minimum:
    now = state.round
    box = task.box.hold(now.is_held[:, None] & (task.terrain.width < 0), now.starts)
    known = xp.where(state.best.ok & (now.points == 0), state.best.x, np.nan)
    requests = Requests.of(None, box, now.starts[:, None], 1 * now.is_wanted, now.is_listed, known)
    scans = task.terrain.scanning(now.scans_grid, now.line, now.points)
    batching = Batching.for_search(task.likelihood, len(known))
    typical = xp.where(state.best.ok, state.best.x, now.starts[0])
    plan = Plan(task.probe, scans, batching, typical, now.most_steps, state.best.value)
    return fit_many(task.likelihood, requests, plan)


def _annotated(task: Task, state: _State) -> Minimum:
    """The best fit, with what was seen of other minima. One that did not look hands on what it was told."""
    terrain = task.terrain
    best = state.best
    has_second = state.second_value < np.inf
    # A deeper minimum that showed late has a small basin, and so may others.
    is_late = state.last_gain > len(task.listed) + _PATIENCE // 2
    best = best.with_rival(state.second).marked(
        has_second_minimum=xp.where(task.looks_further, has_second, terrain.has_valley),
        rival_height=xp.where(has_second, state.second_value - best.relaxed, 0.0),
        is_elsewhere=(best.relaxed < state.plain_value - ELSEWHERE) & (state.plain_value < np.inf),
        is_rugged=state.is_rugged,
        draws=(terrain.draws + xp.maximum(state.begun - len(task.listed) - 1, 0)) % PRIME**2,
        is_doubtful=is_late | (state.lost_value < best.value - DEEPER),
    )
    return best if state.probe is None else state.probe.annotated(terrain, task.box, best)


def lowest_minimum(task: Task) -> Minimum:
    """Not differentiable."""
    terrain = task.terrain

    def turn(state: _State) -> _State:
        fits = _fitted(task, state)
        first = take(fits, 0)
        best, plain_value = select(state.is_first, (first, first.relaxed), (state.best, state.plain_value))
        state = state._replace(best=best, plain_value=plain_value)
        goes_on = ~state.is_first | ~state.best.ok | task.looks_further | (task.tries > 1)
        state = update_if(goes_on, lambda state: _planned(task, state, fits), state)
        following = state.round._replace(is_wanted=state.round.is_wanted & goes_on)
        return state._replace(round=following, is_first=np.False_)

    first = _Round.from_one(task.starts[0], task.tries > 0)
    state = _State(
        round=first._replace(scans_grid=np.True_, line=terrain.rough, points=terrain.rough_points),
        best=no_minimum(task.likelihood, task.starts[0]),
        second=terrain.valley,
        second_value=np.float64(np.inf),
        lost_value=np.float64(np.inf),
        plain_value=np.float64(np.inf),
        is_rugged=terrain.is_rugged,
        is_first=np.True_,
        was_patient=np.False_,
        begun=np.int32(0),
        last_gain=np.int32(0),
        probe=None if terrain.probed is None else Probe.of(terrain, task.box),
    )
    return _annotated(task, while_loop(lambda state: state.round.is_wanted.any(), turn, state))
