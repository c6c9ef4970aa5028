"""The compiled programs, of which only so many are kept. Each holds memory, and scarce memory maps."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# After this many traces of any function, all programs are dropped. Those still in use compile again.
MOST_TRACES = 400


class _Programs(dict[tuple[Callable[..., Any], bool], Callable[..., Any]]):
    traces = 0


_PROGRAMS = _Programs()


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """XLA's older code generator for CPUs compiles these programs sooner. Not every release has it."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def program(function: Callable[..., Any], is_outermost: bool = False) -> Callable[..., Any]:
    """`jax.jit(function)`. Only the outermost program may have options for the compiler."""
    if is_outermost and _PROGRAMS.traces > MOST_TRACES:
        _PROGRAMS.clear()
        _PROGRAMS.traces = 0
    if (found := _PROGRAMS.get((function, is_outermost))) is not None:
        return found

    # JAX keeps what it compiles for as long as this function lives.
    @functools.wraps(function)
    def counted(*args: Any, **kwargs: Any) -> Any:
        _PROGRAMS.traces += 1
        return function(*args, **kwargs)

    made = jax.jit(counted, compiler_options=_compiler_options() if is_outermost else None)
    return _PROGRAMS.setdefault((function, is_outermost), made)
