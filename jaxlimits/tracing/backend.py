"""Write a search once, and run it in Python when called eagerly or in XLA when transformed.

Eagerly, the loops around the solver are Python loops on NumPy values. Only the solver is then
compiled, once for all the calls on a model, and Ctrl-C works. Under `jit` or `vmap` the same code
becomes `lax` loops on JAX values.

No search is ever differentiated. A transformed call runs twice: first without derivatives, to record
what its searches find, and then with them, taking those answers from the record.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.tracing.call_sites import with_one_call_site
from jaxlimits.tracing.internals import concrete, is_eager, run_whole, untransformed
from jaxlimits.tracing.programs import run_jitted
from jaxlimits.tracing.threads import one_blas_thread

P = ParamSpec("P")
T = TypeVar("T")
S = TypeVar("S")

# The name of the compiled function whose calls are merged.
SOLVER = "run_solver"
_SEARCHING = "searching"
# A list while the answers of searches are recorded, an iterator while they are replayed, `_SEARCHING`
# within a recorded search, and else None.
_ANSWERS: ContextVar[Any] = ContextVar("answers", default=None)
_FLOATS = {float, np.float64}
# The least batch that gains from running side by side.
_SIDE_BY_SIDE = 128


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


@contextmanager
def _answers(answers: Any) -> Iterator[Any]:
    token = _ANSWERS.set(answers)
    try:
        yield answers
    finally:
        _ANSWERS.reset(token)


def _apart(function: Callable[P, T]) -> Callable[P, T]:
    """JAX keeps the trace of a compiled function, so that must not depend on its caller's record."""
    return functools.wraps(function)(_answers(None)(function))


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit`, handing NumPy values back to eager callers."""
    traced = _apart(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        assert not kwargs
        if not is_eager():
            return run_jitted(traced, *args)
        with one_blas_thread:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[()], run_jitted(traced, *args))

    return call


def staged(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function that is written with this module. Its arguments must be pytrees of arrays."""
    traced = _apart(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        assert not kwargs
        if not is_eager():
            return run_jitted(traced, *args) if _ANSWERS.get() is None else function(*args, **kwargs)
        # Both branches of a `where` are computed, and the unused one may overflow.
        with np.errstate(all="ignore"), one_blas_thread:
            return function(*args, **kwargs)

    return call


def _answered(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, as one entry of the record if there is one."""
    answers = _ANSWERS.get()
    if answers is None or answers is _SEARCHING:
        return function(*args)
    if not isinstance(answers, list):
        return next(answers)
    with _answers(_SEARCHING):
        answers.append(function(*args))
    return answers[-1]


def in_turns(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`. Under `vmap`, a CPU takes a small batch member by member.

    Side by side, every choice of a search becomes arithmetic, which takes three times as long to compile.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    flat = jax.custom_batching.custom_vmap(plain := lambda *leaves: function(*structure.unflatten(leaves)))

    @flat.def_vmap
    def _(size: int, is_batched: list[bool], *leaves: Any) -> tuple[T, Any]:
        def member(rows: list[Any]) -> T:
            return plain(*(leaf if row is None else row for leaf, row in zip(leaves, rows, strict=True)))

        rows = [leaf if batched else None for leaf, batched in zip(leaves, is_batched, strict=True)]
        is_small = size < _SIDE_BY_SIDE and jax.default_backend() == "cpu"
        found = jax.lax.map(member, rows) if is_small else jax.vmap(member)(rows)
        return found, jax.tree.map(lambda _: True, found)

    return flat(*leaves)


def with_searches(function: Callable[P, T]) -> Callable[P, T]:
    """`staged`, for a function that is light but for its fits.

    Under `jit` and `vmap` all its fits share one call site of the solver. Under a bare `grad` the values
    are known, so it searches as in a plain call, with the solver that is already compiled.
    """
    direct = staged(function)

    def record(*args: Any) -> list[Any]:
        with _answers([]) as answers:
            direct(*args)  # type: ignore[call-arg]
        return answers

    @functools.wraps(function)
    def replay(answers: list[Any], *args: Any) -> T:
        with _answers(iter(answers)):
            return direct(*args)  # type: ignore[call-arg]

    def searches(*args: Any) -> list[Any]:
        return with_one_call_site(SOLVER, record, *args)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        if is_eager() or _ANSWERS.get() is not None:
            return direct(*args)  # type: ignore[call-arg]
        if (values := known_tree(args)) is None:
            return run_jitted(
                replay, in_turns(partial(run_jitted, searches), *jax.lax.stop_gradient(args)), *args
            )
        with untransformed():
            answers = record(*values)
        return run_jitted(replay, jax.tree.map(np.asarray, answers), *args)

    return call  # type: ignore[return-value]


def known_tree(tree: T) -> T | None:
    """`tree` with NumPy leaves and no derivatives, or None if `jit` or `vmap` hides any of them."""

    def on_host(value: Any) -> Any:
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return value if is_key else np.asarray(value)[()]

    values = list(map(concrete, jax.tree.leaves(tree)))
    if any(value is None for value in values):
        return None
    return jax.tree.unflatten(jax.tree.structure(tree), map(on_host, values))


