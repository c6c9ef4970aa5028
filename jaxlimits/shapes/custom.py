"""A shape from a user's function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.model.inputs import floats
from jaxlimits.numerics import panels
from jaxlimits.shapes.shape import Shape
from jaxlimits.shapes.window import Numbers, Ranges
from jaxlimits.tracing.trees import Array, Value

_PANELS = 32
# Towards each end, so many further panels shrink by four each. The last is this share of the window.
_END_PANELS = 11
_END_PANEL = 4.0**-_END_PANELS / _PANELS
# Relative. A rule that only places Asimov data and toys may err more than one that normalises.
_TOLERANCE, _TOLERANCE_WITH_INTEGRAL = 1e-7, 1e-4


class Custom(Shape):
    """Any function, normalised on a window.

    Its integral is checked against a second rule, and so is one that you supply. If they differ, a plain call
    raises an error, and in a fit the likelihood is NaN. It may diverge at the lowest or the highest end, as
    long as its integral does not.

    Args:
        function: The density up to a factor, for an array of x. It may close over parameters.
        window: The lower and the upper end, or a list of such ranges.
        integral: An antiderivative of `function`. By default the integrals are numerical.
        points: Where the function has a step or a kink, and points 2σ apart across a peak whose σ is below 1%
            of the window. They may depend on parameters.

    Example:
        >>> shape = jl.shapes.Custom(lambda x: x**-2, (1.0, 2.0), integral=lambda x: -1 / x)
        >>> print(f"{shape.pdf(1.0):.4f}")
        2.0000
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        window: Ranges,
        *,
        integral: Callable[[Array], Array] | None = None,
        points: Numbers = (),
    ) -> None:
        super().__init__(window)
        if not callable(function) or not (integral is None or callable(integral)):
            raise InputError("Custom takes a function of x, and for its integral another.")
        self.function, self.integral, self.points = (
            function,
            integral,
            floats(points, "Custom: points").ravel(),
        )
        self._normalise()

    def _curve(self, x: Array) -> jax.Array:
        values = jnp.asarray(self.function(jnp.asarray(x)), float)
        if values.shape not in ((), x.shape):
            raise InputError(f"Custom: the function must keep the shape {x.shape}, but gives {values.shape}.")
        return jnp.broadcast_to(values, x.shape)

    def _area(self, lower: Value, upper: Value) -> jax.Array:
        if self.integral is None:
            return super()._area(lower, upper)
        return jnp.asarray(self.integral(jnp.asarray(upper)) - self.integral(jnp.asarray(lower)), float)

    def _by_power_law(self, lower: Value, upper: Value) -> tuple[Array, Array]:
        """The integrals over panels that reach from an end of the window, and where they are valid.

        They are for a curve that diverges there as a power of the distance, which no rule of nodes resolves.
        """
        size = self.window[1] - self.window[0]
        is_low, width = lower == self.window[0], upper - lower
        is_end = (is_low | (upper == self.window[1])) & (width > 0) & (width < 2 * _END_PANEL * size)
        distances = jnp.where(is_end, width, _END_PANEL * size) * np.array([1.0, 0.5]).reshape(
            2, *[1] * width.ndim
        )
        points = jnp.where(is_low, self.window[0] + distances, self.window[1] - distances)
        far, near = self._curve(points.ravel()).reshape(points.shape)
        diverges = is_end & (far > 0) & (near > (1 + 1e-3) * far)
        power = jnp.log2(jnp.where(diverges, far, 1.0) / jnp.where(diverges, near, 1.0))
        return width * far / jnp.where(power > -1, 1 + power, np.nan), diverges

    def _by_rule(self, lower: Value, upper: Value) -> jax.Array:
        lower, upper = jnp.asarray(lower), jnp.asarray(upper)
        areas, diverges = self._by_power_law(lower, upper)
        return jnp.where(diverges, areas, super()._by_rule(lower, upper))

    def _total(self) -> jax.Array:
        edges = self._edges()
        fine = self._by_rule(edges[:-1], edges[1:])
        nodes, weights = panels.nodes_and_weights(edges)
        heights = self._cut_curve(jnp.where(weights > 0, nodes, self._middle))
        coarse = (weights * heights).reshape(len(fine), -1).sum(axis=1)
        coarse = jnp.where(self._by_power_law(edges[:-1], edges[1:])[1], fine, coarse)
        allowed = (_TOLERANCE if self.integral is None else _TOLERANCE_WITH_INTEGRAL) * jnp.abs(fine).sum()
        self._require(
            ~(jnp.abs(fine - coarse).sum() > allowed),
            "the function has a step, a kink or a narrow peak. Mark it with points=[...].",
        )
        if self.integral is None:
            return fine.sum()
        self._require(
            jnp.abs(self._cut_area(edges[:-1], edges[1:]) - fine).sum() <= allowed,
            "the integral is no antiderivative of the function, or a narrow peak needs points=[...].",
        )
        return super()._total()

    def _features(self) -> list[Array]:
        """Between the even panels, and closer towards the ends, where a function is often steep."""
        lower, upper = self.window
        near_ends = 4.0 ** -np.arange(1, _END_PANELS + 1) / _PANELS
        shares = np.concatenate([np.arange(1, _PANELS, 2) / _PANELS, near_ends, 1 - near_ends])
        return [lower + (upper - lower) * shares, self.points]


class Marked(Custom):
    """With its points in several rows. Of those that depend on no parameter, each counts once."""

    def __init__(self, function: Callable[[Array], Array], window: Ranges, marks: list[Array]) -> None:
        self._marks = marks
        super().__init__(function, window)

    def _features(self) -> list[Array]:
        return super()._features() + self._marks
