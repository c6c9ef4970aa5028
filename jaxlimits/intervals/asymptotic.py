"""Intervals from the large-sample distribution of the profile statistic."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlimits.calculators.asymptotic.asimov import AsimovProfile, from_observed_hessian
from jaxlimits.calculators.asymptotic.calculator import Asymptotic, asimov_profile
from jaxlimits.calculators.asymptotic.validity import few_events, few_hidden_events
from jaxlimits.calculators.base import Report
from jaxlimits.fitting.bands import signals_at
from jaxlimits.fitting.crossings import Path, signed_root
from jaxlimits.fitting.edges import Crossings, Start, add_edges
from jaxlimits.fitting.information import fitted_truth, prefit_truth
from jaxlimits.fitting.profile import THOROUGH, Profile, free_profile, signal_box
from jaxlimits.fitting.valleys import Leads, settled
from jaxlimits.fitting.walk import SIDES, Fits, Judge, Walk
from jaxlimits.intervals import normal
from jaxlimits.intervals.construction import Edges, IntervalTest, Kind, bounds_of
from jaxlimits.model.failure import Failure
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import implicit, tails
from jaxlimits.numerics.crossing import Sample
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.pieces import TRACED_PIECES
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import detached, each, scan, search, select, take, with_searches, xp
from jaxlimits.tracing.trees import Array, Value, put


class Ruler(NamedTuple):
    """Measures the parameter in units of σ, from the value `origin` of the Asimov data."""

    profile: Profile
    origin: Value
    bounds: Value

    def at(self, mu: Value, found: Minimum) -> Value:
        return signed_root(self.profile.t(mu, found), mu, self.origin)


def ruler_of(problem: Problem, asimov: AsimovProfile, origin: Array) -> Ruler:
    ruler = Ruler(asimov.profile, origin, None)

    def measure(end: tuple[Array, Array]) -> Array:
        side, bound = end
        wanted = xp.isfinite(bound) & (bound != origin)
        found = ruler.profile.fit_at(xp.where(wanted, bound, origin), ruler.profile.best, np.False_, wanted)
        # A bound that the Asimov data cannot reach is out of the way.
        distance = ruler.at(*select(found.ok, (bound, found), (origin, ruler.profile.best)))
        return xp.where(bound == origin, 0.0, xp.where(found.ok, distance, side * normal.FAR))

    return ruler._replace(bounds=each(measure, (SIDES, bounds_of(problem))))


def _judge(test: IntervalTest, observed: Profile, ruler: Ruler | None, side: Value) -> Judge:
    scale = observed.first_scale

    def judge(mu: Value, fits: Fits) -> Sample:
        (found, second), tested, rate, bounds = fits, 0.0, 0.0, np.zeros(2)
        t, ok = observed.t(mu, found), found.ok
        if ruler is not None and second is not None:
            tested, bounds, ok = ruler.at(mu, second), ruler.bounds, ok & second.ok
            rate = xp.where(tested == 0, 1 / scale, second.slope / tested)
        height, slope = normal.height_and_slope(
            test, side, xp.array([t, tested]), side * xp.array([2 * found.slope, rate]), bounds
        )
        # An unfinished fit bounds t from above, which can be enough to say "accepted".
        return Sample(xp.where(ok | ((ruler is None) & (height < -0.01)), height, np.nan), slope, t > 1e-6)

    return judge


@search
def _search(
    test: IntervalTest, observed: Profile, ruler: Ruler | None, bounds: Array
) -> tuple[Crossings, Minimum]:
    """The edges of all pieces, in no order; and for each side the fit that may lead below the best one."""
    asimov = None if ruler is None else ruler.profile

    def one_side(found: Crossings, end: tuple[Value, Value]) -> tuple[Crossings, Minimum]:
        side, bound = end
        size = test.size(side)
        walk = Walk(observed, asimov, _judge(test, observed, ruler, side), side, bound)
        at = walk.start(xp.clip(-tails.quantile(xp.minimum(size, test.alpha / 2)), 1e-3, 10.0))
        is_wanted = (size > 0) & observed.best.ok
        path = Path(observed.best_value, side, bound, at.stride, observed.first_scale, is_wanted)
        found = add_edges(walk, Start(at, path, observed.best), found, draws=THOROUGH)
        return found, found.lead

    return scan(one_side, Crossings.none(observed, asimov, 2 * TRACED_PIECES), (SIDES, bounds))


def _residual(mu: Array, inputs: Any) -> Array:
    fits, test, observed, ruler = inputs
    sides = xp.where(fits[0].x[:, observed.poi] < observed.best_value, -1.0, 1.0)
    # A side without an edge gets a size that keeps the derivatives finite.
    sides = xp.where(test.size(sides) > 0, sides, -sides)

    def one(side: Array, mu: Array, fits: Any) -> Array:
        tested, bounds = (0.0, np.zeros(2)) if ruler is None else (ruler.at(mu, fits[1]), ruler.bounds)
        return normal.height(test, side, observed.t(mu, fits[0]), tested, bounds)

    return jax.vmap(one)(sides, mu, fits)


def _ends_and_gaps(edges: Array, bounds: Array) -> tuple[Array, Array]:
    """A classical interval is followed past the lower bound, and keeps its upper edge if it is empty."""
    order = xp.argsort(detached(edges))
    edges, last = edges[order], xp.sum(~xp.isnan(edges)) - 1
    gaps = edges[1:-1].reshape(-1, 2)
    first = 2 * xp.sum((gaps[:, 0] < bounds[0]) & ~xp.isnan(gaps[:, 1]))
    return xp.stack([xp.where(edges[first] > bounds[0], edges[first], bounds[0]), edges[last]]), gaps


class AsymptoticConstruction(NamedTuple):
    test: IntervalTest
    settings: Asymptotic

    def edges(self, problem: Problem) -> tuple[Edges, Report]:
        return _edges(self, problem)

    def threshold(self, problem: Problem) -> tuple[Array, Array, Report]:
        return _threshold(self, problem)

    def ruler(self, problem: Problem, observed: Profile, blind: bool = False) -> tuple[Ruler, Report]:
        """From the Asimov data without signal. Where the model has none, those of the best fit serve."""
        if not problem.likelihood.has_expectation:
            asimov = from_observed_hessian(problem, observed, problem.null)
            return ruler_of(problem, asimov, problem.null), asimov.report
        if blind and self.settings.nuisance == "prefit":
            x, failure = prefit_truth(problem, problem.null)
        else:
            x, failure = fitted_truth(problem, problem.null, observed.walk_to(problem.null))
        if not blind:
            best = implicit.location(problem.likelihood, observed.box, observed.best)
            x, failure = select(failure.status == Status.OK, (x, failure), (best, Failure.of(observed.best)))
        asimov = asimov_profile(self.settings, problem, x, failure)
        return ruler_of(problem, asimov, x[problem.poi]), asimov.report


@with_searches
def _edges(construction: AsymptoticConstruction, problem: Problem) -> tuple[Edges, Report]:
    box = signal_box(problem, False) if construction.test.kind is Kind.TAILS else problem.box
    (edges, report), failure = settled(free_profile(problem, box), partial(_edges_of, construction, problem))
    return edges, report.after(failure)


def _edges_of(
    construction: AsymptoticConstruction, problem: Problem, observed: Profile
) -> tuple[tuple[Edges, Report], Leads]:
    test, bounds, poi = construction.test, bounds_of(problem), problem.poi
    best = observed.best
    ruler, report = None, Report(Failure.of(best), np.int32(0))
    if test.kind is Kind.UNIFIED:
        ruler, report = construction.ruler(problem, observed)
    crossings, leads = _search(test, observed, ruler, bounds)
    found = crossings.table
    assert found is not None
    tied = found.tied(_residual, (test, observed, ruler), found.fits[0].x[:, poi])
    ends, gaps = _ends_and_gaps(xp.where(found.mu >= bounds[1], bounds[1], tied), bounds)
    value = xp.clip(implicit.location(problem.likelihood, observed.box, best)[poi], *bounds)
    above = xp.where(found.crossed & (found.mu > value), found.mu, np.inf)
    edge = take(found.fits[0], xp.argmin(above))
    is_found = xp.min(above) < np.inf
    # Without an upper edge, a step of σ stands in.
    step = xp.where(value + observed.first_scale <= bounds[1], 1.0, -1.0) * observed.first_scale
    far = xp.where(is_found, edge.x, problem.box.clip(put(best.x, poi, value + step)))
    warning_codes = few_events(problem, put(best.x, poi, value), far)
    if not problem.likelihood.has_expectation and not problem.likelihood.wall_count:
        warning_codes |= few_hidden_events(observed, select(is_found, edge, best))
    edges = Edges(ends, value, gaps=gaps, empty=ends[1] < bounds[0])
    failure = crossings.last.failure.then(report.failure).at(best.x).at(found.fits[0].x, held=poi)
    return (edges, Report(failure, report.warning_codes | warning_codes)), Leads.of(observed, leads)


@with_searches
def _threshold(construction: AsymptoticConstruction, problem: Problem) -> tuple[Value, Value, Report]:
    ruler, report = construction.ruler(problem, free_profile(problem, problem.box), blind=True)
    distance = normal.threshold(construction.test, ruler.bounds)
    found, _, failure = signals_at(
        ruler.profile, problem.null, xp.where(distance < np.inf, distance, 0.0)[None]
    )
    return (
        xp.where(distance < np.inf, found[0], np.inf),
        None,
        report._replace(failure=report.failure.then(failure)),
    )
