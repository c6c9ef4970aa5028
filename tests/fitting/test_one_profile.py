"""Likelihoods on which searches that stop at the first minimum or crossing contradict each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl
from jaxlimits.model.binding import bind, with_signal_checked
from jaxlimits.tracing.linearity import is_linear
from tests.support.files import published
from tests.support.workspaces import modifier, sample, signal, workspace

SIGNAL, BACKGROUND = np.array([30.0, 20.0, 10.0]), np.array([120.0, 60.0, 30.0])
SIGNALS = np.linspace(0, 4, 200_001) ** 2


def deviance(n, rate):
    return 2 * np.sum(rate - n + n * np.log(np.where(n > 0, n, 1) / rate), axis=-1)


def interfering(mu, interference):
    return mu * SIGNAL - mu**0.5 * interference + BACKGROUND


def interference_model(interference):
    parameters = {"mu": jl.Parameter(1.0, lower=0.0)}
    return jl.Model.from_distributions(
        lambda p: jl.Poisson(interfering(p["mu"], interference)), parameters, "mu"
    )


def last_allowed(interference, counts):
    """The observed limit and the bands, on a fine grid."""
    rates = interfering(SIGNALS[:, None], interference)
    curve = deviance(counts, rates)
    root = np.sqrt(np.maximum(deviance(BACKGROUND, rates), 1e-300))
    q = np.where(SIGNALS[curve.argmin()] < SIGNALS, curve - curve.min(), 0)
    z = np.where(q <= root**2, np.sqrt(q), (q + root**2) / (2 * root))
    is_allowed = stats.norm.logsf(z) - stats.norm.logsf(z - root) > np.log(0.05)
    spans = [band - stats.norm.ppf(0.05 * stats.norm.cdf(band)) for band in range(-2, 3)]
    return [SIGNALS[is_allowed].max(), *(SIGNALS[root < span].max() for span in spans)]


@pytest.mark.parametrize("seed", range(8))
def test_a_limit_and_its_bands_are_the_last_crossings_where_interference_cancels_the_signal(seed):
    rng = np.random.default_rng(seed)
    interference = SIGNAL * rng.uniform(1.2, 2.4) * rng.uniform(0.85, 1.15, 3)
    counts = rng.poisson(BACKGROUND).astype(float)
    limit = jl.upper_limit(interference_model(interference), counts, calculator=jl.Asymptotic())
    assert_allclose([limit.observed, *limit.expected], last_allowed(interference, counts), rtol=1e-3)


CANCELLING, QUIET = np.array([62.0, 40.0, 17.0]), np.array([121.0, 61.0, 29.0])


def test_the_pieces_of_a_limit_are_the_signals_that_a_test_allows():
    model = interference_model(CANCELLING)
    limit = jl.upper_limit(model, QUIET, calculator=jl.Asymptotic())
    (null, first), (second, last) = limit.pieces
    assert null == 0 and last == limit.observed and limit.to_dict()["pieces"] == limit.pieces.tolist()
    assert_allclose([first, last], [0.064, 4.655], atol=5e-4)
    assert_allclose([jl.hypotest(model, QUIET, mu).cls for mu in (first, second)], 0.05, rtol=1e-5)
    assert f"{second:.6g} to {last:.6g}" in repr(limit)


def test_a_plain_limit_is_one_piece_and_an_empty_one_has_none():
    gaussian = jl.models.gaussian(1.0)
    assert_allclose(jl.upper_limit(gaussian, 0.0).pieces, [[0.0, stats.norm.isf(0.025)]])
    assert jl.upper_limit(gaussian, -3.0, method=jl.CLsb()).pieces.shape == (0, 2)
    constrained = jl.upper_limit(gaussian, -3.0, method=jl.PowerConstrained(0.5))
    assert_allclose(constrained.pieces, [[0.0, stats.norm.isf(0.05)]])


@pytest.mark.parametrize(
    ("model", "data", "calculator", "expected", "tolerance"),
    [
        (jl.models.gaussian(1.0), 3.0, jl.Asymptotic(), [1.37, 4.64], 0.006),
        (jl.models.counting(3.0), 10, jl.Exact(), [2.63, 13.50], 0.006),
        pytest.param(
            jl.models.gaussian(1.0), 3.0, jl.Toys(20_000), [1.37, 4.64], 0.05, marks=pytest.mark.slow
        ),
    ],
    ids=["formulae", "sum", "toys"],
)
def test_a_unified_limit_on_an_excess_also_excludes_the_least_signals(
    model, data, calculator, expected, tolerance
):
    """Feldman and Cousins, tables IV and X."""
    limit = jl.upper_limit(model, data, 0.9, method=jl.FeldmanCousins(), calculator=calculator)
    assert_allclose(limit.pieces, [expected], atol=tolerance)


def test_toys_find_the_last_crossing_too():
    """The valleys are parabolas in √μ with many events, so that the toys are near the formulae."""
    model = interference_model(CANCELLING)
    limit = jl.upper_limit(model, QUIET, calculator=jl.Toys(4000))
    assert_allclose(
        [limit.observed, *limit.expected[1:]], np.delete(last_allowed(CANCELLING, QUIET), 1), rtol=0.06
    )
    assert limit.pieces.shape == (2, 2)
    for edge in limit.pieces.ravel()[1:]:
        test = jl.hypotest(model, QUIET, edge, calculator=jl.Toys(4000, key=1))
        assert abs(test.cls - 0.05) < 4 * test.cls_error


def test_one_count_whose_mean_falls_again_is_refused_by_the_sum():
    def count(p):
        return jl.Poisson(3 + 10 * p["mu"] * (p["mu"] - 3) ** 2)

    model = jl.Model.from_distributions(count, {"mu": jl.Parameter(0.1, lower=0.0)}, "mu")
    with pytest.raises(jl.InputError, match="a mean that rises"):
        jl.upper_limit(model, 3, calculator=jl.Exact())


def test_each_toy_finds_the_valley_that_the_asimov_data_show():
    """The data are far from the second valley. The toys' statistics are checked against a grid."""
    model, mu = interference_model(CANCELLING), 0.05
    found = jl.toy_statistics(
        model, BACKGROUND * [0.8, 1, 1.5], mu, statistic="ttilde", calculator=jl.Toys(3000)
    )
    toys = np.random.default_rng(0).poisson(interfering(mu, CANCELLING), (6000, 3))
    rates = interfering(SIGNALS[::100, None], CANCELLING)
    lowest = np.min(rates.sum(axis=1) - toys @ np.log(rates).T, axis=1)
    own = interfering(mu, CANCELLING)
    expected = 2 * (own.sum() - toys @ np.log(own) - lowest)
    assert stats.ks_2samp(np.asarray(found.signal), expected).pvalue > 0.01


