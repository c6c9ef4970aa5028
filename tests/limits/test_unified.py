"""Feldman and Cousins' upper edge as a limit, against their tables and brute force."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from tests.support import brute_force

FC, GAUSSIAN = jl.FeldmanCousins(), jl.models.gaussian(1.0)
LEVELS = stats.norm.cdf(np.arange(-2.0, 3.0))
# Feldman and Cousins, table X at 90% CL, for x = −2 to 2.
TABLE = np.array([0.40, 0.81, 1.64, 2.64, 3.64])


def limit(model, data, method=FC, **options):
    return jl.upper_limit(model, data, 0.9, method=method, **options)


def summed(signal, background, observed, most):
    """The observed limit, the bands and the mean, and the step of the signals that were tried."""
    n, chances, found = brute_force.limits(
        signal, background, 0.9, unified=True, most=most, reach=24.0, points=3000
    )
    values = [
        found[(n == observed).all(axis=1)][0],
        *brute_force.quantiles(chances, found, LEVELS),
        chances @ found,
    ]
    return values, 24.0 / 3000 / np.sum(signal)


def test_the_bands_of_a_gaussian_are_the_upper_edges_at_whole_sigmas():
    result = limit(GAUSSIAN, -1.5)
    edges = [jl.interval(GAUSSIAN, x, 0.9, method=FC).upper for x in (-1.5, -2.0, -1.0, 0.0, 1.0, 2.0)]
    assert_allclose([result.observed, *result.expected], edges, rtol=1e-7)
    assert_allclose(result.expected, TABLE, atol=0.005)
    assert (result.statistic, result.method) == ("ttilde", "FeldmanCousins")


@pytest.mark.parametrize(("power", "band"), [(stats.norm.cdf(-1), 1), (0.5, 2)])
def test_the_power_constraint_raises_a_limit_to_the_band_of_that_quantile(power, band):
    result = limit(GAUSSIAN, -2.0, jl.PowerConstrained(FC, power))
    assert result.constrained
    assert_allclose([result.observed, result.unconstrained], TABLE[[band, 0]], atol=0.005)
    assert_allclose(result.expected, np.maximum(TABLE, TABLE[band]), atol=0.005)


def measurement(lower, upper):
    parameters = {"sigma": jl.Parameter(0.5, lower, upper)}
    return jl.Model.from_distributions(lambda p: jl.Normal(p["sigma"], 1.0), parameters, "sigma")


def test_the_signal_is_bounded_at_zero_whatever_the_model_allows():
    result = limit(measurement(-5.0, np.inf), -2.0)
    assert_allclose([result.observed, *result.expected], TABLE[[0, 0, 1, 2, 3, 4]], atol=0.005)
    assert result.parameter == "sigma"


def test_an_edge_on_the_upper_bound_is_no_limit():
    result = limit(measurement(0.0, 3.0), 2.5)
    assert result.observed == result.expected.plus2 == np.inf > result.expected.median
    assert any("upper bound" in message for message in result.warnings)


@pytest.mark.parametrize(("background", "observed"), [(3.0, 1), (0.3, 2)])
def test_the_bands_of_a_count_are_those_of_brute_force(background, observed):
    result = limit(jl.models.counting(background), observed, calculator=jl.Exact())
    expected, step = summed(1.0, background, observed, 60)
    assert_allclose([result.observed, *result.expected, result.expected_mean], expected, atol=step)


def test_scans_take_the_method_and_plots_the_name_and_the_scales(tmp_path):
    def family(mass):
        parameters = {"xsec": jl.Parameter(0.0, lower=0.0)}
        return jl.Model.from_distributions(
            lambda p: jl.Normal(p["xsec"], mass), parameters, "xsec"
        ), -2 * mass

    masses, path = np.array([1.0, 10.0, 100.0]), tmp_path / "scan.jsonl"
    table = jl.scan(family, masses, cl=0.9, method=jl.PowerConstrained(FC), output=path).table()
    assert_allclose(table["limit"] / masses, TABLE[1], atol=0.005)
    assert_allclose(table["limit_unconstrained"] / masses, TABLE[0], atol=0.005)
    ax = jl.plot.limits(jl.read_scan(path))
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylabel()) == ("log", "log", "90% CL upper limit on xsec")
    even = jl.plot.limits([limit(GAUSSIAN, 0.0)] * 3, x=[10, 500, 1000])
    assert (even.get_xscale(), even.get_yscale()) == ("linear", "linear")


def test_what_cannot_be_done_is_refused():
    with pytest.raises(jl.InputError, match="Leave out statistic"):
        limit(GAUSSIAN, 0.0, statistic="q")
    with pytest.raises(jl.InputError, match=r"at least 0\.5"):
        jl.upper_limit(GAUSSIAN, 0.0, 0.3, method=FC)
    with pytest.raises(jl.InputError, match="no expected limits"):
        limit(jl.models.on_off(1.0), {"n": 3, "m": 2}, jl.FeldmanCousins("full"), calculator=jl.Toys(100))


@pytest.mark.slow
def test_an_asymptotic_limit_scales_with_sigma_under_jit_and_grad():
    def bands(sigma):
        result = limit(jl.models.gaussian(sigma), -2 * sigma, jl.PowerConstrained(FC))
        return jax.numpy.array([result.observed, *result.expected])

    assert_allclose(jax.jit(jax.jacfwd(bands))(2.0), TABLE[[1, 1, 1, 2, 3, 4]], atol=0.005)


@pytest.mark.slow
def test_the_bands_of_two_counts_are_those_of_brute_force():
    signal, background = np.array([1.0, 2.0]), np.array([3.0, 0.5])
    result = limit(brute_force.counts(signal, background), [3, 0], calculator=jl.Exact())
    expected, step = summed(signal, background, [3, 0], 36)
    assert_allclose([result.observed, *result.expected, result.expected_mean], expected, atol=step)


@pytest.mark.slow
def test_toys_of_a_gaussian_give_the_table_within_their_errors():
    result = limit(GAUSSIAN, -2.0, jl.PowerConstrained(FC), calculator=jl.Toys(10_000))
    errors = np.array([result.observed_error, *result.expected_error])
    assert (errors < 0.05).all()
    assert (np.abs([result.observed, *result.expected] - TABLE[[1, 1, 1, 2, 3, 4]]) < 3 * errors).all()


@pytest.mark.study
def test_the_errors_of_toys_cover_the_teeth_of_a_count():
    result = limit(jl.models.counting(3.0), 1, calculator=jl.Toys(3000))
    errors = np.array([result.observed_error, *result.expected_error, result.expected_mean_error])
    found = np.array([result.observed, *result.expected, result.expected_mean])
    assert (np.abs(found - summed(1.0, 3.0, 1, 60)[0]) < 3 * errors).all()
    assert (errors < 0.7).all()
