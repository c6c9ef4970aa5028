"""The factor κ^θ of a standard normal θ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.errors import InputError
from jaxlimits.model.distributions.elementary import Distribution, has_density_of
from jaxlimits.model.inputs import floats, require
from jaxlimits.tracing.trees import Array, Value, namespace


class LogNormal(Distribution):
    """A positive number x = median · κ^θ with a standard normal θ: a measurement, or a prior.

    Results are those of a model written in θ. So `log_prob` is the density of ln x, without the 1/x of
    other libraries, and a fit of it alone gives the median. Draws, and the averages of hybrid and Bayesian
    results, follow the log-normal density of x. The Asimov datum is the median.

    Args:
        kappa: κ, the factor of one standard deviation: 1.1 for 10%. Both κ and 1/κ mean the same.
        median: The value at θ = 0. It is broadcast with `kappa`.

    Example:
        >>> lumi = jl.Parameter(130.0, lower=0.0, prior=jl.LogNormal(1.2, median=139.0))
        >>> model = jl.Model(lambda p, data: 0.0 * data, {"lumi": lumi})
        >>> print(f"{jl.fit(model, 0.0).params['lumi']:.3f}")
        139.000
    """

    def __init__(self, kappa: ArrayLike, median: ArrayLike = 1.0) -> None:
        self.kappa = floats(kappa, "the kappa of a log-normal distribution")
        self.median = floats(median, "the median of a log-normal distribution")
        require(
            (self.kappa > 0) & (self.kappa != 1) & (self.kappa < np.inf),
            "the kappa of a log-normal distribution must be positive and not 1, such as 1.1 for 10%.",
        )
        require(
            (self.median > 0) & (self.median < np.inf),
            "the median of a log-normal distribution must be positive and finite.",
        )
        try:
            shape = np.broadcast_shapes(self.kappa.shape, self.median.shape)
        except ValueError:
            raise InputError(
                f"a log-normal distribution has kappa of shape {self.kappa.shape}, "
                f"but a median of shape {self.median.shape}."
            ) from None
        self.median = namespace(self.median).broadcast_to(self.median, shape)

    @property
    def sigma(self) -> Value:
        """The standard deviation of ln x."""
        return abs(namespace(self.kappa).log(self.kappa))

    @property
    def mean(self) -> Value:
        """The mean of each element."""
        return self.median * namespace(self.kappa).exp(self.sigma**2 / 2)

    @property
    def variance(self) -> Value:
        """The variance of each element."""
        return self.mean**2 * namespace(self.kappa).expm1(self.sigma**2)

    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The log-density of the logarithm of each element of `value`."""
        x = floats(value, "a measurement")
        pull = jnp.log(jnp.where(x <= 0, 1.0, x) / self.median) / self.sigma
        return jnp.where(x <= 0, -np.inf, -0.5 * pull**2 - jnp.log(self.sigma) - 0.5 * np.log(2 * np.pi))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Random draws, with `sample_shape` as their leading axes."""
        return self.median * jnp.exp(self.sigma * jax.random.normal(key, (*sample_shape, *self.median.shape)))


def is_log_normal(distribution: Any) -> bool:
    return has_density_of(LogNormal, distribution)


def log_jacobian(x: Array, is_logarithmic: Value = True) -> jax.Array:
    """What turns the log-density of ln x into that of x, element by element."""
    return -jnp.log(jnp.where(is_logarithmic & (x > 0), x, 1.0))
