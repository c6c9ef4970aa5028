"""`jl.Unbinned` in several observables, against closed forms and fine histograms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxlimits as jl

# A slanted, narrow signal on a falling background.
CENTRE, COVARIANCE = np.array([4.0, 0.5]), np.array([[0.36, 0.04], [0.04, 0.0064]])
LOWER, UPPER = [0.0, 0.0], [10.0, 1.0]
PARAMETERS = {"s": jl.Parameter(0.0, lower=0.0), "b": jl.Parameter(40.0, lower=0.0)}


def signal(x, centre=CENTRE):
    return jnp.exp(jl.MultivariateNormal(centre, COVARIANCE).log_prob(x))


def background(x):
    return jnp.exp(-x[..., 0] / 4) / (4 * -np.expm1(-2.5)) * (0.5 + x[..., 1])


def model_at(centre=CENTRE):
    def events(p):
        return jl.Unbinned(lambda x: p["s"] * signal(x, centre) + p["b"] * background(x), LOWER, UPPER, 128)

    return jl.Model.from_distributions(events, PARAMETERS, poi="s")


def observed():
    rng = np.random.default_rng(1)
    return np.vstack([rng.uniform(LOWER, UPPER, (30, 2)), rng.multivariate_normal(CENTRE, COVARIANCE, 4)])


def best_signal(events):
    by_signal, by_background = np.asarray(signal(events)), np.asarray(background(events))

    def slope(share):
        return np.sum((by_signal - by_background) / (share * by_signal + (1 - share) * by_background))

    return len(events) * optimize.brentq(slope, 0.0, 0.9, xtol=1e-14)


@pytest.mark.slow
def test_a_fit_finds_a_narrow_signal_that_starts_at_zero():
    assert float(jl.fit(model_at(), observed()).params["s"]) == pytest.approx(
        best_signal(observed()), rel=1e-5
    )


@pytest.mark.slow
def test_expected_limits_are_those_of_a_fine_histogram_and_few_events_warn():
    x, y = np.meshgrid((np.arange(150) + 0.5) / 15, (np.arange(100) + 0.5) / 100)
    cells = np.stack([x.ravel(), y.ravel()], -1)
    by_signal, by_background = (np.asarray(f(cells)) / 1500 for f in (signal, background))

    def q(s):
        def deviance(b):
            rates, counts = s * by_signal + b * by_background, 40 * by_background
            return 2 * np.sum(rates - counts - counts * np.log(rates / counts))

        return optimize.minimize_scalar(deviance, (30, 40)).fun

    limit = jl.upper_limit(model_at(), observed(), calculator=jl.Asymptotic(nuisance="prefit"))
    median = optimize.brentq(lambda s: q(s) - stats.norm.ppf(0.975) ** 2, 1, 20)
    assert float(limit.expected[2]) == pytest.approx(median, rel=1e-3)
    assert "Too few events" in limit.warnings[0]
    many = model_at().expected({"s": 0.0, "b": 4000.0})
    assert not jl.upper_limit(model_at(), many).warnings


@pytest.mark.slow
def test_a_traced_intensity_gives_the_same_fit():
    fitted = jax.jit(lambda centre: jl.fit(model_at(centre), observed()).params["s"])(CENTRE)
    assert float(fitted) == pytest.approx(best_signal(observed()), rel=1e-5)


def test_random_events_follow_a_slanted_ridge():
    drawn = jax.jit(jl.Unbinned(lambda x: 5e4 * signal(x), LOWER, UPPER, 52_000).sample)(jax.random.key(0))
    events = np.asarray(drawn.x)[np.asarray(drawn.weight) == 1]
    assert abs(len(events) - 5e4) < 4 * np.sqrt(5e4)
    pulls = np.linalg.solve(np.linalg.cholesky(COVARIANCE), (events - CENTRE).T)
    assert min(stats.kstest(row, "norm").pvalue for row in pulls) > 0.01
    assert stats.kstest((pulls**2).sum(axis=0), stats.chi2(2).cdf).pvalue > 0.01


@pytest.mark.slow
def test_toys_in_a_flat_volume_are_those_of_one_count():
    def events(p):
        return jl.Unbinned(lambda x: (p["s"] + 3.0) / 6, [0, 0, 0], [1, 2, 3], 32)

    model = jl.Model.from_distributions(events, {"s": jl.Parameter(1.0, lower=0.0)}, poi="s")
    result = jl.hypotest(model, np.full((4, 3), 0.5), 4.0, calculator=jl.Toys(500))
    assert abs(result.clsb - stats.poisson.cdf(4, 7.0)) < 3 * result.clsb_error


def test_an_integral_that_no_rule_resolves_is_no_number():
    disc = jl.Unbinned(lambda x: 1e4 * (jnp.sum(x**2, axis=-1) < 0.9), [0, 0], [1, 1], 10**4)
    assert np.isnan(jax.jit(disc.log_prob)(np.full((1, 2), 0.1)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jl.Unbinned(background, [0, 0], 1.0, 8), "shapes"),
        (lambda: jl.Unbinned(background, [0] * 5, [1] * 5, 8), "1 to 4"),
        (lambda: jl.Unbinned(background, [0, 1], [1, 1], 8), "lower < upper"),
        (lambda: jl.Unbinned(background, LOWER, UPPER, 8, nodes=[8, 8, 8]), "each observable"),
        (lambda: jl.Unbinned(lambda x: x[0] * x[1], LOWER, UPPER, 8).mean, r"x\[..., 0\]"),
        (lambda: jl.fit(model_at(), observed().T), r"\[events, 2\]"),
        (lambda: jl.fit(model_at(), [[1.0, 0.5], [1.0, 1.5]]), "observable 1.*Event 1"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(jl.InputError, match=message):
        make()
