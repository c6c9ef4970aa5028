"""A choice among shapes."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.errors import InputError
from jaxlimits.model.inputs import floats, scalar
from jaxlimits.shapes.shape import Shape
from jaxlimits.shapes.window import Numbers
from jaxlimits.tracing.trees import Array, Value


class Envelope(Shape):
    """The shape that a discrete parameter picks, so that each fit takes the best of them.

    This is the discrete profiling of Dauncey, Kenzie, Wardle and Davies, JINST 10 (2015) P04015. The penalty
    counts once in the `log_prob` of the shape, and of each spectrum or histogram that it is part of.

    Args:
        index: The value of a `jl.Parameter(0, choices=len(shapes))`.
        shapes: The shapes, all on one window.
        penalties: What each adds to −ln L. A usual one is ½ for each of its parameters. By default none.

    Example:
        >>> window = (0.0, 2.0)
        >>> shapes = [jl.shapes.Exponential(0.0, window), jl.shapes.Chebyshev([-0.5], window)]
        >>> print(jl.shapes.Envelope(1, shapes, penalties=[0.0, 0.5]).pdf([0.0, 2.0]))
        [0.75 0.25]
    """

    def __init__(self, index: ArrayLike, shapes: Sequence[Shape], penalties: Numbers | None = None) -> None:
        if (
            not isinstance(shapes, list | tuple)
            or not shapes
            or not all(isinstance(s, Shape) for s in shapes)
        ):
            raise InputError("Envelope takes a list of shapes, without yields.")
        if len({shape.ranges for shape in shapes}) > 1:
            raise InputError("Envelope: its shapes need one window.")
        super().__init__(shapes[0].ranges)
        self.index, self.shapes = scalar(index, "Envelope: index"), tuple(shapes)
        is_choice = (self.index % 1 == 0) & (self.index >= 0) & (self.index < len(shapes))
        self._require(is_choice, f"index must be a whole number from 0 to {len(shapes) - 1}.")
        own = np.zeros(len(shapes)) if penalties is None else floats(penalties, "Envelope: penalties")
        if own.shape != (len(shapes),):
            raise InputError(f"Envelope: there are {len(shapes)} shapes, but penalties of shape {own.shape}.")
        self._require(abs(own) < np.inf, "the penalties must be finite.")
        inner = [0.0 if shape._penalty is None else shape._penalty for shape in shapes]
        self._penalty = self._chosen([own[k] + inner[k] for k in range(len(shapes))])
        self._scale = jnp.where(self._is_valid, self._chosen([shape._scale for shape in shapes]), np.nan)

    def _chosen(self, values: list[Value]) -> jax.Array:
        return jnp.select([self.index == k for k in range(len(values))], values, np.nan)

    def _curve(self, x: Array) -> jax.Array:
        return self._chosen([shape._curve(x) for shape in self.shapes])

    def _area(self, lower: Value, upper: Value) -> jax.Array:
        return self._chosen([shape._area(lower, upper) for shape in self.shapes])

    def _features(self) -> list[Array]:
        return [points for shape in self.shapes for points in shape._features()]
