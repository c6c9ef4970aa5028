"""Sums and toys give the same signal for a rate in μ, in a power of a coupling, or in a root."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from tests.model.test_reparameterisation import FORMS, coupled

pytestmark = pytest.mark.slow

EXACT = {"calculator": jl.Exact()}
forms = pytest.mark.parametrize("form", [*FORMS, (4.0, 1.0, 1.0), (0.5, 0.0, 1e6)], ids=str)
# Toys take long to compile, and search as the sums do.
extremes = pytest.mark.parametrize("form", [(2.0, 1.0, 1.0), (4.0, 0.0, 1e5), (0.5, 0.0, 1e6)], ids=str)


def counting(form, background=3.0):
    """The model, and the signal events for a value of its coupling."""
    return coupled(*form, background, 1.0), lambda g: (np.asarray(g) / form[2]) ** form[0]


def signal_with(n, p, background=3.0):
    """P(N ≤ n) = p."""
    return stats.gamma.isf(p, np.add(n, 1)) - background


@forms
@pytest.mark.parametrize(("n", "b"), [(5, 3.0), (0, 3.0), (130, 100.0)])
def test_exact_limits_and_significance(form, n, b):
    model, signal = counting(form, b)
    counts = np.append(n, stats.poisson.ppf(stats.norm.cdf(np.arange(-2, 3)), b))
    limit, right = (
        jl.upper_limit(model, n, **EXACT),
        signal_with(counts, 0.05 * stats.poisson.cdf(counts, b), b),
    )
    assert_allclose(signal([limit.observed, *limit.expected]), right, rtol=1e-8)
    assert_allclose(jl.significance(model, n, **EXACT).p_value, stats.poisson.sf(n - 1, b), rtol=1e-9)
    classical, right = jl.upper_limit(model, n, method=jl.CLsb(), **EXACT), signal_with(n, 0.05, b)
    assert classical.empty == (right < 0)
    if right > 0:
        assert_allclose(signal(classical.observed), right, rtol=1e-8)


@forms
def test_exact_intervals(form):
    model, signal = counting(form)

    def edges(n, method):
        result = jl.interval(model, n, 0.9, method=method, **EXACT)
        assert not result.empty
        return signal([result.lower, result.upper])

    assert_allclose(edges(10, jl.Central()), signal_with([9, 10], [0.95, 0.05]), rtol=1e-6)
    assert_allclose(edges(1, jl.Central()), [0, signal_with(1, 0.05)], rtol=1e-6)
    assert jl.interval(model, 0, 0.9, method=jl.Central(), **EXACT).empty
    # Feldman and Cousins, table IV.
    for n, table in {10: [2.63, 13.50], 6: [0.15, 8.47], 2: [0, 3.04]}.items():
        assert_allclose(edges(n, jl.FeldmanCousins()), table, atol=0.006)


def test_a_rate_that_also_rises_below_zero_has_no_exact_interval():
    with pytest.raises(jl.InputError, match="rises with the signal"):
        jl.interval(coupled(2.0, 1.0, 1.0, 3.0, 1.0, -np.inf), 10, method=jl.FeldmanCousins(), **EXACT)


@forms
@pytest.mark.parametrize("n", [1, 7])
def test_exact_densities(form, n):
    (model, signal), g = counting(form), form[2] * np.array([0.7, 1.2])
    result, clb = jl.densities(model, n, g, **EXACT), stats.poisson.cdf(n, 3)
    assert_allclose(
        result.phi, stats.poisson.pmf(n, 3 + signal(g)) / clb * form[0] * signal(g) / g, rtol=1e-8
    )
    assert_allclose(signal(result.limit), signal_with(n, 0.05 * clb), rtol=1e-4)
    assert_allclose(result.p_value, 1 - clb, atol=1e-4)


@extremes
@pytest.mark.parametrize("n", [pytest.param(88, marks=pytest.mark.study), 115])
def test_limits_from_toys(form, n):
    (model, signal), toys = counting(form, 100.0), {"calculator": jl.Toys(4000, key=1)}
    limit = jl.upper_limit(model, n, **toys)
    right = signal_with(n, 0.05 * stats.poisson.cdf(n, 100), 100.0)
    assert abs(limit.observed - form[2] * right ** (1 / form[0])) < 3.5 * limit.observed_error
    assert_allclose(signal(limit.observed), right, rtol=0.05)
    assert_allclose(signal(limit.expected.median), signal_with(100, 0.05 * 0.5266, 100.0), rtol=0.06)
    assert jl.upper_limit(model, 75, method=jl.CLsb(), **toys).empty
    threshold = jl.upper_limit(model, 75, method=jl.PowerConstrained(0.5), **toys).observed
    assert_allclose(signal(threshold), signal_with(100, 0.05, 100.0), rtol=0.08)


@extremes
def test_a_lower_edge_from_toys_that_lies_close_to_zero(form):
    model, signal = counting(form)
    result = jl.interval(model, 7, 0.9, method=jl.FeldmanCousins(), calculator=jl.Toys(20_000, key=1))
    # Feldman and Cousins, table IV.
    assert_allclose(signal(result.lower), 0.89, atol=0.15)
    # Noise can move the upper edge by a tooth, which its error must then hold.
    assert abs(result.upper - form[2] * 9.53 ** (1 / form[0])) < 3 * result.upper_error
