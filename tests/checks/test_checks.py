import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from tests.support.calculus import compilations
from tests.support.files import load_case
from tests.support.workspaces import modifier, sample, signal, workspace


def shifted_measurement(centre=5.0):
    """x ~ N(s + 2·shift, 3), with shift = centre ± 0.5: all is linear."""
    parameters = {"s": jl.Parameter(1.0, 0.0), "shift": jl.Parameter(0.0, prior=jl.Normal(centre, 0.5))}
    return jl.Model.from_distributions(lambda p: jl.Normal(p["s"] + 2 * p["shift"], 3.0), parameters, poi="s")


def test_the_pull_of_a_prior():
    result = jl.pulls(shifted_measurement(), 0.0)
    assert result.names == ("shift",)
    assert_allclose([result.pull[0], result.constraint[0]], [-1, 1], rtol=1e-6)


def test_pulls_of_a_workspace_are_measured_from_its_auxiliary_data():
    norm, shape = modifier("norm", "normsys", {"hi": 1.1, "lo": 0.9}), modifier("shape", "shapesys", [5.0])
    model, data = jl.histfactory.load(workspace(SR=([30.0], signal([5.0]), sample("b", [50.0], norm, shape))))
    data = data | {"auxiliary": np.array([0.7, 121.0])}
    result, best = jl.pulls(model, data), jl.fit(model, data)
    assert result.names == ("norm", "shape[0]")
    assert_allclose(
        result.pull, [best.params["norm"] - 0.7, (best.params["shape"][0] - 1.21) / 0.11], rtol=1e-6
    )
    assert_allclose(result.constraint, [best.errors["norm"], best.errors["shape"][0] / 0.11], rtol=1e-6)


def test_correlations():
    assert_allclose(
        jl.fit(jl.models.on_off(1.0), {"n": 9, "m": 16 / 9}).correlation[0, 1], -4 / 97**0.5, rtol=1e-6
    )


def test_the_impact_on_the_best_fit_of_a_linear_model_is_exact():
    result = jl.impacts(shifted_measurement(), 20.0)
    assert_allclose([result.value, result.impact[0], result.prefit_impact[0]], [10, -1, -1], rtol=1e-6)


@pytest.mark.slow
def test_the_impact_on_the_limit_is_that_of_moving_the_constraint():
    norm = modifier("norm", "normsys", {"hi": 1.2, "lo": 0.85})
    model, data = jl.histfactory.load(
        workspace(SR=([55.0, 90.0], signal([9.0, 1.0]), sample("b", [50.0, 99.0], norm)))
    )
    result, error = jl.impacts(model, data, on="limit"), jl.fit(model, data).errors["norm"]
    down, up = (jl.upper_limit(model, data | {"auxiliary": [shift]}).observed for shift in (-0.01, 0.01))
    assert_allclose(
        [result.value, result.impact[0]], [(up + down) / 2, (up - down) / 0.02 / error], rtol=1e-4
    )


def test_goodness_of_counts_is_the_g_test():
    counts, shape = np.array([18.0, 0.0, 35.0, 47.0, 0.0]), np.array([2.0, 0.1, 4.0, 3.9, 0.0])
    model = jl.Model.from_distributions(lambda p: jl.Poisson(p["n"] * shape), {"n": jl.Parameter(1.0, 0.0)})
    result, fitted = jl.goodness_of_fit(model, counts, calculator=jl.Asymptotic()), 10 * shape
    deviance = 2 * np.sum(stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, fitted))
    assert_allclose([result.deviance, result.dof, result.p_value], [deviance, 3, stats.chi2.sf(deviance, 3)])
    assert_allclose(result.fitted, fitted)
    assert "fewer than five" in result.warnings[0]


def test_constraints_and_priors_count_as_data():
    result = jl.goodness_of_fit(shifted_measurement(), 0.0)
    assert_allclose([result.deviance, result.dof], [10, 1])
    model, data = load_case("two-bins")
    result, everything = jl.goodness_of_fit(model, data), np.append(data["counts"], data["auxiliary"])
    saturated = np.sum(
        everything * np.log(everything) - everything - jax.scipy.special.gammaln(everything + 1)
    )
    assert_allclose(result.deviance, jl.fit(model, data).twice_nll + 2 * saturated, rtol=1e-7)
    assert (int(result.dof), len(result.names)) == (2, 2)


def test_what_has_no_saturated_model_is_refused():
    skewed = jl.Model.from_distributions(
        lambda p: jl.SplitNormal(p["m"] + np.zeros(2), 1.0, 3.0), {"m": jl.Parameter(0.0)}
    )
    for model, data in ((skewed, [-3.0, 3.0]), (jl.models.mass_peak(), [5400.0])):
        with pytest.raises(jl.InputError, match="saturated model"):
            jl.goodness_of_fit(model, data)
    result = jl.goodness_of_fit(jl.models.on_off(1.0), {"n": 9, "m": 2})
    assert np.isnan(result.p_value)
    assert "no p-value" in result.warnings[0]


@pytest.mark.slow
def test_checks_can_be_transformed():
    def numbers(x):
        model = shifted_measurement()
        return jl.pulls(model, x).pull, jl.impacts(model, x).impact, jl.goodness_of_fit(model, x).deviance

    for batched, alone in zip(jax.jit(jax.vmap(numbers))(np.array([20.0, 0.0])), numbers(0.0), strict=True):
        assert_allclose(batched[1], alone)


def test_checks_compile_nothing_again():
    model, data = load_case("two-bins")
    jl.fit(model, data), jl.goodness_of_fit(model, data)
    with compilations() as seen:
        jl.pulls(model, data), jl.impacts(model, data), jl.goodness_of_fit(model, data)
    assert not seen