def test_a_result_says_when_a_fit_from_the_start_values_ends_elsewhere():
    model = interference_model(CANCELLING)
    # The ridge lies near 1, so the start leads to the valley at no signal.
    model = jl.Model(model.logpdf, {"mu": jl.Parameter(0.1, lower=0.0)}, "mu", expected=model.expected)
    far, near = (interfering(mu, CANCELLING) for mu in (4.4, 0.01))
    for call in (jl.fit, jl.upper_limit, jl.significance, jl.interval):
        found = call(model, far)
        assert "deeper minimum" in repr(found) and found.to_dict()["notes"] == list(found.notes)
        assert not found.warnings
        assert not call(model, near).notes


@pytest.mark.slow
def test_the_bands_of_the_staus_with_one_event_lie_where_a_test_and_a_fit_put_them():
    model, data = jl.load(published("atlas-staus/one-event-in-SR2.json.gz"))
    limit, asimov = jl.upper_limit(model, data, calculator=jl.Asymptotic()), jl.asimov(model, data)
    assert limit.expected.plus2 > 80 and limit.notes
    null = jl.fit(model, asimov, fixed={model.poi: 0.0}).twice_nll
    for band, mu in enumerate(limit.expected):
        root = np.sqrt(jl.fit(model, asimov, fixed={model.poi: mu}).twice_nll - null)
        test = jl.hypotest(model, data, mu, calculator=jl.Asymptotic())
        assert_allclose(
            [test.expected[band], stats.norm.sf(root + 2 - band) / stats.norm.cdf(band - 2)], 0.05, rtol=1e-3
        )


@pytest.mark.slow
def test_the_last_crossing_is_the_same_under_jit_and_has_a_gradient():
    interference, counts = np.array([62.0, 40.0, 17.0]), np.array([121.0, 61.0, 29.0])

    def limit(scale):
        found = jl.upper_limit(interference_model(scale * interference), counts)
        return jnp.stack([found.observed, found.pieces[1, 0]])

    (value, _), (slope, of_gap) = jax.jit(lambda scale: jax.jvp(limit, (scale,), (1.0,)))(1.0)
    assert_allclose(of_gap, (limit(1.001) - limit(0.999))[1] / 0.002, rtol=1e-3)
    above, below = (last_allowed(scale * interference, counts)[0] for scale in (1.02, 0.98))
    assert_allclose(value, last_allowed(interference, counts)[0], rtol=1e-4)
    assert_allclose(slope, (above - below) / 0.04, rtol=1e-2)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda mu, a: jnp.where(a > 0, 3 * mu + 1, 0.0) * jnp.exp(a) / a, True),
        (lambda mu, a: jnp.ones((2, 3)) @ jnp.append(mu * a[:2], a[2]), True),
        (lambda mu, a: jnp.append(mu, a)[0] * jnp.exp(jnp.append(mu, a)[1:]), True),
        (lambda mu, a: jnp.exp(jnp.append(a, mu)[1:]), False),
        (lambda mu, a: mu * (mu + a), False),
        (lambda mu, a: a / mu, False),
        (lambda mu, a: jnp.where(mu > 1, 2 - mu, mu), False),
        (lambda mu, a: jnp.interp(mu, a, a), False),
        (lambda mu, a: a[mu.astype(int)], False),
    ],
)
def test_only_sums_of_multiples_of_the_signal_count_as_linear(function, expected):
    assert is_linear(function, np.zeros(()), np.zeros(3)) == expected


