"""Discrete parameters: each row of a request is fitted again with its other choices.

A few choices are tried in all their combinations. Many are changed one at a time, until no change gains.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.model.problem import Likelihood, Problem
from jaxlimits.numerics.minimum import Minimum, is_better, no_minima, select_rows
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.search.attempts import Requests, of_row
from jaxlimits.numerics.search.terrain import Terrain
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import compiled, detached, while_loop, xp
from jaxlimits.tracing.trees import Array, Value

_MOST_COMBINATIONS = 64
# Of the further starts that lead back to a known minimum, one in so many goes on to the other choices.
_ONE_IN = 8
# In units of a coordinate's error.
_SAME_PLACE = 1e-2


def _single_changes(terrain: Terrain) -> np.ndarray:
    """A row for each choice of each discrete coordinate. It is NaN in all other coordinates."""
    pairs = [(at, choice) for at, count in terrain.choices for choice in range(count)]
    changes = np.full((len(pairs), len(terrain.centre)), np.nan)
    for row, (at, choice) in enumerate(pairs):
        changes[row, at] = choice
    return changes


def _combinations(terrain: Terrain) -> np.ndarray:
    coordinates, counts = zip(*terrain.choices, strict=True)
    changes = np.full((math.prod(counts), len(terrain.centre)), np.nan)
    changes[:, coordinates] = list(np.ndindex(counts))
    return changes


def _is_discrete(terrain: Terrain) -> np.ndarray:
    return np.isin(np.arange(len(terrain.centre)), [at for at, _ in terrain.choices])


def _within_choices(terrain: Terrain, box: Box) -> Box:
    highest = np.zeros(len(terrain.centre))
    for at, count in terrain.choices:
        highest[at] = count - 1
    is_discrete = _is_discrete(terrain)
    lower = xp.where(is_discrete, xp.ceil(xp.maximum(box.lower, 0.0)), box.lower)
    return Box(lower, xp.where(is_discrete, xp.floor(xp.minimum(box.upper, highest)), box.upper))


class _State(NamedTuple):
    turn: Value  # −1 for the choices of the start
    best: Minimum
    last_turn: Value  # for each row
    # For each coordinate: its value in the lowest fit that used it, or else its start; and that fit's value.
    remembered: Array
    depths: Array
    unfit: Minimum  # a choice that could not even be started, which may for all we know be the best

    @property
    def point(self) -> Array:
        """The best fit. Parameters that it leaves unused are ready for the choices that use them."""
        # Without slope and curvature, a coordinate has the unit 1.
        is_fitted = self.best.converged[:, None] & (self.best.units != 1)
        return xp.where(is_fitted, self.best.x, self.remembered)


@compiled
def _is_as_low(likelihood: Likelihood, observations: Value, points: Array, others: Array) -> Array:
    def compare(observation: Value, point: Array, other: Array) -> Array:
        values = jax.lax.map(of_row(likelihood, observation).evaluate, jnp.stack([point, other]))[0]
        return values[0] == values[1]

    return jax.vmap(compare)(observations, points, others)


def over_choices(
    fit: Callable[[Requests], Minimum], likelihood: Likelihood, requests: Requests, terrain: Terrain
) -> Minimum:
    """The lowest of each row's minima from `fit`, with the discrete coordinates held at their choices."""
    is_discrete = _is_discrete(terrain)
    is_exhaustive = math.prod(count for _, count in terrain.choices) <= _MOST_COMBINATIONS
    changes = xp.asarray(_combinations(terrain) if is_exhaustive else _single_changes(terrain))
    box = _within_choices(terrain, requests.box)
    first = box.clip(xp.where(is_discrete, xp.rint(requests.starts[:, 0]), requests.starts[:, 0]))
    fallback = xp.broadcast_to(terrain.centre, first.shape)
    own_starts = xp.concatenate([requests.starts, fallback[:, None]], axis=1)
    known = requests.known
    may_rest = xp.cumsum(requests.tries > 0) % _ONE_IN != 0
    if known is not None:
        # A row that gave up on the way to a known minimum would hand back a worse choice in its place.
        requests = requests._replace(known=known * np.nan, is_exact=requests.is_exact | True)

    def attempt(state: _State) -> _State:
        old = state.best
        is_first = state.turn < 0
        change = changes[state.turn % len(changes)]
        base = xp.where(is_discrete, xp.where(is_first, first, old.x), state.point)
        start = xp.where(is_first | xp.isnan(change), base, change)
        is_allowed = xp.all(~is_discrete | ((box.lower <= start) & (start <= box.upper)), axis=1)
        is_new = xp.any(is_discrete & (start != (first if is_exhaustive else base)), axis=1)
        is_due = (requests.tries > 0) & is_allowed & is_new & (state.turn < state.last_turn)
        is_leading = (np.arange(own_starts.shape[1]) == 0)[:, None] & ~is_first
        found = fit(
            requests._replace(
                box=box.hold(is_discrete, start),
                starts=xp.where(is_leading, start[:, None], own_starts),
                tries=xp.where(is_first, requests.tries, is_due),
            )
        )
        has_gained = is_due & is_better(old, found) & (found.converged | (found.value < np.inf))
        is_used = found.converged[:, None] & (found.units != 1) & (found.relaxed[:, None] < state.depths)
        # An unused parameter that lay on a bound would look as if that bound mattered.
        is_used &= (box.lower < found.x) & (found.x < box.upper)
        is_unfit = is_due & (found.status == Status.NOT_FINITE.value)
        last_turn = xp.where(has_gained & (not is_exhaustive), state.turn + len(changes), state.last_turn)
        if known is not None:
            # The other choices were tried from the known minimum, and only a few rows try them again.
            is_near = xp.abs(found.x - known) <= _SAME_PLACE * found.units
            is_back = xp.all(is_near | ((found.units == 1) & ~is_discrete), axis=1) & found.ok
            last_turn = xp.where(is_first & is_back & may_rest, np.int32(0), last_turn)
        return _State(
            turn=state.turn + 1,
            best=select_rows(is_first | has_gained, found, old),
            last_turn=last_turn,
            remembered=xp.where(is_used, found.x, state.remembered),
            depths=xp.where(is_used, found.relaxed[:, None], state.depths),
            unfit=select_rows(is_first | is_unfit, found, state.unfit),
        )

    nothing = no_minima(likelihood, first[0], len(first))
    last_turn = xp.where(requests.tries > 0, np.int32(len(changes)), np.int32(0))
    begun = _State(np.int32(-1), nothing, last_turn, first, np.full(first.shape, np.inf), nothing)
    end = while_loop(lambda state: state.turn < state.last_turn.max(), attempt, begun)
    best = end.best
    point = xp.where(is_discrete, best.x, end.point)
    is_harmless = best.ok & _is_as_low(likelihood, requests.observation, point, best.x)
    best = best.with_x(xp.where(is_harmless[:, None], point, best.x))
    # Derivatives take a pinned coordinate from the nearest bound of the caller's box.
    is_released = is_discrete | ((box.lower < best.x) & (best.x < box.upper))
    best = best.with_pinned(best.pinned & ~(is_released & (requests.box.lower < requests.box.upper)))
    return select_rows(end.unfit.status == Status.NOT_FINITE.value, end.unfit, best)


