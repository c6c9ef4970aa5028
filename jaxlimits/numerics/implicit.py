"""Derivatives of minima and roots, from the implicit function theorem.

Searches run on values cut off from differentiation. The functions here take what a search found
and tie it back to the inputs. They cost nothing unless they are differentiated. Each rule is
written in terms of these same functions, so derivatives of any order are right.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxlimits.numerics.backend import compiled, is_eager
from jaxlimits.numerics.newton import Minimum
from jaxlimits.numerics.objective import Box, Objective, Penalty, penalised
from jaxlimits.numerics.step import natural_units, scaled_block
from jaxlimits.numerics.trees import Value, flatten


def _perturbation(function: Callable[[Any], Value], primal: Any, tangent: Any) -> Value:
    """The directional derivative, through the perturbed leaves alone: 0 × ∞ would spoil the rest."""
    leaves, structure = flatten(primal)
    moving = {
        i: t
        for i, t in enumerate(structure.flatten_up_to(tangent))
        if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    }

    def of_moving(values: dict[int, Value]) -> Value:
        return function(structure.unflatten([values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


def _hold(x: Value, box: Box, found: Minimum) -> Value:
    """`x`, with its pinned coordinates taken from the bounds that pin them."""
    below = jnp.abs(found.x - box.lower) <= jnp.abs(found.x - box.upper)
    return jnp.where(found.pinned, jnp.where(below, box.lower, box.upper), x)


def _differentiable(function: Callable[..., Value]) -> Any:
    """`jax.custom_jvp`, without its cost in an eager call."""
    rule = jax.custom_jvp(function)

    @wraps(function)
    def call(*args: Any) -> Value:
        return function(*args) if is_eager() else rule(*args)

    call.define = partial(rule.defjvp, symbolic_zeros=True)  # type: ignore[attr-defined]
    return call


@_differentiable
def location(objective: Objective, box: Box, found: Minimum) -> Value:
    """`found.x` as a differentiable function of the objective's arrays and of the bounds."""
    return found.x


@location.define
def _location_jvp(primals: Any, tangents: Any) -> tuple[Value, Value]:
    objective, box, found = primals
    x = location(objective, box, found)
    free = ~found.pinned

    def gradient(objective: Objective, box: Box, x: Value) -> Value:
        return jnp.where(free, jax.grad(penalised, 1)(objective, _hold(x, box, found), found.penalty), 0.0)

    def hessian_times(v: Value) -> Value:
        return jnp.where(free, jax.jvp(partial(gradient, objective, box), (x,), (v,))[1], v)

    local = lax.stop_gradient(objective).expand(found.x, found.penalty)
    unit = jnp.where(free, natural_units(local), 1.0)
    # LU, since a flat direction can be indefinite by rounding.
    factors = jax.scipy.linalg.lu_factor(scaled_block(local.hessian, unit, free))

    def solve(_: Any, rhs: Value) -> Value:
        return unit * jax.scipy.linalg.lu_solve(factors, unit * rhs)

    pull = _perturbation(lambda inputs: gradient(inputs[0], inputs[1], x), primals[:2], tangents[:2])
    shift = lax.custom_linear_solve(hessian_times, -pull, solve, symmetric=True)
    return x, shift + _perturbation(lambda box: _hold(x, box, found), box, tangents[1])


@_differentiable
def depth(objective: Objective, box: Box, found: Minimum) -> Value:
    """`found.value` as a differentiable function, by the envelope theorem."""
    return found.value


@depth.define
def _depth_jvp(primals: Any, tangents: Any) -> tuple[Value, Value]:
    found = primals[2]
    x = location(*primals)

    def value(inputs: tuple[Objective, Box]) -> Value:
        return penalised(inputs[0], _hold(x, inputs[1], found), found.penalty)

    return depth(*primals), _perturbation(value, primals[:2], tangents[:2])


@_differentiable
@compiled
def hessian(objective: Objective, x: Value, penalty: Penalty) -> Value:
    """The objective's own Hessian, differentiated as `jax.hessian` is."""
    return objective.expand(x, penalty).hessian


@hessian.define
def _hessian_jvp(primals: Any, tangents: Any) -> tuple[Value, Value]:
    change = _perturbation(lambda inputs: jax.hessian(penalised, 1)(*inputs), primals, tangents)
    return hessian(*primals), change


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def root(residual: Callable[[Value, Any], Value], found: Value, inputs: Any) -> Value:
    """`found`, a zero of `residual(·, inputs)`, as a differentiable function of `inputs`.

    For an array of zeros, element i of the residual may depend on element i of `found` alone.
    """
    return found


@partial(root.defjvp, symbolic_zeros=True)
def _root_jvp(residual: Callable[[Value, Any], Value], primals: Any, tangents: Any) -> tuple[Value, Value]:
    found, inputs = primals
    zero = root(residual, found, inputs)
    slope = jax.jvp(lambda z: residual(z, inputs), (zero,), (jnp.ones_like(zero),))[1]
    # A caller masks the zeros that do not exist; their derivatives must not be NaN.
    slope = jnp.where(slope == 0, jnp.inf, slope)
    return zero, -_perturbation(partial(residual, zero), inputs, tangents[1]) / slope
