"""See which Poisson and normal terms a log-likelihood function is made of.

While a model is staged for a fit, its distributions report here. That is how a fit of a plain
function knows which rates must not go negative, and how an error can name a bin.
"""

import enum
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxlimits.likelihood.inputs import element
from jaxlimits.numerics.trees import Value

Namer = Callable[[int], str]


@dataclass
class Record:
    counts: list[Value] = field(default_factory=list)
    rates: list[Value] = field(default_factory=list)
    namers: list[Namer] = field(default_factory=list)
    # Of measurements that the data hold, as opposed to constraints.
    sigmas: list[Value] = field(default_factory=list)
    # The lowest values of intensities. They must not go negative, but are no terms of the likelihood.
    floors: list[Value] = field(default_factory=list)
    trace: Any = field(default_factory=jax.extend.core.get_opaque_trace_state)

    def add_counts(self, count: Value, rate: Value, namer: Namer | None) -> None:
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
    return record if record and record.trace == jax.extend.core.get_opaque_trace_state() else None


class Datum(enum.IntEnum):
    OTHER = 0
    COUNT = 1
    IDLE = 2  # it has no bearing on any free parameter


def poisson_means(logpdf: Callable[[Any], Value], data: Any) -> tuple[Any, Any]:
    """For each datum its Poisson mean, and its `Datum`. Both are flat, in the order of the leaves.

    The function is shown data that all differ. A datum is a count if it turns up in just one term.
    """
    flat, unravel = ravel_pytree(data)
    marks = np.pi + np.sqrt(2) * np.arange(len(flat)) ** 1.5
    with recording() as record:
        logpdf(unravel(jnp.asarray(marks, flat.dtype)))
    counts, rates = (jnp.concatenate([jnp.zeros(0), *parts]) for parts in (record.counts, record.rates))
    matches = counts == marks[:, None]
    kinds = jnp.where(jnp.sum(matches, axis=1) == 1, Datum.COUNT.value, Datum.OTHER.value)
    return jnp.sum(jnp.where(matches, rates, 0.0), axis=1), kinds
