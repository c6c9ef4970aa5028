"""Events of one observable, whose number is itself random: the extended unbinned likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.likelihood.distributions import poisson_terms
from jaxlimits.likelihood.inputs import floats, require, scalar, whole_number
from jaxlimits.likelihood.recording import current_record
from jaxlimits.numerics.poisson_draws import draw
from jaxlimits.numerics.trees import Value, is_traced, namespace

_PANEL = 8
# Events are drawn from a histogram with this many bins for each node of the quadrature.
_BINS_A_NODE = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Events:
    """Arrays of a fixed size. A weight is 1 for an event, 0 for padding, and anything in Asimov data."""

    x: Value
    weight: Value
    ends: tuple[float, float] = field(metadata={"static": True})

    def conform(self, data: Any, name: str, pad: bool = True) -> "Events":
        """`data` in this form: an array of events, or a dict with "x" and "weight"."""
        if isinstance(data, Events):
            data = {"x": data.x, "weight": data.weight}
        if isinstance(data, Mapping) and set(data) != {"x", "weight"}:
            raise InputError(f'{name} must be an array of events, or a dict with the keys "x" and "weight".')
        x = floats(data["x"] if isinstance(data, Mapping) else data, name)
        weight = floats(data["weight"], name) if isinstance(data, Mapping) else np.ones(x.shape)
        if x.ndim != 1 or weight.shape != x.shape:
            raise InputError(f"{name} must be one row of events, but has shape {x.shape}.")
        (lower, upper), size = self.ends, self.x.shape[0] if pad else len(x)
        if len(x) > size:
            raise InputError(
                f"{name} has {len(x)} events, but the model has room for {size}. Raise its max_events."
            )
        xp, padding = namespace(x, weight), (0, size - len(x))
        x = xp.where(weight == 0, lower, x)
        inside = (lower <= x) & (x <= upper) & (weight >= 0)
        require(
            inside, f"{name}: every event must lie between {lower:g} and {upper:g}, with no negative weight."
        )
        return replace(
            self,
            x=xp.pad(xp.where(inside, x, np.nan), padding, constant_values=lower),
            weight=xp.pad(weight, padding),
        )


class Unbinned:
    """Events between `lower` and `upper`, with `intensity(x)` expected for a unit of x.

    The intensity takes an array. It is integrated with `nodes` points, which must resolve its narrowest
    peak, and which also make the Asimov data. Data and toys are padded to `max_events`; a toy with more
    counts as failed.
    """

    def __init__(
        self,
        intensity: Callable[[Value], Value],
        lower: float,
        upper: float,
        max_events: int,
        nodes: int = 64,
    ) -> None:
        if not callable(intensity) or is_traced(lower, upper):
            raise InputError("Unbinned takes a function of x, and a range of two plain numbers.")
        self._intensity, self._ends = (
            intensity,
            (float(scalar(lower, "lower")), float(scalar(upper, "upper"))),
        )
        if not -np.inf < lower < upper < np.inf:
            raise InputError("the range of Unbinned must be finite, with lower < upper.")
        panels = -(-whole_number(nodes, "nodes", 1, 10**5) // _PANEL)
        points, weights = np.polynomial.legendre.leggauss(_PANEL)
        width = (self._ends[1] - self._ends[0]) / panels
        self._nodes = (self._ends[0] + width * (np.arange(panels)[:, None] + (points + 1) / 2)).ravel()
        self._widths = np.tile(width * weights / 2, panels)
        self._size = max(whole_number(max_events, "max_events", 1, 10**8), len(self._nodes))

    def _rates(self) -> Value:
        return self._widths * self._intensity(jnp.asarray(self._nodes))

    def _histogram(self) -> tuple[np.ndarray, Value]:
        """Its edges, and the events below each."""
        edges = np.linspace(*self._ends, _BINS_A_NODE * len(self._nodes) + 1)
        rates = np.diff(edges) * jnp.maximum(self._intensity(jnp.asarray(edges[1:] + edges[:-1]) / 2), 0.0)
        return edges, jnp.pad(jnp.cumsum(rates), (1, 0))

    @property
    def mean(self) -> Events:
        """NaN if the nodes do not resolve the intensity."""
        rates, padding = self._rates(), (0, self._size - len(self._nodes))
        panels = jnp.sum(jnp.maximum(rates, 0.0).reshape(-1, _PANEL), axis=1)
        finer = jnp.diff(self._histogram()[1][:: _PANEL * _BINS_A_NODE])
        resolved = jnp.max(jnp.abs(panels - finer)) <= 1e-3 * jnp.max(finer)
        weight = jnp.pad(jnp.where(resolved, jnp.maximum(rates, 0.0), np.nan), padding)
        return Events(
            jnp.asarray(np.pad(self._nodes, padding, constant_values=self._ends[0])), weight, self._ends
        )

    def log_prob(self, value: Any) -> Value:
        """Σ ln intensity − ∫ intensity: one number for the whole data set."""
        events = (
            value
            if isinstance(value, Events)
            else Events(None, None, self._ends).conform(value, "the data", False)
        )
        intensity, is_event = self._intensity(jnp.asarray(events.x)), events.weight > 0
        logs = jnp.log(jnp.where(is_event & (intensity > 0), intensity, 1.0))
        total, least = jnp.sum(events.weight * logs), jnp.min(intensity, where=is_event, initial=np.inf)
        if record := current_record():
            # Between the nodes too, a fit must keep the intensity positive where there is an event.
            rate = jnp.where(jnp.any(is_event), least, 1.0) * self._widths.mean()
            record.add_counts(jnp.ones(()), rate, lambda _: "the intensity at an event")
        else:
            total += jnp.where(least > 0, 0.0, -jnp.inf)
        # As empty bins, the nodes give the integral, and keep a fit from making the intensity negative.
        name = lambda index: f"the intensity at {self._nodes[index]:.6g}"  # noqa: E731
        return total + jnp.sum(poisson_terms(np.zeros(len(self._nodes)), self._rates(), name))

    def sample(self, key: Value) -> Events:
        (count_key, place_key), (edges, below) = jax.random.split(key), self._histogram()
        count = draw(count_key, jnp.sum(jnp.maximum(self._rates(), 0.0)))
        is_event = np.arange(self._size) < count
        x = jnp.interp(below[-1] * jax.random.uniform(place_key, (self._size,)), below, edges)
        weight = jnp.where(count <= self._size, is_event, np.nan)
        return Events(jnp.where(is_event, jnp.clip(x, *self._ends), self._ends[0]), weight, self._ends)
