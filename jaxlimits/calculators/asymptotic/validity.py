"""Whether the asymptotic formulae hold. docs/asymptotics.md gives the measures and their reasons."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.fitting.profile import Profile
from jaxlimits.model.failure import warning_if
from jaxlimits.model.problem import Likelihood, Problem, counts_at, given
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.objective import Walls
from jaxlimits.numerics.poisson_tails import window
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import compiled, detached, each, staged, xp
from jaxlimits.tracing.exports import exportable
from jaxlimits.tracing.trees import Array, Value, put

ENOUGH_EVENTS = 10.0
# A limit needs several times the outcomes of its median signal.
_FEW_OUTCOMES = 3e5
# In σ: the events are counted no further from the first hypothesis.
_REACH = 2.5
# Shares of the way between two hypotheses. Neither is an end, where a rate of zero has no logarithm.
_NEAR, _FAR = 0.05, 0.55
# In −ln L: below this, rounding hides the skewness.
_LEAST_DIVERGENCE = 1e-6
# By how much √t may differ from that of the Hessian's parabola.
_NEAR_PARABOLA = 0.1


class _Way(NamedTuple):
    """Two points on the way from one hypothesis to another, each with its Asimov data."""

    rates: Array  # [2, bins]
    divergences: Array  # how far −ln L rises from each point to the other
    unseen: Array  # the part of those that does not come from the rates


def _bin_divergences(rates: Array, others: Array) -> Array:
    rates, others = xp.maximum(rates, 1e-30), xp.maximum(others, 1e-30)
    excess = others / rates - 1
    return rates * xp.where(
        xp.abs(excess) < 1e-4, excess**2 / 2 - excess**3 / 3, excess - xp.log(others / rates)
    )


def _bins(likelihood: Likelihood, values: Array) -> Array:
    """The Poisson terms among the walls."""
    return values[..., : likelihood.wall_count - likelihood.floor_count]


@compiled
@exportable
def _way(likelihood: Likelihood, x: Array, other: Array) -> tuple[Array, ...]:
    """The fields of a `_Way`."""

    def leaving(shares: Array) -> tuple[Array, ...]:
        points = x + shares[:, None] * (other - x)
        asimov = given(likelihood, likelihood.expectation(points[0]))

        def with_slope(at: Array) -> tuple[Array, Array, Walls]:
            if not likelihood.has_flat_spots:
                # A workspace has no priors.
                value, walls = asimov.evaluate(at)
                return value, np.zeros(()), walls
            return jax.jvp(asimov.evaluate, (at,), (points[1] - points[0],), has_aux=True)

        values, slopes, walls = jax.lax.map(with_slope, points)
        rates = _bins(likelihood, walls.height)
        # A prior on the tested parameter leaves a slope.
        divergence = values[1] - values[0] - slopes[0]
        return rates[0], divergence, divergence - jnp.sum(_bin_divergences(*rates))

    return jax.lax.map(leaving, np.array([[_NEAR, _FAR], [_FAR, _NEAR]]))


def _unseen_events(way: _Way) -> Array:
    """For b Poisson events, the divergences are t/2 and differ by t^(3/2) / (6√b). Normal data have b = ∞."""
    least = xp.min(way.divergences)
    events = (2 * least) ** 3 / (36 * (way.unseen[1] - way.unseen[0]) ** 2)
    return xp.where(least > _LEAST_DIVERGENCE, events + 1, np.inf)


def _events_in_bins(counts: Array, rates: Array, others: Array, information: Value, least: Value) -> Array:
    """Each bin weighs by its share of the Asimov statistic, and has `least` events more than its rate.

    With other data besides, the statistic's `information` is more than that of the bins.
    """
    weight = _bin_divergences(rates, others)
    rates = xp.maximum(rates, 1e-30)
    share = weight / xp.fmax(xp.sum(weight), information)
    # After a deficit, the tails that matter are those of still fewer events.
    deficit = xp.sum(weight * (counts + 1) / (rates + 1)) / xp.sum(weight)
    return xp.minimum(deficit, 1.0) / xp.sum(share**2 / (rates + least))


def _can_sum(problem: Problem, rates: Array) -> Value:
    """Whether the data are so few Poisson counts that `Exact` can sum over their outcomes."""
    if problem.data_size != len(rates):
        return np.False_
    low, high = window(rates, 1e-13)
    return (xp.sum(problem.is_nuisance) <= 3) & (xp.prod(high - low + 1) < _FEW_OUTCOMES)


@staged
def few_events(problem: Problem, x: Array, other: Array, root: Value = _REACH) -> Value:
    """A warning if few events tell the parameters `x` from `other`, which lie `root` σ away.

    The bins are counted twice: with only the signal changed, and on the way to `other`, where control regions
    change too. The skewness of what is left shows unbinned events, Poisson constraints and hidden rates.
    """
    problem, x, other, root = detached((problem, x, other, root))
    likelihood = problem.likelihood
    # No way leads from one choice to another.
    for coordinate, _ in problem.terrain.choices:
        other = put(other, coordinate, x[coordinate])
    other = x + (other - x) * xp.where((root > _REACH) & (root < np.inf), _REACH / root, 1.0)
    way = _Way(*_way(likelihood, x, other)) if likelihood.has_expectation else None
    events = [np.inf if way is None else _unseen_events(way)]
    can_sum: Value = np.False_
    if likelihood.wall_count > likelihood.floor_count:
        counts, background = (_bins(likelihood, values) for values in counts_at(likelihood, x))
        total = _bins(likelihood, counts_at(likelihood, put(x, problem.poi, other[problem.poi]))[1])
        unseen = 0.0 if way is None else xp.min(way.unseen) / (_FAR - _NEAR) ** 2
        signal = xp.minimum(xp.abs(total - background), 1.0)
        events.append(_events_in_bins(counts, background, total, unseen, signal))
        if way is not None:
            # A nearly empty bin that nuisance parameters move matters in too few experiments to count fully.
            events.append(_events_in_bins(counts, way.rates[0], way.rates[1], way.divergences[0], 1.0))
        can_sum = _can_sum(problem, xp.maximum(total, 1e-30))
    is_few = xp.any(xp.array(events) < ENOUGH_EVENTS * (1 - 1e-9))
    return warning_if(is_few & can_sum, WarningCode.FEW_COUNTS) | warning_if(
        is_few & ~can_sum, WarningCode.FEW_EVENTS
    )


def few_events_at(problem: Problem, profile: Profile, mu: Value) -> Value:
    """The same between the profile's best fit and the signal `mu`, to which the others follow in a line."""
    best = detached(profile.best)
    step = detached(mu) - best.x[problem.poi]
    root = xp.abs(step) / detached(profile).first_scale
    step *= xp.where(root > _REACH, _REACH / root, 1.0)
    return few_events(problem, best.x, detached(profile.box).clip(best.x + step * best.tangent))


