import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from tests.support.files import load_case

UNIFIED, counting = jl.FeldmanCousins(), jl.models.counting
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "data", "ordering"),
    [
        (counting(3.0), 6, "profile"),
        pytest.param(counting(6.0, efficiency_error=0.3), 6, "hill", marks=slow),
        pytest.param(jl.models.on_off(1.0), {"n": 8, "m": 4}, "profile", marks=slow),
    ],
)
@pytest.mark.slow
def test_toys_agree_with_the_exact_construction(model, data, ordering):
    exact, toys = (
        jl.interval(model, data, 0.9, method=jl.FeldmanCousins(ordering), calculator=calculator)
        for calculator in (jl.Exact(), jl.Toys(20_000))
    )
    assert abs(toys.lower - exact.lower) <= 3 * toys.lower_error + 1e-3 < 0.5
    assert abs(toys.upper - exact.upper) <= 3 * toys.upper_error + 1e-3 < 1.0


@slow
def test_toys_of_a_workspace_agree_with_the_asymptotic_interval():
    model, data = load_case("two-bins")
    toys = jl.interval(model, data, 0.9, method=UNIFIED, calculator=jl.Toys(5000))
    assert abs(toys.upper - jl.interval(model, data, 0.9, method=UNIFIED).upper) < 3 * toys.upper_error < 0.1


@slow
def test_the_full_construction_projects_a_region_of_two_parameters():
    def readings(p):
        return {"x": jl.Normal(p["s"] + p["b"], 1.0), "y": jl.Normal(p["b"], 1.0)}

    model = jl.Model.from_distributions(readings, {"s": jl.Parameter(1.0), "b": jl.Parameter(0.0)}, poi="s")
    method, data = jl.FeldmanCousins("full"), {"x": 5.0, "y": 1.0}
    reach = np.sqrt(2 * stats.chi2.ppf(0.9, 2))
    asymptotic = jl.interval(model, data, 0.9, method=method, calculator=jl.Asymptotic())
    assert_allclose([asymptotic.minus, asymptotic.plus], reach, rtol=1e-6)
    toys = jl.interval(model, data, 0.9, method=method, calculator=jl.Toys(2000))
    assert abs(toys.plus - reach) < 3 * toys.upper_error < 0.3


@pytest.mark.slow
def test_the_belt_of_a_count_and_its_inversion():
    # Table I of Feldman and Cousins.
    belt = jl.belt(counting(3.0), 0, [0.5], 0.9, method=UNIFIED, calculator=jl.Exact())
    assert (belt.lower, belt.upper) == (0, 6)
    assert_allclose(belt.invert([0, 6, 10]).upper, [0.953, 8.469, 13.5], atol=1e-3)


def test_the_gaussian_belt():
    mu = np.array([0.5, 3.0])
    belt = jl.belt(jl.models.gaussian(2.0), 0.0, mu, 0.9)
    assert_allclose([belt.lower, belt.upper], [mu - 3.28971, mu + 3.28971], atol=1e-5)
    belt = jl.belt(jl.models.gaussian(1.0), 0.0, mu, 0.9, method=UNIFIED)
    assert_allclose(stats.norm.cdf(belt.upper - mu) - stats.norm.cdf(belt.lower - mu), 0.9, rtol=1e-6)
