"""What the protocol of a model says about its data: their form, their means, and which are counts."""

import enum
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxlimits.model import inputs
from jaxlimits.model.constraints import DataPath, edit_auxiliary
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.model.recording import recording
from jaxlimits.tracing.trees import Array


class Datum(enum.IntEnum):
    OTHER = 0
    COUNT = 1
    IDLE = 2  # it has no bearing on any free parameter


def expected_data(model: Model, x: Array) -> Any:
    return jax.tree.map(jnp.asarray, inputs.data_as_given(model.expected(model.parameter_layout.unpack(x))))


def read_by_path(readers: Mapping[DataPath, Callable[[Any, str], Any]], data: Any) -> Any:
    """Each reader takes the data at its path, and their name."""

    def read(path: DataPath, data: Any) -> Any:
        name = "data" + "".join(f"[{key!r}]" for key in path)
        if path in readers:
            return readers[path](data, name)
        keys = list(dict.fromkeys(p[len(path)] for p in readers if p[: len(path)] == path))
        # The summands of a tuple have the keys 0, 1, ...
        is_tuple = not isinstance(data, dict) and keys == list(range(len(keys)))
        inputs.require_like(keys if is_tuple else dict.fromkeys(keys), data, name)
        found = {key: read((*path, key), data[key]) for key in keys}
        return tuple(found.values()) if is_tuple else found

    return read((), data)


def read_data(model: Model, data: Any) -> Any:
    """For a model without `expected`. Each summand that has it gives the form of its own data."""

    def read(part: Model, data: Any, name: str) -> Any:
        if not part.own_capabilities().expected:
            return inputs.data_as_given(data)
        template = jax.eval_shape(lambda: expected_data(part, part.parameter_roles.init))
        return inputs.data_like(template, data, name)

    return read_by_path({path: partial(read, part) for path, part in model.summands()}, data)


def flat(tree: Any) -> jax.Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def count_means(model: Model, x: Array, data: Any) -> tuple[jax.Array, jax.Array]:
    """The Poisson mean of each datum, and the `Datum` that it is. Both are flat."""
    layout, (lower, upper) = model.parameter_layout, model.parameter_roles.box

    def once(kinds: Array, coordinates: Any, first: Any) -> jax.Array:
        is_live = (first == jnp.arange(len(first))) & (lower < upper)[coordinates]
        return jnp.where(is_live, kinds, Datum.IDLE.value)

    rates, is_count = model.poisson_rates(layout.unpack(x), data)
    kinds = jax.tree.map(lambda mask: jnp.where(mask, Datum.COUNT.value, Datum.OTHER.value), is_count)
    return flat(rates), flat(edit_auxiliary(model.auxiliary_constraints(), layout, kinds, once))


def has_only_counts(model: Model, problem: Problem) -> bool:
    """Whether there is a Poisson term for each datum, and no distribution makes more of one."""
    is_plain = [problem.data_size == problem.likelihood.wall_count]

    def trace(x: Array, data: Any) -> None:
        with recording() as record:
            model.logpdf(model.parameter_layout.unpack(x), data)
        is_plain.extend(record.is_plain)

    if is_plain[0]:
        jax.eval_shape(trace, problem.start, problem.data)
    return all(is_plain)
