"""The standard deviation σ of the fitted signal, as a profile of its own.

That profile's statistic is ((μ − μ′)/σ)². For Asimov data it defines σ anew at each μ. For a σ
from a Hessian it is a parabola, so the same searches serve both.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.calculators.base import Report
from jaxlimits.fitting.covariance import covariance_at, forces_of_asimov, forces_of_fit
from jaxlimits.fitting.profile import Profile, profile_about, signal_box
from jaxlimits.model.failure import Failure, warning_if
from jaxlimits.model.problem import Problem, asimov_at, counts_at
from jaxlimits.numerics import implicit
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.objective import Box, Expansion, Penalty, Walls, expand_by_autodiff
from jaxlimits.numerics.poisson_tails import window
from jaxlimits.numerics.status import Status
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import detached, xp
from jaxlimits.tracing.trees import Array, Value, put

# Of effective events. docs/asymptotics.md gives the measure and the reason for this value.
ENOUGH_EVENTS = 8.0
# A limit needs several times the outcomes of its median signal.
_FEW_OUTCOMES = 3e5


class AsimovProfile(NamedTuple):
    profile: Profile
    report: Report


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Parabola:
    centre: Array
    precision: Array
    wall_count, floor_count, has_flat_spots = 0, 0, False

    def evaluate(self, x: Array) -> tuple[Array, Walls]:
        return 0.5 * jnp.sum(((x - self.centre) * self.precision) ** 2), Walls(
            jnp.zeros(0), jnp.zeros(0, bool)
        )

    def expand(self, x: Array, penalty: Penalty) -> Expansion:
        return expand_by_autodiff(self, x, penalty)

    def minimum(self, box: Box, probe: Value) -> Minimum:
        x, precision, none = box.clip(self.centre), self.precision[probe], np.zeros(0)
        pull, is_probe = (x - self.centre)[probe] * precision, np.arange(len(x)) == probe
        pinned, value = (x <= box.lower) | (x >= box.upper), pull**2 / 2
        shape = {"slope": pull * precision, "curvature": precision**2, "unit": 1 / precision}
        return Minimum.of(x, is_probe, pinned, Penalty(none, none, 1.0), value=value, relaxed=value, **shape)


def _from_hessian(problem: Problem, profile: Profile, x: Array, forces: Array, truth: Array) -> AsimovProfile:
    poi, box = problem.poi, signal_box(problem, bounded=True)
    # The formulae need the σ of a parabola, so the signal's own bounds must not make its error one-sided.
    unbounded = Box(put(box.lower, poi, -np.inf), put(box.upper, poi, np.inf))
    covariance = covariance_at(profile.likelihood, unbounded, x, forces, np.arange(len(x)) == poi)
    sigma = covariance.errors[poi]
    # At the start of a root or of a higher power, the Hessian is a number that means nothing.
    curved = (sigma > 0) & (sigma < np.inf) & ~covariance.is_one_sided[poi] & (profile.best.power == 0)
    centre = put(detached(x), poi, truth)
    parabola = _Parabola(centre, put(np.zeros(len(x)), poi, 1 / xp.where(curved, sigma, 1.0)))
    along = Box(put(centre, poi, box.lower[poi]), put(centre, poi, box.upper[poi]))
    profile = profile_about(parabola, along, poi, centre, problem.terrain)  # type: ignore[arg-type]
    return AsimovProfile(
        profile, Report(Failure.when(~curved, Status.NO_CURVATURE, detached(x)), np.int32(0))
    )


def from_observed_hessian(problem: Problem, observed: Profile, truth: Array) -> AsimovProfile:
    """For a model without Asimov data: σ from the Hessian at the best fit."""
    x = implicit.location(observed.likelihood, observed.box, observed.best)
    return _from_hessian(problem, observed, x, forces_of_fit(observed.likelihood, observed.best, x), truth)


def from_fisher_matrix(problem: Problem, x: Array) -> AsimovProfile:
    profile = from_asimov_data(problem, x).profile
    forces = forces_of_asimov(profile.likelihood, problem.box, x, problem.poi)
    return _from_hessian(problem, profile, x, forces, x[problem.poi])


def from_asimov_data(problem: Problem, x: Array) -> AsimovProfile:
    box = signal_box(problem, bounded=True)
    profile = profile_about(asimov_at(problem.likelihood, x), box, problem.poi, x, problem.terrain)
    # The data are made for their fit to end at x. If it does not, the model's `expected` is off.
    offset = xp.abs(profile.best_value - detached(x)[problem.poi]) / profile.reach(1.0)
    report = Report(Failure.of(profile.best), warning_if(offset > 0.01, WarningCode.BIASED_ASIMOV))
    return AsimovProfile(profile._replace(start=problem.start), report)


def few_events(problem: Problem, x: Array, mu: Array) -> Value:
    """A warning if the bins that tell the signal `mu` from none hold few events, at the parameters `x`."""
    problem, x, mu = detached((problem, x, mu))
    if not problem.likelihood.wall_count:
        return np.int32(0)
    background, total = (
        xp.maximum(counts_at(problem.likelihood, put(x, problem.poi, value))[1], 1e-30)
        for value in (problem.null, mu)
    )
    excess = total / background - 1
    weight = background * xp.where(xp.abs(excess) < 1e-4, excess**2 / 2, excess - xp.log(total / background))
    weight = weight / xp.sum(weight)
    events = 1 / xp.sum(weight**2 / (background + xp.minimum(xp.abs(total - background), 1.0)))
    is_few, can_sum = events < ENOUGH_EVENTS, _can_sum(problem, total)
    return warning_if(is_few & can_sum, WarningCode.FEW_COUNTS) | warning_if(
        is_few & ~can_sum, WarningCode.FEW_EVENTS
    )


def _can_sum(problem: Problem, rates: Array) -> Value:
    """Whether the data are so few Poisson counts that `Exact` can sum over their outcomes."""
    if problem.data_size != len(rates):
        return np.False_
    low, high = window(rates, 1e-13)
    return (xp.sum(problem.is_nuisance) <= 3) & (xp.prod(high - low + 1) < _FEW_OUTCOMES)
