"""The least whole number at which something holds. For compiled code."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.tracing.trees import Value

_LARGEST = 2.0**52


def first_count(holds: Callable[[Value], Value]) -> Value:
    """The least whole n ≥ 0 from which on `holds`, by doubling and then halving."""
    return rising_count(lambda n: jnp.where(holds(n), jnp.inf, -jnp.inf), np.float64(0), 1.0)


def rising_count(height: Callable[[Value], Value], guess: Value, run: Value) -> Value:
    """`first_count` of height ≥ 0 in fewer steps, by secants. The height rises by about one over `run`."""

    def narrow(state: tuple[Value, ...]) -> tuple[Value, ...]:
        low, high, n, last, last_value, turn = state
        value = height(n)
        found = ~(value < 0) | (n > _LARGEST)
        low, high = jnp.where(found, low, n), jnp.where(found, n, high)
        secant = n - value * jnp.where(turn == 0, run, (n - last) / (value - last_value))
        is_trusted = (low <= secant) & (secant <= jnp.minimum(high, 4 * (n + run))) & (turn < 12)
        halfway = jnp.where(high < jnp.inf, jnp.floor((low + high) / 2), 2 * low + 2)
        onward = jnp.where(is_trusted, jnp.clip(jnp.ceil(secant), low + 1, high - 1), halfway)
        return low, high, onward, n, value, turn + 1

    first = jnp.where(guess > 0, jnp.round(jnp.minimum(guess, _LARGEST)), 0.0)
    start = np.float64(-1), np.float64(np.inf), first, first, first, np.int32(0)
    return lax.while_loop(lambda state: state[1] - state[0] > 1, narrow, start)[1]
