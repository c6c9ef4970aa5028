"""Intervals from the large-sample distribution of the profile statistic."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlimits.calculators.asymptotic.calculator import Asymptotic, spread_at
from jaxlimits.calculators.asymptotic.crossings import (
    MAX_ROUNDS,
    Found,
    Trail,
    failure_of_search,
    first_scale,
    span_crossings,
    span_of,
    tied,
)
from jaxlimits.calculators.asymptotic.spread import Spread, few_events, observed_spread
from jaxlimits.calculators.base import Report
from jaxlimits.intervals import normal
from jaxlimits.intervals.construction import SIDES, Edges, Kind, Test, bounds_of
from jaxlimits.likelihood.curve import Curve, free_curve, signal_box
from jaxlimits.likelihood.failure import Failure
from jaxlimits.likelihood.information import fitted_truth, prefit_truth
from jaxlimits.likelihood.problem import Problem
from jaxlimits.numerics import implicit, tails
from jaxlimits.numerics.backend import (
    detached,
    each,
    scan,
    search,
    select,
    while_loop,
    with_searches,
    xp,
)
from jaxlimits.numerics.crossing import Effort, Outcome, Sample, find_crossing
from jaxlimits.numerics.solver.minimum import Minimum, no_minimum
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.trees import Value, put


class Ruler(NamedTuple):
    """Measures the parameter in units of σ, from the value `origin` of the Asimov data."""

    curve: Curve
    origin: Value
    bounds: Value

    def at(self, mu: Value, found: Minimum) -> Value:
        return span_of(self.curve.t(mu, found), mu, self.origin)


def ruler_of(problem: Problem, spread: Spread, origin: Value) -> Ruler:
    ruler = Ruler(spread.curve, origin, None)

    def measure(end: tuple[Value, Value]) -> Value:
        side, bound = end
        wanted = xp.isfinite(bound) & (bound != origin)
        found = ruler.curve.fit_at(xp.where(wanted, bound, origin), ruler.curve.best, np.False_, wanted)
        # A bound that the Asimov data cannot reach is out of the way.
        span = ruler.at(*select(found.ok, (bound, found), (origin, ruler.curve.best)))
        return xp.where(bound == origin, 0.0, xp.where(found.ok, span, side * normal.FAR))

    return ruler._replace(bounds=each(measure, (SIDES, bounds_of(problem))))


def _edge(
    test: Test, observed: Curve, ruler: Ruler | None, side: Value, bound: Value
) -> tuple[Found, Minimum]:
    """Also the fit to the data that is likeliest to lead below the free one."""
    origin, scale = observed.best_value, first_scale(observed)

    def evaluate(distance: Value, effort: Effort, memory: Any) -> tuple[Sample, Any]:
        trail, other, deepest = memory
        mu = xp.where(distance >= side * (bound - origin), bound, origin + side * distance)
        marked = None if ruler is None else other.fit(ruler.curve, mu, effort)
        found, tested, rate, bounds = trail.fit(observed, mu, effort, hint=marked), 0.0, 0.0, np.zeros(2)
        t, ok = observed.t(mu, found), found.ok
        if ruler is not None and marked is not None:
            tested, bounds, ok = ruler.at(mu, marked), ruler.bounds, ok & marked.ok
            rate = xp.where(tested == 0, 1 / scale, marked.slope / tested)
        height, slope = normal.height_and_slope(
            test, side, xp.array([t, tested]), side * xp.array([2 * found.slope, rate]), bounds
        )
        # An unfinished fit bounds t from above, which can be enough to say "accepted".
        height = xp.where(ok | ((ruler is None) & (height < -0.01)), height, np.nan)
        other = None if ruler is None else other.after(marked, height)
        deepest = observed.deepest_undercut(deepest, found)
        sample = Sample(height, xp.where(ok, xp.nan_to_num(slope), 0.0), t > 1e-6)
        return sample, (trail.after(found, height), other, deepest)

    end, size = side * (bound - origin), test.size(side)
    guess = scale * xp.clip(-tails.quantile(xp.minimum(size, test.alpha / 2)), 1e-3, 10.0)
    other = None if ruler is None else Trail.at(ruler.curve.best)
    memory = Trail.at(observed.best), other, no_minimum(observed.likelihood, observed.start)
    crossing = find_crossing(evaluate, memory, guess, scale, end, (end > 0) & (size > 0))
    (trail, other, deepest), outcome = crossing.memory, crossing.outcome
    failure = trail.failure if other is None else trail.failure.then(other.failure)
    failure = failure_of_search(outcome, failure)
    mu = xp.where(outcome == Outcome.NEVER, bound, origin + side * crossing.distance)
    fits = trail.near, None if other is None else other.near
    return Found(mu, outcome == Outcome.CROSSED, fits, failure), trail.lead(deepest)


def _deepen(state: tuple[Curve, Value], lead: Minimum) -> tuple[tuple[Curve, Value], None]:
    curve, deeper = state[0].deepened(lead)
    return (curve, deeper | state[1]), None


@search
def _search(
    test: Test, observed: Curve, ruler: Ruler | None, bounds: Value
) -> tuple[Minimum, Found, Failure]:
    def again(state: tuple[Value, Value, Minimum, Found]) -> tuple[Value, Value, Minimum, Found]:
        curve = observed._replace(best=state[2])
        found, leads = each(lambda end: _edge(test, curve, ruler, *end), (SIDES, bounds))
        curve, deeper = scan(_deepen, (curve, np.False_), leads)[0]
        return state[0] + 1, deeper & curve.best.ok, curve.best, found

    fits = observed.best, None if ruler is None else ruler.curve.best
    nothing = Found(np.float64(np.nan), np.False_, fits, Failure.of(observed.best))
    start = np.int32(0), observed.best.ok, observed.best, scan(lambda *_: (None, nothing), None, SIDES)[1]
    _, unsettled, best, found = while_loop(lambda state: state[1] & (state[0] < MAX_ROUNDS), again, start)
    unsettled = Failure.when(unsettled, Status.SEARCH_FAILED, best.x)
    return best, found, Failure.of(best).then(Failure.among(found.failure), unsettled)


def _residual(mu: Value, inputs: Any) -> Value:
    fits, test, observed, ruler = inputs
    # A side without an edge gets a size that keeps the derivatives finite.
    sides = xp.where(test.size(SIDES) > 0, SIDES, -SIDES)

    def one(side: Value, mu: Value, fits: Any) -> Value:
        tested, bounds = (0.0, np.zeros(2)) if ruler is None else (ruler.at(mu, fits[1]), ruler.bounds)
        return normal.height(test, side, observed.t(mu, fits[0]), tested, bounds)

    return jax.vmap(one)(sides, mu, fits)


class AsymptoticConstruction(NamedTuple):
    test: Test
    settings: Asymptotic

    def edges(self, problem: Problem) -> tuple[Edges, Report]:
        return _edges(self, problem)

    def threshold(self, problem: Problem) -> tuple[Value, Value, Report]:
        return _threshold(self, problem)

    def ruler(self, problem: Problem, observed: Curve, blind: bool = False) -> tuple[Ruler, Report]:
        """From the Asimov data without signal. Where the model has none, those of the best fit serve."""
        if not problem.likelihood.has_expectation:
            spread = observed_spread(problem, observed, problem.null)
            return ruler_of(problem, spread, problem.null), spread.report
        if blind and self.settings.nuisance == "prefit":
            x, failure = prefit_truth(problem, problem.null)
        else:
            x, failure = fitted_truth(problem, problem.null, observed.walk_to(problem.null))
        if not blind:
            best = implicit.location(problem.likelihood, observed.box, observed.best)
            x, failure = select(failure.status == Status.OK, (x, failure), (best, Failure.of(observed.best)))
        spread = spread_at(self.settings, problem, x, failure)
        return ruler_of(problem, spread, x[problem.poi]), spread.report


@with_searches
def _edges(construction: AsymptoticConstruction, problem: Problem) -> tuple[Edges, Report]:
    test, bounds, poi = construction.test, bounds_of(problem), problem.poi
    observed = free_curve(problem, signal_box(problem, False) if test.kind is Kind.TAILS else problem.box)
    ruler, report = None, Report(Failure.of(observed.best), np.int32(0))
    if test.kind is Kind.UNIFIED:
        ruler, report = construction.ruler(problem, observed)
    best, found, failure = _search(*detached((test, observed, ruler, bounds)))
    observed = observed._replace(best=best)
    ends = tied(_residual, found, (test, observed, ruler), found.fits[0].x[:, poi])
    ends = xp.where(found.mu == bounds, bounds, ends)
    value = xp.clip(implicit.location(problem.likelihood, observed.box, best)[poi], *bounds)
    far = xp.where(found.crossed[1], found.mu[1], value + first_scale(observed))
    warning_codes = few_events(problem._replace(null=value), put(best.x, poi, value), far)
    edges = Edges(ends, value, empty=ends[1] < bounds[0])
    failure = failure.then(report.failure).at(best.x).at(found.fits[0].x, held=poi)
    return edges, Report(failure, report.warning_codes | warning_codes)


@with_searches
def _threshold(construction: AsymptoticConstruction, problem: Problem) -> tuple[Value, Value, Report]:
    ruler, report = construction.ruler(problem, free_curve(problem, problem.box), blind=True)
    span = normal.threshold(construction.test, ruler.bounds)
    found, failure = span_crossings(ruler.curve, problem.null, xp.where(span < np.inf, span, 0.0)[None])
    return (
        xp.where(span < np.inf, found[0], np.inf),
        None,
        report._replace(failure=report.failure.then(failure)),
    )
