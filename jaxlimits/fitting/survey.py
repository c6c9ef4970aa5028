"""The valleys that a walk along a profile meets, from which sums and toys search for edges."""

from typing import Any, NamedTuple

import numpy as np

from jaxlimits.fitting.profile import Profile
from jaxlimits.fitting.valleys import Leads, settled
from jaxlimits.fitting.walk import SIDES, Fits, Position, Walk
from jaxlimits.model.failure import Failure
from jaxlimits.numerics.crossing import Sample
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.pieces import TRACED_PIECES, appended, most_pieces, no_rows
from jaxlimits.tracing.backend import scan, search, while_loop, xp
from jaxlimits.tracing.trees import Array, Flag, Scalar, Value, safe_sqrt

# In √t: a valley counts if a ridge this high parts it from the one before.
_RIDGE = 0.15


class Valleys(NamedTuple):
    """The low stretches of a profile in ascending order, and then rows of NaN."""

    bottoms: Array
    walls: Array  # [k, 2]: the ridges on both sides of each, or the bounds
    is_cut: Flag  # there are more


class _Survey(NamedTuple):
    at: Position
    is_falling: Flag
    turn: (
        Array  # the distance and the height of the highest place since a valley, or the lowest since a ridge
    )
    ridge: Scalar
    table: Array  # rows of a bottom and the ridge before it
    count: Value


def _add_valleys(walk: Walk, root: Scalar, table: Array, count: Value) -> _Survey:
    def add(state: _Survey, wanted: Flag) -> _Survey:
        row = xp.stack([walk.mu(state.turn[0]), walk.mu(state.ridge)])
        table, count = appended(
            state.table, state.count, row, wanted & state.is_falling & (state.turn[1] < 0)
        )
        return state._replace(table=table, count=count)

    def advance(state: _Survey) -> _Survey:
        at = walk.advance(state.at)
        place = xp.stack([at.here.distance, xp.minimum(at.here.height, 1e300)])
        onward = xp.where(state.is_falling, -1.0, 1.0) * (place[1] - state.turn[1])
        turns = onward < -_RIDGE
        return add(state, turns)._replace(
            at=at,
            is_falling=state.is_falling != turns,
            turn=xp.where(turns | (onward > 0), place, state.turn),
            ridge=xp.where(turns & ~state.is_falling, state.turn[0], state.ridge),
        )

    def goes_on(state: _Survey) -> Flag:
        return walk.profile.best.ok & walk.goes_on(state.at) & (state.count < most_pieces())

    start = _Survey(walk.start(root), np.False_, xp.stack([0.0, -root]), np.float64(0), table, count)
    end = while_loop(goes_on, advance, start)
    return add(end, np.True_)


@search
def valleys_of(observed: Profile, bounds: Array, root: Scalar) -> tuple[Minimum, Valleys, Failure]:
    """Those in which √t comes below `root`; and the best fit, which the walk may improve."""

    def survey(profile: Profile) -> tuple[tuple[Minimum, Array, Flag], Leads]:
        def one_side(rows: tuple[Array, Value], end: tuple[Value, Value]) -> tuple[Any, Any]:
            def judge(mu: Value, fits: Fits) -> Sample:
                height = xp.where(fits[0].ok, safe_sqrt(profile.t(mu, fits[0])), np.nan)
                return Sample(height - root, end[0] * fits[0].slope / height, np.True_)

            found = _add_valleys(Walk(profile, None, judge, *end, blur=0.2, share=0.0), root, *rows)
            return (found.table, found.count), (found.at.deepest, found.at.is_exhausted)

        first = appended(blank, np.int32(0), xp.stack([profile.best_value] * 2), np.True_)
        (table, count), (leads, is_exhausted) = scan(one_side, first, (SIDES, bounds))
        is_cut = xp.any(is_exhausted) | (count >= most_pieces())
        return (profile.best, table, is_cut), Leads.of(profile, leads)

    blank = no_rows(np.full(2, np.nan), TRACED_PIECES)
    (best, table, is_cut), failure = settled(observed, survey)
    centre = best.x[observed.poi]
    table = table if len(table) else np.full((1, 2), centre)
    bottoms, ridges = table[xp.argsort(table[:, 0])].T
    # Each ridge was noted with the valley on its far side.
    between = xp.where(bottoms[:-1] < centre, ridges[:-1], ridges[1:])
    between = xp.where(xp.isnan(bottoms[1:]), bounds[1], between)
    walls = xp.stack([xp.append(bounds[0], between), xp.append(between, bounds[1])], axis=1)
    return best, Valleys(bottoms, walls, is_cut), failure
