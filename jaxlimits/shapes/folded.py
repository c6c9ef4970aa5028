"""Shapes that are folded with a resolution, for the models in files."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr

from jaxlimits.numerics import panels
from jaxlimits.shapes.custom import Marked
from jaxlimits.shapes.shape import Shape
from jaxlimits.shapes.window import Window, panel_edges
from jaxlimits.tracing.trees import Array, Value

# Where panels end: in σ about the start of a decay, and in lifetimes after it.
_AT_START, _LATER = np.arange(-8.0, 9.0, 2.0), np.array([4.0, 9.0, 16.0, 28.0])


class Decay(Shape):
    """exp(−|t|/τ) on the `sides` of zero, folded with a Gaussian of this `bias` and `sigma`."""

    def __init__(self, tau: Value, bias: Value, sigma: Value, window: Window, sides: tuple[int, ...]) -> None:
        super().__init__(window)
        self.tau, self.bias = self._number(tau, "tau", positive=True), self._number(bias, "bias")
        self.sigma, self.sides = self._number(sigma, "sigma", positive=True), sides
        self._normalise()

    def _one_side(self, t: Value) -> jax.Array:
        ratio = self.sigma / self.tau
        return jnp.exp(ratio**2 / 2 - t / self.tau + log_ndtr(t / self.sigma - ratio))

    def _curve(self, x: Array) -> jax.Array:
        return jnp.asarray(sum(self._one_side(side * (x - self.bias)) for side in self.sides))

    def _area(self, lower: Value, upper: Value) -> jax.Array:
        t = jnp.stack(jnp.broadcast_arrays(lower, upper)) - self.bias
        below = sum(side * (ndtr(side * t / self.sigma) - self._one_side(side * t)) for side in self.sides)
        return self.tau * jnp.diff(jnp.asarray(below), axis=0)[0]

    def _features(self) -> list[Array]:
        return [
            self.bias + self.sigma * _AT_START,
            *(self.bias + side * self.tau * _LATER for side in self.sides),
        ]


class Curve(NamedTuple):
    """A density on a window, with the points at which its panels must end."""

    density: Callable[[Array], Value]
    window: Window
    features: list[Array]


def convolution(original: Curve, resolution: Curve, window: Window) -> Shape:
    """∫ original(x − u) resolution(u) du. Both have windows of one width, over which the first repeats."""
    period = original.window[1] - original.window[0]
    own_edges, edges = (panel_edges(curve.window, curve.features) for curve in (original, resolution))

    def wrapped(x: Array, into: Window) -> Array:
        return x - period * jnp.floor((x - into[0]) / period)

    def at(x: Array) -> Array:
        joined = jnp.sort(jnp.append(edges, wrapped(x - own_edges, resolution.window)))
        shifts, weights = panels.nodes_and_weights(joined)
        return weights @ (resolution.density(shifts) * original.density(wrapped(x - shifts, original.window)))

    def centre(curve: Curve, own: Array) -> Array:
        nodes = panels.nodes_and_weights(own)[0]
        return nodes[jnp.argmax(curve.density(nodes))]

    # The result is no sharper than either, so each one's panels serve where the other's peak moves them.
    marks = [own_edges + centre(resolution, edges), edges + centre(original, own_edges)]
    return Marked(jax.vmap(at), window, list(map(jax.lax.stop_gradient, marks)))
