"""The p-values of the points of a grid."""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits.calculators.base import BANDS, Calculator
from jaxlimits.fitting.profile import Profile
from jaxlimits.intervals.choice import Made, construct
from jaxlimits.intervals.points import Fitted, asimov_problem, fit_points, tally_at, truth_at
from jaxlimits.intervals.sampled import SampledConstruction
from jaxlimits.methods import FeldmanCousins
from jaxlimits.model.failure import Failure
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import chi2, tails
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.status import Status
from jaxlimits.regions.table_toys import TableToys
from jaxlimits.tracing.backend import compiled, each, staged, with_searches, xp
from jaxlimits.tracing.shortcuts import is_seen_to_hold
from jaxlimits.tracing.trees import Array, Value, safe_sqrt

# No toy reaches a t this large: the chance is 2·10⁻²² for each independent place that a fit can look.
_HOPELESS = 100.0


class Chances(NamedTuple):
    """A row for each point."""

    p: Array  # [points, 1 or 6]: of the data, and at the bands without signal
    error: Value
    failed: Value
    status: Value


null_truth = with_searches(truth_at)


@compiled
def _chi2_tail(t: Array, dof: Array) -> Array:
    return jnp.exp(chi2.log_tail(jnp.minimum(t, 1e12), dof))


def wilks_chances(
    problem: Problem, interest: Array, points: Array, fitted: Fitted, null: Array | None
) -> tuple[Array, Failure]:
    """Without signal, √t scatters by one about that of the Asimov data."""
    t, failure = fitted.t[:, None], fitted.failure
    if null is not None:
        asimov = fit_points(asimov_problem(problem, null), interest, points)
        roots = xp.maximum(safe_sqrt(xp.minimum(asimov.t, 1e12))[:, None] - BANDS, 0.0)
        t, failure = xp.hstack([t, roots**2]), failure.then(asimov.failure)
    return _chi2_tail(t, np.array(len(interest), float)), failure


@staged
def sampled_chances(
    construction: SampledConstruction,
    problem: Problem,
    profile: Profile,
    x: Array,
    t: Array,
    null: Array | None,
) -> Chances:
    source, size = construction.source, 1 if null is None else 1 + len(BANDS)
    is_plain = null is None and source.is_random and not source.wants_best_fit

    def at(point: tuple[Array, Array]) -> Chances:
        is_lost = point[1] > (_HOPELESS if is_plain else 1e300)
        nothing = Chances(np.zeros(size), np.float64(0), np.int64(0), np.int32(Status.OK))
        if is_seen_to_hold(lambda: is_lost):
            return nothing
        tally, failure = tally_at(
            construction, problem, profile, xp.where(is_lost, profile.best.x, point[0]), null
        )
        values = tally.observed[None]
        if null is not None:
            values = xp.append(values, tally.quantile(xp.exp(tails.log_cdf(BANDS))))
        found = tally.tails(values)
        chances = Chances(xp.minimum(found.signal, 1.0), found.signal_error[0], tally.failed, failure.status)
        return Chances(*(xp.where(is_lost, a, b) for a, b in zip(nothing, chances, strict=True)))

    return each(at, (x, t))


@dataclasses.dataclass(frozen=True)
class MapJob:
    """Gives the `Chances` of some points, in any process."""

    model: Model
    data: Any
    calculator: Calculator
    best: Minimum
    x: np.ndarray
    t: np.ndarray
    null: Array | None
    tabled: TableToys | None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @cached_property
    def _made(self) -> Made:
        return construct(self.model, self.data, 0.5, FeldmanCousins(), self.calculator, jointly=True)

    def __call__(self, points: range) -> Chances:
        problem, construction = self._made.problem, self._made.construction
        assert isinstance(construction, SampledConstruction)
        if self.tabled is None:
            profile = Profile.about(problem, self.best)
            return sampled_chances(construction, problem, profile, self.x[points], self.t[points], self.null)
        source: Any = construction.source
        p, zeros = (
            np.array([self.tabled.p_values(problem, source, i) for i in points]),
            np.zeros(len(points), int),
        )
        return Chances(p, np.sqrt(p[:, 0] * (1 - p[:, 0]) / source.capacity), zeros, zeros.astype(np.int32))
