"""All the places at which a profile crosses a level: the one search behind limits and intervals.

A walk finds the stretch in which the next edge lies, and `follow` finds the edge.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlimits.fitting.crossings import Found, Path, follow
from jaxlimits.fitting.profile import Profile
from jaxlimits.fitting.search import FEW_COORDINATES
from jaxlimits.fitting.walk import HIGHEST, Fits, Judge, Position, Walk
from jaxlimits.model.failure import warning_if
from jaxlimits.model.problem import Signal
from jaxlimits.numerics.crossing import Sample
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.pieces import TRACED_PIECES, appended, most_pieces, no_rows
from jaxlimits.numerics.status import Status
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import select, while_loop, xp
from jaxlimits.tracing.trees import Flag, Scalar, Value

# In σ: how far past a limit a profile is followed if it has more than few coordinates, and so slow fits.
_HIGHEST_IF_MANY = 15.0


class Crossings(NamedTuple):
    """The edges that a search has found, in their order. One that does not exist is infinite."""

    table: Found | None  # None if only the last is kept
    count: Value
    last: Found
    lead: Minimum  # the fit that is likeliest to lead below the best one

    @classmethod
    def none(cls, profile: Profile, asimov: Profile | None, rows: int) -> "Crossings":
        """With room for so many `rows` under a transformation."""
        blank = Found.not_yet(profile, asimov)
        return cls(no_rows(blank, rows) if rows else None, np.int32(0), blank, profile.best)


class Start(NamedTuple):
    """An accepted place from which edges are sought."""

    at: Position
    path: Path  # to the first edge, which also says whether any is wanted
    near: Minimum  # where the fits along that path start
    is_direct: Flag = np.False_  # no walk comes before that path, which may so jump over a gap
    looks_on: Flag = np.True_  # past the first edge


class _Progress(NamedTuple):
    at: Position
    is_inside: Flag
    is_direct: Flag
    last_edge: Scalar  # its distance
    edges: Crossings
    goes_on: Flag


def add_edges(walk: Walk, start: Start, edges: Crossings, **options: Any) -> Crossings:
    """With the odd number of edges on the walk's side. The `options` are those of `follow`."""
    profile = walk.profile
    side = walk.side
    first = start.path
    # The lower side of an interval leaves some rows to the upper one.
    room = xp.where(side < 0, 1.75, 2.0) * most_pieces()

    def next_edge(state: _Progress) -> _Progress:
        is_inside = state.is_inside

        def is_unchanged(at: Position) -> Flag:
            return first.wanted & ~state.is_direct & (at.here.is_below == is_inside) & walk.goes_on(at)

        at = while_loop(is_unchanged, walk.advance, state.at)
        has_changed = at.here.is_below != is_inside
        # The edge is sought from its accepted side. If the walk met none, the search goes on alone.
        inner, outer = select(is_inside & has_changed, (at.before, at.here), (at.here, at.before))
        direction = xp.where(is_inside, side, -side)

        def judge(mu: Value, fits: Fits) -> Sample:
            sample = walk.judge(mu, fits)
            return sample._replace(slope=sample.slope * side * direction)

        is_full = ~is_inside & ((has_changed & (state.edges.count + 2 > room)) | at.is_exhausted)
        origin = walk.mu(inner.distance)
        path = Path(
            origin=origin,
            direction=direction,
            end=xp.where(is_inside, walk.bound, walk.mu(state.last_edge)),
            guess=xp.where(has_changed, xp.abs(outer.distance - inner.distance), inner.distance + at.stride),
            scale=first.scale,
            wanted=first.wanted & (is_inside | has_changed) & ~is_full,
            least=xp.maximum(first.least - xp.abs(origin - first.origin), 0.0),
        )
        path, near = select(state.is_direct, (first, start.near), (path, inner.fits[0]))
        found, lead = follow(profile, path, judge, walk.asimov, near=near, **options)
        nearest = path.origin + direction * path.least
        mu = xp.where(
            direction * found.mu == np.inf, path.end, xp.where(xp.isinf(found.mu), nearest, found.mu)
        )

        # If there is no room for more, the last piece takes all the rest.
        codes = warning_if(is_full, WarningCode.MANY_PIECES)
        failure = state.edges.last.failure.then(found.failure)
        found = found._replace(
            mu=xp.where(is_full, side * np.inf, xp.where(is_inside, found.mu, mu)),
            failure=failure._replace(warning_codes=failure.warning_codes | codes),
        )
        is_new = is_inside | has_changed | is_full
        table, count = appended(
            state.edges.table, state.edges.count - is_full.astype(np.int32), found, is_new
        )
        last, latest_lead = select(is_new, (found, lead), (state.edges.last, state.edges.lead))

        distance = side * (mu - profile.best_value)
        # Careful fits may put the edge beyond the place that a quick one rejected.
        is_past_walk = is_inside & (~has_changed | (distance > at.here.distance))
        onward = select(is_past_walk, walk.start_at(mu, found.fits), at)
        has_more = start.looks_on & (distance < walk.length) & (failure.status == Status.OK)
        if walk.has_valley_by_choice:
            # Every criterion rejects more firmly as t grows, on the observed data or on the Asimov data.
            is_last = has_more & is_inside & found.crossed & (side > 0)
            for own, fit in zip((profile, walk.asimov), found.fits, strict=True):
                is_last = is_last if own is None or fit is None else own.rises_beyond(mu, fit, is_last)
            has_more &= ~is_last
        return _Progress(
            at=onward._replace(steps=at.steps, deepest=profile.deepest_undercut(at.deepest, lead)),
            is_inside=~is_inside,
            is_direct=np.False_,
            last_edge=distance,
            edges=Crossings(table, count, last, latest_lead),
            goes_on=path.wanted & (~is_inside | has_more),
        )

    begun = _Progress(start.at, np.True_, start.is_direct, np.float64(0), edges, np.True_)
    state = while_loop(lambda state: state.goes_on, next_edge, begun)
    deepest = state.at.deepest
    return state.edges._replace(lead=select(deepest.value < np.inf, deepest, state.edges.lead))


def last_edge(
    signal: Signal,
    profile: Profile,
    path: Path,
    judge: Judge,
    asimov: Profile | None = None,
    *,
    near: Minimum | None = None,
    keeps_all: bool = False,
    **options: Any,
) -> Crossings:
    """A limit along `path`. A signal that is not linear may be allowed again above its first crossing."""
    near = profile.best if near is None else near
    if signal.is_linear:
        found, lead = follow(profile, path, judge, asimov, near=near, **options)
        return Crossings(None, np.int32(1), found, lead)
    highest = HIGHEST if len(profile.start) <= FEW_COORDINATES else _HIGHEST_IF_MANY
    walk = Walk(
        profile,
        asimov,
        judge,
        path.direction,
        path.end,
        highest=highest,
        has_valley_by_choice=signal.is_linear_by_choice,
    )
    is_upward = path.direction > 0
    start = Start(walk.start_within(path.origin), path, near, ~(is_upward & keeps_all), is_upward)
    return add_edges(
        walk, start, Crossings.none(profile, asimov, keeps_all * (2 * TRACED_PIECES + 1)), **options
    )
