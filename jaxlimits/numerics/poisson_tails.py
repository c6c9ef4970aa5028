"""The tails of the Poisson distribution, in logarithms, and the counts between them."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.numerics.poisson import deviance, log_probability
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.rules import Along, with_derivative
from jaxlimits.tracing.trees import Array, Value

# Stands in for a rate of zero, so that logarithms and their derivatives stay finite.
LEAST_RATE = 1e-200
# Temme's expansion serves from this count on, for rates within this share of it.
_MANY, _NEAR = 200, 0.3
# Its c₀(η) to c₃(η), in rising powers of η (DLMF 8.12.12).
_TEMME = (
    (-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515, -571 / 261273600,
     -281 / 151559100, 163879 / 197522841600, -5221 / 29554024500),
    (-1 / 540, -1 / 288, 1 / 378, -77 / 77760, 1 / 4860, -1 / 2488320, -2743 / 151559100, 41969 / 5486745600),
    (25 / 6048, -139 / 51840, 1 / 1296, 1 / 497664, -6199 / 57736800, 5531 / 104509440),
    (101 / 155520, 571 / 2488320, -54179 / 201553920),
)  # fmt: skip


def positive(rate: Array) -> Array:
    """A negative rate counts as none."""
    return xp.where(rate < 0, 0.0, rate) + LEAST_RATE


def _expanded(count: Array, rate: Array, lower: Array) -> Array:
    """The logarithm of the lower or the upper tail, by Temme's uniform expansion (DLMF 8.12.3 to 8.12.8)."""
    a, sign = count + 1, jnp.where(lower, 1.0, -1.0)
    depth = jnp.maximum(deviance(a, rate), 0.0)
    eta = jnp.sign(rate - a) * jnp.sqrt(2 * depth / a)
    series = sum(jnp.polyval(np.array(c[::-1]), eta) / a**k for k, c in enumerate(_TEMME))
    # Mills's ratio, from its own series where erfc would underflow.
    z, u = sign * eta * jnp.sqrt(a), 0.5 / jnp.maximum(depth, 1.0)
    mills = jnp.where(
        z < 30,
        np.sqrt(np.pi / 2) * lax.erfc(z / np.sqrt(2)) * jnp.exp(depth),
        jnp.polyval(np.array([-945.0, 105, -15, 3, -1, 1]), u) * jnp.sqrt(u),
    )
    return jnp.log((mills + sign * series / jnp.sqrt(a)) / np.sqrt(2 * np.pi)) - depth


def _log_tails(count: Value, rate: Value, may_be_many: bool) -> Value:
    """Sum the smaller tail from its largest term outwards, which takes about 9√n terms at most."""
    lower = rate > count + 0.7
    is_expanded = may_be_many & (count >= _MANY) & (jnp.abs(rate - count) < _NEAR * count)

    def add_terms(state: tuple[Value, Value, Value]) -> tuple[Value, Value, Value]:
        k, term, total = state
        for _ in range(4):
            term *= jnp.where(lower, jnp.maximum(count - k, 0.0), rate) / jnp.where(
                lower, rate, count + 2 + k
            )
            k, total = k + 1, total + term
        return k, term, total

    ones = jnp.ones_like(rate)
    start = np.float64(0), jnp.where(is_expanded, 0.0, ones), ones
    total = lax.while_loop(lambda s: jnp.any(s[1] > 1e-16 * s[2]), add_terms, start)[2]
    small = log_probability(jnp.where(lower, count, count + 1), rate) + jnp.log(total)
    if may_be_many:
        small = jnp.where(is_expanded, _expanded(count, rate, lower), small)
    large = jnp.log1p(-jnp.exp(small))
    return jnp.stack([jnp.where(lower, small, large), jnp.where(lower, large, small)])


def log_tails(count: Value, rate: Value, may_be_many: bool = False) -> Value:
    """ln P(N ≤ count) and ln P(N > count), stacked, for one whole `count` ≥ 0 and a vector of rates > 0.

    With `may_be_many` the program is longer, but its time does not grow with the count.
    """

    def change(along: Along, tails: Array, count: Array, rate: Array) -> Array:
        slopes = np.array([[-1.0], [1.0]]) * jnp.exp(log_probability(count, rate) - tails)
        return slopes * along(lambda count, rate: rate)

    return with_derivative(_log_tails(*lax.stop_gradient((count, rate)), may_be_many), change, count, rate)


def window(rate: Array, chance: Value) -> tuple[Array, Array]:
    """The least and the greatest count, such that each tail beyond holds less than `chance`.

    By Chernoff's bound, a tail beyond n is less than exp(−(n ln(n/ν) − n + ν)).
    """
    depth, rate = -xp.log(chance), positive(rate)
    high = rate + xp.sqrt(2 * rate * depth) + depth
    for _ in range(5):
        log_ratio = xp.log(high / rate)
        high -= (high * log_ratio - high + rate - depth) / log_ratio
    return xp.maximum(xp.ceil(rate - xp.sqrt(2 * rate * depth)), 0.0), xp.floor(high)
