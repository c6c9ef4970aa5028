"""Counts whose backgrounds are known by their moments.

Buckley, Citron, Fichet, Kraml, Waltenberger and Wardle, "The Simplified Likelihood Framework",
arXiv:1809.05548.
"""

import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxlimits.errors import InputError
from jaxlimits.model.distributions.elementary import Poisson
from jaxlimits.model.distributions.multivariate_normal import MultivariateNormal, checked_covariance
from jaxlimits.model.inputs import floats, require
from jaxlimits.model.model import Model
from jaxlimits.model.parameter import Parameter
from jaxlimits.tracing.trees import Array, known, namespace


def _counts(signal: Array, a: Array, b: Array, c: Array, p: dict[str, Array]) -> Poisson:
    return Poisson(p["mu"] * signal + a + (b + c * p["theta"]) * p["theta"])


def _by_bin(value: ArrayLike, name: str, bins: int) -> Array:
    array = floats(value, name)
    if array.shape != (bins,):
        raise InputError(f"{name} has shape {array.shape}, but the covariance is of {bins} bins.")
    require(abs(array) < np.inf, f"{name} must be finite.")
    return array


def _coefficients(covariance: Array, third_moment: Array) -> tuple[Array, Array, Array]:
    """b, c and ρ from m₂ᵢⱼ = bᵢbⱼρᵢⱼ + 2cᵢcⱼρᵢⱼ² and m₃ = 6b²c + 8c³, in forms that hold at m₃ = 0."""
    xp, variance = namespace(covariance, third_moment), covariance.diagonal()
    sine = third_moment / (2 * variance) ** 1.5
    if (seen := known(abs(sine))) is not None and seen.max() >= 1:
        raise InputError(
            f"bin {seen.argmax()}: the third moment is {seen.max():.3g} times the largest that its variance "
            "allows, which is √8 σ³. Reduce it, or use the full likelihood."
        )
    c = xp.sqrt(2 * variance) * xp.sin(xp.arcsin(sine) / 3)
    b = xp.sqrt(variance - 2 * c**2)
    linear = xp.outer(b, b)
    discriminant = linear**2 + 8 * xp.outer(c, c) * covariance
    require(discriminant >= 0, "no correlations give both this covariance and these third moments.")
    return b, c, 2 * covariance / (linear + xp.sqrt(discriminant))


def simplified(
    signal: ArrayLike, background: ArrayLike, covariance: ArrayLike, third_moment: ArrayLike | None = None
) -> Model:
    """A simplified likelihood: counts nᵢ ~ Poisson(`mu` · signalᵢ + aᵢ + bᵢθᵢ + cᵢθᵢ²).

    The parameter `theta` has a normal prior with unit variances. Its correlations, and a, b and c, give the
    backgrounds the stated moments: Buckley et al., arXiv:1809.05548. Fits keep each rate from going negative.

    Args:
        signal: The signal events of each bin at `mu` = 1.
        background: The mean background of each bin.
        covariance: The covariance of the backgrounds, in events², without the Poisson scatter of the counts.
        third_moment: The third central moment of each background. By default they are symmetric.

    Returns:
        A model whose data are the counts.

    Example:
        >>> model = jl.models.simplified([8.0, 5.0], [50.0, 20.0], [[25.0, 6.0], [6.0, 9.0]])
        >>> print(f"{jl.fit(model, [58, 25]).params['mu']:.3f}")
        1.000
    """
    matrix = checked_covariance(covariance)
    bins = len(matrix)
    events, mean = _by_bin(signal, "signal", bins), _by_bin(background, "background", bins)
    require(mean >= 0, "background must not be negative.")
    skew = np.zeros(bins) if third_moment is None else _by_bin(third_moment, "third_moment", bins)
    b, c, correlation = _coefficients(matrix, skew)
    correlation = checked_covariance(correlation, "with these third moments, the covariance")
    theta = Parameter(np.zeros(bins), prior=MultivariateNormal(0.0, correlation))
    parameters = {"mu": Parameter(1.0, lower=0.0), "theta": theta}
    return Model.from_distributions(Partial(_counts, events, mean - c, b, c), parameters, poi="mu")
