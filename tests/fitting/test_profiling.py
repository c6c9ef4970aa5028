import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support import on_off
from tests.support.calculus import differences
from tests.support.files import published

MODEL = jl.models.on_off(2.0)


def test_the_on_off_profile_has_its_closed_form():
    values = np.array([0.0, 3.0, 17.0, 60.0])
    result = jl.profile(MODEL, {"n": 25, "m": 16}, values)
    assert_allclose(result.t, on_off.t(25, 16, values, 2.0), atol=1e-9)
    assert_allclose(result.params["b"], on_off.fitted_background(25, 16, values, 2.0))


@pytest.mark.slow
def test_a_profile_is_differentiated_twice_by_its_value():
    def t(s):
        return jl.profile(MODEL, {"n": 25, "m": 16}, s).t

    def slope(s):
        return differences(lambda s: on_off.t(25, 16, s, 2.0), s)

    found = jax.jit(jax.value_and_grad(jax.grad(t)))(9.0)
    assert_allclose(found, [slope(9.0), differences(slope, 9.0, 1e-2)], rtol=1e-5)


def test_a_zero_likelihood_gives_an_infinite_statistic():
    assert jl.profile(jl.models.counting(0.0), 2, [0.0, 2.0]).t.tolist() == [np.inf, 0]


def test_two_parameters_of_interest_are_profiled_on_a_grid():
    parameters = {"a": jl.Parameter(0.0), "b": jl.Parameter(0.0)}
    model = jl.Model.from_distributions(
        lambda p: (jl.Normal(p["a"], 1.0), jl.Normal(p["b"], 2.0)), parameters, poi=("b", "a")
    )
    assert_allclose(jl.profile(model, (1.0, 2.0), [[[2, 1], [4, 1], [4, 3]]]).t, [[0, 1, 5]], atol=1e-12)


def test_the_top_cross_section_has_its_error_and_interval():
    model, data = jl.histfactory.load(next(published("atlas-ttbar").glob("*.json*")))
    result = jl.fit(model, data)
    found = [result.twice_nll, result.params[model.poi], result.errors[model.poi]]
    assert_allclose(found, [294.946070, 0.994214, 0.042369], atol=1e-6, rtol=0)
    assert_allclose(jl.profile(model, data, [0.952841, 1.037604]).t, 1, atol=3e-5)
