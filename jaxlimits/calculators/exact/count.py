"""Exact results for one count, with the count itself as the statistic: the textbook sums.

They are smooth in the model, so unlike sums over several counts they have derivatives throughout.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.calculators.base import BANDS, Criterion, Discovery, Limits, Report, Test
from jaxlimits.calculators.exact.outcomes import mixture_at
from jaxlimits.calculators.exact.panels import Panels
from jaxlimits.calculators.sampling.calculator import precision_warnings
from jaxlimits.calculators.sampling.population import Share
from jaxlimits.likelihood.failure import Failure
from jaxlimits.likelihood.priors import Rule
from jaxlimits.likelihood.staging import Program
from jaxlimits.numerics import implicit, poisson, tails
from jaxlimits.numerics.backend import compiled, detached, select, take, xp
from jaxlimits.numerics.crossing import Effort, Outcome, Sample, find_crossing
from jaxlimits.numerics.poisson_tails import LEAST_RATE, log_tails, positive
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.trees import Value, put, safe_sqrt

# The mean limit sums over this many counts. A wider distribution is sampled at even steps, which for
# a smooth one is just as exact.
_MEAN_POINTS, _MEAN_TAIL = 128, 1e-10
_LARGEST = 2.0**52
# With wide priors each limit costs more, and the steps grow towards the tails: for up to two, and for more.
_WIDE_MEAN_POINTS = 65, 33
# Fixed nodes for each Poisson width in the priors' σ: enough, and so few that two rules can agree by chance.
_PLENTY, _SCARCE = 20, 4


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

    @property
    def has_priors(self) -> bool:
        return len(self.rule.coordinates) > 0

    @property
    def observed(self) -> Value:
        return _only(self.data)

    def mixture(self, mu: Value) -> tuple[Value, Value]:
        rates, log_weights = mixture_at(self.rates, self.rule, put(self.start, self.poi, mu), self.data)
        return rates[:, 0], log_weights

    def mean(self, mu: Value) -> Value:
        rates, log_weights = self.mixture(mu)
        return jnp.sum(rates * jnp.exp(log_weights))

    def variance(self, mu: Value) -> Value:
        """Of the count."""
        rates, log_weights = self.mixture(mu)
        mean = self.mean(mu)
        return mean + jnp.sum((rates - mean) ** 2 * jnp.exp(log_weights))

    def log_chances(self, counts: Value, mu: Value) -> Value:
        """ln P(N = n) for each of `counts`, by the fixed nodes."""
        rates, log_weights = self.mixture(mu)
        return jax.nn.logsumexp(poisson.log_probability(counts[:, None], rates) + log_weights, axis=1)

    def log_tails(self, n: Value, mu: Value) -> Value:
        """ln P(N ≤ n) and ln P(N > n)."""
        if self.panels is not None:
            return _wide_log_tails(self, n, mu)
        rates, log_weights = self.mixture(mu)
        return jax.nn.logsumexp(log_tails(n, rates) + log_weights, axis=1)

    def is_resolved(self, mu: Value | None = None) -> Value:
        """Whether the fixed nodes are close enough for Poisson steps, up to the signal `mu`.

        By default that is about the highest limit that the observed count or a band can have.
        """
        count, mu = detached((self, mu))
        far = xp.minimum(count.null + 1, count.end) if mu is None else mu
        (rates, later), (rough, rough_later) = (
            [
                mixture_at(count.rates, rule, put(count.start, count.poi, at), count.data)[0][:, 0]
                for at in (count.null, far)
            ]
            for rule in (count.rule, count.coarse)
        )
        weights, reach = xp.exp(count.rule.log_weights), 1.0

        def spread(rates: Value) -> Value:
            return xp.sqrt(weights @ (rates - weights @ rates) ** 2)

        top = xp.maximum(sum(map(xp.sum, jax.tree.leaves(count.data))), weights @ rates + 2 * spread(rates))
        top += 2 * xp.sqrt(top + 1)
        if mu is None:
            order = xp.argsort(needed := (top - rates) / xp.maximum(later - rates, 1e-100))
            reach = needed[order[xp.argmax(xp.cumsum(weights[order]) > 0.975)]]

        def chances(rule: Rule, rates: Value, later: Value) -> Value:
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

    def log_p(self, n: Value, mu: Value, ratio: Value) -> Value:
        log_clsb, log_clb = self.log_levels(n, mu)
        return log_clsb - jnp.where(ratio, log_clb, 0.0)

    def log_levels(self, n: Value, mu: Value) -> Value:
        """ln CL_s+b and ln CL_b."""
        return lax.map(lambda at: self.log_tails(n, at)[0], jnp.stack([mu, self.null]))

    def quantile(self, chance: Value, mu: Value) -> Value:
        """The least count whose distribution function reaches `chance`."""
        fixed, chance, mu = lax.stop_gradient((self, chance, mu))
        if fixed.panels is None:
            return first_count(lambda n: ~(fixed.log_tails(n, mu)[0] < jnp.log(chance)))

        def pull(logs: Value) -> Value:
            """About linear in the count."""
            return jnp.diff(safe_sqrt(-2 * logs))[0]

        # A flat prior can give the chance exactly, up to rounding.
        aim, sigma = pull(jnp.log(jnp.stack([chance, 1 - chance]))) - 1e-12, jnp.sqrt(fixed.variance(mu))
        return _rising_count(
            lambda n: pull(fixed.log_tails(n, mu)) - aim, fixed.mean(mu) + sigma * aim, sigma
        )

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

    def quantiles(self, chances: Value, mu: Value) -> tuple[Value, Value]:
        """The counts at `chances`, and those that the coarser quadrature gives."""
        return self.both(lambda count, chance: count.quantile(chance, mu), chances, chances)

    def checked(
        self, function: Callable[["Count", Value], Value], counts: Value, others: Value
    ) -> tuple[Value, Value]:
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
        return Report(failure, warning_codes)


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


def _rising_count(height: Callable[[Value], Value], guess: Value, run: Value) -> Value:
    """`first_count` of height ≥ 0 in fewer steps, by secants. The height rises by about one over `run`."""

    def narrow(state: tuple[Value, ...]) -> tuple[Value, ...]:
        low, high, n, last, last_value, turn = state
        value = height(n)
        found = ~(value < 0) | (n > _LARGEST)
        low, high = jnp.where(found, low, n), jnp.where(found, n, high)
        secant = n - value * jnp.where(turn == 0, run, (n - last) / (value - last_value))
        is_trusted = (low <= secant) & (secant <= jnp.minimum(high, 4 * (n + run))) & (turn < 12)
        halfway = jnp.where(high < jnp.inf, jnp.floor((low + high) / 2), 2 * low + 2)
        return (
            low,
            high,
            jnp.where(is_trusted, jnp.clip(jnp.ceil(secant), low + 1, high - 1), halfway),
            n,
            value,
            turn + 1,
        )

    first = jnp.where(guess > 0, jnp.round(jnp.minimum(guess, _LARGEST)), 0.0)
    start = np.float64(-1), np.float64(np.inf), first, first, first, np.int32(0)
    return lax.while_loop(lambda state: state[1] - state[0] > 1, narrow, start)[1]


def whole(n: Value) -> Value:
    """A count of at most 2.5 is one of at most 2. Rounding must not turn 3 into 2."""
    return jnp.floor(lax.stop_gradient(n) * (1 + 1e-12) + 1e-9)


@compiled
def test(count: Count, mu: Value) -> tuple[Test, Report]:
    bands = count.quantiles(jnp.exp(tails.log_cdf(BANDS)), count.null)
    counts, rough_counts = (jnp.append(whole(count.observed), n) for n in bands)

    def logs(count: Count, n: Value) -> Value:
        log_clsb, log_clb = count.log_levels(n, mu)
        return jnp.stack([log_clsb - log_clb, log_clsb, log_clb])

    found, relative = count.checked(logs, counts, rough_counts)
    no = np.zeros(len(BANDS), bool)
    (log_cls, log_clsb, log_clb), (cls, clsb, clb) = found[0], _error_of(found[0], relative[0])
    result = Test(
        count.observed, log_cls, log_clsb, log_clb, found[1:, 0], None, cls, clsb, clb, np.False_, no
    )
    # A band far below any level in use need not have all its digits.
    worst = jnp.maximum(jnp.max(relative[0]), jnp.max(relative[1:, 0], where=found[1:, 0] > -20, initial=0.0))
    return result, count.report(mu, precision_warnings(False, worst, 1.0))


def _error_of(log_p: Value, log_error: Value) -> Value:
    log_p = lax.stop_gradient(log_p)
    return jnp.exp(jnp.minimum(log_p + log_error, 0.0)) * -jnp.expm1(-log_error)


@compiled
def discovery(count: Count, mu: Value) -> tuple[Discovery, Report]:
    def log_p(count: Count, n: Value) -> Value:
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


def _search(criterion: Criterion, count: Count, item: tuple[Value, Value]) -> tuple[Value, Value]:
    """The limit for a count, if it is wanted, and how the search ended."""
    (n, wanted), log_clb = item, count.log_tails(item[0], count.null)[0]
    offset = jnp.where(criterion.ratio, log_clb, 0.0)

    def height(mu: Value) -> Value:
        return safe_sqrt(-2 * (count.log_tails(n, mu)[0] - offset)) - criterion.depth

    at_null = safe_sqrt(-2 * (log_clb - offset)) - criterion.depth
    background, slope = jax.jvp(count.mean, (count.null,), (np.float64(1),))
    sigma = jnp.sqrt(n + 1 + (0.0 if count.panels is None else count.variance(count.null) - background))
    direction, scale = jnp.where(at_null > 0, -1.0, 1.0), sigma / slope
    scale = jnp.where((scale > 0) & (scale < jnp.inf), scale, 1.0)

    def evaluate(distance: Value, _: Effort, memory: None) -> tuple[Sample, None]:
        mu = count.null + direction * distance
        value, slope = jax.jvp(height, (mu,), (np.float64(1),))
        return Sample(direction * value, slope, jnp.abs(value - at_null) > 1e-3), memory

    guess = scale * jnp.maximum(direction * (2 + (n - background) / sigma), 1.0)
    end = jnp.where(direction > 0, count.end - count.null, jnp.inf)
    distance, outcome, _ = find_crossing(evaluate, None, guess, scale, end, wanted)
    return count.null + direction * jnp.where(outcome == Outcome.NEVER, jnp.inf, distance), outcome


def _residual(limits: Value, inputs: tuple[Count, Criterion, Value]) -> Value:
    count, criterion, counts = inputs
    return lax.map(lambda pair: count.log_p(pair[0], pair[1], criterion.ratio), (counts, limits)) - jnp.log(
        criterion.alpha
    )


def _counts_for_mean(count: Count, low: Value, high: Value, bands: Value) -> tuple[Value, Value]:
    """Counts that stand for all from `low` to `high`, and which of them are used."""
    if count.panels is None:
        stride = 2 * jnp.ceil(((high - low + 1) / _MEAN_POINTS - 1) / 2) + 1
        counts = low + (stride - 1) / 2 + stride * np.arange(_MEAN_POINTS)
        return counts, counts - stride / 2 <= high
    sigma, steps = (
        (bands[3] - bands[1] + 1) / 2,
        np.arange(_WIDE_MEAN_POINTS[len(count.rule.coordinates) > 2]),
    )
    first, last = jnp.arcsinh((jnp.stack([low, high]) - bands[2]) / sigma)
    stretched = jnp.round(bands[2] + sigma * jnp.sinh(first + (last - first) * steps / steps[-1]))
    counts = jnp.clip(stretched, low + steps, high - steps[::-1])
    counts = jnp.where(high - low < len(steps), low + steps, counts)
    return counts, counts <= high


def _mean(count: Count, counts: Value, used: Value, values: Value) -> tuple[Value, Value]:
    """The mean without signal of a smooth function with `values` at `counts`, and its error."""
    if count.panels is None:
        logs = count.log_chances(counts, count.null)
        return jnp.sum(jax.nn.softmax(logs, where=used) * values), np.float64(0)
    below = jnp.exp(lax.map(lambda n: count.log_tails(n, count.null)[0], counts))

    def cells(step: int) -> tuple[Value, Value]:
        """The sum over each by the trapezoid rule, and what its error is in proportion to."""
        widths, ends = jnp.diff(counts[::step]), values[::step]
        middles = ends[1:] - jnp.diff(ends) * (widths - 1) / (2 * jnp.maximum(widths, 1.0))
        return jnp.diff(below[::step]) * middles, widths**3 - widths

    def extrapolated(step: int) -> Value:
        (fine, small), (coarse, large) = (a.reshape(-1, 2).sum(1) for a in cells(step)), cells(2 * step)
        return jnp.sum(fine + (fine - coarse) * small / jnp.maximum(large - small, 1.0))

    mean = (below[0] * values[0] + extrapolated(1)) / below[-1]
    is_exact = counts[-1] - counts[0] < len(counts)
    return mean, jnp.where(is_exact, 0.0, jnp.abs(extrapolated(1) - extrapolated(2)) / 4)


@compiled
def limits(count: Count, criterion: Criterion) -> tuple[Limits, Report]:
    least = jnp.maximum(criterion.alpha, 0.0 if criterion.min_power is None else criterion.min_power)
    chances = jnp.concatenate([jnp.exp(tails.log_cdf(BANDS)), jnp.stack([least, _MEAN_TAIL, 1 - _MEAN_TAIL])])
    marked, rough_marked = count.quantiles(chances, count.null)
    spread, used = _counts_for_mean(count, marked[6], marked[7], marked[:5])
    counts = jnp.concatenate([whole(count.observed)[None], marked[:6], spread])
    wanted = jnp.append(np.ones(7, bool), used)

    again = jnp.concatenate([counts[:7], counts[:1], rough_marked[:6]]), np.ones(14, bool)
    fixed, search = lax.stop_gradient(count), partial(_search, lax.stop_gradient(criterion))
    (found, outcomes), (rough, _) = fixed.both(search, (counts, wanted), again)
    distances = jnp.nan_to_num(jnp.abs(found[:7] - fixed.null), posinf=0.0)
    errors = count.error(found[:7], rough, jnp.maximum(distances, distances[3]) * jnp.isfinite(found[:7]))
    crossed = outcomes == Outcome.CROSSED
    inputs = count, criterion, jnp.where(crossed, counts, 0.0)
    found = jnp.where(crossed, implicit.root(_residual, jnp.where(crossed, found, count.null), inputs), found)
    observed, expected, threshold, others = found[0], found[1:6], found[6], found[7:]

    if criterion.min_power is not None:
        others = jnp.where(criterion.constrains, jnp.maximum(others, threshold), others)
    mean, mean_error = _mean(count, spread, used, jnp.where(jnp.isinf(others), 0.0, others))
    mean += jnp.sum(jnp.where(used & jnp.isinf(others), others, 0.0))

    at = lax.stop_gradient(jnp.where(crossed, found, count.null)[:7])

    lost = (outcomes == Outcome.LOST) | ((outcomes == Outcome.EDGE) & (found > count.null))
    failure = Failure.when(jnp.any(lost), Status.SEARCH_FAILED, count.start)
    sizes = jnp.maximum(jnp.abs(jnp.append(at, mean) - count.null), jnp.abs(at[5] - at[3]))
    shown = errors.at[6].multiply(criterion.min_power is not None)
    warning_codes = precision_warnings(False, jnp.append(shown, mean_error), sizes)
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
    return result, count.report(reached, warning_codes, failure)


def most_excluding(count: Count, criterion: Criterion, mu: Value) -> Value:
    """The greatest count that excludes `mu`, or −1."""
    count, criterion, mu = lax.stop_gradient((count, criterion, mu))
    n = first_count(lambda n: ~(count.log_p(n, mu, criterion.ratio) < jnp.log(criterion.alpha))) - 1
    if criterion.min_power is None:
        return n
    return jnp.where(criterion.constrains & (n < count.quantile(criterion.min_power, count.null)), -1.0, n)


@compiled
def power(count: Count, criterion: Criterion, mu: Value) -> tuple[Share, Report]:
    def chance(count: Count, n: Value) -> Value:
        return jnp.where(n < 0, 0.0, jnp.exp(count.log_tails(jnp.maximum(n, 0.0), count.null)[0]))

    def at(mu: Value) -> Share:
        counts = count.both(lambda count, mu: most_excluding(count, criterion, mu), mu[None], mu[None])
        value, error = count.checked(chance, *counts)
        return Share(value[0], error[0])

    share = lax.map(at, mu)
    return share, count.report(jnp.max(mu), precision_warnings(False, share.error, 1.0))


@compiled
def margins(shared: tuple[Count, Criterion, Value], rows: Any, _: Value) -> Value:
    """Positive for the data sets in `rows` that exclude the signal."""
    return most_excluding(*shared) + 0.5 - whole(jax.vmap(_only)(rows))


@compiled
def check(count: Count, mu: Value) -> Report:
    return count.report(mu, np.int32(0))
