"""The Poisson probability, accurate from no events to 10¹⁵."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxlimits.numerics.solver.objective import Walls
from jaxlimits.numerics.trees import Value

# A count below this is fitted as zero. Its logarithm is a barrier too thin to follow, and
# moves −ln L by less than 10⁻⁵.
EMPTY = 1e-7


def deviance(count: Value, rate: Value) -> Value:
    """ln P(n | n) − ln P(n | ν) for n, ν > 0, without the cancellation of n ln ν − ν."""
    excess = (rate - count) / count
    near = excess > -0.5
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0.0)), jnp.log(rate / count))
    return count * (excess - log_ratio)


def stirling_remainder(n: Value) -> Value:
    """ln n! − (n + ½) ln n + n − ½ ln 2π, to double precision above n = 30."""
    return (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * n**2)) / n**2) / n**2) / n


def saturated(count: Value) -> Value:
    """−ln P(n | n), from Stirling's series where the terms of the plain form would cancel."""
    large = count > 30
    n, m = jnp.where(large, count, 30.0), jnp.where(large | (count <= EMPTY), 1.0, count)
    series = 0.5 * jnp.log(2 * np.pi * n) + stirling_remainder(n)
    return jnp.where(large, series, jnp.where(count <= EMPTY, 0.0, gammaln(m + 1) - m * jnp.log(m) + m))


def log_probability(count: Value, rate: Value) -> Value:
    """ln P(n | ν) for any real n ≥ 0. It is −inf for a negative rate or count."""
    occupied, positive = count > EMPTY, rate > 0
    n, nu = jnp.where(occupied, count, 1.0), jnp.where(positive, rate, 1.0)
    few = count * jnp.log(nu) - rate - gammaln(jnp.where(occupied, 0.0, count) + 1)
    impossible = (rate < 0) | (count < 0) | ((rate == 0) & (count > 0))
    value = jnp.where(occupied, -deviance(n, nu) - saturated(n), few)
    return jnp.where(impossible, -jnp.inf, jnp.where(jnp.isnan(rate), jnp.nan, value))


def relaxed_deviance(count: Value, rate: Value) -> Value:
    """The deviance for a fit: finite for every rate, since `walls` keep the rates positive."""
    occupied, positive = count > EMPTY, rate > 0
    inside = deviance(jnp.where(occupied, count, 1.0), jnp.where(positive, rate, 1.0))
    # Zero, but it has the derivative by the count.
    empty = rate - (count - jax.lax.stop_gradient(count)) * jnp.log(jnp.maximum(rate, 1e-12))
    return jnp.where(occupied, jnp.where(positive, inside, -rate), empty)


def relaxed_derivatives(count: Value, rate: Value) -> tuple[Value, Value]:
    """The first two derivatives of `relaxed_deviance` by the rate."""
    occupied, positive = count > EMPTY, rate > 0
    nu = jnp.where(positive, rate, 1.0)
    first = jnp.where(occupied, jnp.where(positive, (nu - count) / nu, -1.0), 1.0)
    return first, jnp.where(occupied & positive, count / nu**2, 0.0)


def walls(count: Value, rate: Value) -> Walls:
    """A rate may reach zero where nothing was seen, and must stay above it elsewhere."""
    return Walls(rate, count > EMPTY)
