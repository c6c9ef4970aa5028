"""The distribution of one Poisson count, averaged over priors, and the error of that average."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.calculators.base import Report
from jaxlimits.calculators.exact.outcomes import mixture_at
from jaxlimits.calculators.exact.panels import Panels
from jaxlimits.model.failure import Failure
from jaxlimits.model.priors import Rule
from jaxlimits.model.problem import LINEAR, Signal
from jaxlimits.numerics import poisson
from jaxlimits.numerics.poisson_tails import log_tails, positive
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.whole_numbers import first_count, rising_count
from jaxlimits.tracing.backend import compiled, detached, select, take, xp
from jaxlimits.tracing.staging import Program
from jaxlimits.tracing.trees import Array, Value, put, safe_sqrt

# Fixed nodes for each Poisson width in the priors' σ: enough, and so few that two rules can agree by chance.
_PLENTY, _SCARCE = 20, 4
# In units of a limit: where a mean that is not linear in the signal is checked.
_BEYOND = np.geomspace(1e-3, 1e5, 2048)
_DECADES = np.arange(-60.0, 61.0)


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
    panels: Panels | None = None  # if the rule may be too coarse
    signal: Signal = LINEAR

    @property
    def has_priors(self) -> bool:
        return len(self.rule.coordinates) > 0

    @property
    def observed(self) -> Value:
        return only_datum(self.data)

    def mixture(self, mu: Array) -> tuple[Array, Array]:
        rates, log_weights = mixture_at(self.rates, self.rule, put(self.start, self.poi, mu), self.data)
        return rates[:, 0], log_weights

    def mean(self, mu: Value) -> Value:
        rates, log_weights = self.mixture(mu)
        return jnp.sum(rates * jnp.exp(log_weights))

    def rate(self, mu: Value) -> Value:
        """With the nuisance parameters at their start."""
        return self.rates(put(self.start, self.poi, mu), self.data)[0][0]

    def distance_for(self, events: Value) -> Array:
        """About the signal that adds so many events, or 1 if none does. It is exact for any power law.

        The slope at the null value would not do: it is zero for a square, and infinite for a root.
        """
        count, events = lax.stop_gradient((self, events))
        logs = jnp.log(jax.vmap(count.rate)(count.null + 10.0**_DECADES) - count.rate(count.null))
        k = jnp.argmax(logs >= jnp.log(events))
        distance = 10 ** (jnp.asarray(_DECADES)[k] - (logs[k] - jnp.log(events)) / (logs[k] - logs[k - 1]))
        return jnp.where((k > 0) & (distance > 0) & (distance < jnp.inf), distance, 1.0)

    def variance(self, mu: Array) -> Array:
        """Of the count."""
        rates, log_weights = self.mixture(mu)
        mean = self.mean(mu)
        return mean + jnp.sum((rates - mean) ** 2 * jnp.exp(log_weights))

    def log_chances(self, counts: Array, mu: Array) -> Array:
        """ln P(N = n) for each of `counts`, by the fixed nodes."""
        rates, log_weights = self.mixture(mu)
        return jax.nn.logsumexp(poisson.log_probability(counts[:, None], rates) + log_weights, axis=1)

    def log_tails(self, n: Value, mu: Value) -> Value:
        """ln P(N ≤ n) and ln P(N > n)."""
        if self.panels is not None:
            return _wide_log_tails(self, n, mu)
        rates, log_weights = self.mixture(mu)
        return jax.nn.logsumexp(log_tails(n, rates) + log_weights, axis=1)

    def is_resolved(self, mu: Array | None = None) -> Array:
        """Whether the fixed nodes are close enough for Poisson steps, up to the signal `mu`.

        By default that is about the highest limit that the observed count or a band can have.
        """
        count, mu = detached((self, mu))
        far = some_signal(count) if mu is None else mu
        (rates, later), (rough, rough_later) = (
            [
                mixture_at(count.rates, rule, put(count.start, count.poi, at), count.data)[0][:, 0]
                for at in (count.null, far)
            ]
            for rule in (count.rule, count.coarse)
        )
        weights, reach = xp.exp(count.rule.log_weights), 1.0

        def spread(rates: Array) -> Array:
            return xp.sqrt(weights @ (rates - weights @ rates) ** 2)

        top = xp.maximum(sum(map(xp.sum, jax.tree.leaves(count.data))), weights @ rates + 2 * spread(rates))
        top += 2 * xp.sqrt(top + 1)
        if mu is None:
            order = xp.argsort(needed := (top - rates) / xp.maximum(later - rates, 1e-100))
            reach = needed[order[xp.argmax(xp.cumsum(weights[order]) > 0.975)]]

        def chances(rule: Rule, rates: Array, later: Array) -> Array:
            """About √(2πn) P(n), for some signals and counts."""
            means = positive(rates + reach * np.array([0, 0.1, 0.3, 1])[:, None, None] * (later - rates))
            n = 0.5 + top * np.linspace(0, 1, 12)[:, None]
            return xp.exp(n * xp.log(means / n) + n - means) @ xp.exp(rule.log_weights)

        fine, coarse = chances(count.rule, rates, later), chances(count.coarse, rough, rough_later)
        agrees = xp.all(xp.abs(fine - coarse) < 3e-4 * (fine + 1e-2))
        widths = xp.maximum(
            spread(rates) / xp.sqrt(weights @ rates + 1),
            spread(rates + reach * (later - rates)) / xp.sqrt(top),
        )
        size = len(rates) ** (1 / len(count.rule.coordinates))
        return (_PLENTY * widths < size) | ((_SCARCE * widths < size) & agrees)

    def log_p(self, n: Array, mu: Array, ratio: Array) -> Array:
        log_clsb, log_clb = self.log_levels(n, mu)
        return log_clsb - jnp.where(ratio, log_clb, 0.0)

    def log_levels(self, n: Array, mu: Array) -> Array:
        """ln CL_s+b and ln CL_b."""
        return lax.map(lambda at: self.log_tails(n, at)[0], jnp.stack([mu, self.null]))

    def quantile(self, chance: Value, mu: Array) -> Array:
        """The least count whose distribution function reaches `chance`."""
        fixed, chance, mu = lax.stop_gradient((self, chance, mu))
        if fixed.panels is None:
            return first_count(lambda n: ~(fixed.log_tails(n, mu)[0] < jnp.log(chance)))

        def pull(logs: Array) -> Array:
            """About linear in the count."""
            return jnp.diff(safe_sqrt(-2 * logs))[0]

        # A flat prior can give the chance exactly, up to rounding.
        aim, sigma = pull(jnp.log(jnp.stack([chance, 1 - chance]))) - 1e-12, jnp.sqrt(fixed.variance(mu))
        return rising_count(lambda n: pull(fixed.log_tails(n, mu)) - aim, fixed.mean(mu) + sigma * aim, sigma)

    def roughly(self, is_coarse: Value = np.True_) -> "Count":
        """With the coarser quadrature, if `is_coarse`. It is padded, so one program serves both."""
        if self.panels is not None:
            return self._replace(panels=replace(self.panels, is_coarse=is_coarse))
        spare = len(self.rule.nodes) - len(self.coarse.nodes)
        nodes = jnp.concatenate([self.coarse.nodes, self.rule.nodes[:spare]])
        logs = jnp.append(self.coarse.log_weights, np.full(spare, -np.inf))
        nodes, logs = select(is_coarse, (nodes, logs), (self.rule.nodes, self.rule.log_weights))
        return self._replace(rule=self.rule._replace(nodes=nodes, log_weights=logs))

    def both(self, function: Callable[["Count", Any], Any], fine: Any, coarse: Any) -> tuple[Any, Any]:
        """`function` of the items of `fine`, and with the coarser quadrature of those of `coarse`."""
        if not self.has_priors:
            found = lax.map(partial(function, self), fine)
            size = len(jax.tree.leaves(coarse)[0])
            return found, jax.tree.map(lambda leaf: leaf[:size], found)
        items, size = jax.tree.map(jnp.append, fine, coarse), len(jax.tree.leaves(fine)[0])
        is_coarse = np.arange(len(jax.tree.leaves(items)[0])) >= size
        found = lax.map(lambda item: function(self.roughly(item[0]), item[1]), (is_coarse, items))
        return take(found, slice(size)), lax.stop_gradient(take(found, slice(size, None)))

    def quantiles(self, chances: Array, mu: Array) -> tuple[Array, Array]:
        """The counts at `chances`, and those that the coarser quadrature gives."""
        return self.both(lambda count, chance: count.quantile(chance, mu), chances, chances)

    def checked(
        self, function: Callable[["Count", Array], Array], counts: Array, others: Array
    ) -> tuple[Array, Array]:
        """`function` at `counts`, and its error if the coarser quadrature puts those at `others`."""
        found, rough = self.both(function, counts, jnp.append(counts, others))
        return found, self.error(found, rough)

    def error(self, found: Value, rough: Value, unit: Value = 1.0) -> Value:
        """That of the quadrature plus that of the counts, so that they cannot cancel.

        Two rules can agree by chance, so the precision to be expected, in the `unit` of the values, is added.
        """
        if not self.has_priors:
            return jnp.zeros(found.shape)
        steps = lax.stop_gradient(jnp.stack([found, *jnp.split(rough, 2)]))
        errors = jnp.where(steps[1:] == steps[:-1], 0.0, jnp.abs(jnp.diff(steps, axis=0)))
        least = (1e-10 + (0.0 if self.panels is None else self.panels.precision)) * unit
        return jnp.nan_to_num(jnp.sum(errors, axis=0) + least, nan=jnp.inf, posinf=jnp.inf)

    def report(self, mu: Value, warning_codes: Value, *later: Failure) -> Report:
        """The count must rise from no signal to `mu`."""
        x, means = put(self.start, self.poi, lax.stop_gradient(mu)), (self.mean(self.null), self.mean(mu))
        failure = Failure.when(~self.valid, Status.INVALID_INPUT, x).then(
            Failure.when(~jnp.isfinite(sum(means)), Status.NOT_FINITE, x),
            Failure.when(means[1] < means[0] * (1 - 1e-12), Status.FALLING_COUNT, x),
            *later,
        )
        if not self.signal.is_linear:
            failure = failure.then(Failure.when(self._falls_beyond(mu), Status.FALLING_COUNT, x))
        return Report(failure, warning_codes)

    def _falls_beyond(self, mu: Value) -> Array:
        """Whether larger signals may be allowed again, which a search that stops at `mu` would not see."""
        count, mu = lax.stop_gradient((self, mu))
        rates = jax.vmap(count.rate)(jnp.minimum(mu + (mu - count.null) * _BEYOND, count.end))
        return jnp.any(rates[1:] < rates[:-1] * (1 - 1e-9))


@jax.jit
def _wide_log_tails(count: Count, n: Value, mu: Value) -> Value:
    def means(count: Count, mu: Value, values: Value) -> Value:
        rule = count.rule._replace(nodes=values.reshape(-1, values.shape[-1]))
        points = rule.points(put(count.start, count.poi, mu))
        return positive(jax.vmap(lambda x: count.rates(x, count.data)[0])(points)).reshape(values.shape[:-1])

    assert count.panels is not None
    *fixed, n = lax.stop_gradient((count, mu, n))
    points, log_weights = count.panels.nodes(partial(means, *fixed), n)
    return jax.nn.logsumexp(log_tails(n, means(count, mu, points), may_be_many=True) + log_weights, axis=1)


def only_datum(data: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(data)])[0]


def whole(n: Value) -> Value:
    """A count of at most 2.5 is one of at most 2. Rounding must not turn 3 into 2."""
    return jnp.floor(lax.stop_gradient(n) * (1 + 1e-12) + 1e-9)


@compiled
def check(count: Count, mu: Array) -> Report:
    return count.report(mu, np.int32(0))


@compiled
def some_signal(count: Count) -> Array:
    """One that adds about an event."""
    return jnp.minimum(count.null + count.distance_for(1.0), count.end)
