"""Events of one observable, whose number is itself random: the extended unbinned likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.likelihood.distributions import poisson_terms
from jaxlimits.likelihood.inputs import scalar, whole_number
from jaxlimits.likelihood.recording import current_record
from jaxlimits.likelihood.unbinned.events import Events
from jaxlimits.likelihood.unbinned.panel_edges import Domain, allowed_error, edges_for, tolerance
from jaxlimits.numerics import panels
from jaxlimits.numerics.poisson_draws import draw
from jaxlimits.numerics.trees import Array, Value, is_traced, known

# Events are drawn from a histogram with this many bins in each panel of the quadrature.
_BINS_A_PANEL = 128


class Unbinned:
    """Events between `lower` and `upper`, with `intensity(x)` expected for a unit of x.

    ln L = Σ ln intensity(xᵢ) − ∫ intensity. The rule for the integral is chosen from the intensity and its
    derivatives by the parameters, and its nodes, with weights, are the Asimov data. A result fails with
    `Status.UNRESOLVED_INTEGRAL` if the rule errs by more than 10⁻³ in ln L at a fit that decides it.

    Args:
        intensity: A function of an array of x. Fits keep it from going negative.
        lower: The lower end of the range, a plain number.
        upper: The upper end.
        max_events: Data and toys are padded to this size. A toy with more events counts as failed.
        nodes: The least number of points of the rule.

    Example:
        >>> print(f"{jl.Unbinned(lambda x: 6 * x, 0.0, 1.0, max_events=8).log_prob([0.5]):.4f}")
        -1.9014
    """

    # Whether the least rule was made for this intensity, so that it only needs checking.
    _is_resolved = False

    def __init__(
        self,
        intensity: Callable[[Array], Array],
        lower: float,
        upper: float,
        max_events: int,
        nodes: int = 64,
    ) -> None:
        if not callable(intensity) or is_traced(lower, upper):
            raise InputError("Unbinned takes a function of x, and a range of two plain numbers.")
        self._ends = float(scalar(lower, "lower")), float(scalar(upper, "upper"))
        if not -np.inf < lower < upper < np.inf:
            raise InputError("the range of Unbinned must be finite, with lower < upper.")
        self._function, self._max_events = intensity, whole_number(max_events, "max_events", 1, 10**8)
        self._domain = Domain(*self._ends, -(-whole_number(nodes, "nodes", 1, 10**6) // panels.NODES))
        self._size = max(self._max_events, panels.NODES * self._domain.panels)

    def _intensity(self, x: Array) -> jax.Array:
        return jnp.broadcast_to(self._function(jnp.asarray(x)), x.shape).astype(float)

    def _values(self, x: Array) -> Array:
        """As an integrand to choose a rule from."""
        values = jax.lax.stop_gradient(self._intensity(x))[None]
        return values if (seen := known(values)) is None else seen

    def _given_edges(self) -> Array | None:
        given = edges_for(self, self._domain)
        return self._domain.edges if self._is_resolved else given

    def _own_edges(self, budget: int) -> tuple[Array, Array]:
        """A rule from the intensity alone, and its error. If that is traced, the rule has `budget` panels."""
        base, limit = self._domain.edges, tolerance(self._max_events)
        gauge = panels.Gauge.of(self._values, base)
        if is_traced(gauge.below):
            edges: Value = panels.refined_to_size(gauge, base, limit, budget)
        else:
            edges = panels.refined(gauge, base, limit)
        return edges, gauge.errors(edges[:-1], edges[1:]).sum() * gauge.scale[0, 0]

    def _rule(self, budget: int) -> tuple[Array, Array]:
        """Nodes and weights. Nothing checks a rule of the term's own later, so a bad one has NaN weights."""
        if (edges := self._given_edges()) is not None:
            return panels.nodes_and_weights(edges)
        edges, error = self._own_edges(budget)
        nodes, weights = panels.nodes_and_weights(edges)
        allowed = allowed_error(jnp.sum(weights * self._values(nodes)), self._max_events)
        return nodes, jnp.where(error > allowed, np.nan, weights)

    @property
    def mean(self) -> Events:
        """The nodes of the rule, weighted with the events that each stands for."""
        nodes, weights = self._rule(self._size // panels.NODES)
        rates, padding = weights * self._intensity(nodes), (0, max(self._size - len(nodes), 0))
        x = jnp.pad(nodes, padding, constant_values=self._ends[0])
        return Events(x, jnp.pad(jnp.maximum(rates, 0.0), padding), self._ends)

    def log_prob(self, value: Any) -> Array:
        """Σ ln intensity − ∫ intensity: one number for the whole data set."""
        events = (
            value
            if isinstance(value, Events)
            else Events(None, None, self._ends).conform(value, "the data", False)
        )
        nodes, weights = self._rule(self._domain.budget(self._max_events))
        is_event, at_nodes = events.weight > 0, self._intensity(nodes)
        # Padding lies at the lower end, where the intensity may be infinite.
        intensity = self._intensity(jnp.where(is_event, events.x, nodes[0]))
        logs = jnp.log(jnp.where(is_event & (intensity > 0), intensity, 1.0))
        total, least = jnp.sum(events.weight * logs), jnp.min(intensity, where=is_event, initial=np.inf)
        if record := current_record():
            span = self._ends[1] - self._ends[0]
            rate = jnp.where(jnp.any(is_event), least, 1.0) * span / len(nodes)
            record.add_counts(np.ones(()), rate, lambda _: "the intensity at an event")
            # Also between the nodes. In these units the slack that a fit leaves a wall is as small in ln L.
            dip = panels.lowest(self._intensity, self._ends, nodes, at_nodes)
            record.floors.append(span * dip[None])
        else:
            total += jnp.where(least > 0, 0.0, -jnp.inf)
        places = known(nodes)

        def name(index: int) -> str:
            return "the intensity" if places is None else f"the intensity at {places[index]:.6g}"

        # As empty bins, the nodes give the integral, and keep a fit from making the intensity negative.
        return total + jnp.sum(poisson_terms(np.zeros(len(nodes)), weights * at_nodes, name))

    def _histogram(self, edges: Array) -> tuple[Array, Array, Array]:
        """The edges of its bins, the events below each, and the events in each panel by the rule."""
        bins, (nodes, weights) = panels.subdivided(edges, _BINS_A_PANEL), panels.nodes_and_weights(edges)
        rates = (bins[1:] - bins[:-1]) * jnp.maximum(self._intensity((bins[1:] + bins[:-1]) / 2), 0.0)
        by_rule = jnp.maximum(weights * self._intensity(nodes), 0.0).reshape(-1, panels.NODES).sum(axis=1)
        return bins, jnp.pad(jnp.cumsum(rates), (1, 0)), by_rule

    def sample(self, key: Value) -> Events:
        """One random data set."""
        (count_key, place_key), base = jax.random.split(key), self._domain.edges
        shares = jax.random.uniform(place_key, (self._size,))
        bins, below, rates = self._histogram(base)
        x, total = jnp.interp(below[-1] * shares, below, bins), jnp.sum(rates)
        given = self._given_edges()
        edges, error = self._own_edges(self._domain.panels + 64) if given is None else (given, 0.0)
        if len(edges) > len(base):
            bins, below, finer = self._histogram(edges)
            # The least rule is kept wherever it serves, so that a seed's draws do not depend on the other.
            right = jnp.diff(jnp.interp(base, edges, jnp.pad(jnp.cumsum(finer), (1, 0))))
            serves = jnp.sum(jnp.abs(right - rates)) < 1e-3 * jnp.sqrt(total)
            x = jnp.where(serves, x, jnp.interp(below[-1] * shares, below, bins))
            total = jnp.where(serves, total, jnp.sum(finer))
        count = draw(count_key, total)
        is_event = np.arange(self._size) < count
        weight = jnp.where((count <= self._size) & (error <= 0.03 * jnp.sqrt(total)), is_event, np.nan)
        return Events(jnp.where(is_event, jnp.clip(x, *self._ends), self._ends[0]), weight, self._ends)
