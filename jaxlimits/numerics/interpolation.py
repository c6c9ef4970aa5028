"""Smooth functions through tabulated points. For compiled code."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits.tracing.trees import Array, Value

# The points from which the derivatives at one of them are taken.
STENCIL = 5


def lagrange(nodes: Array, x: Array) -> Array:
    """The weights of the values at `nodes` in the polynomial through them, at `x`."""
    same = np.eye(len(nodes), dtype=bool)
    return jnp.prod(jnp.where(same, 1.0, (x - nodes) / jnp.where(same, 1.0, nodes[:, None] - nodes)), axis=1)


class Nodes(NamedTuple):
    """Ascending points, of which the first `size` ≥ STENCIL are in use."""

    x: Value
    size: Value

    @property
    def last(self) -> Array:
        return self.x[self.size - 1]

    def interval(self, x: Array) -> tuple[Array, Array, Array]:
        """The node before `x`, the distance to the next, and the share of it that `x` has gone."""
        before = jnp.sum((self.x <= x) & (np.arange(len(self.x)) < self.size))
        k = jnp.clip(before - 1, 0, self.size - 2)
        width = self.x[k + 1] - self.x[k]
        return k, width, (x - self.x[k]) / width

    def weights(self, x: Value) -> Value:
        """The weights of all values in a curve with two continuous derivatives.

        Between two nodes it blends the quartics about each. Unlike a spline it is local, so a bad
        point cannot ring through the table.
        """
        k, _, u = self.interval(x)
        blend, weights = u**3 * (10 + u * (6 * u - 15)), jnp.zeros(len(self.x))
        for node, share in ((k, 1 - blend), (k + 1, blend)):
            near = jnp.clip(node - STENCIL // 2, 0, self.size - STENCIL) + np.arange(STENCIL)
            weights = weights.at[near].add(share * lagrange(self.x[near], x))
        return weights

    def hermite(self, values: Array, slopes: Array, x: Array) -> Array:
        k, width, u = self.interval(x)
        bend = (
            (1 - u) * slopes[k] * width
            - u * slopes[k + 1] * width
            + (2 * u - 1) * (values[k + 1] - values[k])
        )
        return (1 - u) * values[k] + u * values[k + 1] + u * (1 - u) * bend