@compiled
def unused_by_choice(likelihood: Likelihood, terrain: Terrain, x: Array) -> Array:
    """The coordinates without any effect at `x` that another choice would give one."""
    slopes = jax.grad(lambda at: likelihood.evaluate(at)[0])
    # A slope also vanishes at a minimum, but not beside it.
    is_level = (slopes(x) == 0) & ~_is_discrete(terrain)
    beside = x + is_level * 1e-3 * (1 + jnp.abs(x)) * np.sqrt(1 + np.arange(len(x)) / len(x))
    changes = _single_changes(terrain)
    elsewhere = jax.lax.map(slopes, jnp.where(np.isnan(changes), beside, changes))
    return is_level & (slopes(beside) == 0) & jnp.any(elsewhere != 0, axis=0)


def without_errors(problem: Problem, x: Array) -> Array:
    """The discrete coordinates, and those that their choices at `x` leave unused."""
    is_discrete = _is_discrete(problem.terrain)
    if not problem.terrain.choices:
        return is_discrete
    return is_discrete | unused_by_choice(*detached((problem.likelihood, problem.terrain, x)))


def box_of_errors(problem: Problem, x: Array) -> Box:
    """The problem's box, with the coordinates held that have no error at `x`."""
    if not problem.terrain.choices:
        return problem.box
    return problem.box.hold(without_errors(problem, x), detached(x))
