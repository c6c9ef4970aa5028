"""Where a posterior is evaluated: Gauss-Legendre panels in a variable v that has no bounds.

The parameter is linear in v about the best fit, grows exponentially far from it, and approaches a bound
doubly exponentially. So long tails and singular priors both become short and smooth.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.numerics.bisection import rising_root
from jaxlimits.tracing.backend import compiled
from jaxlimits.tracing.trees import Array, Value

# In units of σ: the axis ends this far out, or exp(−`_APPROACH`) from a bound.
REACH, _APPROACH = 1e7, 30.0
_PILOTS, _FINE = 20, 8192


class Axis(NamedTuple):
    centre: Array
    scale: Value
    bounds: Value

    @property
    def _softness(self) -> Array:
        return jax.lax.stop_gradient(jnp.minimum(self.scale, (self.bounds[1] - self.bounds[0]) / 2))

    @property
    def _walls(self) -> Array:
        """An absent bound is put out of reach."""
        far = self.centre + np.array([-2.0, 2.0]) * REACH * self.scale
        return jnp.where(jnp.abs(self.bounds - self.centre) < 2 * REACH * self.scale, self.bounds, far)

    @property
    def ends(self) -> Value:
        beyond = self._walls + np.array([-1.0, 1.0]) * _APPROACH * self._softness
        return jnp.arcsinh(jnp.clip((beyond - self.centre) / self.scale, -REACH, REACH))

    def at(self, v: Value) -> Value:
        y, (low, high), w = self.centre + self.scale * jnp.sinh(v), self._walls, self._softness
        rounding = jax.nn.softplus(-jnp.abs(y - low) / w) - jax.nn.softplus(-jnp.abs(y - high) / w)
        return jnp.where(y < low, low, jnp.where(y > high, high, y)) + w * rounding

    def log_slope(self, v: Array) -> Array:
        y, (low, high), w = self.centre + self.scale * jnp.sinh(v), self._walls, self._softness
        inside = jax.nn.log_sigmoid((y - low) / w) + jax.nn.log_sigmoid((high - y) / w)
        return jnp.log(self.scale * jnp.cosh(v)) + inside + jnp.log(-jnp.expm1((low - high) / w))

    def place(self, mu: Array) -> Array:
        first, last = self.ends
        return rising_root(lambda v, at: at[0].at(v) - at[1], first, last, (self, mu))


@compiled
def pilot_points(axis: Axis) -> Array:
    """v [2, pilots]: from the best fit down, and from there up."""
    return axis.ends[:, None] * np.linspace(0, 1, _PILOTS + 1)[1:]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Resolution:
    panels: int
    nodes: int  # in each
    depth: float  # the panels cover the posterior down to exp(−depth) of its peak


FINE, COARSE = Resolution(28, 8, 32.0), Resolution(12, 4, 16.0)


def fine_points(axis: Axis) -> Array:
    low, high = axis.ends
    return low + (high - low) * np.linspace(0, 1, _FINE)


def panel_edges(v: Array, log_density: Array, resolution: Resolution) -> Array:
    """From a rough density on the fine points. Panels are short where it changes fast, or jumps."""
    depth = jnp.minimum(jnp.max(log_density) - log_density, resolution.depth)
    matters = jnp.minimum(depth[1:], depth[:-1]) < resolution.depth
    lengths = jnp.abs(jnp.diff(jnp.sqrt(2 * depth + 1))) + jnp.diff(v) * jnp.where(matters, 1.0, 1e-9)
    along = jnp.pad(jnp.cumsum(lengths), (1, 0))
    first, last = along[jnp.argmax(matters)], along[len(lengths) - jnp.argmax(matters[::-1])]
    return jnp.interp(first + (last - first) * np.linspace(0, 1, resolution.panels + 1), along, v)


def panel_nodes(edges: Array, size: int) -> tuple[Array, Array]:
    """v and its weights, [panels, size]."""
    points, weights = np.polynomial.legendre.leggauss(size)
    widths = jnp.diff(edges)[:, None]
    return edges[:-1, None] + widths * (points + 1) / 2, widths * weights / 2
