import numpy as np
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support import on_off

MODEL, DATA = jl.models.on_off(2.0), {"n": 25, "m": 16}


def test_asimov_data_are_the_means_at_the_conditional_fit():
    b = on_off.fitted_background(25, 16, 4.0, 2.0)
    expected = jl.asimov(MODEL, DATA, 4.0)
    assert_allclose([expected["n"], expected["m"]], [4 + b, 2 * b])


def test_prefit_asimov_data_ignore_the_observation():
    assert_allclose(jl.asimov(MODEL, DATA, 4.0, nuisance="prefit")["n"], 5)


def test_the_fisher_matrix_has_its_closed_form():
    b, result = 41 / 3, jl.fisher(MODEL, DATA)
    assert_allclose(result.matrix, np.array([[3, 1], [1, 1]]) / b)
    assert_allclose(result.sigma, np.sqrt(1.5 * b))


def test_a_width_that_depends_on_the_signal_adds_information():
    model = jl.Model.from_distributions(
        lambda p: jl.Normal(p["s"], 1 + p["s"]), {"s": jl.Parameter(1.0, 0.0)}, poi="s"
    )
    assert_allclose(jl.fisher(model, 1.0, mu=1.0).matrix, [[3 / 4]])
