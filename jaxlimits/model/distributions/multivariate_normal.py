"""Correlated normal measurements."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxlimits.errors import InputError
from jaxlimits.model.distributions.elementary import Distribution
from jaxlimits.model.inputs import floats, require
from jaxlimits.tracing.trees import Array, Value, is_traced, known, namespace

# Of a correlation. Tables round the two halves of a matrix apart.
_ASYMMETRY = 1e-3


def checked_covariance(covariance: ArrayLike, what: str = "the covariance") -> Array:
    """A square, symmetric, positive definite matrix. A traced one that is not symmetric becomes NaN."""
    matrix = floats(covariance, what)
    if matrix.ndim != 2 or not 0 < len(matrix) == len(matrix.T):
        raise InputError(f"{what} must be a square matrix, but has shape {matrix.shape}.")
    xp = namespace(matrix)
    require(abs(matrix) < np.inf, f"{what} must be finite.")
    if (seen := known(matrix)) is not None and (np.diag(seen) <= 0).any():
        row = int(np.argmin(np.diag(seen)))
        raise InputError(f"{what} has the variance {seen[row, row]:g} in row {row}, which must be positive.")
    errors = xp.sqrt(xp.diagonal(matrix))
    correlation = matrix / errors / errors[:, None]
    asymmetry = abs(correlation - correlation.T)
    if (gaps := known(asymmetry)) is not None and gaps.max() > _ASYMMETRY:
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        raise InputError(f"{what} must be symmetric, but its elements [{i},{j}] and [{j},{i}] differ.")
    if (seen := known(correlation)) is not None and (
        least := np.linalg.eigvalsh(seen + seen.T)[0] / 2
    ) < 1e-13:
        raise InputError(
            f"{what} is not positive definite: its correlations have the eigenvalue {least:.2g}. "
            "Give it more digits, or merge the rows that are fully correlated."
        )
    return xp.where(asymmetry.max() > _ASYMMETRY, np.nan, (matrix + matrix.T) / 2)


class MultivariateNormal(Distribution):
    """Correlated normal measurements, or the joint prior of the elements of one parameter.

    Args:
        mean: The n means, or one for all. Leading axes are independent repeats.
        covariance: A symmetric, positive definite matrix of shape [n, n]. It may depend on parameters.

    Example:
        >>> pair = jl.MultivariateNormal([0.0, 0.0], [[1.0, 0.5], [0.5, 1.0]])
        >>> print(f"{pair.log_prob([1.0, 1.0]):.4f}")
        -2.3607
    """

    def __init__(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        self.covariance = matrix = checked_covariance(covariance)
        centre, size = floats(mean, "the mean of a normal distribution"), len(matrix)
        if centre.shape[-1:] not in ((), (size,)):
            raise InputError(f"the mean has shape {centre.shape}, but the covariance has {size} rows.")
        self.mean = centre + np.zeros(size)
        # The inverse of the Cholesky factor: a fit then needs only a product.
        if is_traced(matrix):
            self._whitening: Array = solve_triangular(jnp.linalg.cholesky(matrix), np.eye(size), lower=True)
        else:
            errors = np.sqrt(np.diag(matrix))
            self._whitening = np.linalg.inv(np.linalg.cholesky(matrix / errors / errors[:, None])) / errors

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self.mean}, covariance={self.covariance})"

    @property
    def sigma(self) -> Value:
        """The standard deviation of each element."""
        return namespace(self.covariance).sqrt(self.covariance.diagonal())

    @property
    def variance(self) -> Value:
        """The variance of each element."""
        return self.covariance.diagonal()

    @property
    def precision(self) -> Value:
        """The inverse of the covariance."""
        return self._whitening.T @ self._whitening

    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The log-density of each row of n numbers in `value`."""
        x, size = floats(value, "a measurement"), len(self.covariance)
        if x.shape[-1:] != (size,):
            raise InputError(f"a normal distribution of {size} numbers was given the shape {x.shape}.")
        pulls = (x - self.mean) @ self._whitening.T
        scale = jnp.sum(jnp.log(self._whitening.diagonal())) - size / 2 * np.log(2 * np.pi)
        return scale - 0.5 * jnp.sum(pulls**2, axis=-1)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Random draws, with `sample_shape` as their leading axes."""
        pulls = jax.random.normal(key, (*sample_shape, *self.mean.shape))
        return self.mean + pulls @ (self._whitening @ self.covariance)
