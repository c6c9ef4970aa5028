"""The upper edge of Feldman and Cousins' interval as a limit, with the edges expected without signal.

With toys and the power constraint this is the limit of direct searches for dark matter: Baxter et al.,
Eur. Phys. J. C 81 (2021) 907.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.arguments import criterion_from
from jaxlimits.calculators.asymptotic.validity import few_events_to_median
from jaxlimits.calculators.base import BANDS, Criterion, Limits, Report
from jaxlimits.calculators.exact import count_limits
from jaxlimits.calculators.exact.count import whole
from jaxlimits.calculators.sampling.calculator import Sampled, precision_warnings
from jaxlimits.errors import InputError
from jaxlimits.fitting.bands import signals_at
from jaxlimits.fitting.profile import free_profile, signal_box, signal_profile
from jaxlimits.intervals import normal
from jaxlimits.intervals.asymptotic import AsymptoticConstruction
from jaxlimits.intervals.choice import Made, construct
from jaxlimits.intervals.construction import IntervalTest, bounds_of
from jaxlimits.intervals.count import CountConstruction
from jaxlimits.intervals.sampled import SampledConstruction
from jaxlimits.limits.toy_limits import LimitRun
from jaxlimits.methods import CLsb, PowerConstrained, unconstrained
from jaxlimits.model.binding import as_signal, bind, with_signal_checked
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import tails
from jaxlimits.numerics.bisection import rising_root
from jaxlimits.numerics.status import Status
from jaxlimits.statistics.definitions import SIGNED
from jaxlimits.tracing.backend import compiled, is_eager, with_searches, xp
from jaxlimits.tracing.rules import without_derivative
from jaxlimits.tracing.trees import Array, Value

# In σ above the estimate: no upper edge lies further.
_FAR_EDGE = 10.0


def _unless_at_end(edges: Array, problem: Problem) -> Array:
    """An interval that reaches the upper bound excludes nothing."""
    return xp.where(edges >= problem.box.upper[problem.poi], np.inf, edges)


def _from_lower_edge(limits: Limits, edge: Value, null: Value) -> Limits:
    """The test is two-sided, so an excess excludes the smallest signals too."""
    below = xp.stack([null, edge])[None]
    return limits._replace(gaps=below if limits.gaps is None else xp.vstack([below, limits.gaps]))


def _sampled_lower_edge(construction: SampledConstruction, problem: Problem) -> Value:
    """It has toys of its own, which are spared if the data show no excess to speak of."""
    if not is_eager():
        return np.float64(np.nan)
    with np.errstate(all="ignore"):
        observed = signal_profile(problem)
        if (
            observed.t(problem.null, observed.null_fit)
            < (tails.quantile(construction.test.alpha / 2) / 2) ** 2
        ):
            return problem.null
    edges, report = construction.edges(problem)
    return edges.ends[0] if report.failure.status == Status.OK else np.float64(np.nan)


@compiled
def _normal_edges(test: IntervalTest, estimates: Array, bounds: Array) -> Array:
    """The upper edges for normal estimates, in units of σ; inf where the upper bound is accepted."""

    def height(tested: Value, inputs: tuple[IntervalTest, Array, Array]) -> Array:
        test, x, bounds = inputs
        return normal.height(test, 1.0, (x - tested) ** 2 - (x - jnp.clip(x, *bounds)) ** 2, tested, bounds)

    def edge(x: Array) -> Array:
        best = jnp.clip(x, *bounds)
        found = rising_root(height, best, jnp.minimum(best + _FAR_EDGE, bounds[1]), (test, x, bounds))
        return jnp.where(found < bounds[1], found, jnp.inf)

    return jax.vmap(edge)(estimates)


@with_searches
def _asymptotic(
    construction: AsymptoticConstruction, problem: Problem, criterion: Criterion
) -> tuple[Limits, Report]:
    edges, report = construction.edges(problem)
    ruler, blind = construction.ruler(problem, free_profile(problem, problem.box), blind=True)
    estimates: Value = BANDS
    if criterion.min_power is not None:
        estimates = xp.append(BANDS, tails.quantile(criterion.threshold_power))
    roots = _normal_edges(construction.test, estimates, ruler.bounds)
    found, fitted, failure = signals_at(
        ruler.profile, problem.null, xp.where(roots < np.inf, roots, 0.0), problem.signal
    )
    found = xp.where(roots < np.inf, found, np.inf)
    codes = blind.warning_codes | few_events_to_median(problem, ruler.profile, found[2], fitted[2])
    threshold = None if criterion.min_power is None else found[-1]
    limits = Limits(_unless_at_end(edges.ends[1], problem), found[: len(BANDS)], threshold, gaps=edges.gaps)
    limits = _from_lower_edge(limits, edges.ends[0], problem.null)
    return limits, report.then(Report(blind.failure.then(failure), codes))


@compiled
def _one_count(
    construction: CountConstruction, problem: Problem, criterion: Criterion
) -> tuple[Limits, Report]:
    """The edge rises with the count, so a band is the edge of the count at that quantile."""
    count, bounds = construction.counted, bounds_of(problem)
    marked, rough = count.quantiles(count_limits.marked_chances(criterion), count.null)
    spread, used = count_limits.counts_for_mean(count, marked[6], marked[7], marked[:5])
    # Where a coarser quadrature puts a band at another count, the difference is part of its error.
    counts = jnp.concatenate([whole(count.observed)[None], marked[:6], rough[:6], spread])
    wanted = jnp.concatenate([np.ones(7, bool), rough[:6] != marked[:6], used])

    def edge_of(n: Array, side: Array) -> Array:
        edge = construction.edge(n, bounds, side)
        upper = edge.mu if construction.monotone is None else construction.highest(n, bounds, edge)
        mu = jnp.where(side > 0, _unless_at_end(upper, problem), edge.mu)
        return jnp.stack([mu, lax.stop_gradient(edge.error)])

    # The last row is the lower edge of the observed count.
    rows = jnp.append(wanted, True), jnp.append(counts, counts[0]), np.append(np.ones(len(counts)), -1.0)
    edges = lax.map(lambda row: lax.cond(row[0], edge_of, lambda *_: jnp.zeros(2), *row[1:]), rows)
    found, errors = edges[:-1].T
    shift = lax.stop_gradient(
        jnp.where(wanted[7:13] & (found[7:13] != found[1:7]), found[7:13] - found[1:7], 0)
    )
    errors = errors[:7].at[1:].add(jnp.abs(shift))
    threshold = None if criterion.min_power is None else found[6]
    mean, _ = count_limits.mean_limit(
        count, spread, used, jnp.maximum(found[13:], criterion.floor(threshold))
    )
    codes = precision_warnings(False, errors[:6], lax.stop_gradient(found[:6] - count.null))
    limits = Limits(found[0], found[1:6], threshold, mean, errors[0], errors[1:6], errors[6])
    limits = _from_lower_edge(limits, edges[-1, 0], count.null)
    return limits, construction.report(lax.stop_gradient(found), bounds, codes)


def _from_null(problem: Problem) -> Problem:
    return problem._replace(box=signal_box(problem, bounded=True))


def unified_limits(asked: LimitRun, cl: Any, method: Any) -> tuple[Limits, Report, Criterion, Made]:
    """As for any limit, the signal is bounded at its null value, whatever the model's own lower bound."""
    (model, data, calculator), inner = asked[:3], unconstrained(method)
    one_sided = CLsb() if method is inner else PowerConstrained(method.min_power)
    criterion, checked = criterion_from(cl, one_sided, bind(model, data)[0])
    made = construct(as_signal(model), data, cl, inner, calculator)
    problem = _from_null(made.problem)._replace(valid=made.problem.valid & checked.valid)
    problem = with_signal_checked(model, problem)
    construction: Any = made.construction
    if isinstance(construction, AsymptoticConstruction):
        limits, report = _asymptotic(construction, problem, criterion)
    elif isinstance(construction, SampledConstruction):
        if construction.plane is not None or construction.ranking.likelihood is not made.problem.likelihood:
            raise InputError(
                f'ordering="{inner.ordering}" gives no expected limits from toys or several counts. '
                'Use ordering="profile", or jl.interval for the edges alone.'
            )
        test = Criterion(construction.test.alpha, np.False_, criterion.min_power, is_two_sided=True)
        limits, report = asked.limits(Sampled(construction.source, problem, SIGNED), test)
        limits = _from_lower_edge(limits, _sampled_lower_edge(construction, problem), problem.null)
    else:
        run: Any = _one_count
        if construction.ranking is not None:
            construction = construction._replace(ranking=_from_null(construction.ranking))
        if construction.ranking is not None or construction.monotone is not None:
            run = partial(without_derivative, _one_count, "this Feldman-Cousins limit")
        limits, report = run(construction, problem, criterion)
    return limits, report, criterion, made._replace(problem=problem)
