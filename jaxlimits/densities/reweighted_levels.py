"""Confidence levels from one fixed set of toys or outcomes, whose weights follow the signal.

That is complete for R. The other statistics depend on the signal, so data sets also cross the
threshold as it moves. Their distance from it is found at a few signals, the *knots*, and
interpolated; and the threshold is blurred a little, which makes each crossing smooth. The error of a level
includes the effect of that. Each hypothesis that was drawn from has the probability one, which serves as a
control variate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.calculators.base import Report
from jaxlimits.calculators.sampling.calculator import few_toys, report_of
from jaxlimits.calculators.sampling.hypotheses import Hypotheses
from jaxlimits.calculators.sampling.source import DataSource, Reweightable
from jaxlimits.densities.levels import Domain, Level, domain_of
from jaxlimits.fitting.bands import signals_at
from jaxlimits.fitting.profile import Profile
from jaxlimits.model.failure import Failure
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import implicit
from jaxlimits.numerics.interpolation import Nodes
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.status import Status
from jaxlimits.statistics.definitions import TIE, Form, Statistic
from jaxlimits.tracing.backend import compiled, each, staged, xp
from jaxlimits.tracing.trees import Array, put, safe_sqrt

KNOTS = 12
# In standard deviations of the statistic. The bias of a level goes as its square.
_BLUR = 0.03
# The knots reach up to where the data's profile has risen by this many σ.
_REACH = 4.5


class ReweightedLevels(NamedTuple):
    domain: Domain
    observed: Profile
    averaged: Array
    members: Reweightable
    knots: Array
    distances: Array  # [knots or 1, members], in units of the blur; NaN after a failed fit
    background: Array  # the members' weights without signal
    singular: None = None

    @property
    def start(self) -> Minimum:
        return self.observed.best

    def locate(self, s: Array, near: Minimum, careful: Array, wanted: Array) -> tuple[Minimum, Failure]:
        found = self.observed.fit_at(s, near, careful, wanted)
        return found, Failure.of(found)

    def at(self, s: Array, fits: Minimum) -> Level:
        return _level(self, s, fits)


def _chance(inside: Array, outside: Array) -> Array:
    """Far from the knots the weights no longer sum to one. It is then the larger side that is short."""
    return inside + (1 - inside - outside) * inside**2 / (inside**2 + outside**2)


@compiled
def _level(levels: ReweightedLevels, s: Array, found: Minimum) -> Level:
    profile, members, knots = levels.observed, levels.members, levels.knots
    valid = ~jnp.any(jnp.isnan(levels.distances), axis=0)
    table = jnp.where(valid, levels.distances, 0.0)

    def terms(s: Array) -> tuple[Array, Array]:
        """[signal or background, inside or outside the tail, member]; and the same without the blur."""
        truth = implicit.location(profile.likelihood, profile.box.fix(profile.poi, s), found)
        weights = jnp.stack(
            [members.weights(jnp.where(levels.averaged, profile.start, truth)), levels.background]
        )
        held = jnp.where(s < knots[0], knots[0], jnp.where(s > knots[-1], knots[-1], s))
        distance = table[0] if len(table) == 1 else Nodes(knots, len(knots)).weights(held) @ table
        sides = jnp.stack([distance, -distance])
        weights = jnp.where(valid, weights, 0.0)[:, None]
        return weights * jax.scipy.special.ndtr(sides), jnp.sum(weights * (sides > 0), axis=-1)

    def logs(sums: Array) -> Array:
        return jnp.log(_chance(sums[:, 0], sums[:, 1]))

    def summary(sums: Array, slopes: Array) -> Array:
        """CL_s+b, CLs, δ and φ, each over the present CL_s+b or CLs."""
        value, slope = jax.jvp(logs, (sums,), (slopes,))
        pairs = jnp.stack([value[0], value[0] - value[1]]), jnp.stack([slope[0], slope[0] - slope[1]])
        relative = jnp.exp(pairs[0] - jax.lax.stop_gradient(pairs[0]))
        return jnp.concatenate([relative, relative * pairs[1]])

    (parts, sharp), (changes, _) = jax.jvp(terms, (s,), (jnp.ones_like(s),))
    sums, slopes = jnp.sum(parts, axis=-1), jnp.sum(changes, axis=-1)
    (log_clsb, log_clb), (clsb_slope, clb_slope) = jax.jvp(logs, (sums,), (slopes,))
    by_sums, by_slopes = jax.jacfwd(summary, (0, 1))(sums, slopes)
    influence = jnp.einsum("qhs,hsm->qm", by_sums, parts) + jnp.einsum("qhs,hsm->qm", by_slopes, changes)
    blurring = jnp.expm1(logs(sharp) - logs(sums))
    errors = jnp.hypot(
        members.errors(influence), jnp.stack([blurring[0], blurring[0] - blurring[1], 0.0, 0.0])
    )
    smaller = jnp.where(sums[0, 0] < sums[0, 1], parts[0, 0], parts[0, 1])
    effective = jnp.minimum(members.effective_size(smaller), members.effective_size(parts[1, 0]))
    rest = _chance(sums[0, 1], sums[0, 0])
    return Level(log_clsb, log_clsb - log_clb, clsb_slope, clsb_slope - clb_slope, rest, errors, effective)


def _knots(fits: Hypotheses, domain: Domain) -> Array:
    """Evenly spaced in the root of the signal, as suits a count."""
    far = signals_at(fits.observed, domain.best, np.array([_REACH]))[0][0]
    reach = xp.where(far < np.inf, far - domain.best, 4 * _REACH * domain.scale)
    lowest = xp.maximum(domain.lowest, xp.minimum(fits.best[fits.problem.poi], domain.best) - 0.9 * reach)
    highest = xp.minimum(domain.best + reach, domain.highest)
    roots = xp.linspace(xp.sqrt(0.1 * reach), xp.sqrt(highest - lowest + 0.1 * reach), KNOTS)
    knots, gap = xp.clip(lowest + roots**2 - roots[0] ** 2, lowest, highest), 1e-3 * reach
    # At the null value all data sets tie.
    return xp.where(xp.abs(knots - domain.null) < gap, domain.null + gap, knots)


def _distances(values: Array, weights: Array, statistic: Statistic) -> Array:
    """From the observed statistic, which comes first, in units of the blur. Ties are well inside the tail."""
    is_tied = (values == values[0]) | (xp.abs(values - values[0]) <= TIE)
    if statistic.form is Form.BEST_FIT:
        return xp.where(xp.isnan(values), np.nan, xp.where(is_tied | (values > values[0]), 40.0, -40.0))
    if statistic.form is Form.PROFILE:
        values = xp.sign(values) * xp.sqrt(xp.abs(values))
    usable = xp.isfinite(values) & (weights > 0)
    weights, kept = (
        xp.where(usable, weights, 0.0) / xp.sum(xp.where(usable, weights, 0.0)),
        xp.where(usable, values, 0.0),
    )
    spread = safe_sqrt(xp.sum(weights * (kept - xp.sum(weights * kept)) ** 2))
    return xp.where(is_tied, 10.0, xp.clip((values - values[0]) / (_BLUR * spread), -5 / _BLUR, 5 / _BLUR))


@compiled
def _weights(members: Reweightable, truth: Array) -> Array:
    return members.weights(truth)


@staged
def reweighted_levels(
    source: DataSource, problem: Problem, statistic: Statistic
) -> tuple[ReweightedLevels, Report]:
    fits = Hypotheses.of(problem, source, with_best_fit=True)
    background = xp.where(source.averaged, problem.start, fits.background)
    domain = domain_of(problem, fits.observed, background)
    knots = _knots(fits, domain)
    truths, failures = each(fits.at, knots)
    pool = xp.vstack([truths[:, 0], background])
    members, evaluate, status = source.reweightable(fits.problem, statistic, pool)
    # The spread is taken where the observed data are typical.
    weights = _weights(
        members, put(truths[0, 2], problem.poi, xp.maximum(domain.best, domain.null + domain.scale))
    )
    tested = truths[-1:] if statistic.form is Form.BEST_FIT else truths
    distances = each(lambda truths: _distances(evaluate(truths), weights, statistic), tested)
    is_lost = xp.any(xp.isnan(distances), axis=0)
    levels = ReweightedLevels(
        domain, fits.observed, source.averaged, members, knots, distances, _weights(members, background)
    )
    failed, too_many = members.losses(is_lost, weights)
    above_null = failures._replace(status=failures.status * (knots > domain.null))
    failure = fits.failure.then(
        Failure.among(above_null),
        Failure(status, background, np.int32(0)),
        Failure.when(too_many | is_lost[0], Status.TOO_MANY_FAILURES, background),
    )
    return levels, report_of(source.is_random, fits.deciding(failure, truths[:, 0]), failed, few_toys(source))
