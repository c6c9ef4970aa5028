"""The priors of a model. Those of one class and shape are stacked, and cost no more than one."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.model.distributions.log_normal import is_log_normal
from jaxlimits.model.parameter import Layout, Parameter
from jaxlimits.model.recording import recording
from jaxlimits.tracing.pytrees import Held
from jaxlimits.tracing.trees import Array, is_traced, namespace


def row_of(stack: Held, index: int) -> Any:
    return Held([array[index] for array in stack.arrays], stack.skeleton).get()


def _log_prob(prior: Any, value: jax.Array, _: Any) -> jax.Array:
    term = prior.log_prob(value)
    if term.size > value.size:
        raise InputError(f"a prior has shape {term.shape}, but its parameter has {value.shape}.")
    return jnp.sum(term)


def _has_poisson_terms(stack: Held, value: Array) -> bool:
    """A fit must see their rates, which `vmap` would hide."""
    with recording() as record:
        row_of(stack, 0).log_prob(value)
    return bool(record.counts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Priors:
    """`names` have a prior. Each of `stacks` has a row for each of its `members`, which index those."""

    stacks: list[Held]
    members: tuple[tuple[int, ...], ...] = field(metadata={"static": True})
    names: tuple[str, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, parameters: dict[str, Parameter]) -> "Priors":
        held = {name: Held.of(p.prior) for name, p in parameters.items() if p.prior is not None}
        alike: dict[Any, dict[int, Held]] = defaultdict(dict)
        for index, (name, prior) in enumerate(held.items()):
            kinds = tuple((array.shape, array.dtype, is_traced(array)) for array in prior.arrays)
            alike[prior.skeleton, kinds, parameters[name].init.shape][index] = prior
        stacks = [jax.tree.map(lambda *a: namespace(a).stack(a), *group.values()) for group in alike.values()]
        return cls(stacks, tuple(map(tuple, alike.values())), tuple(held))

    def by_name(self) -> dict[str, Any]:
        pairs = zip(self.stacks, self.members, strict=True)
        priors = {index: row_of(stack, row) for stack, members in pairs for row, index in enumerate(members)}
        return {name: priors[index] for index, name in enumerate(self.names)}

    def groups(self, layout: Layout) -> Iterator[tuple[Held, np.ndarray, np.ndarray]]:
        """Each stack, the coordinates of its parameters, and their indices in `names`."""
        for stack, members in zip(self.stacks, self.members, strict=True):
            yield stack, np.stack([layout.places[self.names[i]] for i in members]), np.array(members)

    def logarithmic(self, layout: Layout) -> np.ndarray:
        """A mask of the coordinates whose prior is a density of their logarithm."""
        mask = np.zeros(layout.size, bool)
        for stack, places, _ in self.groups(layout):
            mask[places] = is_log_normal(stack.get())
        return mask

    def map(self, function: Callable[..., Any], layout: Layout, x: Array) -> Iterator[tuple[np.ndarray, Any]]:
        """By stack: its coordinates, and `function(prior, value, index)` for each of its members."""
        for stack, places, indices in self.groups(layout):
            values = x[places]
            if len(places) == 1 or _has_poisson_terms(stack, values[0]):
                rows = [function(row_of(stack, i), values[i], index) for i, index in enumerate(indices)]
                yield places, jnp.stack(rows)
            else:
                yield (
                    places,
                    jax.vmap(lambda held, *rest: function(held.get(), *rest))(stack, values, indices),
                )

    def log_prob(self, layout: Layout, x: Array) -> Any:
        return sum(jnp.sum(terms) for _, terms in self.map(_log_prob, layout, x))
