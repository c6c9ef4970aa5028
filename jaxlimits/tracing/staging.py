"""Turn any Python function into a pytree that compiled code can take as an argument.

Caching a compilation on the function itself would be wrong: a closure or a global that has
changed since would be ignored in silence. So the function is traced on every call, its arrays
become leaves, and compilations are shared between traces that hold the same operations. A Python
number is compiled in at first, and becomes a leaf too once it has been seen to change.
"""

import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.tracing import internals
from jaxlimits.tracing.backend import compiled
from jaxlimits.tracing.internals import Place

_REMEMBERED = 256
# A user's function need not be safe in threads.
_TRACING = threading.RLock()


@dataclass(eq=False)
class _Operations:
    """What the traces that differ only in their numbers share."""

    first: dict[Place, bytes] | None = None
    varying: frozenset[Place] = frozenset()

    def places_to_pass(self, numbers: dict[Place, np.ndarray]) -> tuple[Place, ...]:
        seen = {place: value.tobytes() for place, value in numbers.items()}
        first = self.first = self.first or seen
        if seen == first:
            return ()
        varying = self.varying = self.varying | {place for place in seen if seen[place] != first[place]}
        return tuple(sorted(varying))


@functools.lru_cache(_REMEMBERED)
def _operations(description: Hashable) -> _Operations:
    return _Operations()


@dataclass(frozen=True)
class _Code:
    operations: _Operations
    places: tuple[Place, ...]
    outputs: Any
    jaxpr: Any = field(compare=False, repr=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    constants: list[Any]
    numbers: list[Any]
    code: _Code = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        code, inputs = self.code, [*self.constants, *jax.tree.leaves(args)]
        numbers = dict(zip(code.places, self.numbers, strict=True))
        return code.outputs.unflatten(internals.evaluate(code.jaxpr, numbers, (), *inputs))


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
        if not hasattr(owner, "parameter_layout") or not error.args:
            raise
        name = error.args[0]
        raise InputError(
            f"the model asks for {quoted(name)}, which its parameters or its data lack. "
            f"For a parameter: {suggestion(name, owner.parameter_layout.names)}"
        ) from error


def stage(function: Callable[..., Any], owner: Any, *args: Any) -> tuple[Program, Any]:
    """`function(owner, ·)` for arguments shaped like `args`, and the shapes of its result."""
    leaves, structure = jax.tree.flatten((owner, *args))

    # New each time, which defeats JAX's cache of traces; and flat, since its other caches keep the structure.
    def flat(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    with _TRACING, _advice_on_mistakes(owner):
        specs = (jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype) for leaf in leaves)
        closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*specs)
    jaxpr, constants = internals.opened(closed)
    numbers: dict[Place, np.ndarray] = {}
    operations = _operations(internals.describe(jaxpr, numbers))
    code = _Code(operations, operations.places_to_pass(numbers), jax.tree.structure(shapes), jaxpr)
    return Program([*constants, *jax.tree.leaves(owner)], [numbers[at] for at in code.places], code), shapes
