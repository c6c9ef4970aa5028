"""All the places at which a walk along a profile crosses its level, and all the valleys that it meets."""

from typing import Any, NamedTuple

import numpy as np

from jaxlimits.fitting.crossings import Found, Path, follow, from_the_deepest_fit
from jaxlimits.fitting.profile import Profile
from jaxlimits.fitting.walk import Fits, Position, Walk
from jaxlimits.intervals.construction import SIDES
from jaxlimits.model.failure import Failure, warning_if
from jaxlimits.numerics.crossing import Sample
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.pieces import TRACED_PIECES, appended, most_pieces, no_rows
from jaxlimits.numerics.status import Status
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import scan, search, select, take, while_loop, xp
from jaxlimits.tracing.trees import Array, Flag, Scalar, Value, safe_sqrt

# In √t: a valley counts if a ridge this high parts it from the one before.
_RIDGE = 0.15


class _Progress(NamedTuple):
    at: Position
    is_inside: Flag
    last_edge: Scalar  # its distance
    table: Found
    count: Value
    near: Minimum  # the fit at the first edge
    goes_on: Flag


def add_edges(
    walk: Walk, depth: Scalar, wanted: Flag, table: Found, count: Value
) -> tuple[tuple[Found, Value], Minimum]:
    """`table` with the odd number of edges on one side; and the fit likeliest to lead below the free one."""
    profile, side, length = walk.profile, walk.side, walk.length
    # The first side leaves some rows to the other.
    room = xp.where(side < 0, 1.75, 2.0) * most_pieces()

    def next_edge(state: _Progress) -> _Progress:
        is_inside = state.is_inside

        def is_unchanged(at: Position) -> Flag:
            return wanted & (at.here.is_below == is_inside) & walk.goes_on(at)

        at = while_loop(is_unchanged, walk.advance, state.at)
        has_changed = at.here.is_below != is_inside
        # The edge is sought from its accepted side. If the walk met none, the search goes on alone.
        inner, outer = select(is_inside & has_changed, (at.before, at.here), (at.here, at.before))
        direction = xp.where(is_inside, side, -side)

        def judge(mu: Value, fits: Fits) -> Sample:
            sample = walk.judge(mu, fits)
            return sample._replace(slope=sample.slope * side * direction)

        end = xp.where(is_inside, walk.bound, walk.mu(state.last_edge))
        guess = xp.where(has_changed, xp.abs(outer.distance - inner.distance), inner.distance + at.stride)
        is_full = ~is_inside & ((has_changed & (state.count + 2 > room)) | at.is_exhausted)
        is_sought = wanted & (is_inside | has_changed) & ~is_full
        path = Path(walk.mu(inner.distance), direction, end, guess, profile.first_scale, is_sought)
        found, lead = follow(profile, path, judge, walk.asimov, near=inner.fits[0])
        # A classical interval may have its best fit beyond the lower bound.
        mu = xp.where(
            xp.isinf(found.mu), xp.where((length > 0) | (side > 0), end, profile.best_value), found.mu
        )
        # If there is no room for more, the last edge gives way to the bound.
        found = found._replace(
            mu=xp.where(is_full, walk.bound, mu),
            failure=found.failure._replace(
                warning_codes=found.failure.warning_codes | warning_if(is_full, WarningCode.MANY_PIECES)
            ),
        )
        table, count = appended(
            state.table, state.count - is_full.astype(np.int32), found, is_inside | has_changed | is_full
        )
        distance = side * (mu - profile.best_value)
        # Careful fits may put the edge beyond the place that a quick one rejected.
        edge = at.here._replace(distance=distance, height=np.float64(1e-9), fits=found.fits)
        here = select(is_inside & (~has_changed | (distance > at.here.distance)), edge, at.here)
        return _Progress(
            at=at._replace(here=here, deepest=profile.deepest_undercut(at.deepest, lead)),
            is_inside=~is_inside,
            last_edge=distance,
            table=table,
            count=count,
            near=select(state.last_edge < 0, lead, state.near),
            goes_on=is_sought & (~is_inside | ((distance < length) & (found.failure.status == Status.OK))),
        )

    start = _Progress(walk.start(depth), np.True_, np.float64(-1), table, count, profile.best, np.True_)
    state = while_loop(lambda state: state.goes_on, next_edge, start)
    return (state.table, state.count), select(state.at.deepest.value < np.inf, state.at.deepest, state.near)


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

    start = _Survey(walk.start(root), np.False_, xp.stack([0.0, -root]), np.float64(0), table, count)
    end = while_loop(lambda state: walk.goes_on(state.at) & (state.count < most_pieces()), advance, start)
    return add(end, np.True_)


@search
def valleys_of(observed: Profile, bounds: Array, root: Scalar) -> tuple[Minimum, Valleys, Failure]:
    """Those in which √t comes below `root`; and the best fit, which the walk may improve."""

    def survey(profile: Profile) -> tuple[Found, list[Minimum]]:
        def one_side(rows: tuple[Array, Value], end: tuple[Value, Value]) -> tuple[Any, Any]:
            def judge(mu: Value, fits: Fits) -> Sample:
                height = xp.where(fits[0].ok, safe_sqrt(profile.t(mu, fits[0])), np.nan)
                return Sample(height - root, end[0] * fits[0].slope / height, np.True_)

            found = _add_valleys(Walk(profile, None, judge, *end, blur=0.2, share=0.0), root, *rows)
            return (found.table, found.count), (found.at.deepest, found.at.is_exhausted)

        first = appended(blank, np.int32(0), xp.stack([profile.best_value] * 2), np.True_)
        (table, count), (leads, is_exhausted) = scan(one_side, first, (SIDES, bounds))
        is_cut = xp.any(is_exhausted) | (count >= most_pieces())
        found = Found(np.zeros(()), is_cut, table, Failure.of(profile.best))
        return found, [take(leads, side) for side in range(len(SIDES))]

    blank = no_rows(np.full(2, np.nan), TRACED_PIECES)
    nothing = Found(np.zeros(()), np.array(False), blank, Failure.of(observed.best))
    best, (_, is_cut, table, _), failure = from_the_deepest_fit(observed, survey, nothing, np.True_)
    centre = best.x[observed.poi]
    table = table if len(table) else np.full((1, 2), centre)
    bottoms, ridges = table[xp.argsort(table[:, 0])].T
    # Each ridge was noted with the valley on its far side.
    between = xp.where(bottoms[:-1] < centre, ridges[:-1], ridges[1:])
    between = xp.where(xp.isnan(bottoms[1:]), bounds[1], between)
    walls = xp.stack([xp.append(bounds[0], between), xp.append(between, bounds[1])], axis=1)
    return best, Valleys(bottoms, walls, is_cut), failure
