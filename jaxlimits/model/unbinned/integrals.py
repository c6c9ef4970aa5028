"""The rules for the integrals of a model's unbinned terms, and their check where fits ended."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.model.parameter import Layout, Roles
from jaxlimits.model.recording import current_record
from jaxlimits.model.unbinned.panel_edges import (
    Domain,
    Edges,
    Volume,
    allowed_error,
    has_edges,
    using,
)
from jaxlimits.model.unbinned.rule_choice import Intensities, refined_rule
from jaxlimits.numerics import panels, product_rules
from jaxlimits.numerics.batches import SEARCH_ROWS, Batching
from jaxlimits.numerics.objective import Box, Objective
from jaxlimits.numerics.search.attempts import MOST_STEPS, Requests, exact_fits
from jaxlimits.tracing import internals
from jaxlimits.tracing.backend import compiled, detached, known_tree
from jaxlimits.tracing.internals import untransformed
from jaxlimits.tracing.shortcuts import by_rows
from jaxlimits.tracing.staging import Program, stage
from jaxlimits.tracing.trees import Array, Value, known

# The cells of the check. Compiled code may run it for each of many data sets, so it has fewer.
_EAGER_CELLS, _COMPILED_CELLS = 1024, 128


def _pruned(function: Callable[[Array, Array], Array], x: Array, place: Value) -> Program:
    """`function(x, place)`, holding only the arrays that it needs. The data may well be traced."""
    return stage(*internals.with_needed_arrays(function, x, place), x, place)[0]


def _place_in(domain: Domain | Volume) -> np.ndarray:
    return np.zeros(len(domain.axes) if isinstance(domain, Volume) else ())


def _excess(intensities: Intensities, edges: Value, free: Array, cells: int, x: Array) -> jax.Array:
    """The error of the rule at `x` in ln L, or in its slope along one σ of a parameter, over that allowed."""
    directions = jnp.diag(jnp.where(free, 1.0, 0.0))

    def integrand(places: Value) -> jax.Array:
        rows = intensities(x, directions, places)
        information = jnp.where(rows[0] > 0, rows[1:] ** 2 / rows[0], 0.0)
        return jnp.concatenate([rows, information]).reshape(-1, len(places))

    base = intensities.domain.edges
    if isinstance(intensities.domain, Volume):
        found = product_rules.errors(integrand, edges, base)
    else:
        found = panels.errors(
            integrand, edges, panels.fine_grid(base, 1 if intensities.is_resolved else cells)
        )
    error, total = (a.reshape(1 + 2 * len(x), -1) for a in found)
    in_value = error[0] / allowed_error(total[0], intensities.max_events)
    # A slope that is infinite or vanishes says nothing about the rule.
    in_slope = jnp.nan_to_num(error[1 : 1 + len(x)] / jnp.sqrt(total[1 + len(x) :]), posinf=0.0) / 1e-2
    return jnp.maximum(jnp.max(jnp.nan_to_num(in_value)), jnp.max(in_slope))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Integrals:
    """The intensities of a model, by domain, and the edges of the rule for each."""

    intensities: list[Intensities]
    edges: list[Value]

    @classmethod
    def of(cls, run: Callable[[Value], Any], x: Value) -> "Integrals":
        """For the unbinned terms that `run(x)` uses, with their least rules."""
        found: dict[Domain | Volume, tuple[int, bool]] = {}

        def values(index: int, x: Array, place: Array) -> jax.Array:
            with using(None) as terms:
                run(x)
            for term in terms:
                events, is_resolved = found.get(term._domain, (0, True))
                found[term._domain] = max(events, term._max_events), is_resolved and term._is_resolved
            domain = list(found)[index]
            at = place[None] if place.shape == _place_in(domain).shape else _place_in(domain)[None]
            return jnp.concatenate([term._intensity(at) for term in terms if term._domain == domain])

        intensities: list[Intensities] = []
        while len(intensities) < max(len(found), 1):
            program = _pruned(partial(values, len(intensities)), x, np.float64(0))
            # Only a first trace tells the domains, and so the shape of a place.
            if isinstance(domain := list(found)[len(intensities)], Volume):
                program = _pruned(partial(values, len(intensities)), x, _place_in(domain))
            intensities.append(Intensities(program, domain, *found[domain]))
        return cls(intensities, [domain.edges for domain in found])

    @property
    def by_domain(self) -> Edges:
        return {part.domain: edges for part, edges in zip(self.intensities, self.edges, strict=True)}

    def refined(self, x: Array, box: Box, is_final: bool = False) -> "Integrals":
        """With rules that also serve about `x`; these very ones if they do. `is_final` if no fit follows."""
        edges = [
            refined_rule(*pair, x, box, is_final) for pair in zip(self.intensities, self.edges, strict=True)
        ]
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
        likelihood, box, starts = given
        with untransformed():
            # In the shape of a search's rows, so that both share a program.
            rows = np.resize(starts, (SEARCH_ROWS, 1, starts.shape[1]))
            requests = Requests.of(None, box, rows, 1 * (np.arange(SEARCH_ROWS) < len(starts)), True, np.nan)
            batching = Batching.for_search(likelihood, starts.shape[1])
            fits = exact_fits(likelihood, requests, np.int32(0), None, MOST_STEPS, batching)
        best = fits.x[np.argmin(fits.value)]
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
