"""All that rests on JAX's internals. tests/tracing/test_internals.py checks each assumption."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import ad, batching, mlir, partial_eval

# Where a number stands in a jaxpr: the steps and their operands, from the outside in.
Place = tuple[int, ...]

# The steps that hold jaxprs which `evaluate` can enter, and the settings that are those.
_BODIES = {
    "jit": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
}
# These settings are fresh Python objects in every trace. A rule is known by the derivatives that it gives.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
# The second derivative of a result needs the fourth of its likelihood.
_ORDERS = 4
# The rules of JAX's own functions close over nothing.
_FIXED_RULES = tuple(
    str(Path(jax.__file__).parent / "_src" / part) for part in ("nn", "scipy", "numpy", "lax/other")
)
# Nor do our jitted formulae, of which JAX keeps one trace for each shape.
_OURS = str(Path(__file__).parents[1] / "numerics" / "poisson.py")
# A root has an infinite slope at zero. It is given the slope that it has here.
_ROOT_OFFSET = 1e-40


# The context in which values are computed, whatever transformation traces the caller.
untransformed = jax.core.eval_context
# Equal for two callers if the same transformation, or none, traces both.
trace_state = jax.extend.core.get_opaque_trace_state

with untransformed():
    _UNTRANSFORMED = jax.extend.core.find_top_trace(())


def is_eager() -> bool:
    """Whether no JAX transformation is tracing the caller."""
    return jax.extend.core.find_top_trace(()) is _UNTRANSFORMED


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def concrete(value: Any) -> Any:
    """The numbers in `value`, which `grad` alone does not hide, or None under `jit` and `vmap`."""
    return value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value


_tie = jax.extend.core.Primitive("with_derivative")
_tie.def_impl(lambda value, *_, rule: value)
_tie.def_abstract_eval(lambda value, *_, rule: value)
mlir.register_lowering(_tie, lambda context, value, *_, rule: [value])


def tied(rule: Callable[[list[Any], dict[int, Any]], Any], value: Any, *inputs: Any) -> Any:
    """`value`, whose change is `rule([value, *inputs], {index: change})` for the inputs that change."""
    return _tie.bind(value, *inputs, rule=rule)


def _differentiate(primals: Any, tangents: Any, *, rule: Any) -> tuple[Any, Any]:
    # Only the perturbed leaves take part: 0 × ∞ from the others would spoil the sum.
    moving = {
        i: t for i, t in enumerate(tangents) if i and type(t) is not ad.Zero and t.dtype != jax.dtypes.float0
    }
    value = tied(rule, *primals)
    return value, rule([value, *primals[1:]], moving) if moving else jnp.zeros_like(value)


def _batch(mapped: Any, operands: Any, axes: Any, *, rule: Any) -> tuple[Any, int | None]:
    if all(axis is None for axis in axes):
        return tied(rule, *operands), None
    value, axes = batching.bdim_at_front(operands[0], axes[0], mapped.size), [0, *axes[1:]]

    def batched(primals: list[Any], moving: dict[int, Any]) -> Any:
        return jax.vmap(rule, (axes, {i: axes[i] for i in moving}))(primals, moving)

    return tied(batched, value, *operands[1:]), 0


ad.primitive_jvps[_tie] = _differentiate
batching.fancy_primitive_batchers[_tie] = _batch

_missing = jax.extend.core.Primitive("missing_derivative")
_missing.def_impl(lambda change, *, refuse: change * np.nan)
_missing.def_abstract_eval(lambda change, *, refuse: change)
mlir.register_lowering(_missing, mlir.lower_fun(_missing.impl, multiple_results=False))
ad.deflinear2(_missing, lambda *_, refuse: refuse())
batching.defvectorized(_missing)


def missing(change: Any, refuse: Callable[[], Any]) -> Any:
    """A tangent that is NaN in forward mode. Reverse mode calls `refuse`, but only if it needs this one."""
    return _missing.bind(change, refuse=refuse)


class _ByIdentity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return type(value), value


def is_literal(atom: Any) -> bool:
    return isinstance(atom, jax.extend.core.Literal)


def _is_plain(value: Any) -> bool:
    """Whether it is an array or a number whose bytes can be read."""
    if isinstance(value, jax.Array):
        return not isinstance(value, jax.core.Tracer) and not jax.dtypes.issubdtype(
            value.dtype, jax.dtypes.prng_key
        )
    return isinstance(value, np.ndarray | np.generic | int | float) or (
        hasattr(value, "__array__") and not isinstance(value, type)
    )


def parts_of(closed: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and the arrays that it closes over. Before JAX 0.12 these lie in a wrapper."""
    is_bare = isinstance(closed, jax.extend.core.Jaxpr | _Open)
    return closed if is_bare else closed.jaxpr, getattr(closed, "consts", ())


