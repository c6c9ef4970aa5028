"""Objects as pytrees, whatever a user puts in them, and whatever subclass they are of.

equinox offers the same, but importing it would add to each start of the command.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import numpy as np

from jaxlimits.tracing.internals import hashable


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
        return cls(arrays, _Skeleton(tuple(map(hashable, others)), structure, tuple(others)))

    def get(self) -> Any:
        arrays, skeleton = iter(self.arrays), self.skeleton
        return skeleton.structure.unflatten(
            next(arrays) if leaf is None else leaf for leaf in skeleton.others
        )


class Pytree:
    """Its attributes named in `_children` are pytrees. Any other is `Held`, so a subclass loses nothing."""

    _children: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def tree_flatten(self) -> tuple[tuple[Any, ...], _Skeleton]:
        others = {name: value for name, value in vars(self).items() if name not in self._children}
        held = others.get("_placeholders") or Held.of(others)
        return (*(getattr(self, name) for name in self._children), held.arrays), held.skeleton

    @classmethod
    def tree_unflatten(cls, skeleton: _Skeleton, children: Any) -> Self:
        *values, arrays = children
        made = object.__new__(cls)
        vars(made).update(Held(arrays, skeleton).get(), **dict(zip(cls._children, values, strict=True)))
        if not all(isinstance(array, np.ndarray | np.generic | jax.Array) for array in arrays):
            # JAX also fills trees with shapes and axes, which must not pass for static values.
            vars(made)["_placeholders"] = Held(arrays, skeleton)
        return made


class Static:
    """A pytree without leaves, and so are its subclasses. It must be hashable."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)
