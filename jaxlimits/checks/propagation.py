"""The errors of a function of the parameters, from their covariance.

The function is a pytree. What depends on an undetermined parameter, whose variance is inf, has the error inf.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.tracing.backend import compiled
from jaxlimits.tracing.trees import Array, Value, safe_sqrt

# So many parameters are varied at once.
_CHUNK = 32
_MOST_SLOPES = 10**8


@compiled
def linear(function: Callable[[Array], Array], x: Array, covariance: Array) -> Array:
    """The variance is Σₖ (J eₖ)(J C eₖ), so the Jacobian J is never held whole."""
    size, spare = len(x), -len(x) % _CHUNK
    columns = jnp.pad(jnp.where(jnp.isfinite(covariance), covariance, 0.0), ((0, spare), (0, 0)))
    is_unknown = jnp.pad(~jnp.isfinite(covariance.diagonal()), (0, spare))

    def add(sums: tuple[Value, Value], index: Value) -> tuple[tuple[Value, Value], None]:
        steps = jnp.vstack([index[:, None] == np.arange(size), columns[index]])
        changes = jax.vmap(lambda step: jax.jvp(function, (x,), (step,))[1], out_axes=-1)(steps)
        slopes, weighted = changes[..., :_CHUNK], changes[..., _CHUNK:]
        is_open = jnp.any((slopes != 0) & is_unknown[index], axis=-1)
        return (sums[0] + jnp.sum(slopes * weighted, axis=-1), sums[1] | is_open), None

    shape, chunks = jax.eval_shape(lambda: function(x)).shape, np.arange(size + spare).reshape(-1, _CHUNK)
    variance, is_open = jax.lax.scan(add, (jnp.zeros(shape), jnp.zeros(shape, bool)), chunks)[0]
    return jnp.where(is_open, np.inf, safe_sqrt(variance))


@compiled
def secant(function: Callable[[Array], Array], x: Array, covariance: Array) -> Array:
    """With the slope between ±1σ of each parameter in place of the derivative."""
    if (count := len(x) * jax.eval_shape(lambda: function(x)).size) > _MOST_SLOPES:
        raise InputError(
            f"this needs {count:,} slopes, above the limit of {_MOST_SLOPES:,}. Use the linear method."
        )
    is_unknown, finite = (
        ~jnp.isfinite(covariance.diagonal()),
        jnp.where(jnp.isfinite(covariance), covariance, 0.0),
    )
    steps = jnp.where(is_unknown, 1.0, safe_sqrt(finite.diagonal()))

    def slope(index: Array) -> Array:
        step = jnp.where(np.arange(len(x)) == index, steps, 0.0)
        down, up = jax.vmap(function)(jnp.stack([x - step, x + step]))
        return (up - down) / jnp.where(steps[index] > 0, 2 * steps[index], 1.0)

    slopes = jnp.moveaxis(jax.lax.map(slope, np.arange(len(x))), 0, -1)
    is_open = jnp.any((slopes != 0) & is_unknown, axis=-1)
    return jnp.where(is_open, np.inf, safe_sqrt(jnp.sum(slopes @ finite * slopes, axis=-1)))
