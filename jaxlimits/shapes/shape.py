"""What all shapes share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.errors import InputError
from jaxlimits.model.inputs import floats, require, scalar
from jaxlimits.model.unbinned.events import is_in_gap
from jaxlimits.numerics import panels
from jaxlimits.shapes.spectrum import Spectrum
from jaxlimits.shapes.window import (
    Numbers,
    Ranges,
    edges_in,
    gaps_between,
    panel_edges,
    random_points,
    ranges_from,
)
from jaxlimits.tracing.pytrees import Pytree
from jaxlimits.tracing.trees import Array, Value, known


def mean_exponential(u: Value) -> jax.Array:
    """(eᵘ − 1)/u, with its derivatives also at 0."""
    is_small = jnp.abs(u) < 0.01
    near, far = jnp.where(is_small, u, 0.0), jnp.where(is_small, 1.0, u)
    series = jnp.ones_like(near)
    for k in range(7, 1, -1):
        series = 1 + near / k * series
    return jnp.where(is_small, series, jnp.expm1(far) / far)


class Shape(Pytree):
    """A density of one observable, normalised on a window. Times a yield, it is a `Spectrum`.

    A subclass gives `_curve` and `_features`, and `_area` if that has a closed form. Its constructor ends
    with `_normalise`. Traced parameters that are not allowed make every value NaN.

    Attributes:
        window: The lowest and the highest end.
        ranges: The parts of the window on which it is normalised. It is zero between them.
    """

    # So that a NumPy number leaves the product with a shape to the shape.
    __array_ufunc__ = None
    # What it adds to −ln L.
    _penalty: Value = None

    def __init__(self, window: Ranges) -> None:
        self._ranges = ranges_from(window)
        self.window = self._ranges[0][0], self._ranges[-1][1]
        self._is_valid: Value = np.True_

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        """The parts of the window, each as its two ends."""
        return self._ranges

    @property
    def _middle(self) -> float:
        """A point at which the curve is sure to be regular."""
        return sum(self._ranges[0]) / 2

    def _require(self, condition: Value, message: str) -> None:
        self._is_valid = self._is_valid & require(condition, f"{type(self).__name__}: {message}")

    def _number(self, value: Any, name: str, positive: bool = False) -> Value:
        number: Value = scalar(value, f"{type(self).__name__}: {name}")
        self._require(
            (abs(number) < np.inf) & ((number > 0) | (not positive)),
            f"{name} must be finite{' and positive' * positive}, but is {known(number)}.",
        )
        return number

    def _normalise(self) -> None:
        total = self._total()
        self._require(
            (total > 1e-290) & (total < np.inf),
            "the shape has no positive, finite integral between {:g} and {:g}. Check its parameters and "
            "their units.".format(*self.window),
        )
        self._scale = jnp.where(self._is_valid, 1.0, np.nan) / total

    def _curve(self, x: Array) -> jax.Array:
        """The density up to a factor, within the window."""
        raise NotImplementedError

    def _features(self) -> list[Array]:
        """Where panels must end, so that eight nodes resolve the curve in each."""
        return []

    def _landmarks(self) -> list[Array]:
        return [np.ravel(self._ranges), *self._features()]

    def _edges(self) -> jax.Array:
        return panel_edges(self.window, self._landmarks())

    def _cut_curve(self, x: Array) -> jax.Array:
        """`_curve`, but zero between the ranges."""
        if len(self._ranges) == 1:
            return self._curve(x)
        is_out = is_in_gap(x, gaps_between(self._ranges))
        return jnp.where(is_out, 0.0, self._curve(jnp.where(is_out, self._middle, x)))

    def _cut_area(self, lower: Value, upper: Value) -> jax.Array:
        """`_area`, without what lies between the ranges."""
        if len(self._ranges) == 1:
            return self._area(lower, upper)
        areas = [self._area(jnp.clip(lower, *ends), jnp.clip(upper, *ends)) for ends in self._ranges]
        return sum(areas[1:], areas[0])

    def _is_on_end(self, x: Array) -> Array:
        return (x == self.window[0]) | (x == self.window[1])

    def _by_rule(self, lower: Value, upper: Value) -> jax.Array:
        unit, weights = panels.nodes_and_weights(np.array([0.0, 0.5, 1.0]))
        points = lower[..., None] + (upper - lower)[..., None] * unit
        # An empty panel may lie on an end, where the curve may be infinite.
        points = jnp.where((lower == upper)[..., None] & self._is_on_end(points), self._middle, points)
        return (upper - lower) * (self._cut_curve(points.ravel()).reshape(points.shape) @ weights)

    def _area(self, lower: Value, upper: Value) -> jax.Array:
        """The integral of `_curve`, element by element."""
        edges, ends = self._edges(), jnp.stack(jnp.broadcast_arrays(lower, upper))
        below = jnp.pad(jnp.cumsum(self._by_rule(edges[:-1], edges[1:])), (1, 0))
        panel = jnp.searchsorted(edges, ends, side="right") - 1
        parts = self._by_rule(edges[panel], ends)
        return (below[panel[1]] - below[panel[0]]) + (parts[1] - parts[0])

    def _total(self) -> jax.Array:
        return self._cut_area(*map(np.float64, self.window))

    def _total_by_rule(self) -> jax.Array:
        edges = self._edges()
        return jnp.sum(self._by_rule(edges[:-1], edges[1:]))

    def pdf(self, x: Numbers) -> jax.Array:
        """The density at each x. It is zero outside the window."""
        points = floats(x, "x")
        is_outside = (points < self.window[0]) | (points > self.window[1])
        values = self._cut_curve(jnp.where(is_outside, self._middle, points).ravel())
        return self._scale * jnp.where(is_outside, 0.0, values.reshape(points.shape)) + 0 * jnp.sign(points)

    def log_prob(self, value: Numbers) -> jax.Array:
        """The logarithm of the density at each element of `value`."""
        density = self.pdf(value)
        logs = jnp.where(density <= 0, -np.inf, jnp.log(jnp.where(density <= 0, 1.0, density)))
        return logs if self._penalty is None else logs - self._penalty / max(logs.size, 1)

    def cdf(self, x: Numbers) -> jax.Array:
        """The integral from the lower end of the window to each x."""
        points, (lower, upper) = floats(x, "x"), self.window
        inside = jnp.where(points < lower, lower, jnp.where(points > upper, upper, points))
        return self._scale * self._cut_area(np.float64(lower), inside)

    def integrate(self, bins: int | Numbers) -> jax.Array:
        """The integral over each bin, given a number of equal bins or their edges."""
        edges = edges_in(self.window, bins)
        return self._scale * self._cut_area(edges[:-1], edges[1:])

    @property
    def mean(self) -> jax.Array:
        """The mean within the window."""
        nodes, weights = panels.nodes_and_weights(self._edges())
        return jnp.sum(weights * nodes * self.pdf(nodes))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Random draws, in an array of `sample_shape`."""
        points, negative, _ = random_points(self.pdf, self._edges(), key, sample_shape)
        is_density = require(
            ~(negative < -1e-9), f"{type(self).__name__}: a negative shape cannot be sampled."
        )
        return jnp.where(is_density, points, np.nan)

    def __mul__(self, events: ArrayLike) -> Spectrum:
        return Spectrum.of(self) * events

    __rmul__ = __mul__

    def __add__(self, other: Any) -> Spectrum:
        raise InputError("a shape needs a yield before it is added, as in s * peak + b * background.")

    __radd__ = __add__

    def __repr__(self) -> str:
        fields = (f"{name}={value}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(fields)})"
