"""Limits from toys."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from tests.calculators.test_count import TABLE

GAUSSIAN, ON_OFF, DATA = jl.models.gaussian(1.0), jl.models.on_off(1.0), {"n": 8, "m": 5}
WRITTEN = jl.Model(GAUSSIAN.logpdf, GAUSSIAN.parameters, "mu", sample=GAUSSIAN.sample)


def pulls(result, truth):
    errors = np.array([result.observed_error, *result.expected_error])
    return (
        np.array([result.observed, *result.expected]) - np.array([truth.observed, *truth.expected])
    ) / errors


@pytest.mark.parametrize(
    "method", [jl.CLs(), jl.CLsb(), jl.PowerConstrained()], ids=lambda m: type(m).__name__
)
@pytest.mark.parametrize("x", [-3.0, 0.0, 9.0])
def test_gaussian_toys_give_the_closed_forms(x, method):
    result = jl.upper_limit(GAUSSIAN, x, method=method, calculator=jl.Toys(5000, key=1))
    assert np.abs(pulls(result, jl.upper_limit(GAUSSIAN, x, method=method))).max() < 3.5
    assert result.observed_error < 0.04


def test_the_mean_gaussian_limit():
    result = jl.upper_limit(GAUSSIAN, 0.0, method=jl.CLsb(), calculator=jl.Toys(20_000))
    assert_allclose(result.expected_mean, stats.norm.isf(0.05), atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "b", "cl", "classical", "cls", "constrained"), TABLE)
def test_toys_of_one_count_give_the_textbook_limits(n, b, cl, classical, cls, constrained):
    for method, expected in ((jl.CLsb(), classical), (jl.CLs(), cls), (jl.PowerConstrained(), constrained)):
        result = jl.upper_limit(jl.models.counting(b), n, cl, method=method, calculator=jl.Toys(10_000))
        assert abs(result.observed - expected) - 5e-6 < 3 * result.observed_error < 0.3


@pytest.mark.study
@pytest.mark.parametrize(("model", "data"), [(ON_OFF, DATA), (WRITTEN, 0.5)], ids=["reweighted", "plain"])
def test_the_quoted_error_is_the_spread_over_fifty_keys(model, data):
    results = [jl.upper_limit(model, data, calculator=jl.Toys(2000, key)) for key in range(50)]
    limits, errors = np.array([(r.observed, r.observed_error) for r in results]).T
    truth = jl.upper_limit(model, data, calculator=jl.Exact() if model is ON_OFF else None).observed
    # The spread of 50 values is itself known to 10%.
    assert_allclose(limits.std(ddof=1), errors.mean(), rtol=0.3)
    assert abs(limits.mean() - truth) < 0.5 * errors.mean()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_toy_limit_finds_its_own_range(scale):
    plain, scaled = (
        jl.upper_limit(jl.models.counting(3.0, k), 2, calculator=jl.Toys(1000)) for k in (1.0, scale)
    )
    assert_allclose(scaled.observed * scale, plain.observed, rtol=1e-6)


@pytest.mark.slow
def test_a_signal_that_saturates_has_no_limit():
    parameters = {"s": jl.Parameter(1.0, 0.0)}
    model = jl.Model.from_distributions(lambda p: jl.Poisson(9 + p["s"] / (1 + p["s"])), parameters, "s")
    result = jl.upper_limit(model, 8, calculator=jl.Toys(300))
    assert result.observed == result.expected.median == result.expected_mean == np.inf


def test_a_handful_of_toys_warns():
    with pytest.warns(jl.ReliabilityWarning, match="more toys"):
        jl.upper_limit(GAUSSIAN, 0.0, calculator=jl.Toys(20))


def test_data_out_of_reach_of_plain_toys_are_an_error():
    with pytest.raises(jl.ComputationError, match="importance"):
        jl.upper_limit(WRITTEN, -6.0, calculator=jl.Toys(500))


@pytest.mark.slow
def test_a_jitted_toy_limit_is_the_eager_one():
    def limit(data, key):
        result = jl.upper_limit(ON_OFF, data, method=jl.PowerConstrained(), calculator=jl.Toys(1000, key))
        return result.observed, *result.expected, result.observed_error, result.expected_mean

    assert_allclose(jax.jit(limit)(DATA, jax.random.key(2)), limit(DATA, jax.random.key(2)), rtol=1e-6)
