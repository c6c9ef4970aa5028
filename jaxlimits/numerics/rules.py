"""Give a value that is already computed a derivative rule.

`jax.custom_jvp` would do, but JAX drops its rule when a `scan` or `lax.map` is differentiated a
second time after reverse mode, and the result is wrong without a word. A primitive keeps its rule.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir

from jaxlimits.errors import InputError
from jaxlimits.numerics.backend import is_eager
from jaxlimits.numerics.trees import Value, flatten, is_traced

# Takes a function of the inputs, and gives its derivative along their perturbation.
Along = Callable[[Callable[..., Value]], Value]

_tie = jax.extend.core.Primitive("with_derivative")
_tie.def_impl(lambda value, *_, rule: value)
_tie.def_abstract_eval(lambda value, *_, rule: value)
mlir.register_lowering(_tie, lambda context, value, *_, rule: [value])


def _differentiate(primals: Any, tangents: Any, *, rule: Any) -> tuple[Value, Value]:
    # Only the perturbed leaves take part: 0 × ∞ from the others would spoil the sum.
    moving = {
        i: t for i, t in enumerate(tangents) if i and type(t) is not ad.Zero and t.dtype != jax.dtypes.float0
    }
    value = _tie.bind(*primals, rule=rule)
    return value, rule([value, *primals[1:]], moving) if moving else jnp.zeros_like(value)


def _batch(operands: Any, axes: Any, *, rule: Any) -> tuple[Value, int]:
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    value, axes = batching.bdim_at_front(operands[0], axes[0], size), [0, *axes[1:]]

    def batched(primals: list[Value], moving: dict[int, Value]) -> Value:
        return jax.vmap(rule, (axes, {i: axes[i] for i in moving}))(primals, moving)

    return _tie.bind(value, *operands[1:], rule=batched), 0


ad.primitive_jvps[_tie] = _differentiate
batching.primitive_batchers[_tie] = _batch


def with_derivative(value: Value, rule: Callable[..., Value], *inputs: Any) -> Value:
    """`value`, whose change with the pytrees `inputs` is `rule(along, value, *inputs)`.

    The rule must not close over traced values. It may use `value`, which has this same derivative.
    """
    if is_eager():
        return value
    leaves, structure = flatten(inputs)

    def flat_rule(primals: list[Value], moving: dict[int, Value]) -> Value:
        def inputs_with(values: dict[int, Value]) -> Any:
            return structure.unflatten([values.get(i, leaf) for i, leaf in enumerate(primals)][1:])

        def along(function: Callable[..., Value]) -> Value:
            at = {i: primals[i] for i in moving}
            return jax.jvp(lambda values: function(*inputs_with(values)), (at,), (moving,))[1]

        return rule(along, primals[0], *inputs_with({}))

    return _tie.bind(*map(jnp.asarray, (value, *leaves)), rule=flat_rule)


def without_derivative(function: Callable[..., Any], what: str, *inputs: Any) -> Any:
    """`function(*inputs)`, whose derivative is an error and not a misleading zero."""
    if is_eager():
        return function(*inputs)

    def refuse(*_: Any) -> Value:
        raise InputError(
            f"{what} moves in steps, so it has no derivative. Use jl.Asymptotic() for gradients, "
            "or pass the inputs through jax.lax.stop_gradient."
        )

    def tie(leaf: Value) -> Value:
        return with_derivative(leaf, refuse, traced) if jnp.asarray(leaf).dtype == float else leaf

    # Values that are known stay so: the function may look at them.
    traced = [leaf for leaf in jax.tree.leaves(inputs) if is_traced(leaf)]
    held = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, inputs)
    return jax.tree.map(tie, function(*held))
