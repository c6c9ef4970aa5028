"""Average over the priors of nuisance parameters, by random draws or by quadrature (Cousins-Highland)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.model.constraints import constrained_names
from jaxlimits.model.distributions.elementary import mean_of
from jaxlimits.model.distributions.log_normal import is_log_normal, log_jacobian
from jaxlimits.model.model import Model, is_of_interest
from jaxlimits.model.stacked_priors import row_of
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.quadrature import density_rule
from jaxlimits.tracing.trees import Array, Value

_MAX_DRAWS = 10_000


def drawn_coordinates(model: Model, from_constraints: bool = False) -> np.ndarray:
    """Those of the nuisance parameters that have a prior, or also a constraint."""
    constrained = constrained_names(model.auxiliary_constraints()) if from_constraints else ()
    coordinates = model.parameter_layout.coordinates([*model.parameter_priors.names, *constrained])
    return np.setdiff1d(coordinates, np.flatnonzero(is_of_interest(model)))


def _is_joint(prior: Any, shape: tuple[int, ...]) -> bool:
    """Whether a prior gives one density for several elements."""
    return jax.eval_shape(lambda: prior.log_prob(jnp.ones(shape))).shape != shape


def draw_from(prior: Any, key: Array, shape: tuple[int, ...]) -> Array:
    """A prior with fewer elements than its parameter is drawn once for each."""
    size = int(np.prod(shape))
    draws = jax.vmap(prior.sample)(jax.random.split(key, size))
    spread = jax.vmap(lambda draw: jnp.broadcast_to(draw, shape).ravel())
    if draws.shape[1:] == shape:
        return draws[0]
    if _is_joint(prior, shape):
        return draws[: size // draws[0].size].reshape(shape)
    return jnp.diagonal(spread(draws)).reshape(shape)


def draw_parameters(model: Model, key: Value, box: Box, data: Any, *, from_constraints: bool) -> Value:
    """A vector with a draw within `box` at each of `drawn_coordinates`; NaN if none falls inside."""
    layout, priors = model.parameter_layout, model.parameter_priors
    groups = [(row_of(stack, 0), places) for stack, places, _ in priors.groups(layout)]
    joint = [at.reshape(len(at), -1) for prior, at in groups if _is_joint(prior, at.shape[1:])]

    def propose(turn: Value) -> Value:
        (prior_key, constraint_key), x = (
            jax.random.split(jax.random.fold_in(key, turn)),
            jnp.zeros(layout.size),
        )
        # Of a shared constraint, the first counts.
        for row in model.auxiliary_constraints()[::-1] if from_constraints else ():
            x = x.at[layout.coordinates(row.names)].set(row.draw(constraint_key, data))

        def one(prior: Any, value: Array, index: Array) -> Array:
            return draw_from(prior, jax.random.fold_in(prior_key, index), value.shape).astype(float)

        for places, draws in priors.map(one, layout, jnp.ones(layout.size)):
            x = x.at[places].set(draws)
        return x

    named = drawn_coordinates(model, from_constraints)
    if not len(named):
        return jnp.zeros(layout.size)
    drawn = layout.mask(named) & (box.lower < box.upper)

    def redraw(state: tuple[Value, Value, Value]) -> tuple[Value, Value, Value]:
        turn, pending, x = state
        x = jnp.where(pending, propose(turn), x)
        pending = drawn & ~((box.lower <= x) & (x <= box.upper))
        for group in joint:
            pending = pending.at[group].set(jnp.any(pending[group], axis=1, keepdims=True))
        return turn + 1, pending, x

    start = np.uint32(0), drawn, jnp.zeros(layout.size)
    _, pending, x = jax.lax.while_loop(lambda s: jnp.any(s[1]) & (s[0] < _MAX_DRAWS), redraw, start)
    return jnp.where(pending, jnp.nan, x)


class Rule(NamedTuple):
    """Q points in the P coordinates that have a prior, with weights that sum to one."""

    coordinates: Value
    nodes: Value
    log_weights: Value
    log_volumes: Array  # the weights without the terms that the priors add to a fit
    log_mass: Value  # of the priors within the bounds

    def points(self, x: Value) -> Value:
        """[Q, len(x)]: `x` with each node in place."""
        points = jnp.tile(x, (len(self.nodes), 1))
        for k in range(len(self.coordinates)):
            points = jnp.where(np.arange(len(x)) == self.coordinates[k], self.nodes[:, k, None], points)
        return points


def centres(model: Model) -> Value:
    """A point near the peak of each prior, at `drawn_coordinates`."""
    layout, start, means = model.parameter_layout, jnp.asarray(model.parameter_roles.init), {}
    for name, prior in model.parameter_priors.by_name().items():
        if _is_joint(prior, layout.places[name].shape):
            raise InputError(f"the prior of {quoted(name)} ties its elements together. Use jl.Toys(...).")
        mean = prior.median / jnp.exp(prior.sigma**2) if is_log_normal(prior) else mean_of(prior)
        means[name] = jnp.where(jnp.isfinite(mean), mean, start[layout.places[name]])
    return layout.assign(start, means, "a prior")[0][drawn_coordinates(model)]


def log_densities(model: Model, values: Array) -> Array:
    """Of the prior of each of `drawn_coordinates`, at its own element of `values`."""
    layout, start = model.parameter_layout, jnp.asarray(model.parameter_roles.init)
    coordinates, priors = drawn_coordinates(model), model.parameter_priors.by_name()
    x = values[np.minimum(np.searchsorted(coordinates, np.arange(layout.size)), len(coordinates) - 1)]
    x = jnp.where(layout.mask(coordinates), x, start)
    terms = {name: prior.log_prob(x[layout.places[name]]) for name, prior in priors.items()}
    logs = layout.assign(start, terms, "a prior", finite=False)[0]
    if (in_log := model.parameter_priors.logarithmic(layout)).any():
        logs += log_jacobian(x, in_log)
    return logs[coordinates]


def rule(model: Model, size: int, box: Box) -> Rule:
    """The product of rules with `size` nodes in each coordinate."""
    coordinates, centre = drawn_coordinates(model), centres(model)
    batched = jnp.vectorize(lambda values: log_densities(model, values), signature="(p)->(p)")
    nodes, *logs = density_rule(batched, centre, box.lower[coordinates], box.upper[coordinates], size)
    grid = np.indices((size,) * len(coordinates)).reshape(len(coordinates), -1).T
    columns = np.arange(len(coordinates))
    log_weights, log_volumes = (part[grid, columns].sum(axis=1) for part in logs)
    if (in_log := model.parameter_priors.logarithmic(model.parameter_layout)[coordinates]).any():
        log_volumes += log_jacobian(nodes[grid, columns], in_log).sum(axis=1)
    log_mass = jax.nn.logsumexp(log_weights)
    return Rule(jnp.asarray(coordinates), nodes[grid, columns], log_weights - log_mass, log_volumes, log_mass)
