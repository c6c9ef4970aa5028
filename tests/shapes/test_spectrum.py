"""Mass fits, against iminuit, against `jl.models.mass_peak`, and against counts."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxlimits as jl

S, WINDOW, MASS = jl.shapes, (5309.6, 5429.6), 5369.6
SIGNAL = {"s": jl.Parameter(1.0, lower=0.0)}
EVENTS = np.random.default_rng(2).uniform(*WINDOW, 33)


def rare(p, sigma=22.0):
    return p["s"] * S.Gaussian(MASS, sigma, WINDOW) + 30.0 * S.Exponential(-1e-4, WINDOW)


def model_of(spectrum, parameters=SIGNAL):
    return jl.Model.from_distributions(spectrum, parameters, poi="s")


@pytest.mark.parametrize("size", [0, 33, 20_000])
def test_the_likelihood_is_the_extended_one(size):
    events = np.random.default_rng(size).uniform(*WINDOW, size)
    peak = stats.truncnorm(-60 / 22, 60 / 22, MASS, 22.0).pdf(events)
    flat = stats.truncexpon(120e-4, WINDOW[0], 1e4).pdf(events)
    value, slope = jax.jit(jax.value_and_grad(lambda s: rare({"s": s}).log_prob(events)))(4.0)
    assert float(value) == pytest.approx(np.log(4 * peak + 30 * flat).sum() - 34, rel=1e-12)
    assert float(slope) == pytest.approx(np.sum(peak / (4 * peak + 30 * flat)) - 1, rel=1e-11)


@pytest.mark.slow
def test_two_categories_agree_with_iminuit_and_minos():
    cost = pytest.importorskip("iminuit.cost")
    rng, window, shares = np.random.default_rng(5), (5200.0, 5500.0), {"good": 0.7, "poor": 0.3}
    widths = {"good": 1.0, "poor": 1.8}

    def categories(p):
        def spectrum(name):
            peak = S.CrystalBall(p["mass"], widths[name] * p["sigma"], 1.5, 3.0, window)
            return shares[name] * p["s"] * peak + p[name] * S.Exponential(p["slope"], window)

        return {name: spectrum(name) for name in shares}

    def peer(name):
        def density(x, s, mass, sigma, slope, b):
            peak = stats.crystalball(1.5, 3.0, mass, widths[name] * sigma)
            falling = np.exp(slope * (x - window[0])) * slope / np.expm1(slope * 300)
            return shares[name] * s + b, shares[name] * s * peak.pdf(x) / np.diff(
                peak.cdf(window)
            ) + b * falling

        return cost.ExtendedUnbinnedNLL(data[name], density, name=("s", "mass", "sigma", "slope", name))

    start = {"s": 50.0, "mass": 5360.0, "sigma": 15.0, "slope": -2e-3, "good": 200.0, "poor": 300.0}
    data = {
        name: np.append(
            rng.normal(5367, 12 * widths[name], int(90 * share)),
            stats.truncexpon(0.9, window[0], 300 / 0.9).rvs(int(start[name]), rng),
        )
        for name, share in shares.items()
    }
    minuit = pytest.importorskip("iminuit").Minuit(peer("good") + peer("poor"), **start)
    minuit.tol, minuit.strategy = 1e-4, 2
    minuit.migrad().hesse().minos("s", "sigma")
    bounds = {"s": 0.0, "sigma": 1.0}
    model = model_of(
        categories, {name: jl.Parameter(value, bounds.get(name)) for name, value in start.items()}
    )
    result = jl.fit(model, data)
    for name in start:
        assert abs(result.params[name] - minuit.values[name]) < 1e-3 * minuit.errors[name]
        assert float(result.errors[name]) == pytest.approx(minuit.errors[name], rel=2e-3)
    for name, minos in minuit.merrors.items():
        found = jl.interval(model.with_poi(name), data, cl=stats.chi2.cdf(1, 1), method=jl.Wilks())
        errors = np.array([found.lower, found.upper]) - result.params[name]
        np.testing.assert_allclose(errors, [minos.lower, minos.upper], rtol=2e-3)


@pytest.mark.slow
def test_limits_are_those_of_the_adaptive_rule_also_for_a_narrow_peak():
    def limit(model):
        result = jl.upper_limit(model, EVENTS, calculator=jl.Asymptotic())
        return [result.observed, *result.expected], result.warnings

    for sigma in np.array([22.0, 0.4]):
        ours = limit(model_of(jax.tree_util.Partial(rare, sigma=sigma)))
        theirs = limit(jl.models.mass_peak(30.0, resolution=sigma))
        np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-4)
        assert ours[1] == theirs[1]
    assert "Too few events" in ours[1][0]


@pytest.mark.slow
def test_toys_of_flat_categories_with_unequal_sizes_are_those_of_counts():
    flat = S.Chebyshev([], WINDOW)
    model = model_of(lambda p: {"few": (p["s"] + 3) * flat, "many": 150 * flat})
    data = {"few": EVENTS[:4], "many": np.linspace(*WINDOW, 150)}
    result = jl.hypotest(model, data, 4.0, calculator=jl.Toys(600))
    assert abs(result.clsb - stats.poisson.cdf(4, 7.0)) < 3 * result.clsb_error


def test_bins_are_those_of_the_ready_made_peak():
    counts = jax.jit(lambda s: rare({"s": s}).binned(7).mean)(5.0)
    np.testing.assert_allclose(counts, jl.models.mass_peak(30.0, bins=7).expected({"s": 5.0}), rtol=1e-12)


def test_random_events_follow_a_sum_with_a_negative_yield_under_jit():
    def dented(p):
        return p["s"] * S.Gaussian(0.5, 0.1, (0, 1)) + 5000 * S.Chebyshev([], (0, 1))

    drawn = jax.jit(model_of(dented).sample)(jax.random.key(0), {"s": -1000.0})
    events = np.asarray(drawn.x)[np.asarray(drawn.weight) == 1]
    assert abs(len(events) - 4000) < 4 * np.sqrt(4000)
    assert stats.kstest(events, lambda x: (5 * x - stats.norm.cdf(x, 0.5, 0.1)) / 4).pvalue > 0.01
    assert np.isnan(jax.jit(model_of(dented).sample)(jax.random.key(0), {"s": 1e5}).weight).all()


def test_components_keep_their_names_and_yields():
    peak, flat = S.Gaussian(MASS, 22.0, WINDOW), S.Chebyshev([], WINDOW)
    spectrum = S.Spectrum({"signal": np.float64(10) * (0.3 * peak + 0.7 * peak)}) + sum([5 * flat])
    assert {name: part.total for name, part in spectrum.components.items()} == {
        "signal": 10,
        "2: Chebyshev": 5,
    }


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([5350.0, 5500.0], "Event 1"),
        (np.full((3, 2), MASS), "one row"),
    ],
)
def test_bad_events_are_refused(data, message):
    with pytest.raises(jl.InputError, match=message):
        jl.fit(model_of(rare), data)


@pytest.mark.slow
def test_a_negative_yield_ends_where_the_spectrum_touches_zero():
    def dented(p):
        return p["s"] * S.Gaussian(p["mass"], 5.0, WINDOW) + 30.0 * S.Chebyshev([], WINDOW)

    parameters = {"s": jl.Parameter(1.0), "mass": jl.Parameter(MASS, prior=jl.Normal(MASS, 1.0))}
    result = jl.fit(model_of(dented, parameters), EVENTS[abs(EVENTS - MASS) > 15])
    assert float(result.params["s"]) == pytest.approx(-30 / 120 * 5 * np.sqrt(2 * np.pi), rel=1e-3)


@pytest.mark.slow
def test_a_limit_has_its_gradient_by_the_resolution():
    def limit(sigma):
        result = jl.upper_limit(model_of(jax.tree_util.Partial(rare, sigma=sigma)), EVENTS)
        return result.observed + result.expected[2]

    difference = (limit(np.float64(10.01)) - limit(np.float64(9.99))) / 0.02
    assert float(jax.grad(limit)(10.0)) == pytest.approx(float(difference), rel=1e-4)
