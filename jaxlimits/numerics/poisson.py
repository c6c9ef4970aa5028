"""The Poisson probability and its random numbers, accurate from no events to 10¹⁵."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxlimits.numerics.objective import Walls
from jaxlimits.numerics.trees import Value

# A count below this is fitted as zero. Its logarithm is a barrier too thin to follow, and
# moves −ln L by less than 10⁻⁵.
EMPTY = 1e-7
# Below this rate, draws invert the distribution function, which ends within `_LONGEST` terms.
_SMALL_RATE, _LONGEST = 10.0, 48


def deviance(count: Value, rate: Value) -> Value:
    """ln P(n | n) − ln P(n | ν) for n, ν > 0, without the cancellation of n ln ν − ν."""
    excess = (rate - count) / count
    near = excess > -0.5
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0.0)), jnp.log(rate / count))
    return count * (excess - log_ratio)


def saturated(count: Value) -> Value:
    """−ln P(n | n), from Stirling's series where the terms of the plain form would cancel."""
    large = count > 30
    n, m = jnp.where(large, count, 30.0), jnp.where(large | (count <= EMPTY), 1.0, count)
    series = (
        0.5 * jnp.log(2 * np.pi * n) + (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * n**2)) / n**2) / n**2) / n
    )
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


def _by_inversion(uniform: Value, rate: Value) -> Value:
    def add_term(k: Value, state: tuple[Value, Value, Value]) -> tuple[Value, Value, Value]:
        term, total, count = state
        term = term * rate / k
        return term, total + term, count + (uniform >= total)

    first = jnp.exp(-rate)
    return jax.lax.fori_loop(1, _LONGEST, add_term, (first, first, jnp.zeros_like(rate)), unroll=8)[2]


@jax.jit
def draw(key: Value, rate: Value) -> Value:
    """Poisson counts as floats. `jax.random.poisson` works in 32 bits, which skews large rates.

    A negative rate, which a fit leaves by rounding and a prior in its far tail, draws zero.
    Large rates use transformed rejection: Hörmann, Insurance: Mathematics and Economics 12 (1993) 39.
    """
    rate = jax.lax.stop_gradient(jnp.asarray(rate, float))
    large = (rate >= _SMALL_RATE) & (rate < jnp.inf)
    nu = jnp.where(large, rate, _SMALL_RATE)
    b = 0.931 + 2.53 * jnp.sqrt(nu)
    a = -0.059 + 0.02483 * b

    def propose(state: tuple[Value, ...]) -> tuple[Value, ...]:
        turn, pending, count, first = state
        uniform, v = jax.random.uniform(jax.random.fold_in(key, turn), (2, *rate.shape))
        u = uniform - 0.5
        rim = 0.5 - jnp.abs(u)
        k = jnp.floor((2 * a / rim + b) * u + nu + 0.43)
        hat = jnp.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / rim**2 + b))
        n = jnp.maximum(k, 1.0)
        under = hat <= jnp.where(k == 0, -nu, -deviance(n, nu) - saturated(n))
        accepted = pending & (k >= 0) & (k < jnp.inf) & under
        return turn + 1, pending & ~accepted, jnp.where(accepted, k, count), jnp.where(turn == 0, v, first)

    start = (np.uint32(0), large, jnp.zeros_like(rate), jnp.zeros_like(rate))
    _, _, count, uniform = jax.lax.while_loop(lambda s: (s[0] == 0) | jnp.any(s[1]), propose, start)
    small = jnp.where(rate < _SMALL_RATE, _by_inversion(uniform, jnp.maximum(rate, 0.0)), jnp.nan)
    return jnp.where(large, count, small)
