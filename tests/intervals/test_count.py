import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxlimits as jl

EXACT, UNIFIED, counting = jl.Exact(), jl.FeldmanCousins(), jl.models.counting
# Table 1 of Hill, hep-ex/0302057: for each error, (Conrad, Hill) for n = 2, 4 and 6.
HILL = {
    0.0: [1.56, 1.56, 2.82, 2.82, 5.46, 5.46],
    0.1: [1.55, 1.56, 2.81, 2.83, 5.43, 5.46],
    0.2: [1.53, 1.57, 3.16, 3.24, 5.74, 5.89],
    0.3: [1.50, 1.59, 3.08, 3.26, 5.97, 6.31],
    0.4: [1.45, 1.61, 3.35, 3.67, 6.51, 7.12],
    0.5: [1.72, 1.96, 3.92, 4.41, 7.63, 9.03],
}
RENORMALISED = {0.4: [1.45, 1.61, 3.35, 3.67, 6.21, 7.12], 0.5: [1.39, 1.60, 3.20, 4.02, 6.56, 7.82]}


def exact(model, n, cl=0.9, method=UNIFIED):
    return jl.interval(model, n, cl, method=method, calculator=EXACT)


def accepted(n, b, mu, cl):
    """Feldman and Cousins's recipe, for each of the signals."""
    m = np.arange(150)
    chances = stats.poisson.pmf(m, mu[:, None] + b)
    ratios = chances / stats.poisson.pmf(m, np.maximum(m, b))
    return np.sum(chances * (ratios > ratios[:, [n]] * (1 + 1e-12)), axis=1) < cl


@pytest.mark.parametrize(
    ("n", "b", "lower", "upper"),
    [
        (0, 0.0, 0, 2.435),
        (1, 0.0, 0.106, 4.357),
        (2, 0.0, 0.532, 5.910),
        (0, 3.0, 0, 0.953),
        (6, 3.0, 0.152, 8.469),
        (10, 3.0, 2.633, 13.500),
    ],
)
def test_reference_intervals(n, b, lower, upper):
    result = exact(counting(b), n)
    assert_allclose([result.lower, result.upper], [lower, upper], atol=1e-3, rtol=0)


@pytest.mark.slow
@given(st.integers(0, 25), st.floats(0, 15), st.sampled_from([0.6827, 0.9, 0.99]))
def test_the_edges_are_those_of_the_recipe(n, b, cl):
    result, mu = exact(counting(b), n, cl), np.arange(1e-7, 50, 0.005)
    inside = mu[accepted(n, b, mu, cl)]
    assert np.all((result.lower - 1e-7 <= inside) & (inside <= result.upper + 1e-7))
    assert accepted(n, b, np.array([result.lower + 1e-6, result.upper - 1e-6]), cl).all()
    pieces = np.asarray(result.pieces)
    assert_array_equal(mu[np.any((pieces[:, :1] <= mu) & (mu <= pieces[:, 1:]), axis=0)], inside)


def test_a_gap_is_told():
    mu = np.arange(1e-7, 4, 0.001)
    for b in np.arange(2, 5, 0.25):
        assert exact(counting(b), 0).has_gaps == np.any(np.diff(mu[accepted(0, b, mu, 0.9)]) > 0.0015)
    gap = np.asarray(exact(counting(3.5), 0).pieces).ravel()[1:3]
    assert accepted(0, 3.5, (gap[:, None] + [-1e-7, 1e-7]).ravel(), 0.9).tolist() == [
        True,
        False,
        False,
        True,
    ]
    assert_allclose(exact(counting(3.5), 0).upper, mu[accepted(0, 3.5, mu, 0.9)][-1], atol=0.001)


def test_the_published_table_is_an_option():
    assert_allclose(exact(counting(3.0), 0, method=jl.FeldmanCousins(monotone=True)).upper, 1.08, atol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("b", [0.0, 3.0, 6.0])
def test_exact_intervals_cover(b):
    results, mu = [exact(counting(b), n) for n in range(70)], np.arange(0, 20, 0.002)[:, None]
    lower, upper = np.array([(result.lower, result.upper) for result in results]).T
    covered = (stats.poisson.pmf(np.arange(70), mu + b) * ((lower <= mu) & (mu <= upper))).sum(axis=1)
    assert 0.9 - 1e-9 <= covered.min() < 0.903
    found = jl.coverage(counting(b), 0, mu[250::2000, 0], 0.9, method=UNIFIED, calculator=EXACT)
    assert_allclose(found.value, covered[250::2000], atol=1e-9)


def test_central_and_one_sided_intervals_are_garwoods():
    central = exact(counting(1.0), 7, method=jl.Central())
    upper, lower = (exact(counting(1.0), 7, 0.95, jl.OneSided(side)) for side in ("upper", "lower"))
    low, high = stats.gamma.ppf(0.05, 7) - 1, stats.gamma.ppf(0.95, 8) - 1
    assert_allclose([central.lower, central.upper], [low, high], rtol=1e-7)
    assert_allclose([upper.lower, upper.upper, lower.lower, lower.upper], [0, high, low, np.inf], rtol=1e-7)
    empty = exact(counting(2.5), 0, method=jl.OneSided())
    assert empty.empty
    assert_allclose(empty.upper, -0.19741, atol=1e-5)


@pytest.mark.slow
def test_the_power_constraint_starts_where_the_test_has_power():
    result = exact(counting(10.0), 3, method=jl.PowerConstrained(method=UNIFIED))
    mu = result.threshold + np.array([-1e-6, 1e-6])
    power = sum(stats.poisson.pmf(n, 10) * ~accepted(n, 10.0, mu, 0.9) for n in range(60))
    assert power[0] < stats.norm.cdf(-1) < power[1]
    assert result.constrained and result.upper == result.threshold
    assert result.unconstrained_upper == exact(counting(10.0), 3).upper


@pytest.mark.slow
def test_hills_table():
    for normalise, table in ((False, HILL), (True, RENORMALISED)):
        for error, printed in table.items():
            methods = [jl.FeldmanCousins(name, normalise=normalise) for name in ("conrad", "hill")]
            model = counting(6.0, efficiency_error=error)
            upper = np.array([exact(model, n, method=method).upper for n in (2, 4, 6) for method in methods])
            assert_allclose(np.floor(100 * upper) / 100, printed)


@pytest.mark.slow
def test_a_table_under_jit_and_its_gradient():
    def upper(b, n):
        return exact(counting(b), n).upper

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(upper), (None, 0)))(3.0, np.array([0.0, 6.0]))
    assert_allclose(values, [upper(3.0, 0), upper(3.0, 6)], rtol=1e-8)
    assert_allclose(slopes, [(upper(3.001, n) - upper(2.999, n)) / 0.002 for n in (0, 6)], rtol=1e-4)
