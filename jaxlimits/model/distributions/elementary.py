"""Distributions: `log_prob`, `sample` and `mean`, element by element."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.model.inputs import floats, require
from jaxlimits.model.recording import Namer, current_record
from jaxlimits.numerics import poisson
from jaxlimits.numerics.poisson_draws import draw
from jaxlimits.tracing.trees import Array, Value

_LIBRARIES = ("numpyro", "distreqx", "distrax", "tensorflow_probability", "evermore")


class Distribution:
    """A pytree of its attributes."""

    def __init_subclass__(cls) -> None:
        def rebuild(names: tuple[str, ...], values: Any) -> Any:
            made = object.__new__(cls)
            vars(made).update(zip(names, values, strict=True))
            return made

        jax.tree_util.register_pytree_node(cls, lambda d: (tuple(vars(d).values()), tuple(vars(d))), rebuild)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in vars(self).items())})"


def poisson_terms(count: Value, rate: Value, namer: Namer | None = None, is_plain: bool = True) -> Value:
    """ln P(count | rate). In a fit the rates are kept from going negative, and this is finite."""
    record = current_record()
    if record is None:
        return poisson.log_probability(count, rate)
    record.add_counts(count, rate, namer, is_plain)
    return -poisson.relaxed_deviance(count, rate) - poisson.saturated(count)


class Poisson(Distribution):
    """Poisson counts. They need not be integers, since Asimov data are not.

    A fit keeps the rate from going negative, and lets it reach zero where nothing was seen. A subclass
    with its own `log_prob` is another distribution, which `jl.Exact` refuses.

    Args:
        rate: The mean of each count.

    Example:
        >>> print(f"{jl.Poisson(2.0).log_prob(0):.1f}")
        -2.0
    """

    def __init__(self, rate: ArrayLike) -> None:
        self.rate = floats(rate, "the rate of a Poisson distribution")

    @property
    def mean(self) -> Value:
        """The mean of each element."""
        return self.rate

    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The log-density of each element of `value`."""
        return poisson_terms(floats(value, "a count"), self.rate, is_plain=has_density_of(Poisson, self))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Random draws, with `sample_shape` as their leading axes."""
        return draw(key, jnp.broadcast_to(self.rate, (*sample_shape, *self.rate.shape)))


class PenalisedPoisson(Poisson):
    """Counts whose −ln L has a further term, which no datum changes."""

    def __init__(self, rate: ArrayLike, penalty: ArrayLike) -> None:
        super().__init__(rate)
        self.penalty = floats(penalty, "a penalty")

    def log_prob(self, value: ArrayLike) -> jax.Array:
        terms = poisson_terms(floats(value, "a count"), self.rate)
        return terms - self.penalty / terms.size


class Normal(Distribution):
    """Independent normal measurements, or a normal prior.

    Args:
        mean: The mean of each.
        sigma: Their standard deviations, which are broadcast with `mean`.

    Example:
        >>> print(f"{jl.Normal(0.0, 1.0).log_prob(1.0):.4f}")
        -1.4189
    """

    def __init__(self, mean: ArrayLike, sigma: ArrayLike) -> None:
        self.mean = floats(mean, "the mean of a normal distribution")
        self.sigma = floats(sigma, "the sigma of a normal distribution")
        require(self.sigma > 0, "the sigma of a normal distribution must be positive.")
        if self.mean.shape != self.sigma.shape:
            self.mean = self.mean + np.zeros(self.sigma.shape)

    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The log-density of each element of `value`."""
        pull = (floats(value, "a measurement") - self.mean) / self.sigma
        return -0.5 * pull**2 - jnp.log(self.sigma) - 0.5 * np.log(2 * np.pi)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Random draws, with `sample_shape` as their leading axes."""
        return self.mean + self.sigma * jax.random.normal(key, (*sample_shape, *self.mean.shape))


class SplitNormal(Distribution):
    """An asymmetric error: two half normals that meet at their peak.

    Args:
        mode: Where the density peaks.
        below: The width below the mode.
        above: The width above it.

    Example:
        >>> print(f"{jl.SplitNormal(10.0, 1.0, 2.0).mean:.3f}")
        10.798
    """

    def __init__(self, mode: ArrayLike, below: ArrayLike, above: ArrayLike) -> None:
        self.mode, self.below, self.above = (
            floats(v, "a split normal distribution's number") for v in (mode, below, above)
        )
        require(
            (self.below > 0) & (self.above > 0), "the widths of a split normal distribution must be positive."
        )

    @property
    def mean(self) -> Value:
        """The mean of each element."""
        return self.mode + np.sqrt(2 / np.pi) * (self.above - self.below)

    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The log-density of each element of `value`."""
        offset = floats(value, "a measurement") - self.mode
        pull = offset / jnp.where(offset < 0, self.below, self.above)
        return -0.5 * pull**2 - jnp.log(self.below + self.above) - 0.5 * np.log(np.pi / 2)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Random draws, with `sample_shape` as their leading axes."""
        (side_key, size_key), shape = jax.random.split(key), (*sample_shape, *np.shape(self.mean))
        is_below = jax.random.uniform(side_key, shape) * (self.below + self.above) < self.below
        return self.mode + jnp.where(is_below, -self.below, self.above) * jnp.abs(
            jax.random.normal(size_key, shape)
        )


def as_floats(value: Any) -> Any:
    """An array, or for events a pytree of them."""
    return value if hasattr(value, "conform") else jnp.asarray(value, float)


def is_distribution(node: Any) -> bool:
    return hasattr(node, "log_prob")


def has_density_of(kind: Any, distribution: Any) -> bool:
    """A subclass with a `log_prob` of its own is another distribution."""
    return getattr(distribution.log_prob, "__func__", None) is kind.log_prob


def is_foreign_poisson(distribution: Any) -> bool:
    """That of a known library gets the same care near zero as ours, and takes fractional counts."""
    kind = type(distribution)
    return kind.__name__ == "Poisson" and kind.__module__.partition(".")[0] in _LIBRARIES


def poisson_rate(distribution: Any) -> Array | None:
    if has_density_of(Poisson, distribution):
        return distribution.rate
    return mean_of(distribution) if is_foreign_poisson(distribution) else None


def mean_of(distribution: Any) -> Array:
    """`mean` is an attribute in numpyro and a method in distreqx."""
    mean = distribution.mean
    return as_floats(mean() if callable(mean) else mean)
