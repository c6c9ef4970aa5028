import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from tests.support import on_off

GAUSSIAN, ON_OFF, MU = jl.models.gaussian(1.0), jl.models.on_off(1.0), np.array([0.0, 0.5, 1.7, 3.0])
Z = stats.norm.isf(0.05)


def test_gaussian_power():
    assert_allclose(jl.power(GAUSSIAN, 0.3, MU).value, stats.norm.cdf(MU - Z))
    toys = jl.power(GAUSSIAN, 0.3, MU, calculator=jl.Toys(10_000))
    assert np.all(np.abs(toys.value - stats.norm.cdf(MU - Z)) < 3 * toys.error)
    assert np.all(toys.error < 0.015)


@pytest.mark.parametrize("method", [jl.CLs(), jl.CLsb()])
def test_the_power_at_an_expected_limit_is_its_quantile(method):
    data = {"n": 60, "m": 45}
    bands = jl.upper_limit(ON_OFF, data, method=method).expected[1:]
    assert_allclose(
        jl.power(ON_OFF, data, bands, method=method).value, stats.norm.cdf([-1, 0, 1, 2]), rtol=1e-7
    )


def test_an_empty_interval_counts_as_a_rejection():
    found = jl.power(jl.models.counting(10.0), 10, [0.0, 3.14, 3.15], calculator=jl.Exact())
    assert_allclose(found.value, stats.poisson.cdf([4, 6, 7], 10))


@pytest.mark.slow
def test_exact_on_off_power():
    clsb, _, chances, _ = on_off.exact_tails(8, 5, 6.0, 1.0)
    assert_allclose(
        jl.power(ON_OFF, {"n": 8, "m": 5}, 6.0, calculator=jl.Exact()).value, chances[clsb < 0.05].sum()
    )


@pytest.mark.parametrize("calculator", [jl.Asymptotic(), jl.Exact()], ids=["asymptotic", "exact"])
def test_the_least_power_is_that_of_the_largest_background(calculator):
    found = jl.power(
        ON_OFF, {"n": 1, "m": 1}, [5.0, 9.0], calculator=calculator, nuisance_range={"b": (4, 12)}
    )
    assert_allclose(
        found.value, jl.power(ON_OFF, {"n": 12, "m": 12}, [5.0, 9.0], calculator=calculator).value
    )


@pytest.mark.slow
def test_power_has_a_gradient():
    slope = jax.jit(jax.grad(lambda sigma: jl.power(jl.models.gaussian(sigma), 0.0, 2.0).value))(1.0)
    assert_allclose(slope, -2 * stats.norm.pdf(2 - Z))


@pytest.mark.parametrize(
    ("ranges", "message"),
    [({"s": (0, 1)}, "nuisance parameter"), ({"b": (-1, 1)}, "within its bounds"), ((1, 2), "a dict")],
)
def test_a_bad_range_is_explained(ranges, message):
    with pytest.raises(jl.InputError, match=message):
        jl.power(ON_OFF, {"n": 1, "m": 1}, 1.0, nuisance_range=ranges)
