"""Exact tests of one count, with the count itself as the statistic: the textbook sums."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.calculators.base import BANDS, Criterion, Discovery, Judge, Limits, PValues, Report, Verdicts
from jaxlimits.calculators.exact import count_limits
from jaxlimits.calculators.exact.count import Count, check, only_datum, whole
from jaxlimits.calculators.sampling.calculator import precision_warnings
from jaxlimits.calculators.sampling.population import Share
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import tails
from jaxlimits.numerics.poisson_tails import LEAST_RATE
from jaxlimits.numerics.whole_numbers import first_count
from jaxlimits.tracing.backend import compiled
from jaxlimits.tracing.trees import Array, Value


class OneCount(NamedTuple):
    """The distribution of any statistic that orders one count by its size."""

    counted: Count
    problem: Problem

    def test(self, mu: Value) -> tuple[PValues, Report]:
        return _test(self.counted, mu)

    def discovery(self, mu: Array) -> tuple[Discovery, Report]:
        return _discovery(self.counted, mu)

    def limits(self, criterion: Criterion) -> tuple[Limits, Report]:
        return count_limits.limits(self.counted, criterion)

    def power(self, criterion: Criterion, mu: Array) -> tuple[Share, Report]:
        return _power(self.counted, criterion, mu)

    def judge(self, criterion: Criterion) -> Judge:
        return lambda mu, population: Verdicts(
            population.map(_margins, (self.counted, criterion, mu)),
            np.float64(0),
            check(self.counted, mu).failure,
        )


@compiled
def _test(count: Count, mu: Array) -> tuple[PValues, Report]:
    bands = count.quantiles(jnp.exp(tails.log_cdf(BANDS)), count.null)
    counts, rough_counts = (jnp.append(whole(count.observed), n) for n in bands)

    def logs(count: Count, n: Value) -> Value:
        log_clsb, log_clb = count.log_levels(n, mu)
        return jnp.stack([log_clsb - log_clb, log_clsb, log_clb])

    found, relative = count.checked(logs, counts, rough_counts)
    no = np.zeros(len(BANDS), bool)
    (log_cls, log_clsb, log_clb), (cls, clsb, clb) = found[0], _error_of(found[0], relative[0])
    result = PValues(
        count.observed, log_cls, log_clsb, log_clb, found[1:, 0], None, cls, clsb, clb, np.False_, no
    )
    # A band far below any level in use need not have all its digits.
    worst = jnp.maximum(jnp.max(relative[0]), jnp.max(relative[1:, 0], where=found[1:, 0] > -20, initial=0.0))
    return result, count.report(mu, precision_warnings(False, worst, 1.0))


def _error_of(log_p: Array, log_error: Array) -> Array:
    log_p = lax.stop_gradient(log_p)
    return jnp.exp(jnp.minimum(log_p + log_error, 0.0)) * -jnp.expm1(-log_error)


@compiled
def _discovery(count: Count, mu: Array) -> tuple[Discovery, Report]:
    def log_p(count: Count, n: Array) -> Array:
        return jnp.where(n > 0, count.log_tails(jnp.maximum(n - 1, 0.0), count.null)[1], 0.0)

    observed = -whole(-count.observed * (1 - 2e-12))
    counts, rough_counts = (jnp.append(observed, n) for n in count.quantiles(np.array([0.5]), mu))
    logs, relative = count.checked(log_p, counts, rough_counts)
    impossible = (count.mean(count.null) < 2 * LEAST_RATE) & (counts > 0)
    z = jnp.where(impossible, jnp.inf, tails.significance(logs))
    p = jnp.where(impossible[0], 0.0, jnp.exp(logs[0]))
    relative = jnp.where(impossible, 0.0, relative)
    result = Discovery(z[0], p, z[1], _error_of(logs[0], relative[0]), np.False_, np.False_)
    # The expected result is a Z alone, whose relative error is that of p over Z².
    return result, count.report(mu, precision_warnings(False, relative, jnp.stack([1.0, 1 + z[1] ** 2])))


def _most_excluding(count: Count, criterion: Criterion, mu: Array) -> Array:
    """The greatest count that excludes `mu`, or −1."""
    count, criterion, mu = lax.stop_gradient((count, criterion, mu))
    n = first_count(lambda n: ~(count.log_p(n, mu, criterion.ratio) < jnp.log(criterion.alpha))) - 1
    if criterion.min_power is None:
        return n
    return jnp.where(criterion.constrains & (n < count.quantile(criterion.min_power, count.null)), -1.0, n)


@compiled
def _power(count: Count, criterion: Criterion, mu: Array) -> tuple[Share, Report]:
    def chance(count: Count, n: Array) -> Array:
        return jnp.where(n < 0, 0.0, jnp.exp(count.log_tails(jnp.maximum(n, 0.0), count.null)[0]))

    def at(mu: Value) -> Share:
        counts = count.both(lambda count, mu: _most_excluding(count, criterion, mu), mu[None], mu[None])
        value, error = count.checked(chance, *counts)
        return Share(value[0], error[0])

    share = lax.map(at, mu)
    return share, count.report(jnp.max(mu), precision_warnings(False, share.error, 1.0))


@compiled
def _margins(shared: tuple[Count, Criterion, Array], rows: Any, _: Array) -> Array:
    """Positive for the data sets in `rows` that exclude the signal."""
    return _most_excluding(*shared) + 0.5 - whole(jax.vmap(only_datum)(rows))
