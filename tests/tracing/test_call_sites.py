"""A program with merged calls computes what it did before, from one call."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxlimits.tracing.call_sites import with_one_call_site

TABLE = np.linspace(0.1, 0.9, 7)


@jax.jit
def callee(table, x):
    return jnp.sum(jnp.tanh(table * x)), x + 1


def in_a_row(table, x):
    a, b = callee(table, x)
    return callee(table, a * b)[0] + a, b


def in_nested_loops(table, x):
    def inner(state):
        return state[0] + 1, state[1] + callee(table, state[1])[0]

    def outer(state):
        count, total = lax.while_loop(lambda s: s[0] < state[0], inner, (0, state[1]))
        return state[0] + 1, callee(2 * table, total / (1 + count))[1]

    return lax.while_loop(lambda s: s[1] < 6, outer, (0, callee(table, x)[1]))


def in_scans(table, x):
    def turn(carry, item):
        a, b = jax.jit(lambda *args: callee(*args))(table, carry * item)
        return a, (carry, b)

    carry, columns = lax.scan(turn, x, table, reverse=True)
    return lax.scan(turn, carry, columns[1]), columns


def beside_a_branch(table, x):
    """A call within `cond` stays where it is."""
    return lax.cond(x > 1, lambda: callee(table, x), lambda: (x, x)), in_a_row(table, x)


@pytest.mark.parametrize(
    ("function", "sites"), [(in_a_row, 1), (in_nested_loops, 1), (in_scans, 1), (beside_a_branch, 2)]
)
def test_merging_keeps_the_values(function, sites):
    def merged(table, x):
        return with_one_call_site("callee", function, table, x)

    # With 9, a loop makes no turn.
    x, batched = np.array([0.2, 1.5, 9.0]), jax.vmap(merged, (None, 0))
    right = jax.vmap(function, (None, 0))(TABLE, x)
    chex.assert_trees_all_close(jax.jit(batched)(TABLE, x), right, rtol=1e-13)
    chex.assert_trees_all_close(jax.jit(merged)(TABLE, x[0]), jax.tree.map(lambda a: a[0], right), rtol=1e-13)
    assert jax.jit(merged).lower(TABLE, x[0]).as_text().count("call @callee") == sites
