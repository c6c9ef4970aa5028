"""The tails of the Poisson distribution, in logarithms, and the counts between them."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.numerics.backend import xp
from jaxlimits.numerics.poisson import log_probability
from jaxlimits.numerics.rules import Along, with_derivative
from jaxlimits.numerics.trees import Value

# Stands in for a rate of zero, so that logarithms and their derivatives stay finite.
LEAST_RATE = 1e-200


def positive(rate: Value) -> Value:
    """A negative rate counts as none."""
    return xp.where(rate < 0, 0.0, rate) + LEAST_RATE


def _log_tails(count: Value, rate: Value) -> Value:
    """Sum the smaller tail from its largest term outwards, which takes about 9√n terms at most."""
    lower = rate > count + 0.7

    def add_terms(state: tuple[Value, Value, Value]) -> tuple[Value, Value, Value]:
        k, term, total = state
        for _ in range(4):
            term *= jnp.where(lower, jnp.maximum(count - k, 0.0), rate) / jnp.where(
                lower, rate, count + 2 + k
            )
            k, total = k + 1, total + term
        return k, term, total

    ones = jnp.ones_like(rate)
    total = lax.while_loop(lambda s: jnp.any(s[1] > 1e-16 * s[2]), add_terms, (np.float64(0), ones, ones))[2]
    small = log_probability(jnp.where(lower, count, count + 1), rate) + jnp.log(total)
    large = jnp.log1p(-jnp.exp(small))
    return jnp.stack([jnp.where(lower, small, large), jnp.where(lower, large, small)])


def log_tails(count: Value, rate: Value) -> Value:
    """ln P(N ≤ count) and ln P(N > count), stacked, for one whole `count` ≥ 0 and a vector of rates > 0."""

    def change(along: Along, tails: Value, count: Value, rate: Value) -> Value:
        slopes = np.array([[-1.0], [1.0]]) * jnp.exp(log_probability(count, rate) - tails)
        return slopes * along(lambda count, rate: rate)

    return with_derivative(_log_tails(*lax.stop_gradient((count, rate))), change, count, rate)


def window(rate: Value, chance: Value) -> tuple[Value, Value]:
    """The least and the greatest count, such that each tail beyond holds less than `chance`.

    By Chernoff's bound, a tail beyond n is less than exp(−(n ln(n/ν) − n + ν)).
    """
    depth, rate = -xp.log(chance), positive(rate)
    high = rate + xp.sqrt(2 * rate * depth) + depth
    for _ in range(5):
        log_ratio = xp.log(high / rate)
        high -= (high * log_ratio - high + rate - depth) / log_ratio
    return xp.maximum(xp.ceil(rate - xp.sqrt(2 * rate * depth)), 0.0), xp.floor(high)
