"""Choose the rule for the integrals of the unbinned terms on one domain.

A rule must resolve the derivatives of an intensity by the parameters as well as its value: a signal
that starts at zero shows only there.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.model.unbinned.panel_edges import (
    Volume,
    product_tolerance,
    tolerance,
)
from jaxlimits.numerics import panels, product_rules
from jaxlimits.numerics.objective import Box
from jaxlimits.tracing.backend import compiled, detached, known_tree
from jaxlimits.tracing.internals import untransformed
from jaxlimits.tracing.staging import Program
from jaxlimits.tracing.trees import Array, Value

# Intensities are evaluated at so many points (times d² in d observables), and along so many parameters, at a
# time.
_POINTS, _DIRECTIONS = 2048, 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Intensities:
    """Those of a model's terms on one `Domain` or `Volume`: `program(x, place)` gives one number for each."""

    program: Program
    domain: Any = field(metadata={"static": True})
    max_events: int = field(metadata={"static": True})
    is_resolved: bool = field(metadata={"static": True})

    def __call__(self, x: Array, directions: Array, places: Array) -> jax.Array:
        """[1 + directions, terms, places]: the values, and their changes."""

        def values(x: Array) -> jax.Array:
            return jax.vmap(lambda place: self.program(x, place), out_axes=1)(places)

        at_x, changes = jax.vmap(lambda d: jax.jvp(values, (x,), (d,)), out_axes=(None, 0))(directions)
        return jnp.concatenate([at_x[None], changes])


@compiled
def _evaluate(intensities: Intensities, x: Array, directions: Array, places: Array) -> Array:
    return intensities(x, directions, places)


def _integrand(intensities: Intensities, x: np.ndarray, coordinates: np.ndarray) -> panels.Integrand:
    """For known values. Each call has the same shapes, so that one program serves."""
    size = min(len(x), _DIRECTIONS)
    directions = np.diag(np.where(x == 0, 1.0, x))[coordinates]
    blocks = np.pad(directions, ((0, -len(directions) % size), (0, 0))).reshape(-1, size, len(x))

    def block(directions: np.ndarray, places: np.ndarray) -> np.ndarray:
        row = places.shape[1:]
        points = _POINTS * places[0].size ** 2
        padding = np.broadcast_to(places[-1], (-len(places) % points, *row))
        chunks = np.concatenate([places, padding]).reshape(-1, points, *row)
        parts = [_evaluate(intensities, x, directions, chunk) for chunk in chunks]
        return np.concatenate(parts, axis=-1)[..., : len(places)]

    def integrand(places: np.ndarray) -> np.ndarray:
        first, *others = (block(d, places) for d in (blocks if len(blocks) else np.zeros((1, size, len(x)))))
        rows = np.concatenate([first, *(other[1:] for other in others)])[: 1 + len(coordinates)]
        return rows.reshape(-1, len(places))

    return integrand


def _gauge(intensities: Intensities, x: np.ndarray, coordinates: np.ndarray) -> panels.Gauge:
    return panels.Gauge.of(_integrand(intensities, x, coordinates), intensities.domain.edges)


def _off_zero(x: Value, box: Box, xp: Any = np) -> Value:
    """A yield at zero hides the parameters of its shape, and a rate in g² even hides itself."""
    return xp.where(
        x == 0, xp.where(box.upper > 0, xp.minimum(1e-3, box.upper), xp.maximum(-1e-3, box.lower)), x
    )


def _probes(x: np.ndarray, box: Box, coordinates: np.ndarray, factors: tuple[float, ...]) -> Iterator[Any]:
    """`x`, with one coordinate at a time scaled. One that is near zero for its bounds moves further."""
    for i in coordinates:
        lower, upper = box.lower[i], box.upper[i]
        values = [x[i] * factor for factor in factors]
        if lower < 0 < upper and upper - lower < np.inf:
            values += [0.7 * x[i] + 0.3 * lower, 0.7 * x[i] + 0.3 * upper]
        for value in set(np.clip(values, lower, upper)) - {x[i]}:
            yield np.where(np.arange(len(x)) == i, value, x)


def _narrowest_missed(gauge: panels.Gauge, own: np.ndarray, other: np.ndarray, limit: float) -> float:
    """The narrowest of the `own` panels where the `other` rule fails. A steep end does not count."""
    fails = gauge.errors(other[:-1], other[1:]) > 3 * limit
    middle, width = (own[1:] + own[:-1]) / 2, np.diff(own)
    is_inside = np.minimum(middle - own[0], own[-1] - middle) > 4 * width
    return np.min(width, where=is_inside & fails[np.searchsorted(other, middle) - 1], initial=np.inf)


def _merged(*rules: np.ndarray) -> np.ndarray:
    """Edges that differ by rounding are one."""
    edges = np.unique(np.concatenate(rules))
    return edges[np.append(True, np.diff(edges) > 1e-14 * np.abs(edges[1:]))]


