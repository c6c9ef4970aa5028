"""The local Z of data without signal, as a random field over the floating parameters.

With many events it is the score of the signal, less what the nuisance parameters absorb, over its standard
deviation. Its correlation between two places is their Fisher information, which Asimov data give.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.fitting.covariance import hessian_at
from jaxlimits.model.problem import Likelihood, Problem, asimov_at, given
from jaxlimits.model.unbinned.events import is_events
from jaxlimits.tracing.backend import compiled, xp
from jaxlimits.tracing.trees import Array, put, safe_sqrt

# How many numbers a batch of places may hold.
_BATCH = 1 << 17


class Field(NamedTuple):
    likelihood: Likelihood  # of the Asimov data without signal
    x: Array  # their parameters, with a trace of signal: a rate in g² has no slope at zero
    poi: Array
    coordinates: Array  # of the floating parameters
    covariance: Array  # of the others

    @classmethod
    def of(cls, problem: Problem, coordinates: np.ndarray, x: Array) -> "Field":
        likelihood = asimov_at(problem.likelihood, put(x, problem.poi, problem.null))
        is_held = np.isin(np.arange(len(x)), coordinates)
        box = problem.box.hold(is_held, x).fix(problem.poi, x[problem.poi])
        hessian = hessian_at(likelihood, x)
        return cls(likelihood, x, problem.poi, coordinates, _inverse(hessian.dense(), box.lower < box.upper))

    def moved_to(self, place: Array) -> jax.Array:
        return jnp.asarray(self.x).at[self.coordinates].set(place)

    def along_signal(self, function: Any, place: Array) -> Any:
        x = self.moved_to(place)
        return jax.jvp(function, (x,), (put(jnp.zeros(len(x)), self.poi, 1.0),))[1]

    def each(self, function: Any, places: Any) -> Any:
        size = sum(leaf.size for leaf in jax.tree.leaves(self.likelihood.observation))
        batch = 1 << max(_BATCH // (size + self.likelihood.wall_count), 1).bit_length() - 1
        return jax.lax.map(function, places, batch_size=min(batch, len(jax.tree.leaves(places)[0])))


def _inverse(hessian: Array, is_free: Array) -> Array:
    """A slight ridge stands in for the curvature of a flat direction, along which nothing is absorbed."""
    curvature = xp.diagonal(hessian)
    is_kept = is_free & (curvature > 0)
    unit = is_kept / xp.sqrt(xp.where(is_kept, curvature, 1.0))
    scaled = xp.where(is_kept[:, None] & is_kept, hessian, 0.0) * unit * unit[:, None]
    return xp.linalg.inv(scaled + xp.diag(xp.where(is_kept, 1e-13, 1.0))) * unit * unit[:, None]


def _numbers(observation: Any, nodes: int) -> jax.Array:
    """Those that can change. Asimov events are the nodes of a rule, and the rest is padding."""
    parts = jax.tree.leaves(observation, is_leaf=is_events)
    parts = [part.weight[:nodes] if is_events(part) else part for part in parts]
    return jnp.concatenate([jnp.ravel(part) for part in parts if part.dtype == float])


def _directions(field: Field, place: Array) -> jax.Array:
    """Two vectors. The first of one place times the second of another is the correlation of the two.

    They are how the score responds to the data, and how the data respond to the signal. Both are zero where
    the signal cannot be seen.
    """
    likelihood, nodes = field.likelihood, field.likelihood.wall_count

    def slopes(x: Array) -> tuple[Array, Array, Array]:
        by_x, by_data = jax.grad(
            lambda x, data: given(likelihood, data).evaluate(x)[0], (0, 1), allow_int=True
        )(x, likelihood.observation)
        return by_x, -_numbers(by_data, nodes), _numbers(likelihood.expectation(x), nodes)

    shared, response, signal = field.along_signal(slopes, place)
    shared = jnp.where(jnp.diagonal(field.covariance) > 0, shared, 0.0)
    response = jnp.where(jnp.isfinite(response), response, 0.0)
    pair = jnp.stack([jnp.append(response, -field.covariance @ shared), jnp.append(signal, shared)])
    variance = pair[0] @ pair[1]
    is_seen = variance > jnp.maximum(1e-10 * (response @ signal), 1e-280)
    return jnp.where(is_seen, pair / jnp.sqrt(jnp.where(is_seen, variance, 1.0)), 0.0)


def correlation(field: Field, places: Array) -> jax.Array:
    """Between all `places`. For compiled code."""
    pairs = field.each(lambda place: _directions(field, place), places)
    matrix = pairs[:, 0] @ pairs[:, 1].T
    return (matrix + matrix.T) / 2


def skewness(field: Field, places: Array) -> jax.Array:
    """The size of that of the score's Poisson terms. For compiled code."""
    likelihood = field.likelihood

    def rates_at(x: Array) -> Array:
        return likelihood.counts(x)[1][: likelihood.wall_count - likelihood.floor_count]

    def at(place: Array) -> jax.Array:
        rates, signal = rates_at(field.moved_to(place)), field.along_signal(rates_at, place)
        ratio = jnp.where(rates > 0, signal / rates, 0.0)
        return jnp.nan_to_num(jnp.abs(signal @ ratio**2) / (signal @ ratio) ** 1.5, posinf=0.0)

    return field.each(at, places)


@compiled
def stretches(field: Field, places: Array, steps: Array) -> tuple[Array, Array]:
    """At each place, the field's length for a unit of each parameter, and its area for a unit of both."""
    size = places.shape[1]

    def at(row: tuple[Array, Array]) -> tuple[Array, Array]:
        place, step = row
        pairs = jax.vmap(lambda shift: _directions(field, place + shift * step))(np.eye(size + 1, size, -1))
        change = jnp.where(jnp.all(jnp.any(pairs != 0, axis=(1, 2))), pairs[1:] - pairs[0], 0.0)
        metric = change[:, 0] @ change[:, 1].T / (step * step[:, None])
        squares = jnp.diagonal(metric)
        return safe_sqrt(squares), safe_sqrt(squares[0] * squares[-1] - metric[0, -1] * metric[-1, 0])

    return field.each(at, (places, steps))


@compiled
def scores(field: Field, places: Array) -> Array:
    """The slope of ln L along the signal, for the data that the field holds."""
    return field.each(lambda at: -field.along_signal(lambda x: field.likelihood.evaluate(x)[0], at), places)
