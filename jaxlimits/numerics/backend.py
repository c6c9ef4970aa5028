"""Write a search once, and run it in Python when called eagerly or in XLA when transformed.

Eagerly, the loops around the solver are Python loops on NumPy values. Only the solver is then
compiled, once for all the calls on a model, and Ctrl-C works. Under `jit`, `vmap` or `grad` the
same code becomes `lax` loops on JAX values.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from jaxlimits.numerics.threads import one_blas_thread

P = ParamSpec("P")
T = TypeVar("T")

with jax.core.eval_context():
    _UNTRANSFORMED = jax.extend.core.get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no JAX transformation is tracing the caller."""
    return jax.extend.core.get_opaque_trace_state() == _UNTRANSFORMED


_FLOATS = {float, np.float64}


class _Arrays:
    """NumPy in an eager call, and else jax.numpy."""

    @staticmethod
    def where(condition: Any, if_true: Any, if_false: Any) -> Any:
        if not is_eager():
            return jnp.where(condition, if_true, if_false)
        # Searches mostly choose between single numbers, for which NumPy's own is ten times slower.
        if type(condition) is np.bool_:
            if type(if_true) in _FLOATS and type(if_false) in _FLOATS:
                return np.float64(if_true if condition else if_false)
            if type(if_true) is np.int32 is type(if_false):
                return if_true if condition else if_false
        return np.where(condition, if_true, if_false)[()]

    def __getattr__(self, name: str) -> Any:
        return getattr(np if is_eager() else jnp, name)


xp: Any = _Arrays()


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """XLA's older code generator for CPUs compiles these programs sooner. Not every release has it."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit`, handing NumPy values back to eager callers."""
    nested = jax.jit(function)
    # Only the outermost program may have options.
    outermost = functools.cache(lambda: jax.jit(function, compiler_options=_compiler_options()))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not is_eager():
            return nested(*args, **kwargs)
        with one_blas_thread:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[()], outermost()(*args, **kwargs))

    return call


def staged(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a search that is written with this module. Its arguments must be pytrees of arrays."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not is_eager():
            return jitted(*args, **kwargs)
        # Both branches of a `where` are computed, and the unused one may overflow.
        with np.errstate(all="ignore"), one_blas_thread:
            return function(*args, **kwargs)

    return call


def detached(tree: T) -> T:
    return tree if is_eager() else jax.lax.stop_gradient(tree)


def select(condition: Any, if_true: T, if_false: T) -> T:
    if is_eager():
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def stack(*trees: T) -> T:
    return jax.tree.map(lambda *leaves: xp.array(leaves), *trees)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    if not is_eager():
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def scan(body: Callable[[T, Any], tuple[T, Any]], carry: T, items: Any) -> tuple[T, Any]:
    if not is_eager():
        return jax.lax.scan(body, carry, items)
    outputs = []
    for index in range(len(jax.tree.leaves(items)[0])):
        carry, output = body(carry, take(items, index))
        outputs.append(output)
    return carry, stack(*outputs)


def each(function: Callable[[Any], T], items: Any) -> T:
    """`function` of each item in turn, stacked."""
    return scan(lambda _, item: (None, function(item)), None, items)[1]


def update_if(condition: Any, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, else `value`. Not differentiable in reverse mode.

    Under `vmap`, `lax.cond` runs both branches. A loop of at most one turn is skipped unless
    some member of the batch needs it.
    """
    return while_loop(lambda c: c[0], lambda c: (np.False_, update(c[1])), (condition, value))[1]
