"""The standard deviation σ of the fitted signal, as a profile of its own.

That profile's statistic is ((μ − μ′)/σ)². For Asimov data it defines σ anew at each μ. For a σ
from a Hessian it is a parabola, so the same searches serve both.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.calculators.asymptotic.validity import parabola_ratio, unlike_parabola
from jaxlimits.calculators.base import Report
from jaxlimits.fitting.covariance import covariance_at, forces_of_asimov, forces_of_fit
from jaxlimits.fitting.profile import Profile, profile_about, signal_box
from jaxlimits.model.failure import Failure, warning_if
from jaxlimits.model.problem import Problem, asimov_at
from jaxlimits.numerics import implicit
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.objective import Box, Expansion, Penalty, Walls, expand_by_autodiff
from jaxlimits.numerics.status import Status
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import detached, xp
from jaxlimits.tracing.trees import Array, Value, put

# Beyond this factor between √t and that of the Hessian's parabola, σ means nothing.
_NO_PARABOLA = 1.6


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


def parabola_report(observed: Profile, parabola: Profile, found: Minimum) -> Report:
    """Whether the profile of the data follows the Hessian's `parabola` as far as the fit `found`."""
    ratio = parabola_ratio(observed, parabola.best.unit, found)
    is_unlike = (ratio > _NO_PARABOLA) | (ratio < 1 / _NO_PARABOLA)
    return Report(Failure.when(is_unlike, Status.NO_CURVATURE, found.x), unlike_parabola(ratio))


def from_observed_hessian(problem: Problem, observed: Profile, truth: Array) -> AsimovProfile:
    """For a model without Asimov data: σ from the Hessian at the best fit, which is checked 2σ above that."""
    x = implicit.location(observed.likelihood, observed.box, observed.best)
    forces = forces_of_fit(observed.likelihood, observed.best, x)
    parabola, report = _from_hessian(problem, observed, x, forces, truth)
    above = xp.minimum(observed.best_value + 2 * parabola.best.unit, observed.box.upper[observed.poi])
    found = observed.fit_at(above, observed.best, np.False_, report.failure.status == Status.OK)
    return AsimovProfile(parabola, report.then(parabola_report(observed, parabola, found)))


def from_fisher_matrix(problem: Problem, x: Array) -> AsimovProfile:
    profile = from_asimov_data(problem, x).profile
    forces = forces_of_asimov(profile.likelihood, problem.box, x, problem.poi)
    return _from_hessian(problem, profile, x, forces, x[problem.poi])


def from_asimov_data(problem: Problem, x: Array) -> AsimovProfile:
    box = signal_box(problem, bounded=True)
    profile = profile_about(asimov_at(problem.likelihood, x), box, problem.poi, x, problem.terrain)
    # The data are made for their fit to end at x. If it does not, the model's `expected` is off.
    offset = xp.abs(profile.best_value - detached(x)[problem.poi]) / profile.reach(1.0)
    # With penalties, another choice may fit them better.
    has_same_choices = xp.all(
        xp.array([profile.best.x[at] == x[at] for at, _ in problem.terrain.choices], bool)
    )
    report = Report(
        Failure.of(profile.best), warning_if((offset > 0.01) & has_same_choices, WarningCode.BIASED_ASIMOV)
    )
    return AsimovProfile(profile._replace(start=problem.start), report)
