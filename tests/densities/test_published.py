import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from tests.support.files import published

S = np.arange(25) / 4
CLSB = stats.norm.sf(S, 1.5)
CLS, PHI = CLSB / CLSB[0], stats.norm.pdf(S, 1.5) / CLSB[0]


def test_the_lhcb_curve_gives_its_published_limits():
    with pytest.warns(jl.ReliabilityWarning, match="does not reach from 1 to 0"):
        result = jl.curve_densities(published("lhcb-Bs-tautau/cls.csv"))
    assert_allclose([result.credible_limit(0.9), result.limit], [0.00520, 0.00684], atol=5e-6)
    assert_allclose(result.probability, 0.996 - 0.015, atol=1e-3)
    assert np.isnan(result.chi2(0.011))
    with pytest.raises(jl.ComputationError, match="not extrapolated"):
        result.credible_limit(0.99)


def test_a_clean_table_gives_its_density_and_is_hardly_changed():
    result = jl.curve_densities((S, CLS))
    assert_allclose(result.phi, PHI, rtol=5e-3)
    assert_allclose(result.best_fit, 1.5, atol=2e-3)
    assert result.largest_smoothing < 1e-4
    assert result.delta is None
    assert not result.warnings
    assert_allclose(jax.grad(result.chi2)(3.0), 3, rtol=5e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_noise_of_toys_is_smoothed_and_reported(seed):
    noisy = np.random.default_rng(seed).binomial(3000, CLS) / 3000
    result = jl.curve_densities((S, noisy))
    assert np.all(np.diff(result.cls) < 0)
    assert np.abs(result.phi - PHI[: len(result.s)]).max() < 0.15 * PHI.max()
    assert_allclose(result.smoothing, np.sqrt(np.mean((noisy - CLS) ** 2)), rtol=0.6)


def test_a_table_of_clsb_gives_both_densities():
    result = jl.curve_densities((S, CLSB), kind="clsb")
    assert_allclose([result.delta, result.phi], [PHI * CLSB[0], PHI], rtol=5e-3)
    assert_allclose(result.p_value, stats.norm.sf(1.5), atol=1e-4)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ((S, 1 - CLS), "must fall"),
        ((S, 100 * CLS), "percentages need a %"),
        ((S[:3], CLS[:3]), "at least 5"),
        ((np.append(S, 1.0), np.append(CLS, 0.1)), "two different levels"),
        ((S, CLS * np.nan), "not finite"),
    ],
)
def test_a_table_that_is_no_curve_is_refused(table, message):
    with pytest.raises(jl.InputError, match=message):
        jl.curve_densities(table)
