"""Discrete parameters, against fits with each choice fixed and against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl

X = np.linspace(0.05, 0.95, 10)
PEAK = np.exp(-0.5 * ((X - 0.5) / 0.12) ** 2)
COUNTS = np.array([392.0, 315.0, 268.0, 219.0, 190.0, 161.0, 126.0, 116.0, 92.0, 86.0])
ASYMPTOTIC = {"calculator": jl.Asymptotic()}


def backgrounds(p):
    return jnp.stack([jnp.exp(p["a"] * X), (X + 0.3) ** p["b"], 1 + p["c"] * (X - 0.5)])


def envelope(choice=0):
    """A peak on an exponential, a power law or a line."""

    def counts(p):
        assert jnp.issubdtype(p["form"].dtype, jnp.integer)
        shape = backgrounds(p)[p["form"]]
        return jl.Poisson(p["s"] * PEAK + p["n"] * shape / shape.sum())

    slopes = {"a": jl.Parameter(-1.0), "b": jl.Parameter(-1.0), "c": jl.Parameter(-1.0, -2.0, 2.0)}
    rest = {"s": jl.Parameter(1.0, lower=0.0), "n": jl.Parameter(2000.0, lower=0.0)}
    return jl.Model.from_distributions(counts, slopes | rest | {"form": jl.Parameter(choice, choices=3)}, "s")


def lowest_deviance(counts, s):
    """With SciPy, over the three forms."""
    forms = [lambda a: np.exp(a * X), lambda b: (X + 0.3) ** b, lambda c: 1 + np.clip(c, -2, 2) * (X - 0.5)]

    def deviance(x, form):
        rate = s * PEAK + 1000 * x[0] * form(x[1]) / form(x[1]).sum()
        return 2 * np.sum(rate - counts + counts * np.log(counts / rate))

    options = {"xatol": 1e-8, "fatol": 1e-10}
    return min(
        optimize.minimize(deviance, [2.0, -1.0], (form,), "Nelder-Mead", options=options).fun
        for form in forms
    )


@pytest.mark.parametrize("start", range(3))
def test_a_fit_takes_the_best_choice_and_gives_no_error_to_what_that_leaves_unused(start):
    found = jl.fit(envelope(start), COUNTS)
    each = [jl.fit(envelope(), COUNTS, fixed={"form": form}) for form in range(3)]
    best = int(np.argmin([fit.twice_nll for fit in each]))
    assert found.params["form"] == best and found.params["form"].dtype == int
    assert_allclose(found.twice_nll, each[best].twice_nll, atol=1e-8)
    used = "abc"[best]
    alone = jl.fit(envelope(), COUNTS, fixed={"form": best} | dict.fromkeys(set("abc") - {used}, -1.0))
    assert_allclose(list(found.errors.values()), list(alone.errors.values()), rtol=1e-5)
    assert [name for name, error in found.errors.items() if error == 0] == sorted({*"abc", "form"} - {used})
    assert not found.warnings and not found.at_bound[found.names.index("form")]


def test_a_profile_and_an_interval_follow_the_envelope():
    signals = np.linspace(0, 60, 13)
    deviances = np.array([lowest_deviance(COUNTS, s) for s in signals])
    found = jl.profile(envelope(), COUNTS, signals)
    assert len(set(found.params["form"].tolist())) > 1
    assert_allclose(found.t - found.t[0], deviances - deviances[0], atol=1e-6)
    upper = float(jl.interval(envelope(), COUNTS, 0.99, **ASYMPTOTIC).upper)
    assert_allclose(
        lowest_deviance(COUNTS, upper) - deviances[0] + found.t[0], stats.chi2.ppf(0.99, 1), atol=1e-5
    )


def test_a_limit_has_the_cls_of_the_envelopes_of_the_data_and_of_the_asimov_data():
    limit = jl.upper_limit(envelope(), COUNTS, **ASYMPTOTIC)
    asimov, mu = np.asarray(jl.asimov(envelope(), COUNTS)), float(limit.observed)
    best = float(jl.fit(envelope(), COUNTS).params["s"])
    root = np.sqrt(lowest_deviance(COUNTS, mu) - lowest_deviance(COUNTS, best))
    spread = np.sqrt(lowest_deviance(asimov, mu))
    z = root if root < spread else (root**2 + spread**2) / (2 * spread)
    assert_allclose(stats.norm.sf(z) / stats.norm.cdf(spread - z), 0.05, rtol=1e-4)
    assert_allclose(lowest_deviance(asimov, float(limit.expected.median)), stats.chi2.ppf(0.95, 1), rtol=1e-5)


def shifted(offsets, shape=()):
    """x ~ N(s + offsets[k], 1), and y ~ N(offsets[k], 2) tells little about k."""

    def normals(p):
        offset = jnp.asarray(offsets)[p["k"]]
        return jl.Normal(p["s"] + offset, 1.0), jl.Normal(offset, 2.0)

    parameters = {"s": jl.Parameter(0.0), "k": jl.Parameter(np.zeros(shape), choices=len(offsets))}
    return jl.Model.from_distributions(normals, parameters, "s")


def test_an_interval_has_a_piece_for_each_choice_that_the_data_allow():
    pieces = jl.interval(shifted([0.0, 6.0]), (10.0, 3.0), 0.9, **ASYMPTOTIC).pieces
    half = stats.norm.isf(0.05)
    assert_allclose(pieces, [[4 - half, 4 + half], [10 - half, 10 + half]], rtol=1e-6)


def test_each_toy_makes_its_own_choice():
    offsets, mu = np.array([0.0, 1.5, -2.0]), 1.0
    model = shifted(offsets)
    found = jl.toy_statistics(model, (0.3, 0.1), mu, statistic="t", calculator=jl.Toys(4000))
    rng = np.random.default_rng(0)
    x, y = rng.normal(mu, 1, (100_000, 1)), rng.normal(0, 2, (100_000, 1))
    penalties = ((y - offsets) / 2) ** 2
    expected = np.min((x - mu - offsets) ** 2 + penalties, axis=1) - penalties.min(axis=1)
    assert stats.ks_2samp(np.asarray(found.signal), expected).pvalue > 0.01
    assert stats.kstest(np.asarray(found.signal), stats.chi2(1).cdf).pvalue < 1e-4


def test_many_choices_are_changed_one_at_a_time_until_none_gains():
    offsets, rng = np.array([0.0, 1.0, 2.5]), np.random.default_rng(3)
    truth = offsets[rng.integers(0, 3, 7)]
    x, y = rng.normal(2 + truth, 1.0), rng.normal(truth, 2.0)
    tried = offsets[np.array(list(itertools.product(range(3), repeat=7)))]
    residuals = x - tried - (x - tried).mean(axis=1, keepdims=True)
    best = np.argmin(np.sum(residuals**2 + ((y - tried) / 2) ** 2, axis=1))
    found = jl.fit(shifted(offsets, 7), (x, y))
    assert offsets[np.asarray(found.params["k"])].tolist() == tried[best].tolist()


def test_views_and_combinations_keep_the_choices():
    model = shifted([0.0, 6.0]).rename(k="first")
    model = model.reparameterise(lambda p: {"s": 2 * p["half"]}, {"half": jl.Parameter(0.0)})
    other = jl.models.gaussian(1.0).reparameterise(
        lambda p: {"mu": jnp.array([-1.0, 1.0, 3.0])[p["second"]] * p["half"]},
        {"half": jl.Parameter(0.0), "second": jl.Parameter(0, choices=3)},
        poi="half",
    )
    found = jl.fit(jl.combine((model, other)), ((10.0, 6.0), 6.0)).params
    assert (found["first"], found["second"]) == (1, 2)
    assert_allclose(found["half"], 2.0, rtol=1e-8)
    assert model.parameters["first"].choices == 2


def test_bounds_leave_choices_out():
    model = shifted([0.0, 3.0, 6.0]).with_bounds(k=(0.5, 1.5))
    assert jl.fit(model, (10.0, 6.0)).params["k"] == 1


@pytest.mark.slow
def test_the_choice_is_made_under_jit_too_and_the_gradient_is_that_of_the_chosen_fit():
    def estimate(offset):
        return jl.fit(shifted(jnp.stack([0.0, 2 * offset, 9.0])), (10.0, 5.0)).params["s"]

    assert_allclose(jax.jit(jax.value_and_grad(estimate))(3.0), [4.0, -2.0], rtol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.Parameter(3, choices=3), "whole number from 0 to 2"),
        (lambda: jl.Parameter(0.5, choices=3), "whole number from 0 to 2"),
        (lambda: jl.Parameter(0, choices=0), "choices"),
        (lambda: jl.Parameter(0, choices=2, prior=jl.Normal(0.0, 1.0)), "no prior"),
        (lambda: jl.fit(shifted([0.0, 1.0]).fix(k=2), (0.0, 0.0)), '"k" must be a whole number'),
        (lambda: jl.fit(shifted([0.0, 1.0]), (0.0, 0.0), fixed={"k": 0.5}), '"k" must be a whole number'),
        (
            lambda: jl.interval(shifted([0.0, 1.0]).with_poi("k"), (0.0, 0.0)),
            "cannot be a parameter of interest",
        ),
        (lambda: jl.posterior(shifted([0.0, 1.0]), (0.0, 0.0)), "cannot average over the choices"),
        (lambda: jl.combine((shifted([0.0, 1.0]), shifted([0.0, 1.0, 2.0]))), "different choices"),
    ],
)
def test_what_is_no_choice_is_refused(call, message):
    with pytest.raises(jl.InputError, match=message):
        call()