def bodies_of(step: Any) -> list[Any]:
    found = [step.params[name] for name in _BODIES.get(step.primitive.name, ())]
    return list(found[0]) if step.primitive.name == "cond" else found


def run(step: Any, operands: Sequence[Any]) -> list[Any]:
    with step.ctx.manager:
        found = step.primitive.bind(*operands, **step.primitive.get_bind_params(step.params))
    return found if step.primitive.multiple_results else [found]


def loop_sizes(step: Any) -> tuple[int, int]:
    """The lengths of the first two groups of operands: of a `while` the constants of its test and of its
    body, and of a `scan` its constants and its state."""
    settings = step.params
    if step.primitive.name == "while":
        return settings["cond_nconsts"], settings["body_nconsts"]
    if "ft_in" in settings:
        constants, state, _ = settings["ft_in"].unpack()
        return len(constants), len(state)
    return settings["num_consts"], settings["num_carry"]


def _setting(value: Any, orders: int) -> Hashable:
    if hasattr(value, "eqns"):
        return describe(value, None, orders=orders)
    if isinstance(value, tuple | list):
        return tuple(_setting(item, orders) for item in value)
    if not isinstance(value, int | float) and _is_plain(value):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    return hashable(value)


def _rule(step: Any, orders: int) -> Hashable:
    is_forward = "jvp_jaxpr_fun" in step.params
    source = step.params["jvp_jaxpr_fun"].debug_info.func_src_info if is_forward else ""
    if not orders or any(f" at {folder}" in source for folder in _FIXED_RULES):
        return source
    moving = [
        i
        for i, atom in enumerate(step.invars)
        if i >= step.params["num_consts"] and jnp.issubdtype(atom.aval.dtype, jnp.inexact)
    ]

    def derivative(*operands: Any) -> Any:
        def call(values: dict[int, Any]) -> list[Any]:
            found = run(step, [values.get(i, operand) for i, operand in enumerate(operands)])
            return [value for value in found if jnp.issubdtype(value.dtype, jnp.inexact)]

        at = {i: operands[i] for i in moving}
        if is_forward:
            return jax.jvp(call, (at,), (at,))
        values, pull = jax.vjp(call, at)
        return pull(values)

    try:
        traced = jax.make_jaxpr(derivative)(*(shape_of(atom) for atom in step.invars))
    except Exception:
        # A rule that cannot be traced alone cannot be told from another.
        return object()
    return describe(traced, None, orders=orders - 1)


def shape_of(atom: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype, weak_type=atom.aval.weak_type)


def describe(
    closed: Any, numbers: dict[Place, np.ndarray] | None, place: Place = (), orders: int = _ORDERS
) -> Hashable:
    """Equal for jaxprs with the same values and derivatives.

    Given `numbers`, those that `evaluate` can replace are put there, and left out of the description.
    """
    jaxpr, constants = parts_of(closed)
    index: dict[Any, int] = {}

    def define(variables: Sequence[Any]) -> Hashable:
        for variable in variables:
            index[variable] = len(index)
        return tuple((v.aval.shape, v.aval.dtype) if hasattr(v.aval, "dtype") else v.aval for v in variables)

    def number(value: Any, dtype: Any, *where: int) -> Hashable:
        if not _is_plain(value):
            return _ByIdentity(value)
        array = np.asarray(value, dtype)
        if numbers is None:
            return array.dtype, array.shape, array.tobytes()
        numbers[place + where] = array
        return array.dtype, array.shape

    def use(atoms: Sequence[Any], at: int) -> Hashable:
        return tuple(
            number(a.val, a.aval.dtype, at, i) if is_literal(a) else index[a] for i, a in enumerate(atoms)
        )

    def one(at: int, step: Any) -> Hashable:
        if (
            step.primitive.name == "jit"
            and _OURS in parts_of(step.params["jaxpr"])[0].debug_info.func_src_info
        ):
            return _ByIdentity(step.params["jaxpr"]), use(step.invars, at), define(step.outvars)
        skipped = _BODIES.get(step.primitive.name, ())
        settings = [
            (k, _setting(v, orders)) for k, v in step.params.items() if k not in skipped and k not in _RULES
        ]
        inner = [
            describe(body, numbers, (*place, at, -1 - k), orders) for k, body in enumerate(bodies_of(step))
        ]
        rule = None if _RULES.isdisjoint(step.params) else _rule(step, orders)
        return step.primitive, use(step.invars, at), *settings, *inner, rule, define(step.outvars)

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    held = tuple(number(value, None, -2, i) for i, value in enumerate(constants))
    return inputs, held, *(one(*pair) for pair in enumerate(jaxpr.eqns)), use(jaxpr.outvars, -1)


