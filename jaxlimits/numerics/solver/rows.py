"""Run many iterations side by side. A lane takes the next row as soon as its own has ended."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxlimits.tracing.trees import Array

S = TypeVar("S")


class _Loop(NamedTuple):
    states: Any
    row: Array  # of each lane, or one past the last
    is_idle: Array
    begun: Array
    ends: jax.Array


def run_in_lanes(
    begin: Callable[[Array], S],
    step: Callable[[Array, S], tuple[S, Array, Array]],
    wanted: Array,
    lanes: int,
) -> jax.Array:
    """For each `wanted` row, the last output of its steps. The other rows are NaN.

    `begin(row)` gives a state. `step(row, state)` gives the next, a vector as output, and whether it is the
    last. No row depends on any other.
    """
    size = len(wanted)
    queue = jnp.nonzero(wanted, size=size + 1, fill_value=size)[0]

    def turn(loop: _Loop) -> _Loop:
        waiting = jnp.minimum(loop.begun + jnp.cumsum(loop.is_idle) - 1, size)
        row = jnp.where(loop.is_idle, queue[waiting], loop.row)
        states, outputs, has_ended = jax.vmap(advance)(jnp.minimum(row, size - 1), loop.is_idle, loop.states)
        ends = loop.ends.at[jnp.where(has_ended, row, size)].set(outputs, mode="drop")
        return _Loop(states, row, has_ended | (row == size), loop.begun + jnp.sum(loop.is_idle), ends)

    def advance(row: Array, is_new: Array, state: S) -> tuple[S, Array, Array]:
        return step(row, jax.tree.map(lambda new, old: jnp.where(is_new, new, old), begin(row), state))

    rows = jnp.zeros(lanes, int)
    states = jax.vmap(begin)(rows)
    # `jit` keeps the trace, so that asking for the shape costs no second one.
    advance = jax.jit(advance)
    outputs = jax.eval_shape(jax.vmap(advance), rows, rows > 0, states)[1]
    ends = jnp.full((size, outputs.shape[1]), jnp.nan)
    loop = _Loop(states, rows, jnp.ones(lanes, bool), jnp.zeros((), int), ends)
    count = jnp.sum(wanted)
    return lax.while_loop(lambda loop: ~loop.is_idle.all() | (loop.begun < count), turn, loop).ends
