"""Helpers for values that may or may not be traced."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.internals import concrete, is_tracer

# Searches run on either kind of array.
Array = jax.Array | np.ndarray
Scalar = Array | np.float64
Flag = Array | np.bool_
# An array where a plain number, or None for one that is absent, may stand too. It is not checked.
Value = Any


def flatten(tree: Any) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose structure type checkers cannot see into."""
    return jax.tree.flatten(tree)


def is_traced(*trees: Any) -> bool:
    return any(map(is_tracer, jax.tree.leaves(trees)))


def namespace(*trees: Any) -> ModuleType:
    """NumPy where it will do, which keeps constants known even inside `jit`."""
    return jnp if is_traced(*trees) else np


def known(value: Value) -> np.ndarray | None:
    """The numbers in `value`, which `grad` alone does not hide, or None under `jit` and `vmap`."""
    value = concrete(value)
    return None if value is None else np.asarray(value)


def safe_sqrt(value: Value) -> Value:
    """√max(value, 0), with a zero gradient where the true one is infinite or undefined."""
    negative = value <= 0
    return xp.where(negative, 0.0, xp.sqrt(xp.where(negative, 1.0, value)))


def put(vector: Value, index: Value, value: Value) -> Value:
    """A copy of `vector` with one element replaced."""
    return xp.where(np.arange(len(vector)) == index, value, vector)
