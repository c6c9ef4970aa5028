"""Choose the rules for the integrals of a model's unbinned terms, and check them where fits ended.

A rule must resolve the derivatives of an intensity by the parameters as well as its value: a signal
that starts at zero shows only there.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.likelihood.parameter import Layout, Roles
from jaxlimits.likelihood.recording import current_record
from jaxlimits.likelihood.staging import Program, stage
from jaxlimits.likelihood.unbinned.panel_edges import (
    Domain,
    Edges,
    allowed_error,
    has_edges,
    tolerance,
    using,
)
from jaxlimits.numerics import internals, panels
from jaxlimits.numerics.backend import compiled, detached, known_tree
from jaxlimits.numerics.internals import untransformed
from jaxlimits.numerics.shortcuts import by_rows
from jaxlimits.numerics.solver.minimise import minimise
from jaxlimits.numerics.solver.objective import Box, Objective
from jaxlimits.numerics.trees import Array, Value, known

# Intensities are evaluated at so many points, and along so many parameters, at a time.
_POINTS, _DIRECTIONS = 2048, 8
# The cells of the check. Compiled code may run it for each of many data sets, so it has fewer.
_EAGER_CELLS, _COMPILED_CELLS = 1024, 128


def _pruned(function: Callable[[Array, Array], Array], x: Array) -> Program:
    """`function(x, place)`, holding only the arrays that it needs. The data may well be traced."""
    return stage(*internals.with_needed_arrays(function, x, np.float64(0)), x, np.float64(0))[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Intensities:
    """Those of a model's terms on one domain: `program(x, place)` gives one number for each."""

    program: Program
    domain: Domain = field(metadata={"static": True})
    max_events: int = field(metadata={"static": True})
    is_resolved: bool = field(metadata={"static": True})

    def __call__(self, x: Array, directions: Array, places: Array) -> jax.Array:
        """[1 + directions, terms, places]: the values, and their changes."""

        def values(x: Array) -> jax.Array:
            return jax.vmap(lambda place: self.program(x, place), out_axes=1)(places)

        at_x, changes = jax.vmap(lambda d: jax.jvp(values, (x,), (d,)), out_axes=(None, 0))(directions)
        return jnp.concatenate([at_x[None], changes])


@compiled
def _evaluate(intensities: _Intensities, x: Array, directions: Array, places: Array) -> Array:
    return intensities(x, directions, places)


def _gauge(intensities: _Intensities, x: np.ndarray, coordinates: np.ndarray) -> panels.Gauge:
    """For known values. Each call has the same shapes, so that one program serves."""
    size = min(len(x), _DIRECTIONS)
    directions = np.diag(np.where(x == 0, 1.0, x))[coordinates]
    blocks = np.pad(directions, ((0, -len(directions) % size), (0, 0))).reshape(-1, size, len(x))

    def block(directions: np.ndarray, places: np.ndarray) -> np.ndarray:
        chunks = np.pad(places, (0, -len(places) % _POINTS), "edge").reshape(-1, _POINTS)
        parts = [_evaluate(intensities, x, directions, chunk) for chunk in chunks]
        return np.concatenate(parts, axis=-1)[..., : len(places)]

    def integrand(places: np.ndarray) -> np.ndarray:
        first, *others = (block(d, places) for d in (blocks if len(blocks) else np.zeros((1, size, len(x)))))
        rows = np.concatenate([first, *(other[1:] for other in others)])[: 1 + len(coordinates)]
        return rows.reshape(-1, len(places))

    return panels.Gauge.of(integrand, intensities.domain.edges)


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


def _choose(intensities: _Intensities, x: np.ndarray, box: Box, is_final: bool) -> np.ndarray:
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


class _Request(NamedTuple):
    """The arguments of `_choose`, in a form that can be hashed."""

    structure: Any
    leaves: tuple[tuple[Any, tuple[int, ...], bytes], ...]


@lru_cache(maxsize=8)
def _chosen(request: _Request, is_final: bool) -> np.ndarray:
    leaves = (np.frombuffer(raw, dtype).reshape(shape) for dtype, shape, raw in request.leaves)
    with untransformed(), np.errstate(all="ignore"):
        return _choose(*request.structure.unflatten(leaves), is_final)  # type: ignore[call-arg]


@compiled
def _chosen_in_compiled_code(intensities: _Intensities, x: Array, box: Box) -> Array:
    x, domain = _off_zero(x, box, jnp), intensities.domain
    directions = jnp.diag(jnp.where(box.lower < box.upper, x, 0.0))
    gauge = panels.Gauge.of(lambda at: intensities(x, directions, at).reshape(-1, len(at)), domain.edges)
    events = intensities.max_events
    return panels.refined_to_size(gauge, domain.edges, tolerance(events), domain.budget(events))


