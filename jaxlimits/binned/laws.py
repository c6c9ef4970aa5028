"""How a parameter acts on a sample. A law gives its value, and two derivatives by the parameter.

A law has two halves. `constants` turns the variations into a table, once. `kernel(table, α)` is what a fit
evaluates, on all the modifiers that share that kernel at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxlimits.tracing.trees import Array, Value, namespace

# A value, with its first and second derivatives.
Jet = tuple[Value, Value, Value]
Kernel = Callable[[Value, Value], Jet]

# The inverses of the conditions at α = 1 (value, slope, curvature) on α, α³, α⁵ and on α², α⁴, α⁶.
_ODD = np.array([[15, -7, 1], [-10, 10, -2], [3, -3, 1]]) / 8
_EVEN = np.array([[24, -9, 1], [-24, 14, -2], [8, -5, 1]]) / 8


@dataclass(frozen=True)
class FactorLaw:
    """`constants(up, down)` has the constants along a new first axis. A table of zeros gives the factor 1."""

    name: str
    constants: Callable[[Array, Array], Array]
    kernel: Kernel


@dataclass(frozen=True)
class ShiftLaw:
    """`constants(nominal, up, down)` has the constants along a new first axis. Zeros give no shift."""

    name: str
    constants: Callable[[Array, Array, Array], Array]
    kernel: Kernel


def _rounded_abs(alpha: Value) -> Jet:
    """|α|, with its corner rounded between −1 and 1, and still zero at zero."""
    inside, square = jnp.abs(alpha) < 1, alpha**2
    return (
        jnp.where(inside, square * (15 + square * (3 * square - 10)) / 8, jnp.abs(alpha)),
        jnp.where(inside, alpha * (30 + square * (18 * square - 40)) / 8, jnp.sign(alpha)),
        jnp.where(inside, (30 + square * (90 * square - 120)) / 8, 0.0),
    )


def _odd_and_even(nominal: Value, up: Array, down: Array) -> Array:
    return namespace(nominal, up, down).stack([(up - down) / 2, ((up - nominal) + (down - nominal)) / 2])


def _mixed(table: Value, alpha: Value, corner: Jet) -> Jet:
    """odd · α + even · corner(α)."""
    odd, even = table[0], table[1]
    return odd * alpha + even * corner[0], odd + even * corner[1], even * corner[2]


def _smooth(table: Value, alpha: Value) -> Jet:
    return _mixed(table, alpha, _rounded_abs(alpha))


def _stretched(table: Value, alpha: Value) -> Jet:
    rate = table[2]
    value, first, second = _rounded_abs(rate * alpha)
    return _mixed(table, alpha, (value, rate * first, rate**2 * second))


def _kinked(table: Value, alpha: Value) -> Jet:
    sign = jnp.where(alpha < 0, -1.0, 1.0)
    return _mixed(table, alpha, (sign * alpha, sign, jnp.zeros_like(sign)))


def _parabolic(table: Value, alpha: Value) -> Jet:
    edge = jnp.where(jnp.abs(alpha) < 1, alpha, jnp.sign(alpha))
    return _mixed(table, alpha, (edge * (2 * alpha - edge), 2 * edge, 2.0 * (jnp.abs(alpha) < 1)))


def exponential(exponent: Jet) -> Jet:
    value, first, second = exponent
    power = jnp.exp(value)
    return power, first * power, (second + first**2) * power


def _flags(up: Array, down: Array) -> Array:
    return np.ones((1, *up.shape))


def _itself(table: Value, alpha: Value) -> Jet:
    return jnp.where(table[0] != 0, alpha, 1.0), table[0], 0.0


def _slopes(up: Array, down: Array) -> Array:
    return up[None]


def _proportional(table: Value, alpha: Value) -> Jet:
    return jnp.where(table[0] != 0, table[0] * alpha, 1.0), table[0], 0.0


def _polynomial_constants(up: Array, down: Array) -> Array:
    """The coefficients of α to α⁶, then ln up and ln down."""
    xp = namespace(up, down)
    log_up, log_down = xp.log(up), xp.log(down)
    above, below = (xp.stack([f - 1, f * log, f * log**2]) for f, log in ((up, log_up), (down, log_down)))
    odd, even = xp.tensordot(_ODD, (above - below) / 2, 1), xp.tensordot(_EVEN, (above + below) / 2, 1)
    return xp.stack([odd[0], even[0], odd[1], even[1], odd[2], even[2], log_up, log_down])


def _polynomial(table: Value, alpha: Value) -> Jet:
    inside = jnp.abs(alpha) < 1
    a = jnp.where(inside, alpha, 0.0)
    c1, c2, c3, c4, c5, c6, log_up, log_down = table
    value = 1 + a * (c1 + a * (c2 + a * (c3 + a * (c4 + a * (c5 + a * c6)))))
    first = c1 + a * (2 * c2 + a * (3 * c3 + a * (4 * c4 + a * (5 * c5 + a * 6 * c6))))
    second = 2 * c2 + a * (6 * c3 + a * (12 * c4 + a * (20 * c5 + a * 30 * c6)))
    rate = jnp.where(alpha > 0, log_up, -log_down)
    power = jnp.exp(rate * alpha)
    return (
        jnp.where(inside, value, power),
        jnp.where(inside, first, rate * power),
        jnp.where(inside, second, rate**2 * power),
    )


def _logarithms(up: Array, down: Array) -> Array:
    log = namespace(up, down).log
    return _odd_and_even(0.0, log(up), log(down))


def _differences(up: Array, down: Array) -> Array:
    return _odd_and_even(1.0, up, down)


def _kinked_power(table: Value, alpha: Value) -> Jet:
    return exponential(_kinked(table, alpha))


def _smooth_power(table: Value, alpha: Value) -> Jet:
    value, first, second = _rounded_abs(2 * alpha)
    return exponential(_mixed(table, alpha, (value / 2, first, 2 * second)))


def _one_plus(change: Jet) -> Jet:
    return 1 + change[0], change[1], change[2]


def _kinked_factor(table: Value, alpha: Value) -> Jet:
    return _one_plus(_kinked(table, alpha))


def _parabolic_factor(table: Value, alpha: Value) -> Jet:
    return _one_plus(_parabolic(table, alpha))


# The parameter is itself the factor.
IDENTITY = FactorLaw("identity", _flags, _itself)
# up · α, as for a count of events in a sideband. Combine's gmN.
PROPORTIONAL = FactorLaw("proportional", _slopes, _proportional)
# up^α above 1, down^−α below −1, and between them the polynomial that joins both to second order.
# HistFactory's code 4.
POLYNOMIAL_EXPONENTIAL = FactorLaw("polynomial and exponential", _polynomial_constants, _polynomial)
# The same beyond ±½, and between them the exponent is rounded. Combine's lnN: κ^α if down = 1/up.
SMOOTH_EXPONENTIAL = FactorLaw("smooth exponential", _logarithms, _smooth_power)
# The same on either side of zero, where it has a kink. HistFactory's code 1.
PIECEWISE_EXPONENTIAL = FactorLaw("piecewise exponential", _logarithms, _kinked_power)
# A straight line on either side of zero. HistFactory's code 0.
LINEAR_FACTOR = FactorLaw("piecewise linear", _differences, _kinked_factor)
# A parabola, which goes on straight beyond ±1. HistFactory's code 2.
PARABOLIC_FACTOR = FactorLaw("parabolic", _differences, _parabolic_factor)

# Straight beyond ±1, and between them the polynomial that joins both to second order. HistFactory's code 4p.
SMOOTH_SHIFT = ShiftLaw("smooth", _odd_and_even, _smooth)
LINEAR_SHIFT = ShiftLaw("piecewise linear", _odd_and_even, _kinked)
PARABOLIC_SHIFT = ShiftLaw("parabolic", _odd_and_even, _parabolic)


@dataclass(frozen=True)
class _Stretch:
    scale: float
    width: float

    def __call__(self, nominal: Array, up: Array, down: Array) -> Array:
        odd, even = _odd_and_even(nominal, up, down)
        rate = np.full(odd.shape, self.scale / self.width)
        return namespace(odd, even).stack([self.scale * odd, self.width * even, rate])


def stretched_shift(scale: float, width: float) -> ShiftLaw:
    """Combine's morphing: the variations lie at `scale` · α = ±1, and the corner is rounded to ±`width`."""
    if scale == width == 1:
        return SMOOTH_SHIFT
    return ShiftLaw("stretched smooth", _Stretch(scale, width), _stretched)


def floored(value: Value, level: Value, rounding: Value) -> Jet:
    """max(value, level), with the corner rounded within `rounding` of it so that it stays convex."""
    inside = jnp.abs(value - level) < rounding
    width = jnp.where(inside, rounding, 1.0)
    t = jnp.where(inside, value - level, 0.0) / width
    is_above = value >= level
    return (
        jnp.where(inside, level + width * (1 + t) ** 3 * (3 - t) / 16, jnp.where(is_above, value, level)),
        jnp.where(inside, (1 + t) ** 2 * (2 - t) / 4, 1.0 * is_above),
        jnp.where(inside, 0.75 * (1 - t**2) / width, 0.0),
    )
