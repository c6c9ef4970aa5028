import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl
from tests.support import on_off

GAUSSIAN, ON_OFF, counting = jl.models.gaussian(1.0), jl.models.on_off(1.0), jl.models.counting


@pytest.mark.slow
@pytest.mark.parametrize("calculator", [jl.Asymptotic(), jl.Toys(10_000)], ids=["asymptotic", "toys"])
def test_gaussian_coverage_with_the_power_constraint(calculator):
    gap = 0.001 if isinstance(calculator, jl.Asymptotic) else 0.07
    mu = [0.0, 0.645 - gap, 0.645 + gap, 3.0]
    result = jl.coverage(GAUSSIAN, 0.0, mu, method=jl.PowerConstrained(), calculator=calculator)
    assert_allclose(result.value[:2], 1, rtol=1e-12)
    assert np.all(np.abs(result.value[2:] - 0.95) < 3 * result.error[2:])


@pytest.mark.study
def test_cls_over_covers():
    mu = np.array([0.5, 1.5, 2.5])
    edges = [
        optimize.brentq(lambda x, s=s: stats.norm.logcdf(x - s) - stats.norm.logcdf(x) - np.log(0.05), -20, 9)
        for s in mu
    ]
    result = jl.coverage(GAUSSIAN, 0.0, mu, method=jl.PowerConstrained(0.0))
    assert np.all(np.abs(result.value - 0.95) < 3 * result.error)
    result = jl.coverage(GAUSSIAN, 0.0, mu)
    assert np.all(np.abs(result.value - stats.norm.sf(edges - mu)) < 3 * result.error)
    assert np.all(result.value[:2] > 0.97)


@pytest.mark.parametrize("calculator", [jl.Asymptotic(), jl.Exact()], ids=["asymptotic", "exact"])
@pytest.mark.slow
def test_the_coverage_of_a_count_is_a_sum_over_its_limits(calculator):
    counts, mu = np.arange(45), np.array([1.0, 2.7, 3.1, 6.0])
    limits = np.array([jl.upper_limit(counting(1.5), n, calculator=calculator).observed for n in counts])
    expected = [stats.poisson.pmf(counts, s + 1.5)[limits >= s].sum() for s in mu]
    assert_allclose(jl.coverage(counting(1.5), 0, mu, calculator=calculator).value, expected, atol=1e-8)


@pytest.mark.slow
def test_a_chosen_true_value_is_held_and_not_drawn():
    model = counting(3.0, background_error=1.0)
    limits = np.array([jl.upper_limit(model, n, calculator=jl.Exact()).observed for n in range(8)])
    result = jl.coverage(model, 3, 5.0, calculator=jl.Exact(), params={"background": 1.0})
    assert_allclose(result.value, 1 - stats.poisson.pmf(np.arange(8), 6.0)[limits < 5].sum())


def nested_coverage(s, b):
    """Each outcome is analysed at its own fit."""
    covered = 0.0
    for n, m in np.ndindex(32, 16):
        clsb, _, _, observed = on_off.exact_tails(n, m, s, 1.0, size=64)
        covered += stats.poisson.pmf(n, s + b) * stats.poisson.pmf(m, b) * (clsb[observed] >= 0.05)
    return covered


@pytest.mark.slow
def test_each_outcome_is_analysed_at_its_own_fit():
    result = jl.coverage(ON_OFF, {"n": 2, "m": 2}, 4.3, method=jl.CLsb(), calculator=jl.Exact())
    assert_allclose(result.value, nested_coverage(4.3, 2.0), atol=1e-8)


@pytest.mark.study
def test_each_toy_is_analysed_with_its_own_toys():
    result = jl.coverage(ON_OFF, {"n": 2, "m": 2}, 4.3, method=jl.CLsb(), calculator=jl.Toys(1000))
    assert abs(result.value - nested_coverage(4.3, 2.0)) < 3 * result.error


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [counting(1.5), pytest.param(ON_OFF, marks=pytest.mark.study)], ids=["count", "on-off"]
)
def test_jitted_coverage_is_the_eager_one(model):
    def value(data):
        return jl.coverage(
            model, data, [3.1, 4.3], calculator=jl.Exact(max_outcomes=4096, tolerance=1e-8)
        ).value

    data = {"n": 2.0, "m": 2.0} if model is ON_OFF else 1.0
    assert_allclose(jax.jit(value)(data), value(data), atol=1e-7)
