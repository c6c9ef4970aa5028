"""Smooth functions through tabulated points. For compiled code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.numerics import implicit
from jaxlimits.numerics.trees import Value

# The points from which the derivatives at one of them are taken.
STENCIL = 5


def lagrange(nodes: Value, x: Value) -> Value:
    """The weights of the values at `nodes` in the polynomial through them, at `x`."""
    same = np.eye(len(nodes), dtype=bool)
    return jnp.prod(jnp.where(same, 1.0, (x - nodes) / jnp.where(same, 1.0, nodes[:, None] - nodes)), axis=1)


class Nodes(NamedTuple):
    """Ascending points, of which the first `size` ≥ STENCIL are in use."""

    x: Value
    size: Value

    @property
    def last(self) -> Value:
        return self.x[self.size - 1]

    def interval(self, x: Value) -> tuple[Value, Value, Value]:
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

    def hermite(self, values: Value, slopes: Value, x: Value) -> Value:
        k, width, u = self.interval(x)
        bend = (
            (1 - u) * slopes[k] * width
            - u * slopes[k + 1] * width
            + (2 * u - 1) * (values[k + 1] - values[k])
        )
        return (1 - u) * values[k] + u * values[k + 1] + u * (1 - u) * bend


def rising_root(residual: Callable[[Value, Any], Value], low: Value, high: Value, inputs: Any) -> Value:
    """Where `residual(·, inputs)` rises through zero, or the end at which it is closest. Differentiable."""
    fixed = jax.lax.stop_gradient(inputs)

    def halve(_: Value, ends: tuple[Value, Value]) -> tuple[Value, Value]:
        middle = (ends[0] + ends[1]) / 2
        below = residual(middle, fixed) < 0
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    ends = jax.lax.stop_gradient((jnp.asarray(low, float), jnp.asarray(high, float)))
    left, right = jax.lax.fori_loop(0, 64, halve, ends)
    near = 1e-14 * (ends[1] - ends[0])
    return jnp.where(
        left - ends[0] <= near,
        low,
        jnp.where(ends[1] - right <= near, high, implicit.root(residual, left, inputs)),
    )
