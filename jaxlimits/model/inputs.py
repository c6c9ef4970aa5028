"""Turn what a caller passes into 64-bit arrays, or say what is wrong with it."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.tracing.trees import Array, Value, flatten, is_traced, known


def require_double_precision() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "JAX's 64-bit mode is switched off, and fits in 32 bits look converged when they are not. "
            'Unset JAX_ENABLE_X64, or call jax.config.update("jax_enable_x64", True).'
        )


def is_histogram(value: Any) -> bool:
    """As of hist, boost-histogram and uproot."""
    return callable(getattr(value, "values", None)) and callable(getattr(value, "variances", None))


def floats(value: Any, what: str) -> Value:
    """`value` in 64 bits: a JAX array if it is traced, else a NumPy one. A histogram gives its bins."""
    if is_histogram(value):
        if getattr(value, "kind", "COUNT") != "COUNT":
            raise InputError(f"{what} is a profile, whose bins hold means. Give a histogram of counts.")
        value = value.values()
    if is_traced(value):
        return jnp.asarray(value, float)
    if np.ma.is_masked(value):
        raise InputError(f"{what} has masked entries. Remove or fill them.")
    try:
        array = np.asarray(value)
        is_real = array.dtype.kind != "c" and (array.dtype.kind in "iufb" or np.can_cast(array.dtype, float))
        if is_real or all(isinstance(item, numbers.Real) for item in array.flat):
            return array.astype(float)
    except (ValueError, TypeError, OverflowError):
        pass
    raise InputError(f"{what} must be a number or an array of numbers, not {quoted(repr(value))}.")


def scalar(value: Any, what: str) -> Array:
    array = floats(value, what)
    if array.size != 1:
        raise InputError(f"{what} must be one number, but has shape {array.shape}. Use jax.vmap for several.")
    return array.reshape(())


def whole_number(value: Any, what: str, least: int, most: int) -> int:
    """Also from a float such as 1e5."""
    if getattr(value, "shape", None) == () and not is_traced(value):
        value = value.item()
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not least <= float(value) <= most
        or value % 1
    ):
        raise InputError(f"{what} must be a whole number from {least:,} to {most:,}, not {quoted(value)}.")
    return int(value)  # type: ignore[call-overload]


def require(condition: Value, message: str) -> Value:
    """Raise if `condition` is known to be false. Under `jit`, the caller puts it in a status."""
    holds = known(condition)
    if holds is not None and not holds.all():
        raise InputError(message)
    return jnp.all(condition) if holds is None else np.True_


def element(name: str, shape: tuple[int, ...], index: int) -> str:
    """The name of an array's element, from its flat index."""
    return f"{name}[{','.join(map(str, np.unravel_index(index, shape)))}]" if shape else name


def dotted(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def data_name(path: Any) -> str:
    return f"data{jax.tree_util.keystr(path)}"


def _is_number_list(node: Any) -> bool:
    if not isinstance(node, list) or not node:
        return False
    if isinstance(node[0], list):
        return all(_is_number_list(item) and len(item) == len(node[0]) for item in node)
    return all(isinstance(item, numbers.Real) or getattr(item, "shape", None) == () for item in node)


def data_as_given(data: Any) -> Any:
    """The data in their own structure, with lists of numbers as arrays and masks left boolean."""

    def convert(path: Any, leaf: Any) -> Array:
        return leaf if getattr(leaf, "dtype", None) == np.bool_ else floats(leaf, data_name(path))

    return jax.tree.map_with_path(convert, data, is_leaf=_is_number_list)


def require_like(template: Any, data: Any, name: str) -> None:
    """That the data have the keys of a dict, or the length of a sequence."""
    if isinstance(template, dict) and (not isinstance(data, Mapping) or set(data) != set(template)):
        given = f"the keys {list(data)}" if isinstance(data, Mapping) else f"type {type(data).__name__}"
        raise InputError(f"{name} must be a dict with the keys {list(template)}, but has {given}.")
    if type(template) in (list, tuple):
        sized = isinstance(data, list | tuple) or getattr(data, "ndim", 0) > 0
        if not sized or len(data) != len(template):
            raise InputError(f"{name} must be a sequence of {len(template)} items.")


def data_like(template: Any, data: Any, name: str = "data") -> Any:
    """The data in the structure and shapes of `template`. Nothing is broadcast."""
    if hasattr(template, "conform"):
        return template.conform(data, name)
    require_like(template, data, name)
    if isinstance(template, dict):
        return {key: data_like(part, data[key], f"{name}[{key!r}]") for key, part in template.items()}
    if type(template) in (list, tuple):
        return type(template)(data_like(part, data[i], f"{name}[{i}]") for i, part in enumerate(template))
    parts, structure = flatten(template)
    if not jax.tree_util.treedef_is_leaf(structure) or template is None:
        try:
            given_parts = structure.flatten_up_to(data)
        except (ValueError, TypeError):
            raise InputError(f"{name} must have the structure {structure}.") from None
        return structure.unflatten([data_like(*pair, name) for pair in zip(parts, given_parts, strict=True)])
    array = floats(data, name)
    if array.shape != template.shape and not array.size == template.size == 1:
        raise InputError(
            f"{name} has shape {array.shape}, but the model describes shape {template.shape}. "
            "For several data sets, use jax.vmap."
        )
    return array.reshape(template.shape).astype(bool if template.dtype == bool else float)


def require_finite(data: Any) -> Array:
    valid: Value = np.True_
    for path, leaf in jax.tree.leaves_with_path(data):
        values = known(leaf)
        if values is None:
            valid &= jnp.all(jnp.isfinite(leaf))
        elif not np.isfinite(values).all():
            index = int(np.argmin(np.isfinite(values)))
            place = element(data_name(path), values.shape, index)
            raise InputError(f"{place} is {values.flat[index]}, but data must be finite.")
    return valid


def require_counts(counts: Array, name: Callable[[int], str]) -> Value:
    values = known(counts)
    if values is None:
        return jnp.all(counts >= 0)
    if (values < 0).any():
        index = int(np.argmax(values < 0))
        raise InputError(
            f"{name(index)}: the observed count is {values[index]:g}, but a count cannot be negative."
        )
    return np.True_
