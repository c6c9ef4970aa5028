"""Asymptotic limits: where profile curves cross the level that excludes a signal.

Each search takes Newton steps on a significance, whose slope comes free with every fit. It runs
cut off from differentiation, and the implicit function theorem ties its answer to the inputs.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlimits.calculators.asymptotic.formulae import beyond_null, deficit_root, log_levels
from jaxlimits.calculators.base import Criterion
from jaxlimits.likelihood.curve import Curve
from jaxlimits.likelihood.failure import Failure
from jaxlimits.numerics import implicit, tails
from jaxlimits.numerics.backend import (
    detached,
    each,
    is_eager,
    scan,
    search,
    select,
    take,
    while_loop,
    xp,
)
from jaxlimits.numerics.crossing import Crossing, Effort, Outcome, Sample, find_crossing
from jaxlimits.numerics.solver.minimum import Minimum, no_minimum
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.trees import Value, safe_sqrt
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.statistics.definitions import Statistic

# A search is redone at most this often when a deeper minimum shows.
MAX_ROUNDS = 4
_SAME_PLACE = 1e-6


class Found(NamedTuple):
    mu: Value  # inf if there is no limit
    crossed: Value
    fits: Any  # the last fits, which lie at `mu` if it was crossed
    failure: Failure


class Trail(NamedTuple):
    """The last good fit on a curve, the last one short of the crossing, and the last bad one."""

    near: Minimum
    inner: Minimum
    failure: Failure

    @classmethod
    def at(cls, found: Minimum) -> "Trail":
        return cls(found, found, Failure.of(found))

    def fit(
        self, curve: Curve, mu: Value, effort: Effort, wanted: Value = np.True_, hint: Minimum | None = None
    ) -> Minimum:
        return curve.fit_at(mu, select(effort.troubled, self.inner, self.near), effort.careful, wanted, hint)

    def after(self, found: Minimum, height: Value) -> "Trail":
        ok = found.ok
        near, inner = select(ok, found, self.near), select(ok & (height < 0), found, self.inner)
        return Trail(near, inner, self.failure.or_else(found))

    def lead(self, deepest: Minimum) -> Minimum:
        """The fit that is likeliest to lead below the free one: the `deepest` below it, or else the last."""
        return select(deepest.value < np.inf, deepest, self.near)


def first_scale(curve: Curve) -> Value:
    """About σ, but modest where other parameters absorb a small signal whole."""
    reach, unit = curve.reach(1.0), curve.best.unit
    return xp.where((reach > 0) & (reach < 1e4 * unit), reach, unit)


def span_of(t: Value, mu: Value, null: Value) -> Value:
    """(μ − null)/σ."""
    return xp.where(mu < null, -1.0, 1.0) * safe_sqrt(t)


def failure_of_search(outcome: Value, last: Failure, excused: Value = np.False_) -> Failure:
    """The `last` failure of a fit counts only if it ended the search, and the likelihood goes on there."""
    ends = (last.status == Status.ZERO_LIKELIHOOD) | excused
    lost = Failure.when(outcome == Outcome.LOST, Status.SEARCH_FAILED, last.x)
    return select((outcome == Outcome.EDGE) & ~ends, last, lost.noting(last))


def _conclude(crossing: Crossing, origin: Value, direction: Value, fits: Any, failure: Failure) -> Found:
    outcome = crossing.outcome
    # The likelihood may end below zero signal for any reason, but above it only by being zero.
    failure = failure_of_search(outcome, failure, (direction < 0) & (failure.status == Status.NOT_FINITE))
    mu = origin + direction * xp.where(outcome == Outcome.NEVER, np.inf, crossing.distance)
    mu = xp.where(outcome == Outcome.ALWAYS, -np.inf, mu)
    return Found(mu, outcome == Outcome.CROSSED, fits, failure)


def tied(residual: Any, found: Found, inputs: Any, stand_in: Value) -> Value:
    """`found.mu` with its derivatives. A limit that is no crossing has none."""
    if is_eager():
        return found.mu
    mu = implicit.root(residual, xp.where(found.crossed, found.mu, stand_in), (found.fits, *inputs))
    return xp.where(found.crossed, mu, found.mu)


@search
def _search_spans(curve: Curve, null: Value, spans: Value) -> Found:
    scale, end = first_scale(curve), curve.box.upper[curve.poi] - null

    def next_crossing(
        previous: tuple[Value, Value, Minimum], item: tuple[Value, Found, Minimum]
    ) -> tuple[Any, Found]:
        target, earlier, outer = item
        direction = xp.where(target < 0, -1.0, 1.0)

        def evaluate(distance: Value, effort: Effort, trail: Trail) -> tuple[Sample, Trail]:
            mu = null + direction * distance
            found = trail.fit(curve, mu, effort)
            span = safe_sqrt(curve.t(mu, found))
            height = span - xp.abs(target)
            # An unfinished fit bounds t from above, which can be enough to say "not excluded".
            height = xp.where(found.ok | (height < -0.01), height, np.nan)
            slope = xp.where(found.ok & (span > 0), direction * found.slope / span, 0.0)
            return Sample(height, slope, span > 1e-3), trail.after(found, height)

        last_target, last_mu, near = previous
        onward = (last_target > 0.1) & (target > last_target) & (near.slope > 0)
        predicted = (last_mu - null) + (target - last_target) * last_target / near.slope
        fresh = scale * xp.maximum(xp.abs(target), 1e-3)
        guess = xp.where(onward, xp.minimum(predicted, 3 * (last_mu - null)), fresh)
        guess = xp.where(earlier.crossed, direction * (earlier.mu - null), guess)
        wanted = ~((last_mu == np.inf) & (target >= last_target)) & (target != 0)
        wanted &= earlier.crossed | xp.isnan(earlier.mu)
        trail = Trail.at(select(earlier.crossed, outer, select(onward, near, curve.best)))
        crossing = find_crossing(evaluate, trail, guess, scale, xp.where(target < 0, np.inf, end), wanted)
        found = _conclude(crossing, null, direction, crossing.memory.near, crossing.memory.failure)
        found = found._replace(mu=xp.where(target == 0, null, found.mu))
        further = found.crossed & earlier.crossed & (crossing.distance > guess * (1 + _SAME_PLACE))
        found = select(xp.isnan(earlier.mu) | further, found, earlier)
        return (target, found.mu, found.fits), found._replace(failure=found.failure.noting(earlier.failure))

    def sweep(state: tuple[Value, Value, Found]) -> tuple[Value, Value, Found]:
        """Among several minima, each crossing is tried again from the next one's, which may be deeper."""
        rounds, _, earlier = state
        outer = take(earlier.fits, np.minimum(np.arange(len(spans)) + 1, len(spans) - 1))
        found = scan(next_crossing, (np.float64(0), null, curve.best), (spans, earlier, outer))[1]
        moved = xp.any(found.crossed & (found.mu != earlier.mu))
        has_second_minimum = xp.any(found.failure.warning_codes & np.int32(WarningCode.SEVERAL_MINIMA))
        return rounds + 1, moved & has_second_minimum & (len(spans) > 1), found

    nothing = Found(np.float64(np.nan), np.False_, curve.best, Failure.of(curve.best))
    start = np.int32(0), np.True_, each(lambda _: nothing, spans)
    return while_loop(lambda state: state[1] & (state[0] < MAX_ROUNDS), sweep, start)[2]


