"""A histogram as a shape."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.errors import InputError
from jaxlimits.model.inputs import floats
from jaxlimits.shapes.shape import Shape
from jaxlimits.shapes.window import Numbers, Ranges, edges_in, plain_edges
from jaxlimits.tracing.trees import Array, Value


class Template(Shape):
    """A histogram, flat within each bin, that can morph towards others.

    Each histogram is first scaled to one. A variation then shifts the bins as a `histosys` does with the
    interpolation code 4p: smoothly for |θ| < 1, and linearly beyond. A bin that this makes negative is empty.
    The statistical errors of the histograms are not part of the shape.

    Args:
        contents: The events in each bin.
        edges: The edges of the bins, as plain numbers.
        variations: For each a tuple (θ, down, up), with the contents at θ = −1 and at θ = +1.
        window: A part of the histogram's range to normalise on. By default, all of it.

    Example:
        >>> shape = jl.shapes.Template([2, 2], [0, 1, 2], [(1.0, [3, 1], [1, 3])])
        >>> print(shape.integrate(2))
        [0.25 0.75]
    """

    def __init__(
        self,
        contents: Numbers,
        edges: Numbers,
        variations: Sequence[tuple[ArrayLike, Numbers, Numbers]] = (),
        window: Ranges | None = None,
    ) -> None:
        self.edges = bins = plain_edges(edges)
        super().__init__((bins[0], bins[-1]) if window is None else window)
        edges_in((bins[0], bins[-1]), self.window)
        shares = nominal = self._scaled(contents, "the contents")
        for index, variation in enumerate(variations):
            if not isinstance(variation, tuple | list) or len(variation) != 3:
                raise InputError("Template: variations must be a list of tuples (theta, down, up).")
            theta = self._number(variation[0], f"the theta of variation {index}")
            down, up = (self._scaled(side, f"variation {index}") for side in variation[1:])
            sign = jnp.where(
                abs(theta) < 1, theta * (15 + theta**2 * (3 * theta**2 - 10)) / 8, jnp.sign(theta)
            )
            shares = shares + theta / 2 * (up - down + sign * (up + down - 2 * nominal))
        self.shares = jnp.where(shares < 0, 0.0, shares)
        self._normalise()

    def _scaled(self, histogram: Any, name: str) -> Value:
        contents = floats(histogram, f"Template: {name}")
        if contents.shape != (len(self.edges) - 1,):
            raise InputError(f"Template: {name} must have {len(self.edges) - 1} bins, not {contents.shape}.")
        self._require(
            (contents >= 0) & (contents < np.inf) & (contents.sum() > 0),
            f"{name} must be finite, not all zero, and nowhere negative. Merge bins that are negative.",
        )
        return contents / contents.sum()

    def _bin(self, x: Value) -> jax.Array:
        return jnp.clip(jnp.searchsorted(self.edges, x, side="right") - 1, 0, len(self.edges) - 2)

    def _curve(self, x: Array) -> jax.Array:
        return (self.shares / jnp.diff(self.edges))[self._bin(x)]

    def _area(self, lower: Value, upper: Value) -> jax.Array:
        ends = jnp.stack(jnp.broadcast_arrays(lower, upper))
        index = self._bin(ends)
        whole = jnp.pad(jnp.cumsum(self.shares), (1, 0))[index]
        part = self._curve(ends) * (ends - jnp.asarray(self.edges)[index])
        return jnp.maximum(whole[1] - whole[0] + (part[1] - part[0]), 0.0)

    def _features(self) -> list[Array]:
        return [self.edges]
