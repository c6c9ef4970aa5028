"""The Poisson probability, accurate from no events to 10¹⁵."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxlimits.numerics.objective import Walls
from jaxlimits.tracing.trees import Array, Value

# A count below this is fitted as zero. Its logarithm is a barrier too thin to follow, and
# moves −ln L by less than 10⁻⁵.
EMPTY = 1e-7
# Less than this is what stands in for a rate of zero.
VANISHING_RATE = 1e-50


def deviance(count: Value, rate: Value) -> Value:
    """ln P(n | n) − ln P(n | ν) for n, ν > 0, without the cancellation of n ln ν − ν."""
    excess = (rate - count) / count
    near = excess > -0.5
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0.0)), jnp.log(rate / count))
    return count * (excess - log_ratio)


def stirling_remainder(n: Array) -> Array:
    """ln n! − (n + ½) ln n + n − ½ ln 2π, to 10⁻¹⁴ from n = 9 on."""
    u = 1 / n**2
    return (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u * (1 / 1680 - u * (1 / 1188 - u * 691 / 360360))))) / n


@jax.custom_jvp
def _saturated(count: Array) -> Array:
    """−ln P(n | n), from Stirling's series. It does not cancel, and compiles far sooner than ln Γ."""
    n, is_small = jnp.maximum(count, EMPTY), count < 9
    z, m = jnp.where(is_small, n + 9, n), jnp.minimum(n, 9.0)
    # (m + 9)! / m!, in pairs about its middle factor.
    c = m + 5
    ratio = c * (c**2 - 1) * (c**2 - 4) * (c**2 - 9) * (c**2 - 16)
    shift = jnp.where(is_small, m * jnp.log(z / m) + jnp.log(z**9 / ratio) - 9, 0.0)
    return jnp.where(count <= EMPTY, 0.0, 0.5 * jnp.log(2 * np.pi * z) + stirling_remainder(z) + shift)


@_saturated.defjvp
def _(primals: tuple[Value], tangents: tuple[Value]) -> tuple[Value, Value]:
    # Forward mode gives the slope as one expression, where its transpose would keep every step.
    slope = jax.jvp(_saturated.fun, primals, (jnp.ones_like(primals[0]),))[1]
    return saturated(*primals), slope * tangents[0]


saturated = jax.jit(_saturated)


def log_probability(count: Value, rate: Value) -> Value:
    """ln P(n | ν) for any real n ≥ 0. It is −inf for a negative rate or count."""
    occupied, positive = count > EMPTY, rate > 0
    n, nu = jnp.where(occupied, count, 1.0), jnp.where(positive, rate, 1.0)
    few = count * jnp.log(nu) - rate + np.euler_gamma * count
    impossible = (rate < 0) | (count < 0) | ((rate == 0) & (count > 0))
    value = jnp.where(occupied, -deviance(n, nu) - saturated(n), few)
    return jnp.where(impossible, -jnp.inf, jnp.where(jnp.isnan(rate), jnp.nan, value))


@jax.custom_jvp
def _relaxed_deviance(count: Array, rate: Array) -> Array:
    """The deviance for a fit: finite for every rate, since `walls` keep the rates positive."""
    occupied, positive = count > EMPTY, rate > 0
    inside = deviance(jnp.where(occupied, count, 1.0), jnp.where(positive, rate, 1.0))
    # Zero, but it has the derivative by the count.
    empty = rate - (count - jax.lax.stop_gradient(count)) * jnp.log(jnp.maximum(rate, 1e-12))
    return jnp.where(occupied, jnp.where(positive, inside, -rate), empty)


def _relaxed_change(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Written out, since a limit's gradient takes three derivatives of each branch above."""
    (count, rate), (by_count, by_rate) = primals, tangents
    occupied = count > EMPTY
    nu = jnp.where(rate > jnp.where(occupied, 0.0, 1e-12), rate, 1e-12)
    is_beyond, change = occupied & ~(rate > 0), jnp.zeros_like(rate * count)
    if not isinstance(by_rate, SymbolicZero):
        n = count - jax.lax.stop_gradient(jnp.where(occupied, 0.0, count))
        change += jnp.where(is_beyond, -1.0, (nu - n) / nu) * by_rate
    if not isinstance(by_count, SymbolicZero):
        change += jnp.where(is_beyond, 0.0, jnp.log(jnp.where(occupied, count, 1.0) / nu)) * by_count
    return relaxed_deviance(count, rate), change


_relaxed_deviance.defjvp(_relaxed_change, symbolic_zeros=True)
relaxed_deviance = jax.jit(_relaxed_deviance)


def relaxed_derivatives(count: Array, rate: Array) -> tuple[Array, Array]:
    """The first two derivatives of `relaxed_deviance` by the rate."""
    occupied, positive = count > EMPTY, rate > 0
    nu = jnp.where(positive, rate, 1.0)
    first = jnp.where(occupied, jnp.where(positive, (nu - count) / nu, -1.0), 1.0)
    return first, jnp.where(occupied & positive, count / nu**2, 0.0)


def walls(count: Array, rate: Array) -> Walls:
    """A rate may reach zero where nothing was seen, and must stay above it elsewhere."""
    return Walls(rate, count > EMPTY)