@pytest.mark.parametrize(("poi", "expected"), [("s", True), ("mass", False)])
def test_a_spectrum_is_linear_in_a_yield_and_not_in_a_mass(poi, expected):
    window = 100.0, 160.0

    def spectrum(p):
        return p["s"] * jl.shapes.Gaussian(p["mass"], 2.0, window) + 50 * jl.shapes.Exponential(-0.02, window)

    model = jl.Model.from_distributions(spectrum, {"s": jl.Parameter(1.0), "mass": jl.Parameter(125.0)}, poi)
    assert with_signal_checked(model, bind(model, np.array([110.0, 124.0]))[0]).signal.is_linear == expected


@pytest.mark.parametrize("seed", range(12))
def test_coefficients_without_bounds_reach_the_lowest_of_many_starts(seed):
    rng = np.random.default_rng(seed)
    amplitudes = 0.5 * rng.normal(size=(8, 2, 5))

    def rate(c):
        return 100 * np.exp(-np.arange(8) / 3) * ((np.array([1.0, 0.0]) + amplitudes @ c) ** 2).sum(1) + 1

    n = rng.poisson(rate(rng.normal(size=5))).astype(float)
    lowest = min(
        optimize.minimize(lambda c: deviance(n, rate(c)), x).fun for x in 1.5 * rng.normal(size=(8, 5))
    )
    model = jl.Model.from_distributions(lambda p: jl.Poisson(rate(p["c"])), {"c": jl.Parameter(np.zeros(5))})
    assert deviance(n, rate(np.asarray(jl.fit(model, n).params["c"]))) < lowest + 1e-6


def test_the_asimov_data_come_from_a_fit_without_signal_that_only_a_fit_with_signal_finds():
    """The bounds keep the draws short, and only a signal opens the way from a = 0 to a = 30."""

    def normals(p):
        barrier = 50 * jnp.exp(-((p["s"] / 0.3) ** 2)) * jnp.sin(jnp.pi * p["a"] / 30) ** 2
        efficiency = 1 - 0.5 * jnp.tanh(p["a"] / 20) ** 2
        return {
            "x": jl.Normal(p["s"] * efficiency, 1.0),
            "y": jl.Normal(2 * (1 - p["a"] / 30) + barrier, 1.0),
        }

    parameters = {"s": jl.Parameter(0.0, lower=0.0), "a": jl.Parameter(0.0, lower=-10.0)}
    model, data = jl.Model.from_distributions(normals, parameters, "s"), {"x": -1.0, "y": 0.0}
    told = model.with_starts({"a": 30.0, "s": 0.0})
    limit, right = (jl.upper_limit(own, data) for own in (model, told))
    assert right.expected.median > 3
    assert_allclose([limit.observed, *limit.expected], [right.observed, *right.expected], rtol=1e-6)
    assert_allclose(jl.hypotest(model, data, right.expected.median).expected.median, 0.05, rtol=1e-5)


def test_a_signal_that_can_vanish_within_its_error_has_no_limit_beyond_that_significance():
    """Its factor reaches zero at 2.5σ, and the upper two bands need 2.7σ and 3.7σ."""
    error = modifier("mc", "staterror", [6.0])
    model, data = jl.load(workspace(SR=([82.0], signal([15.0], error), sample("b", [80.0]))))
    assert np.isfinite(jl.upper_limit(model, data).expected).tolist() == [True, True, True, False, False]


@pytest.mark.slow
def test_a_region_of_couplings_that_enter_squared_is_symmetric():
    card = published("cms-datacards/counting/datacard-5-multi-signal.txt")
    model, data = jl.load(card, signal_map={".*/ggH": "r_ggH", ".*/qqH": "r_qqH"})
    couplings = {"kV": jl.Parameter(1.0, 0.0, 3.0), "kF": jl.Parameter(1.0, -2.0, 2.0)}
    model = model.reparameterise(lambda p: {"r_ggH": p["kF"] ** 2, "r_qqH": p["kV"] ** 2}, couplings)
    model = model.with_poi(("kV", "kF"))
    region = jl.region(model, data, 0.68)
    points = np.random.default_rng(0).uniform([0, -2], [3, 2], (200, 2))
    t = np.asarray(jl.profile(model, data, points).t)
    is_clear = np.abs(t - stats.chi2.ppf(0.68, 2)) > 0.1
    inside = np.array([region.contains({"kV": v, "kF": f}) for v, f in points])
    assert inside[is_clear].tolist() == (t[is_clear] < stats.chi2.ppf(0.68, 2)).tolist()


def test_a_fit_finds_the_valley_beyond_the_interference():
    interference = np.array([62.0, 40.0, 17.0])
    counts = interfering(4.4, interference)
    model = interference_model(interference)
    assert_allclose(jl.fit(model, counts, init={"mu": 0.01}).params["mu"], 4.4, rtol=1e-6)
