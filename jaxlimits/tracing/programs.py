"""The compiled programs, of which only so many are kept. Each holds memory, and scarce memory maps."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxlimits.tracing.exports import traced_once
from jaxlimits.tracing.internals import is_eager
from jaxlimits.tracing.workers import end_if_stopped

# Those that were used longest ago are dropped.
MOST_PROGRAMS = 256
# Each shortens a compilation, and makes no program slower.
_QUICKER: dict[str, str | bool] = {
    # Splitting each sum into a tree takes up to 40% of the time, and so does tidying nested loops.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,while-loop-invariant-code-motion,simplify-while-loops",
    # XLA's older code generator for CPUs, which JAX 0.12 no longer has.
    "xla_cpu_use_fusion_emitters": False,
}


def _is_known(option: str) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({option: _QUICKER[option]})
    except jax.errors.JaxRuntimeError as error:
        if "No such compile option" not in str(error):
            raise
        return False
    return True


@functools.cache
def _compiler_options() -> dict[str, Any]:
    return {option: value for option, value in _QUICKER.items() if _is_known(option)}


@functools.lru_cache(MOST_PROGRAMS)
def _program(function: Callable[..., Any], is_outermost: bool, structure: Any, _shapes: Any) -> Any:
    """JAX keeps what it compiles for as long as the function lives, so each shape gets its own."""

    def traced(*leaves: Any) -> Any:
        return function(*structure.unflatten(leaves))

    def flat(*leaves: Any) -> Any:
        return (traced_once(function, structure, traced, leaves) if is_outermost else traced)(*leaves)

    flat.__name__ = flat.__qualname__ = function.__name__
    return jax.jit(flat, compiler_options=_compiler_options() if is_outermost else None)


def run_jitted(function: Callable[..., Any], *args: Any) -> Any:
    """`jax.jit(function)(*args)`."""
    end_if_stopped()
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
    # Only the outermost program may have options for the compiler.
    return _program(function, is_eager(), structure, shapes)(*leaves)