def _span_residual(mu: Value, inputs: tuple[Minimum, Curve, Value, Value]) -> Value:
    fits, curve, null, spans = inputs
    return span_of(jax.vmap(curve.t)(mu, fits), mu, null) - spans


def span_crossings(curve: Curve, null: Value, spans: Value) -> tuple[Value, Failure]:
    """The signals that lie `spans` standard deviations from the null value."""
    found = _search_spans(*detached((curve, null, spans)))
    mu = tied(_span_residual, found, (curve, null, spans), found.fits.x[:, curve.poi])
    return mu, Failure.among(found.failure).at(found.fits.x, held=curve.poi)


@search
def signal_scale(curve: Curve) -> Value:
    """The distance above the best fit at which t is 1; if it never is, a guess from the curvature."""
    found = _search_spans(curve, curve.best_value, np.ones(1))
    return xp.where(found.crossed[0], found.mu[0] - curve.best_value, first_scale(curve))


def _exclusion(
    statistic: Statistic, criterion: Criterion, t: Value, span: Value
) -> tuple[Value, Value, Value]:
    """About how many standard deviations μ lies beyond the limit, with the slopes by t and by the span."""
    r = deficit_root(t, span, statistic)
    r = xp.where(r < np.inf, r, 0.0)
    beyond = beyond_null(t, span, statistic)
    r_by_t, r_by_span = 0.5 / xp.where(beyond, span, r), xp.where(beyond, 1 - r / span, 0.0)
    log_clsb, log_clb, log_cls = log_levels(r, span)
    depth = safe_sqrt(-2 * log_cls)
    upper, lower = xp.exp(tails.log_pdf(r) - log_clsb), xp.exp(tails.log_pdf(span - r) - log_clb)
    by_r, by_span = (xp.where(criterion.ratio, a / depth, b) for a, b in ((upper - lower, 1.0), (lower, 0.0)))
    height = xp.where(criterion.ratio, depth - criterion.depth, r + tails.quantile(criterion.alpha))
    return height, by_r * r_by_t, by_r * r_by_span + by_span


