"""Exact limits for one count. They are smooth in the model, so they have derivatives throughout."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.calculators.base import BANDS, Criterion, Limits, Report
from jaxlimits.calculators.exact.count import Count, some_signal, whole
from jaxlimits.calculators.sampling.calculator import precision_warnings
from jaxlimits.model.failure import Failure
from jaxlimits.numerics import implicit, tails
from jaxlimits.numerics.crossing import Effort, Outcome, Sample, find_crossing
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import compiled
from jaxlimits.tracing.trees import Array, Value, safe_sqrt

# The mean limit sums over this many counts. A wider distribution is sampled at even steps, which for
# a smooth one is just as exact.
_MEAN_POINTS, _MEAN_TAIL = 128, 1e-10
# With wide priors each limit costs more, and the steps grow towards the tails: for up to two, and for more.
_WIDE_MEAN_POINTS = 65, 33


def _search(criterion: Criterion, count: Count, item: tuple[Array, Array]) -> tuple[Array, Array]:
    """The limit for a count, if it is wanted, and how the search ended."""
    (n, wanted), log_clb = item, count.log_tails(item[0], count.null)[0]
    offset = jnp.where(criterion.ratio, log_clb, 0.0)

    def height(mu: Array) -> Array:
        return safe_sqrt(-2 * (count.log_tails(n, mu)[0] - offset)) - criterion.depth

    at_null = safe_sqrt(-2 * (log_clb - offset)) - criterion.depth
    background = count.mean(count.null)
    sigma = jnp.sqrt(n + 1 + (0.0 if count.panels is None else count.variance(count.null) - background))
    direction, scale = jnp.where(at_null > 0, -1.0, 1.0), count.distance_for(sigma)
    # An even power or a root does not take the rate below the background.
    is_empty = (direction < 0) & ~(count.mean(count.null - 1e-2 * scale) < background)

    def evaluate(distance: Array, _: Effort, memory: None) -> tuple[Sample, None]:
        mu = count.null + direction * distance
        value, slope = jax.jvp(height, (mu,), (np.float64(1),))
        return Sample(direction * value, slope, jnp.abs(value - at_null) > 1e-3), memory

    guess = count.distance_for(sigma * jnp.maximum(direction * (2 + (n - background) / sigma), 1.0))
    end = jnp.where(direction > 0, count.end - count.null, jnp.inf)
    distance, outcome, _ = find_crossing(evaluate, None, guess, scale, end, wanted & ~is_empty)
    return count.null + direction * jnp.where(outcome == Outcome.NEVER, jnp.inf, distance), outcome


def _residual(limits: Array, inputs: tuple[Count, Criterion, Array]) -> Array:
    count, criterion, counts = inputs
    return lax.map(lambda pair: count.log_p(pair[0], pair[1], criterion.ratio), (counts, limits)) - jnp.log(
        criterion.alpha
    )


def counts_for_mean(count: Count, low: Array, high: Array, bands: Array) -> tuple[Array, Array]:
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


def _mean(count: Count, counts: Array, used: Array, values: Array) -> tuple[Value, Value]:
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

    def extrapolated(step: int) -> Array:
        (fine, small), (coarse, large) = (a.reshape(-1, 2).sum(1) for a in cells(step)), cells(2 * step)
        return jnp.sum(fine + (fine - coarse) * small / jnp.maximum(large - small, 1.0))

    mean = (below[0] * values[0] + extrapolated(1)) / below[-1]
    is_exact = counts[-1] - counts[0] < len(counts)
    return mean, jnp.where(is_exact, 0.0, jnp.abs(extrapolated(1) - extrapolated(2)) / 4)


def mean_limit(count: Count, counts: Array, used: Array, limits: Array) -> tuple[Value, Value]:
    """`_mean`, for limits of which some may be infinite."""
    mean, error = _mean(count, counts, used, jnp.where(jnp.isinf(limits), 0.0, limits))
    return mean + jnp.sum(jnp.where(used & jnp.isinf(limits), limits, 0.0)), error


def marked_chances(criterion: Criterion) -> Array:
    """Of the five bands, the power threshold, and the two ends of the sum for the mean."""
    return jnp.append(
        jnp.exp(tails.log_cdf(BANDS)), jnp.stack([criterion.threshold_power, _MEAN_TAIL, 1 - _MEAN_TAIL])
    )


@compiled
def limits(count: Count, criterion: Criterion) -> tuple[Limits, Report]:
    marked, rough_marked = count.quantiles(marked_chances(criterion), count.null)
    spread, used = counts_for_mean(count, marked[6], marked[7], marked[:5])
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
    observed, expected, threshold = found[0], found[1:6], None if criterion.min_power is None else found[6]
    mean, mean_error = mean_limit(count, spread, used, jnp.maximum(found[7:], criterion.floor(threshold)))

    at = lax.stop_gradient(jnp.where(crossed, found, count.null)[:7])

    lost = (outcomes == Outcome.LOST) | ((outcomes == Outcome.EDGE) & (found > count.null))
    failure = Failure.when(jnp.any(lost), Status.SEARCH_FAILED, count.start)
    sizes = jnp.maximum(jnp.abs(jnp.append(at, mean) - count.null), jnp.abs(at[5] - at[3]))
    shown = errors.at[6].multiply(criterion.min_power is not None)
    warning_codes = precision_warnings(False, jnp.append(shown, mean_error), sizes)
    result = Limits(observed, expected, threshold, mean, errors[0], errors[1:6], errors[6])
    reached = jnp.where(jnp.isfinite(observed), jnp.maximum(observed, count.null), some_signal(count))
    return result, count.report(reached, warning_codes, failure)
