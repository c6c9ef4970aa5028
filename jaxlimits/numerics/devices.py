"""Keep arrays on the device, so that the many fits of a plain call do not each transfer them."""

from typing import Any, TypeVar

import jax
import numpy as np

from jaxlimits.numerics.internals import is_eager, is_tracer

T = TypeVar("T")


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
    moving = {index: np.asarray(leaf) for index, leaf in enumerate(leaves) if is_elsewhere(leaf)}
    for index, leaf in jax.device_put(moving).items():
        leaves[index] = leaf
    return jax.tree.unflatten(structure, leaves)
