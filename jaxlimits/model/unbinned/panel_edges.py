"""The edges of the panels that unbinned terms are integrated on, and the accuracy asked of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.model.unbinned.events import is_events
from jaxlimits.numerics import panels
from jaxlimits.tracing.internals import trace_state
from jaxlimits.tracing.trees import Array, Value


class Domain(NamedTuple):
    """A range, and the least rule for it. The terms of a model that have the same domain share a rule."""

    lower: float
    upper: float
    panels: int

    @property
    def edges(self) -> np.ndarray:
        return np.linspace(self.lower, self.upper, self.panels + 1)

    def budget(self, max_events: int) -> int:
        """The panels of a rule whose size cannot follow the intensity. It costs about what the events do."""
        return max(self.panels, 64, min(max_events // panels.NODES, 2048))


class Volume(NamedTuple):
    """The domain of several observables. Its rules are products, with a tuple of edges."""

    axes: tuple[Domain, ...]

    @property
    def edges(self) -> tuple[np.ndarray, ...]:
        return tuple(axis.edges for axis in self.axes)


Edges = dict[Domain | Volume, Value]


@dataclass
class _Setting:
    edges: Edges | None
    data: Any
    terms: list[Any] = field(default_factory=list)
    trace: Any = field(default_factory=trace_state)


_SETTING: ContextVar[_Setting | None] = ContextVar("edges", default=None)


@contextmanager
def using(edges: Edges | None, data: Any = None) -> Iterator[list[Any]]:
    """Integrate with `edges`, or for None with the least ones. Yields the terms that are used meanwhile.

    One inside a further `jit`, `vmap` or `scan` cannot be seen from outside, and chooses its own rule.
    Toys of terms that state no `max_events` get the room of the events in `data`.
    """
    token = _SETTING.set(setting := _Setting(edges, data))
    try:
        yield setting.terms
    finally:
        _SETTING.reset(token)


def edges_for(term: Any, domain: Domain | Volume) -> Value:
    """Those that `using` gives a term, which is noted as used. None if it must choose its own."""
    setting = _SETTING.get()
    if not setting or setting.trace != trace_state():
        return None
    setting.terms.append(term)
    return domain.edges if setting.edges is None else setting.edges.get(domain)


def room_in_data(ends: tuple[float, float]) -> int | None:
    """The largest size of the events in this range, among the data that `using` was given."""
    setting = _SETTING.get()
    leaves = jax.tree.leaves(setting and setting.data, is_events)
    return max((len(leaf.x) for leaf in leaves if is_events(leaf) and leaf.ends == ends), default=None)


def has_edges() -> bool:
    return _SETTING.get() is not None


def tolerance(events: float) -> float:
    """For the relative error of a panel: far below 10⁻³ in ln L, even if a feature holds all the `events`."""
    return max(2e-5 / max(events, 100), 1e-13)


def product_tolerance(events: float) -> float:
    """`tolerance` in several observables, where nodes cost more and the errors of the lines partly cancel."""
    return 5 * tolerance(events)


def allowed_error(total: Array, max_events: int) -> Array:
    """In ln L. Far more events than there is room for are so unlikely that fewer digits serve."""
    return 1e-3 + 1e-6 * jnp.maximum(total - 2 * max_events, 0.0)
