import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from jaxlimits.numerics.poisson_tails import log_tails, window

tails = jax.jit(log_tails)


@given(st.integers(0, 100_000), st.floats(-12, 12))
def test_both_tails_agree_with_scipy(count, pull):
    rate = max(count + pull * np.sqrt(count + 1), 1e-3)
    expected = [stats.poisson.cdf(count, rate), stats.poisson.sf(count, rate)]
    assert_allclose(np.exp(tails(float(count), np.array([rate])))[:, 0], expected, rtol=1e-8, atol=1e-300)


def test_a_tail_too_small_for_a_float_keeps_its_logarithm():
    assert_allclose(tails(1.0, np.array([5000.0]))[0], np.log(5001) - 5000, rtol=1e-14)


@given(st.floats(-6, 7), st.sampled_from([1e-4, 1e-13, 1e-60]))
def test_a_window_leaves_out_less_than_asked(power, chance):
    low, high = window(np.float64(10**power), chance)
    assert max(stats.poisson.cdf(low - 1, 10**power), stats.poisson.sf(high, 10**power)) < chance
