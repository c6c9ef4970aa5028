"""Auxiliary data: those that measure one parameter each, and that a combination counts once."""

from collections.abc import Callable
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.model.parameter import Layout
from jaxlimits.tracing.trees import Array, Value, namespace

# The keys that lead to a part of the data.
DataPath = tuple[Any, ...]


def part_at(data: Any, path: DataPath) -> Any:
    return reduce(getitem, path, data)


def _replaced(data: Any, path: DataPath, value: Any) -> Any:
    if not path:
        return value
    if isinstance(path[0], np.ndarray):
        return jnp.asarray(data).at[path[0]].set(value)
    new = _replaced(data[path[0]], path[1:], value)
    if isinstance(data, dict):
        return data | {path[0]: new}
    return type(data)(new if i == path[0] else item for i, item in enumerate(data))


class Constraints(NamedTuple):
    """A row of auxiliary data, one for each element of the parameters `names`, in that order.

    A datum is normal about its parameter θ, with σ = 1/`precision`, or else a count of mean `tau` · θ.
    The last fields are None unless some datum is of their kind. Every array has a row for each datum.
    """

    names: tuple[str, ...]
    path: DataPath
    precision: Array  # zero for a count
    tau: Array  # zero for a normal datum
    nominal: Array  # the data that the model came with
    layout: Layout  # of that model
    folds: tuple[int, ...] = ()  # what leads from the random key of a combination to that model's
    precision_above: Value = None  # for θ above its datum
    is_logarithmic: Value = None  # the logarithms of the datum and of θ are what is normal
    mixing: Value = None  # rows of the Cholesky factor of the correlations; zero for an independent datum

    def peaks(self, data: Any) -> tuple[Array, Array]:
        """The centre and the width that the data give each parameter. NaN for a count of zero."""
        datum, is_count = part_at(data, self.path), self.tau > 0
        xp = namespace(datum, self.tau, self.precision)
        is_empty, scale = is_count & (datum <= 0), xp.where(is_count, self.tau, self.precision)
        width = xp.sqrt(xp.where(is_count & ~is_empty, datum, 1.0)) / scale
        centre = datum / xp.where(is_count, self.tau, 1.0)
        if self.precision_above is not None:
            width = xp.where(is_count, width, (width + 1 / xp.where(is_count, 1.0, self.precision_above)) / 2)
        if self.is_logarithmic is not None:
            width = xp.where(self.is_logarithmic, width * centre, width)
        return xp.where(is_empty, np.nan, centre), xp.where(is_empty, np.nan, width)

    def scattered(self, centre: Array, normal: Array, key: jax.Array, *, of_data: bool) -> jax.Array:
        """Draws of the data about their parameters, or the reverse, from standard `normal` ones."""
        if self.mixing is not None:
            mixed = self.mixing @ jax.random.normal(jax.random.fold_in(key, 1), self.mixing.shape[1:])
            normal = jnp.where(jnp.any(self.mixing != 0, axis=1), mixed, normal)
        precision = jnp.where(self.tau > 0, 1.0, self.precision)
        step = normal / precision
        if self.precision_above is not None:
            above = jnp.where(self.tau > 0, 1.0, self.precision_above)
            chance = jax.random.uniform(jax.random.fold_in(key, 2), normal.shape)
            is_above = chance * (precision + above) < precision
            split = jnp.abs(normal) * jnp.where(is_above, 1 / above, -1 / precision)
            step = jnp.where(above == precision, step, -split if of_data else split)
        if self.is_logarithmic is None:
            return jnp.add(centre, step)
        factor = jnp.exp(jnp.where(self.is_logarithmic, step, 0.0))
        return jnp.where(self.is_logarithmic, centre * factor, centre + step)

    def draw(self, key: jax.Array, data: Any) -> jax.Array:
        """Read as a density of its parameter, a constraint is a normal or a gamma distribution."""
        normal_key, gamma_key = jax.random.split(reduce(jax.random.fold_in, self.folds, key))
        own, size = self.layout.coordinates(self.names), self.layout.size
        datum, is_count = part_at(data, self.path), self.tau > 0
        scale = jnp.where(is_count, self.tau, self.precision)
        gamma = jax.random.gamma(gamma_key, jnp.ones(size).at[own].add(jnp.where(is_count, datum, 0.0)))
        normal = self.scattered(datum, jax.random.normal(normal_key, (size,))[own], normal_key, of_data=False)
        return jnp.where(is_count, gamma[own] / scale, normal)


def constrained_names(rows: list[Constraints]) -> list[str]:
    return [name for row in rows for name in row.names]


def with_auxiliary(rows: list[Constraints], toy: Any, data: Any) -> Any:
    """`toy`, with the auxiliary data of `data`."""
    for row in rows:
        toy = _replaced(toy, row.path, part_at(data, row.path))
    return toy


def edit_auxiliary(rows: list[Constraints], layout: Layout, data: Any, edit: Callable[..., Array]) -> Any:
    """`data`, with all auxiliary data, joined, replaced by `edit(them, coordinates, first)`.

    A shared constraint has a datum in each row, but only the first counts. `first` is its place.
    """
    if not rows:
        return data
    coordinates = layout.coordinates(constrained_names(rows))
    _, first, inverse = np.unique(coordinates, return_index=True, return_inverse=True)
    pieces = [part_at(data, row.path) for row in rows]
    joined = edit(namespace(pieces).concatenate(pieces), coordinates, first[inverse])
    for row, piece in zip(rows, pieces, strict=True):
        data, joined = _replaced(data, row.path, joined[: len(piece)]), joined[len(piece) :]
    return data