def _refined(intensities: _Intensities, edges: Value, x: Value, box: Box, is_final: bool) -> Value:
    if intensities.is_resolved:
        return edges
    if (given := known_tree((intensities, x, box))) is None:
        return _chosen_in_compiled_code(*detached((intensities, x, box)))
    leaves, structure = jax.tree.flatten(given)
    request = _Request(structure, tuple((a.dtype, a.shape, a.tobytes()) for a in leaves))
    finer = _merged(edges, _chosen(request, is_final))
    # Four sizes in an octave, so that other data or yields seldom compile anew.
    step = 2 ** max(3, int(np.log2(len(finer))) - 2)
    return edges if len(finer) == len(edges) else panels.filled(finer, -(-(len(finer) - 1) // step) * step)


def _excess(intensities: _Intensities, edges: Array, free: Array, cells: int, x: Array) -> jax.Array:
    """The error of the rule at `x` in ln L, or in its slope along one σ of a parameter, over that allowed."""
    directions = jnp.diag(jnp.where(free, 1.0, 0.0))
    grid = panels.fine_grid(intensities.domain.edges, 1 if intensities.is_resolved else cells)

    def integrand(places: Value) -> jax.Array:
        rows = intensities(x, directions, places)
        information = jnp.where(rows[0] > 0, rows[1:] ** 2 / rows[0], 0.0)
        return jnp.concatenate([rows, information]).reshape(-1, len(places))

    error, total = (a.reshape(1 + 2 * len(x), -1) for a in panels.errors(integrand, edges, grid))
    in_value = error[0] / allowed_error(total[0], intensities.max_events)
    # A slope that is infinite or vanishes says nothing about the rule.
    in_slope = jnp.nan_to_num(error[1 : 1 + len(x)] / jnp.sqrt(total[1 + len(x) :]), posinf=0.0) / 1e-2
    return jnp.maximum(jnp.max(jnp.nan_to_num(in_value)), jnp.max(in_slope))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Integrals:
    """The intensities of a model, by domain, and the edges of the rule for each."""

    intensities: list[_Intensities]
    edges: list[Value]

    @classmethod
    def of(cls, run: Callable[[Value], Any], x: Value) -> "Integrals":
        """For the unbinned terms that `run(x)` uses, with their least rules."""
        found: dict[Domain, tuple[int, bool]] = {}

        def values(index: int, x: Array, place: Array) -> jax.Array:
            with using(None) as terms:
                run(x)
            for term in terms:
                events, is_resolved = found.get(term._domain, (0, True))
                found[term._domain] = max(events, term._max_events), is_resolved and term._is_resolved
            domain = list(found)[index]
            return jnp.concatenate([term._intensity(place[None]) for term in terms if term._domain == domain])

        intensities: list[_Intensities] = []
        while len(intensities) < max(len(found), 1):
            program = _pruned(partial(values, len(intensities)), x)
            domain = list(found)[len(intensities)]
            intensities.append(_Intensities(program, domain, *found[domain]))
        return cls(intensities, [domain.edges for domain in found])

    @property
    def by_domain(self) -> Edges:
        return {part.domain: edges for part, edges in zip(self.intensities, self.edges, strict=True)}

    def refined(self, x: Array, box: Box, is_final: bool = False) -> "Integrals":
        """With rules that also serve about `x`; these very ones if they do. `is_final` if no fit follows."""
        edges = [_refined(*pair, x, box, is_final) for pair in zip(self.intensities, self.edges, strict=True)]
        return (
            self
            if all(a is b for a, b in zip(edges, self.edges, strict=True))
            else replace(self, edges=edges)
        )

    def about_fit(self, likelihood: Objective, box: Box, starts: Array) -> "Integrals":
        """`refined` where a fit ends, if one can be run now."""
        given = known_tree((likelihood, box, starts))
        if given is None or all(part.is_resolved for part in self.intensities):
            return self
        with untransformed():
            best = minimise(given[0], given[1], given[2], 0).x
        return self.refined(best, box) if np.isfinite(best).all() else self

    def fail_at(self, points: Array, box: Box) -> Array:
        """For each row of `points`, whether a rule is too coarse there. Rows of NaN pass."""
        return by_rows(_fails_eagerly, _fail_in_compiled_code)(
            *detached((self, box.lower < box.upper, points))
        )


def _fails(cells: int, integrals: Integrals, free: Array, x: Array) -> jax.Array:
    pairs = zip(integrals.intensities, integrals.edges, strict=True)
    return jnp.max(jnp.array([_excess(part, edges, free, cells, x) for part, edges in pairs])) > 1


_fails_eagerly = compiled(partial(_fails, _EAGER_CELLS))


@compiled
def _fail_in_compiled_code(integrals: Integrals, free: Array, points: Array) -> jax.Array:
    return jax.lax.map(partial(_fails, _COMPILED_CELLS, integrals, free), points)


def integrated(function: Callable[[Any], Any], params: Any, layout: Layout, roles: Roles) -> Any:
    """`function(params)` outside a fit. Its unbinned terms get rules that serve there, or it is NaN."""
    if has_edges() or current_record():
        return function(params)
    with using(None) as terms:
        result = function(params)
    if all(term._is_resolved for term in terms):
        return result
    x, box = layout.assign(roles.init, params, "params", finite=False)[0], roles.box
    integrals = Integrals.of(lambda x: function(layout.unpack(x)), roles.init)
    integrals = integrals.refined(roles.init, box, is_final=known(x) is None)
    fails = integrals.fail_at(x[None], box)[0]
    if known(fails):
        integrals = integrals.refined(x, box)
        fails = integrals.fail_at(x[None], box)[0]
    with using(integrals.by_domain):
        return jax.tree.map(lambda leaf: leaf * jnp.where(fails, np.nan, 1.0), function(params))
