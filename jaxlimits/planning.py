"""Closed formulae for planning a search. They take arrays, and can be differentiated.

The significances are those of Cowan, "Statistical Data Analysis", lecture 4.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxlimits.likelihood.inputs import floats, require, require_double_precision
from jaxlimits.numerics import tails
from jaxlimits.numerics.trees import Value, safe_sqrt

__all__ = [
    "asimov_significance",
    "chi2_level",
    "chi2_quantile",
    "li_ma_significance",
    "p_to_z",
    "simple_significance",
    "z_to_p",
]


def _within(value: Any, name: str, least: float = 0.0, most: float = 1e300) -> Value:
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


def _bend(u: Value) -> Value:
    """2((1 + u) ln(1 + u) − u)/u², which is 1 at 0. The count (1 + u)λ has t = λu² times this."""
    small, empty = jnp.abs(u) < 1e-3, u <= -1
    v = jnp.where(small | empty, 1.0, u)
    series = 1 - u * (1 / 3 - u * (1 / 6 - u * (1 / 10 - u / 15)))
    return jnp.where(small, series, jnp.where(empty, 2.0, 2 * ((1 + v) * jnp.log1p(v) - v) / v**2))


@jax.jit
def _asimov(s: Value, b: Value, variance: Value) -> Value:
    # The on/off formula, written so that nothing cancels at a small signal or a small error.
    total = b + variance
    fitted = b + s * variance / total
    weights = (
        _bend(s * b / total / fitted) * b**2 / fitted
        + _bend(-s * variance / total / fitted) * b * variance / fitted
    )
    return s / total * jnp.sqrt(weights)


def asimov_significance(signal: Any, background: Any, background_error: Any = 0.0) -> Value:
    """The median significance of `signal` events on a background that a control count measures to this error.

    >>> print(f"{jl.planning.asimov_significance(5.0, 10.0, 2.0):.4f}")
    1.2171
    """
    b, error = _within(background, "background", 1e-300), _within(background_error, "background_error")
    return _asimov(_within(signal, "signal"), b, error**2)


def simple_significance(signal: Any, background: Any, background_error: Any = 0.0) -> Value:
    """s/√(b + σ²), which holds only for s ≪ b."""
    b, error = _within(background, "background", 1e-300), _within(background_error, "background_error")
    return _within(signal, "signal") / jnp.sqrt(b + error**2)


def li_ma_significance(on: Any, off: Any, tau: Any = 1.0) -> Value:
    """Of the counts `on` and `off`, where the latter has `tau` times the background. Negative for a deficit.

    Li and Ma, Astrophys. J. 272 (1983) 317. Their α is 1/τ.
    """
    n, m, tau = _within(on, "on"), _within(off, "off"), _within(tau, "tau", 1e-300)
    b = jnp.where(n + m == 0, 1.0, n + m) / (1 + tau)
    excess = (tau * n - m) / (1 + tau)
    return excess * safe_sqrt((_bend(excess / b) + _bend(-excess / (tau * b)) / tau) / b)


def p_to_z(p: Any) -> Value:
    """The one-sided significance Φ⁻¹(1 − p)."""
    return 0.0 - jax.scipy.special.ndtri(_within(p, "p", most=1.0))


def z_to_p(z: Any) -> Value:
    """The one-sided p-value 1 − Φ(z)."""
    require_double_precision()
    return jax.scipy.special.ndtr(-jnp.asarray(floats(z, "z")))


def chi2_level(t: Any, dof: Any = 1) -> Value:
    """The confidence level of the region where −2 ln λ < t, for `dof` parameters."""
    return jax.scipy.special.gammainc(_within(dof, "dof", 1e-300) / 2, _within(t, "t") / 2)


def chi2_quantile(cl: Any, dof: Any = 1) -> Value:
    """The −2 ln λ that bounds the region of `dof` parameters at the level `cl`."""
    return jnp.asarray(tails.chi2_quantile(_within(cl, "cl", most=1.0), _within(dof, "dof", 1e-300)))
