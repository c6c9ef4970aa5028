"""The fit that all checks start from, and what the constraints alone say about its parameters."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.likelihood.curve import lowest_fit
from jaxlimits.likelihood.failure import Failure, warning_if
from jaxlimits.likelihood.fitting import covariance_at
from jaxlimits.likelihood.model import Model, starts_from
from jaxlimits.likelihood.problem import Problem
from jaxlimits.likelihood.staging import Program, stage
from jaxlimits.numerics import implicit
from jaxlimits.numerics.backend import compiled, xp
from jaxlimits.numerics.solver.covariance import Covariance
from jaxlimits.numerics.solver.minimum import Minimum
from jaxlimits.numerics.trees import Value
from jaxlimits.results.warning_codes import WarningCode

_MODE_STEPS = 40


class Fitted(NamedTuple):
    x: Value
    found: Minimum
    problem: Problem

    @classmethod
    def of(cls, model: Model, problem: Problem) -> "Fitted":
        likelihood, box, start = problem[:3]
        found = lowest_fit(problem, box, starts_from(model, start, box))
        return cls(implicit.location(likelihood, box, found), found, problem)

    @property
    def failure(self) -> Failure:
        return Failure.of(self.found).at(self.found.x)

    def covariance(self) -> tuple[Covariance, Value]:
        """Also the warning codes that it raises."""
        made = covariance_at(self.problem.likelihood, self.problem.box, self.x, self.found.pinned)[1]
        return made, warning_if(xp.any(made.undetermined), WarningCode.UNDETERMINED)


class Prefit(NamedTuple):
    """By coordinate; NaN where there is no constraint."""

    centre: Value
    width: Value


def log_priors(model: Model, x: Value) -> Value:
    values = model._layout.by_name(model._layout.unpack(x))
    return sum(
        (jnp.sum(prior.log_prob(values[name])) for name, prior in model._priors().items()), jnp.zeros(())
    )


def _log_constraints(model: Model, x: Value, data: Value) -> Value:
    params, names = model._layout.unpack(x), frozenset(model._constraints())
    own = model.logpdf(params, data) - model._logpdf_without(names, params, data) if names else 0.0
    return own + log_priors(model, x)


@compiled
def _peak(log_density: Program, x: Value, data: Value, is_constrained: Value) -> Prefit:
    """Each coordinate has a term of its own, so Newton's method treats them all at once."""

    def slopes(at: Value) -> tuple[Value, Value]:
        return jax.jvp(jax.grad(lambda at: log_density(at, data)), (at,), (jnp.ones_like(at),))

    def step(at: Value, _: None) -> tuple[Value, None]:
        first, second = slopes(at)
        is_curved = is_constrained & (second < 0)
        curvature = jnp.where(is_curved, -second, 1.0)
        reach = 0.5 * jax.lax.rsqrt(curvature)
        return at + jnp.where(is_curved, jnp.clip(first / curvature, -reach, reach), 0.0), None

    centre = jax.lax.scan(step, x, length=_MODE_STEPS)[0]
    # An asymmetric constraint has the width of the side that the fit is on.
    first, second = slopes(centre)[0], slopes(centre + 1e-9 * (x - centre))[1]
    is_peak = is_constrained & (second < 0) & (first**2 < -1e-12 * second)
    width = jax.lax.rsqrt(jnp.where(is_peak, -second, 1.0))
    return Prefit(jnp.where(is_peak, centre, np.nan), jnp.where(is_peak, width, np.nan))


def constrained_coordinates(model: Model) -> np.ndarray:
    return coordinates_of(model, [*model._constraints(), *model._priors()])


def coordinates_of(model: Model, names: Iterable[str]) -> np.ndarray:
    """As a mask."""
    places = [model._layout.places[name].ravel() for name in names]
    return np.isin(np.arange(model._layout.size), np.concatenate([np.zeros(0, int), *places]))


def prefit(model: Model, fitted: Fitted) -> Prefit:
    inputs = fitted.x, fitted.problem.data
    return _peak(stage(_log_constraints, model, *inputs)[0], *inputs, constrained_coordinates(model))


def labels_of(model: Model, coordinates: np.ndarray) -> tuple[str, ...]:
    return tuple(map(model._layout.label, coordinates.tolist()))
