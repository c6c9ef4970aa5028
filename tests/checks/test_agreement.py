"""The goodness of fit from toys, and the compatibility of channels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import xlogy

import jaxlimits as jl


def deviance(counts, means):
    return 2 * np.sum(xlogy(counts, counts) - xlogy(counts, means) + means - counts, axis=-1)


@pytest.mark.slow
def test_toys_give_the_exact_p_value_of_sparse_counts():
    shape, counts = np.array([0.1, 0.3, 0.6]), np.array([2.0, 0.0, 1.0])
    model = jl.Model.from_distributions(lambda p: jl.Poisson(p["n"] * shape), {"n": jl.Parameter(1.0, 0.0)})
    outcomes = np.indices((16, 16, 16)).reshape(3, -1).T
    each, observed = deviance(outcomes, outcomes.sum(1, keepdims=True) * shape), deviance(counts, 3 * shape)
    exact = stats.poisson.pmf(outcomes, 3 * shape).prod(axis=1)[each >= observed - 1e-9].sum()
    result = jl.goodness_of_fit(model, counts, calculator=jl.Toys(40_000))
    assert abs(result.p_value - exact) < 3 * result.p_value_error < abs(stats.chi2.sf(observed, 2) - exact)
    assert not result.warnings
    result = jl.goodness_of_fit(model, [30.0, 0.0, 0.0], calculator=jl.Toys(40_000))
    assert (bool(result.is_bound), float(result.p_value)) == (True, 3 / 40_000)


@pytest.mark.study
@pytest.mark.parametrize("kind", ["prior", "constraint"])
def test_with_many_events_toys_follow_chi2(kind):
    nominal, step = np.array([4e3, 5e3, 6e3]), np.array([100.0, 0.0, -150.0])
    if kind == "prior":
        parameters = {"k": jl.Parameter(1.0), "a": jl.Parameter(0.0, prior=jl.Normal(0.0, 1.0))}
        model = jl.Model.from_distributions(
            lambda p: jl.Poisson(p["k"] * (nominal + p["a"] * step)), parameters
        )
        data = nominal + step
    else:
        shifts = {"a": (nominal + step, None)}
        model, data = jl.Workspace({"signal": nominal}, nominal + step, systematics=shifts).model()
    result = jl.goodness_of_fit(model, data, calculator=jl.Toys(2000))
    assert stats.kstest(result.toys, stats.chi2(2).cdf).pvalue > 0.01


def test_only_plain_toys_are_taken():
    for calculator in (jl.Exact(), jl.Toys(importance=True)):
        with pytest.raises(jl.InputError, match="without importance"):
            jl.goodness_of_fit(jl.models.on_off(), {"n": 3, "m": 2}, calculator=calculator)


def channels():
    samples = {name: {"signal": [50.0], "top": [200.0]} for name in ("ee", "mm_a", "mm_b")}
    return jl.Workspace(
        samples | {"CR": {"top": [9.0]}}, {"ee": [290], "mm_a": [190], "mm_b": [240], "CR": [8]}
    )


@pytest.mark.slow
def test_the_compatibility_of_counts_is_the_g_test():
    result, counts = jl.compatibility(*channels().split_poi().model()), np.array([290.0, 190.0, 240.0])
    statistic = deviance(counts, np.full(3, 240.0))
    assert (result.names, int(result.dof)) == (("mu_ee", "mu_mm_a", "mu_mm_b"), 2)
    assert_allclose([result.statistic, result.p_value], [statistic, stats.chi2.sf(statistic, 2)], rtol=1e-7)
    assert_allclose([*result.value, result.common], [1.8, -0.2, 0.8, 0.8], rtol=1e-6)
    for edge in (result.lower, result.upper):
        assert_allclose(deviance(counts[:, None], 200 + 50 * np.asarray(edge)[:, None]), 1, rtol=1e-5)


def test_groups_of_channels_get_a_signal_strength_each():
    assert channels().split_poi({"muons": "mm_*"}).poi == ("mu_muons", "mu")
    assert channels().split_poi(["ee", "mm*"]).poi == ("mu_ee", "mu_mm*")
    for groups, message in (
        (["mm*", "*a"], "in two groups"),
        ("CR", "acts on no channel"),
        ("*", "nothing to split"),
    ):
        with pytest.raises(jl.InputError, match=message):
            channels().split_poi(groups)
    with pytest.raises(jl.InputError, match="split_poi"):
        jl.compatibility(jl.models.gaussian(1.0), 0.0)


@pytest.mark.slow
def test_the_compatibility_of_few_events_takes_the_formulae_only_if_asked():
    samples = {name: {"signal": [2.0], "top": [1.0]} for name in ("ee", "mm")}
    model, data = jl.Workspace(samples, {"ee": [4], "mm": [2]}).split_poi().model()
    with pytest.raises(jl.ComputationError, match=r"too few events.*jl.Asymptotic"):
        jl.compatibility(model, data)
    result = jl.compatibility(model, data, calculator=jl.Asymptotic())
    assert_allclose(result.statistic, deviance(np.array([4.0, 2.0]), np.full(2, 3.0)), rtol=1e-6)
