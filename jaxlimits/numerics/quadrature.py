"""Nodes and weights for the average over a density with one peak, of which only the logarithm is known."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.numerics.bisection import bisect
from jaxlimits.tracing.trees import Array, Value

# The range ends where the log-density has fallen by this: at 10σ for a normal one.
_DEPTH = 50.0
_OCTAVES = 300.0


def _extent(falls: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """The distance from which on `falls` holds, by bisection of its logarithm; inf if it never does."""
    near, far = bisect(lambda x: ~falls(jnp.exp2(x)), jnp.full(shape, -_OCTAVES), jnp.full(shape, _OCTAVES))
    return jnp.where(far < _OCTAVES, jnp.exp2(near), jnp.inf)


def contours(
    log_density: Callable[[Value], Value], centre: Value, lower: Value, upper: Value, depths: np.ndarray
) -> tuple[Value, Value]:
    """The peaks of P densities, and the offsets [2, depths, P] down and up from them at which the
    logarithm has fallen by depth²/2, or the bounds are met. Only the bounds are differentiated.
    """
    centre, sides = lax.stop_gradient(jnp.clip(centre, lower, upper)), np.array([-1.0, 1.0])[:, None, None]

    def reach(peak: Value, depths: np.ndarray) -> Value:
        level = log_density(peak) - depths[:, None] ** 2 / 2
        shape = (2, len(depths), len(peak))
        far = _extent(lambda d: lax.stop_gradient(~(log_density(peak + sides * d) > level)), shape)
        far, room = jnp.minimum(far, 1e30), jnp.stack([peak - lower, upper - peak])[:, None]
        return sides * jnp.where(room < far, room, far)

    low, high = lax.stop_gradient(centre + reach(centre, np.ones(1))[:, 0])
    step = 1e-7 * (high - low)
    # A flat density keeps its centre.
    peak = bisect(lambda x: lax.stop_gradient(log_density(x + step) > log_density(x)), low, high)[0]
    peak = lax.stop_gradient(jnp.where(log_density(peak) > log_density(centre) + 1e-9, peak, centre))
    return peak, reach(peak, depths) * (depths > 0)[:, None]


def density_rule(
    log_density: Callable[[Array], Array], centre: Array, lower: Array, upper: Array, size: int
) -> tuple[Array, Array, Array]:
    """For P independent densities cut to their bounds, [size, P] each: nodes, and the logarithms of the
    probability and of the width that each stands for.

    `log_density` maps [..., P] to [..., P], and `centre` is a point near its peak. Gauss-Legendre
    nodes are spread by sinh, which serves heavy tails too. An improper density gives NaN.
    """
    centre = lax.stop_gradient(jnp.clip(centre, lower, upper))
    sides = np.array([[-1.0], [1.0]])
    room = jnp.stack([centre - lower, upper - centre])
    peak, drops = log_density(centre), np.array([0.5, _DEPTH])[:, None, None]

    def falls(distance: Array) -> Array:
        return lax.stop_gradient(~(log_density(centre + sides * distance) > peak - drops))

    width, reach = lax.stop_gradient(_extent(falls, (2, *room.shape)))
    reach = jnp.where(room < reach, room, reach)
    scale = lax.stop_gradient(jnp.max(jnp.minimum(width, reach), axis=0))
    scale = jnp.where(scale > 0, scale, 1.0)
    start, stop = sides * jnp.arcsinh(reach / scale)
    points, weights = np.polynomial.legendre.leggauss(size)
    u = start + (stop - start) * (points[:, None] + 1) / 2
    nodes = centre + scale * jnp.sinh(u)
    # Where the bounds leave one point, its density does not matter.
    is_wide = lower < upper
    log_widths = jnp.log(weights[:, None] / 2 * jnp.where(is_wide, scale * (stop - start) * jnp.cosh(u), 1.0))
    return nodes, log_widths + jnp.where(is_wide, log_density(nodes), 0.0), log_widths