def _is_root(step: Any) -> bool:
    return step.primitive.name in ("sqrt", "cbrt", "pow") and step.outvars[0].aval.dtype == np.float64


def _has_root(closed: Any) -> bool:
    return any(_is_root(step) or any(map(_has_root, bodies_of(step))) for step in parts_of(closed)[0].eqns)


def _root(step: Any, base: Any, *exponent: Any) -> list[Any]:
    """The same value. At zero its derivatives are very large, where 0 · ∞ would spoil all others."""
    is_zero = (base == 0) & ((exponent[0] > 0) & (exponent[0] < 2) if exponent else True)
    (value,) = run(step, [base + jnp.where(is_zero, _ROOT_OFFSET, 0.0), *exponent])
    return [value - jnp.where(is_zero, lax.stop_gradient(value), 0.0)]


def _entered(step: Any, operands: list[Any], bodies: list[Callable[..., list[Any]]]) -> Sequence[Any]:
    """A step of `_BODIES`, made again around functions that stand for its jaxprs."""
    settings, first = step.params, bodies[0]
    match step.primitive.name:
        case "jit":
            return first(*operands)
        case "cond":
            return lax.switch(operands[0], bodies, *operands[1:])
        case "while":
            a, b = np.cumsum(loop_sizes(step))
            return lax.while_loop(
                lambda state: first(*operands[:a], *state)[0],
                lambda state: bodies[1](*operands[a:b], *state),
                operands[b:],
            )
    a, size = loop_sizes(step)

    def turn(state: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
        found = first(*operands[:a], *state, *items)
        return found[:size], found[size:]

    state, outputs = lax.scan(
        turn, operands[a : a + size], operands[a + size :], settings["length"], settings["reverse"]
    )
    return [*state, *outputs]


def evaluate(closed: Any, numbers: Mapping[Place, Any], place: Place, *inputs: Any) -> list[Any]:
    """The outputs of a jaxpr, with `numbers` in their places, and with roots that have a slope at zero."""
    jaxpr, constants = parts_of(closed)
    held = [numbers.get((*place, -2, i), value) for i, value in enumerate(constants)]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*held, *inputs], strict=True))
    changed = {where[len(place)] for where in numbers if where[: len(place)] == place}

    def read(atoms: Sequence[Any], at: int) -> list[Any]:
        return [
            numbers.get((*place, at, i), a.val) if is_literal(a) else values[a] for i, a in enumerate(atoms)
        ]

    def body(inner: Any, *where: int) -> Callable[..., list[Any]]:
        return lambda *inputs: evaluate(inner, numbers, place + where, *inputs)

    for at, step in enumerate(jaxpr.eqns):
        operands, bodies = read(step.invars, at), bodies_of(step)
        if _is_root(step):
            found: Sequence[Any] = _root(step, *operands)
        elif bodies and (at in changed or any(map(_has_root, bodies))):
            found = _entered(step, operands, [body(inner, at, -1 - k) for k, inner in enumerate(bodies)])
        else:
            found = run(step, operands)
        values.update(zip(step.outvars, found, strict=True))
    return read(jaxpr.outvars, -1)


class _Open(NamedTuple):
    constvars: tuple[()]
    invars: list[Any]
    eqns: list[Any]
    outvars: list[Any]


def opened(closed: Any) -> tuple[_Open, Sequence[Any]]:
    """A jaxpr that takes the arrays that `closed` holds as its first inputs, and those arrays."""
    jaxpr, constants = parts_of(closed)
    return _Open((), [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars), constants


def run_whole(closed: Any, *inputs: Any) -> list[Any]:
    return jax.extend.core.jaxpr_as_fun(closed)(*inputs)


def with_needed_arrays(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`function` of one output as `f(arrays, *args)`, and the `arrays` of its closure that it really uses."""
    inner, arrays = parts_of(jax.make_jaxpr(function)(*args))
    whole, constants = parts_of(jax.make_jaxpr(partial(jax.core.eval_jaxpr, inner))(arrays, *args))
    jaxpr, is_used = partial_eval.dce_jaxpr(whole, [True], [False] * len(arrays) + [True] * len(args))

    def with_arrays(held: list[Any], *args: Any) -> Any:
        return jax.core.eval_jaxpr(jaxpr, constants, *held, *args)[0]

    return with_arrays, list(compress(arrays, is_used))
