"""Exact sums with priors that are much wider than the Poisson spread, against SciPy's integrals."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxlimits as jl
from jaxlimits.numerics.poisson_tails import log_tails

pytestmark = pytest.mark.filterwarnings("error::jaxlimits.ReliabilityWarning")
EXACT, counting = jl.Exact(), jl.models.counting
CHANCES = stats.norm.cdf(np.arange(-2, 3))
PLACES, WEIGHTS = np.polynomial.legendre.leggauss(200)


def cut_normal(mean, sigma):
    """The distribution function of a normal prior that is cut at zero."""
    lost = special.ndtr(-mean / sigma)
    return lambda x: np.maximum(special.ndtr((x - mean) / sigma) - lost, 0) / (1 - lost)


def below(cdf, n, s, error=0.0, least=0.0):
    """P(N ≤ n) is the chance that the mean lies below a gamma variable. `error` is the efficiency's."""
    low, high = max(n + 1 - 9 * np.sqrt(n + 1), 0), n + 30 + 9 * np.sqrt(n + 1)

    def given(signal):
        start = max(low, signal + least)
        g = start + max(high - start, 0) * (PLACES + 1) / 2
        log_density = n * np.log(g / (n + 1)) - (g - n - 1)
        return max(high - start, 0) * WEIGHTS @ (np.exp(log_density) * cdf(g - signal))

    def term(efficiency):
        return given(efficiency * s) * np.exp(-0.5 * ((efficiency - 1) / error) ** 2)

    g = low + (high - low) * (PLACES + 1) / 2
    whole = (high - low) * WEIGHTS @ np.exp(n * np.log(g / (n + 1)) - (g - n - 1))
    if not error or not s:
        return given(s) / whole
    top = min(1 + 9 * error, high / s)
    marks = [x for x in (1, low / s, 1 - 9 * error) if 0 < x < top]
    total = integrate.quad(term, 0, top, points=marks, epsabs=1e-11 * whole, epsrel=1e-9)[0]
    return total / whole / (np.sqrt(2 * np.pi) * error * special.ndtr(1 / error))


def count_at(tail, chance, most):
    low, high = -1, most
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if tail(middle, 0) < chance - 1e-11 else (low, middle)
    return high


def limit_for(tail, n, most):
    level = 0.05 * tail(n, 0)
    return optimize.brentq(lambda s: tail(n, s) - level, 0, most, rtol=1e-11)


def check_limits(model, n, tail, most, rtol=1e-6):
    result = jl.upper_limit(model, n, calculator=EXACT)
    counts = [n, *(count_at(tail, chance, most) for chance in CHANCES)]
    right = np.array([limit_for(tail, count, most) for count in counts])
    found, errors = (
        np.array([result.observed, *result.expected]),
        [result.observed_error, *result.expected_error],
    )
    assert_allclose(found, right, rtol=rtol)
    # The reference is itself good to 10⁻⁸.
    assert np.all(np.abs(found - right) < np.array(errors) + 2e-8 * right)
    return result


@pytest.mark.parametrize("n", [200, 3000, 10**5])
def test_the_expansion_for_large_counts_gives_the_poisson_tails(n):
    rates = n + np.sqrt(n) * np.array([-9, -4, -1, 0, 0.05, 1, 4, 9])
    found = jax.jit(partial(log_tails, may_be_many=True))(float(n), rates)
    assert_allclose(np.exp(found), [stats.poisson.cdf(n, rates), stats.poisson.sf(n, rates)], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("b", "spread", "error", "n"),
    [(1e6, 0.05, 0.1, 10**6), (1e9, 0.5, 0.5, 7 * 10**8), (1e4, 0.01, 0.3, 13_000), (100, 0.5, 0.3, 40)],
)
def test_limits_with_wide_priors_on_background_and_efficiency(b, spread, error, n):
    model = counting(b, background_error=spread * b, efficiency_error=error)
    check_limits(model, n, partial(below, cut_normal(b, spread * b), error=error), int(30 * b))


def split_normal(x):
    left, right = special.ndtr((x - 1e6) / 5e4), special.ndtr((x - 1e6) / 2e5)
    return np.where(x < 1e6, 0.4 * left, 0.2 + 1.6 * (right - 0.5))


class LogNormal:
    mean = 1e6 * np.exp(0.125)

    def log_prob(self, x):
        return -2 * jax.numpy.log(x / 1e6) ** 2 - jax.numpy.log(x)


class Flat:
    mean = 1e6

    def log_prob(self, x):
        return 0 * x


@pytest.mark.study
@pytest.mark.parametrize(
    ("prior", "bounds", "cdf"),
    [
        (jl.SplitNormal(1e6, 5e4, 2e5), (0, np.inf), split_normal),
        (LogNormal(), (0, np.inf), stats.lognorm(0.5, scale=1e6).cdf),
        (Flat(), (8e5, 1.2e6), stats.uniform(8e5, 4e5).cdf),
    ],
)
def test_limits_with_other_wide_priors(prior, bounds, cdf):
    parameters = {"s": jl.Parameter(1.0, 0.0), "b": jl.Parameter(1e6, *bounds, prior=prior)}
    model = jl.Model.from_distributions(lambda p: jl.Poisson(p["s"] + p["b"]), parameters, "s")
    check_limits(model, 950_000, partial(below, cdf, least=bounds[0]), 3 * 10**7)


