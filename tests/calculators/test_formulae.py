import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxlimits as jl

SIGMA = 0.8
CASES = [
    (name, 0.0 if name == "q0" else 1.2, true)
    for name in ("q0", "q", "qtilde", "t", "ttilde")
    for true in (0, 1.2)
]


def by_definition(name, mu, x):
    """The statistic of a Gaussian measurement x, for which the formulae are exact."""
    best = x if name in ("q", "t") else np.maximum(x, 0)
    t = ((x - mu) ** 2 - (x - best) ** 2) / SIGMA**2
    return np.where(best > mu, 0, t) if name in ("q", "qtilde") else t


@pytest.mark.parametrize(("name", "mu", "true_mu"), CASES)
def test_the_distribution_is_that_of_a_gaussian_measurement(name, mu, true_mu):
    law = jl.AsymptoticDistribution(name, mu, true_mu, SIGMA)
    values = by_definition(name, mu, stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000, true_mu, SIGMA))
    points = np.array([0.0, 0.3, 2.0, 2.5, 7.0])
    assert_allclose(law.cdf(points), (values[:, None] <= points).mean(axis=0), atol=1e-5)
    assert_allclose(
        law.quantile([0.1, 0.6, 0.95]), np.quantile(values, [0.1, 0.6, 0.95]), rtol=1e-3, atol=1e-5
    )
    area = integrate.quad(lambda t: float(law.pdf(t)), 0.3, 7.0, points=[2.25])[0]
    assert_allclose(area, law.cdf(7.0) - law.cdf(0.3), rtol=1e-7)


def test_t_is_a_noncentral_chi_square_far_into_the_tail():
    assert_allclose(jl.AsymptoticDistribution("t", 2.0, 0.0).sf(200.0), stats.ncx2.sf(200, 1, 4), rtol=1e-8)


def test_a_quantile_has_the_derivative_of_an_inverse():
    law = jl.AsymptoticDistribution("ttilde", 1.2, 0.3, SIGMA)
    assert_allclose(jax.jit(jax.grad(law.quantile))(0.9), 1 / law.pdf(law.quantile(0.9)), rtol=1e-8)


@pytest.mark.parametrize("arguments", [("q0", 1.0), ("qtilde", -1.0), ("q", 1.0, 1.0, 0.0), ("qq",)])
def test_a_meaningless_distribution_is_refused(arguments):
    with pytest.raises(jl.InputError):
        jl.AsymptoticDistribution(*arguments)
