import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxlimits as jl

pytestmark = pytest.mark.slow

GAUSSIAN = jl.models.gaussian(1.0)


def count(n, b, signal=1.0):
    return jl.densities(jl.models.counting(b, signal), n, calculator=jl.Exact())


def test_combined_counts_give_the_product_of_their_likelihoods():
    def product(s):
        return stats.poisson.pmf(4, s + 1.5) * stats.poisson.pmf(9, 2 * s + 4)

    s, total = np.linspace(-1, 9, 21), integrate.quad(product, -1.5, 50)[0]
    result = jl.combine_densities(count(4, 1.5), count(9, 4.0, 2.0), s=s)
    assert_allclose(result.delta, product(s) / total, rtol=1e-4, atol=1e-7)
    above = integrate.quad(product, 0, 50)[0]
    limit = optimize.brentq(lambda s: integrate.quad(product, s, 50)[0] / above - 0.05, 0, 20)
    assert_allclose(
        [result.best_fit, result.limit, result.p_value], [2.5, limit, 1 - above / total], rtol=1e-4
    )
    assert not result.warnings


def test_a_published_curve_combines_with_a_model():
    s = np.arange(40) / 4
    result = jl.combine_densities([jl.curve_densities((s, np.exp(-s))), count(0, 2.0)])
    assert_allclose(result.limit, -np.log(0.05) / 2, rtol=1e-4)
    assert result.p_value is None


def test_a_product_that_its_tables_cut_short_warns():
    s = np.arange(10) / 4
    with pytest.warns(jl.ReliabilityWarning, match="outside it"):
        jl.combine_densities(jl.curve_densities((s, np.exp(-s))), count(5, 1.0))


def test_chi2_is_a_smooth_term_for_another_fit():
    result = jl.densities(GAUSSIAN, 1.5)
    assert_allclose(result.chi2([-1.0, 0.0, 3.3, 50.0]), [np.inf, 2.25, 3.24, np.nan], rtol=1e-6)
    assert_allclose(jax.jit(jax.hessian(result.chi2))(2.1), 2, rtol=1e-4)


def test_a_density_is_a_model():
    model = jl.densities(GAUSSIAN, 1.5).model("mu")
    result = jl.fit(jl.combine(model, GAUSSIAN), (None, 2.5))
    assert_allclose([result.params["mu"], result.errors["mu"]], [2, 0.5**0.5], rtol=1e-4)
    assert_allclose(jl.upper_limit(model, None).observed, jl.upper_limit(GAUSSIAN, 1.5).observed, rtol=1e-4)


def test_a_density_is_a_prior():
    prior, peer = count(3, 0.0).distribution(), stats.gamma(4)
    assert_allclose([prior.log_prob(2.0), prior.mean], [peer.logpdf(2), 4], rtol=1e-4)
    assert stats.kstest(prior.sample(jax.random.key(0), (5000,)), peer.cdf).pvalue > 0.01
    parameters = {"s": jl.Parameter(1.0, 0.0), "b": jl.Parameter(3.0, 0.0, prior=prior)}
    model = jl.Model.from_distributions(lambda p: jl.Poisson(p["s"] + p["b"]), parameters, "s")
    assert_allclose(jl.hypotest(model, 2, calculator=jl.Exact()).clb, stats.nbinom.cdf(2, 4, 0.5), rtol=1e-4)
