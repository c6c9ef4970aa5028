"""Closed formulae for planning a search. They take arrays, and can be differentiated.

A value outside its range is an `InputError`, or gives NaN under `jit` and `vmap`.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxlimits.model.inputs import floats, require, require_double_precision
from jaxlimits.numerics import tails
from jaxlimits.tracing.trees import Array, safe_sqrt

__all__ = [
    "asimov_significance",
    "chi2_level",
    "chi2_quantile",
    "li_ma_significance",
    "p_to_z",
    "simple_significance",
    "z_to_p",
]


def _within(value: ArrayLike, name: str, least: float = 0.0, most: float = 1e300) -> jax.Array:
    """A traced value outside the range becomes NaN."""
    require_double_precision()
    value = floats(value, name)
    inside = (least <= value) & (value <= most)
    require(
        inside,
        f"{name} must "
        + (
            f"lie between 0 and {most:g}."
            if most == 1
            else f"be finite and {'positive' if least else 'not negative'}."
        ),
    )
    return value * jnp.where(inside, 1.0, jnp.nan)


def _bend(u: Array) -> Array:
    """2((1 + u) ln(1 + u) − u)/u², which is 1 at 0. The count (1 + u)λ has t = λu² times this."""
    small, empty = jnp.abs(u) < 1e-3, u <= -1
    v = jnp.where(small | empty, 1.0, u)
    series = 1 - u * (1 / 3 - u * (1 / 6 - u * (1 / 10 - u / 15)))
    return jnp.where(small, series, jnp.where(empty, 2.0, 2 * ((1 + v) * jnp.log1p(v) - v) / v**2))


@jax.jit
def _asimov(s: Array, b: Array, variance: Array) -> Array:
    # The on/off formula, written so that nothing cancels at a small signal or a small error.
    total = b + variance
    fitted = b + s * variance / total
    weights = (
        _bend(s * b / total / fitted) * b**2 / fitted
        + _bend(-s * variance / total / fitted) * b * variance / fitted
    )
    return s / total * jnp.sqrt(weights)


def asimov_significance(
    signal: ArrayLike, background: ArrayLike, background_error: ArrayLike = 0.0
) -> jax.Array:
    """The median significance of a counting experiment, if the signal is there.

    On a known background, Z = √(2((s + b) ln(1 + s/b) − s)). With an error σ, the background is taken to be
    measured by a control count that has b/σ² times as much of it: Cowan, "Statistical Data Analysis",
    lecture 4.

    Args:
        signal: The expected signal events, s.
        background: The expected background events, b. It must be positive.
        background_error: The error σ of the background, in events.

    Returns:
        Z, in the broadcast shape of the arguments.

    Example:
        >>> print(f"{jl.planning.asimov_significance(10.0, 10.0):.2f}")
        2.78
        >>> print(f"{jl.planning.asimov_significance(5.0, 10.0, 2.0):.4f}")
        1.2171
    """
    b, error = _within(background, "background", 1e-300), _within(background_error, "background_error")
    return _asimov(_within(signal, "signal"), b, error**2)


def simple_significance(
    signal: ArrayLike, background: ArrayLike, background_error: ArrayLike = 0.0
) -> jax.Array:
    """Z = s/√(b + σ²), the limit of `asimov_significance` for s ≪ b and σ² ≪ b.

    Elsewhere it overstates the significance: Cowan, "Statistical Data Analysis", lecture 4.

    Args:
        signal: The expected signal events, s.
        background: The expected background events, b. It must be positive.
        background_error: The error σ of the background, in events.

    Returns:
        Z, in the broadcast shape of the arguments.

    Example:
        >>> print(f"{jl.planning.simple_significance(10.0, 16.0, 3.0):.2f}")
        2.00
    """
    b, error = _within(background, "background", 1e-300), _within(background_error, "background_error")
    return _within(signal, "signal") / jnp.sqrt(b + error**2)


def li_ma_significance(on: ArrayLike, off: ArrayLike, tau: ArrayLike = 1.0) -> jax.Array:
    """The observed significance of an on/off measurement.

    Z² = 2(n ln(n/b) + m ln(m/(τb))) with b = (n + m)/(1 + τ): Li and Ma, Astrophys. J. 272 (1983) 317.
    Their α is 1/τ.

    Args:
        on: The count n in the signal region.
        off: The count m in the control region.
        tau: How many times the background of the signal region the control region has.

    Returns:
        Z, in the broadcast shape of the arguments. It is negative for a deficit.

    Example:
        >>> print(f"{jl.planning.li_ma_significance(20, 10):.3f}")
        1.843
    """
    n, m, tau = _within(on, "on"), _within(off, "off"), _within(tau, "tau", 1e-300)
    b = jnp.where(n + m == 0, 1.0, n + m) / (1 + tau)
    excess = (tau * n - m) / (1 + tau)
    return excess * safe_sqrt((_bend(excess / b) + _bend(-excess / (tau * b)) / tau) / b)


def p_to_z(p: ArrayLike) -> jax.Array:
    """The one-sided significance Z = Φ⁻¹(1 − p) of a p-value.

    Args:
        p: The p-value, from 0 to 1.

    Returns:
        Z, in the shape of `p`. It is negative for p above one half.

    Example:
        >>> print(f"{jl.planning.p_to_z(0.05):.3f}")
        1.645
    """
    return 0.0 - jax.scipy.special.ndtri(_within(p, "p", most=1.0))


def z_to_p(z: ArrayLike) -> jax.Array:
    """The one-sided p-value 1 − Φ(Z) of a significance.

    Args:
        z: The significance, in standard deviations.

    Returns:
        The p-value, in the shape of `z`.

    Example:
        >>> print(f"{jl.planning.z_to_p(5.0):.3g}")
        2.87e-07
    """
    require_double_precision()
    return jax.scipy.special.ndtr(-jnp.asarray(floats(z, "z")))


def chi2_level(t: ArrayLike, dof: ArrayLike = 1) -> jax.Array:
    """The confidence level of the region where −2 ln λ < t.

    By Wilks's theorem it is the distribution function of χ² at t.

    Args:
        t: The value of −2 ln λ on the region's boundary.
        dof: The number of parameters of the region.

    Returns:
        The level, in the broadcast shape of the arguments.

    Example:
        >>> print(f"{jl.planning.chi2_level(1.0):.4f} {jl.planning.chi2_level(1.0, dof=2):.4f}")
        0.6827 0.3935
    """
    return jax.scipy.special.gammainc(_within(dof, "dof", 1e-300) / 2, _within(t, "t") / 2)


def chi2_quantile(cl: ArrayLike, dof: ArrayLike = 1) -> jax.Array:
    """The −2 ln λ that bounds a region at a confidence level: the inverse of `chi2_level`.

    Args:
        cl: The confidence level, from 0 to 1.
        dof: The number of parameters of the region.

    Returns:
        The quantile of χ², in the broadcast shape of the arguments.

    Example:
        >>> print(f"{jl.planning.chi2_quantile(0.95, dof=2):.2f}")
        5.99
    """
    return jnp.asarray(tails.chi2_quantile(_within(cl, "cl", most=1.0), _within(dof, "dof", 1e-300)))
