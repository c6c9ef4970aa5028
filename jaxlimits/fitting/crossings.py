"""Where a profile likelihood reaches a level: the search behind every asymptotic limit and edge.

Each search takes Newton steps on a significance, whose slope comes free with every fit. It runs
cut off from differentiation, and the implicit function theorem ties its answer to the inputs.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlimits.fitting.profile import CAREFUL, THOROUGH, Profile
from jaxlimits.fitting.search import FEW_COORDINATES
from jaxlimits.fitting.walk import HIGHEST, Fits, Position, Walk
from jaxlimits.model.failure import Failure
from jaxlimits.model.problem import LINEAR, Signal
from jaxlimits.numerics import implicit
from jaxlimits.numerics.crossing import LEVEL_REACH, Effort, Outcome, Sample, find_crossing
from jaxlimits.numerics.minimum import Minimum, no_minimum
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import each, scan, search, select, take, while_loop, xp
from jaxlimits.tracing.trees import Array, Flag, Scalar, Value, safe_sqrt

# A search is redone at most this often when a deeper minimum shows.
_MAX_ROUNDS = 4
_SAME_PLACE = 1e-6
# A positive bound up to this stands for zero, and only keeps a logarithm finite.
_GUARD = 1e-9
# A profile that comes back more often than this is taken to do so for ever.
_MOST_RETURNS = 32
# In σ: how far past a limit a profile is followed if it has more than few coordinates, and so slow fits.
_HIGHEST_IF_MANY = 15.0


class Found(NamedTuple):
    mu: Array  # ±inf if there is no crossing
    crossed: Array
    fits: Any  # the last fits, which lie at `mu` if it was crossed
    failure: Failure

    @classmethod
    def not_yet(cls, profile: Profile, asimov: Profile | None = None) -> "Found":
        fits = profile.best, None if asimov is None else asimov.best
        return cls(np.array(np.nan), np.array(False), fits, Failure.of(profile.best))

    def tied(self, residual: Callable[[Array, Any], Array], inputs: Any, stand_in: Scalar) -> Array:
        """`mu`, with the derivatives of a zero of `residual(·, (fits, *inputs))`. No crossing has none."""
        mu = implicit.root(residual, xp.where(self.crossed, self.mu, stand_in), (self.fits, *inputs))
        return xp.where(self.crossed, mu, self.mu)


class _Trail(NamedTuple):
    """The last good fit on a profile, the last one short of the crossing, and the last bad one."""

    near: Minimum
    inner: Minimum
    failure: Failure
    was_careful: Flag = np.False_

    @classmethod
    def at(cls, found: Minimum) -> "_Trail":
        return cls(found, found, Failure.of(found))

    def fit(
        self,
        profile: Profile,
        mu: Array,
        effort: Effort,
        wanted: Flag,
        hint: Minimum | None,
        draws: Value = CAREFUL,
    ) -> Minimum:
        near = select(effort.troubled, self.inner, self.near)
        # Once the thorough search has been made, the fits beside it go on from what it found.
        draws = xp.where(self.was_careful, CAREFUL, draws)
        return profile.fit_at(mu, near, effort.careful, wanted, hint, draws)

    def after(self, found: Minimum, height: Array, careful: Value) -> "_Trail":
        ok = found.ok
        near, inner = select(ok, found, self.near), select(ok & (height < 0), found, self.inner)
        return _Trail(near, inner, self.failure.or_else(found), self.was_careful | careful)


class Path(NamedTuple):
    """The values of μ from `origin` to `end`. `guess`, `scale` and `least` are as for `find_crossing`."""

    origin: Scalar
    direction: Array
    end: Array
    guess: Array
    scale: Array
    wanted: Flag
    least: Scalar = np.float64(0)


def failure_of_search(outcome: Array, last: Failure, excused: Flag = np.False_) -> Failure:
    """The `last` failure of a fit counts only if it ended the search, and the likelihood goes on there."""
    ends = (last.status == Status.ZERO_LIKELIHOOD.value) | excused
    lost = Failure.when(outcome == Outcome.LOST.value, Status.SEARCH_FAILED, last.x)
    return select((outcome == Outcome.EDGE.value) & ~ends, last, lost.noting(last))


def follow(
    profile: Profile,
    path: Path,
    judge: Callable[[Array, Fits], Sample],
    asimov: Profile | None = None,
    *,
    needs_asimov: Flag = np.True_,
    may_end: Flag = np.False_,
    near: Minimum | None = None,
    draws: Value = CAREFUL,
) -> tuple[Found, Minimum]:
    """Where `judge` of the fits at μ rises through zero; and the fit likeliest to lead below the free one.

    With `may_end`, a likelihood that is not finite further on ends the path, and is no failure.
    `draws` is the `Search` of the first careful fit.
    """
    origin, direction, end = path[:3]
    length = direction * (end - origin)

    def evaluate(distance: Array, effort: Effort, memory: Any) -> tuple[Sample, Any]:
        (trail, other, deepest), mu = memory, xp.where(distance >= length, end, origin + direction * distance)
        second = None
        if asimov is not None:
            second = select(
                needs_asimov, other.fit(asimov, mu, effort, needs_asimov, trail.near), asimov.best
            )
        found = trail.fit(profile, mu, effort, np.True_, second, draws)
        sample, ok = judge(mu, (found, second)), found.ok if second is None else found.ok & second.ok
        seen = sample.height, effort.careful
        trails = trail.after(found, *seen), other and other.after(second, *seen)
        # Far out, only such a bound keeps a factor from making the signal vanish.
        is_guarded = xp.any(found.pinned & (profile.box.lower > 0) & (found.x <= _GUARD))
        is_level = is_guarded & (distance > LEVEL_REACH * path.scale)
        slope = xp.where(ok & xp.isfinite(sample.slope) & ~is_level, sample.slope, 0.0)
        return sample._replace(slope=slope), (*trails, profile.deepest_undercut(deepest, found))

    trails = _Trail.at(profile.best if near is None else near), asimov and _Trail.at(asimov.best)
    memory = *trails, no_minimum(profile.likelihood, profile.start)
    distance, outcome, (trail, other, deepest) = find_crossing(
        evaluate, memory, path.guess, path.scale, length, path.wanted & (length > 0), path.least
    )
    failure = trail.failure.then(other.failure) if other else trail.failure
    failure = failure_of_search(outcome, failure, may_end & (failure.status == Status.NOT_FINITE.value))
    distance = xp.where(
        outcome == Outcome.NEVER.value, np.inf, xp.where(outcome == Outcome.ALWAYS.value, -np.inf, distance)
    )
    found = Found(
        origin + direction * distance,
        outcome == Outcome.CROSSED.value,
        (trail.near, other and other.near),
        failure,
    )
    return found, select(deepest.value < np.inf, deepest, trail.near)


class _Return(NamedTuple):
    """The search for a crossing, from the last place at which the height was seen below zero."""

    path: Path
    near: Minimum
    found: Found
    lead: Minimum
    count: Value


def follow_to_last(
    signal: Signal,
    profile: Profile,
    path: Path,
    judge: Callable[[Array, Fits], Sample],
    asimov: Profile | None = None,
    *,
    near: Minimum | None = None,
    **options: Any,
) -> tuple[Found, Minimum]:
    """`follow`, and upwards on to the last crossing. A signal that interferes may be allowed again."""
    if signal.is_linear:
        return follow(profile, path, judge, asimov, near=near, **options)
    highest = HIGHEST if len(profile.start) <= FEW_COORDINATES else _HIGHEST_IF_MANY
    walk = Walk(profile, asimov, judge, np.float64(1), path.end, highest=highest)

    def is_excluded(at: Position) -> Flag:
        return ~at.here.is_below & walk.goes_on(at)

    def onward(state: _Return) -> _Return:
        found, lead = follow(profile, state.path, judge, asimov, near=state.near, **options)
        looks = found.crossed & (path.direction > 0) & (found.mu > path.origin)
        at = while_loop(lambda at: looks & is_excluded(at), walk.advance, walk.start_at(found.mu, found.fits))
        has_returned = looks & at.here.is_below
        is_endless = has_returned & (state.count >= _MOST_RETURNS)
        found = found._replace(mu=xp.where(is_endless, np.inf, found.mu), crossed=found.crossed & ~is_endless)
        stride: Value = at.here.distance - at.before.distance
        further = path._replace(
            origin=walk.mu(at.here.distance), guess=stride, wanted=has_returned & ~is_endless
        )
        # The valley that it has come back to may be deeper than the best fit.
        bottom = profile.descend_from(at.here.fits[0].x, has_returned)
        deepest = profile.deepest_undercut(profile.deepest_undercut(at.deepest, bottom), state.lead)
        lead = select(deepest.value < lead.value, deepest, lead)
        return _Return(further, at.here.fits[0], found, lead, state.count + 1)

    first = profile.best if near is None else near
    start = _Return(path, first, Found.not_yet(profile, asimov), profile.best, np.int32(0))
    end = while_loop(lambda state: state.path.wanted | (state.count == 0), onward, start)
    return end.found, end.lead


def from_the_deepest_fit(
    profile: Profile,
    crossings: Callable[[Profile], tuple[Found, Iterable[Minimum]]],
    nothing: Found,
    wanted: Flag,
) -> tuple[Minimum, Found, Failure]:
    """Search for `crossings`, and again for as long as the fits that they hand back deepen the free one."""

    def again(state: tuple[np.int32, Flag, Minimum, Found]) -> tuple[np.int32, Flag, Minimum, Found]:
        latest, is_deeper = profile._replace(best=state[2]), np.False_
        found, leads = crossings(latest)
        for lead in leads:
            latest, deepens = latest.deepened(lead)
            is_deeper |= deepens
        return state[0] + 1, is_deeper & latest.best.ok, latest.best, found

    start = np.int32(0), wanted & profile.best.ok, profile.best, nothing
    _, is_unsettled, best, found = while_loop(lambda state: state[1] & (state[0] < _MAX_ROUNDS), again, start)
    own = Failure.among(found.failure) if np.ndim(found.mu) else found.failure
    return best, found, Failure.of(best).then(own, Failure.when(is_unsettled, Status.SEARCH_FAILED, best.x))


def signed_root(t: Array, mu: Array, origin: Scalar) -> Array:
    """(μ − origin)/σ."""
    return xp.where(mu < origin, -1.0, 1.0) * safe_sqrt(t)


@search
def _search_roots(profile: Profile, origin: Scalar, roots: Array, signal: Signal) -> Found:
    scale, end = profile.first_scale, profile.box.upper[profile.poi]

    def next_crossing(
        previous: tuple[Scalar, Scalar, Minimum], item: tuple[Array, Found, Minimum]
    ) -> tuple[Any, Found]:
        (last_target, last_mu, near), (target, earlier, outer) = previous, item
        direction = xp.where(target < 0, -1.0, 1.0)

        def judge(mu: Array, fits: Fits) -> Sample:
            root = safe_sqrt(profile.t(mu, fits[0]))
            height = root - xp.abs(target)
            # An unfinished fit bounds t from above, which can be enough to say "not yet".
            height = xp.where(fits[0].ok | (height < -0.01), height, np.nan)
            return Sample(height, direction * fits[0].slope / root, root > 1e-3)

        onward = (last_target > 0.1) & (target > last_target) & (near.slope > 0)
        predicted = (last_mu - origin) + (target - last_target) * last_target / near.slope
        fresh = scale * xp.maximum(xp.abs(target), 1e-3)
        guess = xp.where(onward, xp.minimum(predicted, 3 * (last_mu - origin)), fresh)
        guess = xp.where(earlier.crossed, direction * (earlier.mu - origin), guess)
        wanted = ~((last_mu == np.inf) & (target >= last_target)) & (target != 0)
        wanted &= earlier.crossed | xp.isnan(earlier.mu)
        path = Path(origin, direction, xp.where(target < 0, -np.inf, end), guess, scale, wanted)
        near = select(earlier.crossed, outer, select(onward, near, profile.best))
        # The likelihood may end below zero signal for any reason, but above it only by being zero.
        # Other minima gain as the tension grows, so they are sought hardest at the furthest signal.
        draws = xp.where((target == xp.max(roots)) & xp.isnan(earlier.mu), THOROUGH, CAREFUL)
        found = follow_to_last(signal, profile, path, judge, may_end=direction < 0, near=near, draws=draws)[0]
        found = found._replace(mu=xp.where(target == 0, origin, found.mu))
        further = (
            found.crossed & earlier.crossed & (direction * (found.mu - origin) > guess * (1 + _SAME_PLACE))
        )
        found = select(xp.isnan(earlier.mu) | further, found, earlier)
        return (target, found.mu, found.fits[0]), found._replace(
            failure=found.failure.noting(earlier.failure)
        )

    def sweep(state: tuple[np.int32, Flag, Found]) -> tuple[np.int32, Flag, Found]:
        """Among several minima, each crossing is tried again from the next one's, which may be deeper."""
        rounds, _, earlier = state
        outer = take(earlier.fits[0], np.minimum(np.arange(len(roots)) + 1, len(roots) - 1))
        found = scan(next_crossing, (np.float64(0), origin, profile.best), (roots, earlier, outer))[1]
        moved = xp.any(found.crossed & (found.mu != earlier.mu))
        return rounds + 1, moved & xp.any(found.fits[0].has_second_minimum), found

    nothing = Found.not_yet(profile)
    start: Any = np.int32(0), np.True_, each(lambda _: nothing, roots)
    if len(roots) == 1:
        return sweep(start)[2]
    return while_loop(lambda state: state[1] & (state[0] < _MAX_ROUNDS), sweep, start)[2]


def _root_residual(mu: Array, inputs: tuple[Fits, Profile, Array, Array]) -> Array:
    fits, profile, origin, roots = inputs
    return signed_root(jax.vmap(profile.t)(mu, fits[0]), mu, origin) - roots


def signals_at(
    profile: Profile, origin: Scalar, roots: Array, signal: Signal = LINEAR
) -> tuple[Array, Failure]:
    """The signals that lie `roots` standard deviations from `origin`: those where ±√t has these values."""
    found = _search_roots(profile, origin, roots, signal)
    x = found.fits[0].x
    mu = found.tied(_root_residual, (profile, origin, roots), x[:, profile.poi])
    return mu, Failure.among(found.failure).at(x, held=profile.poi)


@search
def signal_scale(profile: Profile) -> Array:
    """The distance above the best fit at which t is 1; if it never is, a guess from the curvature."""
    found = _search_roots(profile, profile.best_value, np.ones(1), LINEAR)
    return xp.where(found.crossed[0], found.mu[0] - profile.best_value, profile.first_scale)
