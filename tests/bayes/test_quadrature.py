import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxlimits as jl
from tests.support.calculus import differences

GAUSSIAN, FLAT, counting = jl.models.gaussian(1.0), jl.Bayesian(), jl.models.counting


def quantile(density, s, level):
    below = integrate.cumulative_simpson(density, x=s, initial=0)
    return np.interp(level, below / below[-1], s)


@pytest.mark.parametrize(
    ("n", "b", "cl", "flat", "jeffreys"),
    [
        (0, 0.0, 0.95, 2.99573, 1.92073),
        (5, 4.5, 0.95, 6.60907, 6.11347),
        (0, 2.5, 0.90, 2.30259, 2.05768),
        (0, 2.5, 0.95, 2.99573, 2.69473),
        (1, 0.5, 0.95, 4.35809, 3.65385),
        (3, 10.0, 0.95, 3.89275, 3.71639),
    ],
)
def test_one_count(n, b, cl, flat, jeffreys):
    found = [jl.upper_limit(counting(b), n, cl, method=jl.Bayesian(prior)) for prior in ("flat", "jeffreys")]
    assert_allclose([result.observed for result in found], [flat, jeffreys], atol=1e-5, rtol=0)
    assert_allclose(
        found[0].expected, jl.upper_limit(counting(b), n, cl, calculator=jl.Exact()).expected, 1e-6
    )


@pytest.mark.parametrize(("x", "limit"), [(-3.0, 0.81717), (-1.0, 1.41199), (0.0, 1.95996), (2.0, 3.65598)])
def test_a_gaussian_measurement(x, limit):
    assert_allclose(jl.upper_limit(GAUSSIAN, x, method=FLAT).observed, limit, atol=1e-5, rtol=0)


@pytest.mark.slow
def test_central_and_shortest_intervals_and_the_posterior():
    exact = stats.gamma(4)
    central = jl.interval(counting(0.0), 3, 0.9, method=FLAT)
    assert_allclose([central.lower, central.upper], exact.ppf([0.05, 0.95]), rtol=1e-6)
    shortest = jl.interval(counting(0.0), 3, 0.9, method=jl.Bayesian(interval="shortest"))
    assert_allclose(exact.cdf(shortest.upper) - exact.cdf(shortest.lower), 0.9, rtol=1e-6)
    assert_allclose(exact.pdf(shortest.upper), exact.pdf(shortest.lower), rtol=1e-4)
    found = jl.posterior(counting(0.0), 3)
    assert_allclose([found.density, found.cdf], [exact.pdf(found.s), exact.cdf(found.s)], atol=1e-6)
    assert_allclose([found.mode, found.mean, found.median], [3, 4, exact.median()], rtol=1e-5)


def test_on_off_against_brute_force():
    s, b = np.linspace(0, 80, 4001), np.linspace(0, 50, 1001)[:, None]
    density = integrate.simpson(stats.poisson.pmf(12, s + b) * stats.poisson.pmf(8, b), x=b[:, 0], axis=0)
    result = jl.upper_limit(jl.models.on_off(1.0), {"n": 12, "m": 8}, method=FLAT)
    assert_allclose(result.observed, quantile(density, s, 0.95), rtol=1e-5)
    assert result.observed_error < 1e-4


@pytest.mark.slow
def test_a_function_or_a_density_as_the_prior():
    result = jl.upper_limit(counting(0.0), 3, method=jl.Bayesian(lambda s: jnp.exp(-s)))
    assert_allclose(result.observed, stats.gamma.ppf(0.95, 4, scale=0.5), rtol=1e-6)
    result = jl.upper_limit(GAUSSIAN, 1.0, method=jl.Bayesian(jl.densities(GAUSSIAN, 2.0)))
    exact = stats.truncnorm(-1.5 * np.sqrt(2), np.inf, 1.5, np.sqrt(0.5))
    assert_allclose(result.observed, exact.ppf(0.95), rtol=1e-5)


@pytest.mark.slow
def test_the_reference_prior_against_brute_force():
    s, b, n = np.linspace(0, 40, 801), np.linspace(0, 12, 241), np.arange(120)
    joint = stats.poisson.pmf(n[:, None, None], s[:, None] + b) * stats.norm.pdf(b, 3, 1)
    chances = integrate.simpson(joint, x=b)
    slopes = -np.diff(chances, axis=0, prepend=0)
    prior = np.sqrt(np.sum(slopes**2 / chances, axis=0))
    result = jl.interval(
        counting(3.0, background_error=1.0), 4, 0.9, method=jl.Bayesian("reference", "upper")
    )
    assert_allclose(result.upper, quantile(prior * chances[4], s, 0.9), rtol=1e-4)


@pytest.mark.slow
def test_an_improper_posterior_is_reported():
    with pytest.raises(jl.ComputationError, match="improper"):
        jl.upper_limit(counting(3.0, efficiency_error=0.4), 4, method=FLAT)
    with pytest.warns(jl.ReliabilityWarning, match="improper"):
        jl.upper_limit(counting(3.0, efficiency_error=0.2), 4, method=FLAT)


@pytest.mark.slow
def test_a_limit_has_a_gradient():
    def limit(v):
        return jl.upper_limit(jl.models.on_off(v[0]), {"n": 12 * v[1], "m": 8.0}, method=FLAT).observed

    assert_allclose(jax.jit(jax.grad(limit))(np.ones(2)), differences(limit, np.ones(2), 1e-3), rtol=1e-4)


def test_the_flat_limit_ignores_the_units():
    limit = optimize.brentq(lambda s: stats.poisson.cdf(2, s + 1) / stats.poisson.cdf(2, 1) - 0.05, 0, 20)
    for signal in (1e-9, 1e9):
        assert_allclose(
            jl.upper_limit(counting(1.0, signal), 2, method=FLAT).observed * signal, limit, rtol=1e-6
        )
