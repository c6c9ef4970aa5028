"""Products of Gauss-Legendre rules on panels, for integrals and random points in a box."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.numerics import panels
from jaxlimits.numerics.panels import Integrand
from jaxlimits.tracing.trees import Value, namespace

# The edges of the panels along each axis. An integrand takes points of the shape [n, axes].
Edges = tuple[Value, ...]


class Effort(NamedTuple):
    """Along one axis."""

    cells: int  # of the grid on which features are looked for
    even: int  # the panels of a rule that cannot follow the integrand
    most: int  # no panels are halved beyond this number


EFFORT = {1: Effort(2048, 64, 4096), 2: Effort(32, 12, 48), 3: Effort(8, 4, 7), 4: Effort(2, 2, 2)}
_ROUNDS = 3
# Over the largest value at the nodes around a cell. A resolved peak rises by less than 10% along each axis.
_HEADROOM = 1.5
_MOST_PROPOSALS = 1000


def _product(rules: list[tuple[Value, Value]]) -> tuple[Value, Value]:
    xp = namespace(rules)
    points = xp.stack(xp.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"), axis=-1)
    return points.reshape(-1, len(rules)), reduce(xp.kron, (weights for _, weights in rules))


def nodes_and_weights(edges: Edges) -> tuple[Value, Value]:
    return _product([panels.nodes_and_weights(axis) for axis in edges])


def even(base: Edges) -> Edges:
    """`base`, with its panels divided to the size of a rule that cannot follow the integrand."""
    return tuple(panels.subdivided(axis, -(-EFFORT[len(base)].even // (len(axis) - 1))) for axis in base)


def _lines(f: Integrand, edges: Edges, axis: int, places: Value) -> Value:
    """[functions, lines, places]: `f` along `axis` through each node of the other axes, with its weight."""
    rules = [
        (places, np.ones(len(places))) if i == axis else panels.nodes_and_weights(e)
        for i, e in enumerate(edges)
    ]
    points, weights = _product(rules)
    values = (f(points) * weights).reshape(-1, *(len(nodes) for nodes, _ in rules))
    return namespace(values).moveaxis(values, 1 + axis, -1).reshape(len(values), -1, len(places))


def _refined_along(
    f: Integrand, base: Edges, edges: Edges, axis: int, start: np.ndarray, tolerance: float
) -> Edges:
    """Each line must be resolved, and not only their sum: else a slanted ridge could pass between nodes."""
    effort = EFFORT[len(base)]
    lines = int(np.prod([panels.NODES * (len(e) - 1) for i, e in enumerate(edges) if i != axis]))
    gauge = panels.Gauge.of(
        lambda places: _lines(f, edges, axis, places).reshape(-1, len(places)),
        base[axis],
        effort.cells,
        lines,
    )
    return (*edges[:axis], panels.refined(gauge, start, tolerance, effort.most), *edges[axis + 1 :])


def refined(f: Integrand, base: Edges, tolerance: float) -> Edges:
    """`base`, with panels halved until none errs by more than `tolerance`. For known values."""
    edges = even(base)
    for _ in range(_ROUNDS):
        before = edges
        for axis, start in enumerate(base):
            edges = _refined_along(f, base, edges, axis, start, tolerance)
        if all(map(np.array_equal, before, edges)) or is_full(edges):
            break
    return edges


def extended(f: Integrand, base: Edges, edges: Edges, tolerance: float) -> Edges:
    """`edges`, which came from `base`, refined to serve `f` too."""
    for axis in range(len(base)):
        edges = _refined_along(f, base, edges, axis, edges[axis], tolerance)
    return edges


def is_full(edges: Edges) -> bool:
    return all(len(axis) > EFFORT[len(edges)].most for axis in edges)


def errors(f: Integrand, edges: Edges, base: Edges) -> tuple[Value, Value]:
    """For each function the error of the rule, summed without signs over the panels, and the integral."""

    def along(axis: int) -> tuple[Value, Value]:
        grid = panels.fine_grid(base[axis], EFFORT[len(base)].cells)
        return panels.errors(lambda places: _lines(f, edges, axis, places).sum(axis=1), edges[axis], grid)

    found, totals = zip(*map(along, range(len(base))), strict=True)
    return sum(found), totals[0]


def random_points(f: Integrand, edges: Edges, key: Value, count: Value, size: int) -> tuple[Value, Value]:
    """`size` points, of which the first `count` follow the density `f`, and whether enough were found.

    They are drawn by rejection. A node has a cell as wide as its weight, and an envelope from its neighbours.
    """
    rules = [panels.nodes_and_weights(axis) for axis in edges]
    shape, (nodes, volumes) = tuple(len(nodes) for nodes, _ in rules), _product(rules)
    values = jnp.maximum(f(nodes), 0.0).reshape(shape)
    envelope = jax.lax.reduce_window(
        values, -np.inf, jax.lax.max, (3,) * len(shape), (1,) * len(shape), "SAME"
    )
    envelope = _HEADROOM * envelope.ravel()
    below = jnp.cumsum(envelope * volumes)
    cells = [
        (axis[0] + jnp.cumsum(widths), jnp.asarray(widths))
        for axis, (_, widths) in zip(edges, rules, strict=True)
    ]

    def propose(state: tuple[Value, Value, Value]) -> tuple[Value, Value, Value]:
        turn, filled, points = state
        choice, height, *shares = jax.random.uniform(jax.random.fold_in(key, turn), (2 + len(shape), size))
        cell = jnp.minimum(jnp.searchsorted(below, choice * below[-1], side="right"), len(below) - 1)
        axes = zip(cells, jnp.unravel_index(cell, shape), shares, strict=True)
        proposed = jnp.stack([ends[i] - widths[i] * share for (ends, widths), i, share in axes], axis=-1)
        accepted = height * envelope[cell] < f(proposed)
        rows = jnp.where(accepted, filled + jnp.cumsum(accepted) - 1, size)
        return turn + 1, filled + jnp.sum(accepted), points.at[rows].set(proposed, mode="drop")

    start = np.uint32(0), np.int64(0), jnp.broadcast_to(nodes[0], (size, len(shape)))
    wanted = jnp.minimum(count, size)
    _, filled, points = jax.lax.while_loop(
        lambda s: (s[1] < wanted) & (s[0] < _MOST_PROPOSALS), propose, start
    )
    return points, filled >= wanted
