"""How a systematic acts between and beyond its ±1σ variations, with two derivatives by α.

These are HistFactory's "code 4" for normsys and "code 4p" for histosys.
"""

import jax.numpy as jnp
import numpy as np

from jaxlimits.numerics.trees import Array, Value, namespace

# The inverses of the conditions at α = 1 (value, slope, curvature) on α, α³, α⁵ and on α², α⁴, α⁶.
_ODD = np.array([[15, -7, 1], [-10, 10, -2], [3, -3, 1]]) / 8
_EVEN = np.array([[24, -9, 1], [-24, 14, -2], [8, -5, 1]]) / 8


def factor_table(hi: Array, lo: Array) -> Array:
    """The coefficients of α to α⁶, then ln hi and ln lo, along a new first axis."""
    xp = namespace(hi, lo)
    log_hi, log_lo = xp.log(hi), xp.log(lo)
    up, down = (xp.stack([f - 1, f * log, f * log**2]) for f, log in ((hi, log_hi), (lo, log_lo)))
    odd, even = xp.tensordot(_ODD, (up - down) / 2, 1), xp.tensordot(_EVEN, (up + down) / 2, 1)
    return xp.stack([odd[0], even[0], odd[1], even[1], odd[2], even[2], log_hi, log_lo])


def factor(table: Value, alpha: Value) -> tuple[Value, Value, Value]:
    """hi^α above 1, lo^−α below −1, and between them the polynomial that joins both smoothly."""
    inside = jnp.abs(alpha) < 1
    a = jnp.where(inside, alpha, 0.0)
    c1, c2, c3, c4, c5, c6, log_hi, log_lo = table
    value = 1 + a * (c1 + a * (c2 + a * (c3 + a * (c4 + a * (c5 + a * c6)))))
    first = c1 + a * (2 * c2 + a * (3 * c3 + a * (4 * c4 + a * (5 * c5 + a * 6 * c6))))
    second = 2 * c2 + a * (6 * c3 + a * (12 * c4 + a * (20 * c5 + a * 30 * c6)))
    rate = jnp.where(alpha > 0, log_hi, -log_lo)
    power = jnp.exp(rate * alpha)
    return (
        jnp.where(inside, value, power),
        jnp.where(inside, first, rate * power),
        jnp.where(inside, second, rate**2 * power),
    )


def shift_parts(nominal: Array, hi: Array, lo: Array) -> tuple[Array, Array]:
    """The shift is odd · α + even · `rounded_abs`(α)."""
    return (hi - lo) / 2, ((hi - nominal) + (lo - nominal)) / 2


def rounded_abs(alpha: Array) -> tuple[Array, Array, Array]:
    """|α|, with its corner rounded between −1 and 1."""
    inside, square = jnp.abs(alpha) < 1, alpha**2
    return (
        jnp.where(inside, square * (15 + square * (3 * square - 10)) / 8, jnp.abs(alpha)),
        jnp.where(inside, alpha * (30 + square * (18 * square - 40)) / 8, jnp.sign(alpha)),
        jnp.where(inside, (30 + square * (90 * square - 120)) / 8, 0.0),
    )
