"""A call that names no calculator is right with few events too, or fails."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl
from jaxlimits.cli import main
from tests.support.files import load_point, load_sbottom, published
from tests.support.workspaces import modifier, sample, signal, workspace

SIGNAL = {"s": jl.Parameter(1.0, lower=0.0)}
ASYMPTOTIC = {"calculator": jl.Asymptotic()}


def exact_limit(count, background):
    def cls(s):
        return stats.poisson.cdf(count, s + background) / stats.poisson.cdf(count, background)

    return optimize.brentq(lambda s: cls(s) - 0.05, 0, 200)


def hidden_count(background, **more):
    """No `jl.Poisson` shows its rate."""
    functions = {
        "expected": lambda p: p["s"] + background,
        "sample": lambda key, p: jax.random.poisson(key, p["s"] + background).astype(float),
    }
    chosen = {name: function for name, function in functions.items() if more.get(name)}
    return jl.Model(lambda p, n: xlogy(n, p["s"] + background) - p["s"] - background, SIGNAL, "s", **chosen)


@pytest.mark.parametrize(("count", "background"), [(0, 0.01), (3, 3.0), (2, 7.5), (4, 14.0)])
def test_few_events_get_the_exact_limit_with_that_of_the_formulae_beside_it(count, background):
    model = jl.models.counting(background)
    limit = jl.upper_limit(model, count)
    assert_allclose(limit.observed, exact_limit(count, background), rtol=1e-6)
    with pytest.warns(jl.ReliabilityWarning, match="Too few events"):
        assert limit.asymptotic.observed == jl.upper_limit(model, count, **ASYMPTOTIC).observed
    assert not limit.warnings and f"{limit.asymptotic.observed:.6g}" in limit.notes[0]
    assert "too few events" in repr(limit)
    assert limit.to_dict()["asymptotic"]["observed"] == limit.asymptotic.observed


def test_many_events_get_the_formulae():
    model = jl.models.counting(100.0)
    for call in (jl.upper_limit, jl.hypotest, jl.significance, jl.interval):
        assert call(model, 110).to_dict() == call(model, 110, **ASYMPTOTIC).to_dict()
        assert call(model, 110).asymptotic is None


@pytest.mark.parametrize("background", [8.0, 9.0, 10.0, 14.0, 30.0])
def test_the_default_is_never_far_from_the_exact_result(background):
    model = jl.models.counting(background)
    for count in np.unique(np.linspace(0, background + 4 * np.sqrt(background), 9).round()):
        assert jl.upper_limit(model, count).observed > 0.92 * exact_limit(count, background)
        exact = max(stats.norm.isf(stats.poisson.sf(count - 1, background)), 0.0)
        assert jl.significance(model, count).z < exact + 0.2


def test_an_interval_of_few_events_is_feldman_and_cousins_unless_wilks_is_named():
    """Their table IV."""
    model = jl.models.counting(3.0)
    found = jl.interval(model, 6, 0.9)
    assert_allclose([found.lower, found.upper], [0.15, 8.47], atol=0.006)
    with pytest.warns(jl.ReliabilityWarning, match="Too few events"):
        assert jl.interval(model, 6, 0.9, method=jl.Wilks()).upper == found.asymptotic.upper


def test_an_empty_control_region_counts_as_few_events():
    found = jl.significance(jl.models.on_off(0.1), {"n": 25, "m": 0})
    assert_allclose([found.z, found.asymptotic.z], [1.81, 2.18], atol=0.006)


def test_so_does_a_poisson_constraint_of_few_events():
    def warnings(error):
        background = sample("b", [100.0], modifier("control", "shapesys", [error]))
        model, data = jl.load(workspace(SR=([130.0], signal([10.0]), background)))
        return jl.significance(model, data, **ASYMPTOTIC).warnings

    with pytest.warns(jl.ReliabilityWarning, match="Too few events"):
        assert warnings(70.0) and not warnings(10.0)


def test_so_do_few_unbinned_events_under_a_peak():
    def warnings(background):
        def spectrum(p):
            window = 100.0, 160.0
            return p["s"] * jl.shapes.Gaussian(125.0, 1.0, window) + background * jl.shapes.Exponential(
                -0.02, window
            )

        events = np.random.default_rng(0).uniform(100, 160, 40)
        return jl.upper_limit(
            jl.Model.from_distributions(spectrum, SIGNAL, "s"), events, **ASYMPTOTIC
        ).warnings

    with pytest.warns(jl.ReliabilityWarning, match="Too few events"):
        assert warnings(40.0) and not warnings(1000.0)


def test_a_hidden_rate_is_judged_by_the_expected_data():
    limit = jl.upper_limit(hidden_count(0.5, expected=True, sample=True), 0.0)
    assert "toys to 2%" in limit.calculator
    assert abs(limit.observed - exact_limit(0, 0.5)) < 3 * limit.observed_error < 0.2
    assert jl.upper_limit(hidden_count(30.0, expected=True), 30.0).asymptotic is None


def test_without_a_sum_or_toys_few_events_are_an_error():
    with pytest.raises(jl.ComputationError, match=r"too few events.*sample=.*jl.Asymptotic\(\)"):
        jl.upper_limit(hidden_count(0.5, expected=True), 0.0)


def test_without_expected_data_the_profile_must_be_near_a_parabola():
    for call in (jl.upper_limit, jl.interval):
        with pytest.raises(jl.ComputationError, match="expected="):
            call(hidden_count(3.0), 4.0)
    assert_allclose(jl.upper_limit(hidden_count(400.0), 410.0).observed, exact_limit(410, 400.0), rtol=0.03)


def test_a_root_spoils_the_hessian_for_the_formulae_too():
    def logpdf(p, n):
        rate = (
            p["s"] * np.array([30.0, 20, 10])
            - jnp.sqrt(p["s"]) * np.array([45.0, 22, 5])
            + np.array([120, 60, 30])
        )
        return jnp.sum(n * jnp.log(rate) - rate)

    with pytest.raises(jl.ComputationError, match=r"far from a parabola.*expected="):
        jl.upper_limit(jl.Model(logpdf, SIGNAL, "s"), np.array([118.0, 59, 30]), **ASYMPTOTIC)


def test_a_gradient_of_few_events_names_both_ways_out():
    with pytest.raises(jl.ComputationError, match=r"jl.Toys.*jl.Asymptotic\(\)"):
        jax.grad(lambda b: jl.hypotest(jl.models.counting(b), 3.0).cls)(3.0)


@pytest.mark.slow
def test_under_vmap_only_the_members_with_few_events_fail():
    def test(background):
        return jl.hypotest(jl.models.counting(background), background, 5.0)

    found = jax.jit(jax.vmap(test))(np.array([3.0, 50.0]))
    assert found.status.tolist() == [jl.Status.FEW_EVENTS, jl.Status.OK]
    assert_allclose(found.cls, [np.nan, test(50.0).cls], rtol=1e-8)


def test_a_scan_chooses_for_each_point():
    table = jl.scan(lambda b: (jl.models.counting(b), b), [3.0, 100.0]).table()
    assert list(table["calculator"]) == ["exact", "asymptotic"]
    assert_allclose(table["limit"][0], exact_limit(3, 3.0), rtol=1e-6)


def test_the_command_tells_first_what_the_formulae_give(tmp_path, capsys):
    path = tmp_path / "few.json"
    path.write_text(json.dumps(workspace(SR=([3.0], signal([1.0]), sample("b", [3.0])))))
    main(["limit", str(path), "--json"])
    printed = capsys.readouterr()
    found = json.loads(printed.out)
    assert_allclose(found["observed"], exact_limit(3, 3.0), rtol=1e-6)
    assert printed.err.count(f"They give a limit of {found['asymptotic']['observed']:.6g}") == 1


def test_the_maximum_in_a_signal_map_holds_for_each_signal_but_not_in_its_limit():
    card = published("cms-datacards/counting/datacard-5-multi-signal.txt")
    model, data = jl.load(card, signal_map={".*/ggH": "r_ggH[0.1,0,0.2]", ".*/qqH": "r_qqH[0.1,0,0.2]"})
    free, _ = jl.load(card, signal_map={".*/ggH": "r_ggH", ".*/qqH": "r_qqH[0.1,0,0.2]"})
    with pytest.warns(jl.ReliabilityWarning, match="upper bound 0.2"):
        for name in model.poi:
            assert jl.fit(model, data).params[name] <= 0.2
            assert jl.interval(model, data, 0.95, method=jl.Wilks(), parameter=name).upper == 0.2
        limits = [jl.upper_limit(own.with_poi("r_ggH"), data, **ASYMPTOTIC).observed for own in (model, free)]
    assert limits[0] > 0.2
    assert_allclose(*limits, rtol=1e-6)


@pytest.mark.slow
def test_sbottom_gets_toys():
    limit = jl.upper_limit(*load_sbottom())
    assert abs(limit.observed - 2.38) < 3 * limit.observed_error < 0.06 * 2.38
    assert_allclose(limit.asymptotic.observed, 2.01, atol=0.005)


@pytest.mark.slow
def test_a_search_with_enough_events_keeps_the_formulae():
    model, data = load_point("1Lbb", "C1N2_Wh_hbb_700_400")
    assert jl.upper_limit(model, data).asymptotic is None and jl.hypotest(model, data).asymptotic is None


def test_expected_data_that_do_not_suit_the_likelihood_give_way_to_toys():
    model = jl.Model(
        lambda p, x: -0.5 * (x - p["s"]) ** 2,
        {"s": jl.Parameter(1.0, lower=0.0)},
        "s",
        expected=lambda p: p["s"] + 0.5,
        sample=lambda key, p: p["s"] + jax.random.normal(key),
    )
    limit = jl.upper_limit(model, 0.0)
    assert abs(limit.observed - 1.96) < 3 * limit.observed_error < 0.12