def few_events_to_median(problem: Problem, asimov: Profile, median: Value, fitted: Array) -> Value:
    """The same for a limit. `fitted` is the fit to the Asimov data at its `median`, if that is finite."""
    best = asimov.best
    near = asimov.box.clip(best.x + 2 * asimov.first_scale * best.tangent)
    return few_events(problem, best.x, xp.where(xp.isfinite(median), fitted, near))


def few_events_about(problem: Problem, best: Minimum, interest: Array, x: Value = None) -> Value:
    """The same for a step in each coordinate of `interest`, from the best fit or from the point `x`."""
    problem, best, x = detached((problem, best, x))
    x = problem.box.clip(best.x if x is None else x)

    def along(index: Array) -> Value:
        step = (
            xp.where(x[index] + best.units[index] <= problem.box.upper[index], 1.0, -1.0) * best.units[index]
        )
        return few_events(problem._replace(poi=index), x, problem.box.clip(put(x, index, x[index] + step)))

    return xp.bitwise_or.reduce(each(along, interest))


def parabola_ratio(observed: Profile, sigma: Value, found: Minimum) -> Value:
    """√t of the fit `found`, over that of the parabola which has this σ and the slope at the best fit."""
    observed, sigma = detached((observed, sigma))
    step = found.x[observed.poi] - observed.best_value
    parabola = 2 * observed.best.slope * step + (step / sigma) ** 2
    t = 2 * (found.value - observed.best.value)
    return xp.where(found.ok & (parabola > 1e-2), xp.sqrt(xp.maximum(t, 0.0) / parabola), 1.0)


def unlike_parabola(ratio: Value) -> Value:
    return warning_if(xp.abs(ratio - 1) > _NEAR_PARABOLA, WarningCode.NO_PARABOLA)


def few_hidden_events(observed: Profile, edge: Minimum) -> Value:
    """A warning if the profile up to the fit `edge` is as skewed as that of few events.

    It is for a model that shows neither rates nor expected data. For n events, √t at z σ is off by z / (3√n).
    """
    curvature = detached(observed.best.curvature)
    step = edge.x[observed.poi] - detached(observed.best_value)
    t = 2 * (edge.value - detached(observed.best.value))
    miss = xp.abs(parabola_ratio(observed, curvature**-0.5, edge) - 1)
    is_few = (9 * ENOUGH_EVENTS * miss**2 > t) | ~(curvature * step**2 > 1e-6 * t)
    return warning_if(edge.ok & (t > 1e-2) & is_few, WarningCode.NO_PARABOLA)
