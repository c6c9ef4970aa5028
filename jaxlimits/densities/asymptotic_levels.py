"""Asymptotic confidence levels from a signed root r, with CL_s+b = Φ(−r).

The capped statistics would hold CL_s+b at ½ below the best fit, where δ would then be zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits.calculators.asymptotic.calculator import Asymptotic, asimov_profiles, observed_profile
from jaxlimits.calculators.asymptotic.formulae import log_levels, root_past_bound
from jaxlimits.calculators.asymptotic.validity import few_events_at
from jaxlimits.calculators.base import Report
from jaxlimits.densities.levels import Domain, Level, Levels, domain_of
from jaxlimits.fitting.minimise import minimise
from jaxlimits.fitting.profile import Profile
from jaxlimits.model.failure import Failure
from jaxlimits.model.problem import Problem, asimov_at
from jaxlimits.numerics import implicit, tails
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.search.terrain import Search
from jaxlimits.statistics.definitions import Form, Statistic
from jaxlimits.tracing.backend import compiled, detached, with_searches, xp
from jaxlimits.tracing.trees import Array, Value, safe_sqrt

Fits = tuple[Minimum, Minimum]


def _level(r: Array, span: Array) -> tuple[Array, Array, Array]:
    return *log_levels(r, span)[:2], jnp.exp(tails.log_cdf(r))


def off_singularities(s: Array, singular: Array, scale: Array) -> Array:
    """Such points are mended from their neighbours later; here they only have to be finite."""
    for point in singular:
        s = xp.where(xp.abs(s - point) < 1e-6 * scale, point + 1e-6 * scale, s)
    return s


class ProfileLevels(NamedTuple):
    """For the profile statistics and for Q, from the profiles of the data and of the Asimov data."""

    domain: Domain
    statistic: Statistic
    observed: Profile
    spread: Profile
    t_at_null: Value

    @property
    def start(self) -> Fits:
        return self.observed.best, self.spread.best

    @property
    def singular(self) -> Array:
        return detached(xp.stack([self.domain.null, self.observed.best_value]))

    def locate(self, s: Array, near: Fits, careful: Value, wanted: Value) -> tuple[Fits, Failure]:
        s = off_singularities(s, self.singular, self.domain.scale)
        data, asimov = (
            c.fit_at(s, n, careful, wanted) for c, n in zip((self.observed, self.spread), near, strict=True)
        )
        return (data, asimov), Failure.of(data).then(Failure.of(asimov))

    def at(self, s: Value, fits: Fits) -> Level:
        return _profile_level(self, s, fits)


@compiled
def _profile_level(levels: ProfileLevels, s: Array, fits: Fits) -> Level:
    observed, statistic, null = levels.observed, levels.statistic, levels.domain.null

    def logs(s: Value) -> tuple[Value, Value, Value]:
        t, span = observed.t(s, fits[0]), jnp.sign(s - null) * safe_sqrt(levels.spread.t(s, fits[1]))
        # For Q, and for q̃ with a best fit at the boundary, the statistic is linear in r.
        is_linear = statistic.bounded & (
            (observed.best_value <= null) | ((s > observed.best_value) & (t > span**2))
        )
        if statistic.form is not Form.PROFILE:
            t, is_linear = t - levels.t_at_null, True
        linear = root_past_bound(t, span)
        return _level(
            jnp.where(is_linear & (span != 0), linear, jnp.sign(s - observed.best_value) * safe_sqrt(t)), span
        )

    return Level.of(logs, s + detached(off_singularities(s, levels.singular, levels.domain.scale) - s))


class BestFitLevels(NamedTuple):
    """For R: its signed root is normal, about that of the Asimov data with the signal s."""

    domain: Domain
    observed: Profile
    root: Array  # of the observed data

    @property
    def start(self) -> Fits:
        return self.observed.best, self.observed.best

    @property
    def singular(self) -> Array:
        return xp.stack([self.domain.null, self.domain.null])

    def locate(self, s: Array, near: Fits, careful: Value, wanted: Value) -> tuple[Fits, Failure]:
        profile, null = self.observed, self.domain.null
        truth = profile.fit_at(
            off_singularities(s, self.singular, self.domain.scale), near[0], careful, wanted
        )
        asimov, starts = asimov_at(profile.likelihood, truth.x), xp.stack([near[1].x, truth.x, profile.start])
        tries = xp.where(wanted & truth.ok, 1 + careful, 0)
        box = profile.box.fix(profile.poi, null)
        terrain, effort = profile.terrain.beside(near[1]), Search.CAREFUL.value * careful
        without = minimise(asimov, box, starts, profile.poi, tries, terrain=terrain, effort=effort)
        return (truth, without), Failure.of(truth).then(Failure.of(without))

    def at(self, s: Value, fits: Fits) -> Level:
        return _best_fit_level(self, s, fits)


@compiled
def _best_fit_level(levels: BestFitLevels, s: Array, fits: Fits) -> Level:
    profile, null = levels.observed, levels.domain.null

    def logs(s: Value) -> tuple[Value, Value, Value]:
        truth = implicit.location(profile.likelihood, profile.box.fix(profile.poi, s), fits[0])
        asimov = asimov_at(profile.likelihood, truth)
        t = 2 * (
            implicit.depth(asimov, profile.box.fix(profile.poi, null), fits[1]) - asimov.evaluate(truth)[0]
        )
        span = jnp.sign(s - null) * safe_sqrt(t)
        return _level(span - levels.root, span)

    return Level.of(logs, s + detached(off_singularities(s, levels.singular, levels.domain.scale) - s))


@with_searches
def asymptotic_levels(settings: Asymptotic, problem: Problem, statistic: Statistic) -> tuple[Levels, Report]:
    observed = observed_profile(problem, statistic)
    spread = asimov_profiles(settings, problem, observed)[0]
    background, failure = spread.profile.best.x, Failure.of(observed.best).then(spread.report.failure)
    failure = failure.at(observed.best.x).at(background, held=problem.poi)
    domain, t_at_null = domain_of(problem, observed, background), np.float64(0)
    few = few_events_at(problem, spread.profile, domain.best + 2 * domain.scale)
    warning_codes = spread.report.warning_codes | few
    if statistic.form is not Form.PROFILE:
        null = observed.walk_to(problem.null)
        t_at_null, failure = observed.t(problem.null, null), failure.then(Failure.of(null))
    if statistic.form is Form.BEST_FIT:
        root = xp.sign(observed.best_value - problem.null) * safe_sqrt(t_at_null)
        return BestFitLevels(domain, observed, root), Report(failure, warning_codes)
    return ProfileLevels(domain, statistic, observed, spread.profile, t_at_null), Report(
        failure, warning_codes
    )
