"""One confidence level and its density on a table of signals, and what follows from them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.numerics.bisection import rising_root
from jaxlimits.numerics.interpolation import STENCIL, Nodes
from jaxlimits.tracing.backend import compiled
from jaxlimits.tracing.trees import Array, Value


class Table(NamedTuple):
    """Known from `start` to the last node. The level is the probability above a signal."""

    nodes: Nodes
    log_level: Value
    log_density: Value
    start: Value
    # Below it the density is zero, and not merely unknown.
    floor: Value
    mode: Value
    log_peak: Value

    @property
    def stop(self) -> Value:
        return self.nodes.last

    def _held(self, s: Array) -> Array:
        return jnp.where(s < self.start, self.start, jnp.where(s > self.stop, self.stop, s))

    def density_at(self, s: Array) -> Array:
        """The logarithm, with `s` held within the table."""
        return self.nodes.weights(self._held(s)) @ self.log_density

    def level_at(self, s: Array) -> Array:
        return self.nodes.hermite(self.log_level, -jnp.exp(self.log_density - self.log_level), self._held(s))

    def signal_at(self, log_level: Array) -> Array:
        return rising_root(lambda s, at: at[1] - at[0].level_at(s), self.start, self.stop, (self, log_level))

    def covers(self, s: Array) -> Array:
        slack = 1e-9 * (self.stop - self.start)
        return (self.start - slack <= s) & (s <= self.stop + slack)


def peak(nodes: Nodes, values: Array, start: Array) -> tuple[Array, Array]:
    """The place and height of the maximum of an interpolated curve, from `start` on."""
    usable = (np.arange(len(values)) < nodes.size) & (nodes.x >= start)
    top = jnp.argmax(jnp.where(usable, values, -jnp.inf))
    low, high = (
        jnp.maximum(nodes.x[jnp.maximum(top - 1, 0)], start),
        nodes.x[jnp.minimum(top + 1, nodes.size - 1)],
    )

    def descent(s: Array, inputs: tuple[Nodes, Array]) -> Array:
        return -jax.grad(lambda s: inputs[0].weights(s) @ inputs[1])(s)

    mode = rising_root(descent, low, high, (nodes, values))
    return mode, nodes.weights(mode) @ values


@compiled
def tabulate(s: Array, log_level: Array, log_density: Value, used: Array, floor: Value) -> Table:
    """From the ascending points that are `used`, as far about the peak as the density is positive.

    With too few of those, the table is NaN.
    """
    index, good = np.arange(len(s)), used & jnp.isfinite(log_level + log_density)
    top = jnp.argmax(jnp.where(good & (s >= floor), log_density, -jnp.inf))
    gaps = jnp.cumsum(used & ~good)
    kept = good & (gaps == gaps[top])
    size, order = jnp.sum(kept), jnp.argsort(~kept, stable=True)
    order = order[jnp.minimum(index, size - 1)]
    enough = jnp.where(size >= STENCIL, 1.0, jnp.nan)
    nodes, values = Nodes(s[order], jnp.maximum(size, STENCIL)), log_density[order] * enough
    # A last sliver above the floor is taken to belong to the table.
    start = jnp.where(nodes.x[0] - floor < 1e-6 * (nodes.last - nodes.x[0]), floor, nodes.x[0])
    mode, log_peak = peak(nodes, values, start)
    return Table(nodes, log_level[order] * enough, values, start, floor, mode * enough, log_peak)


@compiled
def look_up(table: Table, s: Value) -> tuple[Array, Array]:
    """The logarithms of the level and of the density. They are NaN where the table does not tell."""
    level, density = jnp.vectorize(lambda s: (table.level_at(s), table.density_at(s)))(s)
    outside = ~table.covers(s)
    below = outside & (s < table.floor)
    return jnp.where(outside, jnp.where(below, 0.0, jnp.nan), level), jnp.where(
        outside, jnp.where(below, -jnp.inf, jnp.nan), density
    )


@compiled
def upper_limit(table: Table, cl: Array) -> Array:
    """NaN if it is not within the table."""
    log_alpha = jnp.log1p(-cl)
    inside = (table.level_at(table.stop) <= log_alpha) & (log_alpha <= table.level_at(table.start))
    return jnp.where(inside, table.signal_at(log_alpha), jnp.nan)


def _upper_end(table: Table, lower: Array, cl: Array) -> Array:
    return table.signal_at(jnp.log(jnp.maximum(jnp.exp(table.level_at(lower)) - cl, 1e-300)))


@compiled
def shortest_interval(table: Table, cl: Value) -> tuple[Array, Array]:
    """For a density with one peak. NaN if an end lies where the table stops short."""

    def imbalance(lower: Array, inputs: tuple[Table, Array]) -> Array:
        table, cl = inputs
        return table.density_at(lower) - table.density_at(_upper_end(table, lower, cl))

    latest = table.signal_at(jnp.log(cl + jnp.exp(table.level_at(table.stop))))
    lower = rising_root(imbalance, table.start, latest, (table, cl))
    upper = _upper_end(table, lower, cl)
    is_whole = jnp.exp(table.level_at(table.start)) > 0.99
    known = ((lower > table.start) | is_whole) & (table.stop - upper > 1e-9 * (table.stop - table.start))
    return jnp.where(known, lower, jnp.nan), jnp.where(known, upper, jnp.nan)


@jax.tree_util.register_pytree_node_class
class TabulatedDistribution:
    """The density of a table, normalised within it and zero outside."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def _ends(self) -> tuple[Array, Array]:
        table = jax.tree.map(jnp.asarray, self._table)
        return jnp.exp(table.level_at(table.start)), jnp.exp(table.level_at(table.stop))

    def _quantile(self, share: Array) -> Array:
        (first, last), table = self._ends(), jax.tree.map(jnp.asarray, self._table)
        return jnp.vectorize(table.signal_at)(jnp.log(first + share * (last - first)))

    def log_prob(self, value: Any) -> Array:
        (first, last), value = self._ends(), jnp.asarray(value, float)
        return jnp.where(
            self._table.covers(value), look_up(self._table, value)[1] - jnp.log(first - last), -jnp.inf
        )

    def sample(self, key: Value, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._quantile(jax.random.uniform(key, sample_shape))

    @property
    def mean(self) -> Value:
        points, weights = np.polynomial.legendre.leggauss(128)
        return self._quantile((points + 1) / 2) @ weights / 2

    def tree_flatten(self) -> tuple[tuple[Table], None]:
        return (self._table,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "TabulatedDistribution":
        return cls(*children)
