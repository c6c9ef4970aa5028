"""Turn any Python function into a pytree that compiled code can take as an argument.

Caching a compilation on the function itself would be wrong: a closure or a global that has
changed since would be ignored in silence. So the function is traced on every call, its arrays
become leaves, and compilations are shared between traces that hold the same operations.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.extend.core
import numpy as np

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.numerics.backend import compiled

# Custom derivative rules are fresh objects in every trace; they are known by where they were written.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class _ByIdentity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return type(value), value


def _describe(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        return _operations(getattr(value, "jaxpr", value)), _describe(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if hasattr(value, "__array__") and not isinstance(value, jax.core.Tracer | type):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    return _hashable(value)


def _operations(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        numbers.update({variable: len(numbers) + i for i, variable in enumerate(variables)})
        return tuple(variable.aval for variable in variables)

    def use(atoms: Any) -> Hashable:
        literal = jax.extend.core.Literal
        return tuple((a.aval, _describe(a.val)) if isinstance(a, literal) else numbers[a] for a in atoms)

    def setting(name: str, value: Any) -> Hashable:
        if name in _RULES:
            return name, getattr(getattr(value, "debug_info", None), "func_src_info", None)
        return name, _describe(value)

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    steps = tuple(
        (eqn.primitive, use(eqn.invars), tuple(setting(*p) for p in eqn.params.items()), define(eqn.outvars))
        for eqn in jaxpr.eqns
    )
    return inputs, steps, use(jaxpr.outvars)


@dataclass(frozen=True)
class _Code:
    digest: int
    operations: Hashable = field(hash=False, repr=False)
    outputs: Any
    jaxpr: Any = field(compare=False, repr=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    constants: list[Any]
    code: _Code = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        jaxpr, split = self.code.jaxpr, len(self.code.jaxpr.constvars)
        inputs = [*self.constants[split:], *jax.tree.leaves(args)]
        return self.code.outputs.unflatten(jax.core.eval_jaxpr(jaxpr, self.constants[:split], *inputs))


@compiled
def called(program: Program, *arguments: Any) -> Any:
    return program(*arguments)


@contextmanager
def _advice_on_mistakes(owner: Any) -> Iterator[None]:
    """The original error stays as the cause, and shows the line."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            "the model branches on a parameter or a datum. Use jnp.where in place of `if`."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            "the model passes a parameter or a datum to NumPy, SciPy or math. "
            "Use jax.numpy and jax.scipy instead."
        ) from error
    except KeyError as error:
        if not hasattr(owner, "_layout") or not error.args:
            raise
        name = error.args[0]
        raise InputError(
            f"the model asks for {quoted(name)}, which its parameters or its data lack. "
            f"For a parameter: {suggestion(name, owner._layout.names)}"
        ) from error


def stage(function: Callable[..., Any], owner: Any, *args: Any) -> tuple[Program, Any]:
    """`function(owner, ·)` for arguments shaped like `args`, and the shapes of its result."""
    specs = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), a.dtype), (owner, *args))
    # The lambda is new each time, which defeats JAX's own cache of traces.
    with _advice_on_mistakes(owner):
        closed, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*specs)
    operations = _operations(closed.jaxpr)
    code = _Code(hash(operations), operations, jax.tree.structure(shapes), closed.jaxpr)
    return Program([*closed.consts, *jax.tree.leaves(owner)], code), shapes


@dataclass(frozen=True)
class _Skeleton:
    keys: tuple[Hashable, ...]
    structure: Any
    others: tuple[Any, ...] = field(compare=False)  # None where an array goes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Held:
    """Any pytree, with its arrays as the only leaves. Functions, strings and the like are static."""

    arrays: list[Any]
    skeleton: _Skeleton = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Held":
        leaves, structure = jax.tree.flatten(tree)
        arrays, others = [], []
        for leaf in leaves:
            numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
            if numeric or isinstance(leaf, jax.Array):
                arrays.append(leaf.astype(float) if leaf.dtype in (np.float16, np.float32) else leaf)
                leaf = None
            others.append(leaf)
        return cls(arrays, _Skeleton(tuple(map(_hashable, others)), structure, tuple(others)))

    def get(self) -> Any:
        arrays, skeleton = iter(self.arrays), self.skeleton
        return skeleton.structure.unflatten(
            next(arrays) if leaf is None else leaf for leaf in skeleton.others
        )
