"""Impacts from refits, and the breakdown of an error."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl

NAMES = ("jet_a", "jet_b", "lumi")
# Three measurements of mu and a free offset, with a column for each systematic.
DESIGN = np.array([[1.0, 0.0], [2.0, 1.0], [0.5, 1.0]])
EFFECTS = np.array([[0.5, -0.3, 0.2], [0.1, 0.8, 0.4], [0.9, 0.0, -0.6]])
SIGMA, SEEN = np.array([0.4, 0.7, 0.5]), np.array([3.0, 7.5, 2.0])


def linear():
    def measurements(p):
        shifts = sum(EFFECTS[:, i] * p[name] for i, name in enumerate(NAMES))
        return jl.Normal(DESIGN[:, 0] * p["mu"] + DESIGN[:, 1] * p["offset"] + shifts, SIGMA)

    parameters = {name: jl.Parameter(0.0, prior=jl.Normal(0.0, 1.0)) for name in NAMES}
    parameters |= {"mu": jl.Parameter(1.0), "offset": jl.Parameter(0.0)}
    return jl.Model.from_distributions(measurements, parameters, "mu")


def least_squares_variance(*free):
    """Of mu, by generalised least squares, with these systematics in the covariance of the data."""
    covariance = np.diag(SIGMA**2) + EFFECTS[:, free] @ EFFECTS[:, free].T
    return np.linalg.inv(DESIGN.T @ np.linalg.solve(covariance, DESIGN))[0, 0]


def test_the_breakdown_of_a_linear_model_is_that_of_least_squares():
    result = jl.breakdown(linear(), SEEN, {"jets": "jet_*", "luminosity": ["lumi"]})
    total, bare = least_squares_variance(0, 1, 2), least_squares_variance()
    groups = total - np.array([least_squares_variance(2), least_squares_variance(0, 1)])
    assert result.names == ("jets", "luminosity")
    pairs = (
        (result.total, total),
        (result.statistical, bare),
        (result.systematic, total - bare),
        (result, groups),
    )
    for found, variance in pairs:
        assert_allclose([found.error, found.up, found.down], [np.sqrt(variance)] * 3, rtol=1e-6)
    assert rf"total & $+{total**0.5:.2f}$ & $-{total**0.5:.2f}$ \\" in result.to_latex()
    assert jl.breakdown(linear(), SEEN).names == (*NAMES, "offset")


def test_a_group_must_hold_a_nuisance_parameter():
    for groups, message in (
        ("jets_*", "no parameter"),
        (["mu"], "no free nuisance"),
        ({"a": 3}, "takes names"),
    ):
        with pytest.raises(jl.InputError, match=message):
            jl.breakdown(linear(), SEEN, groups)


def test_refits_of_a_linear_model_are_its_linear_impacts():
    result = jl.impacts(linear(), SEEN, method="refit")
    assert_allclose([result.up, -result.down], [result.impact] * 2, rtol=1e-6)
    assert_allclose([result.prefit_up, -result.prefit_down], [result.prefit_impact] * 2, rtol=1e-6)
    assert np.isnan(result.prefit_up).tolist() == [False, False, False, True]
    assert_allclose(result.pull[:3], jl.pulls(linear(), SEEN).pull)
    assert not result.warnings


def efficient(error=0.2):
    """One count of mean 10 · mu · efficiency."""
    efficiency = jl.Parameter(1.0, 0.0, prior=jl.Normal(1.0, error))
    parameters = {"mu": jl.Parameter(1.0, 0.0), "efficiency": efficiency}
    return jl.Model.from_distributions(lambda p: jl.Poisson(10 * p["mu"] * p["efficiency"]), parameters, "mu")


def test_refits_show_both_sides():
    result = jl.impacts(efficient(), 30, method="refit")
    assert_allclose([result.up[0], result.down[0]], [3 / 1.2 - 3, 3 / 0.8 - 3], rtol=1e-7)


def test_a_refit_that_has_no_likelihood_is_nan_and_says_so():
    result = jl.impacts(efficient(1.5), 30, method="refit")
    assert_allclose([result.up[0], result.down[0]], [3 / 2.5 - 3, np.nan], rtol=1e-7)
    assert "those impacts are NaN" in result.warnings[0]


def test_a_signal_on_its_bound_warns():
    model, data = jl.models.on_off(tau=1.0), {"n": 12, "m": 16}
    assert "on or near its bound" in jl.impacts(model, data, method="refit").warnings[0]
    result = jl.breakdown(model, data)
    assert np.isnan(result.total.down)
    assert "on or near its bound" in result.warnings[0]


@pytest.mark.slow
def test_refits_can_be_transformed():
    def up(count):
        return jl.impacts(efficient(), count, method="refit").up[0]

    assert_allclose(jax.jit(jax.value_and_grad(up))(30.0), [-0.5, -1 / 60], rtol=1e-6)


@pytest.mark.slow
def test_refits_of_the_limit_hold_the_parameter():
    result, known = jl.impacts(efficient(), 30, on="limit", method="refit"), efficient().fix("efficiency")
    limit = jl.upper_limit(known, 30, calculator=jl.Asymptotic()).observed
    assert_allclose([result.up[0], result.down[0]], limit / np.array([1.2, 0.8]) - result.value, rtol=1e-5)
