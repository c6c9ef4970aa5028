"""Give a value that is already computed a derivative rule.

`jax.custom_jvp` would do, but JAX drops its rule when a `scan` or `lax.map` is differentiated a
second time after reverse mode, and the result is wrong without a word. A primitive keeps its rule.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.tracing.internals import is_eager, missing, tied
from jaxlimits.tracing.trees import Array, Value, flatten, is_traced

# Takes a function of the inputs, and gives its derivative along their perturbation.
Along = Callable[[Callable[..., Value]], Value]


def with_derivative(value: Array, rule: Callable[..., Array], *inputs: Any) -> Array:
    """`value`, whose change with the pytrees `inputs` is `rule(along, value, *inputs)`.

    The rule must not close over traced values. It may use `value`, which has this same derivative.
    """
    if is_eager():
        return value
    leaves, structure = flatten(inputs)

    def flat_rule(primals: list[Array], moving: dict[int, Array]) -> Array:
        def inputs_with(values: dict[int, Array]) -> Any:
            return structure.unflatten([values.get(i, leaf) for i, leaf in enumerate(primals)][1:])

        def along(function: Callable[..., Array]) -> Array:
            at = {i: primals[i] for i in moving}
            return jax.jvp(lambda values: function(*inputs_with(values)), (at,), (moving,))[1]

        return rule(along, primals[0], *inputs_with({}))

    return tied(flat_rule, *map(jnp.asarray, (value, *leaves)))


def _refuse(message: str, *_: Any) -> Array:
    raise InputError(message)


def refusing(value: Array, message: str, *inputs: Any) -> Array:
    """`value`, whose derivative by any of `inputs` is an error."""
    return with_derivative(
        value, partial(_refuse, message), [x for x in jax.tree.leaves(inputs) if is_traced(x)]
    )


def refusing_on_use(tree: Any, message: str, beside: Array) -> Any:
    """For values without derivatives that are returned `beside` a number that has one."""

    def rule(along: Along, value: Array, _: Array) -> Array:
        return jnp.broadcast_to(missing(along(lambda beside: beside), partial(_refuse, message)), value.shape)

    return jax.tree.map(lambda leaf: with_derivative(leaf, rule, beside), tree)


def without_derivative(function: Callable[..., Any], what: str, *inputs: Any) -> Any:
    """`function(*inputs)`, whose derivative is an error and not a misleading zero."""
    if is_eager():
        return function(*inputs)

    message = (
        f"{what} moves in steps, so it has no derivative. Use jl.Asymptotic() for gradients, "
        "or pass the inputs through jax.lax.stop_gradient."
    )

    def tie(leaf: Value) -> Array:
        return refusing(leaf, message, inputs) if jnp.asarray(leaf).dtype == float else leaf

    # Values that are known stay so: the function may look at them.
    held = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, inputs)
    # Under `grad` this refuses at once, before anything is compiled.
    tie(np.float64(0))
    return jax.tree.map(tie, function(*held))
