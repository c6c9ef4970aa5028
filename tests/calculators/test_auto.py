"""The choice between the formulae, a sum and toys."""

import warnings

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl

AUTO = jl.Auto(jl.Toys(1000, 3))
CHOSEN = ", chosen automatically"
MANY, FEW = (jl.models.counting(100.0), 100), (jl.models.counting(3.0), 2)


def with_systematic():
    """Few events, and a datum that is no count."""
    parameters = {"s": jl.Parameter(1.0, lower=0.0), "b": jl.Parameter(2.0, lower=0.0)}
    model = jl.Model.from_distributions(
        lambda p: {"n": jl.Poisson(p["s"] + p["b"]), "y": jl.Normal(p["b"], 0.4)}, parameters, poi="s"
    )
    return model, {"n": 2, "y": 2.0}


def assert_same(chosen, explicit):
    found, wanted = chosen.to_dict(), explicit.to_dict()
    for name in {"calculator", "source"} & wanted.keys():
        wanted[name] += CHOSEN
    for name in ("asymptotic", "notes"):
        found.pop(name, None)
    np.testing.assert_equal(found, wanted)


def test_many_events_get_the_formulae():
    assert_same(jl.upper_limit(*MANY, calculator=AUTO), jl.upper_limit(*MANY))


def test_a_few_counts_get_the_sum_and_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", jl.ReliabilityWarning)
        test = jl.hypotest(*FEW, 4.0, calculator=AUTO)
    assert test.calculator == "exact" + CHOSEN
    assert_allclose(test.cls, stats.poisson.cdf(2, 7) / stats.poisson.cdf(2, 3))


@pytest.mark.slow
def test_few_events_that_cannot_be_summed_get_toys():
    assert_same(*(jl.hypotest(*with_systematic(), 2.0, calculator=c) for c in (AUTO, AUTO.toys)))


@pytest.mark.slow
def test_a_small_p_value_gets_importance_sampling():
    model, data = with_systematic()
    result = jl.significance(model, data | {"n": 14}, calculator=AUTO)
    assert result.calculator == "1000 toys, importance sampling" + CHOSEN
    assert not result.is_bound
    assert 4 < result.z < 5.5


@pytest.mark.slow
def test_too_many_outcomes_get_toys():
    model, data = jl.Workspace({"signal": [0.5] * 6, "top": [0.4] * 6}, [1, 0, 0, 1, 0, 2]).model()
    assert jl.hypotest(model, data, calculator=AUTO).calculator == "1000 toys" + CHOSEN


def test_a_statistic_without_formulae_gets_a_sum():
    assert jl.hypotest(*MANY, 20.0, statistic="lep", calculator=AUTO).calculator == "exact" + CHOSEN


@pytest.mark.slow
def test_a_model_that_cannot_be_drawn_is_refused():
    model = jl.Model(
        lambda p, d: jl.Poisson(p["s"] + 1).log_prob(d["n"]) - 0.5 * (d["y"] - p["s"]) ** 2 / 100,
        {"s": jl.Parameter(1.0, lower=0.0)},
        poi="s",
        expected=lambda p: {"n": p["s"] + 1, "y": p["s"]},
    )
    with pytest.raises(jl.ComputationError, match="toys need a model with sample="):
        jl.hypotest(model, {"n": 1, "y": 0.0}, 3.0, calculator=AUTO)


@pytest.mark.slow
def test_wilks_becomes_feldman_cousins_with_few_events():
    few, many = (jl.interval(*case, 0.9, calculator=AUTO) for case in (FEW, MANY))
    assert (few.method, many.method) == ("FeldmanCousins", "Wilks")
    # Table IV of Feldman and Cousins.
    assert_allclose([few.lower, few.upper], [0, 3.04], atol=0.01)


CALLS = {
    "significance": lambda m, d, c: jl.significance(m, d, calculator=c),
    "power": lambda m, d, c: jl.power(m, d, [2.0, 6.0], calculator=c),
    "coverage": lambda m, d, c: jl.coverage(m, d, [2.0, 6.0], calculator=c),
    "densities": lambda m, d, c: jl.densities(m, d, [0.0, 2.0], calculator=c),
    "belt": lambda m, d, c: jl.belt(m, d, [1.0, 2.0], calculator=c),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_every_call_on_few_counts_gives_what_the_sum_gives(name):
    assert_same(*(CALLS[name](*FEW, calculator) for calculator in (AUTO, jl.Exact())))


@pytest.mark.slow
def test_a_bayesian_result_is_as_by_default():
    results = [jl.posterior(*FEW, [1.0], calculator=c).to_dict() for c in (AUTO, None)]
    assert results[0] == results[1]


@pytest.mark.slow
def test_the_goodness_of_fit_takes_toys_for_sparse_bins():
    sparse, full = (jl.goodness_of_fit(m, n - 2, calculator=AUTO) for m, n in (FEW, MANY))
    assert (len(sparse.toys), full.toys) == (1000, None)


@pytest.mark.slow
def test_a_region_and_a_point_are_judged_at_the_best_fit():
    model, grid = jl.models.on_off(1.0), {"s": [1.0, 4.0], "b": [1.0, 3.0]}
    for data, method, name in [
        ({"n": 3, "m": 1}, "FeldmanCousins", "exact"),
        ({"n": 50, "m": 20}, "Wilks", "asy"),
    ]:
        region = jl.region(model, data, grid=grid, calculator=AUTO)
        test = jl.hypotest(model, data, {"s": 4.0, "b": 3.0}, statistic="t", calculator=AUTO)
        assert region.method == method
        assert region.calculator.startswith(name)
        assert test.calculator.startswith(name)
        assert_allclose(region.p_value[1, 1], test.clsb, rtol=1e-4)


def test_a_scan_chooses_for_each_point_and_resumes(tmp_path):
    def scan():
        family = lambda b: (jl.models.counting(b), b)  # noqa: E731
        return jl.scan(family, [3.0, 100.0], mu=4.0, calculator=AUTO, output=tmp_path / "scan.jsonl")

    result = scan()
    assert list(result.table()["calculator"]) == ["exact", "asymptotic"]
    assert "exact" in repr(result)
    assert not result.warnings
    assert scan().points == result.points


def test_a_point_gets_the_formulae_only_if_its_test_allows_them_too():
    model = jl.models.counting(9.5)
    assert jl.upper_limit(model, 10, calculator=AUTO).calculator.startswith("asymptotic")
    (point,) = jl.scan(lambda _: (model, 10), [0], mu=0.1, calculator=AUTO).points
    assert point["limit"]["calculator"] == point["hypotest"]["calculator"] == "exact" + CHOSEN


def test_results_of_different_choices_are_plotted_together():
    tests = [jl.hypotest(*FEW, mu, calculator=AUTO) for mu in (0.0, 2.0, 6.0)]
    assert len({test.calculator for test in tests}) == 2
    lines = jl.plot.cls(tests).get_lines()
    assert any(np.array_equal(line.get_ydata(), [test.cls for test in tests]) for line in lines)
    pyplot.close("all")


def test_bad_input_keeps_its_own_error():
    with pytest.raises(jl.InputError, match="cl must"):
        jl.upper_limit(*FEW, 95, calculator=AUTO)
    with pytest.raises(jl.InputError, match=r"jl.Toys\(5000\)"):
        jl.Auto(5000)