@pytest.mark.study
def test_limits_with_three_wide_priors():
    parameters = {
        "s": jl.Parameter(1.0, 0.0),
        "e": jl.Parameter(1.0, 0.0, prior=jl.Normal(1.0, 0.2)),
        "b": jl.Parameter(
            np.array([6e5, 4e5]), 0.0, prior=jl.Normal(np.array([6e5, 4e5]), np.array([4e4, 3e4]))
        ),
    }
    model = jl.Model.from_distributions(lambda p: jl.Poisson(p["e"] * p["s"] + p["b"].sum()), parameters, "s")
    check_limits(model, 10**6, partial(below, cut_normal(1e6, 5e4), error=0.2), 10**7, rtol=1e-4)


WIDE, TAIL = counting(1e7, background_error=3e6), partial(below, cut_normal(1e7, 3e6))


@pytest.mark.slow
def test_the_mean_limit_with_a_wide_prior():
    # The Poisson spread changes it by 10⁻⁶.
    prior = stats.truncnorm(-1e7 / 3e6, np.inf, 1e7, 3e6)
    shares = (PLACES + 1) / 2
    right = WEIGHTS / 2 @ (prior.ppf(shares) - prior.ppf(0.05 * shares))
    assert_allclose(jl.upper_limit(WIDE, 10**7, calculator=EXACT).expected_mean, right, rtol=2e-5)


@pytest.mark.slow
def test_a_test_with_a_wide_prior():
    result, counts = jl.hypotest(WIDE, 9 * 10**6, 2e6, calculator=EXACT), [9 * 10**6]
    counts += [count_at(TAIL, chance, 10**8) for chance in CHANCES]
    assert_allclose([result.cls, *result.expected], [TAIL(n, 2e6) / TAIL(n, 0) for n in counts], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("z", [2, 5, 15])
def test_significance_with_a_wide_prior(z):
    result = jl.significance(counting(1e8, background_error=1e7), 1e8 + z * 1e7, mu=3e7, calculator=EXACT)
    assert_allclose([result.z, result.expected_z], [z, 3], rtol=2e-6)


@pytest.mark.slow
def test_power_with_a_wide_prior():
    right = [TAIL(count_at(lambda n, _, s=s: TAIL(n, s), 0.05, 10**8) - 1, 0) for s in (1e6, 6e6)]
    assert_allclose(jl.power(WIDE, 10**7, [1e6, 6e6], calculator=EXACT).value, right, rtol=1e-7)


@pytest.mark.slow
def test_densities_with_a_wide_prior():
    s = np.array([1e5, 2e6, 7e6])
    result = jl.densities(WIDE, 11 * 10**6, s, calculator=EXACT)
    assert_allclose(result.delta, stats.truncnorm.pdf(11e6 - s, -1e7 / 3e6, np.inf, 1e7, 3e6), rtol=1e-5)
    assert_allclose(result.limit, limit_for(TAIL, 11 * 10**6, 10**8), rtol=1e-5)


@pytest.mark.study
def test_intervals_with_a_wide_prior():
    model, n = counting(1e6, background_error=5e4), 1_200_000
    tail = partial(below, cut_normal(1e6, 5e4))
    result = jl.interval(model, n, 0.9, method=jl.OneSided(), calculator=EXACT)
    assert_allclose(result.upper, optimize.brentq(lambda s: tail(n, s) - 0.1, 0, 1e6), rtol=1e-7)
    # Feldman and Cousins, table X, for a measurement of 0.5σ.
    result = jl.interval(model, 1_025_000, 0.9, method=jl.FeldmanCousins(), calculator=EXACT)
    assert_allclose(np.array([result.lower, result.upper]) / 5e4, [0, 2.14], atol=0.006)


@pytest.mark.slow
def test_bayesian_bands_with_a_wide_prior():
    """With a flat prior and a known efficiency they are those of CLs."""
    result = jl.upper_limit(WIDE, 10**7, method=jl.Bayesian(), calculator=EXACT)
    right = np.array([limit_for(TAIL, count_at(TAIL, chance, 10**8), 10**8) for chance in CHANCES])
    assert_allclose(result.expected, right, rtol=1e-6)
    assert np.all(np.abs(np.array(result.expected) - right) < np.array(result.expected_error) + 2e-8 * right)


@pytest.mark.slow
def test_a_limit_with_a_wide_prior_is_differentiated():
    def limit(sigma):
        return jl.upper_limit(counting(1e6, background_error=sigma), 10**6, calculator=EXACT).observed

    # The count is normal, and the limit 1.96 of its σ.
    assert_allclose(jax.jit(jax.grad(limit))(5e4), 1.959964 * 5e4 / np.hypot(5e4, 1e3), rtol=1e-4)


@pytest.mark.slow
def test_two_counts_with_a_wide_prior_are_right_within_their_error_and_warn():
    """The second count says nothing, so the first is ordered by itself."""
    parameters = {"s": jl.Parameter(1.0, 0.0), "b": jl.Parameter(400.0, 0.0, prior=jl.Normal(400.0, 100.0))}
    model = jl.Model.from_distributions(
        lambda p: jl.Poisson(jax.numpy.stack([p["s"] + p["b"], 1e-3])), parameters, "s"
    )
    with pytest.warns(jl.ReliabilityWarning, match="more nodes"):
        result = jl.hypotest(model, np.array([380, 0]), 150.0, calculator=jl.Exact(nodes=24))
    tail = partial(below, cut_normal(400.0, 100.0))
    assert abs(result.cls - tail(380, 150.0) / tail(380, 0)) < result.cls_error
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = jl.hypotest(model, np.array([380, 0]), 150.0, calculator=EXACT)
    assert_allclose(result.cls, tail(380, 150.0) / tail(380, 0), rtol=1e-6)
