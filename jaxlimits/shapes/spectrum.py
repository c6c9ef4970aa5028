"""Sums of yield × shape, as the distribution of events or of a histogram.

Each shape is normalised, so the integral of a spectrum is the sum of its yields and needs no quadrature.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.errors import InputError, quoted
from jaxlimits.model.distributions.elementary import PenalisedPoisson, Poisson
from jaxlimits.model.inputs import require, scalar, whole_number
from jaxlimits.model.recording import current_record
from jaxlimits.model.unbinned.events import Events, Room, room_for
from jaxlimits.model.unbinned.panel_edges import room_in_data
from jaxlimits.numerics import panels
from jaxlimits.numerics.poisson_draws import draw
from jaxlimits.shapes.window import Numbers, Window, gaps_between, panel_edges, random_points
from jaxlimits.tracing.linearity import is_negligible
from jaxlimits.tracing.pytrees import Pytree
from jaxlimits.tracing.trees import Array, Value, known

if TYPE_CHECKING:
    from jaxlimits.shapes.shape import Shape

_MOST_EVENTS = 10**8
# Many events are summed in blocks, whose derivatives stay in the processor's cache.
_BLOCK, _MOST_AT_ONCE = 2048, 2**14
# As shares: of the events that nodes may miss, and of the window by which its ends are drawn in.
_LARGEST_MISS, _END_MARGIN = 2e-3, 1e-10
# In events.
_ROUNDING = 1e-15


class _Term(NamedTuple):
    name: str | None
    events: Value
    shape: "Shape"


class Spectrum(Pytree):
    """The expected events in a window: a sum of yield × shape, such as `s * peak + b * background`.

    In `jl.Model.from_distributions` it is the distribution of an array of events, with the extended
    likelihood Σ ln intensity(xᵢ) − Σ yields. `binned` gives that of a histogram. A yield may be negative as
    long as the sum is not. `jl.fit` also takes weighted events, as a dict with "x" and "weight". Call the
    class only to name the components, or to give toys more room.

    Args:
        components: Products of a yield and a shape, or sums of them: in a list, or in a dict by name.
        max_events: The least room for the events of a toy. By default it follows the data.

    Attributes:
        window: The lower and the upper end, which all shapes share.

    Example:
        >>> peak, flat = jl.shapes.Gaussian(5.0, 0.1, (0, 10)), jl.shapes.Chebyshev([], (0, 10))
        >>> spectrum = jl.shapes.Spectrum({"signal": 4 * peak, "background": 20 * flat})
        >>> print(spectrum.binned([0, 4, 6, 10]).mean.round(6), spectrum.components["signal"].total)
        [8. 8. 8.] 4.0
    """

    __array_ufunc__ = None

    def __init__(
        self,
        components: "Mapping[str, Spectrum] | Sequence[Spectrum] | Spectrum",
        max_events: int | None = None,
    ) -> None:
        parts: Any = components if isinstance(components, Mapping | list | tuple) else [components]
        named = list(parts.items()) if isinstance(parts, Mapping) else [(None, part) for part in parts]
        if not named or not all(isinstance(part, Spectrum) for _, part in named):
            raise InputError(
                "each part of a spectrum is a yield times a shape, as in s * peak + b * background."
            )
        self._terms: list[_Term] = [
            term if name is None else term._replace(name=str(name))
            for name, part in named
            for term in part._terms
        ]
        self._max_events: int = max(part._max_events for _, part in named)
        if max_events is not None:
            self._max_events = whole_number(max_events, "max_events", 1, _MOST_EVENTS)
        if len(windows := list(dict.fromkeys(term.shape.ranges for term in self._terms))) > 1:
            shown = [own[0] if len(own) == 1 else list(own) for own in windows]
            raise InputError(f"the shapes of a sum need one window, but have {shown[0]} and {shown[1]}.")

    @classmethod
    def of(cls, shape: "Shape") -> "Spectrum":
        """One event of this shape."""
        made = object.__new__(cls)
        made._terms, made._max_events = [_Term(None, np.ones(()), shape)], 0
        return made

    def _with(self, terms: list[_Term]) -> "Spectrum":
        other = copy.copy(self)
        other._terms = terms
        return other

    def __mul__(self, factor: ArrayLike) -> "Spectrum":
        number: Value = scalar(factor, "a yield")
        require(abs(number) < np.inf, "a yield must be finite.")
        return self._with([term._replace(events=number * term.events) for term in self._terms])

    __rmul__ = __mul__

    def __add__(self, other: "Spectrum | int") -> "Spectrum":
        # `sum` starts from zero.
        return self if isinstance(other, int) and other == 0 else Spectrum([self, other])  # type: ignore[list-item]

    __radd__ = __add__

    def __repr__(self) -> str:
        return " + ".join(f"{term.events} * {term.shape!r}" for term in self._terms)

    @property
    def window(self) -> Window:
        return self._terms[0].shape.window

    @property
    def components(self) -> dict[str, "Spectrum"]:
        """The parts by name. One that has none is named after its place and its shape, as "0: Gaussian"."""
        groups: dict[str, list[_Term]] = {}
        for index, term in enumerate(self._terms):
            name = f"{index}: {type(term.shape).__name__}" if term.name is None else term.name
            groups.setdefault(name, []).append(term)
        return {name: self._with(terms) for name, terms in groups.items()}

    @property
    def total(self) -> Value:
        """The sum of the yields."""
        return sum(term.events for term in self._terms)

    def intensity(self, x: Numbers) -> jax.Array:
        """The expected events for a unit of x, at each x."""
        return jnp.asarray(sum(term.events * term.shape.pdf(x) for term in self._terms))

    def binned(self, bins: int | Numbers) -> Poisson:
        """The distribution of the counts, given a number of equal bins or their edges."""
        rates = sum(term.events * term.shape.integrate(bins) for term in self._terms)
        penalties = self._penalties
        return PenalisedPoisson(rates, sum(penalties)) if penalties else Poisson(rates)

    @property
    def _penalties(self) -> list[Value]:
        """An envelope that is part of several terms counts once."""
        shapes = {id(term.shape): term.shape for term in self._terms}
        return [shape._penalty for shape in shapes.values() if shape._penalty is not None]

    @property
    def _middle(self) -> float:
        return self._terms[0].shape._middle

    def _events(self, x: Value, weight: Value, room: Room = Room.FROM_DATA) -> Events:
        return Events(x, weight, self.window, room, gaps_between(self._terms[0].shape.ranges))

    def _inside(self, x: Array) -> Value:
        """`intensity`, for a row of points within the window."""
        return sum(term.events * term.shape._scale * term.shape._cut_curve(x) for term in self._terms)

    def _edges(self) -> jax.Array:
        return panel_edges(
            self.window, [points for term in self._terms for points in term.shape._landmarks()]
        )

    def _rule(self) -> tuple[Array, Array]:
        nodes, weights = panels.nodes_and_weights(self._edges())
        # The nodes of empty panels lie on the ends, where a shape may be singular.
        return jnp.where(weights > 0, nodes, self._middle), weights

    @property
    def mean(self) -> Events:
        """The Asimov data: nodes that resolve each shape, weighted with the events that they stand for."""
        nodes, weights = self._rule()
        rates = weights * self._inside(nodes)
        # At a node with next to no events, a narrower peak would underflow.
        rates = jnp.where(is_negligible(rates), 0.0, rates)
        events = self._events(nodes, jnp.where(self._misses(jnp.sum(rates)), np.nan, rates))
        return jax.tree.map(jnp.asarray, events.padded(self._max_events))

    def _misses(self, events: Value) -> Value:
        """Whether a rule that holds so many events is too coarse, as beside an end that diverges steeply."""
        allowed = _LARGEST_MISS * sum(jnp.abs(term.events) for term in self._terms) + _ROUNDING
        # So phrased, the test leaves the Asimov data linear in the yields.
        return is_negligible(allowed - jnp.abs(events - self.total))

    def _sum_of_logs(self, x: Array, weight: Array) -> tuple[jax.Array, jax.Array]:
        """Over the events with a positive intensity; and the place of the event where that is lowest."""

        def block(x: Array, weight: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            x = jnp.where(weight != 0, x, self._middle)
            intensity = self._inside(x)
            logs = jnp.log(jnp.where((weight != 0) & ~(intensity <= 0), intensity, 1.0))
            heights = jax.lax.stop_gradient(jnp.where(weight != 0, intensity, np.inf))
            least = jnp.min(heights)
            return jnp.sum(weight * logs), least, jnp.max(jnp.where(heights == least, x, self.window[0]))

        if len(x) <= _MOST_AT_ONCE:
            return block(x, weight)[::2]
        rows = [jnp.pad(column, (0, -len(x) % _BLOCK)).reshape(-1, _BLOCK) for column in (x, weight)]
        sums, heights, places = jax.lax.map(jax.checkpoint(lambda row: block(*row), prevent_cse=False), rows)
        return jnp.sum(sums), places[jnp.argmin(heights)]

    def log_prob(self, value: Any) -> jax.Array:
        """Σ ln intensity − Σ yields: one number for the whole data set."""
        events, form = value, self._events(None, None)
        if not isinstance(value, Events) or (value.ends, value.gaps) != (form.ends, form.gaps):
            events = form.of_term(value)
        events = events.padded(1)
        logs, lowest = self._sum_of_logs(events.x, events.weight)
        nodes, weights = self._rule()
        span = self.window[1] - self.window[0]
        ends = np.ravel(np.add(self._terms[0].shape.ranges, _END_MARGIN * span * np.array([1, -1])))
        heights = self._inside(jnp.concatenate([nodes, ends, lowest[None]]))
        rates, least = (
            weights * heights[: len(nodes)],
            jnp.where(jnp.any(events.weight != 0), heights[-1], 1.0),
        )
        if record := current_record():
            rate = least * span / len(nodes)
            record.add_counts(np.ones(()), rate, lambda _: "the spectrum at an event")
            # As empty bins, the nodes keep a fit from making the spectrum negative.
            record.add_counts(np.zeros(len(nodes)), rates, lambda _: "the spectrum")
            # No node lies on an end, where a polynomial is the first to go negative.
            record.floors.append(span * heights[len(nodes) : -1])
            is_possible: Value = True
        else:
            is_possible = ~(least <= 0) & ~(jnp.min(rates) < -1e-8)
        # A shape or an event that is not allowed is NaN, even where the sum would hide it.
        flaws = jax.lax.stop_gradient(
            0 * (jnp.sum(events.x) + sum(term.shape._scale for term in self._terms))
        )
        return jnp.where(is_possible, logs - self.total - sum(self._penalties), -np.inf) + flaws

    @property
    def _lacks_room(self) -> bool:
        return not self._max_events and room_in_data(self.window) is None and known(self.total) is None

    def _with_room_for(self, other: "Spectrum", factor: float) -> "Spectrum":
        """For toys with up to `factor` times the events of `other`, if those are known."""
        total = known(other.total)
        return self if total is None else Spectrum(self, room_for(factor * max(float(total), 0.0)))

    def sample(self, key: jax.Array) -> Events:
        """One random data set, padded with events of weight zero. If it has no room, its weights are NaN."""
        if self._lacks_room:
            raise InputError(
                "traced yields tell no size for random events. Use Spectrum(..., max_events=...)."
            )
        size, room = room_in_data(self.window), Room.SPARE
        if size is None:
            total, room = known(self.total), Room.FROM_DATA
            if total is not None and not total <= _MOST_EVENTS:
                raise InputError(f"{quoted(float(total))} events are too many to draw. Use a binned model.")
            size = self._max_events or room_for(max(float(total), 0.0))  # type: ignore[arg-type]
        count_key, place_key = jax.random.split(key)
        x, negative, positive = random_points(self._inside, self._edges(), place_key, (size,))
        count = draw(count_key, self.total - negative)
        is_event = np.arange(size) < count
        weight = jnp.where((count <= size) & ~self._misses(negative + positive), is_event, np.nan)
        return self._events(jnp.where(is_event, x, self.window[0]), weight, room)
