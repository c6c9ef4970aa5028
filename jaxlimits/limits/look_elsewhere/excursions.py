"""The chance that a field of standard normal variables exceeds a level anywhere.

On a line, the mean number of its excursions is the local p-value plus the mean number of up-crossings: Gross
and Vitells, Eur. Phys. J. C 70 (2010) 525. In a plane it is the mean Euler characteristic: Vitells and Gross,
arXiv:1105.4355. That is an upper bound on the chance, since a data set may have several.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.numerics import tails
from jaxlimits.tracing.backend import compiled, xp
from jaxlimits.tracing.trees import Array, Flag, Scalar, Value


class Tail(NamedTuple):
    """A global p-value and its significance, with their errors."""

    p_value: Value
    p_value_error: Value
    z: Value
    z_error: Value


class Exceedance(NamedTuple):
    """Of a field at a set of points. Errors are relative, and those of the draws."""

    log_chance: Array
    chance_error: Array
    multiplicity: Array  # the mean number of excursions, given that there is one
    multiplicity_error: Array


@compiled
def tail_from(log_p: Scalar, relative_error: Value) -> Tail:
    is_zero = log_p == -np.inf
    z = jnp.where(jnp.isnan(log_p), np.nan, tails.significance(jnp.where(is_zero, -1.0, log_p)))
    z_error = jnp.where(is_zero, 0.0, relative_error * jnp.exp(tails.log_cdf(-z) - tails.log_pdf(z)))
    return Tail(jnp.exp(log_p), relative_error * jnp.exp(log_p), jnp.where(is_zero, np.inf, z), z_error)


def log_mean_excursions(z: Array, length: Array, area: Array | float) -> Array:
    """In the metric of the field's correlation. The `length` of a rectangle is half its perimeter."""
    local = xp.exp(tails.log_cdf(-z) + z**2 / 2)
    return xp.log(local + length / (2 * np.pi) + area * z / (2 * np.pi) ** 1.5) - z**2 / 2


def error_from_skewness(z: Scalar, skewness: Array) -> Array:
    """The relative error of a normal tail with finitely many events: the mean of Z is −skewness/6."""
    return (1 + z) * skewness / 6


def exceedance(correlation: Array, z: Array, draws: int, count: Callable[[Array], Flag]) -> Exceedance:
    """For compiled code. A point of no variance is left out. `count` gives the excursions of each row.

    Each draw is made to exceed `z` at one of the points, and weighted with one over the number at which it
    does. The error is then as small at 10σ as at 1σ. The draws are always the same.
    """
    is_live = jnp.diagonal(correlation) > 0.5
    size, (field_key, height_key) = jnp.sum(is_live), jax.random.split(jax.random.key(0))
    values, vectors = jnp.linalg.eigh(correlation)
    # This root, unlike the eigenvectors, is unique.
    root = (vectors * jnp.sqrt(jnp.maximum(values, 0.0))) @ vectors.T
    free = jax.random.normal(field_key, (draws, len(root))) @ root
    raised = jnp.argsort(~is_live)[np.arange(draws) * size // draws]
    log_local = tails.log_cdf(-z)
    height = tails.significance(log_local - jax.random.exponential(height_key, (draws,)))
    field = free + correlation[raised] * (height - free[np.arange(draws), raised])[:, None]
    is_above = (is_live & (field >= z)) | (np.arange(len(root)) == raised[:, None])
    weights = 1 / jnp.sum(is_above, axis=1)
    share, counted = jnp.mean(weights), weights * count(is_above)
    multiplicity = jnp.mean(counted) / share
    return Exceedance(
        jnp.minimum(log_local + jnp.log(jnp.maximum(size * share, 1.0)), 0.0),
        jnp.std(weights) / share / np.sqrt(draws),
        multiplicity,
        jnp.std(counted / multiplicity - weights) / share / np.sqrt(draws) + 1 / draws,
    )


def log_any_of(log_chance: Array, trials: Array) -> Array:
    """ln(1 − (1 − p)^trials)."""
    chance = xp.exp(xp.clip(log_chance, -30.0, -1e-9))
    return xp.log(-xp.expm1(trials * xp.log1p(-chance))) + xp.minimum(log_chance + 30.0, 0.0)


def log_chance_of_any(log_mean: Array, grid: Exceedance) -> tuple[Array, Array]:
    """ln p and its error, from the mean number of excursions, and from how they cluster on a grid.

    Those that fall between the points of the grid are taken as independent. Where the signal jumps, the grid
    sees more of them than the metric does.
    """
    log_seen = grid.log_chance + xp.log(xp.maximum(grid.multiplicity, 1e-3))
    least = -3 * xp.hypot(grid.chance_error, grid.multiplicity_error)
    trials = xp.exp(xp.maximum(log_mean - log_seen, least))
    log_p = log_any_of(grid.log_chance, trials)
    unseen = 0.5 * xp.abs(log_mean - log_p) * xp.maximum(1 - 1 / trials, 0.0)
    drawn = xp.where(
        log_mean - log_seen < least,
        -least,
        xp.hypot(grid.multiplicity_error, grid.chance_error * xp.exp(grid.log_chance)),
    )
    return log_p, xp.hypot(drawn, unseen * -xp.expm1(log_p))
