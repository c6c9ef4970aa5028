"""Landau's density, as ROOT defines it: its peak lies at λ = −0.2228."""

import functools

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from jaxlimits.numerics.splines import Spline
from jaxlimits.tracing.trees import Value

# Below, the density underflows. Above, it is 1/λ² to 10⁻⁷.
_LOWEST, _HIGHEST = -8.0, 1e9


def _near_the_peak(at: np.ndarray) -> np.ndarray:
    """ln p + exp(−λ − 1), by Zolotarev's integral p = 1/π ∫ a exp(−a) dφ over 0 to π.

    There a = exp(−λ − φ cot φ) φ / sin φ.
    """
    nodes, weights = legendre.leggauss(400)
    angle = np.pi * (nodes + 1) / 2
    log_a = np.minimum(np.log(angle / np.sin(angle)) - angle / np.tan(angle), 100.0) - at[:, None]
    return np.log(np.exp(log_a - np.exp(log_a) + np.exp(-at - 1)[:, None]) @ weights / 2)


def _in_the_tail(at: np.ndarray) -> np.ndarray:
    """The same by Landau's integral p = 1/π ∫ exp(−t ln t − λt) sin πt dt, with even steps in ln t."""
    step = 0.05
    t = np.exp(np.arange(-25.0, 5.0, step)) / at[:, None]
    terms = t * np.exp(-t * np.log(t) - at[:, None] * t) * np.sin(np.pi * t)
    return np.log(terms.sum(axis=1) * step / np.pi) + np.exp(-at - 1)


@functools.cache
def _table() -> Spline:
    """Over asinh λ. What falls so steeply below the peak is taken out."""
    knots = np.append(
        np.arange(np.arcsinh(_LOWEST) - 0.1, 6.0, 0.02), np.arange(6.1, np.arcsinh(_HIGHEST) + 1, 0.1)
    )
    at = np.sinh(knots)
    return Spline.through(knots, np.append(_near_the_peak(at[at < 1]), _in_the_tail(at[at >= 1])))


def landau(at: Value) -> Value:
    inside = jnp.clip(at, _LOWEST, _HIGHEST)
    density = jnp.exp(_table()(jnp.arcsinh(inside)) - jnp.exp(-inside - 1))
    return density * (_HIGHEST / jnp.maximum(at, _HIGHEST)) ** 2
