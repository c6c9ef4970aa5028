"""Keep arrays on the device, so that the many fits of a plain call do not each transfer them."""

from functools import lru_cache
from typing import Any, TypeVar

import jax
import numpy as np

from jaxlimits.tracing.internals import is_eager, is_tracer

T = TypeVar("T")
_SMALL = 16_384


@lru_cache(256)
def _remembered(raw: bytes, dtype: np.dtype, shape: tuple[int, ...], target: Any) -> jax.Array:
    return jax.device_put(np.frombuffer(raw, dtype).reshape(shape))


def _moved(array: np.ndarray, target: Any) -> jax.Array:
    """To know a small array again by its bytes is far quicker than to transfer it."""
    if array.nbytes > _SMALL:
        return jax.device_put(array)
    return _remembered(array.tobytes(), array.dtype, array.shape, target)


def on_device(tree: T) -> T:
    """`tree` on `jax.default_device`. An array that its owner has committed to a device stays there."""
    if not is_eager():
        return tree
    (leaves, structure), target = jax.tree.flatten(tree), jax.config.values["jax_default_device"]
    target = jax.local_devices(backend=target)[0] if isinstance(target, str) else target

    def is_elsewhere(leaf: Any) -> bool:
        if isinstance(leaf, np.ndarray):
            return True
        may_move = target is not None and isinstance(leaf, jax.Array) and not is_tracer(leaf)
        return may_move and leaf.dtype.kind in "biuf" and not leaf.committed and leaf.device != target

    # Through the host, since a copy from device to device would be committed.
    return jax.tree.unflatten(
        structure, [_moved(np.asarray(a), target) if is_elsewhere(a) else a for a in leaves]
    )