def _choose(intensities: Intensities, x: np.ndarray, box: Box, is_final: bool) -> np.ndarray:
    """The rule for `x` and its surroundings. A feature that moves is resolved all over the range."""
    x, free = _off_zero(x, box), np.flatnonzero(box.lower < box.upper)
    domain, here = intensities.domain, _gauge(intensities, x, free)
    base, span = domain.edges, domain.upper - domain.lower
    terms = len(here.scale) // (1 + len(free))
    limit = tolerance(max(intensities.max_events, here.scale[:terms].max()))
    active = free[here.scale[terms:].reshape(-1, terms).max(axis=1, initial=0.0) > 1e-299]
    # The surroundings are less likely to decide a result, and may use up more of the allowed error.
    rules, limit = [panels.refined(here, base, limit)], 10 * limit
    central = panels.refined(here, base, limit)
    # Where no fit can show how narrow a peak becomes, it is allowed for as far as that costs little.
    reaches = [((2 / 3, 3 / 2), panels.MOST_PANELS), ((1 / 8, 1 / 64), domain.budget(intensities.max_events))]
    for factors, most in reaches[: 1 + is_final]:
        for probe in _probes(x, box, active, factors):
            there = _gauge(intensities, probe, active)
            own = panels.refined(there, base, limit)
            width = min(
                _narrowest_missed(there, own, central, limit), _narrowest_missed(here, central, own, limit)
            )
            halvings = np.log2(max(min(span / width, most) / domain.panels, 1.0))
            rules.append(panels.subdivided(base, 2 ** int(halvings + 1e-6)))
            if len(own) <= most:
                rules.append(own)
    return _merged(*rules)


def _choose_product(intensities: Intensities, x: np.ndarray, box: Box) -> product_rules.Edges:
    """The rule for `x` and its near surroundings. To follow a feature all over a volume costs too much."""
    x, free = _off_zero(x, box), np.flatnonzero(box.lower < box.upper)
    base, limit = intensities.domain.edges, product_tolerance(intensities.max_events)
    edges = product_rules.refined(_integrand(intensities, x, free), base, limit)
    for probe in _probes(x, box, free, (0.8, 1.25)):
        if not product_rules.is_full(edges):
            edges = product_rules.extended(_integrand(intensities, probe, free), base, edges, 10 * limit)
    return edges


class _Request(NamedTuple):
    """The arguments of `_choose`, in a form that can be hashed."""

    structure: Any
    leaves: tuple[tuple[Any, tuple[int, ...], bytes], ...]


@lru_cache(maxsize=8)
def _chosen(request: _Request, is_final: bool) -> Value:
    leaves = (np.frombuffer(raw, dtype).reshape(shape) for dtype, shape, raw in request.leaves)
    intensities, x, box = request.structure.unflatten(leaves)
    with untransformed(), np.errstate(all="ignore"):
        if isinstance(intensities.domain, Volume):
            return _choose_product(intensities, x, box)
        return _choose(intensities, x, box, is_final)


def _merged_products(old: product_rules.Edges, new: product_rules.Edges) -> product_rules.Edges:
    """Two sizes in an octave along each axis, so that other data or yields seldom compile anew."""
    merged = list(map(_merged, old, new))
    if list(map(len, merged)) == list(map(len, old)):
        return old
    steps = [2 ** max(0, int(np.log2(len(axis) - 1)) - 1) for axis in merged]
    return tuple(
        panels.filled(a, -(-(len(a) - 1) // step) * step) for a, step in zip(merged, steps, strict=True)
    )


@compiled
def _chosen_in_compiled_code(intensities: Intensities, x: Array, box: Box) -> Array:
    x, domain = _off_zero(x, box, jnp), intensities.domain
    directions = jnp.diag(jnp.where(box.lower < box.upper, x, 0.0))
    gauge = panels.Gauge.of(lambda at: intensities(x, directions, at).reshape(-1, len(at)), domain.edges)
    events = intensities.max_events
    return panels.refined_to_size(gauge, domain.edges, tolerance(events), domain.budget(events))


def refined_rule(intensities: Intensities, edges: Value, x: Value, box: Box, is_final: bool) -> Value:
    if intensities.is_resolved:
        return edges
    is_product = isinstance(intensities.domain, Volume)
    if (given := known_tree((intensities, x, box))) is None:
        if is_product:
            return product_rules.even(intensities.domain.edges)
        return _chosen_in_compiled_code(*detached((intensities, x, box)))
    leaves, structure = jax.tree.flatten(given)
    request = _Request(structure, tuple((a.dtype, a.shape, a.tobytes()) for a in leaves))
    if is_product:
        return _merged_products(edges, _chosen(request, False))
    finer = _merged(edges, _chosen(request, is_final))
    # Four sizes in an octave, so that other data or yields seldom compile anew.
    step = 2 ** max(3, int(np.log2(len(finer))) - 2)
    return edges if len(finer) == len(edges) else panels.filled(finer, -(-(len(finer) - 1) // step) * step)
