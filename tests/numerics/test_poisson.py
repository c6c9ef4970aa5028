from decimal import Decimal, getcontext

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxlimits.numerics import poisson
from jaxlimits.numerics.poisson_draws import draw

log_probability = jax.jit(poisson.log_probability)


@given(st.floats(0, 1e3), st.floats(1e-6, 1e3))
def test_log_probability_is_the_textbook_one(count, rate):
    expected = special.xlogy(count, rate) - rate - special.gammaln(count + 1)
    assert_allclose(log_probability(count, rate), expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(("count", "rate", "expected"), [(0, 0, 0), (1, 0, -np.inf), (0, -1, -np.inf)])
def test_log_probability_at_the_edge(count, rate, expected):
    assert log_probability(float(count), float(rate)) == expected


def test_deviance_keeps_its_digits_with_huge_counts():
    getcontext().prec = 50
    n, nu = Decimal(200_000_000_000), Decimal(200_000_400_000)
    assert_allclose(poisson.deviance(float(n), float(nu)), float(nu - n - n * (nu / n).ln()), rtol=1e-9)


@pytest.mark.parametrize("rate", [0.02, 1.0, 9.99, 10.0, 37.5, 1e4, 2e11])
def test_draws_follow_the_distribution(rate):
    draws = np.asarray(draw(jax.random.key(1), np.full(200_000, rate)))
    edges = np.unique(np.floor(rate + np.sqrt(rate) * np.linspace(-3, 3, 25)).clip(0))
    chances = np.diff(stats.poisson.cdf(edges, rate), prepend=0, append=1)
    seen = np.bincount(np.searchsorted(edges, draws), minlength=len(chances))
    assert np.all(draws == draws.round())
    assert stats.chisquare(seen, chances * len(draws)).pvalue > 1e-3


def test_a_rate_of_zero_or_less_draws_zero():
    np.testing.assert_equal(
        np.asarray(draw(jax.random.key(0), np.array([0.0, -1.0, np.nan]))), [0, 0, np.nan]
    )
