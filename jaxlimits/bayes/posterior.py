"""A posterior on its panels, and what follows from it. For compiled code."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.bayes.axis import Axis, panel_nodes
from jaxlimits.numerics.bisection import rising_root
from jaxlimits.numerics.interpolation import lagrange
from jaxlimits.tracing.trees import Array


class Posterior(NamedTuple):
    axis: Axis
    edges: Array
    shares: Array  # [panels, nodes]: the probability that each node stands for

    @classmethod
    def of(cls, axis: Axis, edges: Array, log_shares: Array) -> "Posterior":
        return cls(axis, edges, jax.nn.softmax(log_shares).reshape(len(edges) - 1, -1))

    @property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        return np.polynomial.legendre.leggauss(self.shares.shape[1])

    @property
    def nodes(self) -> Array:
        return panel_nodes(self.edges, self.shares.shape[1])[0]

    @property
    def _densities(self) -> Array:
        v, weights = panel_nodes(self.edges, self.shares.shape[1])
        return self.shares / weights * jnp.exp(-self.axis.log_slope(v))

    def _panel(self, v: Array) -> tuple[Array, Array]:
        """Its number, and the place within it from −1 to 1."""
        k = jnp.sum(self.edges[1:-1] <= v)
        u = 2 * (v - self.edges[k]) / (self.edges[k + 1] - self.edges[k]) - 1
        return k, jnp.where(jnp.abs(u) > 1, jnp.sign(u), u)

    def below(self, v: Array) -> Array:
        (k, u), (points, weights) = self._panel(v), self._rule
        inside = jax.vmap(lagrange, (None, 0))(points, (u + 1) * (points + 1) / 2 - 1) @ (
            self.shares[k] / weights
        )
        before = jnp.sum(self.shares * (np.arange(len(self.shares)) < k)[:, None])
        return before + (u + 1) / 2 * inside @ weights

    def density(self, v: Array) -> Array:
        """For a unit of the parameter, held past the last panel."""
        k, u = self._panel(v)
        return jnp.maximum(lagrange(self._rule[0], u) @ self._densities[k], 0.0)

    def place(self, share: Array) -> Array:
        return rising_root(lambda v, at: at[0].below(v) - at[1], self.edges[0], self.edges[-1], (self, share))

    def quantile(self, share: Array) -> Array:
        """The ends of the range for 0 and 1."""
        low, high = self.axis.bounds
        return jnp.where(share <= 0, low, jnp.where(share >= 1, high, self.axis.at(self.place(share))))

    def shortest(self, cl: Array) -> Array:
        """The share that lies below the shortest interval."""

        def imbalance(share: Array, at: tuple[Posterior, Array]) -> Array:
            low, high = jax.vmap(lambda share: at[0].density(at[0].place(share)))(
                jnp.stack([share, share + at[1]])
            )
            return (low - high) / (low + high)

        # With several peaks, a coarse look tells which interval to refine.
        fixed, grid = (
            jax.lax.stop_gradient(self),
            jax.lax.stop_gradient(1 - cl) * np.linspace(1e-7, 1 - 1e-7, 17),
        )
        ends = jnp.vectorize(fixed.quantile)(jnp.stack([grid, grid + jax.lax.stop_gradient(cl)]))
        best = jnp.argmin(ends[1] - ends[0])
        share = rising_root(
            imbalance, grid[jnp.maximum(best - 1, 0)], grid[jnp.minimum(best + 1, 16)], (self, cl)
        )
        return jnp.where(share <= grid[0], 0.0, jnp.where(share >= grid[-1], 1 - cl, share))

    @property
    def mode(self) -> Array:
        v, densities = self.nodes.ravel(), self._densities.ravel()
        top, reach = jnp.argmax(densities), self.axis.ends
        low, high = v[jnp.maximum(top - 1, 0)], v[jnp.minimum(top + 1, len(v) - 1)]
        mu = self.axis.at(rising_root(lambda v, at: -jax.grad(at.density)(v), low, high, self))
        is_top = densities[np.array([0, -1])] >= densities[top] * (1 - 1e-9)
        on_bound = is_top & (
            jnp.abs(self.axis.at(self.edges[np.array([0, -1])]) - self.axis.at(reach))
            < 1e-4 * self.axis.scale
        )
        return jnp.where(on_bound[0], self.axis.bounds[0], jnp.where(on_bound[1], self.axis.bounds[1], mu))

    @property
    def mean(self) -> Array:
        return jnp.sum(self.shares * self.axis.at(self.nodes))

    @property
    def unresolved(self) -> Array:
        """About how much probability the panels misplace, from the last term of their series."""
        points, size = self._rule[0], self.shares.shape[1]
        last = np.polynomial.legendre.Legendre.basis(size - 1)(points)
        return jnp.max(jnp.abs(self.shares @ last)) / size

    @property
    def tails(self) -> tuple[Array, Array]:
        """At each end: the probability for a unit of v, and how fast its logarithm falls outwards."""
        v, weights = panel_nodes(self.edges, self.shares.shape[1])
        heights, panels = self.shares / weights, np.array([0, -1])
        outer, inner = heights[panels, panels], heights[panels, panels[::-1]]
        fall = jnp.log(inner / outer) / (v[panels, -1] - v[panels, 0])
        return outer, jnp.where(outer > 0, fall, jnp.inf)
