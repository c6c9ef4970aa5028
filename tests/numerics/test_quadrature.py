import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as densities
from numpy.testing import assert_allclose
from scipy import integrate, stats

from jaxlimits.numerics.quadrature import density_rule


@pytest.mark.parametrize(
    ("log_density", "centre", "lower", "peer"),
    [
        (lambda x: densities.norm.logpdf(x, 1, 0.5), 1.0, 0.0, stats.truncnorm(-2, np.inf, 1, 0.5)),
        (lambda x: densities.norm.logpdf(x, 1, 1e-7), 1.0, -np.inf, stats.norm(1, 1e-7)),
        (lambda x: densities.gamma.logpdf(x, 3.0), 3.0, -np.inf, stats.gamma(3)),
        (lambda x: densities.uniform.logpdf(x, 2, 3), 3.5, -np.inf, stats.uniform(2, 3)),
        (lambda x: densities.norm.logpdf(jnp.log(x)) - jnp.log(x), 1.65, 0.0, stats.lognorm(1)),
        (densities.cauchy.logpdf, 0.0, -np.inf, stats.cauchy()),
    ],
    ids=["cut", "narrow", "gamma", "uniform", "log-normal", "Cauchy"],
)
def test_an_average_agrees_with_scipy(log_density, centre, lower, peer):
    ends = np.array([[centre], [lower], [np.inf]])
    nodes, log_weights, _ = jax.jit(lambda: density_rule(log_density, *ends, 256))()
    expected = integrate.quad(lambda p: 1 / (4 + peer.ppf(p) ** 2), 0, 1, epsabs=1e-11)[0]
    assert_allclose(np.average(1 / (4 + nodes**2), weights=np.exp(log_weights)), expected, rtol=1e-7)


def test_an_improper_density_gives_nan():
    assert np.isnan(density_rule(jnp.zeros_like, np.ones(1), np.zeros(1), np.full(1, np.inf), 8)[1]).all()
