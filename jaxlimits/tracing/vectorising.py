"""Turn the many equal steps of a Python loop into one step on an array.

XLA compiles each step of a trace, and each again for every derivative. A function of 500 named
numbers that treats them alike should cost what a function of one array does.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.tracing.internals import hashable, is_literal, is_tracer, parts_of, run, run_whole
from jaxlimits.tracing.trees import namespace

# Fewer equal steps stay as they are. So do steps on more numbers than this, whose stack would fill memory.
MANY, _MOST_NUMBERS = 8, 2000
_CHAINED = {"add": "add", "sub": "add", "mul": "mul", "concatenate": "concatenate"}


class _Row(NamedTuple):
    array: Any
    at: int


class _Chain(NamedTuple):
    """A sum, a product or a concatenation that is built up piece by piece."""

    kind: tuple[str, int | None]  # and the axis of a concatenation
    terms: list[tuple[Any, int]]  # each with its sign
    steps: list[Any]


def _is_small(step: Any) -> bool:
    return all(atom.aval.size <= _MOST_NUMBERS for atom in (*step.invars, *step.outvars))


def _uses(jaxpr: Any) -> Counter[int]:
    return Counter(map(id, [*jaxpr.outvars, *(atom for step in jaxpr.eqns for atom in step.invars)]))


def only_used(jaxpr: Any, inputs: list[Any]) -> list[Any]:
    """The first inputs of a jaxpr, with None for those that it does not read."""
    uses = _uses(jaxpr)
    return [value if uses[id(atom)] else None for atom, value in zip(jaxpr.invars, inputs, strict=False)]


def _chains(jaxpr: Any) -> dict[Any, _Chain]:
    """The long ones, by their result."""
    uses, found = _uses(jaxpr), dict[Any, _Chain]()
    for step in jaxpr.eqns:
        name, atoms = step.primitive.name, (*step.invars, *step.outvars)
        if name not in _CHAINED or not _is_small(step) or any(a.aval.dtype != np.float64 for a in atoms):
            continue
        chain = _Chain((_CHAINED[name], step.params.get("dimension")), [], [step])
        for index, atom in enumerate(step.invars):
            sign = -1 if index and name == "sub" else 1
            is_link = sign > 0 and not is_literal(atom) and uses[id(atom)] == 1 and atom in found
            if is_link and found[atom].kind == chain.kind:
                chain.terms.extend((inner := found.pop(atom)).terms)
                chain.steps.extend(inner.steps)
            else:
                chain.terms.append((atom, sign))
        if name != "concatenate" or len({atom.aval.shape for atom, _ in chain.terms}) == 1:
            found[step.outvars[0]] = chain
    return {result: chain for result, chain in found.items() if len(chain.terms) >= 2 * MANY}


def _alike(jaxpr: Any, chains: dict[Any, _Chain]) -> list[list[Any]]:
    """Groups of equal steps that do not depend on each other, in an order in which they can run."""
    links = {id(step) for chain in chains.values() for step in chain.steps if step.outvars[0] not in chains}
    depths, groups = dict[int, int](), defaultdict(list)
    for step in (step for step in jaxpr.eqns if id(step) not in links):
        chain = chains.get(step.outvars[0]) if step.outvars else None
        operands = [atom for atom, _ in chain.terms] if chain else step.invars
        depth = 1 + max((depths.get(id(atom), 0) for atom in operands), default=0)
        depths.update((id(result), depth) for result in step.outvars)
        kinds = tuple((atom.aval.shape, atom.aval.dtype) for atom in step.invars)
        kind = step.primitive, tuple((name, hashable(value)) for name, value in step.params.items()), kinds
        groups[depth, id(step) if chain or not _is_small(step) else kind].append(step)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def _rows(array: Any, indices: np.ndarray) -> Any:
    """`array[indices]`. A slice has far simpler derivatives than a gather."""
    stride = indices[1] - indices[0] if len(indices) > 1 else 1
    if stride > 0 and np.all(np.diff(indices) == stride):
        return array[int(indices[0]) : int(indices[-1]) + 1 : int(stride)]
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _Values(dict[Any, Any]):
    """By variable: an array, or a row of one."""

    def __init__(self, *items: Any) -> None:
        super().__init__(*items)
        self.reads, self.rows = Counter[int](), dict[int, Any]()

    def held(self, atom: Any) -> Any:
        return np.asarray(atom.val, atom.aval.dtype) if is_literal(atom) else self[atom]

    def one(self, atom: Any) -> Any:
        if not isinstance(value := self.held(atom), _Row):
            return value
        # The transpose of each single row is as large as the whole array.
        self.reads[source := id(value.array)] += 1
        if self.reads[source] == MANY:
            self.rows[source] = jnp.unstack(value.array)
        return self.rows.get(source, value.array)[value.at]

    def stacked(self, atoms: list[Any]) -> Any:
        items, sources = list(map(self.held, atoms)), defaultdict(list)
        for index, item in enumerate(items):
            sources[id(item.array) if isinstance(item, _Row) else is_tracer(item)].append(index)
        pieces = [
            _rows(own[0].array, np.array([row.at for row in own]))
            if isinstance(own[0], _Row)
            else namespace(own).stack(own)
            for own in ([items[index] for index in indices] for indices in sources.values())
        ]
        order = np.argsort(np.concatenate(list(sources.values())))
        return pieces[0] if len(pieces) == 1 else _rows(jnp.concatenate(pieces), order)

    def by_sources(self, steps: list[Any]) -> list[list[Any]]:
        """The steps whose operands are rows of the same arrays, where there are many; and then the rest."""
        groups = defaultdict(list)
        for step in steps:
            items = map(self.held, step.invars)
            groups[tuple(id(item.array) if isinstance(item, _Row) else None for item in items)].append(step)
        rest = [step for group in groups.values() if len(group) < MANY for step in group]
        return [group for group in groups.values() if len(group) >= MANY] + [rest]

    def run_together(self, steps: list[Any]) -> None:
        columns = [list(column) for column in zip(*(step.invars for step in steps), strict=True)]
        axes = [None if all(atom is column[0] for atom in column) else 0 for column in columns]
        operands = [
            self.stacked(c) if axis == 0 else self.one(c[0]) for c, axis in zip(columns, axes, strict=True)
        ]
        found = jax.vmap(lambda operands: run(steps[0], operands), (axes,), axis_size=len(steps))(operands)
        for at, step in enumerate(steps):
            self.update((result, _Row(array, at)) for result, array in zip(step.outvars, found, strict=True))

    def run_alone(self, step: Any, chain: _Chain | None) -> list[Any]:
        name, atoms = step.primitive.name, [atom for atom, _ in chain.terms] if chain else step.invars
        if chain and name != "concatenate":
            join, total = (jnp.multiply, jnp.prod) if name == "mul" else (jnp.add, jnp.sum)
            alike = defaultdict(list)
            for atom, sign in chain.terms:
                alike[atom.aval.shape, sign].append(atom)
            return [reduce(join, (sign * total(self.stacked(own), 0) for (_, sign), own in alike.items()))]
        if name == "unstack":
            array = jnp.moveaxis(self.one(atoms[0]), step.params["axis"], 0)
            return [_Row(array, at) for at in range(len(array))]
        if chain or (name == "stack" and len(atoms) >= MANY):
            axis = step.params["axis" if name == "stack" else "dimension"]
            return [jnp.moveaxis(self.stacked(atoms), 0, axis).reshape(step.outvars[0].aval.shape)]
        return run(step, list(map(self.one, atoms)))


def vectorised(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, but for the order in which long sums and products are rounded."""
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    (jaxpr, constants), inputs, structure = (
        parts_of(closed),
        jax.tree.leaves(args),
        jax.tree.structure(shapes),
    )
    if jaxpr.effects:
        return jax.tree.unflatten(structure, run_whole(closed, *inputs))
    values = _Values(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    groups = _alike(jaxpr, chains := _chains(jaxpr))
    for steps in (
        own for group in groups for own in ([group] if len(group) < MANY else values.by_sources(group))
    ):
        if len(steps) >= MANY:
            # Not every step can be mapped.
            with suppress(NotImplementedError, TypeError):
                values.run_together(steps)
                continue
        for step in (step for step in steps if step.outvars):
            values.update(zip(step.outvars, values.run_alone(step, chains.get(step.outvars[0])), strict=True))
    return jax.tree.unflatten(structure, map(values.one, jaxpr.outvars))
