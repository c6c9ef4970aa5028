import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl
from tests.support import on_off
from tests.support.files import load_point
from tests.support.workspaces import modifier, sample, signal, workspace

GAUSSIAN = jl.models.gaussian(1.0)
BANDS = np.arange(-2, 3)


@pytest.mark.parametrize("statistic", ["qtilde", "q"])
@pytest.mark.parametrize("sigma", ["asimov", "fisher"])
@pytest.mark.parametrize(
    ("x", "classical", "constrained", "cls"),
    [(-3, -1.35515, 0.64485, 0.81717), (-1, 0.64485, 0.64485, 1.41199), (0, 1.64485, 1.64485, 1.95996),
     (2, 3.64485, 3.64485, 3.65598)],
)  # fmt: skip
def test_gaussian_limits(x, classical, constrained, cls, sigma, statistic):
    options = {"statistic": statistic, "calculator": jl.Asymptotic(sigma=sigma)}
    results = [
        jl.upper_limit(GAUSSIAN, x, method=m, **options) for m in (jl.CLsb(), jl.PowerConstrained(), jl.CLs())
    ]
    assert_allclose([r.observed for r in results], [classical, constrained, cls], atol=5e-6, rtol=0)
    assert [bool(r.empty) for r in results] == [x == -3, False, False]
    assert_allclose(results[0].expected, BANDS + stats.norm.isf(0.05), rtol=1e-8)
    assert_allclose(results[2].expected, BANDS + stats.norm.isf(0.05 * stats.norm.cdf(BANDS)), rtol=1e-8)


@given(st.floats(-40, 40), st.floats(0.6, 0.9999), st.integers(-9, 9))
def test_a_gaussian_cls_limit_has_its_closed_form_in_any_units(x, cl, power):
    sigma = 10.0**power
    expected = optimize.brentq(
        lambda s: stats.norm.logcdf(x - s) - stats.norm.logcdf(x) - np.log(1 - cl), 0, 99
    )
    assert_allclose(
        jl.upper_limit(jl.models.gaussian(sigma), x * sigma, cl).observed / sigma, expected, rtol=1e-7
    )


def test_a_tiny_cls_keeps_its_digits():
    result = jl.hypotest(GAUSSIAN, -3.0, mu=12.0)
    assert_allclose([result.clsb, result.clb], stats.norm.cdf([-15, -3]), rtol=1e-8)
    assert_allclose(result.cls, stats.norm.cdf(-15) / stats.norm.cdf(-3), rtol=1e-8)


def test_no_signal_is_never_excluded_by_cls():
    result = jl.hypotest(GAUSSIAN, -1.0, mu=0.0)
    assert_allclose([result.cls, *result.expected], 1)


def test_a_two_sided_statistic_counts_an_excess():
    assert_allclose(jl.hypotest(GAUSSIAN, 3.0, statistic="t").clsb, 2 * stats.norm.sf(2))
    assert_allclose(jl.hypotest(GAUSSIAN, 3.0, statistic="ttilde").clsb, stats.norm.sf([2, 2.5]).sum())


@given(st.integers(0, 300), st.integers(1, 300), st.sampled_from([0.2, 1.0, 5.0]))
def test_an_on_off_limit_is_where_the_closed_form_cls_is_alpha(n, m, tau):
    s = float(jl.upper_limit(jl.models.on_off(tau), {"n": n, "m": m}, calculator=jl.Asymptotic()).observed)
    b = (n + m) / (1 + tau)
    q, asimov = on_off.qtilde(n, m, s, tau), on_off.qtilde(b, tau * b, s, tau)
    r = np.sqrt(q) if q <= asimov else (q + asimov) / (2 * np.sqrt(asimov))
    assert_allclose(stats.norm.logsf(r) - stats.norm.logsf(r - np.sqrt(asimov)), np.log(0.05), rtol=1e-6)


def test_wald_bands_come_from_the_fisher_matrix():
    result = jl.upper_limit(
        jl.models.on_off(1.0), {"n": 60, "m": 40}, calculator=jl.Asymptotic(sigma="fisher")
    )
    assert_allclose(result.expected.median, 10 * stats.norm.isf(0.025), rtol=1e-8)


