"""Log-normal and correlated constraints, against SciPy and against the same model in standard normals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxlimits as jl

KAPPA, SIGNAL = 1.6, jl.Parameter(1.0, lower=0.0)
COVARIANCE = np.array([[4.0, -1.5, 0.3], [-1.5, 2.0, 0.1], [0.3, 0.1, 0.5]])


def with_factor():
    factor = jl.Parameter(2.0, lower=0.0, prior=jl.LogNormal(KAPPA, median=2.0))
    return jl.Model.from_distributions(
        lambda p: jl.Poisson(p["s"] + 5 * p["k"]), {"s": SIGNAL, "k": factor}, "s"
    )


def with_exponent():
    parameters = {"s": SIGNAL, "k": jl.Parameter(0.0, prior=jl.Normal(0.0, 1.0))}
    return jl.Model.from_distributions(lambda p: jl.Poisson(p["s"] + 10 * KAPPA ** p["k"]), parameters, "s")


def averaged(function):
    """Over the log-normal background of both models."""
    return integrate.quad(lambda t: stats.norm.pdf(t) * function(10 * KAPPA**t), -9, 9, epsabs=1e-13)[0]


def test_a_log_normal_is_the_density_of_the_logarithm_and_its_draws_are_log_normal():
    ours, theirs, x = jl.LogNormal(KAPPA, 3.0), stats.lognorm(np.log(KAPPA), scale=3.0), np.array([0.5, 7.0])
    np.testing.assert_allclose(ours.log_prob(x), theirs.logpdf(x) + np.log(x), rtol=1e-13)
    assert (ours.mean, ours.variance) == pytest.approx(theirs.stats())
    assert (ours.log_prob([0.0, -1.0]) == -np.inf).all()
    assert stats.kstest(ours.sample(jax.random.key(0), (20_000,)), theirs.cdf).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 40])
def test_a_log_normal_prior_gives_the_limits_and_pulls_of_its_exponent(count):
    ours, theirs = (
        (jl.upper_limit(model, count, calculator=jl.Asymptotic()), jl.pulls(model, count))
        for model in (with_factor(), with_exponent())
    )
    np.testing.assert_allclose(ours[0].expected, theirs[0].expected, rtol=1e-6)
    np.testing.assert_allclose(ours[0].observed, theirs[0].observed, rtol=1e-6)
    np.testing.assert_allclose(ours[1].pull, theirs[1].pull, atol=1e-6)
    np.testing.assert_allclose(ours[1].constraint, theirs[1].constraint, rtol=1e-5)


@pytest.mark.slow
def test_hybrid_and_bayesian_results_average_over_the_log_normal_density():
    def cls(s):
        return averaged(lambda b: stats.poisson.cdf(8, s + b)) / averaged(lambda b: stats.poisson.cdf(8, b))

    exact = jl.hypotest(with_factor(), 8, 5.0, calculator=jl.Exact())
    assert exact.cls == pytest.approx(cls(5.0), rel=1e-5)
    # With a flat prior and a known efficiency, the Bayesian limit is that of CLs.
    limit = jl.upper_limit(with_factor(), 8, method=jl.Bayesian())
    assert limit.observed == pytest.approx(optimize.brentq(lambda s: cls(s) - 0.05, 0, 30), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("is_own", [False, True])
def test_a_log_normal_prior_of_the_signal_keeps_its_median_in_the_posterior(is_own):
    prior = jl.LogNormal(KAPPA, 3.0)
    signal = jl.Parameter(3.0, lower=0.0, prior=prior if is_own else None)
    model = jl.Model.from_distributions(lambda p: jl.Normal(p["s"], 1e4), {"s": signal}, "s")
    assert jl.posterior(model, 3.0, prior="flat" if is_own else prior).median == pytest.approx(3.0, rel=1e-4)


def test_a_multivariate_normal_agrees_with_scipy_and_so_do_its_draws():
    mean, x = np.array([1.0, 2.0, 3.0]), np.array([[0.0, 1.0, 2.0], [3.0, 1.0, 4.0]])
    expected = stats.multivariate_normal(mean, COVARIANCE).logpdf(x)
    ours = jl.MultivariateNormal(mean, COVARIANCE)
    np.testing.assert_allclose(ours.log_prob(x), expected, rtol=1e-13)
    traced = jax.jit(lambda matrix: jl.MultivariateNormal(mean, matrix).log_prob(x))
    np.testing.assert_allclose(traced(COVARIANCE), expected, rtol=1e-13)
    assert np.isnan(traced(np.triu(COVARIANCE))).all()
    np.testing.assert_allclose(np.cov(ours.sample(jax.random.key(1), (100_000,)).T), COVARIANCE, atol=0.05)


def test_asimov_data_know_the_information_in_widths_that_depend_on_the_signal():
    def measurements(p):
        s = p["s"]
        return jl.MultivariateNormal(s * jnp.ones((2, 3)), s**2 * COVARIANCE), jl.LogNormal(KAPPA**s, s)

    model = jl.Model.from_distributions(measurements, {"s": jl.Parameter(1.0, lower=0.1)}, "s")
    data = model.expected({"s": 2.0})
    assert data[1] == 2.0
    information = 2 * (np.linalg.inv(COVARIANCE).sum() + 2 * 3) + 1 / (2 * np.log(KAPPA)) ** 2 + 2
    assert jl.fisher(model, data, 2.0, nuisance="prefit").sigma == pytest.approx(2 / np.sqrt(information))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jl.LogNormal(1.0), "not 1"),
        (lambda: jl.LogNormal(1.1, 0.0), "median"),
        (lambda: jl.LogNormal([1.1, 1.2], [1.0] * 3), "shape"),
        (lambda: jl.MultivariateNormal(0.0, [1.0, 2.0]), "square"),
        (lambda: jl.MultivariateNormal(0.0, [[1.0, 0.5], [0.0, 1.0]]), r"\[0,1\] and \[1,0\]"),
        (lambda: jl.MultivariateNormal(0.0, [[1.0, 1.0], [1.0, 1.0]]), "positive definite"),
        (lambda: jl.MultivariateNormal(0.0, [[1.0, 0.0], [0.0, 0.0]]), "row 1"),
        (lambda: jl.MultivariateNormal([0.0, 0.0], COVARIANCE), "3 rows"),
        (lambda: jl.MultivariateNormal(0.0, COVARIANCE).log_prob(1.0), "3 numbers"),
    ],
)
def test_bad_constraints_are_refused(make, message):
    with pytest.raises(jl.InputError, match=message):
        make()
