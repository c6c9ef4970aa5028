"""Fits among several minima, against grids that NumPy searches."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxlimits as jl
from jaxlimits.batch.fingerprints import fingerprint
from jaxlimits.calculators.sampling.hypotheses import Hypotheses
from jaxlimits.model.binding import bind
from jaxlimits.statistics.definitions import STATISTICS
from jaxlimits.statistics.evaluation import evaluate, trial_of
from tests.support.files import published
from tests.support.wild import wild_workspace

MASSES = np.arange(100.25, 160, 0.5)
BACKGROUND = 200 * np.exp(-0.025 * (MASSES - 100))
# Feldman and Cousins, Phys. Rev. D 57, 3873, section V B, with coarser averages over each bin.
ENERGIES = 10 + 10 * (np.arange(5)[:, None] + (np.arange(8) + 0.5) / 8)
PHASES = (1.27 * (0.6 + 0.4 * (np.arange(3) + 0.5) / 3) / ENERGIES[..., None]).reshape(5, -1)


def deviance(n, rate):
    return 2 * np.sum(rate - n + n * np.log(np.where(n > 0, n, 1) / rate), axis=-1)


def lowest(n, background, templates, most):
    """The least deviance over rows of `templates`, each with an amplitude from 0 to `most`, and its row."""
    low, high = np.zeros((len(templates), 1)), np.full((len(templates), 1), most)
    for _ in range(50):
        middle = (low + high) / 2
        falls = np.sum(templates * (1 - n / (background + middle * templates)), axis=1, keepdims=True) < 0
        low, high = np.where(falls, middle, low), np.where(falls, high, middle)
    values = deviance(n, background + low * templates)
    return values.min(), values.argmin()


def peak(mass, width, xp=np):
    return 0.2 * xp.exp(-0.5 * ((MASSES - mass) / width) ** 2) / width


def bump_hunt(width, mass):
    width = np.array(width)
    return jl.Model.from_distributions(
        lambda p: jl.Poisson(BACKGROUND + p["s"] * peak(p["m"], width, jnp)),
        {"s": jl.Parameter(1.0, lower=0.0), "m": mass},
        "s",
    )


def bump_data(seed, signal, mass, width):
    return np.random.default_rng(seed).poisson(BACKGROUND + signal * peak(mass, width)).astype(float)


def best_bump(n, width):
    masses = np.linspace(105, 155, 5001)
    value, row = lowest(n, BACKGROUND, peak(masses[:, None], width), 1e4)
    return np.sqrt(deviance(n, BACKGROUND) - value), masses[row]


def appearance(log_dm2, xp=np):
    return 1e4 * xp.mean(xp.sin(10 ** xp.asarray(log_dm2)[..., None, None] * PHASES) ** 2, axis=-1)


def oscillation(scan=None):
    parameters = {"mixing": jl.Parameter(0.005, 0.0, 1.0), "log_dm2": jl.Parameter(1.5, 0.0, 2.5, scan=scan)}
    return jl.Model.from_distributions(
        lambda p: jl.Poisson(100 + p["mixing"] * appearance(p["log_dm2"], jnp)), parameters, "mixing"
    )


FINE = appearance(np.linspace(0, 2.5, 2001))
UNSCANNED = jl.Parameter(110.0, 105.0, 155.0)


@pytest.mark.parametrize("width", [4.0, 1.7, 0.5, 0.25])
def test_a_peak_far_from_the_start_is_found_without_a_scan_or_is_warned_of(width):
    found = []
    for seed, (signal, mass) in enumerate([(170, 125), (90, 151), (0, 130), (300, 139), (0, 120), (60, 107)]):
        n = bump_data(seed, signal, mass, width)
        result = jl.fit(bump_hunt(width, UNSCANNED), n)
        warned = any('"m"' in message and "scan=" in message for message in result.warnings)
        assert warned or result.params["m"] == pytest.approx(best_bump(n, width)[1], abs=0.01)
        found.append(not warned)
    assert all(found) or width < 1


def test_peaks_too_narrow_for_any_search_name_their_parameter():
    events = np.random.default_rng(0).uniform(0, 1000, 300)

    def logpdf(p, events):
        return jnp.sum(jnp.log(0.3 + p["s"] * jax.scipy.stats.norm.pdf(events, p["m"], 0.2))) - p["s"]

    parameters = {"s": jl.Parameter(1.0, lower=0.0), "m": jl.Parameter(500.0, 5.0, 995.0)}
    with pytest.warns(jl.ReliabilityWarning, match=r'along "m".*scan='):
        jl.fit(jl.Model(logpdf, parameters, "s"), events)


def test_every_call_has_the_same_best_fit():
    n, model = bump_data(3, 170, 125, 1.7), bump_hunt(1.7, UNSCANNED)
    z = best_bump(n, 1.7)[0]
    best = jl.fit(model, n).params["s"]
    assert_allclose(jl.significance(model, n).z, z, rtol=1e-5)
    assert_allclose(jl.profile(model, n, [0.0, best]).t, [z**2, 0], rtol=1e-5, atol=1e-6)
    edges = jl.interval(model, n)
    assert_allclose(jl.profile(model, n, [edges.lower, edges.upper]).t, 1, rtol=1e-3)
    limit = jl.upper_limit(model, n).observed
    test = jl.hypotest(model, n, limit)
    assert_allclose([test.cls, test.q], [0.05, jl.profile(model, n, limit).t], rtol=1e-4)


@pytest.mark.slow
def test_a_scanned_mass_is_found_under_jit_and_vmap_and_has_a_gradient():
    model = bump_hunt(0.5, replace(UNSCANNED, scan=150))
    data = np.stack([bump_data(seed, 80, mass, 0.5) for seed, mass in enumerate([107, 133, 154])])
    slopes, masses = jax.jit(jax.vmap(jax.grad(lambda n: (jl.fit(model, n).params["m"],) * 2, has_aux=True)))(
        data
    )
    assert_allclose(masses, [best_bump(n, 0.5)[1] for n in data], atol=0.01)
    step = 1e-3 * np.sign(MASSES - 133)
    ends = [jl.fit(model, data[1] + sign * step).params["m"] for sign in (1, -1)]
    assert_allclose(slopes[1] @ step, (ends[0] - ends[1]) / 2, rtol=1e-3)


@pytest.mark.slow
def test_a_scan_reaches_the_minimum_of_a_fine_grid_in_100_of_100_oscillation_data_sets():
    model, rng = oscillation(scan=100), np.random.default_rng(0)
    for _ in range(100):
        n = rng.poisson(100 + rng.choice([0, 0.003, 0.02]) * FINE[rng.integers(len(FINE))]).astype(float)
        best = jl.fit(model, n).params
        found = deviance(n, 100 + float(best["mixing"]) * appearance(float(best["log_dm2"])))
        assert found < lowest(n, 100, FINE, 1.0)[0] + 1e-6


@pytest.mark.parametrize("scan", [None, pytest.param(100, marks=pytest.mark.slow)])
def test_toys_are_fitted_in_all_the_valleys_that_the_data_showed(scan):
    model, calculator = oscillation(scan), jl.Toys(1)
    source, problem = calculator._source(model, bind(model, np.array([100.0, 107, 110, 110, 107]))[0])
    fits = Hypotheses.of(problem, source)
    trial = trial_of(fits.problem, STATISTICS["q0"], fits.at(np.float64(0.003))[0], source.batching)
    toys = np.random.default_rng(1).poisson(100, (64, 5)).astype(float)
    found = -evaluate(trial, (toys, np.zeros(64, bool)), np.int64(64)).signed
    assert_allclose(found, [deviance(n, 100) - lowest(n, 100, FINE, 1.0)[0] for n in toys], atol=2e-3)


def test_two_scanned_coordinates_are_searched_on_their_whole_grid():
    pixels = np.stack(np.meshgrid(np.arange(20.0), np.arange(20.0)), -1).reshape(-1, 2)

    def rate(s, place, xp=jnp):
        return 20 + s * xp.exp(-0.5 * xp.sum((pixels - place) ** 2, -1) / 0.8**2)

    n = np.random.default_rng(0).poisson(rate(25, np.array([15.3, 4.6]), np)).astype(float)
    parameters = {"s": jl.Parameter(1.0, lower=0.0), "place": jl.Parameter([3.0, 12.0], 0.0, 19.0, scan=20)}
    found = jl.fit(jl.Model.from_distributions(lambda p: jl.Poisson(rate(**p)), parameters, "s"), n)
    peer = optimize.minimize(lambda p: deviance(n, rate(p[0], p[1:], np)), [25, 15.3, 4.6], tol=1e-9)
    assert_allclose([found.params["s"], *found.params["place"]], peer.x, rtol=1e-4)


def wells(**parameter):
    """A shallow well at 0 and a deep, narrow one at 40."""

    def logpdf(p, _):
        return jnp.logaddexp(-0.5 * p["x"] ** 2, 3 - 0.5 * ((p["x"] - 40) / 0.01) ** 2)

    return jl.Model(logpdf, {"x": jl.Parameter(0.5, **parameter)}, "x")


def test_a_user_can_give_starts_or_points():
    assert jl.fit(wells(), 0.0).params["x"] == pytest.approx(0, abs=1e-6)
    assert jl.fit(wells().with_starts({"x": -7.0}, {"x": 40.1}), 0.0).params["x"] == pytest.approx(40)
    assert jl.fit(wells(scan=[40.02, -7.0, 5.0]), 0.0).params["x"] == pytest.approx(40)


def test_the_twins_of_many_systematics_are_combined():
    """Each of eight independent terms has two minima, so the deepest is one of 256."""
    tilts = np.array([0.05, -0.08, 0.06, -0.04, -0.07, 0.09, -0.05, 0.03])

    def logpdf(p, _):
        return -jnp.sum(4 * (p["a"] ** 2 - 1) ** 2 + tilts * p["a"])

    start = 0.3 * np.array([1.0, 1, -1, -1, 1, 1, -1, 1])
    model = jl.Model(logpdf, {"a": jl.Parameter(start, prior=jl.Normal(0.0, 1.0))})
    assert np.sign(jl.fit(model, 0.0).params["a"]).tolist() == (-np.sign(tilts)).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 5, 13])
def test_a_limit_does_not_depend_on_starts_that_differ_by_a_hair(seed):
    spec = wild_workspace(seed)
    model, data = jl.histfactory.load(spec)
    at_zero = [name for name, p in model.parameters.items() if p.init.shape == () and p.init == 0]
    spec["measurements"][0]["config"]["parameters"] += [{"name": name, "inits": [1e-9]} for name in at_zero]
    first, second = jl.upper_limit(model, data), jl.upper_limit(*jl.histfactory.load(spec))
    assert at_zero
    assert_allclose([second.observed, *second.expected], [first.observed, *first.expected], rtol=1e-5)


@pytest.mark.slow
def test_the_stau_likelihood_gives_the_limits_of_a_separate_fitter_with_many_starts():
    folder = published("atlas-staus")
    model, data = jl.histfactory.load(folder / "BkgOnly.json.gz", patches=[folder / "patch.invented.json"])
    limit = jl.upper_limit(model, data)
    expected = [1.435917, 0.784463, 1.040097, 1.432405, 2.065008, 3.134202]
    assert_allclose([limit.observed, *limit.expected], expected, rtol=1e-5)
    twice_nll = {0.0: 218.83088, 2.0: 224.47104, 2.7: 226.83260}
    fits = [jl.fit(model, data, fixed={model.poi: mu}).twice_nll for mu in twice_nll]
    assert_allclose(fits, list(twice_nll.values()), atol=1e-4)
    t = jl.profile(model, data, list(twice_nll)).t
    assert_allclose(t + jl.fit(model, data).twice_nll, list(twice_nll.values()), atol=1e-4)


@pytest.mark.parametrize(
    ("parameter", "message"),
    [
        ({"scan": 50}, "needs two finite bounds"),
        ({"lower": 0.0, "upper": 1.0, "scan": 1}, "2 to 100,000"),
        ({"scan": 50.0}, "whole number, or a list"),
        ({"scan": True}, "whole number, or a list"),
        ({"scan": []}, "whole number, or a list"),
        ({"scan": [0.0, np.nan]}, "must be finite"),
    ],
)
def test_a_scan_that_makes_no_sense_is_refused(parameter, message):
    with pytest.raises(jl.InputError, match=message):
        jl.Parameter(0.5, **parameter)


def test_a_grid_that_is_too_large_is_refused():
    model = jl.Model(
        lambda p, _: -jnp.sum(p["x"] ** 2), {"x": jl.Parameter(np.zeros(3), -1.0, 1.0, scan=100)}
    )
    with pytest.raises(jl.InputError, match=r'"x" make 1,000,000 points'):
        jl.fit(model, 0.0)


def test_a_stored_study_knows_the_scan_that_it_was_made_with():
    n = np.full(5, 100.0)
    assert len({tuple(fingerprint(oscillation(scan), n)) for scan in (None, 50, 100)}) == 3
