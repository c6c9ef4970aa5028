"""Gauss-Legendre rules on panels, which are halved until they resolve an integrand."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from jaxlimits.tracing.trees import Value, namespace

NODES = 8
# Of the grid on which features are looked for. It shows a peak as narrow as 10⁻⁵ of the range.
CELLS = 2048
MOST_PANELS = 8192

# From n points to the values of several functions there, [functions, n].
Integrand = Callable[[Value], Value]
_Rule = tuple[np.ndarray, np.ndarray]


def _on_unit_range(points: np.ndarray) -> _Rule:
    moments = np.eye(len(points))[0]
    return (points + 1) / 2, np.linalg.solve(legendre.legvander(points, len(points) - 1).T, moments)


_GAUSS = _on_unit_range(legendre.leggauss(NODES)[0])
# Lobatto's nodes see a step next to an edge. They are drawn in a little, since an end may be singular.
_REFERENCE = _on_unit_range(0.9998 * np.r_[-1.0, legendre.Legendre.basis(14).deriv().roots().real, 1.0])


def _placed(lower: Value, upper: Value, rule: _Rule) -> tuple[Value, Value]:
    width = (upper - lower)[:, None]
    return (lower[:, None] + width * rule[0]).ravel(), (width * rule[1]).ravel()


def nodes_and_weights(edges: Value) -> tuple[Value, Value]:
    return _placed(edges[:-1], edges[1:], _GAUSS)


def _integrals(f: Integrand, lower: Value, upper: Value, rule: _Rule) -> Value:
    points, weights = _placed(lower, upper, rule)
    return (f(points) * weights).reshape(-1, len(lower), len(rule[0])).sum(axis=-1)


def subdivided(edges: Value, parts: int) -> Value:
    inner = edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * (np.arange(parts) / parts)
    return namespace(edges).concatenate([inner.ravel(), edges[-1:]])


def fine_grid(base: np.ndarray, cells: int = CELLS) -> np.ndarray:
    """The panels of `base`, each halved until there are at least `cells`."""
    return subdivided(base, 2 ** max(0, int(np.ceil(np.log2(cells / (len(base) - 1))))))


def errors(f: Integrand, edges: Value, grid: np.ndarray) -> tuple[Value, Value]:
    """For each function the error of the rule on `edges`, summed without signs, and the integral."""
    cuts = jnp.sort(jnp.concatenate([edges, grid[1:-1]]))
    # Where an edge is on the grid, the empty piece between them must not sit on a singularity.
    is_empty = jnp.diff(cuts) < 1e-14 * jnp.abs(cuts[1:]) + 1e-300
    pieces = jnp.where(is_empty, 0.0, _integrals(f, cuts[:-1], cuts[1:], _REFERENCE))
    panel = jnp.searchsorted(edges, (cuts[:-1] + cuts[1:]) / 2) - 1
    reference = jax.ops.segment_sum(pieces.T, panel, len(edges) - 1).T
    found = _integrals(f, edges[:-1], edges[1:], _GAUSS)
    return jnp.sum(jnp.abs(found - reference), axis=1), jnp.sum(reference, axis=1)


class Gauge(NamedTuple):
    """Judges panels that come from halving those of a base rule, on NumPy or on JAX values.

    The first function is an integrand, and the others are its changes. What is not finite counts as 0.
    Each may come as several `lines` in a row, whose errors add up without their signs.
    """

    f: Integrand
    grid: np.ndarray
    below: Value  # the integrals up to each point of the grid
    scale: Value
    lines: int

    @classmethod
    def of(cls, integrand: Integrand, base: np.ndarray, least_cells: int = CELLS, lines: int = 1) -> "Gauge":
        def f(points: Value) -> Value:
            values = integrand(points)
            return namespace(values).where(abs(values) < np.inf, values, 0.0)

        grid = fine_grid(base, least_cells)
        cells = _integrals(f, grid[:-1], grid[1:], _REFERENCE)
        xp = namespace(cells)
        below = xp.pad(xp.cumsum(cells, axis=1), ((0, 0), (1, 0)))
        scale = abs(cells).reshape(len(cells) // lines, -1).sum(axis=1, keepdims=True)
        return cls(f, grid, below, scale + 1e-300, lines)

    def errors(self, lower: Value, upper: Value) -> Value:
        """Of each panel: the largest among the functions, relative to the integral of its size."""
        xp, cell = namespace(self.below, lower), self.grid[1] - self.grid[0]
        first, last = (xp.round((end - self.grid[0]) / cell).astype(int) for end in (lower, upper))
        reference = xp.where(
            upper - lower > 1.5 * cell,
            self.below[:, last] - self.below[:, first],
            _integrals(self.f, lower, upper, _REFERENCE),
        )
        found = _integrals(self.f, lower, upper, _GAUSS)
        # A change that is all rounding cannot be resolved, and nor can a panel of a few floats.
        error = abs(found - reference).reshape(-1, self.lines, len(lower)) - 1e-14 * abs(found[: self.lines])
        error = error.sum(axis=1) / self.scale
        is_divisible = upper - lower > 1e-12 * xp.maximum(abs(lower), abs(upper)) + 1e-40 * cell
        return xp.where(is_divisible, error.max(axis=0), 0.0)


def refined(gauge: Gauge, edges: np.ndarray, tolerance: float, most: int = MOST_PANELS) -> np.ndarray:
    """`edges`, with panels halved until none errs by more than `tolerance`. For known values."""
    lower, upper, count = edges[:-1], edges[1:], 0
    while len(lower) and len(edges) <= most:
        # Many features share the tolerance.
        bad = gauge.errors(lower, upper) > tolerance * 10 / max(count, 10)
        count, lower, upper = int(bad.sum()), lower[bad], upper[bad]
        middle = (lower + upper) / 2
        edges, lower, upper = np.append(edges, middle), np.append(lower, middle), np.append(middle, upper)
    return np.sort(edges)


def filled(edges: np.ndarray, panels: int) -> np.ndarray:
    """`edges`, with the widest panels halved until there are `panels`."""
    while (room := panels + 1 - len(edges)) > 0:
        widths = np.diff(edges)
        widest = np.flatnonzero(widths > 0.75 * widths.max())[:room]
        edges = np.insert(edges, widest + 1, (edges[widest] + edges[widest + 1]) / 2)
    return edges


def refined_to_size(gauge: Gauge, base: np.ndarray, tolerance: float, panels: int) -> jax.Array:
    """`refined` and then `filled`, for traced values: the edges of exactly so many `panels`."""

    def halve(edges: jax.Array) -> jax.Array:
        lower, upper = edges[:-1], edges[1:]
        bad = (gauge.errors(lower, upper) > tolerance) & (lower < upper)
        wanted = jnp.where(jnp.any(bad), bad, upper - lower > 0.75 * jnp.max(upper - lower))
        wanted &= jnp.cumsum(wanted) <= jnp.sum(lower == upper)
        return jnp.sort(jnp.append(edges, jnp.where(wanted, (lower + upper) / 2, base[-1])))[: panels + 1]

    # Unused panels are empty, at the upper end.
    start = jnp.asarray(np.pad(base, (0, panels + 1 - len(base)), "edge"))
    return jax.lax.while_loop(lambda edges: edges[-2] == edges[-1], halve, start)


def lowest(f: Callable[[Value], Value], ends: tuple[float, float], nodes: Value, values: Value) -> Value:
    """The minimum of `f` in its deepest dip, given its `values` at the `nodes`. Twice differentiable."""
    values, margin = jax.lax.stop_gradient(values), 1e-10 * (ends[1] - ends[0])
    beside = jnp.pad(values, 1, "reflect")
    is_dip = (values <= beside[:-2]) & (values <= beside[2:]) & (values != 0)
    # Relative to its sides, so that a tail that falls far does not hide a dip that is about to reach zero.
    sides = jnp.abs(beside[:-2]) + jnp.abs(beside[2:]) + 1e-300
    index = jnp.argmin(jnp.where(is_dip, values / sides, np.inf))
    bounds = jnp.concatenate([jnp.array([ends[0] + margin]), nodes, jnp.array([ends[1] - margin])])

    def zoom(_: int, three: jax.Array) -> jax.Array:
        points = three[0] + (three[2] - three[0]) * np.linspace(0, 1, 9)
        middle = jnp.clip(jnp.argmin(jax.lax.stop_gradient(f(points))), 1, 7)
        return jax.lax.dynamic_slice(points, [middle - 1], [3])

    three = f(jax.lax.fori_loop(0, 4, zoom, jax.lax.dynamic_slice(bounds, [index], [3])))
    # The vertex of a parabola moves with the dip, which gives the right second derivatives.
    slope, bend = (three[2] - three[0]) / 2, three[0] - 2 * three[1] + three[2]
    rise = (
        beside[index] + beside[index + 2] - 2 * three[1]
    )  # a step bends about as much, a smooth dip far less
    is_inside = (jnp.abs(slope) + 1e-100 < bend) & (bend < 1e-3 * rise)
    return jnp.where(is_inside, three[1] - slope**2 / (2 * jnp.where(is_inside, bend, 1.0)), jnp.min(three))