def to_device(tree: T) -> T:
    """`tree` with JAX arrays, all placed in one call. Traced leaves stay as they are."""
    leaves, structure = jax.tree.flatten(tree)
    with untransformed():
        placed = iter(
            jax.device_put([np.asarray(leaf) for leaf in leaves if not isinstance(leaf, jax.Array)])
        )
    return jax.tree.unflatten(
        structure, [leaf if isinstance(leaf, jax.Array) else next(placed) for leaf in leaves]
    )


def plainly(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` without derivatives. Under a bare `grad` it runs on NumPy, and compiles nothing."""
    if is_eager() or (values := known_tree(args)) is None:
        return function(*detached(args))
    with untransformed():
        return function(*values)


def search(function: Callable[P, T]) -> Callable[P, T]:
    """`with_searches`, for a function whose answer has no derivative."""
    return with_searches(functools.wraps(function)(lambda *args: _answered(function, *args)))  # type: ignore[return-value,arg-type]


def detached(tree: T) -> T:
    return tree if is_eager() or _ANSWERS.get() is _SEARCHING else jax.lax.stop_gradient(tree)


def select(condition: Any, if_true: T, if_false: T) -> T:
    if is_eager():
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def stack(*trees: T) -> T:
    return jax.tree.map(lambda *leaves: xp.array(leaves), *trees)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """Not differentiable."""
    return _answered(_while_loop, condition, body, state)


def _while_loop(condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    if not is_eager():
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def scan(body: Callable[[T, Any], tuple[T, Any]], carry: T, items: Any) -> tuple[T, Any]:
    """Each turn has a record of its own, and these are stacked like its outputs."""
    answers = _ANSWERS.get()
    if answers is None or answers is _SEARCHING:
        return _scan(body, carry, items)

    def recorded(carry: T, item: Any) -> tuple[T, Any]:
        with _answers([]) as own:
            carry, output = body(carry, item)
        return carry, (output, own)

    def replayed(carry: T, item: Any) -> tuple[T, Any]:
        with _answers(iter(item[1])):
            return body(carry, item[0])

    if not isinstance(answers, list):
        return _scan(replayed, carry, (items, next(answers)))
    carry, (outputs, own) = _scan(recorded, carry, items)
    answers.append(own)
    return carry, outputs


def _scan(body: Callable[[T, Any], tuple[T, Any]], carry: T, items: Any) -> tuple[T, Any]:
    if not is_eager():
        return jax.lax.scan(body, carry, items)
    outputs = []
    for index in range(len(jax.tree.leaves(items)[0])):
        carry, output = body(carry, take(items, index))
        outputs.append(output)
    return carry, stack(*outputs)


def _at_least_once(turn: Callable[[S], tuple[S, Any, Any]], state: S, most: int) -> tuple[S, Any, Any]:
    """`turn(state)` gives the next state, whether to go on, and an output. Returns the last such three."""
    if is_eager():
        for _ in range(most):
            state, goes_on, output = turn(state)
            if not goes_on:
                break
        return state, goes_on, output
    # The shape of the output is known only from a trace, which then serves as the loop's body too.
    closed, shapes = jax.make_jaxpr(turn, return_shape=True)(state)
    structure: Any = jax.tree.structure(shapes)
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes[2])

    def counted(carry: Any) -> Any:
        count, (state, _, _) = carry
        return count + 1, structure.unflatten(run_whole(closed, *jax.tree.leaves(state)))

    first = np.int32(0), (state, np.True_, blank)
    return jax.lax.while_loop(lambda carry: carry[1][1] & (carry[0] < most), counted, first)[1]


def repeated(
    derive: Callable[[S], T], improve: Callable[[S, T], tuple[S, Any]], state: S, most: int
) -> tuple[T, S, Any]:
    """`derive(state)`, and again for as long as `improve` finds a better state and says so.

    Returns the last of what was derived, and the last answer of `improve`. Only the last turn of `derive`
    has derivatives, and those do not pass through the state.
    """
    answers = _ANSWERS.get()
    if answers is not None and answers is not _SEARCHING and not isinstance(answers, list):
        used, own, better, goes_on = next(answers)
        with _answers(iter(own)):
            return derive(used), better, goes_on
    is_recorded = isinstance(answers, list)

    def turn(state: S) -> tuple[S, Any, Any]:
        with _answers([] if is_recorded else _SEARCHING) as own:
            derived = derive(state)
        with _answers(_SEARCHING):
            return *improve(state, derived), (state, own if is_recorded else None, derived)

    better, goes_on, (used, own, derived) = _at_least_once(turn, state, most)
    if isinstance(answers, list):
        answers.append((used, own, better, goes_on))
    return derived, better, goes_on


def each(function: Callable[[Any], T], items: Any) -> T:
    """`function` of each item in turn, stacked."""
    return scan(lambda _, item: (None, function(item)), None, items)[1]


def update_if(condition: Any, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, else `value`. Not differentiable in reverse mode.

    Under `vmap`, `lax.cond` runs both branches. A loop of at most one turn is skipped unless
    some member of the batch needs it.
    """
    return while_loop(lambda c: c[0], lambda c: (np.False_, update(c[1])), (condition, value))[1]
