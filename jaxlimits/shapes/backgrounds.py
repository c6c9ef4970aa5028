"""The shapes of backgrounds."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import dawsn, erfc
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

from jaxlimits.errors import InputError
from jaxlimits.model.inputs import floats
from jaxlimits.shapes.shape import Shape, mean_exponential
from jaxlimits.shapes.window import Numbers, Ranges, widening
from jaxlimits.tracing.trees import Array, Value

_MOST_COEFFICIENTS = 30
# Where the panels of an exponential end.
_E_FOLDS = np.array([4.0, 9.0, 16.0, 28.0])


class Exponential(Shape):
    """exp(slope · x), normalised on a window.

    Args:
        slope: Negative for a shape that falls. It may be zero.
        window: The lower and the upper end, or a list of such ranges.

    Example:
        >>> print(f"{jl.shapes.Exponential(-1.0, (0.0, 50.0)).cdf(1.0):.4f}")
        0.6321
    """

    def __init__(self, slope: ArrayLike, window: Ranges) -> None:
        super().__init__(window)
        self.slope = self._number(slope, "slope")
        self._normalise()

    def _curve(self, x: Array) -> jax.Array:
        return jnp.exp(self.slope * (x - jnp.where(self.slope > 0, self.window[1], self.window[0])))

    def _area(self, lower: Value, upper: Value) -> jax.Array:
        rises = self.slope > 0
        fall = jnp.where(rises, -self.slope, self.slope) * (upper - lower)
        return self._curve(jnp.where(rises, upper, lower)) * (upper - lower) * mean_exponential(fall)

    def _features(self) -> list[Array]:
        lower, upper = self.window
        distances = _E_FOLDS / jax.lax.stop_gradient(jnp.maximum(abs(self.slope), 1 / (upper - lower)))
        return [jnp.where(self.slope > 0, upper - distances, lower + distances)]


class _Polynomial(Shape):
    """Held as a series of Chebyshev polynomials over the window."""

    _series: Value

    def _coefficients(self, coefficients: Numbers, least: int) -> Value:
        given = floats(coefficients, f"{type(self).__name__}: the coefficients")
        if given.ndim > 1 or not least <= given.size <= _MOST_COEFFICIENTS:
            raise InputError(
                f"{type(self).__name__} takes a row of {least} to {_MOST_COEFFICIENTS} coefficients, "
                f"not the shape {given.shape}."
            )
        return given.ravel()

    def _summed(self, series: Value, x: Value) -> jax.Array:
        """By Clenshaw's recurrence."""
        lower, upper = self.window
        t = (2 * jnp.asarray(x) - lower - upper) / (upper - lower)
        last, before = jnp.zeros_like(t), jnp.zeros_like(t)
        for k in range(len(series) - 1, 0, -1):
            last, before = series[k] + 2 * t * last - before, last
        return series[0] + t * last - before

    def _curve(self, x: Array) -> jax.Array:
        return self._summed(self._series, x)

    def _area(self, lower: Value, upper: Value) -> jax.Array:
        half = (self.window[1] - self.window[0]) / 2
        series = chebyshev.chebint(np.eye(len(self._series)), scl=half) @ self._series
        return self._summed(series, upper) - self._summed(series, lower)


class Chebyshev(_Polynomial):
    """1 + c₁T₁(t) + c₂T₂(t) + ..., where t runs from −1 to 1 over the window.

    It can be negative. Fits keep the spectrum that it is part of from going negative.

    Args:
        coefficients: c₁, c₂, ...; none for a flat shape.
        window: The lower and the upper end, or a list of such ranges.

    Example:
        >>> print(jl.shapes.Chebyshev([-0.5], (0.0, 2.0)).pdf([0.0, 2.0]))
        [0.75 0.25]
    """

    def __init__(self, coefficients: Numbers, window: Ranges) -> None:
        super().__init__(window)
        self.coefficients = self._coefficients(coefficients, 0)
        self._series = jnp.append(1.0, self.coefficients)
        self._normalise()


