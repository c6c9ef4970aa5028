"""A shape from a user's function."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.model.inputs import floats
from jaxlimits.numerics import panels
from jaxlimits.shapes.shape import Shape
from jaxlimits.shapes.window import Numbers
from jaxlimits.tracing.trees import Array, Value

_PANELS = 32
# Relative. A rule that only places Asimov data and toys may err more than one that normalises.
_TOLERANCE, _TOLERANCE_WITH_INTEGRAL = 1e-7, 1e-4


class Custom(Shape):
    """Any function, normalised on a window.

    Its integral is checked against a second rule, and so is one that you supply. If they differ, a plain call
    raises an error, and in a fit the likelihood is NaN.

    Args:
        function: The density up to a factor, for an array of x. It may close over parameters.
        window: The lower and the upper end of the range.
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
        window: Sequence[float],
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

    def _total(self) -> jax.Array:
        edges = self._edges()
        fine = self._by_rule(edges[:-1], edges[1:])
        nodes, weights = panels.nodes_and_weights(edges)
        coarse = (weights * self._curve(nodes)).reshape(len(fine), -1).sum(axis=1)
        allowed = (_TOLERANCE if self.integral is None else _TOLERANCE_WITH_INTEGRAL) * jnp.abs(fine).sum()
        self._require(
            ~(jnp.abs(fine - coarse).sum() > allowed),
            "the function has a step, a kink or a narrow peak. Mark it with points=[...].",
        )
        if self.integral is None:
            return fine.sum()
        self._require(
            jnp.abs(self._area(edges[:-1], edges[1:]) - fine).sum() <= allowed,
            "the integral is no antiderivative of the function, or a narrow peak needs points=[...].",
        )
        return super()._total()

    def _features(self) -> list[Array]:
        """Between the even panels, and closer towards the ends, where a function is often steep."""
        lower, upper = self.window
        near_ends = 4.0 ** -np.arange(1, 9) / _PANELS
        shares = np.concatenate([np.arange(1, _PANELS, 2) / _PANELS, near_ends, 1 - near_ends])
        return [lower + (upper - lower) * shares, self.points]
