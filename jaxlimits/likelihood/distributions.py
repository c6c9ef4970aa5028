"""Distributions: `log_prob`, `sample` and `mean`, element by element."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.likelihood.inputs import floats, require
from jaxlimits.likelihood.recording import Namer, current_record
from jaxlimits.numerics import poisson
from jaxlimits.numerics.poisson_draws import draw
from jaxlimits.numerics.trees import Value

_LIBRARIES = ("numpyro", "distreqx", "distrax", "tensorflow_probability", "evermore")


class _Distribution:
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


class Poisson(_Distribution):
    """Counts with mean `rate`. They need not be integers, since Asimov data are not.

    >>> round(float(jl.Poisson(2.0).log_prob(0)), 6)
    -2.0
    """

    def __init__(self, rate: Any) -> None:
        self.rate = floats(rate, "the rate of a Poisson distribution")

    @property
    def mean(self) -> Value:
        return self.rate

    def log_prob(self, value: Any) -> Value:
        return poisson_terms(floats(value, "a count"), self.rate, is_plain=has_density_of(Poisson, self))

    def sample(self, key: Value, sample_shape: tuple[int, ...] = ()) -> Value:
        return draw(key, jnp.broadcast_to(self.rate, (*sample_shape, *self.rate.shape)))


class Normal(_Distribution):
    """Measurements with mean `mean` and standard deviation `sigma`."""

    def __init__(self, mean: Any, sigma: Any) -> None:
        self.mean = floats(mean, "the mean of a normal distribution")
        self.sigma = floats(sigma, "the sigma of a normal distribution")
        require(self.sigma > 0, "the sigma of a normal distribution must be positive.")
        if self.mean.shape != self.sigma.shape:
            self.mean = self.mean + np.zeros(self.sigma.shape)

    def log_prob(self, value: Any) -> Value:
        pull = (floats(value, "a measurement") - self.mean) / self.sigma
        return -0.5 * pull**2 - jnp.log(self.sigma) - 0.5 * np.log(2 * np.pi)

    def sample(self, key: Value, sample_shape: tuple[int, ...] = ()) -> Value:
        return self.mean + self.sigma * jax.random.normal(key, (*sample_shape, *self.mean.shape))


class SplitNormal(_Distribution):
    """An asymmetric error: two half normals, of widths `below` and `above`, that meet at `mode`."""

    def __init__(self, mode: Any, below: Any, above: Any) -> None:
        self.mode, self.below, self.above = (
            floats(v, "a split normal distribution's number") for v in (mode, below, above)
        )
        require(
            (self.below > 0) & (self.above > 0), "the widths of a split normal distribution must be positive."
        )

    @property
    def mean(self) -> Value:
        return self.mode + np.sqrt(2 / np.pi) * (self.above - self.below)

    def log_prob(self, value: Any) -> Value:
        offset = floats(value, "a measurement") - self.mode
        pull = offset / jnp.where(offset < 0, self.below, self.above)
        return -0.5 * pull**2 - jnp.log(self.below + self.above) - 0.5 * np.log(np.pi / 2)

    def sample(self, key: Value, sample_shape: tuple[int, ...] = ()) -> Value:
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


def poisson_rate(distribution: Any) -> Value | None:
    if has_density_of(Poisson, distribution):
        return distribution.rate
    return mean_of(distribution) if is_foreign_poisson(distribution) else None


def mean_of(distribution: Any) -> Value:
    """`mean` is an attribute in numpyro and a method in distreqx."""
    mean = distribution.mean
    return as_floats(mean() if callable(mean) else mean)
