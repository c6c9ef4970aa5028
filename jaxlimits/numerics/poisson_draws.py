"""Poisson random numbers. `jax.random.poisson` works in 32 bits, which skews large rates."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.numerics.poisson import stirling_remainder
from jaxlimits.tracing.trees import Array, Value

# Below this rate, draws invert the distribution function, which ends within `_LONGEST` terms.
_SMALL_RATE, _LONGEST = 10.0, 48
# Where Stirling's series is not yet exact.
_REMAINDERS = np.array(
    [math.lgamma(n + 1) - n * math.log(n) + n - math.log(2 * math.pi * n) / 2 for n in range(1, 32)]
)


def _by_inversion(uniform: Value, rate: Value) -> Value:
    def add_terms(state: tuple[Value, ...]) -> tuple[Value, ...]:
        k, term, total, count = state
        for _ in range(8):
            k += 1
            term *= rate * (1 / k)
            total, count = total + term, count + (uniform >= total)
        return k, term, total, count

    first = jnp.exp(-rate)
    start = np.float64(0), first, first, jnp.zeros_like(rate)
    return jax.lax.while_loop(lambda s: jnp.any(uniform >= s[2]) & (s[0] < _LONGEST), add_terms, start)[3]


def _probability(count: Array, rate: Array) -> Array:
    """For whole counts, and rates of at least `_SMALL_RATE`. It avoids lgamma, which is slow."""
    n = jnp.maximum(count, 1.0)
    tabled = jnp.asarray(_REMAINDERS)[jnp.minimum(n, len(_REMAINDERS)).astype(int) - 1]
    remainder, excess = jnp.where(n > len(_REMAINDERS), stirling_remainder(n), tabled), (rate - n) / n
    exponent = jnp.where(count == 0, -rate, n * (jnp.log1p(excess) - excess) - remainder)
    return jnp.exp(exponent) * jnp.where(count == 0, 1.0, jax.lax.rsqrt(2 * np.pi * n))


@jax.jit
def draw(key: Value, rate: Value) -> Value:
    """Counts as floats. A negative rate, which a fit leaves by rounding and a prior in its tail, gives zero.

    Large rates use transformed rejection: Hörmann, Insurance: Mathematics and Economics 12 (1993) 39.
    """
    rate = jax.lax.stop_gradient(jnp.asarray(rate, float))
    large = (rate >= _SMALL_RATE) & (rate < jnp.inf)
    nu = jnp.where(large, rate, _SMALL_RATE)
    b = 0.931 + 2.53 * jnp.sqrt(nu)
    a = -0.059 + 0.02483 * b

    def propose(state: tuple[Value, ...]) -> tuple[Value, ...]:
        turn, count, first = state
        uniform, v = jax.random.uniform(jax.random.fold_in(key, turn), (2, *rate.shape))
        u = uniform - 0.5
        rim = 0.5 - jnp.abs(u)
        k = jnp.floor((2 * a / rim + b) * u + nu + 0.43)
        hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / rim**2 + b)
        accepted = (count < 0) & (k >= 0) & (k < jnp.inf) & (hat < _probability(k, nu))
        return turn + 1, jnp.where(accepted, k, count), jnp.where(turn == 0, v, first)

    start = np.uint32(0), jnp.where(large, -1.0, 0.0), jnp.zeros_like(rate)
    _, count, uniform = jax.lax.while_loop(lambda s: (s[0] == 0) | jnp.any(s[1] < 0), propose, start)
    small = _by_inversion(uniform, jnp.where(large, 0.0, jnp.maximum(rate, 0.0)))
    return jnp.where(large, count, jnp.where(rate < _SMALL_RATE, small, jnp.nan))
