"""The likelihood with its nuisance parameters integrated out, at given values of the signal.

At each value they are measured from their fit, in the units that its Hessian gives. The factor of that
Hessian is triangular, so that the bounds of each parameter are still bounds of one coordinate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.bayes.priors import Prior
from jaxlimits.model.problem import Likelihood
from jaxlimits.numerics.objective import Box, Penalty
from jaxlimits.tracing.backend import compiled
from jaxlimits.tracing.trees import Array, Value, put

# By the number of parameters: the nodes in each, and how many σ they reach.
_RULES = ((1, 1.0), (96, 100.0), (48, 30.0), (28, 14.0))
MOST_FOR_QUADRATURE = len(_RULES) - 1


class Integrand(NamedTuple):
    likelihood: Likelihood
    prior: Prior
    box: Box
    poi: Value
    coordinates: Value  # of the nuisance parameters

    def log(self, x: Value) -> Value:
        """Where a rate is negative the model makes no sense."""
        value, walls = self.likelihood.evaluate(x)
        possible = jnp.all((walls.height > -1e-12) & ~walls.breached) & ~jnp.isnan(value)
        return jnp.where(possible, self.prior.log_at_point(self.likelihood, self.poi, x) - value, -jnp.inf)

    @property
    def ranges(self) -> Box:
        return Box(*(bound[self.coordinates] for bound in self.box))


class Frame(NamedTuple):
    """x[coordinates] = origin[coordinates] + factor · z, for z about a standard normal."""

    origin: Value
    factor: Value


@compiled
def frame_at(integrand: Integrand, x: Array) -> Frame:
    likelihood, at, (lower, upper) = integrand.likelihood, integrand.coordinates, integrand.ranges
    if not len(at):
        return Frame(x, jnp.zeros((0, 0)))
    local = likelihood.expand(x, Penalty.none(likelihood.wall_count))
    free = lower < upper
    hessian = (local.hessian if local.convex is None else local.convex).dense()[at][:, at]
    # Against a bound the slope sets the width, and where nothing else does the range.
    extra = jnp.where(free, local.gradient[at] ** 2 + 4 / (upper - lower) ** 2, 1.0)
    hessian = jnp.where(free[:, None] & free, hessian, 0.0) + jnp.diag(extra)
    unit = jax.lax.rsqrt(jnp.where(jnp.diagonal(hessian) == 0, 1.0, jnp.abs(jnp.diagonal(hessian))))
    values, vectors = jnp.linalg.eigh(hessian * unit * unit[:, None])
    covariance = vectors / jnp.maximum(jnp.abs(values), 1e-11) @ vectors.T
    return Frame(x, unit[:, None] * jnp.linalg.cholesky(covariance))


def _rule(integrand: Integrand, frame: Frame, size: int, reach: float) -> tuple[Array, Array]:
    """[points, parameters] and their log-weights."""
    points, weights = np.polynomial.legendre.leggauss(size)
    values, logs = frame.origin[integrand.coordinates][None], jnp.zeros(1)
    for k, (lower, upper) in enumerate(zip(*integrand.ranges, strict=True)):
        centre, width, free = values[:, k, None], frame.factor[k, k], lower < upper
        start, stop = (
            jnp.arcsinh(jnp.clip((jnp.clip(bound, -1e200, 1e200) - centre) / width, -reach, reach))
            for bound in (lower, upper)
        )
        u = start + (stop - start) * (points + 1) / 2
        volume = jnp.where(free, width * (stop - start) * jnp.cosh(u), 1.0) * weights / 2
        logs = (
            logs[:, None] + jnp.where(volume > 0, jnp.log(jnp.where(volume > 0, volume, 1.0)), -jnp.inf)
        ).ravel()
        values = (values[:, None] + jnp.sinh(u)[..., None] * frame.factor[:, k]).reshape(len(logs), -1)
    return integrand.ranges.clip(values), logs


@compiled
def log_marginals(integrand: Integrand, mu: Array, frames: Frame) -> Array:
    """[2, signals]: by quadrature, and by a coarser and shorter one that tells its error."""
    size, reach = _RULES[len(integrand.coordinates)]

    def at(item: tuple[Value, Frame]) -> Value:
        x = put(item[1].origin, integrand.poi, item[0])
        x = jnp.where(integrand.box.lower < integrand.box.upper, x, integrand.box.lower)

        def integral(size: int, reach: float) -> Array:
            values, logs = _rule(integrand, item[1], size, reach)
            logs += jax.vmap(lambda value: integrand.log(x.at[integrand.coordinates].set(value)))(values)
            is_zero = jnp.all(logs == -jnp.inf)
            return jnp.where(is_zero, -jnp.inf, jax.nn.logsumexp(jnp.where(is_zero, 0.0, logs)))

        fine = integral(size, reach)
        rough = integral(3 * size // 4, reach / 2) if size > 1 else fine
        return jnp.stack([fine, jax.lax.stop_gradient(rough)])

    return jax.lax.map(at, (mu, frames)).T
