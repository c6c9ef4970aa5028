"""A default bound never cuts a parameter of interest, and never moves a start."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl
from tests.support.files import load_case
from tests.support.workspaces import modifier, sample, signal, workspace


def controlled(count, *settings):
    """The signal region fits any background, so `k` is measured by `count` alone, in units of 20."""
    k = modifier("k", "normfactor")
    channels = {
        "CR": ([count], sample("top", [20.0], k)),
        "SR": ([400.0], signal([10.0]), sample("top", [3.0], k)),
    }
    return jl.histfactory.load(workspace(settings, **channels))


def poisson_interval(count):
    def excess(mean):
        return 2 * (mean - count + count * np.log(count / mean)) - 1

    return np.array([optimize.brentq(excess, *ends) for ends in ((1e-3, count), (count, 1e5))])


def in_units_of(lumi, **settings):
    scaled = modifier("lumi", "lumi")
    samples = signal([11.12 / lumi, 6.95 / lumi], scaled), sample("top", [55.6 / lumi, 30.58 / lumi], scaled)
    settings = {"name": "lumi", "auxdata": [lumi], "sigmas": [lumi * 2.4 / 139]} | settings
    return workspace([settings], SR=([58.0, 29.0], *samples))


def test_a_luminosity_in_inverse_femtobarns():
    result = jl.upper_limit(*load_case("faults/lumi-in-inverse-fb"))
    assert_allclose([result.observed, result.expected.median], [1.11844, 1.09406], rtol=1e-5)


@pytest.mark.parametrize("lumi", [1e-3, 1.0, 9.99, 10.0, 36100.0])
def test_a_limit_does_not_depend_on_the_unit_of_luminosity(lumi):
    model, data = jl.histfactory.load(in_units_of(lumi))
    result = jl.upper_limit(model, data)
    assert model.init["lumi"] == lumi
    assert_allclose([result.observed, result.expected.median], [1.11844, 1.09406], rtol=1e-5)
    assert not result.warnings


def test_a_traced_luminosity_widens_its_bound_too():
    def start(lumi):
        return jl.histfactory.load(in_units_of(lumi))[0].init["lumi"]

    assert jax.jit(start)(139.0) == 139


def test_a_large_luminosity_needs_its_datum():
    spec = in_units_of(139.0, inits=[139.0])
    del spec["measurements"][0]["config"]["parameters"][0]["auxdata"]
    with pytest.raises(jl.InputError, match='needs "sigmas" and "auxdata"'):
        jl.histfactory.load(spec)


def test_a_start_beyond_a_default_bound_stays():
    model, data = controlled(900.0, {"name": "k", "inits": [40.0]})
    assert model.init["k"] == 40
    assert_allclose(jl.fit(model, data).params["k"], 45)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"inits": [-1.0]}, "starts above zero"), ({"inits": [12.0], "bounds": [[0, 10]]}, "lies outside")],
)
def test_a_start_beyond_any_other_bound_is_refused(settings, message):
    with pytest.raises(jl.InputError, match=f'"k".*{message}'):
        controlled(20.0, {"name": "k"} | settings)


@pytest.mark.parametrize(
    ("kind", "data", "datum", "centre"),
    [
        ("normsys", {"hi": 1.01, "lo": 0.99}, -7.0, -7),
        ("normsys", {"hi": 1.01, "lo": 0.99}, 4.9, 4.9),
        ("staterror", [1.0], 14.0, 14),
        ("shapesys", [1.0], 1200.0, 12),
    ],
)
def test_a_default_bound_makes_way_for_a_constraint(kind, data, datum, centre):
    samples = signal([10.0]), sample("top", [10.0], modifier("a", kind, data))
    model, _ = jl.histfactory.load(workspace([{"name": "a", "auxdata": [datum]}], SR=([400.0], *samples)))
    parameter = model.parameters["a"]
    assert parameter.lower <= centre - 5 < centre + 5 <= parameter.upper
    assert parameter.init == (kind != "normsys")


def test_default_bounds_that_are_in_nobodys_way_stay():
    parameters = controlled(20.0, {"name": "k", "inits": [3.0]})[0].parameters
    lumi = jl.histfactory.load(in_units_of(1.02))[0].parameters["lumi"]
    assert [(p.lower, p.upper) for p in (parameters["k"], lumi)] == [(0, 10), (0, 10)]


def test_the_interval_of_a_second_signal():
    result = jl.interval(
        *load_case("faults/two-signals"), 0.95, parameter="r_qqH", calculator=jl.Asymptotic()
    )
    assert_allclose(result.upper, 12.21, atol=0.005)


@pytest.mark.parametrize("count", [195.0, 700.0])
def test_the_interval_of_a_factor_passes_its_default_bound(count):
    model, data = controlled(count)
    result = jl.interval(model, data, parameter="k")
    assert_allclose([result.lower, result.upper], poisson_interval(count) / 20, rtol=1e-5)
    assert model.parameters["k"].upper == 10
    assert not result.warnings


def test_a_factor_keeps_a_stated_bound_and_that_at_zero():
    stated = controlled(195.0, {"name": "k", "bounds": [[0, 10]]})
    with pytest.warns(jl.ReliabilityWarning, match='upper bound 10 of "k"'):
        assert jl.interval(*stated, parameter="k").upper == 10
    assert jl.interval(*controlled(0.0), parameter="k", calculator=jl.Asymptotic()).lower == 0


def test_a_region_passes_a_default_bound():
    result = jl.region(*controlled(700.0), parameters=("mu", "k"), points=8)
    mu, k = np.asarray(result.contour).T
    counts, means = np.array([[700.0], [400.0]]), np.array([20 * k, 10 * mu + 3 * k])
    t = 2 * np.sum(means - counts + counts * np.log(counts / means), axis=0)
    assert_allclose(t, result.threshold, rtol=1e-5)


@pytest.mark.parametrize("named_by", ["the call", "the file"])
def test_the_interval_of_a_systematic_passes_five(named_by):
    shift = modifier("a", "histosys", {"hi_data": [1030.0], "lo_data": [970.0]})
    spec = workspace(CR=([600.0], sample("top", [1000.0], shift)), SR=([9.0], signal([3.0])))
    if named_by == "the file":
        spec["measurements"][0]["config"]["poi"] = "a"
    result = jl.interval(*jl.histfactory.load(spec), parameter="a" if named_by == "the call" else None)

    def twice_nll(a):
        return a**2 - 2 * stats.poisson.logpmf(600, 1000 + 30 * a)

    best = optimize.minimize_scalar(twice_nll, bounds=(-20, 0))
    ends = [optimize.brentq(lambda a: twice_nll(a) - best.fun - 1, best.x, far) for far in (-20, 0)]
    assert_allclose([result.lower, result.upper], ends, rtol=1e-5)


def test_the_interval_of_one_element_passes_ten():
    free = sample("top", [20.0, 20.0], modifier("shape", "shapefactor"))
    spec = workspace(CR=([30.0, 500.0], free), SR=([9.0], signal([3.0])))
    result = jl.interval(*jl.histfactory.load(spec), parameter="shape[1]")
    assert_allclose([result.lower, result.upper], poisson_interval(500.0) / 20, rtol=1e-5)


def test_a_free_factor_passes_the_default_bound():
    """The control region asks for 15 times the prediction, which explains the signal region exactly."""
    model, data = load_case("faults/factor-beyond-default-bound")
    result = jl.upper_limit(model, data, calculator=jl.Asymptotic())
    assert_allclose(result.observed, 1.52440, rtol=1e-5)
    assert jl.significance(model, data).z < 1e-3 and not result.warnings
    assert_allclose(jl.fit(model, data).params["k"], 15.0, rtol=1e-6)
