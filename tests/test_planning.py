import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from jaxlimits import planning
from tests.support import on_off


def test_reference_significances():
    found = planning.asimov_significance([10, 2, 5, 6], [10, 0.5, 10, 9], [0, 0, 2, 3])
    assert_allclose(found, [2.779548, 2.011763, 1.217145, 1.231271], atol=1e-6, rtol=0)
    assert_allclose(planning.li_ma_significance([20, 10], [10, 20]), [1.843361, -1.843361], atol=1e-6)
    assert_allclose(planning.simple_significance(6, 9, [0, 4]), [2, 1.2])


@given(st.integers(0, 200), st.integers(0, 200), st.floats(0.1, 10))
def test_li_ma_is_the_root_of_q0(n, m, tau):
    z = max(planning.li_ma_significance(n, m, tau), 0)
    assert_allclose(z**2, on_off.q0(n, m, tau), atol=1e-8)


def test_a_small_signal_or_error_loses_no_digits():
    assert_allclose(planning.asimov_significance(1e-9, 1e6, 1e3), 1e-9 / np.sqrt(2e6), rtol=1e-10)
    slopes = jax.grad(planning.asimov_significance, (0, 2))(0.0, 4.0, 0.0)
    assert_allclose(slopes, [0.5, 0])


def test_p_and_z():
    z = np.array([-2.0, 0.0, 5.0, 30.0])
    assert_allclose(planning.z_to_p(z), stats.norm.sf(z), rtol=1e-10)
    assert_allclose(planning.p_to_z(stats.norm.sf(z)), z, atol=1e-10)


def test_the_lectures_chi2_tables():
    dof = np.arange(1, 6)
    levels = [
        [0.683, 0.393, 0.199, 0.090, 0.037],
        [0.843, 0.632, 0.428, 0.264, 0.151],
        [0.954, 0.865, 0.739, 0.594, 0.451],
        [0.997, 0.989, 0.971, 0.939, 0.891],
    ]
    assert_allclose(planning.chi2_level(np.array([[1], [2], [4], [9]]), dof), levels, atol=5e-4, rtol=0)
    cl = np.array([[0.683], [0.9], [0.95], [0.99]])
    quantiles = [
        [1.00, 2.30, 3.53, 4.72, 5.89],
        [2.71, 4.61, 6.25, 7.78, 9.24],
        [3.84, 5.99, 7.82, 9.49, 11.1],
        [6.63, 9.21, 11.3, 13.3, 15.1],
    ]
    assert_allclose(planning.chi2_quantile(cl, dof), quantiles, rtol=4e-3)
    assert_allclose(planning.chi2_quantile(cl, dof), stats.chi2.ppf(cl, dof), rtol=1e-9)


def test_a_bad_background_is_an_error_or_nan():
    with pytest.raises(jl.InputError, match="background must be finite and positive"):
        planning.asimov_significance(1.0, -1.0)
    assert np.isnan(jax.jit(planning.asimov_significance)(1.0, -1.0))