def _search_exclusion(
    statistic: Statistic, criterion: Criterion, observed: Curve, spread: Curve, null: Value, median: Value
) -> tuple[Found, Minimum]:
    """The observed limit, and the fit to the data that is likeliest to lead below the free one."""
    best, z = observed.best_value, -tails.quantile(criterion.alpha)
    origin = xp.where(criterion.ratio, xp.maximum(best, null), best)
    scale = first_scale(spread)
    # At the null value r is the slope of the profile times σ, unless σ is zero there.
    regular = xp.abs(spread.best.slope) * scale < 1e-6
    deficit = xp.where(
        statistic.bounded & regular & (best <= null), observed.best.slope * spread.reach(1.0), 0.0
    )
    deficit = xp.nan_to_num(deficit, posinf=0.0)
    direction = xp.where(~criterion.ratio & (deficit > z), -1.0, 1.0)
    needs_spread = criterion.ratio | statistic.bounded

    def evaluate(distance: Value, effort: Effort, memory: Any) -> tuple[Sample, Any]:
        data_trail, spread_trail, deepest = memory
        mu = origin + direction * distance
        spread_fit = spread_trail.fit(spread, mu, effort, needs_spread, hint=data_trail.near)
        spread_fit = select(needs_spread, spread_fit, spread.best)
        data_fit = data_trail.fit(observed, mu, effort, hint=spread_fit)
        span = span_of(spread.t(mu, spread_fit), mu, null)
        height, by_t, by_span = _exclusion(statistic, criterion, observed.t(mu, data_fit), span)
        slope = 2 * by_t * data_fit.slope + xp.where(by_span == 0, 0.0, by_span * spread_fit.slope / span)
        ok = data_fit.ok & spread_fit.ok
        bounded_below = (direction > 0) & (height < -0.01) & (data_fit.value + spread_fit.value < np.inf)
        height = xp.where(ok | bounded_below, direction * height, np.nan)
        trails = data_trail.after(data_fit, height), spread_trail.after(spread_fit, height)
        memory = *trails, observed.deepest_undercut(deepest, data_fit)
        return Sample(height, xp.where(ok, xp.nan_to_num(slope), 0.0), xp.abs(span) > 1e-3), memory

    typical = xp.where((median > null) & (median < np.inf), median - null, 2 * scale)
    guess = xp.where(
        criterion.ratio, typical / (1 + 0.3 * deficit), scale * xp.clip(xp.abs(z - deficit), 1e-3, 5.0)
    )
    end = xp.where(direction > 0, observed.box.upper[observed.poi] - origin, np.inf)
    memory = Trail.at(observed.best), Trail.at(spread.best), no_minimum(observed.likelihood, observed.start)
    # A rate in g² or in √μ cannot be continued below no signal, where a classical limit may lie.
    least = xp.where(~criterion.ratio & (spread.best.power > 0), spread.resolution, 0.0)
    crossing = find_crossing(evaluate, memory, guess, scale, end, end > 0, least)
    data_trail, spread_trail, deepest = crossing.memory
    fits, failure = (data_trail.near, spread_trail.near), data_trail.failure.then(spread_trail.failure)
    return _conclude(crossing, origin, direction, fits, failure), data_trail.lead(deepest)


@search
def _search_observed(
    statistic: Statistic, criterion: Criterion, observed: Curve, spread: Curve, null: Value, median: Value
) -> tuple[Minimum, Found]:
    def again(state: tuple[Value, Value, Minimum, Found]) -> tuple[Value, Value, Minimum, Found]:
        rounds, _, best, _ = state
        curve = observed._replace(best=best)
        found, lead = _search_exclusion(statistic, criterion, curve, spread, null, median)
        curve, deeper = curve.deepened(lead)
        return rounds + 1, deeper & curve.best.ok, curve.best, found

    nothing = Found(np.float64(np.nan), np.False_, (observed.best, spread.best), Failure.of(observed.best))
    start = np.int32(0), observed.best.ok & spread.best.ok, observed.best, nothing
    _, unsettled, best, found = while_loop(lambda state: state[1] & (state[0] < MAX_ROUNDS), again, start)
    failure = Failure.of(best).then(found.failure, Failure.when(unsettled, Status.SEARCH_FAILED, best.x))
    return best, found._replace(failure=failure)


def _exclusion_residual(statistic: Statistic, mu: Value, inputs: Any) -> Value:
    (data_fit, spread_fit), observed, spread, null, criterion = inputs
    span = span_of(spread.t(mu, spread_fit), mu, null)
    return _exclusion(statistic, criterion, observed.t(mu, data_fit), span)[0]


def observed_crossing(
    statistic: Statistic, criterion: Criterion, observed: Curve, spread: Curve, null: Value, median: Value
) -> tuple[Value, Failure]:
    """The observed limit. `median` is the expected one, as a first guess."""
    best, found = _search_observed(statistic, *detached((criterion, observed, spread, null, median)))
    inputs = observed._replace(best=best), spread, null, criterion
    mu = tied(partial(_exclusion_residual, statistic), found, inputs, found.fits[0].x[observed.poi])
    return mu, found.failure.at(best.x).at(*(fit.x for fit in found.fits), held=observed.poi)
