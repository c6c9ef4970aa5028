"""The normal distribution function and its inverse, without a compilation in an eager call; and χ²."""

import math
import statistics
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.numerics.bisection import rising_root
from jaxlimits.tracing.backend import compiled, is_eager
from jaxlimits.tracing.trees import Array, Value

_STANDARD = statistics.NormalDist()


def _log_cdf(z: float) -> float:
    if z > 0:
        return math.log1p(-0.5 * math.erfc(z / math.sqrt(2)))
    if z > -30:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2)))
    # Abramowitz and Stegun, 26.2.12.
    u = 1 / (z * z)
    return (
        -0.5 * z * z
        - math.log(-z * math.sqrt(2 * math.pi))
        + math.log1p(-u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u))))
    )


def _quantile(p: float) -> float:
    return _STANDARD.inv_cdf(p) if 0 < p < 1 else {0.0: -math.inf, 1.0: math.inf}.get(p, math.nan)


def _elementwise(function: Callable[[float], float], values: Array) -> Array:
    if isinstance(values, float):
        return np.float64(function(values))
    return np.reshape([function(value) for value in np.ravel(values).tolist()], np.shape(values))


def log_cdf(z: Array) -> Array:
    """ln Φ(z)."""
    return _elementwise(_log_cdf, z) if is_eager() else _traced_log_cdf(jnp.asarray(z, float))


@jax.custom_jvp
def _traced_log_cdf(z: Array) -> Array:
    """As `_log_cdf`. JAX's own holds three error functions, and each is slow to compile."""
    tail, far = 0.5 * jax.lax.erfc(jnp.clip(jnp.abs(z), 0.0, 38.0) / math.sqrt(2)), jnp.minimum(z, -30.0)
    u = 1 / far**2
    series = (1 - u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u * (1 - 9 * u))))) / (-far * math.sqrt(2 * math.pi))
    return jnp.where(
        z > 0,
        jnp.log1p(-tail),
        jnp.log(jnp.where(z > -30, tail, series)) - jnp.where(z > -30, 0.0, far**2 / 2),
    )


_traced_log_cdf.defjvps(lambda change, value, z: change * jnp.exp(log_pdf(z) - value))


def log_pdf(z: Array) -> Array:
    return -0.5 * z**2 - 0.5 * math.log(2 * math.pi)


def quantile(p: Value) -> Array:
    """Φ⁻¹(p)."""
    return _elementwise(_quantile, p) if is_eager() else jax.scipy.special.ndtri(p)


def significance(log_p: Array) -> Array:
    """Φ⁻¹(1 − p), but at least 0, also where p is too small for a float. For compiled code."""
    log_p = jnp.minimum(log_p, math.log(0.5))
    z = jnp.sqrt(-2 * log_p)
    for _ in range(7):
        z += (log_cdf(-z) - log_p) * jnp.exp(log_cdf(-z) - log_pdf(z))
    return jnp.where(log_p < math.log(0.5), z, 0.0)


@compiled
def chi2_quantile(p: Array, dof: Value) -> Array:
    def residual(root: Array, at: tuple[Array, Array]) -> Array:
        return 1 - at[0] - jax.scipy.special.gammaincc(at[1] / 2, root**2 / 2)

    def one(p: Array, dof: Array) -> Array:
        root = rising_root(residual, 0.0, jnp.sqrt(dof) + 10, (p, dof))
        return jnp.where(p == 1, math.inf, root**2 + 0 * (p + dof))

    return jnp.vectorize(one)(p, dof)
