"""Confidence levels from the tails that a calculator written outside the package gives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits.calculators.base import Report
from jaxlimits.calculators.custom import Formula
from jaxlimits.densities.asymptotic_levels import off_singularities
from jaxlimits.densities.levels import Domain, Level, domain_of
from jaxlimits.fitting.profile import Profile, signal_profile
from jaxlimits.model.failure import Failure
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import implicit
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.statistics.definitions import Statistic
from jaxlimits.tracing.backend import compiled, with_searches, xp
from jaxlimits.tracing.staging import Program
from jaxlimits.tracing.trees import Array, Value, safe_sqrt


class FormulaLevels(NamedTuple):
    domain: Domain
    tails: Program
    statistic: Statistic
    observed: Profile  # with a best fit that may go below the null value
    background: Minimum

    @property
    def start(self) -> Minimum:
        return self.observed.best

    @property
    def singular(self) -> Array:
        return xp.stack([self.domain.null, self.observed.best_value])

    def locate(self, s: Array, near: Minimum, careful: Value, wanted: Value) -> tuple[Minimum, Failure]:
        found = self.observed.fit_at(
            off_singularities(s, self.singular, self.domain.scale), near, careful, wanted
        )
        return found, Failure.of(found)

    def at(self, s: Value, fits: Minimum) -> Level:
        return _level(self, s, fits)


@compiled
def _level(levels: FormulaLevels, s: Array, found: Minimum) -> Level:
    profile, null = levels.observed, levels.domain.null
    s = off_singularities(s, levels.singular, levels.domain.scale)
    # Below the null value a level is continued with the statistic that has no bound.
    lowest = jnp.where(levels.statistic.bounded & (s >= null), null, profile.box.lower[profile.poi])
    best, bounds = (
        jnp.maximum(profile.best_value, lowest),
        jnp.stack([lowest, profile.box.upper[profile.poi]]),
    )
    offset = jnp.where(profile.best_value < lowest, profile.t(null, levels.background), 0.0)

    def logs(s: Value) -> tuple[Value, Value, Value]:
        root = jnp.sign(s - best) * safe_sqrt(profile.t(s, found) - offset)
        truth = implicit.location(profile.likelihood, profile.box.fix(profile.poi, s), found)
        (rest, clsb), (_, clb) = (levels.tails(root, s, x, bounds) for x in (truth, levels.background.x))
        return jnp.log(clsb), jnp.log(clb), rest

    return Level.of(logs, s)


@with_searches
def formula_levels(source: Formula, problem: Problem, statistic: Statistic) -> tuple[FormulaLevels, Report]:
    observed = signal_profile(problem, bounded=False)
    null = observed.null_fit
    levels = FormulaLevels(domain_of(problem, observed, null.x), source.tails, statistic, observed, null)
    return levels, Report(Failure.of(observed.best).then(Failure.of(null)), np.int32(0))
