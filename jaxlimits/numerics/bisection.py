"""Roots within a known bracket."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxlimits.numerics import implicit
from jaxlimits.tracing.backend import while_loop, xp
from jaxlimits.tracing.trees import Array, Value

_HALVINGS = 64


def bisect(is_below: Callable[[Value], Value], low: Value, high: Value) -> tuple[Value, Value]:
    """The two sides of the place at which `is_below` turns false, for each element. Not differentiable."""

    def halve(state: tuple[Value, Value, Value]) -> tuple[Value, Value, Value]:
        turn, low, high = state
        middle = (low + high) / 2
        below = is_below(middle)
        return turn + 1, xp.where(below, middle, low), xp.where(below, high, middle)

    return while_loop(lambda state: state[0] < _HALVINGS, halve, (0, low, high))[1:]


def rising_root(residual: Callable[[Array, Any], Array], low: Value, high: Array, inputs: Any) -> Array:
    """Where `residual(·, inputs)` rises through zero, or the end at which it is closest. Differentiable."""
    fixed, start, stop = lax.stop_gradient((inputs, jnp.asarray(low, float), jnp.asarray(high, float)))
    left, right = bisect(lambda x: residual(x, fixed) < 0, start, stop)
    near = 1e-14 * (stop - start)
    inner = jnp.where(stop - right <= near, high, implicit.root(residual, left, inputs))
    return jnp.where(left - start <= near, low, inner)
