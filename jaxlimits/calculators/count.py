"""Exact results for one count, with the count itself as the statistic: the textbook sums.

They are smooth in the model, so unlike sums over several counts they have derivatives throughout.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.calculators.base import BANDS, Criterion, Discovery, Limits, Report, Test
from jaxlimits.calculators.outcomes import mixture_at
from jaxlimits.calculators.population import Share
from jaxlimits.calculators.sampling import precision_doubts
from jaxlimits.likelihood.failure import Failure
from jaxlimits.likelihood.priors import Rule
from jaxlimits.likelihood.staging import Program
from jaxlimits.numerics import implicit, poisson, tails
from jaxlimits.numerics.backend import compiled
from jaxlimits.numerics.crossing import Effort, Outcome, Sample, find_crossing
from jaxlimits.numerics.poisson_tails import LEAST_RATE, log_tails
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.trees import Value, put, safe_sqrt

# The mean limit sums over this many counts. A wider distribution is sampled at even steps, which for
# a smooth one is just as exact.
_MEAN_POINTS, _MEAN_TAIL = 128, 1e-10
_LARGEST = 2.0**52


class Count(NamedTuple):
    rates: Program
    rule: Rule
    coarse: Rule
    data: Any
    start: Value
    poi: Value
    null: Value
    end: Value
    valid: Value

    @property
    def observed(self) -> Value:
        return _only(self.data)

    def mixture(self, mu: Value) -> tuple[Value, Value]:
        rates, log_weights = mixture_at(self.rates, self.rule, put(self.start, self.poi, mu), self.data)
        return rates[:, 0], log_weights

    def mean(self, mu: Value) -> Value:
        rates, log_weights = self.mixture(mu)
        return jnp.sum(rates * jnp.exp(log_weights))

    def log_tails(self, n: Value, mu: Value) -> Value:
        """ln P(N ≤ n) and ln P(N > n)."""
        rates, log_weights = self.mixture(mu)
        return jax.nn.logsumexp(log_tails(n, rates) + log_weights, axis=1)

    def log_p(self, n: Value, mu: Value, ratio: Value) -> Value:
        return self.log_tails(n, mu)[0] - jnp.where(ratio, self.log_tails(n, self.null)[0], 0.0)

    def quantile(self, chance: Value, mu: Value) -> Value:
        """The least count whose distribution function reaches `chance`."""
        fixed, chance, mu = lax.stop_gradient((self, chance, mu))
        return first_count(lambda n: ~(fixed.log_tails(n, mu)[0] < jnp.log(chance)))

    def roughly(self) -> "Count":
        return lax.stop_gradient(self._replace(rule=self.coarse))

    def report(self, mu: Value, doubts: Value, *later: Failure) -> Report:
        """The count must rise from no signal to `mu`."""
        x, means = put(self.start, self.poi, lax.stop_gradient(mu)), (self.mean(self.null), self.mean(mu))
        failure = Failure.when(~self.valid, Status.INVALID_INPUT, x).then(
            Failure.when(~jnp.isfinite(sum(means)), Status.NOT_FINITE, x),
            Failure.when(means[1] < means[0] * (1 - 1e-12), Status.FALLING_COUNT, x),
            *later,
        )
        return Report(failure, doubts)


def _only(data: Any) -> Value:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(data)])[0]


def first_count(holds: Callable[[Value], Value]) -> Value:
    """The least whole n ≥ 0 from which on `holds`, by doubling and then halving."""

    def narrow(ends: tuple[Value, Value]) -> tuple[Value, Value]:
        low, high = ends
        n = jnp.where(high < jnp.inf, jnp.floor((low + high) / 2), 2 * low + 2)
        found = holds(n) | (n > _LARGEST)
        return jnp.where(found, low, n), jnp.where(found, n, high)

    return lax.while_loop(lambda ends: ends[1] - ends[0] > 1, narrow, (np.float64(-1), np.float64(np.inf)))[1]


def whole(n: Value) -> Value:
    """A count of at most 2.5 is one of at most 2. Rounding must not turn 3 into 2."""
    return jnp.floor(lax.stop_gradient(n) * (1 + 1e-12) + 1e-9)


@compiled
def test(count: Count, mu: Value) -> tuple[Test, Report]:
    bands = lax.map(lambda chance: count.quantile(chance, count.null), jnp.exp(tails.log_cdf(BANDS)))
    counts = jnp.append(whole(count.observed), bands)

    def logs(count: Count, n: Value) -> Value:
        log_clsb, log_clb = count.log_tails(n, mu)[0], count.log_tails(n, count.null)[0]
        return jnp.stack([log_clsb - log_clb, log_clsb, log_clb])

    found = lax.map(partial(logs, count), counts)
    errors = lax.stop_gradient(jnp.abs(jnp.exp(found[0]) - jnp.exp(logs(count.roughly(), counts[0]))))
    no = np.zeros(len(BANDS), bool)
    (log_cls, log_clsb, log_clb), (cls, clsb, clb) = found[0], errors
    result = Test(
        count.observed, log_cls, log_clsb, log_clb, found[1:, 0], None, cls, clsb, clb, np.False_, no
    )
    return result, count.report(mu, precision_doubts(False, errors[0], jnp.exp(found[0, 0])))


@compiled
def discovery(count: Count, mu: Value) -> tuple[Discovery, Report]:
    def log_p(count: Count, n: Value) -> Value:
        return jnp.where(n > 0, count.log_tails(jnp.maximum(n - 1, 0.0), count.null)[1], 0.0)

    counts = jnp.stack([-whole(-count.observed * (1 - 2e-12)), count.quantile(0.5, mu)])
    logs = lax.map(partial(log_p, count), counts)
    impossible = (count.mean(count.null) < 2 * LEAST_RATE) & (counts > 0)
    z = jnp.where(impossible, jnp.inf, tails.significance(logs))
    p = jnp.where(impossible[0], 0.0, jnp.exp(logs[0]))
    error = lax.stop_gradient(jnp.abs(jnp.exp(logs[0]) - jnp.exp(log_p(count.roughly(), counts[0]))))
    result = Discovery(z[0], p, z[1], error, np.False_, np.False_)
    return result, count.report(mu, precision_doubts(False, error, p))


def _search(count: Count, criterion: Criterion, n: Value, wanted: Value) -> tuple[Value, Value]:
    """The limit for the count `n`, and how the search ended."""
    offset = jnp.where(criterion.ratio, count.log_tails(n, count.null)[0], 0.0)

    def height(mu: Value) -> Value:
        return safe_sqrt(-2 * (count.log_tails(n, mu)[0] - offset)) - criterion.depth

    at_null, (background, slope) = height(count.null), jax.jvp(count.mean, (count.null,), (np.float64(1),))
    direction, scale = jnp.where(at_null > 0, -1.0, 1.0), jnp.sqrt(n + 1) / slope
    scale = jnp.where((scale > 0) & (scale < jnp.inf), scale, 1.0)

    def evaluate(distance: Value, _: Effort, memory: None) -> tuple[Sample, None]:
        mu = count.null + direction * distance
        value, slope = jax.jvp(height, (mu,), (np.float64(1),))
        return Sample(direction * value, slope, jnp.abs(value - at_null) > 1e-3), memory

    guess = scale * jnp.maximum(direction * (2 + (n - background) / jnp.sqrt(n + 1)), 1.0)
    end = jnp.where(direction > 0, count.end - count.null, jnp.inf)
    distance, outcome, _ = find_crossing(evaluate, None, guess, scale, end, wanted)
    return count.null + direction * jnp.where(outcome == Outcome.NEVER, jnp.inf, distance), outcome


def _residual(limits: Value, inputs: tuple[Count, Criterion, Value]) -> Value:
    count, criterion, counts = inputs
    return lax.map(lambda pair: count.log_p(pair[0], pair[1], criterion.ratio), (counts, limits)) - jnp.log(
        criterion.alpha
    )


@compiled
def limits(count: Count, criterion: Criterion) -> tuple[Limits, Report]:
    least = jnp.maximum(criterion.alpha, 0.0 if criterion.min_power is None else criterion.min_power)
    chances = jnp.concatenate([jnp.exp(tails.log_cdf(BANDS)), jnp.stack([least, _MEAN_TAIL, 1 - _MEAN_TAIL])])
    *marked, low, high = lax.map(lambda chance: count.quantile(chance, count.null), chances)
    stride = 2 * jnp.ceil(((high - low + 1) / _MEAN_POINTS - 1) / 2) + 1
    spread = low + (stride - 1) / 2 + stride * np.arange(_MEAN_POINTS)
    counts = jnp.concatenate([jnp.stack([whole(count.observed), *marked]), spread])
    wanted = jnp.append(np.ones(len(marked) + 1, bool), spread - stride / 2 <= high)

    search = partial(_search, *lax.stop_gradient((count, criterion)))
    found, outcomes = lax.map(lambda pair: search(*pair), (counts, wanted))
    crossed = outcomes == Outcome.CROSSED
    inputs = count, criterion, jnp.where(crossed, counts, 0.0)
    found = jnp.where(crossed, implicit.root(_residual, jnp.where(crossed, found, count.null), inputs), found)
    observed, expected, threshold, others = found[0], found[1:6], found[6], found[7:]

    rates, log_weights = count.mixture(count.null)
    log_chances = jax.nn.logsumexp(poisson.log_probability(spread[:, None], rates) + log_weights, axis=1)
    if criterion.min_power is not None:
        others = jnp.where(criterion.constrains, jnp.maximum(others, threshold), others)
    weights, endless = jax.nn.softmax(log_chances, where=wanted[7:]), wanted[7:] & jnp.isinf(others)
    mean = jnp.sum(weights * jnp.where(jnp.isinf(others), 0.0, others)) + jnp.sum(
        jnp.where(endless, others, 0.0)
    )

    # One Newton step to the limit of the coarser quadrature.
    rough = lax.stop_gradient((count.roughly(), criterion, inputs[2][:7]))
    at = lax.stop_gradient(jnp.where(crossed, found, count.null)[:7])
    miss, slope = jax.jvp(lambda mu: _residual(mu, rough), (at,), (jnp.ones(7),))
    errors = jnp.where(crossed[:7] & (len(rates) > 1), jnp.abs(miss / slope), 0.0)

    lost = (outcomes == Outcome.LOST) | ((outcomes == Outcome.EDGE) & (found > count.null))
    failure = Failure.when(jnp.any(lost), Status.SEARCH_FAILED, count.start)
    doubts = precision_doubts(
        False, errors[0], jnp.maximum(jnp.abs(at[0] - count.null), jnp.abs(at[5] - at[3]))
    )
    result = Limits(
        observed,
        expected,
        None if criterion.min_power is None else threshold,
        mean,
        errors[0],
        errors[1:6],
        errors[6],
    )
    reached = jnp.where(
        jnp.isfinite(observed), jnp.maximum(observed, count.null), jnp.minimum(count.null + 1, count.end)
    )
    return result, count.report(reached, doubts, failure)


def most_excluding(count: Count, criterion: Criterion, mu: Value) -> Value:
    """The greatest count that excludes `mu`, or −1."""
    count, criterion, mu = lax.stop_gradient((count, criterion, mu))
    n = first_count(lambda n: ~(count.log_p(n, mu, criterion.ratio) < jnp.log(criterion.alpha))) - 1
    if criterion.min_power is None:
        return n
    return jnp.where(criterion.constrains & (n < count.quantile(criterion.min_power, count.null)), -1.0, n)


@compiled
def power(count: Count, criterion: Criterion, mu: Value) -> tuple[Share, Report]:
    def at(mu: Value) -> Share:
        n = most_excluding(count, criterion, mu)
        fine, coarse = (
            jnp.where(n < 0, 0.0, jnp.exp(c.log_tails(jnp.maximum(n, 0.0), c.null)[0]))
            for c in (count, count.roughly())
        )
        return Share(fine, lax.stop_gradient(jnp.abs(fine - coarse)))

    return lax.map(at, mu), count.report(jnp.max(mu), np.int32(0))


@compiled
def margins(shared: tuple[Count, Criterion, Value], rows: Any, _: Value) -> Value:
    """Positive for the data sets in `rows` that exclude the signal."""
    return most_excluding(*shared) + 0.5 - whole(jax.vmap(_only)(rows))


@compiled
def check(count: Count, mu: Value) -> Report:
    return count.report(mu, np.int32(0))
