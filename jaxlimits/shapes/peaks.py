"""The shapes of signals."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import erfc, wofz
from jax.typing import ArrayLike

from jaxlimits.shapes.shape import Shape, mean_exponential
from jaxlimits.shapes.window import Ranges, Window, widening
from jaxlimits.tracing.trees import Array, Value

# In σ: where the panels of a Gaussian end.
_CORE = np.array([-8.0, -5.5, -3.5, -1.75, 0.0, 1.75, 3.5, 5.5, 8.0])


def _core(mu: Value, sigma: Value, window: Window) -> jax.Array:
    """A peak beyond the window leaves a steep tail at its end."""
    shift = jax.lax.stop_gradient(jnp.clip(mu, *window) - mu)
    return mu + shift + sigma * jax.lax.stop_gradient(_CORE / (1 + jnp.abs(shift) / (4 * sigma)))


def _gaussian_area(low: Value, high: Value) -> jax.Array:
    """Of exp(−z²/2), from the tail that keeps the digits."""
    side = jnp.where(low + high > 0, 1.0, -1.0)
    tails = erfc(side * jnp.stack(jnp.broadcast_arrays(low, high)) / np.sqrt(2))
    return np.sqrt(np.pi / 2) * side * (tails[0] - tails[1])


def _core_and_tail(t: Value, alpha: Value, n: Value) -> tuple[jax.Array, jax.Array]:
    """A Crystal Ball with its tail at t > α is exp(−core²/2 − n · tail)."""
    core = jnp.where(t > alpha, alpha, t)
    return core, jnp.log1p(alpha / n * (t - core))


def _ball(t: Value, alpha: Value, n: Value) -> jax.Array:
    core, tail = _core_and_tail(t, alpha, n)
    return jnp.exp(-0.5 * core**2 - n * tail)


@jax.custom_jvp
def _ball_area(low: Value, high: Value, alpha: Value, n: Value) -> jax.Array:
    core, tail = _core_and_tail(jnp.stack(jnp.broadcast_arrays(low, high)), alpha, n)
    length, height = tail[1] - tail[0], jnp.exp((1 - n) * tail[0] - 0.5 * alpha**2)
    return _gaussian_area(*core) + n / alpha * height * length * mean_exponential((1 - n) * length)


def _ball_area_change(primals: tuple[Value, ...], tangents: tuple[Value, ...]) -> tuple[Value, Value]:
    """By its ends, the derivative is the curve itself, which compiles far sooner."""
    (low, high, alpha, n), area = primals, _ball_area(*primals)
    change, is_moving = jnp.zeros_like(area), [not isinstance(t, SymbolicZero) for t in tangents]
    if is_moving[0]:
        change -= _ball(low, alpha, n) * tangents[0]
    if is_moving[1]:
        change += _ball(high, alpha, n) * tangents[1]
    if any(is_moving[2:]):
        by_tail = tuple(
            t if moves else np.zeros(()) for t, moves in zip(tangents[2:], is_moving[2:], strict=True)
        )
        change += jax.jvp(partial(_ball_area.fun, low, high), (alpha, n), by_tail)[1]
    return area, change


_ball_area.defjvp(_ball_area_change, symbolic_zeros=True)


def _ball_tail(sigma: Value, alpha: Value, window: Window) -> jax.Array:
    return jax.lax.stop_gradient(sigma * alpha + jnp.append(0.0, widening(sigma / alpha, window, 6)))


class Gaussian(Shape):
    """A Gaussian peak, normalised on a window.

    Args:
        mu: The place of the peak.
        sigma: Its standard deviation.
        window: The lower and the upper end, or a list of such ranges.

    Example:
        >>> print(jl.shapes.Gaussian(0.0, 1.0, (0.0, 10.0)).integrate([0.0, 1.0, 2.0]).round(4))
        [0.6827 0.2718]
    """

    def __init__(self, mu: ArrayLike, sigma: ArrayLike, window: Ranges) -> None:
        super().__init__(window)
        self.mu, self.sigma = self._number(mu, "mu"), self._number(sigma, "sigma", positive=True)
        self._normalise()

    def _curve(self, x: Array) -> jax.Array:
        return jnp.exp(-0.5 * ((x - self.mu) * (1 / self.sigma)) ** 2)

    def _area(self, lower: Value, upper: Value) -> jax.Array:
        return self.sigma * _gaussian_area((lower - self.mu) / self.sigma, (upper - self.mu) / self.sigma)

    def _features(self) -> list[Array]:
        return [_core(self.mu, self.sigma, self.window)]


class CrystalBall(Shape):
    """A Gaussian core that goes over smoothly into a power law on one side.

    Args:
        mu: The place of the peak.
        sigma: The width of the core.
        alpha: Where the tail starts, in σ: below the peak if positive, and above it if negative.
        n: The power of the tail. Any positive one serves, since the window is finite.
        window: The lower and the upper end, or a list of such ranges.

    Example:
        >>> print(f"{jl.shapes.CrystalBall(0.0, 1.0, 1.5, 3.0, (-10.0, 5.0)).cdf(-1.5):.4f}")
        0.1180
    """

    def __init__(
        self, mu: ArrayLike, sigma: ArrayLike, alpha: ArrayLike, n: ArrayLike, window: Ranges
    ) -> None:
        super().__init__(window)
        self.mu, self.sigma = self._number(mu, "mu"), self._number(sigma, "sigma", positive=True)
        self.alpha, self.n = self._number(alpha, "alpha"), self._number(n, "n", positive=True)
        self._require(self.alpha != 0, "alpha must not be zero.")
        self._normalise()

    def _towards_tail(self, x: Value) -> jax.Array:
        return (self.mu - x) * (jnp.sign(self.alpha) / self.sigma)

    def _curve(self, x: Array) -> jax.Array:
        return _ball(self._towards_tail(x), abs(self.alpha), self.n)

    def _area(self, lower: Value, upper: Value) -> jax.Array:
        ends = jnp.where(self.alpha > 0, upper, lower), jnp.where(self.alpha > 0, lower, upper)
        low, high = map(self._towards_tail, ends)
        return self.sigma * _ball_area(low, high, abs(self.alpha), self.n)

    def _features(self) -> list[Array]:
        tail = _ball_tail(self.sigma, abs(self.alpha), self.window)
        return [_core(self.mu, self.sigma, self.window), self.mu - jnp.sign(self.alpha) * tail]


class DoubleCrystalBall(Shape):
    """A Gaussian core with a power law on each side.

    Args:
        mu: The place of the peak.
        sigma: The width of the core.
        alpha_low: How many σ below the peak the lower tail starts. It is positive.
        n_low: The power of that tail.
        alpha_high: How many σ above the peak the upper tail starts. It is positive too.
        n_high: The power of that tail.
        window: The lower and the upper end, or a list of such ranges.
        sigma_high: The width above the peak, if it is not `sigma`.

    Example:
        >>> print(f"{jl.shapes.DoubleCrystalBall(0.0, 1.0, 1.5, 3.0, 1.5, 3.0, (-9.0, 9.0)).cdf(0.0):.4f}")
        0.5000
    """

    def __init__(
        self,
        mu: ArrayLike,
        sigma: ArrayLike,
        alpha_low: ArrayLike,
        n_low: ArrayLike,
        alpha_high: ArrayLike,
        n_high: ArrayLike,
        window: Ranges,
        *,
        sigma_high: ArrayLike | None = None,
    ) -> None:
        super().__init__(window)
        self.mu, self.sigma = self._number(mu, "mu"), self._number(sigma, "sigma", positive=True)
        self.alpha_low = self._number(alpha_low, "alpha_low", positive=True)
        self.n_low = self._number(n_low, "n_low", positive=True)
        self.alpha_high = self._number(alpha_high, "alpha_high", positive=True)
        self.n_high = self._number(n_high, "n_high", positive=True)
        self.sigma_high = self._number(
            sigma if sigma_high is None else sigma_high, "sigma_high", positive=True
        )
        self._normalise()

    def _curve(self, x: Array) -> jax.Array:
        is_low = x < self.mu
        t = (x - self.mu) * jnp.where(is_low, -1 / self.sigma, 1 / self.sigma_high)
        return _ball(
            t, jnp.where(is_low, self.alpha_low, self.alpha_high), jnp.where(is_low, self.n_low, self.n_high)
        )

    def _area(self, lower: Value, upper: Value) -> jax.Array:
        offsets = jnp.stack(jnp.broadcast_arrays(lower, upper)) - self.mu
        below = jnp.where(offsets < 0, -offsets, 0.0) / self.sigma
        above = jnp.where(offsets < 0, 0.0, offsets) / self.sigma_high
        low = _ball_area(below[1], below[0], self.alpha_low, self.n_low)
        return self.sigma * low + self.sigma_high * _ball_area(
            above[0], above[1], self.alpha_high, self.n_high
        )

    def _features(self) -> list[Array]:
        return [
            _core(self.mu, jnp.where(_CORE < 0, self.sigma, self.sigma_high), self.window),
            self.mu - _ball_tail(self.sigma, self.alpha_low, self.window),
            self.mu + _ball_tail(self.sigma_high, self.alpha_high, self.window),
        ]


class BreitWigner(Shape):
    """A resonance: 1/((x − M)² + Γ²/4), or if relativistic 1/((x² − M²)² + M²Γ²).

    Args:
        mass: M.
        width: Γ, the full width at half the maximum.
        window: The lower and the upper end, or a list of such ranges.
        relativistic: Whether to take the second form, which needs a positive mass.

    Example:
        >>> print(f"{jl.shapes.BreitWigner(91.2, 2.5, (81.2, 101.2)).pdf(91.2):.4f}")
        0.2765
    """

    def __init__(
        self, mass: ArrayLike, width: ArrayLike, window: Ranges, *, relativistic: bool = False
    ) -> None:
        super().__init__(window)
        self.relativistic = bool(relativistic)
        self.mass = self._number(mass, "mass", positive=self.relativistic)
        self.width = self._number(width, "width", positive=True)
        if self.relativistic:
            self._require(self.window[0] >= 0, "a relativistic resonance needs a window of positive masses.")
        self._normalise()

    def _curve(self, x: Array) -> jax.Array:
        slope = (x + self.mass) / self.mass if self.relativistic else 2.0
        return jnp.reciprocal(1 + (slope * (x - self.mass) / self.width) ** 2)

    def _area(self, lower: Value, upper: Value) -> jax.Array:
        if self.relativistic:
            # The curve is MΓ Im 1/(x² − pole²).
            pole = jnp.sqrt(self.mass**2 + 1j * self.mass * self.width)
            logs = jnp.log((pole - upper) / (pole - lower)) - jnp.log((pole + upper) / (pole + lower))
            return self.mass * self.width * jnp.imag(logs / (2 * pole))
        low, high = (2 * (end - self.mass) / self.width for end in (lower, upper))
        return self.width / 2 * jnp.arctan2(high - low, 1 + low * high)

    def _features(self) -> list[Array]:
        distances = widening(self.width / 4, self.window, 8)
        return [jnp.clip(self.mass, *self.window) + jnp.concatenate([-distances, np.zeros(1), distances])]


class Voigt(Shape):
    """A Breit-Wigner resonance, folded with a Gaussian resolution. Its integrals are numerical.

    Args:
        mass: The place of the peak.
        width: The full width at half the maximum of the resonance alone. It may be zero.
        sigma: The standard deviation of the Gaussian.
        window: The lower and the upper end, or a list of such ranges.

    Example:
        >>> print(f"{jl.shapes.Voigt(91.2, 2.5, 1.5, (81.2, 101.2)).pdf(91.2):.4f}")
        0.1657
    """

    def __init__(self, mass: ArrayLike, width: ArrayLike, sigma: ArrayLike, window: Ranges) -> None:
        super().__init__(window)
        self.mass, self.width = self._number(mass, "mass"), self._number(width, "width")
        self.sigma = self._number(sigma, "sigma", positive=True)
        self._require(self.width >= 0, "width must not be negative.")
        self._normalise()

    def _curve(self, x: Array) -> jax.Array:
        return wofz((x - self.mass + 0.5j * self.width) / (np.sqrt(2) * self.sigma)).real

    def _total(self) -> jax.Array:
        return self._total_by_rule()

    def _features(self) -> list[Array]:
        scale = jnp.hypot(self.sigma, self.width / 4)
        tail, nearest = 8 * scale + widening(8 * scale, self.window, 6), jnp.clip(self.mass, *self.window)
        return [nearest + scale * _CORE, nearest - tail, nearest + tail]