@pytest.mark.slow
def test_prefit_bands_do_not_depend_on_the_data():
    model, blind = jl.models.binned(5.0, 50.0), jl.Asymptotic(nuisance="prefit")
    data = {"n": 80, "m": 30}
    result = jl.upper_limit(model, data, calculator=blind)
    assert_allclose(result.expected, jl.upper_limit(model, {"n": 50, "m": 50}).expected, rtol=1e-8)
    assert_allclose(result.observed, jl.upper_limit(model, data).observed, rtol=1e-8)


def test_on_off_significance():
    result = jl.significance(jl.models.on_off(1.0), {"n": 20, "m": 10})
    assert_allclose(result.z, 1.843361, atol=5e-7, rtol=0)
    assert_allclose(result.p_value, stats.norm.sf(result.z))


@pytest.mark.parametrize(
    ("s", "b", "error", "z"),
    [(10, 10, 0, 2.779548), (2, 0.5, 0, 2.011763), (5, 10, 2, 1.217145), (6, 9, 3, 1.231271)],
)
def test_asimov_significance(s, b, error, z):
    tau = b / error**2 if error else None
    model, data = (
        (jl.models.binned(s, b, tau), {"n": s + b, "m": tau * b})
        if error
        else (jl.models.counting(b, s), s + b)
    )
    result = jl.significance(model, data, calculator=jl.Asymptotic())
    assert_allclose([result.z, result.expected_z], z, atol=5e-7, rtol=0)


@pytest.mark.parametrize(
    ("analysis", "name", "z"),
    [("1Lbb", "C1N2_Wh_hbb_700_400", 1.242749), ("eRJR", "ERJR_300p0_100p0", 0.899733)],
)
@pytest.mark.slow
def test_published_significance(analysis, name, z):
    assert_allclose(jl.significance(*load_point(analysis, name)).z, z, atol=5e-7, rtol=0)


def test_a_deficit_has_no_significance_and_an_impossible_count_an_infinite_one():
    assert jl.significance(jl.models.counting(9.0), 3, calculator=jl.Asymptotic()).z == 0
    assert jl.significance(jl.models.counting(0.0), 3, calculator=jl.Asymptotic()).z == np.inf


@pytest.mark.parametrize("tau", [10.0, 1e8])
@pytest.mark.slow
def test_a_start_without_background_does_not_make_an_event_impossible(tau):
    def counts(p):
        return {"n": jl.Poisson(p["s"] + p["b"]), "m": jl.Poisson(tau * p["b"])}

    parameters = {"s": jl.Parameter(1.0, lower=0.0), "b": jl.Parameter(0.0, lower=0.0)}
    by_hand = jl.Model.from_distributions(counts, parameters, poi="s"), {"n": 1, "m": 0}
    free = modifier("b", "normfactor")
    regions = {
        "SR": ([1.0], signal([1.0]), sample("B", [1.0], free)),
        "CR": ([0.0], sample("B", [tau], free)),
    }
    loaded = jl.histfactory.load(workspace([{"name": "b", "inits": [0.0]}], **regions))
    for model, data in (by_hand, loaded):
        assert_allclose(
            jl.significance(model, data, calculator=jl.Asymptotic()).z, np.sqrt(2 * np.log1p(tau)), rtol=1e-8
        )


def test_few_events_warn_and_name_the_calculator():
    with pytest.warns(jl.ReliabilityWarning, match=r"jl\.Exact"):
        assert_allclose(
            jl.upper_limit(jl.models.counting(0.0), 0, calculator=jl.Asymptotic()).observed,
            1.92073,
            atol=5e-6,
        )
    assert not jl.upper_limit(jl.models.counting(50.0), 50).warnings


def test_a_full_control_region_does_not_hide_an_empty_signal_region():
    result = jl.upper_limit(
        jl.models.counting([0.5, 1e4], signal=[1.0, 0.01]), [0, 1e4], calculator=jl.Asymptotic()
    )
    assert "Too few events" in result.warnings[0]


def test_a_wrong_expectation_is_an_error_unless_the_formulae_are_asked_for():
    parameters = {"s": jl.Parameter(1.0, 0.0)}
    model = jl.Model(
        lambda p, x: -0.5 * (x - p["s"]) ** 2, parameters, poi="s", expected=lambda p: p["s"] + 1
    )
    with pytest.raises(jl.ComputationError, match="expected data"):
        jl.upper_limit(model, 0.0)
    with pytest.warns(jl.ReliabilityWarning, match="Asimov"):
        jl.upper_limit(model, 0.0, calculator=jl.Asymptotic())
