"""Events whose number is itself random: the extended unbinned likelihood."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.errors import InputError
from jaxlimits.model.distributions.elementary import poisson_terms
from jaxlimits.model.inputs import floats, whole_number
from jaxlimits.model.recording import current_record
from jaxlimits.model.unbinned.events import Events
from jaxlimits.model.unbinned.panel_edges import (
    Domain,
    Volume,
    allowed_error,
    edges_for,
    product_tolerance,
    tolerance,
)
from jaxlimits.numerics import panels, product_rules
from jaxlimits.numerics.poisson_draws import draw
from jaxlimits.tracing.trees import Array, Value, is_traced, known

# Events are drawn from a histogram with this many bins in each panel of the quadrature.
_BINS_A_PANEL = 128
_MOST_NODES = 10**6


def _domain_of(lower: Any, upper: Any, nodes: Any) -> Domain | Volume:
    low, high = floats(lower, "lower"), floats(upper, "upper")
    if low.shape != high.shape or low.ndim > 1 or low.size not in product_rules.EFFORT:
        raise InputError(
            f"lower and upper must be two numbers, or two rows of 1 to {max(product_rules.EFFORT)} numbers, "
            f"but have the shapes {low.shape} and {high.shape}."
        )
    if not np.all((-np.inf < low) & (low < high) & (high < np.inf)):
        raise InputError("the range of Unbinned must be finite, with lower < upper.")
    if np.ndim(nodes) == 0:
        nodes = [round(whole_number(nodes, "nodes", 1, _MOST_NODES) ** (1 / low.size))] * low.size
    counts = [whole_number(count, "nodes", 1, _MOST_NODES) for count in nodes]
    if len(counts) != low.size or np.prod(counts, dtype=float) > 1.1 * _MOST_NODES:
        raise InputError(
            f"nodes must be one number, or one for each observable; up to {_MOST_NODES:,} in all."
        )
    ranges = zip(low.ravel().tolist(), high.ravel().tolist(), counts, strict=True)
    axes = tuple(Domain(a, b, -(-count // panels.NODES)) for a, b, count in ranges)
    return Volume(axes) if low.ndim else axes[0]


class Unbinned:
    """Events between `lower` and `upper`, with `intensity(x)` expected for a unit of x.

    ln L = Σ ln intensity(xᵢ) − ∫ intensity. The rule for the integral is chosen from the intensity and its
    derivatives by the parameters, and its nodes, with weights, are the Asimov data. A result fails with
    `Status.UNRESOLVED_INTEGRAL` if the rule errs by more than 10⁻³ in ln L at a fit that decides it.

    Args:
        intensity: A function of an array of x. Fits keep it from going negative. In d observables it
            takes the shape [..., d], and the events have the shape [n, d].
        lower: The lower end of the range: a plain number, or one for each of up to four observables.
        upper: The upper end.
        max_events: Data and toys are padded to this size. A toy with more events counts as failed.
        nodes: The least number of points of the rule: in all, or along each observable.

    Example:
        >>> print(f"{jl.Unbinned(lambda x: 6 * x, 0.0, 1.0, max_events=8).log_prob([0.5]):.4f}")
        -1.9014
        >>> plane = jl.Unbinned(lambda x: 12 * x[..., 0] * x[..., 1], [0, 0], [1, 1], max_events=8)
        >>> print(f"{plane.log_prob([[0.5, 0.5]]):.4f}")
        -1.9014
    """

    # Whether the least rule was made for this intensity, so that it only needs checking.
    _is_resolved = False

    def __init__(
        self,
        intensity: Callable[[Array], Array],
        lower: ArrayLike | Sequence[float],
        upper: ArrayLike | Sequence[float],
        max_events: int,
        nodes: int | Sequence[int] = 64,
    ) -> None:
        if not callable(intensity) or is_traced(lower, upper):
            raise InputError("Unbinned takes a function of x, and a range of two plain numbers.")
        self._function, self._max_events = intensity, whole_number(max_events, "max_events", 1, 10**8)
        domain = _domain_of(lower, upper, nodes)
        self._domain: Any = domain
        self._is_product = isinstance(domain, Volume)
        if isinstance(domain, Volume):
            self._ends: Any = tuple(zip(*(axis[:2] for axis in domain.axes), strict=True))
            self._size = self._max_events
        else:
            self._ends = domain.lower, domain.upper
            self._size = max(self._max_events, panels.NODES * domain.panels)

    def _intensity(self, x: Array) -> jax.Array:
        values = jnp.asarray(self._function(jnp.asarray(x)), float)
        if self._is_product and values.shape == (len(x), 1):
            return values[:, 0]
        if values.shape not in ((), (1,), (len(x),)):
            raise InputError(
                f"the intensity must give one number for each event, but turns the shape {x.shape} into "
                f"{values.shape}." + " Take the observables as x[..., 0], x[..., 1]." * self._is_product
            )
        return jnp.broadcast_to(values, (len(x),))

    def _values(self, x: Array) -> Array:
        """As an integrand to choose a rule from."""
        values = jax.lax.stop_gradient(self._intensity(x))[None]
        return values if (seen := known(values)) is None else seen

    def _given_edges(self) -> Value:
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

    def _own_product(self) -> tuple[product_rules.Edges, Array]:
        """`_own_edges` in several observables."""
        base = self._domain.edges
        if is_traced(self._values(product_rules.nodes_and_weights(base)[0])):
            edges = product_rules.even(base)
        else:
            edges = product_rules.refined(self._values, base, product_tolerance(self._max_events))
        return edges, product_rules.errors(self._values, edges, base)[0][0]

    def _rule(self, is_for_data: bool) -> tuple[Array, Array]:
        """Nodes and weights. Nothing checks a rule of the term's own later, so a bad one has NaN weights."""
        rules = product_rules if self._is_product else panels
        if (edges := self._given_edges()) is not None:
            return rules.nodes_and_weights(edges)
        if self._is_product:
            edges, error = self._own_product()
        else:
            budget = self._size // panels.NODES if is_for_data else self._domain.budget(self._max_events)
            edges, error = self._own_edges(budget)
        nodes, weights = rules.nodes_and_weights(edges)
        allowed = allowed_error(jnp.sum(weights * self._values(nodes)), self._max_events)
        return nodes, jnp.where(error > allowed, np.nan, weights)

    @property
    def mean(self) -> Events:
        """The nodes of the rule, weighted with the events that each stands for."""
        nodes, weights = self._rule(is_for_data=True)
        rates = jnp.maximum(weights * self._intensity(nodes), 0.0)
        return jax.tree.map(jnp.asarray, Events(nodes, rates, self._ends).padded(self._size))

    def log_prob(self, value: Any) -> Array:
        """Σ ln intensity − ∫ intensity: one number for the whole data set."""
        events = value if isinstance(value, Events) else Events(None, None, self._ends).of_term(value)
        nodes, weights = self._rule(is_for_data=False)
        is_event, at_nodes = events.weight != 0, self._intensity(nodes)
        # Padding lies at the lower end, where the intensity may be infinite.
        intensity = self._intensity(
            jnp.where(is_event[:, None] if self._is_product else is_event, events.x, nodes[0])
        )
        logs = jnp.log(jnp.where(is_event & (intensity > 0), intensity, 1.0))
        total, least = jnp.sum(events.weight * logs), jnp.min(intensity, where=is_event, initial=np.inf)
        if record := current_record():
            span = np.prod(np.subtract(self._ends[1], self._ends[0]))
            rate = jnp.where(jnp.any(is_event), least, 1.0) * span / len(nodes)
            record.add_counts(np.ones(()), rate, lambda _: "the intensity at an event")
            if not self._is_product:
                # Also between the nodes. In these units the slack of a wall is as small in ln L.
                dip = panels.lowest(self._intensity, self._ends, nodes, at_nodes)
                record.floors.append(span * dip[None])
        else:
            total += jnp.where(least > 0, 0.0, -jnp.inf)
        places = known(nodes)

        def name(index: int) -> str:
            if places is None:
                return "the intensity"
            return "the intensity at " + ", ".join(f"{value:.6g}" for value in np.ravel(places[index]))

        # As empty bins, the nodes give the integral, and keep a fit from making the intensity negative.
        return total + jnp.sum(poisson_terms(np.zeros(len(nodes)), weights * at_nodes, name))

    def _histogram(self, edges: Array) -> tuple[Array, Array, Array]:
        """The edges of its bins, the events below each, and the events in each panel by the rule."""
        bins, (nodes, weights) = panels.subdivided(edges, _BINS_A_PANEL), panels.nodes_and_weights(edges)
        rates = (bins[1:] - bins[:-1]) * jnp.maximum(self._intensity((bins[1:] + bins[:-1]) / 2), 0.0)
        by_rule = jnp.maximum(weights * self._intensity(nodes), 0.0).reshape(-1, panels.NODES).sum(axis=1)
        return bins, jnp.pad(jnp.cumsum(rates), (1, 0)), by_rule

    def _sample_product(self, key: Value) -> Events:
        (count_key, place_key), given = jax.random.split(key), self._given_edges()
        edges, error = self._own_product() if given is None else (given, 0.0)

        def density(x: Value) -> jax.Array:
            return jax.lax.stop_gradient(self._intensity(x))

        nodes, weights = product_rules.nodes_and_weights(edges)
        total = jnp.sum(weights * jnp.maximum(density(nodes), 0.0))
        count = draw(count_key, total)
        x, is_complete = product_rules.random_points(density, edges, place_key, count, self._size)
        is_event, (lower, upper) = np.arange(self._size) < count, map(np.array, self._ends)
        is_sound = is_complete & (count <= self._size) & (error <= 0.03 * jnp.sqrt(total))
        x = jnp.where(is_event[:, None], jnp.clip(x, lower, upper), lower)
        return Events(x, jnp.where(is_sound, is_event, np.nan), self._ends)

    def sample(self, key: Value) -> Events:
        """One random data set."""
        if self._is_product:
            return self._sample_product(key)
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