class Bernstein(_Polynomial):
    """Σ cₖ C(n, k) uᵏ(1 − u)ⁿ⁻ᵏ, where u runs from 0 to 1 over the window.

    It is nowhere negative if no coefficient is. A common factor has no effect, so hold one of them fixed.

    Args:
        coefficients: c₀ to cₙ.
        window: The lower and the upper end, or a list of such ranges.

    Example:
        >>> print(jl.shapes.Bernstein([1.0, 3.0], (0.0, 1.0)).pdf([0.0, 1.0]).round(6))
        [0.5 1.5]
    """

    def __init__(self, coefficients: Numbers, window: Ranges) -> None:
        super().__init__(window)
        self.coefficients = self._coefficients(coefficients, 1)
        n = len(self.coefficients) - 1
        t = chebyshev.chebpts1(n + 1)
        basis = [math.comb(n, k) * (1 + t) ** k * (1 - t) ** (n - k) / 2**n for k in range(n + 1)]
        self._series = np.linalg.solve(chebyshev.chebvander(t, n), np.transpose(basis)) @ self.coefficients
        self._normalise()


def _argus_area(c: Value, ends: Value) -> jax.Array:
    """∫ √u exp(cu) du from ends[0] to ends[1]."""
    z = c * ends
    falls, rises, is_near = z < -1, z > 1, jnp.abs(z) <= 1
    root, near = jnp.sqrt(jnp.where(is_near, 1.0, jnp.abs(z))), jnp.where(is_near, z, 0.0)
    series = jnp.polyval(np.array([1 / (math.factorial(k) * (k + 1.5)) for k in range(19, -1, -1)]), near)
    series *= jnp.where(ends > 0, jnp.where(ends > 0, ends, 1.0) ** 1.5, 0.0)
    unit = jnp.where(jnp.all(is_near), 1.0, jnp.abs(c)) ** -1.5
    # Where it falls, the integral up to infinity is taken out, and cancels exactly.
    far = jnp.where(
        rises, jnp.exp(z) * (root - dawsn(root)), -root * jnp.exp(z) - np.sqrt(np.pi) / 2 * erfc(root)
    )
    values = jnp.where(is_near, series, unit * far)
    return values[1] - values[0] + unit * np.sqrt(np.pi) / 2 * (1.0 * falls[1] - falls[0])


class Argus(Shape):
    """A background with a kinematic end: x · u^power · exp(slope · u), with u = 1 − (x/endpoint)².

    Args:
        endpoint: The largest x. The shape is zero beyond it, where the window may go on.
        slope: Usually negative. It is −χ²/2 in the convention of SciPy.
        window: The lower and the upper end, or a list of such ranges. It is not negative.
        power: With any other than the usual ½, the integrals are numerical.

    Example:
        >>> print(f"{jl.shapes.Argus(1.0, 0.0, (0.0, 1.2)).pdf(0.6):.4f}")
        1.4400
    """

    def __init__(
        self, endpoint: ArrayLike, slope: ArrayLike, window: Ranges, *, power: ArrayLike = 0.5
    ) -> None:
        super().__init__(window)
        self.endpoint = self._number(endpoint, "endpoint", positive=True)
        self.slope, self.power = self._number(slope, "slope"), self._number(power, "power", positive=True)
        self._require(self.window[0] >= 0, "the window must not reach below zero.")
        self._has_closed_form = bool(isinstance(self.power, np.ndarray) and self.power == 0.5)
        self._normalise()

    def _u(self, x: Value) -> jax.Array:
        return jnp.where(x < self.endpoint, (self.endpoint - x) * (self.endpoint + x) / self.endpoint**2, 0.0)

    def _curve(self, x: Array) -> jax.Array:
        is_inside = x < self.endpoint
        u = jnp.where(is_inside, self._u(x), 1.0)
        return jnp.where(is_inside, x * jnp.exp(self.power * jnp.log(u) + self.slope * u), 0.0)

    def _area(self, lower: Value, upper: Value) -> jax.Array:
        if not self._has_closed_form:
            return super()._area(lower, upper)
        ends = self._u(jnp.stack(jnp.broadcast_arrays(upper, lower)))
        return self.endpoint**2 / 2 * _argus_area(self.slope, ends)

    def _features(self) -> list[Array]:
        distances = widening(1e-8 * (self.window[1] - self.window[0]), self.window, 14)
        return [jnp.minimum(self.endpoint, self.window[1]) - jnp.append(0.0, distances)]
