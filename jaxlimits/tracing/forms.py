"""Functions that differ only in their numbers, as one function that is mapped over those."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.tracing.internals import Place, describe, evaluate
from jaxlimits.tracing.trees import Array

Function = Callable[[Any], Any]


class _Group:
    def __init__(self, members: Sequence[tuple[int, Any, dict[Place, np.ndarray]]]) -> None:
        """Each member has its index, its trace, and the numbers in that."""
        self.indices, traces, numbers = zip(*members, strict=True)
        self._trace = traces[0]
        self._different = {
            place: np.stack([own[place] for own in numbers])
            for place, first in numbers[0].items()
            if not all(np.array_equal(own[place], first, equal_nan=True) for own in numbers)
        }

    def map(self, arguments: Any, change: Callable[[Function], Function]) -> Array:
        def of_one(numbers: dict[Place, Array], argument: Any) -> Array:
            return change(lambda vector: jnp.asarray(evaluate(self._trace, numbers, (), vector)[0]))(argument)

        return jax.vmap(of_one)(jax.tree.map(jnp.asarray, self._different), arguments)


class Forms:
    def __init__(self, functions: Sequence[Function], sizes: Sequence[int]) -> None:
        """Each function takes a vector of its size, gives an array, and closes over nothing traced."""
        members = defaultdict(list)
        for index, (function, size) in enumerate(zip(functions, sizes, strict=True)):
            trace, numbers = jax.make_jaxpr(function)(np.zeros(size)), dict[Place, np.ndarray]()
            members[describe(trace, numbers, orders=0)].append((index, trace, numbers))
        self.groups = list(map(_Group, members.values()))

    def map(
        self, arguments: Sequence[Any], change: Callable[[Function], Function] = lambda f: f
    ) -> list[Array]:
        """`change(function)(argument)` for each function and its argument."""
        found: dict[int, Array] = {}
        for group in self.groups:
            stacked = jax.tree.map(
                lambda *own: jnp.stack(own), *(arguments[index] for index in group.indices)
            )
            found.update(zip(group.indices, jnp.unstack(group.map(stacked, change)), strict=True))
        return [found[index] for index in range(len(arguments))]
