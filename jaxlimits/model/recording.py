"""See which Poisson and normal terms a log-likelihood function is made of.

While a model is staged for a fit, its distributions report here. That is how a fit of a plain
function knows which rates must not go negative, and how an error can name a bin.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxlimits.model.inputs import element
from jaxlimits.tracing.internals import trace_state
from jaxlimits.tracing.trees import Array, Value

Namer = Callable[[int], str]


@dataclass
class Record:
    counts: list[Value] = field(default_factory=list)
    rates: list[Value] = field(default_factory=list)
    namers: list[Namer] = field(default_factory=list)
    # The counts as they were given, and whether each term is all of its distribution.
    given: list[Array] = field(default_factory=list)
    is_plain: list[bool] = field(default_factory=list)
    # Of measurements that the data hold, as opposed to constraints.
    sigmas: list[Array] = field(default_factory=list)
    # Likewise of correlated ones: the elements of each covariance times its repeats, and of its inverse.
    covariances: list[Array] = field(default_factory=list)
    precisions: list[Array] = field(default_factory=list)
    # For each model of distributions: whether the mean of its data is sure to be fitted by its parameters.
    is_unbiased: list[bool] = field(default_factory=list)
    # The lowest values of intensities. They must not go negative, but are no terms of the likelihood.
    floors: list[Array] = field(default_factory=list)
    trace: Any = field(default_factory=trace_state)

    def add_counts(self, count: Array, rate: Array, namer: Namer | None, is_plain: bool = True) -> None:
        self.given.append(count)
        self.is_plain.append(is_plain)
        count, rate = jnp.broadcast_arrays(count, rate)
        term, shape = f"Poisson term {len(self.counts)}", count.shape
        self.counts.append(count.ravel())
        self.rates.append(rate.ravel())
        self.namers.append(namer or (lambda index: element(term, shape, index)))


_CURRENT: ContextVar[Record | None] = ContextVar("record", default=None)


@contextmanager
def recording() -> Iterator[Record]:
    record = Record()
    token = _CURRENT.set(record)
    try:
        yield record
    finally:
        _CURRENT.reset(token)


def current_record() -> Record | None:
    """The record, unless the caller is inside a `vmap` or `scan` whose values cannot leave it."""
    record = _CURRENT.get()
    return record if record and record.trace == trace_state() else None


def name_among(namers: list[tuple[int, Namer]], index: int) -> str:
    """For terms that follow each other in groups, each with its size and its own names."""
    for size, namer in namers:
        if index < size:
            return namer(index)
        index -= size
    return "the intensity where it is lowest"


def recorded_rates(logpdf: Callable[[Any], Array], data: Any) -> tuple[Any, Any]:
    """For each datum its Poisson mean, and whether it is a count.

    The function is shown data that all differ. A datum is a count if it turns up in just one term.
    """
    (leaves, structure), (flat, unravel) = jax.tree.flatten(data), ravel_pytree(data)
    marks = np.pi + np.sqrt(2) * np.arange(len(flat)) ** 1.5
    with recording() as record:
        logpdf(unravel(jnp.asarray(marks, flat.dtype)))
    counts, rates = (jnp.concatenate([jnp.zeros(0), *parts]) for parts in (record.counts, record.rates))
    matches, ends = counts == marks[:, None], np.cumsum([leaf.size for leaf in leaves])[:-1]
    is_plain = np.repeat(np.array(record.is_plain, bool), np.array(list(map(len, record.counts)), int))

    def like_data(values: jax.Array) -> Any:
        return jax.tree.unflatten(structure, map(jnp.reshape, jnp.split(values, ends), map(np.shape, leaves)))

    is_count = (jnp.sum(matches, axis=1) == 1) & jnp.any(matches & is_plain, axis=1)
    return like_data(jnp.sum(jnp.where(matches, rates, 0.0), axis=1)), like_data(is_count)
