"""The fit that all checks start from, and what the constraints alone say about its parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.fitting.choices import box_of_errors
from jaxlimits.fitting.covariance import covariance_at, forces_of_fit
from jaxlimits.fitting.profile import lowest_fit
from jaxlimits.model.binding import starts_from
from jaxlimits.model.constraints import Constraints, constrained_names
from jaxlimits.model.distributions.elementary import Normal, SplitNormal, has_density_of
from jaxlimits.model.distributions.log_normal import is_log_normal
from jaxlimits.model.distributions.multivariate_normal import MultivariateNormal
from jaxlimits.model.failure import Failure, warning_if
from jaxlimits.model.model import Model, is_of_interest
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import implicit
from jaxlimits.numerics.covariance import Covariance
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import compiled, xp
from jaxlimits.tracing.staging import Program, stage
from jaxlimits.tracing.trees import Array, Value, namespace

_MODE_STEPS = 40


class Fitted(NamedTuple):
    x: Value
    found: Minimum
    problem: Problem
    is_signal: np.ndarray

    @classmethod
    def of(cls, model: Model, problem: Problem) -> "Fitted":
        likelihood, box, start = problem[:3]
        found = lowest_fit(problem, box, starts_from(model, start, box))
        return cls(implicit.location(likelihood, box, found), found, problem, is_of_interest(model))

    @property
    def failure(self) -> Failure:
        return Failure.of(self.found).at(self.found.x)

    def covariance(self, held: np.ndarray | None = None) -> tuple[Covariance, Array]:
        """The covariance, with the coordinates `held` fixed, and the warning codes that it raises."""
        likelihood = self.problem.likelihood
        box = box_of_errors(self.problem, self.x)
        box = box if held is None else box.hold(held, self.x)
        forces = forces_of_fit(likelihood, self.found, self.x)
        made = covariance_at(likelihood, box, self.x, forces, self.is_signal)
        return made, warning_if(xp.any(made.undetermined), WarningCode.UNDETERMINED)


class Prefit(NamedTuple):
    """By coordinate; NaN where there is no constraint."""

    centre: Array
    width: Value


def log_priors(model: Model, x: Array) -> Array:
    return jnp.asarray(model.parameter_priors.log_prob(model.parameter_layout, x), float)


@compiled
def _peak(log_density: Program, x: Array, is_constrained: Array) -> Prefit:
    """For priors that do not state theirs. Each coordinate has a term of its own, so one search serves."""

    def slopes(at: Array) -> tuple[Array, Array]:
        return jax.jvp(jax.grad(log_density), (at,), (jnp.ones_like(at),))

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
    """As a mask."""
    names = [*constrained_names(model.auxiliary_constraints()), *model.parameter_priors.names]
    return model.parameter_layout.mask(model.parameter_layout.coordinates(names))


def _peaks_of(row: Constraints, data: Any) -> Prefit:
    """A count of zero has its peak at zero. It has no Gaussian width, and is given that of one event."""
    centre, width = row.peaks(data)
    arrays = namespace(centre, width, row.tau)
    is_empty = (row.tau > 0) & arrays.isnan(centre)
    one_event = 1 / arrays.where(is_empty, row.tau, 1.0)
    return Prefit(arrays.where(is_empty, 0.0, centre), arrays.where(is_empty, one_event, width))


def prefit(model: Model, x: Array, data: Any) -> Prefit:
    """An asymmetric prior has the width of the side that `x` is on."""
    layout, peaks, unstated = model.parameter_layout, [], []
    for name, prior in model.parameter_priors.by_name().items():
        at = layout.places[name]
        if has_density_of(Normal, prior) or has_density_of(MultivariateNormal, prior):
            peaks.append((at, prior.mean, prior.sigma))
        elif is_log_normal(prior):
            # The change of the parameter for one unit of θ, where the fit is.
            peaks.append((at, prior.median, x[at] * prior.sigma))
        elif has_density_of(SplitNormal, prior):
            peaks.append((at, prior.mode, xp.where(x[at] < prior.mode, prior.below, prior.above)))
        else:
            unstated.append(name)
    # Of a shared constraint, the first counts.
    for row in model.auxiliary_constraints()[::-1]:
        peaks.append((layout.coordinates(row.names), *_peaks_of(row, data)))
    found, source = Prefit(*np.full((2, layout.size), np.nan)), np.arange(layout.size)
    if unstated:
        found = _peak(stage(log_priors, model, x)[0], x, layout.mask(layout.coordinates(unstated)))
    columns, end = [[column] for column in found], layout.size
    for at, *values in peaks:
        source[at.ravel()], end = end + np.arange(at.size), end + at.size
        for column, value in zip(columns, values, strict=True):
            column.append(namespace(value).broadcast_to(value, at.shape).ravel())
    return Prefit(*(namespace(column).concatenate(column)[source] for column in columns))


def pulls_at(model: Model, x: Array, errors: Array, before: Prefit) -> tuple[Array, Array]:
    """(θ̂ − θ₀)/Δθ, and the error over Δθ."""
    shift = x - before.centre
    if (in_log := model.parameter_priors.logarithmic(model.parameter_layout)).any():
        ratio = xp.where(in_log, x, 1.0) / xp.where(in_log, before.centre, 1.0)
        shift = xp.where(in_log, x * xp.log(ratio), shift)
    return shift / before.width, errors / before.width


def labels_of(model: Model, coordinates: np.ndarray) -> tuple[str, ...]:
    return tuple(map(model.parameter_layout.label, coordinates.tolist()))
