"""Derivatives of minima and roots, from the implicit function theorem.

Searches run on values cut off from differentiation. The functions here take what a search found
and tie it back to the inputs. They cost nothing unless they are differentiated. Each rule is
written in terms of these same functions, so derivatives of any order are right.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxlimits.numerics.matrices import Matrix
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.objective import Box, Objective, Penalty, penalised
from jaxlimits.numerics.solver.step import natural_units, scaled_block
from jaxlimits.tracing.backend import compiled, detached
from jaxlimits.tracing.rules import Along, with_derivative
from jaxlimits.tracing.trees import Array, Value


def _hold(x: Array, box: Box, found: Minimum) -> Array:
    """`x`, with its pinned coordinates taken from the bounds that pin them."""
    below = jnp.abs(found.x - box.lower) <= jnp.abs(found.x - box.upper)
    return jnp.where(found.pinned, jnp.where(below, box.lower, box.upper), x)


def location(objective: Objective, box: Box, found: Minimum) -> Array:
    """`found.x` as a differentiable function of the objective's arrays and of the bounds."""
    return with_derivative(found.x, _location_change, objective, box, found)


def _location_change(along: Along, x: Array, objective: Objective, box: Box, found: Minimum) -> Array:
    free = ~found.pinned

    def gradient(objective: Objective, box: Box, x: Array) -> Array:
        return jnp.where(free, jax.grad(penalised, 1)(objective, _hold(x, box, found), found.penalty), 0.0)

    def hessian_times(v: Array) -> Array:
        return jnp.where(free, jax.jvp(partial(gradient, objective, box), (x,), (v,))[1], v)

    local = lax.stop_gradient(objective).expand(found.x, found.penalty)
    unit = jnp.where(free, natural_units(local), 1.0)
    # A flat direction can be indefinite by rounding.
    solver = scaled_block(local.hessian, unit, free).solver()

    def solve(_: Any, rhs: Array) -> Array:
        return unit * solver(unit * rhs)

    pull = along(lambda objective, box, _: gradient(objective, box, x))
    shift = lax.custom_linear_solve(hessian_times, -pull, solve, symmetric=True)
    return shift + along(lambda objective, box, _: _hold(x, box, found))


def depth(objective: Objective, box: Box, found: Minimum) -> Array:
    """`found.value` as a differentiable function, by the envelope theorem."""
    return with_derivative(found.value, _depth_change, objective, box, found)


def _depth_change(along: Along, _: Array, objective: Objective, box: Box, found: Minimum) -> Array:
    x = location(objective, box, found)
    return along(lambda objective, box, _: penalised(objective, _hold(x, box, found), found.penalty))


class Derivatives(NamedTuple):
    gradient: Array
    hessian: Matrix


@compiled
def _own_derivatives(objective: Objective, x: Array, penalty: Penalty) -> Derivatives:
    local = objective.expand(x, penalty)
    return Derivatives(local.gradient, local.hessian.with_all_columns())


def derivatives(objective: Objective, x: Value, penalty: Penalty) -> Derivatives:
    """The objective's own gradient and Hessian, differentiated as `jax.grad` and `jax.hessian` are."""
    inputs = (objective, x, penalty)
    gradient, matrix = _own_derivatives(*detached(inputs))
    gradient = with_derivative(gradient, lambda along, *_: along(jax.grad(penalised, 1)), *inputs)
    dense = with_derivative(matrix.dense(), lambda along, *_: along(jax.hessian(penalised, 1)), *inputs)
    return Derivatives(gradient, matrix._replace(entries=matrix.entries_from(dense)))


def root(residual: Callable[[Array, Any], Array], found: Array, inputs: Any) -> Array:
    """`found`, a zero of `residual(·, inputs)`, as a differentiable function of `inputs`.

    For an array of zeros, element i of the residual may depend on element i of `found` alone.
    """

    def change(along: Along, zero: Array, inputs: Any) -> Array:
        slope = jax.jvp(lambda z: residual(z, inputs), (zero,), (jnp.ones_like(zero),))[1]
        # A caller masks the zeros that do not exist; their derivatives must not be NaN.
        return -along(partial(residual, zero)) / jnp.where(slope == 0, jnp.inf, slope)

    return with_derivative(found, change, inputs)
